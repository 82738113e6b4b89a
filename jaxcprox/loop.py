"""The one outer loop. A solver proposes points; this loop evaluates them and sets the status."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .batching import when
from .linalg.vectors import Count, Flag, Rows, Scalar, Vector, epsilon, largest, norm
from .problem import kkt
from .problem.evaluate import evaluate, gradients_per_point, is_finite
from .problem.standard_form import Point, Problem
from .solution import KKT, History, Stats, Status
from .solvers.base import Iterate, Proposal, Solver, Work, counted
from .steps.ray import horizon
from .trees import select

_RUNNING = -1
_PATIENCE = 4
"""Steps in a row without progress that make a stall."""
_RETREATS = 20
"""Halvings of a step that ended where a derivative is not finite."""


class Start(NamedTuple):
    x: Vector
    y: Rows
    unit: Vector
    state: Any
    certified: Flag
    """Whether an earlier solve converged here."""


class Judged(NamedTuple):
    """An evaluated point, with all that a Solution reports about it."""

    x: Vector
    y: Rows
    objective: Scalar
    kkt: KKT
    violation: Scalar
    slope: Vector
    """∇f + Jᵀy."""
    size: Vector


class Outcome(NamedTuple):
    best: Judged
    status: Count
    stats: Stats
    history: History | None
    state: Any


class _Carry(NamedTuple):
    proposal: Proposal
    best: Judged
    status: Count
    steps: Count
    points: Count
    work: Work
    anchor: Vector
    """The last finite point."""
    retreats: Count
    idle: Count
    passed: Count
    rest: Judged
    rested: Flag
    """Whether `rest` passed the test, with no progress at it or since."""
    objective: Scalar
    lowest_error: Scalar
    history: Float[Array, "rows 4"]


def _is_better(new: Judged, old: Judged, tol: Scalar) -> Flag:
    """Feasible points rank by objective, ahead of the others, which rank by violation."""
    new_ok, old_ok = new.kkt.feasibility <= tol, old.kkt.feasibility <= tol
    among_feasible = ~old_ok | (new.objective <= old.objective)
    return jnp.where(new_ok, among_feasible, ~old_ok & ~(new.violation > old.violation))


def _is_record(new: Judged, best: Judged, tol: Scalar) -> Flag:
    """A clear new low, which near a singularity a solver may take for rounding error."""
    margin = epsilon(tol) ** 0.6 * jnp.abs(best.objective)
    feasible = jnp.maximum(new.kkt.feasibility, best.kkt.feasibility) <= tol
    return feasible & (new.objective < best.objective - margin)


def _diverges(problem: Problem, point: Point, best: Judged, far: Flag) -> Flag:
    eps = epsilon(point.x)
    steep = point.objective < -(float(jnp.finfo(point.x.dtype).max) ** 0.4)
    feasible = jnp.all(jnp.abs(problem.violation(point.constraints)) <= eps**0.4 * point.row_scale)
    falling = (point.objective < best.objective) | ~(best.kkt.feasibility <= eps**0.4)
    return (far | (steep & (point.objective < 1e3 * best.objective))) & feasible & falling


def _inside(problem: Problem, x: Vector) -> Vector:
    """x, moved a little off any bound that it lies on."""
    room = 1e-2 * jnp.minimum(jnp.maximum(jnp.abs(x), 1), problem.upper - problem.lower)
    return jnp.where(x <= problem.lower, x + room, jnp.where(x >= problem.upper, x - room, x))


def run(
    problem: Problem,
    solver: Solver,
    start: Start,
    *,
    tolerance: kkt.Tolerance,
    max_steps: Count,
    history_length: int = 0,
    report: Callable[[Count, Scalar, KKT, Flag], None] | None = None,
) -> Outcome:
    """Step from `start` until the KKT test holds or a failure is established."""
    tol = tolerance.aim
    lower = jnp.concatenate([problem.lower, problem.row_lower])
    upper = jnp.concatenate([problem.upper, problem.row_upper])
    empty = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    valid = ~jnp.any(jnp.isnan(lower) | jnp.isnan(upper)) & problem.penalty.is_valid()
    valid &= (tol > 0) & (tol < 1)

    def advance(carry: _Carry) -> _Carry:
        proposal, first = carry.proposal, carry.points == carry.retreats
        point = evaluate(
            problem, problem.snap(proposal.x, proposal.y, tol * start.unit), start.unit
        )
        y = kkt.admissible(problem, point, proposal.y, tol)
        residuals, error = kkt.measure(problem, point, y, tolerance)
        finite = is_finite(point)
        violation = norm(problem.violation(point.constraints))
        slope = point.gradient + point.jacobian.rmv(y)
        here = Judged(point.x, y, point.objective, residuals, violation, slope, point.size)

        improved = proposal.progressed | (error < 0.9 * carry.lowest_error)
        improved |= _is_record(here, carry.best, tol)
        idle = jnp.where(improved, 0, carry.idle + 1)
        stalled = idle >= _PATIENCE
        # The strict scales are the aim. Where rounding stops a solver short, the test stands.
        passes = tolerance.holds(residuals)
        level = jnp.abs(point.objective - carry.objective) <= tol * point.force
        passed = jnp.where(level, carry.passed + passes.astype(int), 0)
        # A slow method is still gaining digits when its objective looks level.
        patience = jnp.where(carry.steps < max_steps, carry.steps // 4, 0)
        settled = stalled | (passed >= jnp.maximum(patience, _PATIENCE)) | (first & start.certified)
        far = largest(point.x) > horizon(start.x)
        converged = ~far & ((error <= tol) | (settled & passes))
        # An idle solver restarts, and may stall on its way back to the point that it had.
        resting = finite & passes & ~far
        rested = ~improved & (resting | carry.rested)
        rest, returns = select(resting, here, carry.rest), stalled & rested & ~converged
        infeasible = stalled & ~rested & (residuals.feasibility > tol)
        infeasible &= kkt.proves_infeasible(problem, point, proposal.y, tol)
        no_way_back = jnp.where(first, carry.retreats > 0, carry.retreats >= _RETREATS)
        verdicts = {
            Status.NONFINITE: ~valid | (~finite & no_way_back & ~empty),
            Status.INFEASIBLE: empty | (finite & infeasible),
            Status.CONVERGED: finite & (converged | returns),
            Status.UNBOUNDED: finite & _diverges(problem, point, carry.best, far),
            Status.STALLED: finite & stalled,
            Status.MAX_STEPS: finite & (carry.steps >= max_steps),
        }
        status = jnp.full((), _RUNNING, int)
        for verdict, holds in reversed(verdicts.items()):
            status = jnp.where(holds, int(verdict), status)
        shown = verdicts[Status.CONVERGED] | verdicts[Status.UNBOUNDED] | (finite & infeasible)
        keep = (carry.points == 0) | shown | (finite & (first | _is_better(here, carry.best, tol)))
        if report is not None:
            # In a batch, a member that has finished still passes through here.
            running = carry.status == _RUNNING
            figures = (point.objective, residuals), (carry.best.objective, carry.best.kkt)
            report(carry.steps, *select(running, *figures), running & (status == _RUNNING))

        stepping = finite & (status == _RUNNING) & (carry.status == _RUNNING)
        iterate = Iterate(point, y, error, tol, idle, stepping)
        retreat = proposal._replace(x=(point.x + carry.anchor) / 2, work=no_work)
        following = when(stepping, lambda: solver.step(problem, iterate, proposal.state), retreat)
        history = carry.history
        if history_length:
            history = history.at[carry.steps].set(jnp.stack([point.objective, *residuals]))
        return _Carry(
            proposal=following,
            best=select(keep, select(returns, rest, here), carry.best),
            status=status,
            steps=carry.steps + stepping.astype(int),
            points=carry.points + 1,
            work=jax.tree.map(jnp.add, carry.work, following.work),
            anchor=jnp.where(finite, point.x, carry.anchor),
            retreats=jnp.where(finite, 0, carry.retreats + 1),
            idle=jnp.where(finite, idle, carry.idle),
            passed=passed,
            rest=rest,
            rested=rested,
            objective=point.objective,
            lowest_error=jnp.where(proposal.progressed, error, jnp.fmin(error, carry.lowest_error)),
            history=history,
        )

    # An infinite weight makes r infinite off zero. A prox of no length moves x into its domain.
    x = problem.confine(problem.penalty.prox(start.x, jnp.zeros_like(start.x)))
    zero, unknown = jnp.zeros((), int), jnp.full((), jnp.inf, x.dtype)
    no_work = counted()
    blank = Judged(x, start.y, unknown, KKT(unknown, unknown, unknown), unknown, x, x)
    carry = _Carry(
        proposal=Proposal(x, start.y, start.state, jnp.array(True), no_work),
        best=blank,
        status=zero + _RUNNING,
        steps=zero,
        points=zero,
        work=no_work,
        anchor=_inside(problem, x),
        retreats=zero,
        idle=zero,
        passed=zero,
        rest=blank,
        rested=jnp.array(False),
        objective=unknown,
        lowest_error=unknown,
        history=jnp.full((history_length, len(History._fields)), jnp.nan, x.dtype),
    )
    carry = jax.lax.while_loop(lambda carry: carry.status == _RUNNING, advance, carry)

    work, gradients = carry.work, gradients_per_point(problem) * carry.points
    with_rows = carry.points * int(problem.num_rows > 0)
    stats = Stats(
        steps=carry.steps,
        function_evaluations=gradients + work.function_evaluations,
        gradient_evaluations=gradients,
        constraint_evaluations=with_rows + work.constraint_evaluations,
        jacobian_evaluations=with_rows,
        hessian_products=work.hessian_products,
        subproblem_iterations=work.subproblem_iterations,
        cg_iterations=work.cg_iterations,
    )
    history = History(*carry.history.T) if history_length else None
    return Outcome(carry.best, carry.status, stats, history, carry.proposal.state)
