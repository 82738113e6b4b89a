"""The filter line search of the paper's Algorithm A, with second-order corrections.

In restoration the violation is the objective, so the same loop is an Armijo search.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.saddle import PrimalDual
from ...linalg.vectors import Count, Flag, Rows, Scalar, total
from ...problem.standard_form import Problem
from ...steps.barrier import longest_step
from ...transforms.batching import cond_any
from ...transforms.control import inner_loop
from ...transforms.trees import select
from .barrier import Barrier, Sides, Unknowns, over_sides, x_of
from .evaluation import Local, smooth_objective
from .state import Filter, Phase, State

# These are the paper's constants.
_VIOLATION_MARGIN, _OBJECTIVE_MARGIN = 1e-5, 1e-8
_ARMIJO = 1e-8
_VIOLATION_POWER, _SLOPE_POWER = 1.1, 2.3
_VIOLATION_RANGE = 1e4
_CORRECTION_RATE = 0.99
_LEAST_STEP_SHARE = 0.05
# These are empirical choices.
_MOST_VIOLATION = 100.0
"""Relative to the first violation. The paper has 10⁴."""
_RESET_SHARE = 0.9
_MAX_TRIALS = 40


class _Stage(enum.IntEnum):
    """The directions, in the order in which they are tried."""

    CORRECTOR = 0
    NEWTON = 1
    SECOND_ORDER = 2
    BACKTRACK = 3


class Plan(NamedTuple):
    """The directions that a search may try."""

    solve: Callable[[Sides, Rows, Flag], tuple[Unknowns, Count]]
    """From the targets for d·z, the rows' residual, and whether the direction is wanted."""
    mu: Scalar
    corrector: Sides
    """The targets of Mehrotra's corrector."""
    least_corrector_step: Scalar
    """A corrector that allows only a shorter step is not tried. Above 1, it is not computed."""
    fraction: Scalar
    """Of the distance to a limit, that a step may cover."""


class Found(NamedTuple):
    direction: Unknowns
    length: Scalar
    reset: PrimalDual
    """A further move of the slacks."""
    accepted: Flag
    filter: Filter
    trials: Count
    iterations: Count


class _Search(NamedTuple):
    stage: Count
    direction: Unknowns
    length: Scalar
    reset: PrimalDual
    newton: Unknowns
    newton_length: Scalar
    slope: Scalar
    residual: Rows
    """The right-hand side of the next direction."""
    violation: Scalar
    change: Scalar
    accepted: Flag
    by_objective: Flag
    """Whether the step reduced the objective enough to leave the filter as it is."""
    corrections: Count
    trials: Count
    iterations: Count


