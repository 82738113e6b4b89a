"""The changes of phase, and the monotone rule for the barrier parameter."""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.saddle import joined
from ...linalg.saddle.shifted import T
from ...linalg.vectors import Flag, Scalar, largest, random_direction, ratio
from ...problem.scales import divergence_norm
from ...problem.standard_form import Point
from ...transforms.trees import select
from .barrier import Barrier, Unknowns
from .evaluation import Local
from .iteration import FAILED_SEARCH
from .polish import Face, snapped
from .state import Filter, Phase, Restoration, Schedule, State, Units


def started(problem, barrier: Barrier, state: State, point: Point, y: Scalar, push: float, initial_barrier: float) -> State:
    """The first iterate, from the loop's point. A warm start begins with the polish."""
    x, c = point.x, point.constraints
    violation = jnp.abs(c - jnp.clip(c, barrier.lower[x.size :], barrier.upper[x.size :]))
    rows = jnp.maximum(point.row_scale + point.row_curvature * T("RC", 0.1), T("RV", 1e-2) * violation)
    rows = jnp.where(point.row_scale > 0, rows, point.row_curvature + violation)
    rows = jnp.where(rows > 0, rows, 1)
    effects = (jnp.abs(point.gradient) + barrier.l1[: x.size]) * point.size
    objective = largest(jnp.where(barrier.fixed[: x.size], 0, effects))
    objective = jnp.maximum(objective, T("OC", 1e-3) * largest(point.curvature * point.size))
    objective = jnp.where(objective > 0, objective, 1)

    # If a start had no finite derivatives, the next is pushed less far.
    share = push * jnp.where(state.warm, T("WP", 0.1), 1) * 0.1 ** state.starts.astype(x.dtype)
    slack = jnp.maximum(share * T("SG", 0.1) * point.row_scale, T("SV", 0.1) * violation)
    distance = joined(share * point.size, jnp.maximum(slack, tolerances.half_digits(x) * rows))
    v = barrier.pushed_inside(joined(x, c), jnp.where(jnp.isfinite(barrier.upper - barrier.lower) & (T("BW", 0) > 0), jnp.inf, distance), share * T("BF", 1))
    d = barrier.distances(v, distance)
    d = jnp.maximum(d, tolerances.sqrt_tiny(x))
    mu = initial_barrier * objective * jnp.where(state.warm, T("WM", 1e-3), 1)
    inside = Unknowns(v, jnp.where(state.warm, y, 0), d, barrier.centred_duals(d, mu))
    first_violation = jnp.maximum(jnp.sum(jnp.abs(c - v[x.size :]) / rows), 1)
    return state._replace(
        phase=jnp.where(state.warm, int(Phase.POLISH), int(Phase.PROJECT if problem.objective_structure.quadratic and not problem.curved else Phase.ESTIMATE)).astype(state.phase.dtype),
        current=select(state.warm, inside._replace(v=joined(x, c)), inside),
        saved=inside,
        units=Units(point.size, rows, objective, first_violation, divergence_norm(point.origin)),
        curvature=point.secant_diagonal,
        schedule=Schedule(mu, jnp.array(True), jnp.full_like(state.schedule.references, jnp.inf), 0 * mu + 1),
        filter=Filter.empty(x),
        restoration=state.restoration._replace(goal=jnp.full_like(mu, jnp.inf)),
        starts=state.starts + 1,
    )


class Decision(NamedTuple):
    state: State
    moved: Flag
    """Whether the iterate must be evaluated again before a step."""
    finished: Flag
    """Whether the loop should judge the point now."""


