"""The partition of the coordinates in section 3 of Wu and Xie, with a ridge, bounds and groups.

Zero and the bounds cut each axis into intervals, on which r is smooth. A coordinate is active
(the paper's I⁺) if it is within ε of an end of its interval and descent leads towards that end.
The others are free (I⁻). Without bounds, the intervals are the half-lines of I⁻⁺ and I⁻⁻. A group
follows the same rule on its ray from zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...linalg.packing import Packing
from ...linalg.vectors import Flag, Scalar, Vector, clip, dot, ratio
from .terms import Rays, Terms


class Partition(NamedTuple):
    """The index sets at x, with what a step needs to know of each coordinate."""

    x: Vector
    gradient: Vector
    """g = ∇f."""
    reduced_gradient: Vector
    """g + ω, the gradient of f + r within the intervals. It is zero on I⁺."""
    low: Vector
    """The lower end of each interval."""
    high: Vector
    metric: Vector
    """The diagonal matrix that takes the place of the paper's identity."""
    free: Bool[Array, " n"]
    """I⁻, less the coordinates that are outside the working set."""
    active: Bool[Array, " n"]
    """I⁺, less the coordinates that a proximal gradient step would leave where they are."""
    r: Terms
    rays: Rays | None

    def packed(self, packing: Packing) -> "Partition":
        """The padding is neither free nor active."""
        r, rays = self.r.packed(packing), None
        if self.rays and r.groups:
            rays = Rays(r.groups, *map(packing.gather, self.rays[1:]))
        free, active = packing.gather(self.free), packing.gather(self.active)
        x, gradient, reduced, low, high, metric = map(packing.take, self[:6])
        return Partition(x, gradient, reduced, low, high, metric, free, active, r, rays)

    def projected(self, v: Vector) -> Vector:
        """The paper's 𝒫. A group that has passed its origin stops there."""
        v = clip(v, self.low, self.high)
        if not self.rays:
            return v
        return jnp.where((self.rays.groups.weight > 0) & (self.rays.along(v) <= 0), 0, v)

    def trial(self, newton: Vector, t: Scalar, safeguard: Flag) -> tuple[Vector, Bool[Array, " n"]]:
        """The paper's x(t), and the coordinates that take a proximal gradient step to reach it.

        With the `safeguard` of Algorithm 4.1, the free ones take such a step too.
        """
        x, proximal = self.x, self.active | (self.free & safeguard)
        new = jnp.where(self.free, self.projected(x + t * newton), x)
        shrunk = self.r.prox(x - t * self.gradient / self.metric, t / self.metric)
        return jnp.where(proximal, shrunk, new), proximal


def _rays(r: Terms, x: Vector, gradient: Vector, metric: Vector) -> tuple[Rays, Vector]:
    """The rays and the groups' norms. A group at zero curves as it would after a prox step."""
    assert r.groups is not None
    weight, norms, pull = r.groups.weight, r.groups.norms(x), -r.beyond_l1(gradient)
    strength = r.groups.norms(pull)
    direction = jnp.where(norms > 0, ratio(x, norms), ratio(pull, strength))
    radius = jnp.where(norms > 0, norms, (strength - weight) / metric)
    curvature = jnp.where(radius > 0, ratio(weight, radius), 0)
    return Rays(r.groups, jnp.where(weight > 0, direction, 0), curvature), norms


def partition_at(
    r: Terms,
    x: Vector,
    gradient: Vector,
    metric: Vector,
    margin: Vector,
    movable: Bool[Array, " n"] | bool = True,
) -> tuple[Partition, Scalar]:
    """The partition for ε = `margin`, and the norm of the residual that defines μ below (3.1)."""
    gradient = jnp.where(movable, gradient, 0)
    prox_residual = jnp.where(movable, x - r.prox(x - gradient / metric, 1 / metric), 0)
    # ε_k = min(ε, π_k), where π_k is the norm of that residual.
    margin = jnp.minimum(margin, jnp.sqrt(dot(prox_residual, metric * prox_residual) / metric))
    positive = jnp.where(x == 0, gradient <= 0, x > 0)
    low = jnp.where((r.l1 > 0) & positive, jnp.maximum(r.lower, 0), r.lower)
    high = jnp.where((r.l1 > 0) & ~positive, jnp.minimum(r.upper, 0), r.upper)
    reduced = gradient + jnp.where(x == 0, 0, r.l2 * x) + jnp.where(positive, r.l1, -r.l1)
    active, rays = (low >= high) | jnp.isinf(r.l2) | jnp.logical_not(movable), None
    if r.groups:
        rays, norms = _rays(r, x, gradient, metric)
        reduced += r.groups.weight * rays.direction
        inward = rays.along(jnp.where(rays.direction == 0, 0, reduced)) >= 0
        active |= (r.groups.weight > 0) & (norms <= margin) & inward
    active |= jnp.where(reduced > 0, x - low <= margin, (reduced < 0) & (high - x <= margin))
    residual = jnp.where(active, metric * prox_residual, reduced)
    reduced = jnp.where(active, 0, reduced)
    free, moving = ~active, active & (prox_residual != 0)
    if rays:
        rays = rays._replace(direction=jnp.where(free, rays.direction, 0))
    partition = Partition(x, gradient, reduced, low, high, metric, free, moving, r, rays)
    return partition, jnp.sqrt(dot(residual, residual / metric))