def line_search(
    problem: Problem,
    barrier: Barrier,
    state: State,
    here: Local,
    plan: Plan,
    max_corrections: Count,
    live: Flag,
) -> Found:
    at, units, n, restoring = (
        state.current,
        state.units,
        here.x.size,
        state.is_in(Phase.RESTORATION),
    )
    mu, theta, rounding = (
        plan.mu,
        jnp.where(restoring, 0, here.violation),
        tolerances.roundoff(here.x),
    )
    row_noise = rounding * (here.jacobian.abs_mv(jnp.abs(here.x)[None])[0] + jnp.abs(at.v[n:]))
    theta_noise = total(row_noise / units.rows)
    noise = rounding * (jnp.abs(here.value) + total(jnp.abs(here.gradient * here.x)))
    noise = here.objective_weight * noise + total(jnp.abs(here.y) * row_noise)
    gradient = jnp.where(
        restoring, here.lagrangian_gradient, jnp.pad(here.gradient, (0, at.y.size))
    )
    newton_residual = jnp.where(restoring, 0, here.residual)

    def slope_of(direction: Unknowns) -> Scalar:
        slopes = (gradient + mu * here.pull) * direction.v + barrier.cost_change(direction)
        return total(slopes - mu * over_sides(jnp.add, direction.d / at.d))

    def changes(
        direction: Unknowns, length: Scalar, cautious: Flag
    ) -> tuple[Rows, Scalar, PrimalDual]:
        """At a trial point: the residual, the change in the barrier objective, and the reset."""
        move, d = length * direction.v, at.d + length * direction.d
        x = x_of(problem, barrier, at.v + move)
        residual = problem.constraints(x) - (at.v + move)[n:]
        # A slack goes to its row's value, unless that is much nearer to a limit. A shorter step
        # does not shorten this move, so a `cautious` trial allows none towards a limit.
        reset = jnp.pad(residual, (n, 0))
        shares = barrier.masked(barrier.moved(reset) / d) / _RESET_SHARE
        inside = over_sides(jnp.logical_and, shares >= cautious.astype(d.dtype) - 1)
        limited = over_sides(jnp.logical_or, barrier.present)
        reset = jnp.where(inside & ~barrier.fixed & ~(restoring & limited), reset, 0)
        move, residual = move + reset, residual - reset[n:]
        squares = total(
            (residual - here.residual) / units.rows * ((residual + here.residual) / units.rows)
        )
        smooth = smooth_objective(problem, barrier, x) - here.value
        ratios = (length * direction.d + barrier.moved(reset)) / at.d
        logarithms = sum(
            jnp.log1p(a + b + a * b) for a, b in zip(ratios[::2], ratios[1::2], strict=True)
        )
        others = mu * (here.pull + here.stiffness * move / 2) * move + length * barrier.cost_change(
            direction
        )
        change = (
            jnp.where(restoring, squares / 2, 0)
            + here.objective_weight * smooth
            + total(others - mu * logarithms)
        )
        return residual, change, reset

    def attempt(last: _Search) -> _Search:
        stage = lambda which: last.stage == int(which)
        correcting, backtracking = stage(_Stage.SECOND_ORDER), stage(_Stage.BACKTRACK)
        targets = jnp.where(stage(_Stage.CORRECTOR), plan.corrector, mu)
        fresh = running(last) & ~backtracking
        solve = lambda: plan.solve(targets, last.residual, fresh)
        direction, iterations = cond_any(fresh, solve, (last.newton, jnp.zeros((), int)))
        length = longest_step(at.d, direction.d, plan.fraction)
        length = jnp.where(backtracking, last.newton_length / 2, length)
        newton_length = jnp.where(correcting, last.newton_length, length)
        slope = jnp.where(correcting | backtracking, last.slope, slope_of(direction))

        residual, change, reset = changes(direction, length, backtracking)
        violation = jnp.where(restoring, 0, total(jnp.abs(residual) / units.rows))
        descent = jnp.maximum(-slope, 0) / units.objective
        switched = newton_length * descent**_SLOPE_POWER > theta**_VIOLATION_POWER
        switched &= theta <= units.violation / _VIOLATION_RANGE
        armijo = change <= _ARMIJO * newton_length * slope + noise
        sufficient = violation <= (1 - _VIOLATION_MARGIN) * theta
        sufficient |= change <= noise - _OBJECTIVE_MARGIN * theta * units.objective
        # Where the violation is rounding error, only the objective can judge a step.
        switched |= restoring | ((theta <= theta_noise) & (slope < 0))
        accepted = jnp.where(switched, armijo, sufficient) & jnp.isfinite(change + violation)
        accepted &= state.filter.accepts(violation - theta_noise, change - noise)
        accepted &= violation <= _MOST_VIOLATION * units.violation
        accepted &= ~stage(_Stage.CORRECTOR) | (length >= plan.least_corrector_step)

        correct = jnp.where(
            correcting, violation <= _CORRECTION_RATE * last.violation, violation >= theta
        )
        correct &= (stage(_Stage.NEWTON) | correcting) & (last.corrections < max_corrections)
        correct &= ~restoring & jnp.isfinite(violation) & problem.curved
        following = jnp.where(correct, int(_Stage.SECOND_ORDER), int(_Stage.BACKTRACK))
        return _Search(
            stage=jnp.where(stage(_Stage.CORRECTOR), int(_Stage.NEWTON), following),
            direction=direction,
            length=length,
            reset=reset,
            newton=select(correcting, last.newton, direction),
            newton_length=newton_length,
            slope=slope,
            residual=jnp.where(correct, length * last.residual + residual, newton_residual),
            violation=violation,
            change=change,
            accepted=accepted,
            by_objective=switched & armijo,
            corrections=last.corrections + correct.astype(int),
            trials=last.trials + 1,
            iterations=last.iterations + iterations,
        )

    def running(search: _Search) -> Flag:
        descent = jnp.maximum(-search.slope, 0) / units.objective
        least = jnp.fmin(_VIOLATION_MARGIN, _OBJECTIVE_MARGIN * theta / descent)
        least = jnp.fmin(least, theta**_VIOLATION_POWER / descent**_SLOPE_POWER)
        long_enough = search.newton_length >= _LEAST_STEP_SHARE * least
        long_enough |= search.stage != int(_Stage.BACKTRACK)
        return live & ~search.accepted & long_enough & (search.trials < _MAX_TRIALS)

    zero, none, no = jnp.zeros_like(mu), jnp.zeros((), int), jnp.array(False)
    blank = Unknowns(*map(jnp.zeros_like, at))
    first = jnp.where(plan.least_corrector_step <= 1, int(_Stage.CORRECTOR), int(_Stage.NEWTON))
    start = _Search(
        none + first,
        blank,
        zero,
        blank.v,
        blank,
        zero,
        zero,
        newton_residual,
        zero,
        zero,
        no,
        no,
        none,
        none,
        none,
    )
    end = inner_loop(running, attempt, start)
    pair = (1 - _VIOLATION_MARGIN) * theta, -_OBJECTIVE_MARGIN * theta * units.objective
    widened = state.filter.with_pair(*pair, ~end.by_objective & (theta > theta_noise))
    moved = select(end.accepted, widened.seen_from(end.change), state.filter)
    return Found(
        end.direction, end.length, end.reset, end.accepted, moved, end.trials, end.iterations
    )