def _scheduled(barrier: Barrier, state: State, here: Local, adaptive: bool) -> State:
    """Keep μ adaptive while the KKT error falls, and otherwise lower it after each subproblem."""
    (mu, was_adaptive, references, length), at = state.schedule, state.current
    restoring = state.is_in(Phase.RESTORATION)
    progress = here.progress_error <= T("PR", 0.9999) * jnp.max(references)
    progress &= (~restoring | (T('RA', 1) > 0)) & (state.short_steps < T("AS", 2)) & adaptive
    progress &= was_adaptive | (length >= T('AL', 0))
    progress &= length > 0
    references = jnp.where(progress, jnp.append(references[1:], here.progress_error), references)
    references = jnp.where(jnp.isinf(references) & progress, here.progress_error * T("R0", 1), references)

    relative = ratio(mu, here.scale)
    centred = ratio(largest(barrier.masked(at.d * at.z - mu)), here.scale)
    error = jnp.maximum(jnp.maximum(here.dual_error, centred), jnp.where(restoring, 0, here.primal_error))
    solved = (error <= T('KE', 10) * relative) & (length > 0)
    lower = mu * jnp.clip(jnp.sqrt(relative), T('ML', 0), 0.2)
    lower = jnp.maximum(lower, jnp.minimum(1e-2 * state.polish.threshold * here.scale, 0.2 * mu))
    lost = was_adaptive & ~progress & adaptive & (length > 0)
    restart = T("MR", 0.8) * barrier.mean(at.d * at.z)
    restart = jnp.maximum(restart, jnp.minimum(T("MF", 0) * here.scale * jnp.maximum(here.primal_error, here.dual_error), 1e3 * restart))
    new_mu = jnp.where(lost & (restart > 0), restart, jnp.where(solved & ~progress, lower, mu))
    changed = (new_mu != mu) & jnp.any(barrier.present)
    return state._replace(
        schedule=Schedule(new_mu, progress, references, length),
        filter=select(changed, Filter.empty(mu), state.filter),
    )


