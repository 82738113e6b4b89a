"""What the loop measures at each proposed point, and what it remembers for the next."""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg import tolerances
from ..linalg.vectors import Count, Flag, Rows, Scalar, Vector, dot, largest, some
from ..problem.evaluate import Effort, evaluate, nonfinite_part
from ..problem.scales import Evidence, Scales, rebalanced
from ..problem.standard_form import Point, Problem
from ..solvers.base import Proposal
from ..transforms.trees import select
from . import kkt

_MAX_REEVALUATIONS = 8
"""The limit on evaluations between two steps that settle the units, or shorten an overshoot."""
_SETTLED = 3.0
"""The first step waits until no size changes by more than this factor."""
_OUTDATED = 1e2
"""Later, a size that shrinks by this factor was too large for the KKT test to mean much."""
_NEAR = 1e-2
"""From a point at a greater `Certificate.distance`, the next is not expected to pass."""
_INSIDE = 1e-2
"""How far inside its bounds a start is moved, if a derivative is infinite there."""
_SHORT_STEPS = {True: 3, False: 30}
"""Steps of a Newton method, and of another, in which a tiny entry that is real would be found."""


class Trajectory(NamedTuple):
    """What the loop remembers of the points so far."""

    scales: Scales
    peak_effect: Scalar
    """See `rebalanced`."""
    previous_x: Vector
    """The point that the last step began at."""
    residual: Vector
    """Of stationarity there, and zero for the entries that passed."""
    steps: Count
    reevaluations: Count
    """Evaluations since the last step."""
    short_steps: Count
    """How many steps in a row have hardly moved x."""
    suspect_rounding: Flag
    """Whether the last point's residuals may have been rounding error."""

    @classmethod
    def before(cls, problem: Problem, x: Vector, scales: Scales) -> "Trajectory":
        """`previous_x` begins off the bounds, for a start at which a derivative is infinite."""
        room = _INSIDE * jnp.minimum(jnp.maximum(jnp.abs(x), 1), problem.upper - problem.lower)
        inside = jnp.where(x <= problem.lower, x + room, jnp.where(x >= problem.upper, x - room, x))
        zero, no_effect = jnp.zeros((), int), jnp.zeros((), x.dtype)
        return cls(scales, no_effect, inside, jnp.zeros_like(x), zero, zero, zero, jnp.array(False))


class Measurement(NamedTuple):
    """An evaluated point, and the step that led to it."""

    problem: Problem
    """With the rows that miss only by rounding error forgiven."""
    point: Point
    test: kkt.Certificate
    nonfinite: Count
    """A `NonFinite`."""
    steps: Count
    """How many steps have been taken, with this one."""
    proposed_y: Rows
    """They may be weights that show infeasibility."""
    progressed: Flag
    """Whether the solver saw its own measure decrease."""
    descended: Flag
    """Whether the gradients at both ends show a decrease, which rounding in f may hide."""
    length: Scalar
    """The largest move of an entry, relative to its size."""
    provisional: Flag
    """Whether the loop will evaluate this point again, or a nearer one, before it steps."""
    outdated: Flag
    """Whether it shows that the units which it was judged with were far too large."""
    scales: Scales
    """Those that the point was judged with."""
    unit: Vector
    """The units for the next point."""
    peak_effect: Scalar
    short_steps: Count
    thorough: Flag
    gradients: Count

    @property
    def finite(self) -> Flag:
        return self.nonfinite == 0

    def trajectory(
        self,
        last: Trajectory,
        *,
        stepped: Flag,
        taken: Count | int,
        running: Flag,
        suspect_rounding: Flag,
    ) -> Trajectory:
        # The last scales stay as they were, so that a warm start can repeat the verdict.
        scales = self.scales._replace(unit=jnp.where(running, self.unit, self.scales.unit))
        start = self.point.x, self.test.failing_residual
        previous_x, residual = select(stepped, start, (last.previous_x, last.residual))
        steps, reevaluations = (
            last.steps + jnp.where(stepped, taken, 0),
            jnp.where(stepped, 0, last.reevaluations + 1),
        )
        return Trajectory(
            scales=scales,
            peak_effect=self.peak_effect,
            previous_x=previous_x,
            residual=residual,
            steps=steps,
            reevaluations=reevaluations,
            short_steps=self.short_steps,
            suspect_rounding=suspect_rounding,
        )


