"""The face of the polyhedron that contains x, and phase two's search on it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...linalg import tolerances
from ...linalg.saddle import PrimalDual
from ...linalg.vectors import Count, Flag, Rows, Scalar, Vector, clip, dot, ratio, some
from ...problem.standard_form import Point, Problem
from ...steps.line_search import backtrack
from ...steps.manifold import Manifold
from ...steps.newton import ratio_test
from ...steps.projection import Projection, active_rows, activity_tolerance, infeasibility
from ..work import Work, counted

_MAX_TRIALS = 50
_TRIALS_PAST_BREAKPOINT = 4
"""If this many trials beyond the first breakpoint fail, the search goes straight to it."""


class Direction(NamedTuple):
    """A direction along the face."""

    p: Vector
    y: Rows
    """The multipliers to expect at x + p."""
    side: PrimalDual
    """−1 or +1 for each bound and row that x + p is expected to reach, from above or from below."""
    newton: Flag
    """Whether it comes from a quadratic model, and is not the gradient direction of (6.1)."""
    at_radius: Flag
    """Whether the trust-region radius cut it short."""
    relative_norm: Scalar
    """Its norm, in the units of that radius."""
    work: Work


class FaceStep(NamedTuple):
    x: Vector
    decrease: Scalar
    blocked: Flag
    """Whether the step reached a constraint that was not active."""
    length: Scalar
    """The multiple of the direction that the search accepted, or else 0."""
    work: Work


class _Trial(NamedTuple):
    x: Vector
    decrease: Scalar
    trials: Count
    projection_iterations: Count


def face_of(problem: Problem, point: Point) -> Problem:
    """Ω_k of (4.7): the polyhedron, with each constraint that is active at x as an equality."""
    x, (active, limit) = point.x, active_rows(problem, point)
    free = (problem.lower < x) & (x < problem.upper)
    return dataclasses.replace(
        problem,
        lower=jnp.where(free, problem.lower, x),
        upper=jnp.where(free, problem.upper, x),
        row_lower=jnp.where(active, limit, problem.row_lower),
        row_upper=jnp.where(active, limit, problem.row_upper),
    )


def manifold_of(problem: Problem, point: Point, t: Vector, y: Rows) -> Manifold:
    """The face, as the manifold of a prox step of lengths t that stays at x."""
    active, _ = active_rows(problem, point)
    return Manifold.around(problem, point, t, y, active, point.x, point.x)


def _fix_at_limit(
    v: Array, lower: Array, upper: Array, within: Array, side: Array
) -> tuple[Array, Array]:
    """The limits, with both set to the one on the given `side`, or else `within` reach of v."""
    at_lower = (side < 0) | ((side == 0) & (jnp.abs(v - lower) <= within))
    at_upper = (side > 0) | ((jnp.abs(v - upper) <= within) & ~at_lower)
    return jnp.where(at_upper, upper, lower), jnp.where(at_lower, lower, upper)


def face_gradient(problem: Problem, point: Point, y: Rows) -> Vector:
    """g^𝒜(x) of (2.1), the projection of the gradient onto the face. Its norm is e(x)."""
    manifold = manifold_of(problem, point, jnp.ones_like(point.x), y)
    if problem.num_rows:
        face = manifold.face(manifold.free, manifold.prox.active, manifold.prox.dual_shift)
        y = manifold.multipliers(face, jnp.zeros_like(point.x))
    return jnp.where(manifold.free, point.gradient + point.jacobian.rmv(y), 0)


def face_search(
    problem: Problem,
    point: Point,
    direction: Direction,
    project: Callable[[Problem, Vector], Projection],
    *,
    try_breakpoint: bool,
    sufficient_decrease: ArrayLike,
    step_shrink: ArrayLike,
    noise: Scalar,
    live: Flag,
) -> FaceStep:
    """A monotone Armijo search along the projection of x + length·p onto the face, as in (6.1).

    So f decreases (F1), no constraint is released (F2), and a step that meets no new constraint
    is an ordinary Armijo step (F3). `project` takes a polyhedron and a move from x.
    """
    x, p, n, face = point.x, direction.p, point.x.size, face_of(problem, point)

    # A breakpoint is a length at which x + length·p meets a constraint that is not active.
    c, change = point.constraints, point.jacobian.mv(p)
    row_limits = problem.row_lower, problem.row_upper
    inactive = face.row_lower < face.row_upper
    row_breakpoints = ratio_test(c, change, clip(c + change, *row_limits), inactive)
    breakpoints = ratio_test(x, p, problem.clip_to_bounds(x + p), face.lower < face.upper)
    first_breakpoint = jnp.min(jnp.concatenate([breakpoints, row_breakpoints]))
    first_breakpoint *= 1 + tolerances.fine(x)

    allowed_error = jnp.maximum(activity_tolerance(x), infeasibility(problem, point, c))

    def face_for(length: Scalar, side: PrimalDual) -> Problem:
        """Ω_k. The limits on which the step lands are fixed too, against rounding."""
        near = activity_tolerance(x)
        # No entry lies within a negative distance, so one with no breakpoint is never fixed.
        within = jnp.where(breakpoints < 1, near * point.size, -1)
        bounds = _fix_at_limit(x + length * p, face.lower, face.upper, within, side[:n])
        rows = _fix_at_limit(
            c + length * change, face.row_lower, face.row_upper, near * point.row_scale, side[n:]
        )
        return dataclasses.replace(face.with_row_limits(*rows), lower=bounds[0], upper=bounds[1])

    def attempt(length: Scalar, last: _Trial) -> tuple[_Trial, Flag, Scalar]:
        side = jnp.where(last.trials == 0, direction.side, 0)
        projection = project(face_for(length, side), length * p)
        directional_derivative = dot(point.gradient, projection.x - x)
        decrease = point.objective - problem.objective(projection.x)
        accepted = decrease >= sufficient_decrease * jnp.abs(directional_derivative) - noise
        accepted &= projection.error <= allowed_error
        shorter = step_shrink * length
        if try_breakpoint:
            longer = jnp.where(last.trials >= _TRIALS_PAST_BREAKPOINT - 1, 0, shorter)
            past = (length > first_breakpoint) & direction.newton
            shorter = jnp.where(past, jnp.maximum(longer, first_breakpoint), shorter)
        # The limits that were expected may contradict each other.
        shorter = jnp.where(some(side != 0) & ~(projection.error <= allowed_error), length, shorter)
        counts = last.trials + 1, last.projection_iterations + projection.iterations
        return _Trial(projection.x, decrease, *counts), accepted, ratio(shorter, length)

    none, one = jnp.zeros((), int), jnp.ones_like(noise)
    first = _Trial(x, 0 * one, none, none)
    search = backtrack(attempt, first, one, max_trials=jnp.where(live, _MAX_TRIALS, 0))
    reached = search.length >= (1 - tolerances.half_digits(x)) * first_breakpoint
    return FaceStep(
        x=jnp.where(search.accepted, search.trial.x, x),
        decrease=jnp.where(search.accepted, search.trial.decrease, 0),
        blocked=search.accepted & (first_breakpoint < 1) & reached,
        length=jnp.where(search.accepted, search.length, 0),
        work=counted(search.trials, subproblem_iterations=search.trial.projection_iterations),
    )