def decided(barrier: Barrier, state: State, here: Local, face: Face, adaptive: bool, resumed: Flag) -> Decision:
    """What to do at an evaluated iterate. `resumed` says that the loop has just refused it."""
    at, polish, like = state.current, state.polish, here.x
    main, restoring, polishing = map(state.is_in, (Phase.BARRIER, Phase.RESTORATION, Phase.POLISH))
    active_barrier = barrier.without_objective(restoring)
    fresh = state._replace(short_steps=0 * state.short_steps, idle_steps=0 * state.idle_steps, lowest_error=jnp.full_like(here.error, jnp.inf), filter=Filter.empty(like))
    monotone = state.schedule._replace(adaptive=jnp.array(False))

    # The barrier phase ends near a solution, or where rounding error lets it come no nearer.
    error = jnp.where(restoring, jnp.maximum(here.dual_error, here.gap_error), here.error)
    lowest = error < 0.9 * state.lowest_error
    state = state._replace(lowest_error=jnp.where(lowest, error, state.lowest_error), idle_steps=jnp.where(lowest, 0, state.idle_steps + 1))
    blocked = state.short_steps >= T("NS", 8)
    feasible = here.primal_error <= tolerances.significant(like)
    stuck = (blocked & feasible) | ((error <= tolerances.coarse(like)) & (state.idle_steps >= T("NI", 8)))
    to_polish = main & ((error <= polish.threshold) | stuck)
    attempt = polish._replace(steps=0 * polish.steps, proposals=0 * polish.steps)
    polishing_state = fresh.entering(Phase.POLISH)._replace(current=snapped(barrier, at, polish.active), saved=at, polish=attempt)

    # The polish ends when the face is solved, or when it does not converge.
    contracting = face.error < 0.5 * polish.error
    small = face.error <= 1 / tolerances.coarse(like) / 10
    solved = (face.error <= 1) & (polish.length <= tolerances.coarse(like))
    ready = (polish.steps > 0) & (solved | (small & ~contracting & (polish.steps > 1))) & here.finite
    limit = jnp.where(state.warm, T("PW", 12), T("PC", 6))
    diverging = (polish.steps >= limit) | ((polish.steps >= jnp.where(state.warm, 4, 3)) & ~contracting)
    failed = polishing & (~here.finite | jnp.where(resumed, polish.proposals >= 2, diverging & ~ready))
    propose = polishing & ready & ~resumed
    depth = jnp.minimum(polish.threshold, jnp.where(state.warm, 1, 1)) * jnp.where(state.warm, 1, tolerances.epsilon(like) ** T("DE", 0.2))
    later = polish._replace(threshold=depth, attempts=polish.attempts + (~state.warm).astype(int))
    barrier_state = fresh.entering(Phase.BARRIER)._replace(current=state.saved, polish=later, warm=jnp.array(False), lowest_error=state.lowest_error)
    given_up = failed & (polish.attempts >= 3)

    # Restoration begins where the line search is blocked, and ends once the violation has fallen.
    to_restoration = main & blocked & ~to_polish
    strength = largest(here.residual / state.units.rows)
    mu = T("RM", 1e-2) * strength * jnp.minimum(strength, 1)
    cap = strength / here.size
    z = barrier.masked(jnp.minimum(mu / at.d, cap), 1)
    goal = T("RG", 0.5) * jnp.minimum(here.violation, state.restoration.goal)
    restoring_state = fresh.entering(Phase.RESTORATION)._replace(
        current=at._replace(z=z), saved=at, schedule=Schedule(mu, jnp.array(False), jnp.full_like(monotone.references, jnp.inf), 0 * mu), restoration=Restoration(goal, state.schedule.mu)
    )
    restored = restoring & (here.violation <= state.restoration.goal)
    mu = jnp.maximum(state.restoration.mu, T("RE", 1e-2) * state.units.objective * jnp.minimum(here.primal_error, 1))
    excess = jnp.sum(here.y * here.residual)
    settled = (error <= polish.threshold) & (error * here.scale <= T("IE", 1e-5) * excess)
    settled |= error * here.scale <= T("IF", 1e-7) * excess
    infeasible = restoring & ~restored & (settled | blocked | stuck) & ~resumed

    escaping = propose & polish.saddle & (polish.escapes < 2)
    propose &= ~escaping
    base = select(escaping, state.saved, at)
    mu = jnp.where(escaping, 1e-3 * state.units.objective, mu)
    room = jnp.minimum(jnp.min(barrier.masked(base.d, jnp.inf)[:2], axis=0), here.size)
    move = jnp.where(escaping & ~barrier.fixed, 0.1 * room * random_direction(room, 7), 0)
    v = base.v + move
    d = barrier.distances(v, jnp.maximum(jnp.minimum(state.saved.d[-1], state.saved.d[-2]), 1e-2 * here.size))
    d = jnp.concatenate([(base.d + barrier.moved(move))[:2], d[2:]])
    z = barrier.centred_duals(d, mu)
    restored_state = fresh.entering(Phase.ESTIMATE)._replace(
        current=Unknowns(v, 0 * at.y, d, barrier.masked(z, 1)),
        schedule=Schedule(mu, jnp.array(False), jnp.full_like(monotone.references, jnp.inf), 0 * mu),
        polish=polish._replace(escapes=polish.escapes + escaping.astype(int)),
        warm=jnp.array(False),
    )
    restored |= escaping

    stay = select(main | restoring, _scheduled(active_barrier, state, here, adaptive), state)
    stay = stay._replace(polish=stay.polish._replace(proposals=polish.proposals + propose.astype(int)))
    broken = ~here.finite & ~polishing
    for flag, following in (
        (to_polish, polishing_state),
        (failed, barrier_state),
        (to_restoration, restoring_state),
        (restored, restored_state),
        (broken, fresh.entering(Phase.START)),
    ):
        stay = select(flag, following, stay)
    diverged = (largest(here.x) > state.units.divergence) | (here.value < -tolerances.huge(like))
    finished = propose | infeasible | broken | given_up | (diverged & ~polishing & ~resumed)
    if T("DEBUG", 0):
        import jax
        jax.debug.print("ph {} f {:.10e} p {:.1e} d {:.1e} g {:.1e} prog {:.1e} F {:.1e} face {:.1e} free {} rows {} fin {}", state.phase, here.value, here.primal_error, here.dual_error, here.gap_error, here.progress_error, here.scale, face.error, face.equations.free.sum(), face.equations.rows.sum(), finished, ordered=True)
    return Decision(stay, to_polish | failed | to_restoration | restored, finished)
