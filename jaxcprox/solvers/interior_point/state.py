"""What InteriorPoint carries from one iteration to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg.vectors import Count, Flag, Rows, Scalar, Vector
from .barrier import Unknowns

FILTER_LENGTH = 16
REFERENCES = 4


class Phase(enum.IntEnum):
    START = 0
    """There is no iterate yet."""
    PROJECT = 5
    """The next solve moves x to the rows, which are linear."""
    ESTIMATE = 1
    """The next solve gives least-squares multipliers."""
    BARRIER = 2
    RESTORATION = 3
    POLISH = 4


class Filter(NamedTuple):
    """Pairs that no later point may be worse than in both parts. The oldest is overwritten."""

    pairs: Float[Array, "2 length"]
    """Violations, and values of the barrier objective less its value at the present point."""
    count: Count

    @classmethod
    def empty(cls, like: Array) -> "Filter":
        return cls(jnp.full((2, FILTER_LENGTH), jnp.inf, like.dtype), jnp.zeros((), int))

    def accepts(self, violation: Scalar, change: Scalar) -> Flag:
        return jnp.all((violation < self.pairs[0]) | (change < self.pairs[1]))

    def with_pair(self, violation: Scalar, change: Scalar, wanted: Flag) -> "Filter":
        place = wanted & (jnp.arange(FILTER_LENGTH) == self.count % FILTER_LENGTH)
        pairs = jnp.where(place, jnp.stack([violation, change])[:, None], self.pairs)
        return Filter(pairs, self.count + wanted.astype(int))

    def seen_from(self, change: Scalar) -> "Filter":
        """The filter after a step that changed the barrier objective by this much."""
        return self._replace(pairs=self.pairs - jnp.stack([0 * change, change])[:, None])


class Units(NamedTuple):
    """The scales at the start. They fix the measures of the filter and of progress."""

    variables: Vector
    rows: Rows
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
    length: Scalar
    """Of the last step."""


class Restoration(NamedTuple):
    goal: Scalar
    """The violation at which it ends."""
    mu: Scalar
    """The barrier parameter to return to."""


class Polish(NamedTuple):
    threshold: Scalar
    """The error of the barrier iterate at which the next attempt begins."""
    active: Bool[Array, "sides n+m"]
    """The sides that the last predictor found to be active."""
    steps: Count
    error: Scalar
    length: Scalar
    """Of the last step."""
    saddle: Flag
    """Whether that step met clearly negative curvature."""
    escapes: Count
    proposals: Count
    """How many points of this attempt the loop has seen."""
    attempts: Count


class State(NamedTuple):
    phase: Count
    warm: Flag
    """Whether the next start is an earlier solve's answer."""
    limits: Float[Array, "2 n+m"]
    current: Unknowns
    saved: Unknowns
    """The barrier iterate at which the polish or the restoration began."""
    units: Units
    curvature: Vector
    """The diagonal of the last Hessian."""
    schedule: Schedule
    filter: Filter
    regularisation: Scalar
    """The last shift of the Hessian that was not zero."""
    short_steps: Count
    """How many steps in a row were short. A failed search counts as many."""
    lowest_error: Scalar
    idle_steps: Count
    """Barrier steps since the error was last lowest."""
    restoration: Restoration
    polish: Polish
    starts: Count
    steps: Count
    """Within the present call."""

    def is_in(self, phase: Phase) -> Flag:
        return self.phase == int(phase)

    def entering(self, phase: Phase) -> "State":
        return self._replace(phase=jnp.full_like(self.phase, int(phase)))
