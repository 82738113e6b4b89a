"""The simplex."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ...linalg.tolerances import epsilon
from ...linalg.vectors import Vector
from ...transforms.trees import broadcast_like
from ..base import Split, checked_axis, checked_size, nonnegative
from .base import ConvexSet, as_one_vector


def onto_simplex(v: Vector, total: Array) -> Vector:
    """The projection, by sorting. An entry within rounding error of zero is exactly zero."""
    v = v - jax.lax.stop_gradient(jnp.max(v))
    falling = -jnp.sort(-jax.lax.stop_gradient(v))
    level = jnp.max((jnp.cumsum(falling) - total) / jnp.arange(1, v.size + 1, dtype=v.dtype))
    kept = (v - level > 2 * epsilon(v) * total) | (v == 0)
    level = (jnp.sum(jnp.where(kept, v, 0)) - total) / jnp.sum(kept.astype(v.dtype))
    return jnp.where(kept, v - level, 0)


class Simplex(ConvexSet):
    """The set x ≥ 0, Σx = total.

    Args:
        total: A scalar, or with `axis` an array with an entry for each sum.
        axis: The axis along which each leaf of x sums to `total`. With None, all entries do so
            together.
    """

    total: Any
    axis: int | None = eqx.field(static=True)

    def __init__(self, total: Any = 1.0, axis: int | None = None):
        self.total, self.axis = checked_size(total, "total", axis is None), checked_axis(axis)

    def _along_last_axis(self, leaf: Array) -> tuple[Array, Array]:
        """The leaf with `axis` last, and the totals."""
        axis = checked_axis(self.axis, leaf)
        assert axis is not None
        leaf = jnp.moveaxis(leaf, axis, -1)
        return leaf, broadcast_like(self.total, leaf, "total", leaf.shape[:-1])

    def project(self, x: PyTree[Array]) -> PyTree[Array]:
        if (axis := self.axis) is None:
            return as_one_vector(lambda v: onto_simplex(v, jnp.asarray(self.total, v.dtype)), x)
        each = jnp.vectorize(onto_simplex, signature="(n),()->(n)")
        return jax.tree.map(lambda v: jnp.moveaxis(each(*self._along_last_axis(v)), -1, axis), x)

    def _excess(self, x: PyTree[Array]) -> PyTree[Array]:
        leaves = jax.tree.leaves(x)
        if self.axis is None:
            return sum(map(jnp.sum, leaves)) - jnp.asarray(self.total, leaves[0].dtype)
        return [jnp.sum(v, axis=-1) - total for v, total in map(self._along_last_axis, leaves)]

    def as_split(self, x: PyTree[Array], prefer_rows: bool) -> Split:
        """As bounds and rows, each entry is judged by its own terms, so a mask hides nothing."""
        return Split(None, equalities=(self._excess,), nonnegative=True)

    def is_valid(self) -> Bool[Array, ""]:
        return nonnegative(self.total)
