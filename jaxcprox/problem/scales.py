"""What a solve learns about each variable: its scale, and whether a bound of it is singular.

| Term | Meaning |
|---|---|
| unit | The typical magnitude of a variable. It scales the steps, and says what is negligible. |
| size | max(abs(x), unit) |
| resolution | The error that is tolerated in an entry of x |
| singular bound | A bound at which the gradient is infinite, as 0 is for x·log x |

A unit is 1 unless the problem shows that to be wrong by more than a factor of `_UNIT_MARGIN`.
The numerical constants in this module are empirical choices.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..linalg import tolerances
from ..linalg.tolerances import epsilon, tiny
from ..linalg.vectors import Flag, Rows, Scalar, Vector, dot, largest, largest_of, ratio
from .standard_form import Point, Problem

_UNIT_MARGIN = 10.0
"""A unit stands while it is within this factor of the length that the problem suggests."""
_RAISE_FACTOR = 1e3
"""At the first point, a unit is raised only if it is too small by more than this factor."""
_RETURNED = 1e-2
"""An entry below this share of its former extent has returned to zero, as far as units go."""
_UNIT_DROP = 1e3
"""An entry's former magnitude loosens its resolution only up to this multiple of its unit."""
_ROUNDING = 10.0
"""The error that x may have from rounding, in units of ε·|x|."""
VANISHED = 1e-6
"""An entry that has shrunk by this factor has gone to zero. It is about 10ε in float32."""
_APPROACH = 1e-2
"""The fraction of its distance from a singular bound that an entry keeps in one step. Near the
bound the fraction shrinks with the distance, down to the square of this."""
_ROW_NOISE = 100
"""A row's magnitude counts as rounding error below this many ε of its `row_scale`."""
_LEAST_DIVERGENCE = 1e12
"""The least factor in `divergence_norm`. It applies in float32, where 10/ε is only 8e7."""
_STORED_KEYS = ("unit", "origin", "travel", "move", "singular", "stagnant")
"""For the fields of `Scales`. Pickles hold these, so a change needs a step in `migration.py`."""


class Scales(NamedTuple):
    """The state that is carried from step to step, and to a warm start."""

    unit: Vector
    origin: Vector
    """Where the solve began, or the first of a chain of warm starts."""
    travel: Vector
    """The farthest that each entry has been from there."""
    move: Vector
    """The size of each entry's last move that was not zero."""
    singular: Bool[Array, "2 n"]
    """Whether the gradient is infinite at the lower bound, and at the upper, as for x·log x."""
    stagnant: Flag
    """Whether the last few steps have hardly moved x."""

    @classmethod
    def at_start(cls, problem: Problem, x: Vector) -> "Scales":
        x = problem.clip_to_bounds(x)
        common = jnp.where(largest(x) > epsilon(x), jnp.minimum(largest(x), 1), 1)
        unit = jnp.where(
            x == 0, common, jnp.clip(common, jnp.abs(x) / _UNIT_MARGIN, _UNIT_MARGIN * jnp.abs(x))
        )
        zero, regular = jnp.zeros_like(x), jnp.zeros((2, x.size), bool)
        return cls(_within_bounds(problem, unit), x, zero, zero, regular, jnp.array(False))

    def to_dict(self) -> dict[str, Array]:
        """The form that a Solution stores."""
        return dict(zip(_STORED_KEYS, self, strict=True))

    @classmethod
    def from_dict(cls, stored: dict[str, Array]) -> "Scales":
        return cls(*(stored[key] for key in _STORED_KEYS))

    def within_range(self, problem: Problem) -> "Scales":
        """For scales that were stored in a narrower dtype."""
        return self._replace(unit=_within_bounds(problem, self.unit))

    def moved_to(self, x: Vector, move: Vector) -> "Scales":
        travel = jnp.fmax(self.travel, jnp.abs(x - self.origin))
        return self._replace(travel=travel, move=jnp.where(move > 0, move, self.move))

    def size(self, problem: Problem, x: Vector) -> Vector:
        """max(|x|, unit), raised to its maximum among the entries that r couples."""
        return problem.regularizer.group_max(jnp.maximum(jnp.abs(x), self.unit))

    @property
    def start_size(self) -> Vector:
        """|origin|, or 1 where that is zero."""
        return jnp.where(self.origin == 0, 1, jnp.abs(self.origin))

    def clearance(self, problem: Problem, x: Vector) -> Vector:
        """The distance to the nearest singular bound."""
        if not problem.may_be_singular:
            return jnp.full_like(x, jnp.inf)
        below = jnp.where(self.singular[0], x - problem.lower, jnp.inf)
        return jnp.minimum(below, jnp.where(self.singular[1], problem.upper - x, jnp.inf))

    def resolution(self, problem: Problem, x: Vector, tol: Scalar, mixing: Scalar) -> Vector:
        """How far each entry may be from the answer, and still count as being there.

        It is the entry's rounding error, plus tol^1.5 of its magnitude. That magnitude is capped
        at the distance travelled, so that a shift of the origin does not loosen the test. A step
        mixes the entries, so a tiny one is also allowed a fraction `mixing` of the rounding error
        of its unit. An exact zero has no error.
        """
        rounding, travel = _ROUNDING * epsilon(x), self.travel
        former = jnp.minimum(jnp.minimum(travel, self.start_size), _UNIT_DROP * self.unit)
        tolerated = tol**1.5 * jnp.clip(jnp.abs(x), jnp.sqrt(tol) * former, travel)
        tolerated += mixing * rounding * jnp.minimum(self.unit, self.start_size)
        tolerated = jnp.minimum(tolerated, tol * self.clearance(problem, x))
        return jnp.where(
            x == 0, 0, rounding * jnp.abs(x) + tolerated
        ) + problem.regularizer.spectral_error(x)

    def vanished(self, x: Vector) -> Bool[Array, " n"]:
        return jnp.abs(x) <= self.negligible()

    def negligible(self) -> Vector:
        """The magnitude below which an entry counts as zero, relative to what it once was.

        An entry that has always been tiny may be truly nonzero, so it counts as zero only once
        the iterates are `stagnant`.
        """
        before = jnp.where(
            self.stagnant, self.start_size, jnp.minimum(self.travel, self.start_size)
        )
        return VANISHED * jnp.minimum(before, self.unit)


