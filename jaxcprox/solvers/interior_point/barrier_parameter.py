"""The adaptive barrier parameter of Nocedal, Wächter and Waltz (2009).

While the KKT error falls, Mehrotra's predictor chooses μ at each step. Otherwise μ stays fixed
until its barrier problem is solved, as in equation (7) of Wächter and Biegler.
"""

import jax.numpy as jnp

from ...linalg.vectors import Flag, Scalar, largest, ratio, some
from ...steps.barrier import centring_target, longest_step
from ...transforms.trees import select
from .barrier import Barrier, Unknowns
from .evaluation import Local
from .state import Filter, Phase, Schedule, State

# These are the papers' constants. The other numbers in this module are empirical choices.
_PROGRESS = 0.9999
_RESTART = 0.8
_SOLVED, _DECREASE = 10.0, 0.2


def _floor(state: State, here: Local, present: Scalar) -> Scalar:
    """Well below the error at which the polish begins, μ falls only slowly."""
    slow = jnp.minimum(1e-2 * state.polish.threshold * here.scale, 0.1 * present)
    return jnp.maximum(slow, state.least_mu)


def probed(barrier: Barrier, state: State, here: Local, predictor: Unknowns) -> tuple[Scalar, Flag]:
    """The barrier parameter for this step, and whether the predictor chose it."""
    at = state.current
    primal, dual = longest_step(at.d, predictor.d, 1.0), longest_step(at.z, predictor.z, 1.0)
    mean = barrier.mean(at.d * at.z)
    predicted = barrier.mean((at.d + primal * predictor.d) * (at.z + dual * predictor.z))
    mu = jnp.maximum(jnp.minimum(centring_target(mean, predicted), mean), _floor(state, here, mean))
    # The predictor is a poor guide far from feasibility, and where the Hessian was shifted.
    violation = jnp.where(state.is_in(Phase.RESTORATION), 0, here.violation / state.units.violation)
    least = 10 * state.units.objective * violation**2 + 1e-3 * here.scale * here.dual_error**2
    mu = jnp.maximum(mu, jnp.minimum(least, mean / 2))
    mu = jnp.where(state.shifted, jnp.maximum(mu, 0.9 * mean), mu)
    adaptive = state.schedule.adaptive & (mean > 0) & (state.schedule.mu > state.least_mu)
    return jnp.where(adaptive, mu, state.schedule.mu), adaptive & (mu > state.least_mu)


def scheduled(barrier: Barrier, state: State, here: Local, may_adapt: bool) -> State:
    """The state with its mode for the next step. A new barrier problem has a new filter."""
    (mu, was_adaptive, references), at = state.schedule, state.current
    progress = here.progress_error <= _PROGRESS * jnp.max(references)
    limited, restoring = some(barrier.present.ravel()), state.is_in(Phase.RESTORATION)
    progress &= (state.short_steps < 2) & may_adapt & limited
    newer = jnp.append(references[1:], here.progress_error)
    references = jnp.where(progress, jnp.where(jnp.isinf(newer), newer[-1], newer), references)

    relative = ratio(mu, here.scale)
    off_centre = ratio(largest(barrier.masked(at.d * at.z - mu)), here.scale)
    primal_error = jnp.where(restoring, 0, here.primal_error)
    error = jnp.maximum(jnp.maximum(here.dual_error, off_centre), primal_error)
    factor = jnp.where(restoring, _DECREASE / 2, jnp.minimum(jnp.sqrt(relative), _DECREASE))
    lower = jnp.maximum(factor * mu, _floor(state, here, mu))
    new_mu = jnp.where(~progress & (error <= _SOLVED * relative), lower, mu)
    restart = jnp.maximum(_RESTART * barrier.mean(at.d * at.z), state.least_mu)
    new_mu = jnp.where(was_adaptive & ~progress & (restart > 0), restart, new_mu)
    changed = (new_mu != mu) & limited
    return state._replace(
        schedule=Schedule(new_mu, progress, references),
        filter=select(changed, Filter.empty(mu), state.filter),
    )
