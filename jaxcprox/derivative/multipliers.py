"""The multipliers of the bounds, which follow from x and those of the rows."""

import jax
import jax.numpy as jnp

from ..linalg import tolerances
from ..linalg.tolerances import epsilon
from ..linalg.vectors import Rows, Vector, largest
from ..problem.flat_regularizer import FlatRegularizer
from ..problem.standard_form import Problem


def bound_multipliers(
    problem: Problem, x: Vector, gradient: Vector, size: Vector, y: Rows
) -> Vector:
    """The part of `gradient` = ∇f + Jᵀy that ∂r does not balance, at active bounds."""
    if not problem.bounded:
        return jnp.zeros_like(x)
    remainder = -gradient
    if not problem.regularizer.absent:
        remainder -= _nearest_subgradient(problem.regularizer, x, remainder, size)
    remainder = jnp.where(
        jnp.where(remainder > 0, x >= problem.upper, x <= problem.lower), remainder, 0
    )
    rows = problem.bound_rows
    return remainder.at[rows].set(y[-rows.size :]) if rows.size else remainder


def _nearest_subgradient(
    regularizer: FlatRegularizer, x: Vector, target: Vector, size: Vector
) -> Vector:
    """The subgradient of r at x that is nearest to `target`, by a prox with a very short step."""
    magnitude = jax.lax.stop_gradient(jnp.abs(target))
    rate = regularizer.group_max(jnp.maximum(magnitude, epsilon(x) * largest(magnitude)) / size)
    step = tolerances.half_digits(x) / jnp.where(rate > 0, rate, 1)
    trial = x + step * target
    nearest = (trial - regularizer.prox(trial, step)) / step
    if not regularizer.separable:
        return nearest
    # Where r is smooth, its gradient is the same thing without the rounding error.
    smooth = jax.grad(regularizer.value)(x)
    return jnp.where(jnp.isclose(nearest, smooth, rtol=1e-3, atol=0), smooth, nearest)