def _within_bounds(problem: Problem, unit: Vector) -> Vector:
    """Cap each unit at the width of its bounds, and keep its square in the dtype's range."""
    width = problem.upper - problem.lower
    unit = jnp.where(width > 0, jnp.minimum(unit, width), unit) if problem.bounded else unit
    return jnp.clip(unit, tolerances.least_unit(unit), 1 / tolerances.sqrt_tiny(unit))


def on_bounds(problem: Problem, scales: Scales, x: Vector) -> Bool[Array, "2 n"]:
    """Which entries are on their lower bounds, and on their upper ones.

    A singular bound cannot be reached, so there it is enough to be as near as the dtype allows.
    """
    limits = problem.limits
    return jnp.abs(x - limits) <= jnp.where(scales.singular, 2 * _nearest(limits), 0)


def _nearest(limits: Array) -> Array:
    """The least distance from each bound that the dtype resolves."""
    return jnp.where(jnp.isfinite(limits), epsilon(limits) * jnp.abs(limits) + tiny(limits), 0)


def off_singular_bounds(problem: Problem, scales: Scales, x: Vector, dtype: Any) -> Vector:
    """x, moved so that rounding it to `dtype` does not put it where the gradient is infinite."""
    if not problem.may_be_singular:
        return x
    limits = problem.limits
    margins = jnp.where(scales.singular & (x != limits), _nearest(limits.astype(dtype)), 0)
    return jnp.clip(
        x, limits[0] + margins[0].astype(x.dtype), limits[1] - margins[1].astype(x.dtype)
    )


def step_bounds(problem: Problem, scales: Scales, x: Vector) -> tuple[Vector, Vector]:
    """Bounds for the next step that keep it off singular ones: the fraction-to-boundary rule."""
    limits = problem.limits
    gap = jnp.where(scales.singular, x - limits, 0)
    fraction = jnp.clip(jnp.abs(gap) / scales.start_size, _APPROACH**2, _APPROACH)
    kept = jnp.minimum(jnp.maximum(fraction * jnp.abs(gap), _nearest(limits)), jnp.abs(gap))
    lower, upper = limits + jnp.sign(gap) * kept
    return lower, upper


class Evidence(NamedTuple):
    """What a point shows about the units."""

    terms: Vector
    """The size of the terms in each entry of the Lagrangian's gradient."""
    free: Bool[Array, " n"]
    """The entries that no bound or kink holds. The gradient says nothing of the others' units."""
    row_length: Vector
    """The move in each variable that changes some row by its own magnitude."""
    y: Rows
    """The multipliers, which weight the rows in the Lagrangian's curvature."""


