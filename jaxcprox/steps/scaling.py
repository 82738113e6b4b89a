"""The scales of a step, and gradient scaling for methods whose constants have units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ..linalg.vectors import Flag, Rows, Scalar, largest, largest_of, ratio
from ..problem.standard_form import Point, Problem
from ..transforms.batching import cond_any

_SMALL = 1e-2
"""A function whose gradient and curvature are both below this is scaled up to 1.

The value is an empirical choice.
"""
_NONLINEARITY = 30.0
"""The most that a row's second-order change may be of its first-order one, an empirical choice."""


def _within_reach(problem: Problem, point: Point) -> Point:
    """The point with sizes over which the rows are still nearly linear.

    Far from the origin, |x| is no guide to the length of a step. An entry that has travelled keeps
    its size, since a row's gradient may really vanish.
    """
    c, size = point.constraints, point.size
    distance = jnp.minimum(jnp.abs(c - problem.row_lower), jnp.abs(c - problem.row_upper))
    excess = largest(ratio(point.row_curvature, point.row_scale + distance))
    least = problem.regularizer.group_max(point.reach)
    too_long = (excess > _NONLINEARITY) & (size > _NONLINEARITY * least)
    reach = jnp.where(too_long, jnp.maximum(ratio(size, excess), least), size)
    row_scale = point.jacobian.row_norms(reach)
    share = jnp.where(point.row_scale > 0, ratio(row_scale, point.row_scale), 1)
    return point._replace(
        size=reach,
        curvature=point.curvature * (reach / size),
        row_scale=row_scale,
        row_curvature=point.row_curvature * share**2,
    )


def with_step_scales(
    problem: Problem,
    point: Point,
    held: Bool[Array, " n"],
    unconverged: Bool[Array, " n"],
    weakest: Scalar,
) -> Point:
    """The point, with scales for the next step that come from the entries which still need one.

    So a heavy term sets the scale only until it is solved, and a mask never does. The other
    arguments are fields of the point's `Certificate`.
    """
    near = _within_reach(problem, point) if problem.curved else point
    effects = lambda at: (at.gradient_terms * at.size, at.curvature * at.size)
    pairs = (unconverged, near), (~held, point)
    among = [jnp.where(mask, effect, 0) for mask, at in pairs for effect in effects(at)]
    gradient_scale, curvature_scale, terms, cancellation, any_left = largest_of(
        *among, unconverged.astype(point.x.dtype)
    )
    return near._replace(
        unconverged=jnp.where(any_left > 0, unconverged, ~held),
        gradient_scale=jnp.maximum(jnp.where(any_left > 0, gradient_scale, terms), weakest),
        curvature_scale=jnp.where(any_left > 0, curvature_scale, cancellation),
        objective_terms=terms,
        cancellation=cancellation,
    )


class GradientScaling(NamedTuple):
    """Factors on f + r and on each row. A zero `objective` means "not yet known"."""

    objective: Scalar
    rows: Rows

    @classmethod
    def unknown(cls, problem: Problem) -> "GradientScaling":
        return cls(jnp.zeros((), problem.lower.dtype), jnp.zeros_like(problem.row_lower))

    @property
    def known(self) -> Flag:
        return self.objective > 0

    def fixed_at(
        self,
        point: Point,
        max_gradient: ArrayLike | None,
        *,
        scale_up: bool = True,
        equalise: bool = False,
        infinity_norm: bool = False,
    ) -> "GradientScaling":
        """The scaling at `point`, unless it is already known.

        Each function's gradient is scaled down to at most `max_gradient`, as in (6.3) of Curtis, Qu
        and Robinson, and None means no scaling. With `scale_up`, a small function gets size 1.
        With `equalise`, every row then gets the size of the largest. A row is measured by its
        2-norm, or by its `infinity_norm`, which takes one product with Jᵀ for each row.
        """

        def factor(gradient_norm: Array, change: Array, equalise: bool) -> Array:
            if max_gradient is None:
                return jnp.ones_like(gradient_norm)
            size = jnp.maximum(gradient_norm, change / largest(point.size))
            capped = jnp.where(gradient_norm > max_gradient, max_gradient / gradient_norm, 1)
            to_one = (size > 0) & (size < _SMALL) & scale_up
            found = jnp.where(to_one, ratio(jnp.ones_like(size), size), capped)
            if not equalise:
                return found
            common = jnp.minimum(largest(found * size), jnp.asarray(max_gradient, size.dtype))
            return jnp.where(size > 0, jnp.maximum(found, ratio(common, size)), found)

        objective = factor(
            largest(point.gradient), point.gradient_scale + point.curvature_scale, False
        )
        if infinity_norm and self.rows.size:
            row_norms = cond_any(~self.known, lambda: _largest_entries(point), self.rows)
        else:
            row_norms = point.jacobian.row_norms(jnp.ones_like(point.x))
        rows = factor(row_norms, point.row_curvature, equalise)
        keep = lambda old, new: jnp.where(self.known, old, new)
        return GradientScaling(keep(self.objective, objective), keep(self.rows, rows))


def _largest_entries(point: Point) -> Rows:
    """The ∞-norm of each row of J."""
    m, dtype = point.constraints.size, point.x.dtype
    of_row = lambda j: largest(point.jacobian.rmv(jax.nn.one_hot(j, m, dtype=dtype)))
    return jax.lax.map(of_row, jnp.arange(m))
