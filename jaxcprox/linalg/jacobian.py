"""The constraint Jacobian, behind the few operations that solvers need from it."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .vectors import Rows, Vector


class GramSolver(eqx.Module):
    """Solves (J W Jᵀ + diag(shift)) u = b on chosen rows, with u = 0 on the others."""

    @abc.abstractmethod
    def solve(self, rhs: Rows) -> Rows: ...


class Jacobian(eqx.Module):
    """An m × n matrix J. Solvers use these methods alone, and never read its entries."""

    @abc.abstractmethod
    def mv(self, v: Vector) -> Rows:
        """J v."""

    @abc.abstractmethod
    def rmv(self, u: Rows) -> Vector:
        """Jᵀ u."""

    @abc.abstractmethod
    def row_norms(self, scale: Vector) -> Rows:
        """The 2-norms of the rows of J·diag(scale)."""

    @abc.abstractmethod
    def gram(
        self, weigh: Callable[[Vector], Vector], shift: Rows, rows: Bool[Array, " m"]
    ) -> GramSolver:
        """Prepare to solve with J W Jᵀ + diag(shift), for the semidefinite map W = `weigh`."""


class CholeskyGram(GramSolver):
    factor: Float[Array, "m m"]
    rows: Bool[Array, " m"]

    def solve(self, rhs: Rows) -> Rows:
        if rhs.size == 0:
            return rhs
        return jax.scipy.linalg.cho_solve((self.factor, True), jnp.where(self.rows, rhs, 0))


class DenseJacobian(Jacobian):
    """J as a matrix, with Gram systems solved by Cholesky's method."""

    matrix: Float[Array, "m n"]

    def mv(self, v: Vector) -> Rows:
        return self.matrix @ v

    def rmv(self, u: Rows) -> Vector:
        return u @ self.matrix

    def row_norms(self, scale: Vector) -> Rows:
        return jnp.linalg.norm(self.matrix * scale, axis=1)

    def gram(
        self, weigh: Callable[[Vector], Vector], shift: Rows, rows: Bool[Array, " m"]
    ) -> GramSolver:
        gram = jnp.inner(jax.vmap(weigh)(self.matrix), self.matrix)
        # Dependent rows leave pivots of the size of the rounding error, of either sign.
        jitter = (8 + shift.size) * jnp.finfo(gram.dtype).eps
        diagonal = jnp.where(rows, (1 + jitter) * gram + shift, 1)
        gram = jnp.where(rows[:, None] & rows, gram, 0)
        gram = jnp.where(jnp.eye(shift.size, dtype=bool), diagonal, gram)
        return CholeskyGram(jax.lax.linalg.cholesky(gram, symmetrize_input=False), rows)
