"""The `Jacobian` interface for a known pattern.

Its products are the true JVP and VJP, so a wrong pattern changes no residual. The entries supply
the sizes of the terms, and the factorisation.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..krylov.jacobian import MatrixFreeJacobian
from ..vectors import Rows, Vector
from .colouring import Entries, Index
from .layout import Listed
from .pattern import KKTPattern


def listed_product(entries: Entries, targets: Index, sources: Index, v: Array, size: int) -> Array:
    """Σ entries·v[sources] at each of the targets."""
    return Listed(entries, jnp.asarray(sources), jnp.asarray(targets), size).apply(v)


class SparseJacobian(MatrixFreeJacobian):
    entries: Entries
    pattern: KKTPattern = eqx.field(static=True)

    def _times(self, entries: Entries, v: Vector) -> Rows:
        listed = self.pattern.jacobian
        return listed_product(entries, listed.rows, listed.columns, v, listed.row_colours.size)

    def row_norms(self, scale: Vector) -> Rows:
        return jnp.sqrt(self._times(self.entries**2, scale**2))

    def abs_mv(self, v: Float[Array, "k n"]) -> Float[Array, "k m"]:
        return jnp.stack([self._times(jnp.abs(self.entries), row) for row in v])

    def abs_rmv(self, u: Float[Array, "k m"]) -> Float[Array, "k n"]:
        listed, sizes = self.pattern.jacobian, jnp.abs(self.entries)
        ends = listed.columns, listed.rows
        return jnp.stack([listed_product(sizes, *ends, row, self.x.size) for row in u])
