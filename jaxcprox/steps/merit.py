"""The exact-penalty merit function, and the weights that put rows on one scale."""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg import tolerances
from ..linalg.tolerances import epsilon, tiny
from ..linalg.vectors import Rows, Scalar, norm
from ..problem.standard_form import Point, Problem

# The constants of `row_weights`, which are empirical choices.
_CURVATURE_SHARE, _VIOLATION_SHARE = 1e-2, 1e-3
"""A row's gradient may vanish, so these shares of its curvature and violation floor its scale."""
_WEIGHT_DRIFT = 10
"""A weight stays as it is while it is within this factor of the row's reciprocal scale."""


class Merit(NamedTuple):
    """objective_weight·(f + r) + penalty·‖weights∘violation‖₂ + Σ row_penalties·|violation|."""

    objective_weight: Scalar
    penalty: Scalar
    weights: Rows
    row_penalties: Rows | float = 0.0
    """Nonzero for rows whose multipliers are far above the penalty that suits the others."""

    def infeasibility(self, problem: Problem, c: Rows) -> Scalar:
        return norm(self.weights * problem.violation(c))

    def constraint_decrease(self, problem: Problem, point: Point, c: Rows) -> Scalar:
        """The decrease of the two penalty terms, from `point` to a point where the rows are c."""
        before, after = (jnp.abs(problem.violation(v)) for v in (point.constraints, c))
        norm_decrease = norm(self.weights * before) - norm(self.weights * after)
        return self.penalty * norm_decrease + jnp.sum(self.row_penalties * (before - after))

    def decrease(self, problem: Problem, point: Point, objective: Scalar, c: Rows) -> Scalar:
        """The decrease from `point` to a point with these values."""
        objective_decrease = self.objective_weight * (point.objective - objective)
        return objective_decrease + self.constraint_decrease(problem, point, c)

    def noise(self, point: Point) -> Scalar:
        """The rounding error to expect in a decrease."""
        terms = self.objective_weight * (jnp.abs(point.objective) + point.objective_terms)
        of_rows = jnp.maximum(point.row_scale, point.row_terms / 10)
        terms += jnp.sum(self.row_penalties * of_rows) + self.penalty * norm(self.weights * of_rows)
        return tolerances.roundoff(terms) * terms


def objective_noise(point: Point) -> Scalar:
    """The rounding error to expect in a decrease of f + r alone."""
    terms = jnp.abs(point.objective) + point.objective_terms
    # The terms get the 10ε of `tolerances.roundoff`, and the cancellation a single ε.
    return epsilon(point.x) * (10 * terms + point.cancellation)


def row_weights(problem: Problem, point: Point, weights: Rows) -> Rows:
    """Reciprocal row scales. Zeros in the last `weights` mean "not yet known".

    A weight changes only when it is far off, so that the merit function is fixed in the end.
    """
    scale = jnp.maximum(point.row_scale, _CURVATURE_SHARE * point.row_curvature)
    scale = jnp.maximum(scale, _VIOLATION_SHARE * jnp.abs(problem.violation(point.constraints)))
    known = scale > tiny(scale)
    reciprocal = 1 / jnp.where(known, scale, 1)
    clipped = jnp.clip(weights, reciprocal / _WEIGHT_DRIFT, _WEIGHT_DRIFT * reciprocal)
    kept = jnp.where(known, clipped, weights)
    return jnp.where(weights > 0, kept, reciprocal)
