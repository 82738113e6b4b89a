"""The diagonal metric of the prox step, and how step 4 adapts it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ...linalg import tolerances
from ...linalg.tolerances import epsilon
from ...linalg.vectors import Scalar, Vector, largest, ratio
from ...problem.standard_form import Point, Problem
from ...steps.hessian.curvature import Curvature, diagonal
from ...steps.line_search import Search
from .identify import CauchyStep
from .phase import Phase

# These limits are empirical choices.
_MAX_DAMPING = 1e4
"""Relative to the scale of the objective."""
_STEP_RANGE = 1e-4, 1e8
_MIN_FACTOR_AFTER_BACKTRACKING = 0.1
_MIN_FACTOR_AFTER_FULL_STEP = 0.5


class Metric(NamedTuple):
    """The diagonal metric |diag H| / step + damping / size². Zero damping means "not yet known"."""

    step: Scalar
    damping: Scalar

    def clipped(self, problem: Problem, point: Point, phase: Phase, hessian: Curvature) -> "Metric":
        """Keep the damping where rounding in the prox and in the Gram matrix does no harm."""
        least = tolerances.half_digits(point.x)
        damping = jnp.where(self.damping > 0, self.damping, phase.gradient_scale)
        curvature_scale = point.cancellation if hessian.matrix is None else point.curvature_scale
        most = _MAX_DAMPING * (phase.gradient_scale + phase.objective_weight * curvature_scale)
        damping = jnp.clip(damping, least * phase.gradient_scale, most)
        if problem.num_rows:
            scaled = jnp.where(point.unconverged, diagonal(hessian, point.x) * point.size**2, 0)
            largest_entry = largest(scaled) / self.step
            damping = jnp.maximum(damping, least * largest_entry)
        return Metric(self.step, damping)

    def entries(self, problem: Problem, point: Point, phase: Phase, hessian: Curvature) -> Vector:
        """The diagonal. The damping suits only the unconverged entries, so each has a floor."""
        floor = (
            tolerances.half_digits(point.x)
            * phase.objective_weight
            * point.gradient_terms
            * point.size
        )
        damping = jnp.maximum(self.damping, floor) / point.size**2
        return problem.regularizer.group_max(diagonal(hessian, point.x) / self.step + damping)

    def adapted(
        self,
        phase: Phase,
        identified: Search[CauchyStep],
        taken: Scalar,
        *,
        growth: ArrayLike,
        dense: bool,
        separable: bool,
    ) -> "Metric":
        """The metric for the next step, after the search took a share `taken` of the prox step.

        After a full step it follows the curvature along that step. Otherwise t shrinks.
        """
        cauchy = identified.trial
        # A smaller t would not shorten a step that the rows drive, which has a small decrease.
        t_matters = phase.restoring | (cauchy.decrease > cauchy.squared_norm / 4)
        shrink = jnp.where(t_matters, jnp.maximum(taken, _MIN_FACTOR_AFTER_BACKTRACKING), 1)
        # A curved r can outweigh negative curvature, which then is no reason for a longer step.
        curvature = cauchy.curvature if separable else jnp.abs(cauchy.curvature)
        match = jnp.clip(ratio(cauchy.squared_norm, curvature), _MIN_FACTOR_AFTER_FULL_STEP, growth)
        # A step of the size of rounding error says nothing about the curvature.
        moved = cauchy.length > 100 * epsilon(taken)
        factor = identified.length * jnp.where(moved, jnp.where(taken < 1, shrink, match), 1)
        # The Hessian's diagonal takes over from the damping as long as steps succeed.
        damping_divisor = jnp.where(moved & (taken == 1) & dense, 2 * factor, factor)
        return Metric(jnp.clip(self.step * factor, *_STEP_RANGE), self.damping / damping_divisor)
