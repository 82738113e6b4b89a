"""A dense QP, a guess at its solution, and what is known of its curvature."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...linalg import tolerances
from ...linalg.dense.schur import Hessian, Matrix, cholesky, diagonal_of, has_sound_pivots, shifted
from ...linalg.saddle import PrimalDual
from ...linalg.vectors import Flag, Rows, Scalar, Vector
from ...problem.standard_form import Point, Problem


class QP(NamedTuple):
    """Minimise a quadratic, with lower ≤ (x, c(x)) ≤ upper for affine rows c."""

    hessian: Hessian
    """The interior-point method also takes the diagonal of a diagonal one."""
    matrix: Matrix
    lower: PrimalDual
    upper: PrimalDual
    gradient: Callable[[Vector], Vector]
    rows: Callable[[Vector], Rows]
    """c. It and `gradient` are the user's own code, so they keep its accuracy far from zero."""
    size: Vector
    """The typical magnitude of each variable."""

    @classmethod
    def of(
        cls, problem: Problem, point: Point, hessian: Hessian, gradient: Callable[[Vector], Vector]
    ) -> "QP":
        lower = jnp.concatenate([problem.lower, problem.row_lower])
        upper = jnp.concatenate([problem.upper, problem.row_upper])
        matrix = problem.dense_jacobian(point.x)
        return cls(hessian, matrix, lower, upper, gradient, problem.constraints, point.size)


class Guess(NamedTuple):
    x: Vector
    y: Rows
    side: PrimalDual
    """The working set: −1 for a variable or row that is held at its lower limit, +1 the upper."""


def is_polyhedral(problem: Problem) -> bool:
    """Whether a smooth objective has rows, and they are affine and held as a matrix."""
    affine = problem.num_rows > 0 and not problem.curved
    return affine and problem.regularizer.absent and not problem.matrix_free


def side_of(values: Array, lower: Array, upper: Array) -> Array:
    """−1 below the lower limit, +1 above the upper one, and otherwise 0."""
    return (values > upper).astype(values.dtype) - (values < lower).astype(values.dtype)


def guess_at(problem: Problem, point: Point, y: Rows, step: Vector | float) -> Guess:
    """The rows that have multipliers, and the bounds that a gradient step of this size crosses."""
    x, gradient = point.x, point.gradient + point.jacobian.rmv(y)
    pushed = jnp.where(gradient > 0, x <= problem.lower, x >= problem.upper) & (gradient != 0)
    side = side_of(x - step * gradient, problem.lower, problem.upper)
    return Guess(x, y, jnp.concatenate([jnp.where(pushed, -jnp.sign(gradient), side), jnp.sign(y)]))


def is_convex(hessian: Hessian, share: Scalar | float) -> Flag:
    """Whether H is positive definite once its diagonal has grown by a `share`."""
    growth = share * (diagonal_of(hessian) + tolerances.sqrt_tiny(hessian))
    return has_sound_pivots(hessian, cholesky(shifted(hessian, growth)), 0)


def metric_at(point: Point, diagonal: Vector) -> Vector:
    """A positive curvature for each variable: its own, or else one that its gradient suggests."""
    common = jnp.where(point.gradient_scale > 0, point.gradient_scale, point.curvature_scale)
    common = jnp.where(diagonal == 0, jnp.where(common > 0, common, 1) / point.size, 0)
    suggested = jnp.maximum(point.gradient_terms + point.curvature, common) / point.size
    return jnp.maximum(jnp.abs(diagonal), suggested)
