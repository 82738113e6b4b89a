"""The `Jacobian` interface for a known pattern.

Its products are the true JVP and VJP, so a wrong pattern changes no residual. The entries supply
the sizes of the terms, and the factorisation.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...transforms.lowering import by_platform
from ..krylov.jacobian import MatrixFreeJacobian
from ..vectors import Rows, Vector
from .colouring import Entries, Index
from .layout import add_to, take
from .pattern import KKTPattern
from .serial import add_in_turn


def listed_product(entries: Entries, table: Index, v: Array, start: Array) -> Array:
    """For each row (i, j, k) of the table, add entries[k]·v[j] to start[i]."""

    def in_turn() -> Array:
        return add_in_turn(start, table, lambda _, entries, v, j, k: entries(k) * v(j), entries, v)

    def at_once() -> Array:
        targets, sources, numbers = map(jnp.asarray, table.T)
        return add_to(start, targets, take(entries, numbers) * take(v, sources))

    return by_platform(in_turn, at_once)


def numbered(targets: Index, sources: Index) -> Index:
    """The table for entries that are in this order."""
    return np.stack([targets, sources, np.arange(targets.size)], axis=1)


class SparseJacobian(MatrixFreeJacobian):
    entries: Entries
    pattern: KKTPattern = eqx.field(static=True)

    def _times(self, entries: Entries, v: Vector) -> Rows:
        listed = self.pattern.jacobian
        zero = jnp.zeros(listed.row_colours.size, v.dtype)
        return listed_product(entries, numbered(listed.rows, listed.columns), v, zero)

    def row_norms(self, scale: Vector) -> Rows:
        return jnp.sqrt(self._times(self.entries**2, scale**2))

    def abs_mv(self, v: Float[Array, "k n"]) -> Float[Array, "k m"]:
        return jnp.stack([self._times(jnp.abs(self.entries), row) for row in v])

    def abs_rmv(self, u: Float[Array, "k m"]) -> Float[Array, "k n"]:
        listed, sizes = self.pattern.jacobian, jnp.abs(self.entries)
        table, zero = numbered(listed.columns, listed.rows), jnp.zeros_like(self.x)
        return jnp.stack([listed_product(sizes, table, row, zero) for row in u])
