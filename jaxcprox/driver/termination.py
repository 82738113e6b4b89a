"""When the loop stops, with which status, and at which of its points."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg import tolerances
from ..linalg.vectors import Count, Flag, Rows, Scalar, Vector, dot, norm, ratio, some, total
from ..problem.scales import divergence_norm
from ..problem.standard_form import Point, Problem
from ..solution import KKT, NonFinite, Status
from ..solvers.base import NEWTON_RATE, NOTHING_TO_GAIN, Solver
from ..steps.infeasibility import is_violated
from ..transforms.trees import select
from . import kkt
from .descent import Descent, creeps
from .measurement import Measurement

RUNNING = -1
_PATIENCE = 4
"""Steps in a row without progress that make a stall."""
_NEWTON_PATIENCE = 6
"""The same for a Newton method with no point that passes, which has two restarts to try."""
_MAX_HALVINGS = 20
"""Halvings of a step that ended where a derivative is not finite."""
_SLOWEST_RATE = 0.999
"""At this rate, a first-order method still gains eight digits within its limit on steps."""
_LINEAR_RATE = 0.9
"""An error that shrinks to this share of its lowest value shows progress by a Newton method."""
_POLISHING_RATE = 0.5
"""The same once the test holds, where a step that is more than rounding error gains digits."""
_ACCELERATION = 1e3
"""A hugely negative objective that grows by this factor in a step is about to overflow."""
_CLEAR_FALL = 1e-2
"""The least share by which an unbounded quadratic objective falls on its way to a far point."""


class EvaluatedPoint(NamedTuple):
    """An evaluated point, with all that a Solution reports about it."""

    x: Vector
    y: Rows
    objective: Scalar
    kkt: KKT
    violation: Scalar
    lagrangian_gradient: Vector
    """∇f + Jᵀy."""

    @classmethod
    def of(cls, here: Measurement) -> "EvaluatedPoint":
        point, test = here.point, here.test
        violation = norm(here.problem.violation(point.constraints))
        return cls(point.x, test.y, point.objective, test.kkt, violation, test.lagrangian_gradient)


class TerminationState(NamedTuple):
    """What the points so far have shown."""

    status: Count
    nonfinite: Count
    """The `NonFinite` that would explain the status NONFINITE."""
    nonfinite_points: Count
    """How many of the last points were not finite."""
    started: Flag
    """Whether any point was finite."""
    best: EvaluatedPoint
    """If `has_acceptable`, the point to return at a stall."""
    has_acceptable: Flag
    """Whether `best` passed the test, with no progress since."""
    stalled_steps: Count
    """How many steps in a row have made no progress."""
    length: Scalar
    """Of the last step."""
    support: Scalar
    """The fewest nonzeros in a point that was acceptable."""
    lowest_errors: Float[Array, " 2"]
    """Of the worst residual and of `Certificate.distance`, since the solver last progressed."""
    descent: Descent

    @classmethod
    def before(cls, x: Vector, y: Rows) -> "TerminationState":
        zero, unknown = jnp.zeros((), int), jnp.full((), jnp.inf, x.dtype)
        blank = EvaluatedPoint(x, y, unknown, KKT(unknown, unknown, unknown), unknown, x)
        no = zero > 0
        return cls(
            status=zero + RUNNING,
            nonfinite=zero,
            nonfinite_points=zero,
            started=no,
            best=blank,
            has_acceptable=no,
            stalled_steps=zero,
            length=jnp.zeros_like(unknown),
            support=unknown,
            lowest_errors=jnp.stack([unknown] * 2),
            descent=Descent.before(unknown),
        )


class Termination(NamedTuple):
    """The rules that end one solve."""

    tolerance: kkt.Tolerance
    max_steps: Count
    divergence_norm: Scalar
    """The size of x that counts as divergence."""
    empty: Flag
    """Whether some limits leave no room."""
    valid: Flag
    certified: Flag
    """Whether an earlier solve converged at the start."""
    second_order: bool
    refines: bool
    creeps: bool
    tested: bool
    """Whether a Newton step tests the points that pass."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        tolerance: kkt.Tolerance,
        max_steps: Count,
        x0: Vector,
        certified: Flag,
        solver: Solver,
        tested: bool,
    ) -> "Termination":
        checks = _is_empty(problem), _is_valid(problem, tolerance.target)
        kind = solver.second_order, solver.refines(problem), creeps(problem, solver), tested
        return cls(tolerance, max_steps, divergence_norm(x0), *checks, certified, *kind)

    def _has_all_digits(self, last: TerminationState, step: Measurement, sparser: Flag) -> Flag:
        """Whether another Newton step would gain nothing.

        A small residual still allows a large error in x, if the problem is ill-conditioned or its
        answer is far from the origin.
        """
        tol, plain = self.tolerance.target, step.test.plain_error
        if self.refines:
            return (step.steps > 0) | (plain <= NOTHING_TO_GAIN * tol)
        rate = jnp.minimum(ratio(step.length, last.length), 1)
        near = (step.steps > 0) & (rate * step.length <= tol)
        # In quadratic convergence, the error is now about rate⁴ times the problem's own scale.
        near &= (rate**4 <= tol) | (plain <= tol) | (step.length <= tolerances.roundoff(tol))
        no_gain = (rate > NEWTON_RATE) & ~step.progressed & ~sparser & (step.steps > 1)
        return (plain <= NOTHING_TO_GAIN * tol) | near | no_gain

    def suspects_rounding(
        self, last: TerminationState, now: TerminationState, step: Measurement
    ) -> Flag:
        """Whether to measure the rounding error with care at the next point."""
        slow = step.test.distance >= 0.1 * last.lowest_errors[1]
        slow &= self.second_order | (step.steps % _PATIENCE == 0)
        return slow | (now.stalled_steps > 0) | (step.thorough & now.has_acceptable)

    def update(self, last: TerminationState, step: Measurement) -> TerminationState:
        """The state at the point which `step` has reached."""
        problem, point, finite = step.problem, step.point, step.finite
        here = EvaluatedPoint.of(step)
        tol, error = self.tolerance.target, kkt.worst(here.kkt)
        final, far = finite & ~step.provisional, norm(point.x) > self.divergence_norm
        acceptable = final & ~far & self.tolerance.holds(here.kkt)
        watched = self.creeps or self.tested
        if watched:
            acceptable &= ~step.outdated & ~last.descent.has_strayed(point)

        polishing, errors = acceptable & self.second_order, jnp.stack([error, step.test.distance])
        share = _LINEAR_RATE if self.second_order else _SLOWEST_RATE
        lower = errors < jnp.where(
            polishing, _POLISHING_RATE * last.lowest_errors, share * last.lowest_errors
        )
        # A weight of r may be too small for the test to see, and still be driving entries to zero.
        support = (
            last.support if problem.regularizer.absent else total((point.x != 0).astype(tol.dtype))
        )
        sparser = polishing & (support < last.support)
        advanced = step.progressed | (step.descended & ~polishing) | lower[0] | lower[1] | sparser
        stalled_steps = jnp.where(
            advanced | (_is_clearly_lower(here, last.best, tol) & ~polishing),
            0,
            last.stalled_steps + 1,
        )
        searching = self.second_order & ~acceptable & ~last.has_acceptable
        stalled = final & (stalled_steps >= jnp.where(searching, _NEWTON_PATIENCE, _PATIENCE))
        out_of_steps = final & (step.steps >= self.max_steps)

        finished, resumed = error <= tol, self.certified & (step.steps == 0)
        if self.second_order:
            finished &= self._has_all_digits(last, step, sparser)
            # The data may have changed by less than the test can see, but not a Newton step.
            resumed = self.certified & last.has_acceptable & (step.steps == 1) & ~step.progressed
        # A solver that makes no progress restarts, and may stall on its way back to that point.
        replaces = acceptable & (error <= jnp.maximum(tol, kkt.worst(last.best.kkt)))
        keeps_acceptable = last.has_acceptable & ~(final & (step.progressed | replaces))
        ended = stalled | out_of_steps | (final & resumed)
        descent = last.descent
        if watched:
            feasible = final & (here.kkt.feasibility <= tol)
            descent = descent.update(
                point,
                step.steps,
                tol,
                feasible=feasible,
                passes=acceptable,
                creeps=self.creeps,
            )
            descending = descent.may_go_on(step.steps, tol)
            finished &= ~descending
            # Where the test has been wrong once, only a level objective ends the solve well.
            doubtful = descending & descent.fell_after_passing
            stalled_steps = jnp.where(stalled & doubtful, 0, stalled_steps)
            stalled, ended = stalled & ~doubtful, ended & ~doubtful
        converged = (acceptable & finished) | ((acceptable | keeps_acceptable) & ended)

        infeasible = stalled & ~keeps_acceptable & (here.kkt.feasibility > tol)
        infeasible &= kkt.proves_infeasible(problem, point, step.proposed_y, tol)
        if problem.curved:  # The certificate is then local, and a feasible point refutes it.
            infeasible &= ~(last.best.kkt.feasibility <= tol)
        exhausted = last.nonfinite_points >= jnp.where(last.started, _MAX_HALVINGS, 1)
        conditions = {
            Status.NONFINITE: ~self.valid | (~finite & exhausted & ~self.empty),
            Status.INFEASIBLE: self.empty | infeasible,
            Status.CONVERGED: converged,
            Status.UNBOUNDED: finite & _diverges(problem, point, last.best, far),
            Status.STALLED: stalled,
            Status.MAX_STEPS: out_of_steps,
        }
        status = jnp.full((), RUNNING, int)
        for candidate, holds in reversed(conditions.items()):
            status = jnp.where(holds, int(candidate), status)
        shown = (acceptable & ~keeps_acceptable) | (status == int(Status.UNBOUNDED)) | infeasible
        better = finite & ~keeps_acceptable & ((step.steps == 0) | _is_better(here, last.best, tol))
        lowest = jnp.where(step.progressed, errors, jnp.fmin(errors, last.lowest_errors))
        # After a start that is not finite, the points that follow have less to tell.
        cause = jnp.where(last.started | (last.nonfinite == 0), step.nonfinite, last.nonfinite)
        cause = jnp.where(self.valid, cause, int(NonFinite.INPUT))
        return TerminationState(
            status=status,
            nonfinite=cause,
            nonfinite_points=jnp.where(finite, 0, last.nonfinite_points + 1),
            started=last.started | finite,
            best=select(
                shown | better | (~last.started & (last.nonfinite_points == 0)), here, last.best
            ),
            has_acceptable=acceptable | keeps_acceptable,
            stalled_steps=jnp.where(final, stalled_steps, last.stalled_steps),
            length=jnp.where(final, step.length, last.length),
            support=jnp.where(sparser, support, last.support),
            lowest_errors=jnp.where(final, lowest, last.lowest_errors),
            descent=descent,
        )


