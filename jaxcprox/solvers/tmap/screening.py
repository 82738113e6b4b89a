"""Our addition: which of the coordinates at zero may move in the next step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ...linalg.vectors import Count, Flag, Scalar, Vector, largest, ratio, total
from ...transforms.control import inner_loop
from ...transforms.lowering import on_cpu
from .partition import Partition
from .terms import Terms

# These constants are empirical choices.
_NEAR = 0.9
"""A coordinate whose gradient is this share of its weight is likely to leave zero soon."""
_LEAST_ENTERING_SHARE = 0.7
"""The bisection accepts any count from this share of the limit up to the limit, to end early."""
_MAX_BISECTIONS = 20
"""Scores that are tied at the threshold cannot be separated, so the bisection needs a limit."""
_GRID = np.concatenate([[-1, 0], np.linspace(0, 1, 31)[1:-1] ** 2, [0.99]])
"""An accelerator tries these thresholds all at once, in place of the bisection."""


class WorkingSet(NamedTuple):
    used: Bool[Array, " n"]
    complete: Flag
    """Whether it holds every coordinate that violates the optimality conditions."""


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    above: Scalar
    """How many scores exceed `low`."""
    bisections: Count


def pressure(r: Terms, x: Vector, gradient: Vector) -> Vector:
    """The gradient as a share of the weight that holds each coordinate at zero."""
    has_room = jnp.where(jnp.where(x == 0, gradient <= 0, x > 0), r.upper > 0, r.lower < 0)
    shares = jnp.where(has_room & (r.lower < r.upper), ratio(jnp.abs(gradient), r.l1), 0)
    if not r.groups:
        return shares
    of_group = ratio(r.groups.norms(r.beyond_l1(gradient)), r.groups.weight)
    at_zero = (r.groups.weight > 0) & (r.groups.norms(x) == 0)
    return jnp.where(at_zero, jnp.minimum(of_group, shares), shares)


def _cut(score: Vector, allowed: Scalar) -> Scalar:
    """A threshold that about `allowed` scores in [−1, 1] exceed. Sorting costs a whole step."""
    count = lambda level: total((score > level).astype(score.dtype))
    if not on_cpu():
        levels = jnp.asarray(_GRID, score.dtype)
        return levels[jnp.sum(jax.vmap(count)(levels[:-1]) > allowed)]

    def bisect(bracket: _Bracket) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        above = count(middle)
        enough = above >= _LEAST_ENTERING_SHARE * allowed
        return _Bracket(
            low=jnp.where(enough, middle, bracket.low),
            high=jnp.where(enough, bracket.high, middle),
            above=jnp.where(enough, above, bracket.above),
            bisections=bracket.bisections + 1,
        )

    def too_many(bracket: _Bracket) -> Flag:
        return (bracket.above > allowed) & (bracket.bisections < _MAX_BISECTIONS)

    top = jnp.ones_like(allowed)
    start = _Bracket(-top, top, count(-top), jnp.zeros((), int))
    return inner_loop(too_many, bisect, start, hoist=False).low


def screened(
    partition: Partition, least: ArrayLike, support_share: ArrayLike, most: float, near: bool
) -> WorkingSet:
    """The coordinates that would move, but of those at zero only the steepest.

    The limit on their number is `support_share` of the support, clipped to [`least`, `most`]. If
    `near`, any room is filled with those that have nearly left zero.
    """
    x, r, gradient = partition.x, partition.r, partition.reduced_gradient
    at_kink, squares = (x == 0) & (r.l1 > 0), gradient * (gradient / partition.metric)
    if r.groups:
        at_origin = (r.groups.weight > 0) & (r.groups.norms(x) == 0)
        at_kink, squares = (
            at_kink | at_origin,
            jnp.where(at_origin, r.groups.total(squares), squares),
        )
    entering = at_kink & partition.free
    score = jnp.where(entering, squares, 0)
    # The others rank below zero, by how far they are from entering.
    shortfall = jnp.minimum(pressure(r, x, partition.gradient) - 1, 0) / (1 - _NEAR) if near else -1
    score = jnp.where(entering, ratio(score, largest(score)), jnp.where(at_kink, shortfall, -1))
    allowed = support_share * total((x != 0).astype(x.dtype))
    allowed = jnp.clip(allowed, jnp.asarray(least, x.dtype), most)
    level = _cut(score, allowed)
    used = jnp.where(at_kink, score > level, partition.free) | partition.active
    return WorkingSet(used, level <= 0)
