"""The exact-penalty merit function, and the weights that put rows on one scale."""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg.vectors import Rows, Scalar, epsilon, norm, tiny
from ..problem.standard_form import Point, Problem


class Merit(NamedTuple):
    """emphasis·(f + r) + penalty·‖weights∘violation‖₂."""

    emphasis: Scalar
    penalty: Scalar
    weights: Rows

    def infeasibility(self, problem: Problem, c: Rows) -> Scalar:
        return norm(self.weights * problem.violation(c))

    def decrease(self, problem: Problem, point: Point, objective: Scalar, c: Rows) -> Scalar:
        """The fall from `point` to a point with these values."""
        fall = self.infeasibility(problem, point.constraints) - self.infeasibility(problem, c)
        return self.emphasis * (point.objective - objective) + self.penalty * fall

    def noise(self, point: Point) -> Scalar:
        """The rounding error to expect in a decrease."""
        terms = self.emphasis * (jnp.abs(point.objective) + point.force)
        return 10 * epsilon(terms) * (terms + self.penalty * norm(self.weights * point.row_scale))


def objective_noise(point: Point) -> Scalar:
    """The rounding error to expect in a decrease of f + r alone."""
    return epsilon(point.x) * (10 * (jnp.abs(point.objective) + point.force) + point.stiffness)


def row_weights(problem: Problem, point: Point, weights: Rows) -> Rows:
    """Reciprocal row scales. A weight moves only when far off, so that the merit settles."""
    scale = jnp.maximum(point.row_scale, 1e-2 * point.row_stiffness)
    scale = jnp.maximum(scale, 1e-3 * jnp.abs(problem.violation(point.constraints)))
    known = scale > tiny(scale)
    wanted = 1 / jnp.where(known, scale, 1)
    kept = jnp.where(known, jnp.clip(weights, wanted / 10, 10 * wanted), weights)
    return jnp.where(weights > 0, kept, wanted)
