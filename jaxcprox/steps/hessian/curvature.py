"""The Hessian of the Lagrangian: a matrix when that is cheap, and products otherwise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg.dense.matrices import columns, footprint, products_for_columns
from ...linalg.tolerances import tiny
from ...linalg.vectors import Count, Flag, Rows, Scalar, Vector, largest, random_direction, total
from ...problem.standard_form import Point, Problem

_ALWAYS_DENSE = 32
"""Up to this many variables, forming the matrix takes no more products than CG would."""
# The constants below are empirical choices.
_MAX_DENSE_WORK = 2**18
"""For more variables, the limit on the entries that all n products together pass over."""
_PROBES = 4
"""The random vectors in each round of equilibration."""
_MAX_ROUNDS = 10
_CURVATURE_FLOOR = 1e-2
"""The share of the gradient's scale that stands in where there is no curvature."""
_EQUAL_FACTOR = 10.0
"""Curvatures within this factor of the typical one count as equal to it."""
_CONVERGED_FACTOR = 6 * _EQUAL_FACTOR
"""Equilibration ends once no estimate changes by this factor, relative to the typical change."""


class Curvature(NamedTuple):
    """A Hessian: its product with a vector, and its matrix if that was formed."""

    mv: Callable[[Vector], Vector]
    matrix: Float[Array, "n n"] | None
    products: int = 0
    """How many it took to form the matrix."""


def model_hessian(
    problem: Problem, point: Point, y: Rows, objective_weight: Scalar
) -> Callable[[Vector], Vector]:
    """Products with the Hessian, raised by the rounding error of a P that may be singular."""
    diagonal = objective_weight * point.secant_diagonal
    product, ridge = (
        problem.hessian(point.x, y, objective_weight, diagonal),
        4 * problem.hessian_epsilon,
    )
    return (lambda v: product(v) + ridge * diagonal * v) if ridge else product


def curvature(
    problem: Problem, point: Point, y: Rows, objective_weight: Scalar, limit: int
) -> Curvature:
    """The Hessian of objective_weight·f + yᵀc.

    It is formed if x has at most `limit` entries, unless each product is a pass over much data.
    """
    x = point.x
    product = model_hessian(problem, point, y, objective_weight)
    size = footprint(product, x) if x.size <= limit else None
    if size is None or (x.size > _ALWAYS_DENSE and x.size * size > _MAX_DENSE_WORK):
        return Curvature(product, None)
    matrix = columns(product, x, size)
    return Curvature(lambda v: matrix @ v, matrix, products_for_columns(x.size, size))


def equilibration(
    point: Point, product: Callable[[Vector], Vector], gradient_scale: Scalar
) -> tuple[Vector, Count]:
    """Scales of the variables that equalise the Hessian's curvature, and the products they took.

    This is the stochastic equilibration of Bradley and Murray (2011). Its estimates are rough, so
    entries that are near the typical one count as equal: noise in a preconditioner only slows CG.
    Where there is no curvature, a share of `gradient_scale` stands in.
    """
    x, floor = point.x, _CURVATURE_FLOOR * gradient_scale / point.size**2
    signs = jax.vmap(lambda k: random_direction(x, k))(jnp.arange(_PROBES, dtype=jnp.uint32))
    typical = lambda logs: total(logs) / logs.size

    # An entry that merely starts near zero has a small size, and so a large floor. That must not
    # pass for high curvature, so the floor is much lower wherever the products show any curvature.
    low_floor = 1e-3 * floor

    def balance(state: tuple[Vector, Flag, Count]) -> tuple[Vector, Flag, Count]:
        logs, _, rounds = state
        root = jnp.exp(logs / 2)
        images = jnp.mean(jnp.abs(jax.vmap(product)(signs / root)), axis=0)
        change = jnp.log(root * images + jnp.where(images > 0, low_floor, floor) + tiny(x)) - logs
        logs += change
        return logs, largest(change - typical(change)) < math.log(_CONVERGED_FACTOR), rounds + 1

    start = jnp.zeros_like(x), jnp.array(False), jnp.zeros((), int)
    logs, _, rounds = jax.lax.while_loop(lambda s: ~s[1] & (s[2] < _MAX_ROUNDS), balance, start)
    logs -= typical(logs)
    root = jnp.where(jnp.abs(logs) < math.log(_EQUAL_FACTOR), 1, jnp.exp(logs / 2))
    return largest(root * point.size) / root, _PROBES * rounds


def diagonal(hessian: Curvature, like: Vector) -> Vector:
    """The absolute values of the diagonal entries, or zeros if the matrix was not formed."""
    if hessian.matrix is None:
        return jnp.zeros_like(like)
    return jnp.abs(jnp.sum(jnp.where(jnp.eye(like.size, dtype=bool), hessian.matrix, 0), axis=1))
