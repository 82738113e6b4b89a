"""Least squares on tall dense data, reduced to its Gram matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.tolerances import epsilon
from ..linalg.vectors import Scalar, Vector, dot, norm

_NOISE_MARGIN = 4.0
"""An empirical choice."""


class NormalEquations(NamedTuple):
    """f(x) = `at_zero` + `slope`·x + ½ xᵀ`gram` x, with an intercept minimised out."""

    gram: Float[Array, "n n"]
    slope: Vector
    at_zero: Scalar

    def evaluate(self, x: Vector) -> tuple[Scalar, Vector, Vector]:
        """The value, the gradient, and the rounding error that the reduction adds to that."""
        gradient, lengths = self.slope + self.gram @ x, jnp.sqrt(jnp.diagonal(self.gram))
        terms = lengths * (norm(lengths * x) + jnp.sqrt(2 * self.at_zero))
        value = self.at_zero + dot(x, self.slope + gradient) / 2
        return value, gradient, _NOISE_MARGIN * epsilon(x) * terms
