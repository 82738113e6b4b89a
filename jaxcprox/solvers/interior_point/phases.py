"""When the method changes its phase, and when it hands a point to the loop.

START → PROJECT → ESTIMATE → BARRIER ⇄ POLISH
                     ↑          ↓
                     └──── RESTORATION
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.saddle import PrimalDual
from ...linalg.vectors import Flag, Scalar, dot, largest, random_direction, some
from ...transforms.trees import select
from .barrier import Barrier, Unknowns
from .barrier_parameter import scheduled
from .evaluation import Local
from .polish import Face, snapped
from .state import BLOCKED, Phase, Schedule, Settings, State

# The numbers in this module are empirical choices.
_PATIENCE = 8
"""Steps near a solution without a new least error, after which only rounding error is left. A least
violation is often degenerate, so restoration waits four times as long."""
_FREE_POLISH_STEPS = {False: 3, True: 6}
"""Steps of the polish that need not reduce its error: from a barrier iterate, or a warm start."""
_CONTRACTION = 0.7
"""After those, each must reduce it to this share."""
_MAX_ATTEMPTS = 3
"""After this many attempts to polish, each further one is shown to the loop, which may stop."""
_MAX_ESCAPES = 2
_ESCAPE_LENGTH = 0.1
"""The random move away from a saddle point, as a share of the room that each entry has."""
_RESTORATION_REDUCTION = 0.5
"""Restoration ends at this share of the least violation at which it has begun."""
_RETRIED_REDUCTION = 1e-4
_SAME_VIOLATION = 1e-3


class Decision(NamedTuple):
    state: State
    moved: Flag
    """Whether the iterate must be evaluated again before a step."""
    finished: Flag
    """Whether the loop should judge the point now."""


def _polishing(barrier: Barrier, state: State, here: Local) -> State:
    none, early = jnp.zeros_like(state.steps), here.error > state.polish.threshold
    polish = state.polish._replace(steps=none, proposals=none, early=early)
    current = snapped(barrier, state.current, polish.active)
    return state.entering(Phase.POLISH)._replace(
        current=current, saved=state.current, polish=polish
    )


def _polish_verdict(
    state: State, here: Local, face: Face, limited: Flag, refused: Flag
) -> tuple[Flag, Flag]:
    """Whether the point is ready for the loop, and whether this attempt has failed."""
    polish, coarse = state.polish, tolerances.coarse(here.x)
    contracting = face.error < _CONTRACTION * polish.error
    solved = (face.error <= 1) & (polish.length <= coarse)
    stagnant = (face.error <= 0.1 / coarse) & ~contracting & (polish.steps > 1)
    ready = (polish.steps > 0) & (solved | stagnant) & here.finite
    trial = jnp.where(state.warm, _FREE_POLISH_STEPS[True], _FREE_POLISH_STEPS[False])
    # The loop measures rounding error with care only at the second point that it sees.
    due = jnp.where(refused, polish.proposals >= 2, (polish.steps >= trial) & ~ready)
    contracting |= polish.shrinking & (face.error <= 1)
    # With no limits there is no other face to find, so a solved one is kept.
    failed = ~here.finite | (due & ~contracting & (limited | ~solved))
    return ready & ~refused, failed


def _resumed(state: State, stay: Flag) -> State:
    """Back at the barrier iterate, unless it may `stay`, to come nearer before the next attempt."""
    polish, like = state.polish, state.curvature
    deeper = polish._replace(
        threshold=polish.threshold * 5 * tolerances.coarse(like), attempts=polish.attempts + 1
    )
    resumed = state.entering(Phase.BARRIER)._replace(
        current=select(stay, state.current, state.saved), warm=jnp.array(False)
    )
    # It may have been stuck because μ fell too fast.
    raised = Schedule.at(100 * state.schedule.mu)
    resumed = resumed._replace(schedule=select(polish.early, raised, state.schedule))
    return resumed._replace(polish=select(state.warm, polish, deeper))


def _restoring(barrier: Barrier, state: State, here: Local) -> State:
    at, worst = state.current, largest(here.residual / state.units.rows)
    mu = 1e-2 * worst * jnp.minimum(worst, 1)
    z = barrier.masked(jnp.minimum(mu / at.d, worst / here.size), 1)
    goal = _RESTORATION_REDUCTION * jnp.minimum(here.violation, state.restoration.goal)
    return state.entering(Phase.RESTORATION)._replace(
        current=at._replace(z=z),
        saved=at,
        curvature=jnp.zeros_like(state.curvature),
        schedule=Schedule.at(mu),
        restoration=state.restoration._replace(goal=goal, mu=state.schedule.mu),
    )


def _restarted(barrier: Barrier, state: State, at: Unknowns, move: PrimalDual, mu: Scalar) -> State:
    """At a move from this iterate, with new multipliers."""
    v, mu = at.v + move, jnp.maximum(mu, state.least_mu)
    kinks = barrier.distances(v, jnp.pad(state.units.variables, (0, at.y.size)) / 100)[2:]
    d = jnp.concatenate([(at.d + barrier.moved(move))[:2], kinks])
    current = Unknowns(v, jnp.zeros_like(at.y), d, barrier.centred_duals(d, mu))
    restarted = state.entering(Phase.ESTIMATE)._replace(current=current, schedule=Schedule.at(mu))
    return restarted._replace(warm=jnp.array(False))


def _retrying(state: State, here: Local) -> State:
    """At the first iterate, and blocked, so that restoration begins there and nearly finishes.

    The steps so far may have collapsed a variable, such as a final time, on which the rows rely.
    """
    goal = _RETRIED_REDUCTION * state.units.violation
    restoration = state.restoration._replace(goal=goal, least=here.violation)
    return state.entering(Phase.BARRIER)._replace(
        current=restoration.first,
        schedule=Schedule.at(state.restoration.mu),
        restoration=restoration,
        short_steps=jnp.full_like(state.steps, BLOCKED),
    )


def _escaping(barrier: Barrier, state: State, here: Local) -> State:
    """Symmetry can hold the iterates on a saddle point, so it is broken by a random move."""
    at, polish = state.saved, state.polish._replace(escapes=state.polish.escapes + 1)
    room = jnp.minimum(jnp.minimum(*barrier.masked(at.d, jnp.inf)[:2]), here.size)
    move = jnp.where(barrier.fixed, 0, _ESCAPE_LENGTH * room * random_direction(room, 1))
    return _restarted(barrier, state, at, move, 1e-3 * state.units.objective)._replace(
        polish=polish
    )


def decided(
    barrier: Barrier,
    state: State,
    here: Local,
    face: Face,
    settings: Settings,
    refused: Flag,
    curved: bool,
) -> Decision:
    """What to do at an evaluated iterate. `refused` says that the loop has just refused it."""
    at, polish, like = state.current, state.polish, here.x
    main, restoring, polishing = map(state.is_in, (Phase.BARRIER, Phase.RESTORATION, Phase.POLISH))
    weights = jnp.maximum(
        state.schedule.mu, here.objective_weight * largest(here.gradient * here.size[: like.size])
    )
    error = jnp.maximum(jnp.maximum(here.dual_error, here.gap_error), weights / here.scale)
    error = jnp.where(restoring, error, here.error)
    # Along negative curvature the error need not fall, although the objective does.
    lowest = (error < 0.9 * state.lowest_error) | (state.shifted & main & (state.short_steps == 0))
    state = state._replace(
        lowest_error=jnp.where(lowest, error, state.lowest_error),
        stalled_steps=jnp.where(lowest | refused, 0, state.stalled_steps + 1),
    )
    blocked = state.short_steps >= BLOCKED
    stuck = blocked & (here.primal_error <= tolerances.significant(like))
    stuck |= (error <= tolerances.coarse(like)) & (
        state.stalled_steps >= _PATIENCE * jnp.where(restoring, 4, 1)
    )

    to_polish = main & ((error <= polish.threshold) | stuck)
    limited = some(barrier.present.ravel())
    verdict = _polish_verdict(state, here, face, limited, refused)
    ready, failed = (polishing & flag for flag in verdict)
    escaping = ready & polish.saddle & (polish.escapes < _MAX_ESCAPES)

    to_restoration = main & blocked & ~to_polish
    restored = restoring & (here.violation <= state.restoration.goal)
    mu = jnp.maximum(
        state.restoration.mu, 1e-2 * state.units.objective * jnp.minimum(here.primal_error, 1)
    )
    # What is left of the first-order decrease must be far below the violation itself.
    gradient = here.lagrangian_gradient - here.objective_weight * jnp.pad(
        here.gradient, (0, at.y.size)
    )
    target = jnp.clip(at.v - jnp.sign(gradient) * here.size, barrier.lower, barrier.upper)
    remaining = jnp.maximum(error * here.scale, largest(gradient * (target - at.v)))
    remaining /= dot(here.y, here.residual)
    least = (remaining <= 1e-7) | ((error <= polish.threshold) & (remaining <= 1e-5))
    infeasible = restoring & ~restored & (least | ((blocked | stuck) & ~refused))
    retrying = infeasible & ~state.restoration.retried & curved
    infeasible &= ~retrying
    differs = jnp.abs(state.restoration.least - here.violation) > _SAME_VIOLATION * here.violation
    disproved = state.restoration.disproved | (infeasible & differs)
    disproved |= here.primal_error <= tolerances.significant(like)
    state = state._replace(restoration=state.restoration._replace(disproved=disproved))

    present = barrier.without_objective(restoring)
    following = select(main | restoring, scheduled(present, state, here, settings.adaptive), state)
    following = following._replace(
        polish=polish._replace(proposals=polish.proposals + ready.astype(int))
    )
    broken, moved = ~here.finite & ~polishing, jnp.array(False)
    for flag, changed in (
        (to_polish, _polishing(barrier, state, here)),
        (failed, _resumed(state, ~limited & here.finite & (error <= tolerances.half_digits(like)))),
        (escaping, _escaping(barrier, state, here)),
        (to_restoration, _restoring(barrier, state, here)),
        (restored, _restarted(barrier, state, at, jnp.zeros_like(at.v), mu)),
        (retrying, _retrying(state, here)),
        (broken, state.entering(Phase.START)),
    ):
        following, moved = select(flag, changed, following), moved | flag
    diverged = (largest(here.x) > state.units.divergence) | (here.value < -tolerances.huge(like))
    finished = (ready & ~escaping) | (failed & (polish.attempts >= _MAX_ATTEMPTS))
    finished |= infeasible | broken | (diverged & ~polishing & ~refused)
    return Decision(following, moved, finished)
