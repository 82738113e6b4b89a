"""When the loop stops, with which status, and at which of its points."""

from typing import NamedTuple

import jax.numpy as jnp

from .linalg.vectors import Count, Flag, Rows, Scalar, Vector, epsilon, largest, norm
from .problem import kkt
from .problem.evaluate import is_finite
from .problem.standard_form import Point, Problem
from .solution import KKT, Status
from .solvers.base import Proposal
from .steps.ray import horizon
from .trees import select

RUNNING = -1
_PATIENCE = 4
"""Steps in a row without progress that make a stall."""
_RETREATS = 20
"""Halvings of a step that ended where a derivative is not finite."""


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


class Standing(NamedTuple):
    """What the points so far have shown."""

    status: Count
    points: Count
    retreats: Count
    """How many of the last points were not finite."""
    best: Judged
    rest: Judged
    rested: Flag
    """Whether `rest` passed the test, with no progress at it or since."""
    idle: Count
    passed: Count
    """How many points have passed the test since the objective became level."""
    objective: Scalar
    lowest_error: Scalar

    @classmethod
    def before(cls, x: Vector, y: Rows) -> "Standing":
        zero, unknown = jnp.zeros((), int), jnp.full((), jnp.inf, x.dtype)
        blank = Judged(x, y, unknown, KKT(unknown, unknown, unknown), unknown, x, x)
        counts = zero + RUNNING, zero, zero
        return cls(*counts, blank, blank, jnp.array(False), zero, zero, unknown, unknown)


class Referee(NamedTuple):
    problem: Problem
    tolerance: kkt.Tolerance
    max_steps: Count
    x0: Vector
    certified: Flag
    """Whether an earlier solve converged at `x0`."""

    def judge(self, point: Point, y: Rows) -> tuple[Judged, Scalar]:
        """The point with its residuals, and the largest of them under strict scales."""
        y = kkt.admissible(self.problem, point, y, self.tolerance.aim)
        residuals, error = kkt.measure(self.problem, point, y, self.tolerance)
        violation = norm(self.problem.violation(point.constraints))
        slope = point.gradient + point.jacobian.rmv(y)
        return Judged(point.x, y, point.objective, residuals, violation, slope, point.size), error

    def update(
        self, last: Standing, step: Proposal, point: Point, here: Judged, error: Scalar, k: Count
    ) -> Standing:
        """The standing at `point`, which `step`, the k-th, has reached."""
        tol, finite, first = self.tolerance.aim, is_finite(point), last.points == last.retreats
        improved = step.progressed | (error < 0.9 * last.lowest_error)
        improved |= _is_record(here, last.best, tol)
        idle = jnp.where(improved, 0, last.idle + 1)
        stalled = idle >= _PATIENCE

        # The strict scales are the aim. Where rounding stops a solver short, the test stands.
        passes = self.tolerance.holds(here.kkt)
        level = jnp.abs(point.objective - last.objective) <= tol * point.force
        passed = jnp.where(level, last.passed + passes.astype(int), 0)
        # A slow method is still gaining digits when its objective looks level.
        patience = jnp.maximum(jnp.where(k < self.max_steps, k // 4, 0), _PATIENCE)
        settled = stalled | (passed >= patience) | (first & self.certified)
        far = largest(point.x) > horizon(self.x0)
        converged = ~far & ((error <= tol) | (settled & passes))
        # An idle solver restarts, and may stall on its way back to the point that it had.
        resting = finite & passes & ~far
        rested = ~improved & (resting | last.rested)
        rest, returns = select(resting, here, last.rest), stalled & rested & ~converged

        infeasible = finite & stalled & ~rested & (here.kkt.feasibility > tol)
        infeasible &= kkt.proves_infeasible(self.problem, point, step.y, tol)
        no_way_back = last.retreats >= jnp.where(first, 1, _RETREATS)
        empty = _is_empty(self.problem)
        verdicts = {
            Status.NONFINITE: ~_is_valid(self.problem, tol) | (~finite & no_way_back & ~empty),
            Status.INFEASIBLE: empty | infeasible,
            Status.CONVERGED: finite & (converged | returns),
            Status.UNBOUNDED: finite & _diverges(self.problem, point, last.best, far),
            Status.STALLED: finite & stalled,
            Status.MAX_STEPS: finite & (k >= self.max_steps),
        }
        status = jnp.full((), RUNNING, int)
        for verdict, holds in reversed(verdicts.items()):
            status = jnp.where(holds, int(verdict), status)
        shown = verdicts[Status.CONVERGED] | verdicts[Status.UNBOUNDED] | infeasible
        keep = (last.points == 0) | shown | (finite & (first | _is_better(here, last.best, tol)))
        return Standing(
            status=status,
            points=last.points + 1,
            retreats=jnp.where(finite, 0, last.retreats + 1),
            best=select(keep, select(returns, rest, here), last.best),
            rest=rest,
            rested=rested,
            idle=jnp.where(finite, idle, last.idle),
            passed=passed,
            objective=point.objective,
            lowest_error=jnp.where(step.progressed, error, jnp.fmin(error, last.lowest_error)),
        )


def _limits(problem: Problem) -> tuple[Vector, Vector]:
    lower = jnp.concatenate([problem.lower, problem.row_lower])
    return lower, jnp.concatenate([problem.upper, problem.row_upper])


def _is_empty(problem: Problem) -> Flag:
    lower, upper = _limits(problem)
    return jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))


def _is_valid(problem: Problem, tol: Scalar) -> Flag:
    """The checks on input that traced values escape."""
    lower, upper = _limits(problem)
    known = ~jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
    return known & problem.penalty.is_valid() & (tol > 0) & (tol < 1)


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
