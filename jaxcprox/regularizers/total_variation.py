"""Total variation.

Along one axis its prox is the slope of the taut string (Davies and Kovac, 2001). A CPU finds the
jumps by one scan with restarts, as in Condat, "A direct algorithm for 1-D total variation
denoising" (2013). An accelerator splits all the runs at once, until none needs it. The values
between the jumps have a closed form, which autodiff differentiates.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..linalg import tolerances
from ..linalg.sparse.serial import entry, with_entry
from ..linalg.vectors import Flag, Scalar, Vector
from ..transforms.lowering import by_platform
from ..transforms.trees import broadcast_like, frozen, map_prefix
from .base import Image, Regularizer, Split, checked_axis, checked_weight, nonnegative, threshold
from .separable import L1


class _Scan(NamedTuple):
    """The values that a run from some first entry could take, relative to that entry."""

    place: Array
    excess: Scalar
    """The sum of the run so far, and the pull of the jump before it."""
    low: Scalar
    high: Scalar
    low_place: Array
    """Where `low` was set: the run ends there if it must step down."""
    high_place: Array


@sequential_vmap
def _jumps_by_scan(v: Vector, cut: Vector) -> Vector:
    """The sign of the jump after each entry. `cut` is the weight of each, and the last is zero."""
    one, infinity = np.uint32(1), jnp.full((), jnp.inf, v.dtype)

    def add_run(state: tuple[Array, Scalar, Vector]) -> tuple[Array, Scalar, Vector]:
        first, pull, signs = state

        def extend(scan: _Scan) -> _Scan:
            k = scan.place
            excess, room = scan.excess + (entry(v, k) - entry(v, first)), entry(cut, k)
            length = (k - first + one).astype(v.dtype)
            low, high = (excess - room) / length, (excess + room) / length
            low_place = jax.lax.select(low >= scan.low, k, scan.low_place)
            high_place = jax.lax.select(high <= scan.high, k, scan.high_place)
            low, high = jnp.maximum(low, scan.low), jnp.minimum(high, scan.high)
            return _Scan(k + one, excess, low, high, low_place, high_place)

        start = _Scan(first, pull, -infinity, infinity, first, first)
        scan = jax.lax.while_loop(lambda s: (s.low < s.high) & (s.place < v.size), extend, start)
        last = jnp.minimum(scan.low_place, scan.high_place)
        sign = jnp.where(scan.high_place < scan.low_place, 1, -1).astype(v.dtype)
        return last + one, -sign * entry(cut, last), with_entry(signs, last, sign)

    start = jnp.zeros((), np.uint32), jnp.zeros((), v.dtype), jnp.zeros_like(v)
    return jax.lax.while_loop(lambda state: state[0] < v.size, add_run, start)[2]


def _firsts(ends: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each entry, the first of its run."""
    places = jnp.arange(ends.size, dtype=np.int32)
    return jax.lax.cummax(jnp.where(jnp.roll(ends, 1), places, 0))


def _between(v: Vector, cut: Vector, signs: Vector) -> Vector:
    """The values of the runs, if the jumps have these signs."""
    first, pull = _firsts(signs != 0), signs * cut
    over_run = lambda terms: jax.ops.segment_sum(terms, first, v.size, indices_are_sorted=True)
    # Sums about the first entry keep a long run's digits.
    reference = jax.lax.stop_gradient(v)
    sums = over_run(v - reference[first] + (pull - jnp.roll(pull, 1)))
    return (reference + sums / jnp.maximum(over_run(jnp.ones_like(v)), 1))[first]


def _jumps_by_splitting(v: Vector, cut: Vector) -> Vector:
    """The taut string has a corner where a straight piece leaves its tube by the most."""

    def split(state: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
        signs = state[0]
        first = _firsts(signs != 0)
        # Sums of what the runs leave over stay small, so they keep their digits.
        gaps = _between(v, cut, signs) - v
        sums = jnp.cumsum(gaps)
        pull = sums + (jnp.roll(signs * cut, 1) - (sums - gaps))[first]
        excess = jnp.where(signs == 0, jnp.abs(pull) - cut, 0)
        most = jax.ops.segment_max(excess, first, v.size, indices_are_sorted=True)[first]
        corner = (excess > 0) & (excess == most)
        return jnp.where(corner, jnp.sign(pull), signs), jnp.any(corner)

    start = (cut == 0).astype(v.dtype), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[1], split, start)[0]


