"""The one outer loop. A solver proposes points; this loop evaluates them and tests them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.vectors import Count, Flag, Rows, Scalar, Vector, ratio
from ..problem.scales import Scales, step_bounds
from ..problem.standard_form import Problem
from ..solution import KKT, Evaluations, History, Stats, Status
from ..solvers.base import Iterate, Proposal, Solver, counted
from ..transforms.batching import update_any
from ..transforms.control import while_loop
from ..transforms.trees import select
from . import kkt, newton_test
from .descent import is_at_rounding, tests_before_saddle_check
from .measurement import Measurement, Trajectory, measure
from .record import Record, Recording, Tally
from .termination import RUNNING, EvaluatedPoint, Termination, TerminationState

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
    state: TerminationState
    trajectory: Trajectory
    tally: Tally
    record: Record


def _step(
    solver: Solver,
    here: Measurement,
    state: Any,
    tol: Scalar,
    stalled_steps: Count,
    live: Flag,
    checking: Flag,
    exact: Flag | bool,
    allowance: Count | int,
    blank: dict[str, Any] | None,
) -> Proposal:
    """`blank` has the names that the trace wants, and an example of each value."""
    problem, point, test = here.problem, here.point, here.test
    if problem.may_be_singular:
        problem = problem.with_bounds(*step_bounds(problem, here.scales, point.x))
    goal = test.distance * ratio(tol, kkt.worst(test.kkt))
    iterate = Iterate(
        kkt.with_step_scales(point, test),
        test.y,
        test.distance,
        goal,
        stalled_steps,
        live,
        checking,
        tol,
        allowance,
        tracing=blank is not None,
        exact=exact,
    )
    step = solver.step(problem, iterate, state)
    found = step.trace or {}
    cast = lambda name: jnp.asarray(found[name]).astype(tol.dtype)
    return step._replace(trace=blank and {name: cast(name) for name in blank})


def run(
    problem: Problem,
    solver: Solver,
    start: Start,
    tolerance: kkt.Tolerance,
    max_steps: Count,
    recording: Recording,
    report: Report | None,
) -> Outcome:
    """Step from `start` until the KKT test holds or a failure is established."""
    tol, certified, second_order = tolerance.target, start.certified, solver.second_order
    may_be_in_valley = newton_test.applies(problem, solver)
    tested = may_be_in_valley is not False
    termination = Termination.of(problem, tolerance, max_steps, start.x, certified, solver, tested)
    blank = dict.fromkeys(solver.traced_names, jnp.zeros_like(tol)) if recording.trace else None

    def advance(carry: _Carry) -> _Carry:
        proposal, last, trajectory = carry.proposal, carry.state, carry.trajectory
        here = measure(
            problem,
            proposal,
            trajectory,
            tol,
            stalled_steps=last.stalled_steps,
            distance=last.lowest_errors[1],
            last_chance=trajectory.steps >= max_steps,
            certified=certified,
            second_order=second_order,
            may_shorten=not solver.owns_iterate,
        )
        state, x = termination.update(last, here), here.point.x
        tally = carry.tally.with_point(here, proposed=trajectory.reevaluations == 0)

        # In a batch, a member that has finished still passes through here.
        running = last.status == RUNNING
        stepping = running & (state.status == RUNNING) & here.finite & ~here.provisional
        converged = running & (state.status == int(Status.CONVERGED))
        checking = converged & solver.may_be_at_saddle()
        out_of_steps, exact, final = trajectory.steps >= max_steps, False, False
        if termination.tested:
            # A point that passes with no allowance for rounding could not be refuted.
            exact, final = state.descent.next_test(
                problem,
                solver,
                due=may_be_in_valley & is_at_rounding(tol) & (here.test.plain_error > tol),
                passing=stepping & tolerance.holds(here.test.kkt),
                converged=converged,
                last=out_of_steps,
            )
        postponed = final if tests_before_saddle_check(problem, solver) else False
        checking &= jnp.logical_not(postponed)
        live = stepping | checking | exact
        # Where no step is taken, the next point to evaluate is halfway back, or the start again.
        halfway = jnp.where(
            (trajectory.steps == 0) & here.finite, x, (x + trajectory.previous_x) / 2
        )
        allowance = 1 if recording.rows or report else jnp.maximum(max_steps - trajectory.steps, 1)
        flags = live, checking, exact

        def step(old: tuple[Proposal, Scalar | None]) -> tuple[Proposal, Scalar | None]:
            options = state.stalled_steps, *flags, allowance, blank
            new = _step(solver, here, old[0].state, tol, *options)
            if exact is False:
                return new._replace(newton=None), None
            best = state.best.objective
            noise = state.descent.tolerable_noise(best, tol)
            return newton_test.promised_fall(here, new, best, noise, tol, exact)

        no_step = proposal._replace(x=halfway, work=counted(), trace=blank)
        no_fall = jnp.zeros_like(tol) if termination.tested else None
        following, fall = update_any(live, step, (no_step, no_fall))
        reopened, status = checking & following.progressed, jnp.array(RUNNING)
        if fall is not None:
            descent, (earned, fails, returns) = state.descent.with_test(
                trajectory.steps,
                tol,
                tested=jnp.asarray(exact),
                final=jnp.asarray(final),
                fall=fall,
                point=here.point,
                best=state.best.objective,
            )
            reopened |= postponed | returns | (final & (fails | (earned & ~out_of_steps)))
            status = jnp.where(final & fails & ~earned, int(Status.STALLED), RUNNING)
            state = state._replace(descent=descent)
            x, y = select(returns, (state.best.x, state.best.y), (following.x, following.y))
            progressed = (following.progressed | earned) & ~returns
            following = following._replace(x=x, y=y, progressed=progressed)
        if solver.escapes_saddles or termination.tested:
            status = jnp.where(out_of_steps, int(Status.MAX_STEPS), status)
            state = state._replace(status=jnp.where(reopened, status, state.status))
            stepping |= reopened & (status == RUNNING)

        figures, goes_on = (here.point.objective, here.test.kkt), state.status == RUNNING
        if report is not None:
            shown = select(running, figures, (last.best.objective, last.best.kkt))
            report(trajectory.steps, *shown, running & goes_on)
        record = carry.record.with_point(problem, solver, here, tally)
        suspect_rounding = termination.suspects_rounding(last, state, here)
        return _Carry(
            proposal=following._replace(trace=None),
            state=state,
            trajectory=here.trajectory(
                trajectory,
                stepped=stepping,
                taken=solver.steps_taken(following.state),
                running=goes_on,
                suspect_rounding=suspect_rounding,
            ),
            tally=tally.with_step(following.work),
            record=record.with_row(trajectory.steps, following.trace, stepping),
        )

    carry = _first_carry(problem, solver, start, recording)
    carry = while_loop(lambda carry: carry.state.status == RUNNING, advance, carry)
    return _outcome(problem, solver, carry)


def outline(
    problem: Problem, solver: Solver, start: Start, recording: Recording, report: Report | None
) -> Outcome:
    """An outcome with the shapes of `run`'s. It calls each of the user's functions, but no step."""
    carry = _first_carry(problem, solver, start, recording)
    best = carry.state.best
    problem.exercise()
    if report is not None:
        report(carry.trajectory.steps, best.objective, best.kkt, start.certified)
    return _outcome(problem, solver, carry)._replace(carried=None)


def _first_carry(problem: Problem, solver: Solver, start: Start, recording: Recording) -> _Carry:
    # An infinite weight makes r infinite off zero. A prox of no length moves x into its domain.
    x = problem.clip_to_bounds(problem.regularizer.prox(start.x, jnp.zeros_like(start.x)))
    return _Carry(
        proposal=Proposal(x, start.y, start.state, jnp.array(True), counted()),
        state=TerminationState.before(x, start.y),
        trajectory=Trajectory.before(problem, x, start.scales),
        tally=Tally.before(solver.setup_work(problem)),
        record=Record.blank(problem, solver, recording),
    )


def _outcome(problem: Problem, solver: Solver, carry: _Carry) -> Outcome:
    end, tally, record = carry.state, carry.tally, carry.record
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
