"""What the loop measures at each proposed point, and what it remembers for the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg import tolerances
from ..linalg.vectors import Count, Flag, Rows, Scalar, Vector, largest, norm, some
from ..problem.evaluate import Effort, evaluate, nonfinite_part
from ..problem.scales import Evidence, Scales, rebalanced
from ..problem.standard_form import Point, Problem
from ..solvers.base import UNMOVED_STEPS, Proposal
from . import kkt
from .separation import Separation

_MAX_REPEATS = 8
"""The limit on evaluations between two steps that settle the units."""
_UNSETTLED = 3.0, 100.0
"""A point is evaluated again if it changes a size by this factor: at the start, and later."""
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
    violation: Scalar
    """That of the last point."""
    unmoved_steps: Count
    """How many steps in a row have not halved it."""
    moved_limits: Float[Array, "2 m"] | None
    """See `kkt.limits_within_rounding`. They are NaN until they move."""
    separation: Separation
    steps: Count
    repeats: Count
    """Evaluations since the last step."""
    short_steps: Count
    """How many steps in a row have hardly moved x."""

    @classmethod
    def before(cls, problem: Problem, x: Vector, scales: Scales) -> "Trajectory":
        """`previous_x` begins off the bounds, for a start at which a derivative is infinite."""
        room = _INSIDE * jnp.minimum(jnp.maximum(jnp.abs(x), 1), problem.upper - problem.lower)
        inside = jnp.where(x <= problem.lower, x + room, jnp.where(x >= problem.upper, x - room, x))
        none, zero = jnp.zeros((), int), jnp.zeros((), x.dtype)
        rounded = problem.num_rows and problem.data_epsilon > tolerances.epsilon(x)
        limits = jnp.full((2, problem.num_rows), jnp.nan, x.dtype) if rounded else None
        separation = Separation.before(problem)
        return cls(scales, zero, inside, zero + jnp.inf, none, limits, separation, none, none, none)


class Measurement(NamedTuple):
    """An evaluated point, and the step that led to it."""

    problem: Problem
    """With the limits of its rows moved, where only rounding contradicts them."""
    point: Point
    test: kkt.Certificate
    violation: Scalar
    nonfinite: Count
    """A `NonFinite`."""
    separation: Separation
    steps: Count
    """How many steps have been taken, with this one."""
    repeats: Count
    proposed_y: Rows
    """They may be weights that show infeasibility."""
    progressed: Flag
    """Whether the solver saw its own measure decrease."""
    length: Scalar
    """The largest move of an entry, relative to `Point.extent`."""
    final: Flag
    """False if the loop will evaluate this point again, or a nearer one, before it steps."""
    restarts: Flag | bool
    """Whether the limits have just moved, so that the solver must begin again."""
    scales: Scales
    """Those that the point was judged with."""
    gradients: Count

    @property
    def finite(self) -> Flag:
        return self.nonfinite == 0


def measure(
    problem: Problem,
    proposal: Proposal,
    last: Trajectory,
    tol: Scalar,
    *,
    stalled_steps: Count,
    distance: Scalar,
    warm: Flag,
    second_order: bool,
) -> tuple[Measurement, Trajectory]:
    """Evaluate and test the proposed point. The trajectory is that for a repeat.

    Args:
        stalled_steps: How many steps in a row have made no progress.
        distance: About the last point's `Certificate.distance`.
        warm: Whether an earlier solve converged at the start.
    """
    first, limits = last.steps == 0, last.moved_limits
    if limits is not None:
        given = jnp.stack([problem.row_lower, problem.row_upper])
        problem = problem.with_row_limits(*jnp.where(jnp.isnan(limits), given, limits))
    x = problem.snap(proposal.x, proposal.y, tol * last.scales.unit)
    move = jnp.where(first, 0, jnp.abs(x - last.previous_x))
    length = largest(move / last.scales.size(problem, x))
    short = jnp.where(~first & (length <= tolerances.half_digits(x)), last.short_steps + 1, 0)
    stagnant = (short >= _SHORT_STEPS[second_order]) | (stalled_steps >= 2)
    scales = last.scales.moved_to(x, move)
    scales = scales._replace(stagnant=stagnant | (first & warm & scales.stagnant))

    # Rounding error is measured with care once it may be all that is left. That waits for a step
    # if each probe is a pass over a linear model's data, or the whole solve is one step on a QP.
    cheap = problem.model is None and problem.constant_hessian is None
    idle = (~proposal.progressed | (short > 0)) if cheap else short > 1
    thorough = (first & warm) | (second_order & idle) | (stalled_steps > 0)
    effort = Effort(first & (last.repeats == 0), distance <= _NEAR, thorough, second_order)
    y = kkt.admissible(problem, proposal.y)
    point, singular, gradients = evaluate(problem, x, y, scales, tol, effort)
    problem, nonfinite = kkt.without_constant_rows(problem, point), nonfinite_part(problem, point)
    scales, finite = scales._replace(singular=singular), nonfinite == 0
    test, violation = (
        kkt.certify(problem, point, y, scales, tol),
        norm(problem.violation(point.constraints)),
    )

    evidence = Evidence(test.terms, ~test.held, test.row_length, test.y)
    unit, peak_effect = rebalanced(problem, point, scales, evidence, first, last.peak_effect)
    # The units stand where they repeat the verdict of an earlier solve.
    unit = jnp.where(finite & ~(first & warm & (kkt.worst(test.kkt) <= tol)), unit, scales.unit)
    # A step that made no progress may have gone far uphill, where the effects are no guide.
    peak_effect = jnp.where(finite & (first | proposal.progressed), peak_effect, last.peak_effect)
    old, new = (jnp.maximum(jnp.abs(x), v) for v in (scales.unit, unit))
    unsettled = some(
        jnp.maximum(old / new, jnp.where(first, new / old, 0)) > jnp.where(first, *_UNSETTLED)
    )

    unmoved = jnp.where(violation > last.violation / 2, last.unmoved_steps + 1, 0)
    restarts = False
    if limits is not None:
        stuck = ~proposal.progressed | (unmoved >= UNMOVED_STEPS) if second_order else stagnant
        within, moved = kkt.limits_within_rounding(problem, point)
        restarts = finite & stuck & within & (test.kkt.feasibility > tol) & jnp.isnan(limits[0, 0])
        limits = jnp.where(restarts, moved, limits)
    separation = last.separation.at(problem, point, x - last.previous_x)
    here = Measurement(
        problem=problem,
        point=point,
        test=test,
        violation=violation,
        nonfinite=nonfinite,
        separation=separation,
        steps=last.steps,
        repeats=last.repeats,
        proposed_y=proposal.y,
        progressed=proposal.progressed,
        length=largest(move / point.extent(tol)),
        final=finite & ~((unsettled & (last.repeats < _MAX_REPEATS)) | restarts),
        restarts=restarts,
        scales=scales,
        gradients=gradients,
    )
    return here, last._replace(
        scales=scales._replace(unit=unit),
        peak_effect=peak_effect,
        violation=jnp.where(here.final, violation, last.violation),
        unmoved_steps=jnp.where(here.final, unmoved, last.unmoved_steps),
        moved_limits=limits,
        separation=separation,
        repeats=last.repeats + 1,
        short_steps=short,
    )
