"""Phase two of PASA: optimisation on the face of the polyhedron that contains x.

Hager and Zhang allow any linearly constrained optimiser (LCO) that meets their conditions F1 to
F4. The choice of Newton-CG with a projected search is ours.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...linalg import tolerances
from ...linalg.vectors import Count, Flag, Rows, Scalar, Vector, clip, dot, norm, ratio
from ...problem.standard_form import Point, Problem
from ...steps.hessian.curvature import Curvature, diagonal
from ...steps.line_search import backtrack
from ...steps.manifold import Manifold
from ...steps.newton import newton_step, ratio_test
from ...steps.projection import active_rows, activity_tolerance, project
from ...steps.subproblem import ProxStep, Subproblem

_MAX_TRIALS = 50
_TRIALS_PAST_BREAKPOINT = 4
"""If this many trials beyond the first breakpoint fail, the search goes straight to it."""


class FaceStep(NamedTuple):
    x: Vector
    y: Rows
    decrease: Scalar
    blocked: Flag
    """Whether the step reached a constraint that was not active."""
    direction_norm: Scalar
    """The norm of the search direction, relative to the size of x."""
    length: Scalar
    """The multiple of that direction at which the search ended."""
    at_radius: Flag
    """Whether the trust-region radius cut the Newton step short."""
    trials: Count
    cg_iterations: Count
    projection_iterations: Count


class _Trial(NamedTuple):
    x: Vector
    decrease: Scalar
    trials: Count
    projection_iterations: Count


def _manifold(problem: Problem, point: Point, t: Vector, y: Rows) -> Manifold:
    """The face, as the manifold of a prox step of lengths t that stays at x."""
    # A shift at the level of rounding error keeps the system regular when rows are dependent.
    dual_shift = tolerances.roundoff(t) * point.jacobian.row_norms(
        jnp.sqrt(t)
    ) ** 2 + tolerances.tiny(t)
    active, _ = active_rows(problem, point)
    zero_step = ProxStep(
        point.x, point.x, y, active, dual_shift, jnp.array(True), jnp.zeros((), int)
    )
    return Manifold(problem, point, Subproblem(point.gradient, t, t, dual_shift, y), zero_step)


def _fix_at_limit(v: Array, lower: Array, upper: Array, within: Array) -> tuple[Array, Array]:
    """The limits, with both set to the one that v lies `within` this distance of, if any."""
    at_lower = jnp.abs(v - lower) <= within
    at_upper = (jnp.abs(v - upper) <= within) & ~at_lower
    return jnp.where(at_upper, upper, lower), jnp.where(at_lower, lower, upper)


def face_gradient(problem: Problem, point: Point, y: Rows) -> Vector:
    """g^𝒜(x) of (2.1), the projection of the gradient onto the face. Its norm is e(x)."""
    manifold = _manifold(problem, point, jnp.ones_like(point.x), y)
    if problem.num_rows:
        face = manifold.face(manifold.free, manifold.prox.active, manifold.prox.dual_shift)
        y = manifold.multipliers(face, jnp.zeros_like(point.x))
    return jnp.where(manifold.free, point.gradient + point.jacobian.rmv(y), 0)


def face_step(
    problem: Problem,
    point: Point,
    y: Rows,
    hessian: Curvature,
    *,
    step_size: Scalar,
    projected_gradient: Vector,
    startup: Flag,
    radius: Scalar,
    rtol: ArrayLike,
    max_cg_iterations: ArrayLike,
    max_rounds: int,
    sufficient_decrease: ArrayLike,
    step_shrink: ArrayLike,
    noise: Scalar,
    live: Flag,
) -> FaceStep:
    """Newton-CG on the face, and a monotone search along its projection onto that face.

    So f decreases (F1), no constraint is released (F2), and a step that meets no new constraint
    is an Armijo step of Newton's method (F3). The `startup` step of the phase is (6.1) instead:
    it follows the `projected_gradient`, from the length α = `step_size` (F4).
    """
    x = point.x
    manifold = _manifold(problem, point, _preconditioner(point, hessian, step_size), y)
    newton = newton_step(
        manifold,
        hessian.mv,
        jnp.zeros_like(x),
        radius=radius,
        rtol=rtol,
        max_iterations=jnp.where(startup, 0, max_cg_iterations),
        max_rounds=1 if hessian.matrix is None else max_rounds,
    )
    p = jnp.where(startup, -step_size * projected_gradient, manifold.tangent(newton.shift))

    # A breakpoint is a length at which x + length·p meets a constraint that is not active.
    active, limit = active_rows(problem, point)
    c, change = point.constraints, point.jacobian.mv(p)
    row_limits = problem.row_lower, problem.row_upper
    row_breakpoints = ratio_test(c, change, clip(c + change, *row_limits), ~active)
    breakpoints = ratio_test(x, p, problem.clip_to_bounds(x + p), manifold.free)
    first_breakpoint = jnp.min(jnp.concatenate([breakpoints, row_breakpoints]))
    first_breakpoint *= 1 + tolerances.fine(x)

    def face_for(length: Scalar) -> Problem:
        """Ω_k of (6.1). The limits on which the step lands are fixed too, against rounding."""
        near = activity_tolerance(x)
        # No entry lies within a negative distance, so one with no breakpoint is never fixed.
        within = jnp.where(breakpoints < 1, near * point.size, -1)
        lower, upper = _fix_at_limit(x + length * p, problem.lower, problem.upper, within)
        rows = _fix_at_limit(c + length * change, *row_limits, near * point.row_scale)
        return dataclasses.replace(
            problem,
            lower=jnp.where(manifold.free, lower, x),
            upper=jnp.where(manifold.free, upper, x),
            row_lower=jnp.where(active, limit, rows[0]),
            row_upper=jnp.where(active, limit, rows[1]),
        )

    def attempt(length: Scalar, last: _Trial) -> tuple[_Trial, Flag, Scalar]:
        projection = project(
            face_for(length), point, -length * p / step_size, step_size, jnp.zeros_like(y), live
        )
        directional_derivative = dot(point.gradient, projection.x - x)
        decrease = point.objective - problem.objective(projection.x)
        accepted = decrease >= sufficient_decrease * jnp.abs(directional_derivative) - noise
        accepted &= projection.error <= activity_tolerance(x)
        # The search along a Newton step tries the first breakpoint before any shorter length.
        shorter = jnp.where(last.trials >= _TRIALS_PAST_BREAKPOINT - 1, 0, step_shrink * length)
        shorter = jnp.where(
            (length > first_breakpoint) & ~startup,
            jnp.maximum(shorter, first_breakpoint),
            step_shrink * length,
        )
        counts = last.trials + 1, last.projection_iterations + projection.iterations
        return _Trial(projection.x, decrease, *counts), accepted, ratio(shorter, length)

    none = jnp.zeros((), int)
    first = _Trial(x, 0 * step_size, none, none)
    one = jnp.ones_like(step_size)
    search = backtrack(attempt, first, one, max_trials=jnp.where(live, _MAX_TRIALS, 0))
    new = jnp.where(search.accepted, search.trial.x, x)
    if problem.num_rows:
        y = manifold.multipliers(newton.face, hessian.mv(new - x))
    return FaceStep(
        x=new,
        y=y,
        decrease=jnp.where(search.accepted, search.trial.decrease, 0),
        blocked=search.accepted
        & (first_breakpoint < 1)
        & (search.length >= (1 - tolerances.half_digits(x)) * first_breakpoint),
        direction_norm=norm(p / point.size),
        length=search.length,
        at_radius=newton.at_radius,
        trials=search.trials,
        cg_iterations=newton.iterations,
        projection_iterations=search.trial.projection_iterations,
    )


def _preconditioner(point: Point, hessian: Curvature, step_size: Scalar) -> Vector:
    """The inverse of the Hessian's diagonal, or without a matrix an estimate from x's sizes."""
    if hessian.matrix is None:
        return step_size * (point.size / jnp.min(point.size)) ** 2
    entries = diagonal(hessian, point.x)
    scale = jnp.max(jnp.where(point.unconverged, entries * point.size**2, point.gradient_scale))
    floor = tolerances.half_digits(step_size) * jnp.maximum(
        jnp.maximum(scale, point.gradient_scale) / point.size, point.gradient_terms
    )
    return 1 / (entries + floor / point.size + tolerances.tiny(point.x))
