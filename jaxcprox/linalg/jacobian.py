"""The interface to the constraint Jacobian J, and to its Gram matrix J W Jᵀ + diag(shift).

`dense/jacobian.py` implements it with a matrix, and `krylov/jacobian.py` with products alone.
`sparse/jacobian.py` adds the entries of a known pattern to those products.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .vectors import Rows, Vector

Weights = Callable[[Vector], Vector] | Vector
"""A symmetric positive semidefinite W: the function v ↦ W v, or the diagonal of a diagonal W."""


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
        """The 2-norms of the rows of J·diag(scale), or an estimate of them."""

    @abc.abstractmethod
    def abs_mv(self, v: Float[Array, "k n"]) -> Float[Array, "k m"]:
        """|J| v for each of a few vectors v ≥ 0, or an estimate that is seldom larger."""

    @abc.abstractmethod
    def abs_rmv(self, u: Float[Array, "k m"]) -> Float[Array, "k n"]:
        """|J|ᵀ u for each of a few vectors u ≥ 0, or an estimate that is seldom larger."""

    @abc.abstractmethod
    def factorise(self, weights: Weights, shift: Rows, rows: Bool[Array, " m"]) -> "Factors":
        """Prepare to solve with J W Jᵀ + diag(shift), on the chosen rows."""

    @abc.abstractmethod
    def blank_factors(self, diagonal: bool) -> "Factors":
        """Zeros with the shapes of `factorise`'s result, for the initial state of a loop.

        `diagonal` says whether W will be given as a vector.
        """

    def gram(self, weights: Weights, shift: Rows, rows: Bool[Array, " m"]) -> "Gram":
        """`factorise`, with the result bound to J and W."""
        return Gram(self, weights, self.factorise(weights, shift, rows))


class Factors(eqx.Module):
    """What `factorise` computes. It holds only arrays, so that a loop can carry it.

    Its methods implement those of `Gram`.
    """

    @abc.abstractmethod
    def solve(self, gram: "Gram", rhs: Rows, rtol: float | None) -> Rows: ...

    def approximate(self, gram: "Gram", rhs: Rows) -> Rows:
        return self.solve(gram, rhs, None)

    def mv(self, jacobian: Jacobian, v: Vector) -> Rows:
        return jacobian.mv(v)

    def rmv(self, jacobian: Jacobian, u: Rows) -> Vector:
        return jacobian.rmv(u)


class Gram(NamedTuple):
    """J W Jᵀ + diag(shift) on chosen rows, and the products with J that go with it."""

    jacobian: Jacobian
    weights: Weights
    factors: Factors

    def solve(self, rhs: Rows, rtol: float | None = None) -> Rows:
        """The solution on the chosen rows, and zeros on the others.

        `rtol` is the relative residual at which an iterative solve stops. A direct one ignores it.
        """
        return self.factors.solve(self, rhs, rtol)

    def approximate(self, rhs: Rows) -> Rows:
        """A cheap `solve` that is linear in `rhs`, as a preconditioner must be."""
        return self.factors.approximate(self, rhs)

    def mv(self, v: Vector) -> Rows:
        """J v, for a v that is zero wherever W is zero."""
        return self.factors.mv(self.jacobian, v)

    def rmv(self, u: Rows) -> Vector:
        """Jᵀ u. Its entries are valid only where W is not zero."""
        return self.factors.rmv(self.jacobian, u)
