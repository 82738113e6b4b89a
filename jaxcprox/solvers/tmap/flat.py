"""Our addition for an accelerator: the iterations on a linear model as one flat loop.

A pass is a few large operations, so under `vmap` a batch shares each product with the data. It
picks its own working set, finds one Newton step, and tries all its step lengths at once. No member
starts from another's answer. Each follows its own path instead, from the weight at which zero is
the answer down to its own.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...linalg.dense.gram import weighted_gram
from ...linalg.operator import Restriction, Samples, Usage
from ...linalg.tolerances import roundoff
from ...linalg.vectors import Count, Flag, Scalar, Vector, dot, finite, largest, ratio, some, total
from ...problem.model import Fit, LinearModel
from ...steps.merit import objective_noise
from ...transforms.batching import batch_any
from ...transforms.lowering import on_cpu
from ...transforms.trees import select
from ..base import NEWTON_RATE
from .iteration import Iteration, Step
from .partition import Partition, partition_at
from .screening import WorkingSet, pressure
from .terms import Terms
from .working_set import direction_on

# These constants are empirical choices.
_POWERS = 0, 1, 2, 3, 4, 6, 2
"""The powers of `step_shrink` that are tried. The last is for the safeguard of Algorithm 4.1."""
TRIALS = len(_POWERS)
_SAFEGUARD_SHARE = 0.1
"""The safeguard takes over if no Newton step gains this share of its decrease. That happens where a
tiny group must turn or vanish, since its norm is then far from its quadratic model."""
_MAX_ROUNDS = 5
"""The limit on factorisations in a pass, since a batch waits for the member that takes most."""
_CG_BLOCK = 4
"""The iterations of CG for each time that an accelerator waits for the host."""
_ROUGHLY = 1.5
"""The weights fall once no entry at zero has a gradient of this many times its weight."""
_LOWERING = 0.2, 0.5
"""The limits of the factor by which they fall. Within them it is the share of the samples that the
support uses up, since Newton's method copes with long moves until its matrix is nearly singular."""


class _State(NamedTuple):
    step: Step
    """The sum of the steps so far."""
    scores: Samples
    level: Scalar
    """The factor on the weights. It is infinite before the first pass of a solve."""
    length: Scalar
    """Of the last step, relative to the size of x."""
    miss: Scalar
    """See `_miss`. It is that of the point before the last step."""
    done: Flag


class _Move(NamedTuple):
    """What one pass found."""

    x: Vector
    scores: Samples
    decrease: Scalar
    t: Scalar
    """The step length, or zero if no trial lowered the objective."""
    safeguard: Flag
    newton: Vector
    products: Count
    factorisations: Count


def _lowered(r: Terms, x: Vector, gradient: Vector, level: Scalar, samples: int) -> Scalar:
    """The next level. It skips those at which no entry would leave zero.

    A start that is not zero may be near the answer, so it gets the true weights at once.
    """
    penalised = (r.l1 > 0) | (r.groups.weight > 0) if r.groups else r.l1 > 0
    first = jnp.isinf(level)
    level = jnp.where(first, 1, level)
    entry = largest(jnp.where(penalised & (x == 0), pressure(r.times(level), x, gradient), 0))
    factor = jnp.clip(total((x != 0).astype(x.dtype)) / samples, *_LOWERING)
    start = jnp.where(some(penalised & (x != 0)), 1, factor * entry)
    later = jnp.where(entry > _ROUGHLY, level, factor * jnp.minimum(entry, 1) * level)
    return jnp.maximum(finite(jnp.where(first, start, later)), 1)


def _miss(partition: Partition, tol: Scalar | float) -> Scalar:
    """About the largest residual as a multiple of what the KKT test allows."""
    x, r = partition.x, partition.r
    terms = jnp.abs(partition.gradient) + r.l1 + (r.groups.weight if r.groups else 0)
    allowed = tol * terms + roundoff(x) * partition.metric * jnp.abs(x)
    return largest(ratio(partition.reduced_gradient, allowed))


def _remainder(model: LinearModel, fit: Fit, slopes: Samples, change: Samples) -> Scalar:
    """How far the loss lies above its tangent, after this change in the scores.

    Near the answer, values of the loss cannot show that, and its quadratic model is exact.
    """
    loss = model.loss
    quadratic = total(change * model.score_hessian(fit)(change)) / 2
    if loss.quadratic:
        return quadratic
    before, after = (loss.weighted(loss.terms(v)) for v in (fit.scores, fit.scores + change))
    measured = total(after - before) - total(slopes * change)
    noise = roundoff(before) * total(jnp.abs(before))
    return jnp.clip(quadratic, measured - noise, measured + noise)


