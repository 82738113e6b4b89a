"""Step 1: the prox step that identifies a manifold.

It is shortened until the quadratic model decreases along it, so it has the role of the Cauchy step
in a trust-region method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ...linalg.vectors import Count, Flag, Scalar, Vector, dot, largest, ratio
from ...problem.standard_form import Point, Problem
from ...steps.hessian.curvature import Curvature
from ...steps.line_search import Search, backtrack
from ...steps.subproblem import ProxStep, Subproblem, solve_subproblem
from ...transforms.control import bundled
from .phase import Phase

_MAX_CURVATURE_RATIO = 1.8
"""The model decreases along a prox step while its curvature is below twice the metric's."""
_MAX_TRIALS = 8
_MIN_SHRINK = 1e-4
"""The least factor on t from one trial to the next. Both limits are empirical."""


class CauchyStep(NamedTuple):
    """A prox step d, and the terms of the quadratic model along it."""

    sub: Subproblem
    prox: ProxStep
    hessian_step: Vector
    """H d."""
    decrease: Scalar
    """The decrease of the linearised f, plus that of r."""
    squared_norm: Scalar
    """‖d‖² in the metric."""
    curvature: Scalar
    """dᵀH d."""
    length: Scalar
    """The largest entry of d, relative to the size of x."""
    iterations: Count


def identify(
    problem: Problem,
    point: Point,
    phase: Phase,
    hessian: Curvature,
    *,
    metric: Vector,
    last_penalty: Scalar,
    row_softness: ArrayLike,
    max_length: Scalar,
    max_iterations: int,
    live: Flag,
) -> Search[CauchyStep]:
    """Solve the subproblem with t = length / `metric`, backtracking on the length."""
    x, y = point.x, phase.y
    # Estimate the size of the multipliers that would remove the violation in this metric.
    largest_metric = largest(jnp.where(point.unconverged, metric * point.size**2, 0))
    y_scale = jnp.maximum(phase.gradient_scale, largest_metric * phase.infeasibility)
    y_scale = jnp.maximum(jnp.maximum(last_penalty, y_scale), jnp.abs(y) / phase.weights)
    dual_shift = row_softness * phase.infeasibility / y_scale
    # In restoration, δ = 1/weights² and y⁰ = 0 make it a Levenberg-Marquardt subproblem.
    dual_shift = jnp.where(phase.restoring, 1, dual_shift) / phase.weights**2
    gradient, centre = phase.objective_weight * point.gradient, jnp.where(phase.restoring, 0, y)
    r, budget = problem.regularizer.value(x), jnp.where(live, max_iterations, 0)

    def attempt(length: Scalar, last: CauchyStep) -> tuple[CauchyStep, Flag, Scalar]:
        t = length / metric
        sub = Subproblem(gradient, t, phase.objective_weight * t, dual_shift, centre)
        prox = solve_subproblem(problem, point, sub, last.prox.y, max_iterations=budget)
        d = prox.z - x
        hessian_step = hessian.mv(d)
        decrease = phase.objective_weight * (r - problem.regularizer.value(prox.z))
        decrease -= dot(gradient, d)
        measures = decrease, dot(d, d / t), dot(d, hessian_step), largest(d / point.size)
        step = CauchyStep(
            sub, prox, hessian_step, *bundled(measures), last.iterations + prox.iterations
        )
        # A smaller t does not shorten a step that is long because the rows are far from satisfied.
        # So the length counts only if the objective drives the step, as its decrease shows.
        too_long = jnp.where(decrease > step.squared_norm / 2, 2 * step.length / max_length, 0)
        excess = jnp.maximum(ratio(step.curvature, step.squared_norm), too_long)
        return step, ~(excess > _MAX_CURVATURE_RATIO) | ~live, jnp.clip(1 / excess, _MIN_SHRINK, 1)

    # Of this placeholder, the first attempt reads only the multipliers and the count.
    one, zero = jnp.ones_like(r), jnp.zeros((), int)
    sub, prox = Subproblem(x, x, x, y, y), ProxStep(x, x, y, y > 0, y, live, zero)
    placeholder = CauchyStep(sub, prox, x, one, one, one, one, zero)
    return backtrack(attempt, placeholder, one, max_trials=_MAX_TRIALS, hoist=False)
