"""One Newton step, in any phase. The phases share one factorisation, so it is compiled once."""

import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.vectors import Count, Flag, Rows, largest, ratio
from ...problem.standard_form import Problem
from ...steps.barrier import longest_step
from ...transforms.trees import select
from ..work import Work, counted, hessian_work, summed
from .barrier import Barrier, Sides, Unknowns
from .barrier_parameter import probed
from .evaluation import Local
from .line_search import Found, Plan, line_search
from .newton import Equations, Newton, factorised
from .polish import Face
from .start import estimated, is_quadratic_program, projected
from .state import BLOCKED, Filter, Phase, Settings, State

_DUAL_SPREAD = 1e10
"""The paper's κ_Σ: each d·z stays within this factor of μ."""
# The constants below are empirical choices.
_SHORT = 1e-2
"""A step length below this counts towards `BLOCKED`."""
_FEW_TRIALS = 8
_RUNAWAY = 100.0
"""A shift of the Hessian, relative to the objective's terms, that only multipliers can cause."""
_PREDICTOR_ACCURACY = 1e-3
_CORRECTOR_SHARE = 0.9
"""The corrector is tried only if it allows this share of the predictor's step."""
_SHRINKING = 0.9
"""At a minimiser that is flat to order p, each Newton step is (p − 2)/(p − 1) of the last."""
_CLEARLY_NEGATIVE = 1e-3
"""A shift of the Hessian, relative to `Local.scale`, that shows a saddle point."""


def _equations(barrier: Barrier, state: State, here: Local, starting: Flag) -> Equations:
    n, restoring = here.x.size, state.is_in(Phase.RESTORATION)
    weight = barrier.weight(state.current) + barrier.l2 + state.schedule.mu * here.stiffness
    weight = jnp.where(starting, here.scale / here.size / here.size, weight)
    limited = (jnp.isfinite(barrier.lower) | jnp.isfinite(barrier.upper))[n:]
    return Equations(weight, jnp.where(restoring, state.units.rows**2, 0), ~barrier.fixed, limited)


def _advanced(
    problem: Problem, barrier: Barrier, at: Unknowns, here: Local, plan: Plan, found: Found
) -> Unknowns:
    """The primal and the dual unknowns each take a step of their own length."""
    direction, length, mu, n = found.direction, found.length, plan.mu, here.x.size
    dual = longest_step(at.z, direction.z, plan.fraction)
    d = at.d + length * direction.d + barrier.moved(found.reset)
    v, d = barrier.consistent(at.v + length * direction.v + found.reset, d)
    z = jnp.clip(at.z + dual * direction.z, mu / d / _DUAL_SPREAD, mu / d * _DUAL_SPREAD)
    linear = problem.objective_structure.affine and not problem.curved
    y = here.y + (dual if linear else length) * direction.y
    y = jnp.where(barrier.fixed[n:], y, barrier.force(z)[n:])
    return select(found.accepted, Unknowns(v, y, d, barrier.masked(z, 1)), at)


def _plan(
    barrier: Barrier,
    state: State,
    here: Local,
    newton: Newton,
    predictor: Unknowns,
    settings: Settings,
) -> tuple[Plan, Flag]:
    """The directions for the line search, and whether μ is adaptive."""
    at, like = state.current, here.x
    mu, adaptive = probed(barrier, state, here, predictor)

    def solve(targets: Sides, residual: Rows, wanted: Flag) -> tuple[Unknowns, Count]:
        gradient = here.lagrangian_gradient + barrier.gradient(at, targets) + mu * here.pull
        limit = jnp.where(wanted, settings.max_refinements, 0)
        dv, dy, count = newton.solve(gradient, residual, tolerances.significant(like), limit)
        return barrier.direction(at, targets, dv, dy), count

    kept = jnp.minimum(ratio(mu, here.scale), 1 - settings.fraction_to_boundary)
    fraction = 1 - jnp.maximum(kept, tolerances.half_digits(like))
    least = jnp.where(adaptive, _CORRECTOR_SHARE * longest_step(at.d, predictor.d, 1.0), jnp.inf)
    return Plan(solve, mu, mu - predictor.d * predictor.z, least, fraction), adaptive


