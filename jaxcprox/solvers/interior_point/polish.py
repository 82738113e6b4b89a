"""Newton's method on the active set, which makes zeros, bounds and multipliers exact.

It is a primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002). An entry is held while
it is on a bound or a kink with a multiplier of the right sign, and a step stops each entry at the
first one that it meets. A row is held while it has a multiplier, or is violated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...linalg import tolerances
from ...linalg.saddle import PrimalDual, joined
from ...linalg.vectors import Rows, Scalar, Vector, largest, ratio
from ...problem import stationarity
from .barrier import Barrier, Unknowns
from .evaluation import Local
from .newton import Equations

_MARGIN = 4
"""The polish aims this far below `tol`, since only the loop measures the functions' errors."""


def snapped(barrier: Barrier, at: Unknowns, active: Bool[Array, "sides n+m"]) -> Unknowns:
    """The iterate with its active sides at zero distance, and no multiplier for the other rows."""
    n, active = at.v.size - at.y.size, active & barrier.present
    at_lower = active[0] & ~(active[1] & (at.d[1] < at.d[0]))
    v = jnp.where(at_lower, barrier.lower, jnp.where(active[1], barrier.upper, at.v))
    if barrier.has_kinks:
        v = jnp.where(active[2] & active[3], 0, v)
    y = jnp.where(at_lower, -at.z[0], jnp.where(active[1], at.z[1], 0))[n:]
    return at._replace(v=v, y=jnp.where(barrier.fixed[n:], at.y, y))


class Face(NamedTuple):
    """The equations of one step."""

    equations: Equations
    gradient: PrimalDual
    residual: Rows
    lower: Vector
    upper: Vector
    """The bounds, narrowed to the orthant in which the ℓ1 terms are linear."""
    side: Rows
    """The sign that each row's multiplier must have, or 0 for an equality."""
    error: Scalar
    """The largest residual on this face, in multiples of about what the KKT test allows."""

    def stepped(
        self, at: Unknowns, here: Local, dv: PrimalDual, dy: Rows
    ) -> tuple[Unknowns, Scalar]:
        """The next iterate, and the length of the step."""
        n = here.x.size
        x, y = jnp.clip(here.x + dv[:n], self.lower, self.upper), here.y + dy
        y = jnp.where(self.equations.rows & (y * self.side >= 0), y, 0)
        return at._replace(v=joined(x, at.v[n:]), y=y), largest(dv[:n] / here.size[:n])


def face_at(barrier: Barrier, here: Local, curvature: Vector, tol: Scalar) -> Face:
    x, c, y, n, rounding = here.x, here.c, here.y, here.x.size, tolerances.roundoff(here.x)
    lower, upper, gradient = barrier.lower[:n], barrier.upper[:n], here.lagrangian_gradient[:n]
    error = rounding * (curvature * jnp.abs(x) + here.scale / here.size[:n])
    allowed, left = stationarity.allowance(here.terms[:n], error, tol / _MARGIN), gradient
    if barrier.has_kinks:
        l1, sign = barrier.l1[:n], jnp.where(x == 0, -jnp.sign(gradient), jnp.sign(x))
        lower = jnp.where((l1 > 0) & (sign >= 0), jnp.maximum(lower, 0), lower)
        upper = jnp.where((l1 > 0) & (sign <= 0), jnp.minimum(upper, 0), upper)
        left = stationarity.elastic_residual(x, gradient, l1, jnp.zeros_like(x))
    at_lower, at_upper = x <= lower, x >= upper
    passes = stationarity.binding(left, at_lower, at_upper) | (jnp.abs(left) <= allowed)
    held = (at_lower | at_upper) & passes

    low, high = barrier.lower[n:], barrier.upper[n:]
    (row_terms,) = here.jacobian.abs_mv(jnp.abs(x)[None])
    slack = rounding * row_terms + rounding**2 * here.size[n:]
    side = jnp.where(
        y != 0, jnp.sign(y), (c > high + slack).astype(x.dtype) - (c < low - slack).astype(x.dtype)
    )
    rows, side = (side != 0) | barrier.fixed[n:], jnp.where(barrier.fixed[n:], 0, side)
    residual = jnp.where(rows, c - jnp.where(side > 0, high, low), 0)

    gradient = jnp.where(held, 0, left)
    errors = joined(ratio(gradient, allowed), ratio(residual, slack + rounding * here.size[n:]))
    equations = Equations(
        jnp.pad(barrier.l2[:n], (0, y.size)), jnp.zeros_like(y), jnp.pad(~held, (0, y.size)), rows
    )
    return Face(
        equations, jnp.pad(gradient, (0, y.size)), residual, lower, upper, side, largest(errors)
    )