def row_evidence(problem: Problem, point: Point) -> Rows:
    """The reciprocal of each row's magnitude, or zero where that is only rounding error."""
    c = point.constraints
    distance = jnp.minimum(jnp.abs(c - problem.row_lower), jnp.abs(c - problem.row_upper))
    magnitude = point.row_terms + distance
    return jnp.where(magnitude > _ROW_NOISE * epsilon(c) * point.row_scale, 1 / magnitude, 0)


def rebalanced(
    problem: Problem,
    point: Point,
    scales: Scales,
    evidence: Evidence,
    first: Flag,
    peak_effect: Scalar,
) -> tuple[Vector, Scalar]:
    """New units, such that a move of one unit in any variable has about the same effect.

    `peak_effect` is the largest effect that an entry has had so far. It is returned too, updated.

    The rows count only at the `first` point, before rounding has blurred their zeros. After that
    a unit is only lowered or restored, since the size of x itself follows a variable that grows.
    """
    unit, terms, free = scales.unit, evidence.terms, evidence.free
    row_length = jnp.where(first, evidence.row_length, jnp.inf)
    x, size, curvature = jnp.abs(point.x), point.size, point.curvature
    gradient = jnp.where(free, jnp.abs(point.gradient), 0)
    # The length of a Newton step in each entry alone, and the decrease that it predicts.
    newton = jnp.where(curvature > 0, size * ratio(terms, curvature), jnp.inf)
    decrement = jnp.where(curvature > 0, gradient * jnp.minimum(newton, size / epsilon(x)), 0)
    # `effect` is the largest change in the objective that one entry accounts for. An entry that
    # returns to zero keeps its effect, or the units would shrink with it.
    extent = jnp.minimum(jnp.minimum(scales.travel, size), scales.clearance(problem, point.x))
    extent = jnp.maximum(x, jnp.where(free, extent, 0))
    effect_over = lambda move: move * (gradient + curvature * (move / size)) + decrement
    effects, returned = effect_over(extent), x < _RETURNED * extent
    effect, of_the_rest, present = largest_of(
        effects, jnp.where(returned, decrement, effects), effect_over(x)
    )
    # But it does not gain an effect that no entry ever had. In a·exp(k·t), the curvature in a
    # explodes as k grows, and in its old unit the allowance for rounding would outgrow f. The other
    # curvatures are inflated by then too, so such a point does not raise the peak.
    trusted = first | (of_the_rest >= effect)
    peak_effect = jnp.where(first, effect, jnp.fmax(peak_effect, jnp.where(trusted, present, 0)))
    # Curvature may also grow with the multipliers of degenerate rows, whose entries do go to zero.
    of_rows = dot(jnp.abs(evidence.y), point.row_curvature) if problem.curved else 0
    effect = jnp.where(trusted, effect, jnp.minimum(effect, peak_effect + of_rows))
    # The move in each entry that has that effect, to second order or to first.
    by_objective = jnp.minimum(
        jnp.where(curvature > 0, jnp.sqrt(size) * jnp.sqrt(ratio(effect, curvature)), jnp.inf),
        jnp.where(gradient > 0, ratio(effect, gradient), jnp.inf),
    )
    by_objective = jnp.where(effect > 0, by_objective, jnp.inf)
    if problem.bounded:
        # A mask (a huge linear cost) has a steep gradient, but its entry must still reach a bound.
        room = jnp.abs(point.x - jnp.where(point.gradient > 0, problem.lower, problem.upper))
        by_objective = jnp.maximum(by_objective, jnp.where(newton > room, room, 0))
    length = jnp.minimum(by_objective, row_length)
    # A large term elsewhere says nothing about this variable, so only its own terms raise a unit.
    own = jnp.minimum(jnp.where(terms > 0, newton, jnp.inf), row_length)
    least = jnp.where(jnp.isfinite(own), jnp.minimum(length, own) / _UNIT_MARGIN, 0)
    least = jnp.where(first, least, jnp.minimum(least, scales.start_size))
    # A unit that is too small costs only a few steps, so it stands unless it is far off.
    least = jnp.where(~first | (least > _RAISE_FACTOR * unit), least, 0)
    wanted = jnp.clip(unit, least, _UNIT_MARGIN * length)
    return _within_bounds(problem, jnp.where(jnp.isnan(wanted), unit, wanted)), peak_effect


def divergence_norm(x: Vector) -> Scalar:
    """The ∞-norm of a point so far from x that x is lost in its rounding error."""
    return jnp.maximum(1, largest(x)) * max(10 / epsilon(x), _LEAST_DIVERGENCE)
