"""Least squares on tall dense data, reduced to its Gram matrix."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..linalg.dense.gram import weighted_gram
from ..linalg.packing import Packing, smallest_fit
from ..linalg.tolerances import epsilon
from ..linalg.vectors import Scalar, Vector, dot, norm
from ..losses import LinearLoss

T = TypeVar("T")

# These are empirical choices.
_SHARES = (1 / 8, 1 / 3, 2 / 3)
"""The capacities of the buffers for the entries in use, as shares of all entries."""
_LEAST_CAPACITY = 64
_NOISE_MARGIN = 4.0


class NormalEquations(NamedTuple):
    """f(x) = `at_zero` + `slope`·x + ½ xᵀ`gram` x, with an intercept minimised out."""

    gram: Float[Array, "n n"]
    slope: Vector
    at_zero: Scalar

    @classmethod
    def of(cls, loss: LinearLoss, x: Vector) -> "NormalEquations":
        """For a loss whose second derivative in each score is 1."""
        shares = loss.shares(x)
        scores = loss.shifted(jnp.zeros_like(shares))
        first = shares * loss.term_derivatives(scores)[0]
        if loss.fit_intercept:
            # These sum to zero but for rounding, which a column with a large mean would magnify.
            first -= shares * jnp.sum(first)
        gram = weighted_gram(loss.A.dense(x), shares, loss.fit_intercept)
        return cls(gram, loss.A.rmv(first), loss.mean(scores))

    def evaluate(self, x: Vector) -> tuple[Scalar, Vector, Vector]:
        """The value, the gradient, and the rounding error that the reduction adds to that."""
        gradient, lengths = self.slope + self.gram @ x, jnp.sqrt(jnp.diagonal(self.gram))
        terms = lengths * (norm(lengths * x) + jnp.sqrt(2 * self.at_zero))
        value = self.at_zero + dot(x, self.slope + gradient) / 2
        return value, gradient, _NOISE_MARGIN * epsilon(x) * terms

    def on_entries(self, used: Bool[Array, " n"], fn: Callable[[Packing, Array], T]) -> T:
        """Call `fn` on a principal submatrix that includes the entries `used`."""
        capacities = [k for share in _SHARES if (k := int(share * used.size)) >= _LEAST_CAPACITY]
        within = lambda packing: fn(packing, packing.gather(packing.gather(self.gram).T))
        whole = lambda: fn(Packing.whole(used.size), self.gram)
        return smallest_fit(used, capacities, within, whole, shared=False)
