"""The best point, the count of stalled steps, and the one table that sets a status."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg import tolerances
from ..linalg.vectors import Count, Flag, Rows, Scalar, Vector, norm, some
from ..problem.scales import divergence_norm
from ..problem.standard_form import Problem
from ..solution import KKT, NonFinite, Status
from ..steps.infeasibility import is_violated
from ..transforms.trees import select
from . import kkt
from .measurement import Measurement

RUNNING = -1
_PATIENCE, _ACCEPTING = 6, 3
"""Steps in a row without progress that end the solve, and after which `Tolerance.accept` holds."""
_PROGRESS = {True: 0.9, False: 0.999}
"""An error below this share of its lowest value is progress: for a Newton method, and another."""
_MAX_HALVINGS = 20
"""Halvings of a step that ended where a derivative is not finite."""


class Limits(NamedTuple):
    """What is fixed for one solve."""

    tolerance: kkt.Tolerance
    max_steps: Count
    divergence_norm: Scalar
    empty: Flag
    """Whether some limits leave no room."""
    valid: Flag
    """The checks on input that traced values escape."""

    @classmethod
    def of(cls, problem: Problem, tolerance: kkt.Tolerance, steps: Count, x: Vector) -> "Limits":
        lower = jnp.concatenate([problem.lower, problem.row_lower])
        upper, tol = jnp.concatenate([problem.upper, problem.row_upper]), tolerance.target
        empty = some((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
        valid = ~some(jnp.isnan(lower) | jnp.isnan(upper)) & problem.regularizer.is_valid()
        return cls(tolerance, steps, divergence_norm(x), empty, valid & (tol > 0) & (tol < 1))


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
        return cls(point.x, test.y, point.objective, test.kkt, here.violation, test.gradient)

    def is_better(self, old: "EvaluatedPoint", tol: Scalar) -> Flag:
        """Feasible points rank by objective, ahead of the others, which rank by violation."""
        new_ok, old_ok = self.kkt.feasibility <= tol, old.kkt.feasibility <= tol
        among_feasible = ~old_ok | (self.objective <= old.objective)
        return jnp.where(new_ok, among_feasible, ~old_ok & ~(self.violation > old.violation))


class Monitor(NamedTuple):
    """What the points so far have shown."""

    status: Count
    nonfinite: Count
    """The `NonFinite` that would explain the status NONFINITE."""
    best: EvaluatedPoint
    stalled_steps: Count
    """How many steps in a row have made no progress."""
    lowest_errors: Float[Array, " 2"]
    """Of the worst residual and of `Certificate.distance`, since the solver last progressed."""
    first_size: Scalar
    """That of the objective and its terms at the start."""

    @classmethod
    def before(cls, x: Vector, y: Rows) -> "Monitor":
        zero, unknown = jnp.zeros((), int), jnp.full((), jnp.inf, x.dtype)
        blank = EvaluatedPoint(x, y, unknown, KKT(unknown, unknown, unknown), unknown, x)
        return cls(zero + RUNNING, zero, blank, zero, jnp.stack([unknown] * 2), unknown)

    def with_point(self, here: Measurement, limits: Limits, second_order: bool) -> "Monitor":
        new, first, tol = EvaluatedPoint.of(here), here.steps == 0, limits.tolerance.target
        errors = jnp.stack([kkt.worst(new.kkt), here.test.distance])
        progress = here.progressed | some(errors < _PROGRESS[second_order] * self.lowest_errors)
        lowest = jnp.where(here.progressed, errors, jnp.fmin(errors, self.lowest_errors))
        counts = jnp.where(progress, 0, self.stalled_steps + 1), lowest
        # After a start that is not finite, the points that follow have less to tell.
        cause = jnp.where(first & (self.nonfinite != 0), self.nonfinite, here.nonfinite)
        better = here.finite & (first | new.is_better(self.best, tol))
        size = jnp.abs(new.objective) + here.point.gradient_scale + here.point.curvature_scale
        return Monitor(
            self.status,
            jnp.where(limits.valid, cause, int(NonFinite.INPUT)),
            select(better | (first & (here.repeats == 0)), new, self.best),
            *select(here.final, counts, (self.stalled_steps, self.lowest_errors)),
            jnp.where(first, size, self.first_size),
        )

    def passes(self, here: Measurement, limits: Limits) -> Flag:
        """Whether the certificate holds. Only a stall loosens it, and never for feasibility."""
        (target, accept), residuals = limits.tolerance, here.test.kkt
        tol = jnp.where(self.stalled_steps >= _ACCEPTING, accept, target)
        holds = (kkt.worst(residuals) <= tol) & (residuals.feasibility <= target)
        return holds & here.final & (norm(here.point.x) <= limits.divergence_norm)

    @property
    def stalled(self) -> Flag:
        return self.stalled_steps >= _PATIENCE

    def table(self, here: Measurement, limits: Limits) -> Callable[[Flag, Flag], Count]:
        """The status, given whether the confirmation resumes the solve, or is still under way."""
        passes = self.passes(here, limits)
        problem, point, tol = here.problem, here.point, limits.tolerance.target
        stalled, out_of_steps = here.final & self.stalled, here.steps >= limits.max_steps
        broken = ~here.finite & (here.repeats >= jnp.where(here.steps > 0, _MAX_HALVINGS, 1))
        # With curved rows the certificate is local, and any feasible point overrules it.
        infeasible = stalled & ((self.best.kkt if problem.curved else here.test.kkt)[1] > tol)
        infeasible &= kkt.proves_infeasible(problem, point, here.proposed_y, tol)
        far = norm(point.x) > limits.divergence_norm
        diverges = (far | (point.objective < -tolerances.huge(tol))) & ~is_violated(problem, point)
        diverges &= here.finite & (point.objective < -self.first_size / tolerances.significant(tol))
        separable = here.separation.is_shown(ending=passes | stalled | out_of_steps)

        def status(resumed: Flag, waits: Flag) -> Count:
            rows = (
                (Status.NONFINITE, ~limits.valid),
                (Status.INFEASIBLE, limits.empty | infeasible),
                (Status.UNBOUNDED, diverges | separable),
                (Status.NONFINITE, broken),
                (Status.CONVERGED, passes & ~resumed & ~waits),
                (Status.STALLED, stalled & ~passes),
                (Status.MAX_STEPS, out_of_steps & here.final & ~waits),
            )
            found = jnp.full((), RUNNING, int)
            for candidate, holds in reversed(rows):
                found = jnp.where(holds, int(candidate), found)
            return found

        return status

    def with_status(self, here: Measurement, status: Count) -> "Monitor":
        """A verdict that one point shows is returned with that point."""
        verdicts = Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED
        shown = here.finite & some(status == jnp.array([int(v) for v in verdicts]))
        return self._replace(status=status, best=select(shown, EvaluatedPoint.of(here), self.best))
