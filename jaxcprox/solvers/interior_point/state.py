"""What InteriorPoint carries from one iteration to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg import tolerances
from ...linalg.vectors import Count, Flag, Rows, Scalar, Vector
from ...problem.standard_form import Problem
from .barrier import Barrier, Unknowns, limits_of

FILTER_LENGTH = 16
_REFERENCES = 4
BLOCKED = 40
"""At this value of `State.short_steps`, the line search has failed. It is an empirical choice."""


class Settings(NamedTuple):
    """The fields of `InteriorPoint`."""

    initial_barrier: Scalar
    bound_push: Scalar
    fraction_to_boundary: Scalar
    max_corrections: Count
    max_refinements: Count
    adaptive: bool


class Phase(enum.IntEnum):
    """PROJECT and ESTIMATE take one solve each, and then the next phase follows."""

    START = 0
    """There is no iterate yet."""
    PROJECT = 1
    """The solve moves x to the rows of a QP."""
    ESTIMATE = 2
    """The solve gives least-squares multipliers."""
    BARRIER = 3
    RESTORATION = 4
    POLISH = 5


class Filter(NamedTuple):
    """Pairs that no later point may be worse than in both parts. The oldest is overwritten."""

    pairs: Float[Array, "2 length"]
    """Violations, and values of the barrier objective less its value at the present point."""
    added: Count

    @classmethod
    def empty(cls, like: Array) -> "Filter":
        return cls(jnp.full((2, FILTER_LENGTH), jnp.inf, like.dtype), jnp.zeros((), int))

    def accepts(self, violation: Scalar, change: Scalar) -> Flag:
        return jnp.all((violation < self.pairs[0]) | (change < self.pairs[1]))

    def with_pair(self, violation: Scalar, change: Scalar, wanted: Flag) -> "Filter":
        place = wanted & (jnp.arange(FILTER_LENGTH) == self.added % FILTER_LENGTH)
        pairs = jnp.where(place, jnp.stack([violation, change])[:, None], self.pairs)
        return Filter(pairs, self.added + wanted.astype(int))

    def seen_from(self, change: Scalar) -> "Filter":
        """The filter after a step that changed the barrier objective by this much."""
        return self._replace(pairs=self.pairs - jnp.stack([0 * change, change])[:, None])


class Units(NamedTuple):
    """The scales at the start. They fix the measures of the filter and of progress."""

    variables: Vector
    rows: Rows
    row_slopes: Rows
    """The first-order part of `rows`, where there is one."""
    objective: Scalar
    violation: Scalar
    """The first violation, or 1 if that is larger."""
    divergence: Scalar
    """The size of x at which the solve gives up."""


class Schedule(NamedTuple):
    """The barrier parameter."""

    mu: Scalar
    adaptive: Flag
    references: Float[Array, " references"]
    """The last few KKT errors that counted as progress."""

    @classmethod
    def at(cls, mu: Scalar) -> "Schedule":
        return cls(mu, jnp.array(False), jnp.full(_REFERENCES, jnp.inf, mu.dtype))


class Restoration(NamedTuple):
    goal: Scalar
    """The violation at which it ends."""
    mu: Scalar
    """The barrier parameter to return to."""
    first: Unknowns
    """The first iterate, from which it tries once more before it gives up on curved rows."""
    least: Scalar
    """The violation at which the first try ended, or infinity."""
    disproved: Flag
    """Whether a least violation shows nothing: some iterate nearly met the rows, or the two tries
    ended at different violations, so that a third might find a lower one."""

    @property
    def retried(self) -> Flag:
        return self.least < jnp.inf


class Polish(NamedTuple):
    threshold: Scalar
    """The error of the barrier iterate at which the next attempt begins."""
    active: Bool[Array, "sides n+m"]
    """The sides that the last predictor found to be active."""
    steps: Count
    error: Scalar
    length: Scalar
    """Of the last step."""
    shrinking: Flag
    """Whether that was clearly shorter than the one before it."""
    saddle: Flag
    """Whether that step met clearly negative curvature."""
    early: Flag
    """Whether this attempt began because the barrier phase was stuck."""
    escapes: Count
    proposals: Count
    """How many points of this attempt the loop has seen."""
    attempts: Count


class State(NamedTuple):
    phase: Count
    warm: Flag
    """Whether the next start is an earlier solve's answer."""
    limits: Float[Array, "2 n+m"]
    pins: Vector
    """The value at which each masked entry is held, and infinity for the others."""
    current: Unknowns
    saved: Unknowns
    """The barrier iterate at which the polish or the restoration began."""
    units: Units
    curvature: Vector
    """The diagonal of the last Hessian."""
    schedule: Schedule
    least_mu: Scalar
    """Zero, unless the aim is a point on the central path."""
    filter: Filter
    regularisation: Scalar
    """The last shift of the Hessian that was not zero."""
    shifted: Flag
    """Whether the last step needed one."""
    short_steps: Count
    """How many steps in a row were short. A very short one counts as several."""
    expected_error: Scalar
    """After a long step, rows that agree with each other are met better than this."""
    contradictions: Count
    """How many such steps in a row have left an error that rounding the data could explain."""
    lowest_error: Scalar
    stalled_steps: Count
    """Barrier steps since the error was last lowest."""
    restoration: Restoration
    polish: Polish
    starts: Count
    steps: Count
    """Within the present call."""
    handed_over: Flag
    """Whether the last call ended with a point for the loop to judge."""

    @classmethod
    def before(cls, problem: Problem, *, warm: bool) -> "State":
        limits = limits_of(problem)
        x, y = jnp.zeros_like(problem.lower), jnp.zeros_like(problem.row_lower)
        sides = jnp.zeros(Barrier.of(problem, limits).present.shape, x.dtype)
        zero, none, no = jnp.zeros((), x.dtype), jnp.zeros((), int), jnp.array(False)
        blank = Unknowns(sides[0], y, sides, sides)
        threshold = zero + tolerances.half_digits(x)
        return cls(
            phase=none + int(Phase.START),
            warm=jnp.array(warm),
            limits=limits,
            pins=x + jnp.inf,
            current=blank,
            saved=blank,
            units=Units(x, y, y, zero, zero, zero),
            curvature=x,
            schedule=Schedule.at(zero),
            least_mu=zero,
            filter=Filter.empty(x),
            regularisation=zero,
            shifted=no,
            short_steps=none,
            expected_error=zero + jnp.inf,
            contradictions=none,
            lowest_error=zero,
            stalled_steps=none,
            restoration=Restoration(zero + jnp.inf, zero, blank, zero + jnp.inf, no),
            polish=Polish(threshold, sides > 0, none, zero, zero, no, no, no, none, none, none),
            starts=none,
            steps=none,
            handed_over=no,
        )

    def is_in(self, phase: Phase) -> Flag:
        return self.phase == int(phase)

    def entering(self, phase: Phase) -> "State":
        """Each phase has a filter and a record of progress of its own."""
        return self._replace(
            phase=jnp.full_like(self.phase, int(phase)),
            filter=Filter.empty(self.curvature),
            short_steps=jnp.zeros_like(self.steps),
            lowest_error=jnp.full_like(self.lowest_error, jnp.inf),
            stalled_steps=jnp.zeros_like(self.steps),
        )