def _directional_derivatives(
    trajectory: Trajectory, point: Point, test: kkt.Certificate
) -> tuple[Scalar, Scalar]:
    """The Lagrangian's derivative along the last step, at its start and at its end.

    Their mean is the change in value, as in Hager and Zhang's approximate Wolfe test. Entries that
    pass the KKT test are left out, so the rounding error of a heavy term hides nothing.
    """
    move = point.x - trajectory.previous_x
    move = jnp.where(jnp.abs(move) > point.resolution, move, 0)
    return dot(trajectory.residual, move), dot(test.failing_residual, move)


def measure(
    problem: Problem,
    proposal: Proposal,
    trajectory: Trajectory,
    tol: Scalar,
    *,
    stalled_steps: Count,
    distance: Scalar,
    last_chance: Flag,
    certified: Flag,
    second_order: bool,
    may_shorten: bool,
) -> Measurement:
    """Evaluate and test the proposed point.

    Args:
        stalled_steps: How many steps in a row have made no progress.
        distance: About the last point's `Certificate.distance`.
        last_chance: Whether the steps have run out.
        certified: Whether an earlier solve converged at the start.
        may_shorten: Whether a step that overshot is halved.
    """
    first, no_decrease = trajectory.steps == 0, ~proposal.progressed
    x = problem.snap(proposal.x, proposal.y, tol * trajectory.scales.unit)
    resumed = first & certified
    move = jnp.where(first, 0, jnp.abs(x - trajectory.previous_x))
    length = largest(move / trajectory.scales.size(problem, x))
    short_steps = jnp.where(
        ~first & (length <= tolerances.half_digits(x)), trajectory.short_steps + 1, 0
    )
    stagnant = (short_steps >= _SHORT_STEPS[second_order]) | (stalled_steps >= 2)
    stagnant |= resumed & trajectory.scales.stagnant
    scales = trajectory.scales.moved_to(x, move)._replace(stagnant=stagnant)

    # Probes cost a Newton method little, unless each is a pass over a linear model's data, or the
    # whole solve is one step on a QP.
    cheap = second_order and problem.model is None and problem.constant_hessian is None
    worthwhile = trajectory.suspect_rounding | cheap
    effort = Effort(
        first=first & (trajectory.reevaluations == 0),
        near=distance <= _NEAR,
        thorough=resumed | last_chance | ((no_decrease | (short_steps > 0)) & worthwhile),
        second_order=second_order,
    )
    y = kkt.admissible(problem, proposal.y)
    point, singular, gradients = evaluate(problem, x, y, scales, tol, effort)
    problem, nonfinite = kkt.forgive_constant_rows(problem, point), nonfinite_part(problem, point)
    scales = scales._replace(singular=singular)
    test = kkt.certify(problem, point, y, scales, tol)

    evidence = Evidence(test.terms, ~test.held, test.row_length, test.y)
    unit, peak_effect = rebalanced(problem, point, scales, evidence, first, trajectory.peak_effect)
    unit = jnp.where((nonfinite == 0) & ~resumed, unit, scales.unit)
    # A step that made no progress may have gone far uphill, where the effects are no guide.
    on_course = (nonfinite == 0) & (first | proposal.progressed)
    peak_effect = jnp.where(on_course, peak_effect, trajectory.peak_effect)
    old, new = (jnp.maximum(jnp.abs(x), v) for v in (scales.unit, unit))
    shrunk = old > jnp.where(first, _SETTLED, _OUTDATED) * new
    unsettled = some(shrunk | (first & (new > _SETTLED * old)))

    before, after = _directional_derivatives(trajectory, point, test)
    downhill = (before < 0) & second_order
    # A step that ends climbing more steeply than it began descending has gone too far. If it were
    # let stand, the step back would count as a descent, and the two could alternate for ever.
    overshot = downhill & no_decrease & (before + after > 0) if may_shorten else False
    again = (first & unsettled) | overshot
    return Measurement(
        problem=problem,
        point=point,
        test=test,
        nonfinite=nonfinite,
        steps=trajectory.steps,
        proposed_y=proposal.y,
        progressed=proposal.progressed,
        descended=downhill & (before + after < 0) & test.nearly_feasible,
        length=length,
        provisional=again & (trajectory.reevaluations < _MAX_REEVALUATIONS),
        outdated=unsettled & ~first,
        scales=scales,
        unit=unit,
        peak_effect=peak_effect,
        short_steps=short_steps,
        thorough=effort.thorough,
        gradients=gradients,
    )
