"""Evidence that the loss of a linear model has no minimiser, as when the classes are separable.

The evidence is a ray along which no sample's loss rises, some fall, and r does not grow.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg import tolerances
from ..linalg.operator import Samples
from ..linalg.vectors import Flag, Scalar, Vector, largest, some
from ..problem.standard_form import Point, Problem
from ..regularizers.sets import ConvexSet

_FAR = 1e3
"""r is tried at this multiple of the move, and may grow by its reciprocal."""
_LEAST_CHANGE = 0.1
"""A Newton step on an exponential tail changes some score by about 1."""


def _is_ray(problem: Problem, x: Vector, move: Vector, change: Samples, slack: float) -> Flag:
    """`change` is that in the scores. A `slack` share of the largest may go the wrong way."""
    assert problem.model is not None
    wrong, size = problem.model.loss.adverse_changes(change)
    r = problem.regularizer.value
    blocked = (move != 0) & jnp.isfinite(jnp.where(move > 0, problem.upper, problem.lower))
    free = ~some(blocked) & (r(x + _FAR * move) <= (1 + 1 / _FAR) * r(x))
    return free & (size > _LEAST_CHANGE) & (wrong <= slack * size)


class Separation(NamedTuple):
    """The fields are constants unless the problem could have such a ray."""

    scores: Samples | None = None
    objective: Scalar | None = None
    certain: Flag | None = None
    """Whether x itself is such a ray, or the intercept alone, or a step after which f is level."""
    partial: Flag | None = None
    """Whether the last long step was nearly one, as when one feature separates a few samples."""

    @classmethod
    def before(cls, problem: Problem) -> "Separation":
        model, no = problem.model, jnp.array(False)
        if model is None or not model.loss.may_lack_minimiser or problem.num_rows:
            return cls()
        if problem.regularizer.entries_of(ConvexSet).any():
            return cls()
        unknown = jnp.full((), jnp.nan, problem.lower.dtype)
        return cls(jnp.broadcast_to(unknown, model.scores_shape), unknown, no, no)

    def at(self, problem: Problem, point: Point, move: Vector) -> "Separation":
        if self.scores is None or self.partial is None or problem.model is None or not point.fit:
            return self
        assert self.objective is not None
        x, scores, slack = point.x, point.fit.scores, tolerances.coarse(move)
        change = scores - self.scores
        move = jnp.where(jnp.abs(move) > slack * point.size, move, 0)
        long = largest(change) > _LEAST_CHANGE
        partial = jnp.where(long, _is_ray(problem, x, move, change, slack), self.partial)
        complete = _is_ray(problem, x, x, scores, 0) | problem.model.loss.lacks_intercept(scores)
        level = self.objective - point.objective <= tolerances.half_digits(x) * jnp.abs(
            point.objective
        )
        return Separation(scores, point.objective, complete | (partial & level), partial)

    def is_shown(self, ending: Flag) -> Flag | bool:
        """Any other step is weaker evidence, so it counts only if the solve would end anyway."""
        if self.certain is None or self.partial is None:
            return False
        return self.certain | (ending & self.partial)
