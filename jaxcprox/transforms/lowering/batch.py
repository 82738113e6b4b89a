"""The ways to run a batch: all at once, in waves that fit in memory, or one member at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..compaction import compacted
from ..jaxprs import evaluated, with_constants_as_inputs
from .target import on_cpu

T = TypeVar("T")

WAVE_BYTES = 4 * 10**9
"""The temporary memory that the members of one wave may take together."""


class Axis(NamedTuple):
    """One `vmap`."""

    size: int
    mapped: Any
    """Shaped like the arguments, with True for each leaf that has this axis."""


class Batch(NamedTuple):
    """The `vmap`s around a call. A leaf's leading axes are those that it has, in this order."""

    axes: tuple[Axis, ...]
    """From the outermost inwards."""
    member: Any
    """The arguments of one member, with shapes in place of arrays."""
    at_once: bool
    """Whether the members must run at once: a mesh may divide them, or their number is symbolic."""

    def widths(
        self, on_a_cpu: Callable[[Axis], int], footprint: Callable[[Any], int] = lambda _: 0
    ) -> list[int]:
        """How many members of each axis run at once.

        Args:
            on_a_cpu: How many a CPU prefers. Any other platform takes all that fit in memory.
            footprint: The bytes that a member needs for what depends on the flagged leaves.
        """
        widths, copies, held, counted, mapped = [], 1, 0, 0, None
        for axis in reversed(self.axes):
            mapped = axis.mapped if mapped is None else jax.tree.map(max, mapped, axis.mapped)
            held, counted = held * copies + footprint(mapped) - counted, footprint(mapped)
            if self.at_once:
                copies = axis.size
            else:
                wanted = on_a_cpu(axis) if on_cpu() else axis.size
                copies = max(min(wanted, axis.size, WAVE_BYTES // max(held, 1)), 1)
            widths.insert(0, copies)
        return widths

    def with_innermost(self, k: int, args: T) -> tuple["Batch", T]:
        """The batch and its arguments, with axis k moved inside the others."""
        axes = self.axes

        def moved(leaf: Any, *has: bool) -> Any:
            return jnp.moveaxis(leaf, sum(has[:k]), sum(has) - 1) if has[k] else leaf

        reordered = self._replace(axes=(*axes[:k], *axes[k + 1 :], axes[k]))
        return reordered, jax.tree.map(moved, args, *(axis.mapped for axis in axes))

    def mapped(self, fn: Callable[..., T], widths: list[int]) -> Callable[..., T]:
        """`fn` over the outermost axes, of which there is one for each width."""
        for axis, width in reversed(list(zip(self.axes, widths, strict=False))):
            fn = _across(fn, axis, width, self.at_once or width == axis.size > 1)
        return fn

    def compact(self, fn: Callable[..., T], widths: list[int]) -> Callable[..., T]:
        """`fn` with fewer kernels, unless that would tie shared values to those of each member."""
        return fn if self.at_once or max(widths, default=1) > 1 else _compact(fn)

    def run(self, fn: Callable[..., T], widths: list[int], *args: Any) -> T:
        return self.mapped(self.compact(fn, widths), widths)(*args)


def _across(fn: Callable[..., T], axis: Axis, width: int, at_once: bool) -> Callable[..., T]:
    def run(*args: Any) -> T:
        members, shared = eqx.partition(args, axis.mapped)
        one = lambda own: fn(*eqx.combine(own, shared))
        if at_once:
            return jax.vmap(one)(members)
        if width <= 1:
            return jax.lax.map(one, members)
        # The waves are equal, so that the program is compiled once. The last may repeat members.
        waves = -(-axis.size // width)
        places = np.minimum(np.arange(waves * -(-axis.size // waves)), axis.size - 1)
        wave = lambda chosen: jax.vmap(one)(jax.tree.map(lambda v: v[chosen], members))
        found = jax.lax.map(wave, places.reshape(waves, -1))
        return jax.tree.map(lambda v: v.reshape(places.size, *v.shape[2:])[: axis.size], found)

    return run


def _compact(fn: Callable[..., T]) -> Callable[..., T]:
    def run(*args: Any) -> T:
        arrays, static = eqx.partition(args, eqx.is_array)
        on_arrays = lambda arrays: fn(*eqx.combine(arrays, static))
        traced, result = jax.make_jaxpr(on_arrays, return_shape=True)(arrays)
        jaxpr = compacted(with_constants_as_inputs(traced))
        outputs = evaluated(jaxpr, *traced.consts, *jax.tree.leaves(arrays))
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return run
