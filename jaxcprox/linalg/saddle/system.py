"""A saddle-point system, and its scaling."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..dense.schur import Elimination
from ..jacobian import Jacobian
from ..vectors import (
    Flag,
    Rows,
    Vector,
    ratio,
)

if TYPE_CHECKING:
    from .shifted import KKTMatrix

PrimalDual = Float[Array, " n+m"]
"""An entry for each variable, and then one for each row."""


def joined(x: Vector, y: Rows) -> PrimalDual:
    """The concatenation of x and y. With no rows it is x itself.

    An empty slice of a concatenation trips a simplifier in XLA (JAX 0.10), which then leaves the
    program's LAPACK calls unusable if the process has a single core.
    """
    return jnp.concatenate([x, y]) if y.size else x


class Saddle(NamedTuple):
    """The system with A = `hessian` and B = J·`tangent` on the chosen rows."""

    hessian: Callable[[Vector], Vector]
    jacobian: Jacobian
    tangent: Callable[[Vector], Vector]
    """A symmetric positive semidefinite map, such as the Jacobian of a prox."""
    free: Bool[Array, " n"]
    """The coordinates outside which A and `tangent` vanish."""
    rows: Bool[Array, " m"]
    scale: Vector
    """An estimate of 1/√Aᵢᵢ."""
    entries: tuple[Array, Float[Array, "m n"]] | None = None
    """A and J as arrays, if they are at hand and `tangent` only masks. A may be a diagonal."""
    elimination: Elimination | None = None
    """Factors of those entries that are at hand too, with every coordinate free."""
    matrix: "KKTMatrix | None" = None
    """H and J, if `tangent` is a diagonal T and A = T (H + diag(`shift`)) T."""
    shift: Vector | float = 0.0
    softness: Rows | float = 0.0
    """The lower right block is minus this diagonal. It needs a `matrix`."""
    regular: Callable[[Vector], Vector] | None = None
    """A matrix near A and less singular, from which to build the approximate inverse."""

    def mv(self, w: Vector) -> Rows:
        """B w."""
        return jnp.where(self.rows, self.jacobian.mv(self.tangent(w)), 0)

    def rmv(self, y: Rows) -> Vector:
        """Bᵀ y."""
        return self.tangent(self.jacobian.rmv(jnp.where(self.rows, y, 0)))

    def apply(self, u: PrimalDual) -> PrimalDual:
        """The product with the whole matrix."""
        w, y = u[: self.free.size], u[self.free.size :]
        rows = self.mv(w) if self.matrix is None else self.mv(w) - self.softness * y
        return joined(self.hessian(w) + self.rmv(y), rows)


class Scaled(NamedTuple):
    """The system after a symmetric diagonal scaling, and an approximate solver for it."""

    scale: PrimalDual
    """Zero for the variables and rows that are left out."""
    inverse: Callable[[PrimalDual], PrimalDual]
    abs_product: Callable[[PrimalDual], PrimalDual]
    """u ↦ |K||u| for the scaled matrix K, or an estimate of it."""
    hides_curvature: Flag
    """Whether A has real curvature along some direction that `inverse` treats as flat."""


def scaled_operator(system: Saddle, scale: PrimalDual) -> Callable[[PrimalDual], PrimalDual]:
    return lambda u: jnp.where(scale > 0, scale * system.apply(scale * u), 0)


def equilibrated(scale: Array, sizes: Array) -> Array:
    """One pass of equilibration, for rows that have these `sizes` under `scale`."""
    return scale / jnp.sqrt(jnp.where(sizes > 0, sizes, 1))


def initial_scale(system: Saddle) -> PrimalDual:
    scale = jnp.where(system.free, system.scale, 0)
    norms = system.jacobian.row_norms(scale)
    norms = norms if system.matrix is None else jnp.sqrt(norms**2 + system.softness)
    return jnp.concatenate(
        [scale, jnp.where(system.rows & (norms > 0), ratio(jnp.ones_like(norms), norms), 0)]
    )
