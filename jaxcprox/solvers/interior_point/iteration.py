"""One Newton step, in any phase. The phases share one factorisation, so it is compiled once."""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.saddle import PrimalDual
from ...linalg.saddle.shifted import T
from ...linalg.vectors import Count, Flag, Rows, Scalar, largest, ratio, some
from ...problem.standard_form import Problem
from ...steps.barrier import centring_target, longest_step
from ...transforms.trees import select
from ..base import Work, counted
from .barrier import Barrier, Sides, Unknowns
from .evaluation import Local
from .line_search import Plan, line_search
from .newton import Equations, factorised
from .polish import Face
from .state import Filter, Phase, State

_DUAL_SPREAD = 1e10
"""The paper's κ_Σ: each d·z stays within this factor of μ."""
_LARGEST_ESTIMATE = 1e3
"""The paper's λ_max: a larger estimate of the multipliers is discarded."""
_SHORT = 1e-2
FAILED_SEARCH = 1000
"""What a failed search adds to `State.short_steps`."""


class Settings(NamedTuple):
    fraction_to_boundary: float
    max_corrections: int
    max_refinements: int


def _barrier_equations(barrier: Barrier, state: State, here: Local, starting: Flag) -> Equations:
    n, restoring = here.x.size, state.is_in(Phase.RESTORATION)
    weight = barrier.weight(state.current) + barrier.l2 + state.schedule.mu * here.stiffness
    weight = jnp.where(starting, here.scale / here.size / here.size, weight)
    limited = (jnp.isfinite(barrier.lower) | jnp.isfinite(barrier.upper))[n:]
    elastic = jnp.where(restoring, state.units.rows**2, 0)
    return Equations(weight, elastic, ~barrier.fixed, limited)