def _fused(v: Vector, cut: Vector) -> Vector:
    return _between(v, cut, by_platform(_jumps_by_scan, _jumps_by_splitting, *frozen((v, cut))))


def _in_line(v: Array, axis: int, padding: Any = None) -> Vector:
    """The lines along `axis`, end to end. Any `padding` follows each."""
    v = jnp.moveaxis(v, axis, -1)
    if padding is not None:
        v = jnp.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, 1)], constant_values=padding)
    return v.ravel()


def _from_line(line: Vector, like: Array, axis: int) -> Array:
    return jnp.moveaxis(line.reshape(jnp.moveaxis(like, axis, -1).shape), -1, axis)


class TotalVariation(Regularizer):
    """r(x) = weight·Σ |differences of neighbours|, along one axis or along each in turn.

    Args:
        weight: A scalar or a pytree prefix of x. An array must broadcast to the differences.
        axis: The axis, or None for every axis.
    """

    weight: PyTree
    axis: int | None = eqx.field(static=True)

    def __init__(self, weight: PyTree = 1.0, axis: int | None = None):
        self.weight, self.axis = checked_weight(weight, "weight"), checked_axis(axis)

    def _axes(self, leaf: Array) -> list[int]:
        axis = checked_axis(self.axis, leaf)
        return [k for k in (range(leaf.ndim) if axis is None else [axis]) if leaf.shape[k] > 1]

    def _differences(self, x: PyTree[Array]) -> PyTree[Array]:
        return jax.tree.map(lambda v: [jnp.diff(v, axis=k) for k in self._axes(v)], x)

    def _norm(self, x: PyTree[Array]) -> L1:
        return L1(map_prefix(lambda w, v: [w] * len(self._axes(v)), self.weight, x, "weight"))

    def value(self, x: PyTree[Array]) -> Float[Array, ""]:
        return self._norm(x).value(self._differences(x))

    def has_prox(self, x: PyTree[Array]) -> bool:
        return all(len(self._axes(leaf)) <= 1 for leaf in jax.tree.leaves(x))

    def prox(self, x: PyTree[Array], step: Any) -> PyTree[Array]:
        def fuse(weight: Any, v: Array) -> Array:
            for axis in self._axes(v):
                weight = broadcast_like(weight, jnp.diff(v, axis=axis), "weight")
                cut = threshold(weight, broadcast_like(step, v, "step", ()))
                cut = _in_line(jnp.minimum(cut, tolerances.huge(v)), axis, 0)
                v = _from_line(_fused(_in_line(v, axis), cut), v, axis)
            return v

        self.require_prox(x)
        return map_prefix(fuse, self.weight, x, "weight")

    def _made_equal(self, x: PyTree[Array], differences: PyTree[Array], held: PyTree) -> PyTree:
        """Each run takes the value of an entry that is `held` at a bound or zero, or its first."""

        def equalise(v: Array, own: list[Array], held: Array) -> Array:
            if len(own) != 1:
                return v
            (axis,) = self._axes(v)
            first, places = (
                _firsts(_in_line(own[0], axis, 1) != 0),
                jnp.arange(v.size, dtype=np.int32),
            )
            source = places.at[first].max(jnp.where(_in_line(held, axis), places, first))
            return _from_line(_in_line(v, axis)[source[first]], v, axis)

        return jax.tree.map(equalise, x, differences, held)

    def as_split(self, x: PyTree[Array], prefer_rows: bool) -> Split:
        if self.has_prox(x) and not prefer_rows:
            return Split(self)
        return Split(None, images=(Image(self._norm(x), self._differences, self._made_equal),))

    def is_valid(self) -> Bool[Array, ""]:
        return nonnegative(self.weight)
