"""The protocol that every regularizer follows."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..linalg.vectors import total
from ..transforms.precision import trace_as_written
from ..transforms.trees import concrete


class Image(NamedTuple):
    """A term regularizer(map(x)), for a linear `map`. Its argument becomes a new variable."""

    regularizer: "Regularizer"
    map: Callable[[PyTree[Array]], PyTree[Array]]
    tidy: Callable[[PyTree[Array], PyTree[Array], PyTree[Array]], PyTree[Array]] | None = None
    """From x, that variable and the entries of x on a bound or zero: x with exact zeros."""

    @classmethod
    def of_copy(cls, regularizer: "Regularizer") -> "Image":
        zeros = lambda x, copy, _: jax.tree.map(lambda v, z: jnp.where(z == 0, 0, v), x, copy)
        return cls(regularizer, lambda x: x, zeros)


class Split(NamedTuple):
    """A regularizer as parts that solvers can take."""

    own: "Regularizer | None"
    """What stays on x."""
    images: tuple[Image, ...] = ()
    equalities: tuple[Callable[[PyTree[Array]], PyTree[Array]], ...] = ()
    nonnegative: bool = False


class Regularizer(eqx.Module):
    """A convex function r, given by its value and its proximal map.

    Subclass it and write `value` and `prox`. Both receive the part of x that the regularizer
    covers. Solvers differentiate `prox` in forward mode to find the manifold on which r is
    smooth, and its curvature there, so its JVP must be finite.
    """

    separable: ClassVar[bool] = False
    """Whether r is a sum over single coordinates. Then bounds need no extra constraint rows,
    and `prox` receives `step` shaped like x: one step for each coordinate."""

    axis_aligned: ClassVar[bool] = False
    """Whether the kinks of r only ever hold whole coordinates fixed, as a group norm's do and the
    nuclear norm's do not. Saying so saves a little work."""

    convex: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        trace_as_written(cls, "value", "prox", "project", "stop_at_kink")

    @abc.abstractmethod
    def value(self, x: PyTree[Array]) -> Float[Array, ""]:
        """r(x)."""

    @abc.abstractmethod
    def prox(self, x: PyTree[Array], step: Any) -> PyTree[Array]:
        """The minimiser over z of r(z) + ‖z − x‖² / (2·step)."""

    def stop_at_kink(self, x: PyTree[Array], target: PyTree[Array]) -> PyTree[Array]:
        """`target`, with the entries that meet a kink of r on the way from x left on that kink.

        Optional: it lets one Newton step set many entries to zero.
        """
        return target

    def is_valid(self) -> Bool[Array, ""]:
        """False if traced parameters make r meaningless. The solve then fails as NONFINITE."""
        return jnp.array(True)

    def __call__(self, x: PyTree[Array]) -> Any:
        """r(x).

        `optax.inject_hyperparams` takes every callable for a schedule, and calls it with the step
        count, an int32 scalar. As a schedule a regularizer is constant, so that call returns it.
        """
        is_count = isinstance(x, jax.Array) and (x.shape, x.dtype) == ((), jnp.int32)
        return self if is_count and not jax.typeof(x).weak_type else self.value(x)

    def __add__(self, other: "Regularizer") -> "Regularizer":
        from .sums import added  # Sums need the classes that derive from this one.

        return added(self, other) if isinstance(other, Regularizer) else NotImplemented

    def has_prox(self, x: PyTree[Array]) -> bool:
        """Whether `prox` has a closed form for an x of this shape."""
        return True

    def require_prox(self, x: PyTree[Array]) -> None:
        if not self.has_prox(x):
            raise NotImplementedError(
                f"The prox of this {type(self).__name__} has no closed form. Pass it to `minimize` "
                "or to `proximal`, which solve for it."
            )

    def as_split(self, x: PyTree[Array], prefer_rows: bool) -> Split:
        """Its parts. If it can be written either way, `prefer_rows` chooses rows over a prox."""
        return Split(self)


def checked_weight(weight: PyTree, name: str) -> PyTree:
    """Refuse weights that are known to be negative or NaN, and make integers traceable."""
    if weight is None:
        raise TypeError(f"`{name}` is None. Pass a weight that is at least 0.")

    def check(leaf: Any) -> Any:
        known = concrete(leaf)
        if known is None:
            return leaf
        if known.dtype.kind not in "biuf":
            raise TypeError(f"`{name}` holds a {type(leaf).__name__}. Pass real numbers.")
        if not np.all(known >= 0):
            raise ValueError(
                f"`{name}` holds {known[~(known >= 0)].flat[0]}. Weights must be at least 0: "
                "0 leaves an entry unpenalised and inf holds it at zero."
            )
        return float(leaf) if isinstance(leaf, int) else leaf

    return jax.tree.map(check, weight)


def checked_size(size: Any, name: str, scalar: bool = True) -> Any:
    """A radius or a total."""
    known = concrete(size)
    wrong = known is not None and not (known.dtype.kind in "iuf" and np.all(known >= 0))
    if wrong or (scalar and np.ndim(size)):
        wanted = "one number that is" if scalar else "numbers that are"
        raise ValueError(f"`{name}` is {size}. Pass {wanted} at least 0.")
    return size if known is None else known.astype(float) if known.ndim else float(known)


def checked_axis(axis: Any, leaf: Array | None = None) -> int | None:
    if not (axis is None or isinstance(axis, int | np.integer)):
        raise TypeError(f"`axis` is a {type(axis).__name__}. Pass one integer, or None.")
    if axis is not None and leaf is not None and not -leaf.ndim <= axis < leaf.ndim:
        raise ValueError(
            f"`axis` is {axis}, but x holds an array of shape {leaf.shape}. Choose an axis that it "
            "has, or give each leaf of x its own regularizer."
        )
    return None if axis is None else int(axis)


def nonnegative(*weights: PyTree) -> Bool[Array, ""]:
    """Whether every weight is at least 0, which NaN is not."""
    leaves = jax.tree.leaves(weights)
    return jnp.all(jnp.array([jnp.all(jnp.asarray(w).astype(float) >= 0) for w in leaves]))


def weighted_sum(weight: Array, size: Array) -> Float[Array, ""]:
    """Σ weight·size, in which an infinite weight on a zero counts as zero."""
    return total(jnp.where(size == 0, 0, weight) * size)


def threshold(weight: Array, step: Any) -> Array:
    """weight·step, kept finite so that an infinite weight gives no NaN in a derivative."""
    huge = jnp.finfo(weight.dtype).max
    infinite = jnp.isinf(weight)
    return jnp.where(infinite, huge, jnp.where(infinite, 0, weight) * step)
