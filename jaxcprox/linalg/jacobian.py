"""The constraint Jacobian, behind the few operations that solvers need from it."""

import abc
from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Bool

from .vectors import Rows, Vector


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
        self,
        weigh: Callable[[Vector], Vector] | Vector,
        shift: Rows,
        rows: Bool[Array, " m"],
    ) -> "Gram":
        """Prepare to solve with J W Jᵀ + diag(shift), for a semidefinite map or diagonal W."""

    @abc.abstractmethod
    def blank_gram(self, diagonal: bool) -> "Gram":
        """A stand-in with the shapes of `gram`'s result, to start a loop with."""


class Gram(eqx.Module):
    """J W Jᵀ + diag(shift) on chosen rows, and the products with J that go with it."""

    @abc.abstractmethod
    def solve(self, rhs: Rows) -> Rows:
        """The solution on the chosen rows, with zeros on the others."""

    def mv(self, jacobian: Jacobian, v: Vector) -> Rows:
        """J v, for v that is zero where W is."""
        return jacobian.mv(v)

    def rmv(self, jacobian: Jacobian, u: Rows) -> Vector:
        """Jᵀ u, valid where W is not zero."""
        return jacobian.rmv(u)
