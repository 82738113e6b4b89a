"""Evaluate a problem at a point, and measure its local scales.

The scales are local, so a huge gradient at a poor start has no later effect, and homogeneous,
so the units of f and of each constraint have none at all.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.vectors import Flag, Rows, Scalar, Vector, epsilon, finite, generic_direction, largest
from .standard_form import Point, Problem


def gradients_per_point(problem: Problem) -> int:
    return 3 if problem.model is None else 1


def unit_of(problem: Problem, x: Vector) -> Vector:
    """1 for each variable, unless its start or its bounds say that it is in smaller units."""
    x = jnp.abs(problem.confine(x))
    known = lambda size: size > epsilon(x)
    common = jnp.where(known(largest(x)), jnp.minimum(largest(x), 1), 1)
    unit = jnp.where(known(x), jnp.clip(10 * x, 1e-4 * common, common), common)
    width = problem.upper - problem.lower
    return jnp.where(known(width), jnp.minimum(unit, width), unit)


def evaluate(problem: Problem, x: Vector, unit: Vector) -> Point:
    size = problem.penalty.level(jnp.maximum(jnp.abs(x), unit))

    # The stiffness is the smaller of two secants of the gradient. The long one stays finite at a
    # singularity such as that of x·log x; the short one stays local where f grows fast.
    lengths = jnp.array([0, 1e-2, epsilon(x) ** 0.5], x.dtype)
    probe = size * generic_direction(x)
    if problem.bounded:
        probe = jnp.where(x == problem.confine(x + 1e-2 * probe), -probe, probe)

    def sample(length: Scalar) -> tuple[Scalar, Vector, Rows, Rows]:
        at = jnp.where(length == 0, x, problem.confine(x + length * probe))
        smooth = problem.gradient(at) if problem.model is None else (length, length)
        return *smooth, *jax.jvp(problem.nonlinear, (at,), (probe,))

    def smaller(changes: Array) -> Array:
        secants = (changes.T / lengths[1:]).T
        return finite(jnp.min(jnp.where(jnp.isfinite(secants), secants, jnp.inf), axis=0))

    values, gradients, constraints, slopes = jax.lax.map(sample, lengths)
    if problem.model is None:
        value, gradient, fit = values[0], gradients[0], None
        stiffness = smaller(jnp.max(jnp.abs(gradients[1:] - gradients[0]) * size, axis=1))
    else:
        value, gradient, fit = problem.model.evaluate(x)
        stiffness = largest(problem.model.diagonal(fit) * size**2)

    # For a norm, this is the mean of |xᵢ·∂ᵢr| over the entries that are not zero.
    penalty = problem.penalty.value(x)
    pull = jnp.abs(penalty - problem.penalty.value(x / 2))
    pull = 2 * pull / jnp.maximum(jnp.sum((x != 0).astype(x.dtype)), 1)

    # Linear rows have no curvature to probe.
    jacobian, linear = problem.jacobian(x), problem.linear_rows(x)
    return Point(
        x=x,
        objective=value + penalty,
        gradient=gradient,
        constraints=jnp.concatenate([constraints[0], linear]),
        jacobian=jacobian,
        unit=unit,
        size=size,
        row_scale=jacobian.row_norms(size),
        row_stiffness=jnp.pad(smaller(jnp.abs(slopes[1:] - slopes[0])), (0, linear.size)),
        force=jnp.maximum(largest(gradient * size), finite(pull)),
        stiffness=stiffness,
        fit=fit,
    )


def is_finite(point: Point) -> Flag:
    parts = [point.x, point.objective[None], point.gradient, point.constraints, point.row_scale]
    return jnp.all(jnp.isfinite(jnp.concatenate(parts)))