def _short_steps(state: State, here: Local, newton: Newton, found: Found) -> Count:
    """Steps that a limit cuts short add up. Signs that the rows' model is poor block at once.

    One is a short step after backtracking. The other is a huge shift at a violated point, since a
    shift inflates the next multipliers, which inflate the next shift.
    """
    short, unit = found.length < _SHORT, state.units.objective
    cost = jnp.maximum(unit, largest(here.gradient * here.size[: here.x.size]))
    runaway = (newton.shift * unit > _RUNAWAY * cost) & (here.primal_error > _SHORT)
    # If the rows contradict each other, full steps move only the multipliers.
    idle = found.length * largest(found.direction.v / here.size) < _SHORT / 10 * here.primal_error
    violated = here.primal_error > tolerances.significant(here.x)
    short |= idle & violated
    weight = jnp.where((found.length < _SHORT / 10) | idle, 5, 1)
    count = jnp.where(short, state.short_steps + weight, 0)
    count = jnp.where((short & violated & (found.trials > _FEW_TRIALS)) | runaway, BLOCKED, count)
    # Restoration has no other phase to turn to.
    count = jnp.where(state.is_in(Phase.RESTORATION), jnp.minimum(count, BLOCKED - 1), count)
    return jnp.where(found.accepted, count, BLOCKED)


def newton_step(
    problem: Problem,
    barrier: Barrier,
    state: State,
    here: Local,
    face: Face,
    settings: Settings,
    live: Flag,
) -> tuple[State, Work]:
    at, like, n = state.current, here.x, here.x.size
    projecting, estimating = state.is_in(Phase.PROJECT), state.is_in(Phase.ESTIMATE)
    restoring, polishing = state.is_in(Phase.RESTORATION), state.is_in(Phase.POLISH)
    starting = projecting | estimating
    searching = ~starting & ~polishing

    hessian = problem.hessian(
        here.x, here.y, jnp.where(starting, 0, here.objective_weight), state.curvature
    )
    matrix = problem.kkt_matrix(here.jacobian, hessian, here.size[:n])
    equations = select(polishing, face.equations, _equations(barrier, state, here, starting))
    newton = factorised(matrix, here, equations, state.regularisation, state.units, live)

    # The first solve is Mehrotra's predictor, or the whole step of a phase that has no search.
    zero = jnp.zeros((), like.dtype)
    gradient = here.lagrangian_gradient + jnp.where(estimating, 0, barrier.gradient(at, zero))
    first = jnp.where(projecting, 0, gradient), jnp.where(estimating | restoring, 0, here.residual)
    first = select(polishing, (face.gradient, face.residual), first)
    # To refine a step whose residual is rounding error would spread that error to every entry.
    accuracy = jnp.where(
        polishing & (face.error > 1), tolerances.half_digits(like), _PREDICTOR_ACCURACY
    )
    dv, dy, iterations = newton.solve(
        *first, accuracy, jnp.where(live, settings.max_refinements, 0)
    )
    predictor = barrier.direction(at, zero, dv, dy)

    plan, adaptive = _plan(barrier, state, here, newton, predictor, settings)
    state = state._replace(filter=select(adaptive, Filter.empty(like), state.filter))
    found = line_search(
        problem, barrier, state, here, plan, settings.max_corrections, live & searching
    )
    following = _advanced(problem, barrier, at, here, plan, found)
    mu = jnp.where(searching, plan.mu, state.schedule.mu)

    first_estimate = estimated(barrier, at, dy, equations.weight * dv, mu)
    following, mu = select(estimating, first_estimate, (following, mu))
    if is_quadratic_program(problem):
        following = select(projecting, projected(barrier, at, here, dv), following)
    polished, polish_length = face.stepped(at, here, dv, dy)
    polish = state.polish._replace(
        # Tapia's indicator: a side is active if the predictor shrinks d by more than z.
        active=jnp.where(searching, predictor.d / at.d < predictor.z / at.z, state.polish.active),
        steps=state.polish.steps + polishing.astype(int),
        error=face.error,
        length=polish_length,
        shrinking=polishing & (polish_length < _SHRINKING * state.polish.length),
        saddle=newton.shift * state.units.objective > _CLEARLY_NEGATIVE * here.scale,
    )
    # A shift that served at the first try may be far too large, so the next begins lower.
    shift = jnp.where(newton.factorisations == 2, 0.3 * newton.shift, newton.shift)
    long = state.is_in(Phase.BARRIER) & found.accepted & (found.length > 0.5)
    expected_error = jnp.where(long, 0.75 * here.primal_error, jnp.inf)
    state = state._replace(
        phase=state.phase + starting.astype(int),
        current=select(polishing, polished, following),
        curvature=jnp.where(starting, state.curvature, matrix.hessian_diagonal()),
        schedule=state.schedule._replace(mu=mu),
        filter=found.filter,
        shifted=shift > 0,
        regularisation=jnp.where(shift > 0, shift, state.regularisation),
        short_steps=jnp.where(searching, _short_steps(state, here, newton, found), 0),
        expected_error=expected_error,
        polish=polish,
        steps=state.steps + (~starting).astype(int),
    )
    iterations += found.iterations + newton.iterations
    work = counted(found.trials, found.trials, 0, newton.factorisations, iterations)
    products = matrix.hessian_products(iterations, diagonals=2)
    return state, summed(work, hessian_work(problem, products))
