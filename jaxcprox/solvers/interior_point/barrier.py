"""The barrier problem: its unknowns, and how Newton's equations reduce to v and y.

With v = (x, s), the rows become c(x) = s, and every limit is a bound on v. A term l1·|x| becomes
l1·t with the two further sides t − x ≥ 0 and t + x ≥ 0. Each side has a distance d and a multiplier
z. The distances are unknowns of their own, so they keep their digits where x is far from zero.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg.saddle import PrimalDual, joined
from ...linalg.vectors import Flag, Rows, Scalar, Vector, total
from ...problem.standard_form import Problem

Sides = Float[Array, "sides n+m"]
"""A row for the lower limits, one for the upper limits and, if there is an r, two for its kinks."""


def over_sides(combine: Callable[[Array, Array], Array], sides: Sides) -> PrimalDual:
    """Written out, since XLA's own reduction along a short first axis is ten times slower."""
    return functools.reduce(combine, sides)


class Unknowns(NamedTuple):
    """An iterate, or a direction. For an absent side, d and z are 1 or 0 respectively."""

    v: PrimalDual
    y: Rows
    d: Sides
    z: Sides


class Barrier(NamedTuple):
    """The data of the barrier problem. The regularizer's weights are padded to the length of v."""

    lower: PrimalDual
    upper: PrimalDual
    present: Bool[Array, "sides n+m"]
    l1: PrimalDual
    l2: PrimalDual

    @classmethod
    def of(cls, problem: Problem, limits: Float[Array, "2 n+m"]) -> "Barrier":
        (lower, upper), zero = limits, jnp.zeros_like(limits[0])
        if problem.regularizer.absent:
            return cls(lower, upper, jnp.isfinite(limits) & (lower < upper), zero, zero)
        weights = problem.regularizer.elastic_weights(problem.lower)
        l1, l2 = (jnp.pad(weight, (0, problem.num_rows)) for weight in weights)
        held = jnp.isinf(l1) | jnp.isinf(l2)
        lower, upper = (jnp.where(held, 0, v) for v in (lower, upper))
        l1, l2 = (jnp.where(lower == upper, 0, v) for v in (l1, l2))
        bounds = [jnp.isfinite(limit) & (lower < upper) for limit in (lower, upper)]
        kink = (l1 > 0) & (lower < 0) & (upper > 0)
        return cls(lower, upper, jnp.stack([*bounds, kink, kink]), l1, l2)

    @property
    def has_kinks(self) -> bool:
        return len(self.present) > 2

    @property
    def fixed(self) -> Bool[Array, " n+m"]:
        return self.lower == self.upper

    @property
    def linear_cost(self) -> PrimalDual:
        """The gradient of l1·|x| where the bounds fix the sign of x."""
        return self.l1 * jnp.where(self.lower >= 0, 1, jnp.where(self.upper <= 0, -1, 0)).astype(
            self.l1.dtype
        )

    def without_objective(self, wanted: Flag) -> "Barrier":
        if not self.has_kinks:
            return self
        present = self.present & ~(wanted & (jnp.arange(4) >= 2))[:, None]
        l1, l2 = (jnp.where(wanted, 0, v) for v in (self.l1, self.l2))
        return self._replace(present=present, l1=l1, l2=l2)

    def masked(self, sides: Sides | Scalar, absent: float = 0) -> Sides:
        return jnp.where(self.present, sides, absent)

    def mean(self, sides: Sides) -> Scalar:
        count = total(self.present.astype(sides.dtype))
        return total(self.masked(sides)) / jnp.maximum(count, 1)

    def force(self, z: Sides) -> PrimalDual:
        """The sides' part of the Lagrangian's gradient."""
        z = self.masked(z)
        return z[1] - z[0] + (z[2] - z[3] + self.linear_cost if self.has_kinks else 0)

    def distances(self, v: PrimalDual, gap: PrimalDual) -> Sides:
        """Those of an interior v, with t = |x| + `gap`."""
        sides = [v - self.lower, self.upper - v]
        if self.has_kinks:
            sides += [gap + (jnp.abs(v) - v), gap + (jnp.abs(v) + v)]
        return self.masked(jnp.stack(sides), 1)

    def moved(self, move: PrimalDual) -> Sides:
        """The change in the distances from the limits when v moves."""
        return self.masked(jnp.pad(jnp.stack([move, -move]), ((0, len(self.present) - 2), (0, 0))))

    def consistent(self, v: PrimalDual, d: Sides) -> tuple[PrimalDual, Sides]:
        """v and d without the drift between them. Near a limit, d has more digits."""
        room = self.masked(d, jnp.inf)
        at_lower = (room[0] <= room[1]) & (room[0] < jnp.abs(self.lower) / 4)
        at_upper = (room[1] < room[0]) & (room[1] < jnp.abs(self.upper) / 4)
        v = jnp.where(at_lower, self.lower + d[0], jnp.where(at_upper, self.upper - d[1], v))
        exact = self.distances(v, jnp.minimum(d[-1], d[-2]))
        kept = jnp.pad(jnp.stack([at_lower, at_upper]), ((0, len(d) - 2), (0, 0))) | (exact <= 0)
        return v, jnp.where(kept, d, exact)

    def weight(self, at: Unknowns) -> PrimalDual:
        """Σ, the curvature that the sides add."""
        w = self.masked(at.z / at.d)
        if not self.has_kinks:
            return w[0] + w[1]
        return w[0] + w[1] + jnp.where(self.present[2], 4 / (1 / w[2] + 1 / w[3]), 0)

    def gradient(self, at: Unknowns, targets: Sides | Scalar) -> PrimalDual:
        """The sides' part of the right-hand side, for a step that brings each d·z to its target."""
        pull = self.masked(targets / at.d)
        if not self.has_kinks:
            return pull[1] - pull[0]
        below, above = self._kink_shares(at)
        kink = 2 * (above * pull[2] - below * pull[3]) + (below - above) * self.l1
        return pull[1] - pull[0] + jnp.where(self.present[2], kink, self.linear_cost)

    def _kink_shares(self, at: Unknowns) -> tuple[PrimalDual, PrimalDual]:
        first, second = at.z[2] / at.d[2], at.z[3] / at.d[3]
        return first / (first + second), second / (first + second)

    def direction(
        self, at: Unknowns, targets: Sides | Scalar, dv: PrimalDual, dy: Rows
    ) -> Unknowns:
        """The whole Newton direction, from its parts in v and y."""
        pull, w, sides = targets / at.d, at.z / at.d, [dv, -dv]
        if self.has_kinks:
            (below, above), dt = (
                self._kink_shares(at),
                (pull[2] + pull[3] - self.l1) / (w[2] + w[3]),
            )
            sides += [dt - 2 * above * dv, dt + 2 * below * dv]
        dd = self.masked(jnp.stack(sides))
        return Unknowns(dv, dy, dd, self.masked(pull - at.z - w * dd))

    def cost_change(self, direction: Unknowns) -> PrimalDual:
        """The change in the ℓ1 terms along a direction, which is linear."""
        if not self.has_kinks:
            return jnp.zeros_like(direction.v)
        return self.linear_cost * direction.v + self.l1 * (direction.d[2] + direction.d[3]) / 2

    def pushed_inside(
        self, v: PrimalDual, distance: PrimalDual, share: Scalar | float
    ) -> PrimalDual:
        """v, at least `distance` from each limit, or this `share` of the room between the two."""
        margin = jnp.minimum(distance, share * (self.upper - self.lower))
        return jnp.clip(v, self.lower + margin, self.upper - margin)

    def centred_duals(self, d: Sides, mu: Scalar) -> Sides:
        """Multipliers with d·z = μ, except that a kink's two add up to its weight."""
        z = mu / d
        if self.has_kinks:
            z = jnp.concatenate([z[:2], self.l1 * d[:1:-1] / (d[2] + d[3])])
        return self.masked(z, 1)


def limits_of(problem: Problem) -> Float[Array, "2 n+m"]:
    return jnp.stack(
        [joined(problem.lower, problem.row_lower), joined(problem.upper, problem.row_upper)]
    )


def x_of(problem: Problem, barrier: Barrier, v: PrimalDual) -> Vector:
    """The x in v. Rounding may have left it just outside its bounds."""
    n = problem.lower.size
    return jnp.clip(v[:n], barrier.lower[:n], barrier.upper[:n])
