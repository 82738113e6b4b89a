"""The partition of the coordinates in section 3 of Wu and Xie, extended to a ridge and bounds.

Zero and the bounds cut each axis into intervals, on which r is smooth. A coordinate is active
(the paper's I⁺) if it is within ε of an end of its interval and descent leads towards that end.
The others are free (I⁻). Without bounds, the intervals are the half-lines of I⁻⁺ and I⁻⁻.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ...linalg.packing import Packing
from ...linalg.vectors import Count, Flag, Scalar, Vector, clip, dot, largest, total
from ...regularizers.base import threshold
from ...transforms.control import inner_loop

_LEAST_ENTERING_SHARE = 0.7
"""The bisection accepts any count from this share of the limit up to the limit, to end early."""
_MAX_BISECTIONS = 20
"""Scores that are tied at the threshold cannot be separated, so the bisection needs a limit."""


class Separable(NamedTuple):
    """r(x) = Σ l1·|x| + ½·l2·x², within bounds. The paper's h has l1 = γ and nothing else."""

    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector

    def prox(self, v: Vector, step: Vector) -> Vector:
        shrunk = jnp.sign(v) * jnp.maximum(jnp.abs(v) - threshold(self.l1, step), 0)
        return clip(shrunk / (1 + self.l2 * step), self.lower, self.upper)

    def decrease(self, x: Vector, new: Vector) -> Scalar:
        """r(x) − r(new), without cancellation between coordinates."""
        terms = self.l1 * (jnp.abs(x) - jnp.abs(new)) + self.l2 * (x - new) * (x + new) / 2
        return total(jnp.where(x == new, 0, terms))


class Partition(NamedTuple):
    """The index sets at x, with what a step needs to know of each coordinate."""

    x: Vector
    gradient: Vector
    """g = ∇f."""
    reduced_gradient: Vector
    """g + ω, the gradient of f + r within the intervals. It is zero on I⁺."""
    low: Vector
    """The lower end of each interval. On I⁻, the projection 𝒫 clips to [`low`, `high`]."""
    high: Vector
    metric: Vector
    """The diagonal matrix that takes the place of the paper's identity."""
    free: Bool[Array, " n"]
    """I⁻, less the coordinates that `limit_entering` keeps at zero."""
    active: Bool[Array, " n"]
    """I⁺, less the coordinates that a proximal gradient step would leave where they are."""
    r: Separable

    def packed(self, packing: Packing) -> "Partition":
        """The padding is neither free nor active."""
        free, active = packing.gather(self.free), packing.gather(self.active)
        return jax.tree.map(packing.take, self)._replace(free=free, active=active)


def partition_at(
    r: Separable, x: Vector, gradient: Vector, metric: Vector, margin: Vector
) -> tuple[Partition, Scalar]:
    """The partition for ε = `margin`, and the norm of the residual that defines μ below (3.1)."""
    prox_residual = x - r.prox(x - gradient / metric, 1 / metric)
    # ε_k = min(ε, π_k), where π_k is the norm of that residual.
    margin = jnp.minimum(margin, jnp.sqrt(dot(prox_residual, metric * prox_residual) / metric))
    positive = jnp.where(x == 0, gradient <= 0, x > 0)
    low = jnp.where((r.l1 > 0) & positive, jnp.maximum(r.lower, 0), r.lower)
    high = jnp.where((r.l1 > 0) & ~positive, jnp.minimum(r.upper, 0), r.upper)
    reduced = gradient + jnp.where(x == 0, 0, r.l2 * x) + jnp.where(positive, r.l1, -r.l1)
    active = jnp.where(reduced > 0, x - low <= margin, (reduced < 0) & (high - x <= margin))
    active |= (low >= high) | jnp.isinf(r.l2)
    residual = jnp.where(active, metric * prox_residual, reduced)
    reduced = jnp.where(active, 0, reduced)
    free, moving = ~active, active & (prox_residual != 0)
    partition = Partition(x, gradient, reduced, low, high, metric, free, moving, r)
    return partition, jnp.sqrt(dot(residual, residual / metric))


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    above: Scalar
    """How many scores exceed `low`."""
    bisections: Count


def limit_entering(
    partition: Partition, least: ArrayLike, support_share: ArrayLike, most: float
) -> Partition:
    """Our addition: of the free coordinates at zero, keep those with the largest scaled gradients.

    The limit on their number is `support_share` of the support, clipped to [`least`, `most`].
    """
    x, gradient = partition.x, partition.reduced_gradient
    at_kink = (x == 0) & (partition.r.l1 > 0)
    # XLA would turn a division by a root into `rsqrt`, which is slow on a CPU.
    score = jnp.where(
        at_kink & partition.free, jnp.sqrt(gradient * (gradient / partition.metric)), 0
    )
    count = lambda mask: total(mask.astype(score.dtype))
    allowed = jnp.clip(support_share * count(x != 0), jnp.asarray(least, score.dtype), most)

    # Sorting would cost more than the whole remainder of a step, so bisect on a threshold.
    def bisect(bracket: _Bracket) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        above = count(score > middle)
        enough = above >= _LEAST_ENTERING_SHARE * allowed
        return _Bracket(
            low=jnp.where(enough, middle, bracket.low),
            high=jnp.where(enough, bracket.high, middle),
            above=jnp.where(enough, above, bracket.above),
            bisections=bracket.bisections + 1,
        )

    def too_many(bracket: _Bracket) -> Flag:
        return (bracket.above > allowed) & (bracket.bisections < _MAX_BISECTIONS)

    start = _Bracket(jnp.zeros_like(allowed), largest(score), count(score > 0), jnp.zeros((), int))
    bracket = inner_loop(too_many, bisect, start, hoist=False)
    return partition._replace(free=partition.free & (~at_kink | (score > bracket.low)))