def _moved(
    iteration: Iteration,
    model: LinearModel,
    whole: Partition,
    fit: Fit,
    slopes: Samples,
    part: Restriction,
) -> _Move:
    """Parts 2 and 3, on the columns in `part`. An intercept takes its own Newton step too."""
    (A, packing, columns), loss, gram = part, model.loss, model.gram
    partition, intercept = whole.packed(packing), model.intercept_step(fit)
    x, r, drift = partition.x, partition.r, intercept(slopes)
    if gram is None and loss.quadratic and columns is not None:
        gram = weighted_gram(columns, fit.curvature, loss.fit_intercept)
    direction = direction_on(iteration, model, part, partition, fit, gram)

    def in_scores(move: Vector, t: Scalar) -> Samples:
        change = A.mv(move)
        if not loss.fit_intercept:
            return change
        return change + intercept(model.score_hessian(fit)(change)) + t * drift

    def trial(t: Scalar, safeguard: Flag) -> tuple[Vector, Scalar]:
        new, _ = partition.trial(finite(direction.step), t, safeguard)
        move = new - x
        decrease = r.decrease(x, new) - dot(partition.gradient, move)
        if gram is not None:
            return new, decrease - dot(move, move @ gram) / 2
        decrease -= t * total(slopes * drift)
        return new, decrease - _remainder(model, fit, slopes, in_scores(move, t))

    lengths = iteration.solver.step_shrink ** jnp.array(_POWERS, x.dtype)
    is_safeguard = jnp.arange(TRIALS) == TRIALS - 1
    points, decreases = jax.vmap(trial)(lengths, is_safeguard)
    decreases = jnp.where(decreases > 0, decreases, 0)
    best = jnp.argmax(jnp.where(is_safeguard, _SAFEGUARD_SHARE * decreases, decreases))
    new, t = select(decreases[best] > 0, (points[best], lengths[best]), (x, 0 * lengths[0]))
    return _Move(
        packing.scatter(new, whole.x),
        fit.scores + in_scores(new - x, t),
        decreases[best],
        t,
        is_safeguard[best],
        packing.scatter(direction.step, jnp.zeros_like(whole.x)),
        *direction[1:],
    )


def flat_step(
    outer: Iteration,
    model: LinearModel,
    whole: Partition,
    margin: Vector,
    screened: Callable[[Partition], WorkingSet],
    level: Scalar,
) -> tuple[Step, Scalar]:
    """Iterate until a pass would gain no digit. Also the last level."""
    solver = dataclasses.replace(outer.solver, max_rounds=min(outer.solver.max_rounds, _MAX_ROUNDS))
    iterate, point, r = outer.iterate, outer.iterate.point, whole.r
    usage, noise = Usage.GROUPS if whole.rays else Usage.ENTRIES, objective_noise(point)
    block = 1 if on_cpu() else _CG_BLOCK
    assert point.fit is not None

    def advance(state: _State) -> _State:
        last, live = state.step, ~state.done
        slopes, centred, fit = model.sloped(state.scores)
        gradient = model.without_constants(model.loss.A.rmv(centred))
        level = _lowered(r, last.x, gradient, state.level, state.scores.size)
        partition, residual = partition_at(r.times(level), last.x, gradient, whole.metric, margin)
        working = screened(partition)
        partition = partition._replace(free=partition.free & working.used)
        error = iterate.error * ratio(residual, outer.residual)
        miss = _miss(partition, iterate.tol)
        present = iterate._replace(error=error, goal=ratio(error, miss), live=live)
        iteration = Iteration(
            solver, present, outer.objective_scale, residual, last.damping_factor, block
        )
        search = lambda part: _moved(iteration, model, partition, fit, slopes, part)
        move = model.on_columns(working.used & live, search, usage)

        length = largest((move.x - last.x) / jnp.maximum(point.size, jnp.abs(move.x)))
        rate = jnp.minimum(ratio(length, state.length), 1)
        slope = dot(move.newton, partition.reduced_gradient)
        # If the last rates hold, the step just taken has left an error that passes.
        solved = (
            (move.t == 1) & (rate * length <= iterate.tol) & (miss**2 <= jnp.maximum(state.miss, 1))
        )
        undisturbed = (last.damping_factor <= 1) & ~some((move.x == 0) != (last.x == 0))
        slow = (undisturbed & (rate > NEWTON_RATE)) | (length == 0)
        done = (solved & working.complete) | (slow & (jnp.abs(slope) <= noise))
        done = (done & (level == 1)) | (last.gradients + 1 >= solver.max_working_steps)
        change = jnp.where(move.t > 0, move.t, solver.step_shrink ** max(_POWERS))
        factor = last.damping_factor / jnp.where(move.t == 1, solver.damping_growth, change)
        step = Step(
            move.x,
            last.decrease + move.decrease,
            jnp.clip(factor, 1, solver.max_damping_factor),
            last.trials + TRIALS,
            last.products + move.products,
            last.factorisations + move.factorisations,
            last.gradients + 1,
            iteration.trace(partition, move.t, move.safeguard),
        )
        return select(live, _State(step, move.scores, level, length, miss, done), state)

    zero = jnp.zeros_like(outer.residual)
    start = _State(outer.still(point.x), point.fit.scores, level, zero, zero, ~iterate.live)
    end = jax.lax.while_loop(lambda state: batch_any(~state.done), advance, start)
    return end.step, end.level
