"""Moves from a point that has passed the KKT test: along negative curvature, or a valley's floor.

There the gradient vanishes along the manifold, so a Newton step would be zero. A small random
perturbation of the gradient gives CG a start with a component along every direction. If CG finds
negative curvature, it follows that direction to the trust region's boundary, and the line search
checks that the true objective decreases.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg import tolerances
from ..linalg.vectors import (
    Count,
    Flag,
    Rows,
    Scalar,
    Vector,
    dot,
    generic_direction,
    largest,
    ratio,
    some,
)
from ..problem.standard_form import Point, Problem
from .hessian.curvature import model_hessian
from .line_search import backtrack
from .manifold import Manifold
from .merit import objective_noise
from .newton import newton_step

CLEAR_DECREASE = 100.0
"""A decrease of this many rounding errors is real, and not won by a tolerated violation."""
_ROW_PERTURBATION = 3
"""The perturbation along a row's normal, relative to the random part. It is an empirical choice."""
_MAX_CG_ITERATIONS, _MAX_TRIALS, _SHRINK = 500, 8, 0.3


def with_perturbed_gradient(
    problem: Problem, point: Point, y: Rows, gradient_scale: Scalar, wanted: Flag
) -> Point:
    """`point`, with its gradient perturbed if `wanted`.

    The perturbation makes the step leave weakly active bounds and rows: those that are on a limit
    but have a zero multiplier.
    """
    x, share = point.x, tolerances.half_digits(point.x)
    direction, scale = generic_direction(x), point.gradient_terms + point.curvature
    if problem.bounded:
        direction = jnp.where(x <= problem.lower, -jnp.abs(direction), direction)
        direction = jnp.where(x >= problem.upper, jnp.abs(direction), direction)
    perturbation = jnp.where(scale > 0, scale, gradient_scale / point.size) * direction
    if problem.num_rows > problem.num_equalities:
        c = point.constraints
        y_scale = ratio(
            _ROW_PERTURBATION * (gradient_scale + point.curvature_scale), point.row_scale
        )
        is_at = lambda limit: (jnp.abs(c - limit) <= point.row_error).astype(x.dtype)
        side = is_at(problem.row_upper) - is_at(problem.row_lower)
        weak = (jnp.abs(y) <= share * y_scale) & (point.row_scale > 0)
        perturbation += point.jacobian.rmv(jnp.where(weak, side * y_scale, 0))
    gradient = jnp.where(wanted, point.gradient + share * perturbation, point.gradient)
    return point._replace(gradient=gradient)


def saddle_forcing(x: Vector) -> float:
    """CG must resolve any one direction, and a random vector has about 1/√n along it."""
    return 0.3 / x.size**0.5


class Move(NamedTuple):
    x: Vector
    """The point itself, unless another is clearly lower."""
    lower: Flag
    trials: Count
    products: Count


def second_order_move(problem: Problem, point: Point, y: Rows, live: Flag, *, saddle: bool) -> Move:
    """For a solver with no such step of its own. A short prox step identifies the manifold.

    It is the check of curvature if `saddle`, and otherwise an accurate Newton step.
    """
    x, one, r = point.x, jnp.ones_like(point.objective), problem.regularizer
    pushed = (
        with_perturbed_gradient(problem, point, y, point.gradient_scale, live) if saddle else point
    )
    scales = (point.curvature + point.gradient_terms) * point.size
    scales += tolerances.half_digits(x) * largest(scales) + tolerances.sqrt_tiny(x)
    t = 1 / r.group_max(scales / point.size**2)
    argument = x - t * (pushed.gradient + point.jacobian.rmv(y))
    active = (y != 0) | (problem.row_lower == problem.row_upper)
    manifold = Manifold.around(problem, pushed, t, y, active, problem.prox(argument, t), argument)
    hessian = model_hessian(problem, point, y, one)
    newton = newton_step(
        manifold,
        hessian,
        hessian(manifold.prox.z - x),
        radius=one,
        rtol=saddle_forcing(x) if saddle else tolerances.half_digits(x),
        max_iterations=jnp.where(live, min(3 * x.size + 5, _MAX_CG_ITERATIONS), 0),
        max_rounds=1,
    )

    def attempt(length: Scalar, _: Vector) -> tuple[Vector, Flag, Scalar]:
        new = problem.clip_to_bounds(manifold.stop(manifold.target(length * newton.shift)))
        c = problem.constraints(new)
        change = problem.objective(new) + r.value(new) - point.objective
        lower = change + dot(y, c - point.constraints) < -CLEAR_DECREASE * objective_noise(point)
        crossed = ~active & (jnp.abs(problem.violation(c)) > point.row_error)
        return new, lower & ~some(crossed), _SHRINK * one

    wanted = live & newton.at_radius if saddle else live
    search = backtrack(attempt, x, one, max_trials=jnp.where(wanted, _MAX_TRIALS, 0), hoist=False)
    moved = jnp.where(search.accepted, search.trial, x)
    return Move(moved, search.accepted, search.trials, newton.iterations + 1)
