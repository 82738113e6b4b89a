"""The stationarity part of the KKT test: what r and the bounds leave of a gradient.

The loop's certificate uses it, and so does a solver that must know when to hand a point over.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..linalg.tolerances import epsilon, tiny
from ..linalg.vectors import Scalar, Vector
from ..regularizers import Entropy
from .scales import Scales, on_bounds
from .standard_form import Point, Problem

_GROUP_SPREAD = 100.0
"""Where r couples entries, they share a prox step. It may be this much too long for some."""


def allowance(terms: Vector, error: Vector, tol: Scalar) -> Vector:
    """What each entry may miss by: a share of its own terms, and its rounding error."""
    return tol * terms + error


def elastic_residual(x: Vector, gradient: Vector, l1: Vector, l2: Vector) -> Vector:
    at_zero = jnp.where(jnp.isinf(l2), 0, gradient - jnp.clip(gradient, -l1, l1))
    return jnp.where(x == 0, at_zero, gradient + l1 * jnp.sign(x) + l2 * x)


def binding(residual: Vector, at_lower: Array, at_upper: Array) -> Bool[Array, " n"]:
    """The entries whose residual a bound takes up."""
    return jnp.where(residual > 0, at_lower, at_upper & (residual < 0))


def _entropy_residual(problem: Problem, x: Vector, gradient: Vector) -> Vector:
    """In the logarithm, so that a tiny entry is judged too. The least may have underflowed."""
    least = tiny(x)
    residual = gradient + problem.regularizer.entropy_weights(x) * (
        1 + jnp.log(jnp.maximum(x, least))
    )
    return jnp.where(x <= least, jnp.minimum(residual, 0), residual)


def _prox_residual(
    problem: Problem, point: Point, gradient: Vector, allowed: Vector, tol: Scalar
) -> Vector:
    """For any r: the prox residual, with a step so short that it moves x by its resolution."""
    group_max, x = problem.regularizer.group_max, point.x
    length = group_max(point.resolution)
    length = jnp.where(length > 0, length, epsilon(x) * point.size)
    if not problem.regularizer.axis_aligned:
        # Such a prox, as by an SVD, adds the rounding error of many entries to each.
        length *= 10
    rate = jnp.maximum(tol * group_max(jnp.abs(gradient)), group_max(allowed) / _GROUP_SPREAD)
    step = length / jnp.maximum(rate, tiny(x) * jnp.maximum(length, 1))
    argument = x - step * gradient
    moved = problem.regularizer.prox(argument, step)
    return jnp.where(moved == argument, gradient, (x - moved) / step)


def residual_at(
    problem: Problem, point: Point, scales: Scales, gradient: Vector, allowed: Vector, tol: Scalar
) -> tuple[Vector, Bool[Array, " n"]]:
    """What ∂r and the bounds leave of the Lagrangian's `gradient`, and the held entries."""
    x, regularizer = point.x, problem.regularizer
    if regularizer.absent:
        residual = gradient
    elif regularizer.elastic:
        residual = elastic_residual(x, gradient, *regularizer.elastic_weights(x))
    else:
        residual = _prox_residual(problem, point, gradient, allowed, tol)
    if (entropic := regularizer.entries_of(Entropy)).any():
        residual = jnp.where(entropic, _entropy_residual(problem, x, gradient), residual)
    held = (x == 0) & (residual == 0) & (gradient != 0)
    if not problem.bounded:
        return residual, held
    bound = binding(residual, *on_bounds(problem, scales, x) & ~regularizer.coupled[None])
    return jnp.where(bound, 0, residual), held | bound
