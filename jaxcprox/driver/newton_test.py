"""The Newton test of a point that passes the KKT test only by its allowance for rounding.

That allowance is the gradient which rounding x causes. In a narrow valley, the steep sides make it
larger than the slope along the floor. But they add almost nothing to the slope along a Newton step,
which follows the floor. So the point is refuted if such a step promises a clear fall.
"""

import jax
import jax.numpy as jnp

from ..linalg import tolerances
from ..linalg.dense.jacobian import DenseJacobian
from ..linalg.vectors import Count, Flag, Scalar, dot, largest, largest_of, random_direction, ratio
from ..problem.standard_form import Problem
from ..solvers.base import NewtonDirection, Proposal, Solver
from ..solvers.work import Work, counted, hessian_work, jacobian_work, summed
from ..steps.manifold import Manifold
from ..steps.merit import objective_noise
from ..steps.newton import newton_step
from ..transforms.batching import cond_any
from .measurement import Measurement

# These constants are empirical choices.
_MAX_CG_ITERATIONS = 500
_NOISE_SAMPLES = 4
_NOISE_MOVE = 0.3
"""How far those samples are from x, as a share of the error that each entry may have."""
_NOISE_MARGIN = 2.0
"""A fall is real if it is this many times the range of the samples."""
_VANISHED = 50.0
"""An objective within this multiple of that range counts as zero, and so it can fall no further."""
_TENDS_TO_ZERO = 0.5
"""An objective that would fall by this share tends to zero, and so it does not rate the error."""


def applies(problem: Problem, solver: Solver) -> Flag | bool:
    """Whether the solve is tested.

    A diagonal Hessian has no narrow valley, whatever the units. In a QP that is written as xᵀPx,
    rounding error is as large along a valley as across it, so the test could show nothing.
    """
    objective = problem.objective_structure
    diagonal = objective.separable and problem.row_structure.separable
    expanded = objective.quadratic and not objective.factored and not problem.curved
    return False if diagonal or expanded else solver.may_stop_in_valley(problem)


def _direction_by_cg(here: Measurement, live: Flag) -> tuple[NewtonDirection, Work]:
    """For a solver with no direction of its own. A short prox step identifies the manifold."""
    problem, point, y = here.problem, here.point, here.test.y
    x, one = point.x, jnp.ones_like(point.objective)

    def solved() -> tuple[NewtonDirection, Work]:
        scales = (point.curvature + point.gradient_terms) * point.size
        scales += tolerances.half_digits(x) * largest(scales) + tolerances.sqrt_tiny(x)
        t = 1 / problem.regularizer.group_max(scales / point.size**2)
        argument = x - t * here.test.lagrangian_gradient
        active = (y != 0) | (problem.row_lower == problem.row_upper)
        z = problem.prox(argument, t)
        # InteriorPoint comes here only with few rows, whose Gram matrix is cheap to factorise.
        jacobian = DenseJacobian(problem.dense_jacobian(x)) if problem.sparse else point.jacobian
        manifold = Manifold.around(
            problem, point._replace(jacobian=jacobian), t, y, active, z, argument
        )
        newton = newton_step(
            manifold,
            problem.hessian(x, y, one, point.secant_diagonal),
            jnp.zeros_like(x),
            radius=one,
            rtol=tolerances.fine(x),
            max_iterations=jnp.where(live, min(3 * x.size + 5, _MAX_CG_ITERATIONS), 0),
            max_rounds=1,
        )
        work = summed(
            hessian_work(problem, newton.iterations),
            jacobian_work(problem, int(problem.sparse)),
            counted(cg_iterations=newton.iterations),
        )
        return NewtonDirection.of(manifold.tangent(newton.shift), manifold.gradient), work

    return cond_any(live, solved, (NewtonDirection.zero(x), counted()))


