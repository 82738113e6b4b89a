"""The one outer loop. A solver proposes points, and the loop has them measured and judged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.vectors import Count, Flag, Rows, Scalar, Vector, ratio
from ..problem.scales import Scales, step_bounds
from ..problem.standard_form import Problem
from ..solution import KKT, Evaluations, History, Stats, Status
from ..solvers.base import Iterate, Proposal, Solver, counted
from ..steps.scaling import with_step_scales
from ..transforms.batching import update_any
from ..transforms.control import while_loop
from ..transforms.trees import select
from . import confirmation, kkt
from .measurement import Measurement, Trajectory, measure
from .monitor import RUNNING, EvaluatedPoint, Limits, Monitor
from .record import Record, Recording, Tally

Report = Callable[[Count, Scalar, KKT, Flag], None]
"""It is told the steps so far, the objective, the residuals, and whether the solve goes on."""


class Start(NamedTuple):
    x: Vector
    y: Rows
    scales: Scales
    state: Any
    certified: Flag
    """Whether an earlier solve converged here."""


class Outcome(NamedTuple):
    best: EvaluatedPoint
    status: Count
    nonfinite: Count
    stats: Stats
    certificate_stats: Evaluations
    history: History | None
    trace: dict[str, Array] | None
    scales: Scales
    remembered: Any
    """What the solver keeps for a warm start."""
    carried: Any
    """What it hands to the next solve of a path."""


class _Carry(NamedTuple):
    proposal: Proposal
    monitor: Monitor
    confirmed: Flag
    """Whether a Newton step has confirmed the proposed point."""
    trajectory: Trajectory
    tally: Tally
    record: Record


def _step(solver: Solver, here: Measurement, state: Any, blank: Any, **options: Any) -> Proposal:
    """`blank` has the names that the trace wants. The options are fields of `Iterate`."""
    problem, point, test, tol = here.problem, here.point, here.test, options["tol"]
    if problem.may_be_singular:
        problem = problem.with_bounds(*step_bounds(problem, here.scales, point.x))
    point, goal = (
        with_step_scales(problem, point, test.held, test.unconverged, test.weakest),
        test.distance * ratio(tol, kkt.worst(test.kkt)),
    )
    # Smaller multipliers may serve as well, and show what the large ones hide.
    y = jnp.where(test.drowned & options["exact"], 0, test.y)
    iterate = Iterate(point, y, test.distance, goal, tracing=blank is not None, **options)
    step = solver.step(problem, iterate, state)
    trace = blank and {name: jnp.asarray((step.trace or {})[name], tol.dtype) for name in blank}
    return step._replace(trace=trace, refined=jnp.asarray(step.refined))


def run(
    problem: Problem,
    solver: Solver,
    start: Start,
    tolerance: kkt.Tolerance,
    max_steps: Count,
    recording: Recording,
    report: Report | None,
) -> Outcome:
    """Step from `start` until the monitor gives a status."""
    tol, limits = tolerance.target, Limits.of(problem, tolerance, max_steps, start.x)
    confirms, second_order = solver.has_newton_step(problem), solver.second_order
    blank = dict.fromkeys(solver.traced_names, jnp.zeros_like(tol)) if recording.trace else None

    def advance(carry: _Carry) -> _Carry:
        proposal, last, steps = carry.proposal, carry.monitor, carry.trajectory.steps
        here, repeated = measure(
            problem,
            proposal,
            carry.trajectory,
            tol,
            stalled_steps=last.stalled_steps,
            distance=last.lowest_errors[1],
            warm=start.certified,
            second_order=second_order,
        )
        monitor, x = last.with_point(here, limits, second_order), here.point.x
        status_if = monitor.table(here, limits)

        # In a batch, a member that has finished still passes through here.
        running, status = last.status == RUNNING, status_if(jnp.array(False), jnp.array(False))
        passes = running & (status == int(Status.CONVERGED))
        exact = confirms and passes & ~carry.confirmed & confirmation.is_due(here, proposal, tol)
        unchecked = passes & solver.may_be_at_saddle(problem)
        checking, ordinary = (
            unchecked & ~jnp.asarray(exact),
            running & (status == RUNNING) & here.final,
        )
        live = ordinary | exact | checking
        step = lambda old: _step(
            solver,
            here,
            old.state,
            blank,
            stalled_steps=monitor.stalled_steps,
            live=live,
            stationary=checking,
            tol=tol,
            allowance=1 if recording.rows or report else jnp.maximum(max_steps - steps, 1),
            exact=exact,
        )
        # Without a step, the next point is this one again, or halfway back if it is not finite.
        again = jnp.where(here.finite, x, (x + carry.trajectory.previous_x) / 2)
        no_step = proposal._replace(x=again, work=counted(), trace=blank)
        if here.restarts is not False:
            fresh = {"y": 0 * proposal.y, "state": solver.init(problem), "progressed": running}
            no_step = select(here.restarts, no_step._replace(**fresh), no_step)
        following = update_any(live, step, no_step)

        resumed = checking & following.progressed
        if confirms:
            resumed = (exact | checking) & confirmation.resumes(
                here, following, tol, jnp.asarray(exact), monitor.stalled
            )
            # A point that the Newton step confirms is seen again if its curvature is unchecked.
            following = select(exact & ~resumed, no_step._replace(work=following.work), following)
        monitor = monitor.with_status(here, status_if(resumed, unchecked & exact & ~resumed))
        goes_on = monitor.status == RUNNING
        if report is not None:
            figures = (here.point.objective, here.test.kkt), (last.best.objective, last.best.kkt)
            report(steps, *select(running, *figures), running & goes_on)
        tally, stepped = carry.tally.with_point(here), (ordinary | resumed) & goes_on
        taken = x, steps + solver.steps_taken(following.state), 0 * steps
        previous_x, total, repeats = select(
            stepped, taken, (repeated.previous_x, steps, repeated.repeats)
        )
        # The last scales stay as they were, so that a warm start can repeat the verdict.
        scales = repeated.scales._replace(
            unit=jnp.where(goes_on, repeated.scales.unit, here.scales.unit)
        )
        record = carry.record.with_point(problem, solver, here, tally)
        return _Carry(
            following._replace(trace=None),
            monitor,
            (carry.confirmed | exact) & ~stepped,
            repeated._replace(scales=scales, previous_x=previous_x, steps=total, repeats=repeats),
            tally.with_step(following.work),
            record.with_row(steps, following.trace, stepped),
        )

    carry = _first_carry(problem, solver, start, recording)
    carry = while_loop(lambda carry: carry.monitor.status == RUNNING, advance, carry)
    return _outcome(problem, solver, carry)


def outline(
    problem: Problem, solver: Solver, start: Start, recording: Recording, report: Report | None
) -> Outcome:
    """An outcome with the shapes of `run`'s. It calls each of the user's functions, but no step."""
    carry = _first_carry(problem, solver, start, recording)
    best = carry.monitor.best
    problem.exercise()
    if report is not None:
        report(carry.trajectory.steps, best.objective, best.kkt, start.certified)
    return _outcome(problem, solver, carry)._replace(carried=None)


def _first_carry(problem: Problem, solver: Solver, start: Start, recording: Recording) -> _Carry:
    # An infinite weight makes r infinite off zero. A prox of no length moves x into its domain.
    x = problem.clip_to_bounds(problem.regularizer.prox(start.x, jnp.zeros_like(start.x)))
    return _Carry(
        proposal=Proposal(
            x, start.y, start.state, jnp.array(True), counted(), None, jnp.array(False)
        ),
        monitor=Monitor.before(x, start.y),
        confirmed=jnp.array(False),
        trajectory=Trajectory.before(problem, x, start.scales),
        tally=Tally.before(solver.setup_work(problem)),
        record=Record.blank(problem, solver, recording),
    )


def _outcome(problem: Problem, solver: Solver, carry: _Carry) -> Outcome:
    end, tally, record = carry.monitor, carry.tally, carry.record
    return Outcome(
        best=end.best,
        status=end.status,
        nonfinite=jnp.where(end.status == int(Status.NONFINITE), end.nonfinite, 0),
        stats=tally.stats(problem, carry.trajectory.steps),
        certificate_stats=tally.certificate_stats(problem),
        history=None if record.history is None else History(*record.history.T),
        trace=record.trace,
        scales=carry.trajectory.scales,
        remembered=solver.remember(carry.proposal.state),
        carried=solver.carried(carry.proposal.state),
    )