def newton_step(
    problem: Problem, barrier: Barrier, state: State, here: Local, face: Face, settings: Settings, live: Flag
) -> tuple[State, Work]:
    at, schedule, like = state.current, state.schedule, here.x
    estimating, restoring, polishing = map(state.is_in, (Phase.ESTIMATE, Phase.RESTORATION, Phase.POLISH))
    projecting = state.is_in(Phase.PROJECT)
    starting = estimating | projecting
    searching, n = ~starting & ~polishing, like.size
    equations = _barrier_equations(barrier, state, here, starting)
    objective_weight = (~starting & ~restoring).astype(like.dtype)
    hessian = problem.hessian(here.x, here.y, objective_weight, state.curvature)
    matrix = problem.kkt_matrix(here.jacobian, hessian, here.size[:n])
    newton = factorised(matrix, here, select(polishing, face.equations, equations), state.regularisation, state.units.objective, polishing & ~state.warm & (T('PI', 0) > 0), live)

    # The first solve is Mehrotra's predictor, or the estimate of y, or the step of the polish.
    zero = jnp.zeros((), like.dtype)
    rows_residual = jnp.where(estimating | restoring, 0, here.residual)
    sides = jnp.where(estimating, T("EZ", 0) * barrier.force(at.z), barrier.gradient(at, zero))
    gradient = jnp.where(projecting, 0, here.lagrangian_gradient + sides)
    first = select(polishing, (face.gradient, face.residual), (gradient, rows_residual))
    accuracy = jnp.where(polishing, tolerances.epsilon(like) ** T("PA", 0.5), T("A1", 1e-3))
    dv, dy, iterations = newton.solve(*first, accuracy, jnp.where(live, settings.max_refinements, 0))
    predictor = barrier.direction(at, zero, dv, dy)
    primal, dual = longest_step(at.d, predictor.d, 1.0), longest_step(at.z, predictor.z, 1.0)
    mean = barrier.mean(at.d * at.z)
    predicted = barrier.mean((at.d + primal * predictor.d) * (at.z + dual * predictor.z))
    adaptive = schedule.adaptive & (mean > 0)
    mu = jnp.minimum(centring_target(mean, predicted), T("SM", 1) * mean)
    infeasibility = jnp.maximum(jnp.where(restoring, 0, here.primal_error), here.dual_error)
    mu = jnp.maximum(mu, jnp.minimum(T("SF", 1e-2) * jnp.where(T("SO", 1) > 0, jnp.minimum(state.units.objective, here.scale), here.scale) * infeasibility ** T("SP", 2), T("SC", .5) * mean))
    mu = jnp.maximum(mu, jnp.minimum(T("SL", 1e-2) * state.polish.threshold * here.scale, T("SK", 0.1) * mean))
    mu = jnp.where(adaptive & searching, mu, schedule.mu)

    def solve(targets: Sides, residual: Rows, wanted: Flag) -> tuple[Unknowns, Count]:
        gradient = here.lagrangian_gradient + barrier.gradient(at, targets) + mu * here.pull
        limit = jnp.where(wanted, settings.max_refinements, 0)
        dv, dy, count = newton.solve(gradient, residual, tolerances.epsilon(like) ** T("A2", 0.35), limit)
        return barrier.direction(at, targets, dv, dy), count

    fraction = 1 - jnp.clip(ratio(mu, here.scale), jnp.maximum(T('TF', 1e-8), tolerances.fine(like) * 10), 1 - settings.fraction_to_boundary)
    corrector = mu - predictor.d * predictor.z
    least = jnp.where(adaptive, T("LC", 0.9) * primal, jnp.inf)
    plan = Plan(solve, mu, corrector, least, fraction)
    state = state._replace(filter=select(adaptive, Filter.empty(like), state.filter))
    found = line_search(problem, barrier, state, here, plan, settings.max_corrections, live & searching)

    direction, length = found.direction, found.length
    dual = longest_step(at.z, direction.z, fraction)
    v, d = barrier.consistent(at.v + length * direction.v + found.reset, at.d + length * direction.d + barrier.moved(found.reset))
    z = jnp.clip(at.z + dual * direction.z, mu / d / _DUAL_SPREAD, mu / d * _DUAL_SPREAD)
    linear = problem.objective_structure.affine and not problem.curved and not barrier.has_kinks
    y = here.y + (dual if linear else jnp.where(T("YD", 0) > 0, jnp.maximum(dual, length) * (T("YD", 0) > 1) + dual * (T("YD", 0) <= 1), length)) * direction.y
    y = jnp.where(~barrier.fixed[n:] & (T("YI", 1) > 0), barrier.force(z)[n:], y)
    following = select(found.accepted, Unknowns(v, y, d, barrier.masked(z, 1)), at)

    modest = largest(dy * here.size[n:]) <= T("LM", 1e9) * here.scale
    reduced = jnp.abs(equations.weight * dv)
    first_mu = jnp.maximum(mu, T("EM", 1) * barrier.mean(jnp.minimum(at.d, jnp.where(T("EC", 0) > 0, here.size, jnp.inf)) * reduced))
    z = barrier.centred_duals(at.d, first_mu)
    z = jnp.concatenate([jnp.minimum(z[:2], T("ZC", 1e9) * first_mu / here.size), z[2:]])
    estimated = at._replace(y=jnp.where(~barrier.fixed[n:] & (T('YE', 1) > 0), barrier.force(z)[n:], jnp.where(modest, dy, 0)), z=barrier.masked(z, 1))
    following, mu = select(estimating, (estimated, first_mu), (following, mu))
    if problem.objective_structure.quadratic and not problem.curved:
        v = at.v + dv
        outside = largest(jnp.where(barrier.fixed, 0, v - jnp.clip(v, barrier.lower, barrier.upper)) / here.size)
        distance = jnp.maximum(T("PO", 1.5) * outside, T("PM", 10)) * here.size
        v = barrier.pushed_inside(v, distance, T("PS", 0.25))
        following = select(projecting, at._replace(v=v, d=barrier.distances(v, distance)), following)
    polished, polish_length = face.stepped(at, here, dv, dy)
    polish = state.polish._replace(
        active=jnp.where(searching, predictor.d / at.d < predictor.z / at.z, state.polish.active),
        steps=state.polish.steps + polishing.astype(int),
        error=face.error,
        length=polish_length,
        saddle=newton.shift * state.units.objective > T('SD', 1e-3) * here.scale,
    )
    short = jnp.where(found.accepted, jnp.where(length < T("SH", 1e-2), state.short_steps + 1, 0), FAILED_SEARCH)
    if T("DEBUG", 0):
        import jax
        jax.debug.print("  step mu {:.1e} ad {} a {:.2e} {:.2e} shift {:.0e} fact {} gcr {} {} trials {} ok {} pol {:.0e}", mu, adaptive, length, dual, newton.shift, newton.factorisations, iterations, found.iterations, found.trials, found.accepted, polish_length, ordered=True)
    state = state._replace(
        phase=jnp.where(estimating, int(Phase.BARRIER), jnp.where(projecting, int(Phase.ESTIMATE), state.phase)),
        current=select(polishing, polished, following),
        curvature=jnp.where(objective_weight > 0, matrix.hessian_diagonal(), state.curvature),
        schedule=schedule._replace(mu=mu, length=jnp.where(searching, length, T('FA', 1))),
        filter=found.filter,
        regularisation=jnp.where(newton.shift > 0, newton.shift, state.regularisation),
        short_steps=jnp.where(searching, short, state.short_steps),
        polish=polish,
        steps=state.steps + (~starting).astype(int),
    )
    products = 0 if problem.pattern is None else problem.pattern.hessian.products
    trials = 1 + found.trials
    work = counted(trials, trials * int(problem.num_rows > 0), products, newton.factorisations, iterations + found.iterations)
    return state, work
