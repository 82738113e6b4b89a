"""The Hessian of the Lagrangian: a matrix when that is cheap, and products otherwise."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.matrices import columns, footprint
from ..linalg.vectors import Rows, Scalar, Vector, finite
from ..problem.standard_form import Problem

_ALWAYS_DENSE = 32
"""Up to here, forming the matrix takes no more products than CG would."""
_LIGHT = 2**18
"""Beyond that, the limit on the entries that all the products together pass over."""


class Curvature(NamedTuple):
    mv: Callable[[Vector], Vector]
    matrix: Float[Array, "n n"] | None


def curvature(problem: Problem, x: Vector, y: Rows, emphasis: Scalar, limit: int) -> Curvature:
    """The Hessian of emphasis·f + yᵀc, with zeros for entries that are not finite.

    It is formed if x has at most `limit` entries, unless each product is a pass over much data.
    """
    product = problem.hessian(x, y, emphasis)
    size = footprint(product, x) if x.size <= limit else None
    if size is None or (x.size > _ALWAYS_DENSE and x.size * size > _LIGHT):
        return Curvature(lambda v: finite(product(v)), None)
    matrix = finite(columns(product, x, size))
    return Curvature(lambda v: matrix @ v, matrix)


def diagonal(hessian: Curvature, like: Vector) -> Vector:
    """The sizes of the diagonal entries, or zeros if they are not known."""
    if hessian.matrix is None:
        return jnp.zeros_like(like)
    return jnp.abs(jnp.sum(jnp.where(jnp.eye(like.size, dtype=bool), hessian.matrix, 0), axis=1))