def _limits(problem: Problem) -> tuple[Vector, Vector]:
    lower = jnp.concatenate([problem.lower, problem.row_lower])
    return lower, jnp.concatenate([problem.upper, problem.row_upper])


def _is_empty(problem: Problem) -> Flag:
    lower, upper = _limits(problem)
    return some((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))


def _is_valid(problem: Problem, tol: Scalar) -> Flag:
    """The checks on input that traced values escape."""
    lower, upper = _limits(problem)
    known = ~some(jnp.isnan(lower) | jnp.isnan(upper))
    return known & problem.regularizer.is_valid() & (tol > 0) & (tol < 1)


def _is_better(new: EvaluatedPoint, old: EvaluatedPoint, tol: Scalar) -> Flag:
    """Feasible points rank by objective, ahead of the others, which rank by violation."""
    new_ok, old_ok = new.kkt.feasibility <= tol, old.kkt.feasibility <= tol
    among_feasible = ~old_ok | (new.objective <= old.objective)
    return jnp.where(new_ok, among_feasible, ~old_ok & ~(new.violation > old.violation))


def _is_clearly_lower(new: EvaluatedPoint, best: EvaluatedPoint, tol: Scalar) -> Flag:
    """A clear decrease, which near a singularity a solver may take for rounding error."""
    margin = tolerances.inner(tol) * jnp.abs(best.objective)
    feasible = jnp.maximum(new.kkt.feasibility, best.kkt.feasibility) <= tol
    return feasible & (new.objective < best.objective - margin)


def _diverges(problem: Problem, point: Point, best: EvaluatedPoint, far: Flag) -> Flag:
    """Whether a feasible point is `far`, or its objective is accelerating towards overflow."""
    steep = point.objective < -tolerances.huge(point.x)
    # A huge linear cost, such as a mask, falls no faster at the end of a step than over all of it.
    steep &= dot(point.gradient, best.x - point.x) >= 1.5 * (best.objective - point.objective)
    steep &= point.objective < _ACCELERATION * best.objective
    was_feasible = best.kkt.feasibility <= tolerances.significant(point.x)
    # A quadratic falls at least linearly. A slight fall far out comes from rounding in the rows.
    least = _CLEAR_FALL * jnp.abs(best.objective) if problem.objective_structure.quadratic else 0
    decreasing = (point.objective < best.objective - least) | ~was_feasible
    return (far | steep) & decreasing & ~is_violated(problem, point)
