"""A wrapper that lets a first-order method detect infeasible and unbounded problems.

Such a method may stall at a violated point without showing that no point is better, stall with
parameters that suited earlier points, or move slowly along an unbounded ray. `Safeguarded` takes
over in those cases, and otherwise takes the method's own steps.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.tolerances import tiny
from ...linalg.vectors import Count, Flag, Rows, Scalar, Vector, norm
from ...problem.standard_form import Problem
from ...steps.infeasibility import is_violated, violation_gradient
from ...steps.merit import row_weights
from ...steps.restoration import RestorationState, update_restoration
from ...steps.second_order import second_order_move
from ...transforms.batching import cond_any
from ...transforms.reverse_only import can_run
from ...transforms.trees import select
from ..base import Iterate, Proposal, Solver
from ..work import Work, counted, move_work, summed
from .least_violation import reduce_violation
from .ray import decreases_linearly, extrapolate

# These constants are empirical choices.
_RAY_TEST_INTERVAL = 20
"""The steps from one test for an unbounded ray to the next."""
_RESTART_AFTER = 2
"""After this many steps in a row without progress, one more restarts the method."""
_MAX_RESTARTS = 3
_LENGTH_GROWTH = 10
"""The factor on the Levenberg-Marquardt length after an accepted step."""

_IDLE, _RESTARTED, _RESTORED, _EXTRAPOLATED, _CONFIRMED = range(5)
"""What the safeguard did in a step, as `trace["safeguard"]` shows it."""


class _Checkpoint(NamedTuple):
    """The point of the last test for a ray, from which the next ray starts."""

    steps: Count
    """The steps since the method last started."""
    x: Vector
    objective: Scalar


class _Recovery(NamedTuple):
    """What outlasts a restart of the method."""

    restoration: RestorationState
    restarts: Count
    weights: Rows
    """The scaling of the rows in restoration."""
    length: Scalar
    """The reciprocal of the Levenberg-Marquardt damping."""


class _State(NamedTuple):
    method: Any
    checkpoint: _Checkpoint
    recovery: _Recovery


class Safeguarded(Solver):
    """`method`, with restarts, restoration, a test for unbounded rays and a last Newton step."""

    method: Solver

    @property
    def traced_names(self) -> tuple[str, ...]:
        return *self.method.traced_names, "safeguard"

    def has_newton_step(self, problem: Problem) -> bool:
        """The method itself needs no second derivatives, so the problem may have none."""
        y, one = jnp.zeros_like(problem.row_lower), jnp.ones((), problem.lower.dtype)
        product = lambda x: problem.hessian(x, y, one)(x)
        return can_run(product, problem.lower)

    def init(self, problem: Problem, previous: Any = None) -> _State:
        x, zero = jnp.zeros_like(problem.lower), jnp.zeros((), int)
        method = self.method.init(problem, previous)
        recovery = _Recovery(
            RestorationState.inactive(problem), zero, jnp.ones_like(problem.row_lower), x[0] + 1
        )
        return _State(method, _Checkpoint(zero, x, x[0] - jnp.inf), recovery)

    def remember(self, state: _State) -> Any:
        return self.method.remember(state.method)

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> Proposal:
        restoring = iterate.live & state.recovery.restoration.active
        confirming = iterate.live & ~restoring & iterate.exact
        optimising = iterate._replace(live=iterate.live & ~restoring & ~confirming, exact=False)
        step = self.method.step(problem, optimising, state.method)
        trace = step.trace or {}
        step = step._replace(state=state._replace(method=step.state), trace=None)
        step, extrapolated = _with_ray_test(problem, optimising, step)
        step, restarted = self._restarted_if_stalled(problem, iterate, step)
        if problem.num_rows:
            restore = lambda: self._restoration_step(problem, iterate, state, restoring, step.work)
            step = cond_any(restoring, restore, step)
        if iterate.exact is not False:
            confirm = lambda: self._newton_step(problem, iterate, state, confirming, step.work)
            step = cond_any(confirming, confirm, step)
        if not iterate.tracing:
            return step
        actions = jnp.where(extrapolated, _EXTRAPOLATED, jnp.where(restarted, _RESTARTED, _IDLE))
        actions = jnp.where(restoring, _RESTORED, jnp.where(confirming, _CONFIRMED, actions))
        return step._replace(trace=trace | {"safeguard": actions})

    def _newton_step(
        self, problem: Problem, iterate: Iterate, state: _State, live: Flag, spent: Work
    ) -> Proposal:
        """The step that confirms a point. If it finds a lower one, the method restarts there."""
        move = second_order_move(problem, iterate.point, iterate.y, live, saddle=False)
        state = select(move.lower, self.init(problem)._replace(recovery=state.recovery), state)
        return Proposal(
            move.x, iterate.y, state, move.lower, summed(spent, move_work(problem, move))
        )

    def _restarted_if_stalled(
        self, problem: Problem, iterate: Iterate, step: Proposal
    ) -> tuple[Proposal, Flag]:
        """Restart a method that has stalled. If rows are violated, restoration comes first."""
        point, recovery = iterate.point, step.state.recovery
        restart = ~step.progressed & (iterate.stalled_steps >= _RESTART_AFTER)
        restart &= recovery.restarts < _MAX_RESTARTS
        violated = is_violated(problem, point)
        # Near a solution, it is rounding error that stops the method, and a restart cannot help.
        restart &= violated | (iterate.error > tolerances.significant(point.x))
        goal = jnp.where(violated, tiny(point.x), 0 * recovery.length)
        recovery = recovery._replace(
            restoration=recovery.restoration._replace(goal=goal),
            restarts=recovery.restarts + 1,
            weights=row_weights(problem, point, 0 * recovery.weights),
        )
        state = select(restart, self.init(problem)._replace(recovery=recovery), step.state)
        return step._replace(state=state, progressed=step.progressed | restart), restart

    def _restoration_step(
        self, problem: Problem, iterate: Iterate, state: _State, live: Flag, spent: Work
    ) -> Proposal:
        """A step on the violation alone. The method restarts once the rows are satisfied.

        `spent` is the cost of the method's own step, which was given no budget.
        """
        point, recovery = iterate.point, state.recovery
        problem = recovery.restoration.restricted(problem, point.origin)
        search = reduce_violation(problem, point, recovery.weights, recovery.length, live)
        update = update_restoration(
            problem,
            point,
            recovery.restoration,
            search.trial.x,
            before=norm(recovery.weights * problem.violation(point.constraints)),
            after=search.trial.violation,
            requested=jnp.array(False),
        )
        length = jnp.where(update.changed | ~search.accepted, 1, _LENGTH_GROWTH * search.length)
        recovery = recovery._replace(restoration=update.state, length=length)
        y = jnp.where(update.state.active, violation_gradient(problem, point, recovery.weights), 0)
        work = summed(spent, counted(0, search.trials, 0, search.trial.iterations))
        state = self.init(problem)._replace(recovery=recovery)
        return Proposal(update.x, y, state, update.changed | ~update.stalled, work)


def _with_ray_test(problem: Problem, iterate: Iterate, step: Proposal) -> tuple[Proposal, Flag]:
    """`step`, or a point far along the ray from the checkpoint if that shows f + r is unbounded."""
    point, checkpoint = iterate.point, step.state.checkpoint
    due = checkpoint.steps % _RAY_TEST_INTERVAL == 0
    ray = problem, point, checkpoint.x, checkpoint.objective
    wanted = iterate.live & due & decreases_linearly(*ray)
    far, unbounded = cond_any(wanted, lambda: extrapolate(*ray), (point.x, jnp.array(False)))
    checkpoint = select(due, _Checkpoint(checkpoint.steps, point.x, point.objective), checkpoint)
    work = summed(step.work, counted(wanted, wanted))
    state = step.state._replace(checkpoint=checkpoint._replace(steps=checkpoint.steps + 1))
    return step._replace(x=jnp.where(unbounded, far, step.x), state=state, work=work), unbounded