def _noise(here: Measurement) -> Scalar:
    """The range of f, less its linear part, over points that differ from x in their last digits."""
    problem, point = here.problem, here.point
    # The resolution of a small entry comes from its unit. Rounding changes it far less.
    rounding = tolerances.roundoff(point.x) * jnp.abs(point.x)
    error = jnp.where(jnp.abs(point.x) > point.resolution, rounding, point.resolution)

    def sample(k: Count, limits: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        move = _NOISE_MOVE * error * random_direction(point.x, k.astype(jnp.uint32))
        x = problem.clip_to_bounds(point.x + move)
        value = problem.objective(x) - dot(point.gradient, x - point.x)
        return jnp.fmin(limits[0], value), jnp.fmax(limits[1], value)

    unknown = jnp.full_like(point.objective, jnp.nan)
    first = jnp.zeros((), int)
    low, high = jax.lax.fori_loop(first, _NOISE_SAMPLES, sample, (unknown, unknown))
    return high - low


def _fall_along(
    here: Measurement,
    direction: NewtonDirection,
    best: Scalar,
    tolerable_noise: Scalar,
    tol: Scalar,
    live: Flag,
) -> tuple[Scalar, Work]:
    """How far below the `best` objective the quadratic model falls, within the size of x.

    The fall is relative to the objective, and to the terms that cancel along the move. It is zero
    if it could be rounding error, or if the move is short and not from a valley's side. But an
    error of more than `tolerable_noise` could hide a fall that matters, so it counts as one itself.
    """
    problem, point, test = here.problem, here.point, here.test
    move, slope = direction.move, jnp.abs(direction.slope)
    # An entry that would move by most of itself may be on its way to zero, which has no digits.
    nonzero = jnp.abs(point.x) > jnp.maximum(point.resolution, 2 * jnp.abs(move))
    magnitude = jnp.where(nonzero, jnp.abs(point.x), point.size)
    length, change = largest_of(move / point.size, move / magnitude)
    cancelled = dot(test.terms - jnp.abs(test.lagrangian_gradient), jnp.abs(move))
    # A solver's damping may have shortened the step. The curvature of most r is not known here.
    shortest = tolerances.significant(tol) if problem.regularizer.elastic else 1
    longest = 1 / jnp.maximum(length, shortest)
    relative = lambda fall, share: ratio(fall, jnp.abs(best) + share * cancelled)
    matters = lambda share, fall: relative(fall, share) > tolerances.significant(tol)

    def is_long(share: Scalar, fall: Scalar) -> Flag:
        """A shorter move leaves x the two digits that an ill-conditioned problem gets in float32.

        An entry below its unit is owed two digits of its own, if much of f depends on them.
        """
        return share * jnp.where(matters(share, fall), change, length) > tolerances.coarse(tol) / 2

    def measured() -> tuple[Scalar, Work]:
        # Rounding a Hessian to a matrix loses the curvature of a valley. A product keeps it.
        hessian = problem.hessian(point.x, test.y, jnp.ones_like(tol), point.secant_diagonal)
        ridge = jnp.where(move == 0, 0, problem.regularizer.elastic_weights(point.x)[1] * move)
        curvature = jnp.maximum(dot(move, hessian(move) + ridge), 0)
        share = jnp.minimum(longest, slope / curvature)
        fall = share * (slope - share * curvature / 2) - (point.objective - best)
        noise = _noise(here)
        real = (fall > _NOISE_MARGIN * noise) & (jnp.abs(best) > _VANISHED * noise)
        # On the side of a valley, the step is short however far away the minimiser is.
        on_side = matters(share, fall) & (fall < _TENDS_TO_ZERO * jnp.abs(best))
        real &= is_long(share, fall) | on_side
        work = summed(hessian_work(problem, 1), counted(_NOISE_SAMPLES))
        hidden = jnp.where(noise > tolerable_noise, ratio(noise, jnp.abs(best) + noise), 0)
        return jnp.maximum(jnp.where(real, relative(fall, share), 0), hidden), work

    suspect = is_long(longest, longest * slope) & (relative(longest * slope, longest) > tol)
    suspect |= matters(longest, longest * slope) | (objective_noise(point) > tolerable_noise)
    return cond_any(live & suspect, measured, (jnp.zeros_like(tol), counted()))


def promised_fall(
    here: Measurement,
    step: Proposal,
    best: Scalar,
    tolerable_noise: Scalar,
    tol: Scalar,
    live: Flag,
) -> tuple[Proposal, Scalar]:
    """`step` with the test's work added, and the relative fall that the test finds."""
    direction, search = (step.newton, counted()) if step.newton else _direction_by_cg(here, live)
    fall, work = _fall_along(here, direction, best, tolerable_noise, tol, live)
    return step._replace(work=summed(step.work, search, work), newton=None), fall
