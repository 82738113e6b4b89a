"""Evaluate a problem at a point, and measure its local scales.

The scales are local, so a huge gradient at a poor start has no later effect, and homogeneous,
so the units of f and of each constraint have none at all.
"""

import jax
import jax.numpy as jnp

from ..linalg.vectors import Flag, Scalar, Vector, epsilon, generic_direction, largest
from .standard_form import Point, Problem

GRADIENTS_PER_POINT = 3


def unit_of(x: Vector) -> Scalar:
    """1, unless the start says that x is in smaller units."""
    size = largest(x)
    return jnp.where(size > epsilon(x), jnp.minimum(size, 1), 1)


def evaluate(problem: Problem, x: Vector, unit: Scalar) -> Point:
    size = problem.penalty.level(jnp.maximum(jnp.abs(x), unit))

    # The stiffness is the smaller of two secants of the gradient. The long one stays finite at a
    # singularity such as that of x·log x; the short one stays local where f grows fast.
    lengths = jnp.array([0, 1e-2, epsilon(x) ** 0.5], x.dtype)
    probe = size * generic_direction(x)
    if problem.bounded:
        probe = jnp.where(x == problem.confine(x + 1e-2 * probe), -probe, probe)
    at = lambda length: problem.gradient(jnp.where(length == 0, x, problem.confine(x + length * probe)))
    values, gradients = jax.lax.map(at, lengths)
    secants = jnp.max(jnp.abs(gradients[1:] - gradients[0]) * size, axis=1) / lengths[1:]
    stiffness = jnp.min(jnp.where(jnp.isfinite(secants), secants, jnp.inf))

    # For a norm, this is the mean of |xᵢ·∂ᵢr| over the entries that are not zero.
    penalty = problem.penalty.value(x)
    pull = jnp.abs(penalty - problem.penalty.value(x / 2))
    pull = 2 * pull / jnp.maximum(jnp.sum((x != 0).astype(x.dtype)), 1)

    constraints, jacobian = problem.jacobian(x)
    finite = lambda v: jnp.where(jnp.isfinite(v), v, 0)
    return Point(
        x=x,
        objective=values[0] + penalty,
        gradient=gradients[0],
        constraints=constraints,
        jacobian=jacobian,
        unit=unit,
        size=size,
        row_scale=jacobian.row_norms(size),
        force=jnp.maximum(largest(gradients[0] * size), finite(pull)),
        stiffness=finite(stiffness),
    )


def is_finite(point: Point) -> Flag:
    parts = [point.x, point.objective[None], point.gradient, point.constraints, point.row_scale]
    return jnp.all(jnp.isfinite(jnp.concatenate(parts)))
