"""The Hessian of the Lagrangian: a matrix when that is small, and products otherwise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..linalg.vectors import Rows, Scalar, Vector, finite
from ..problem.standard_form import Problem


class Curvature(NamedTuple):
    mv: Callable[[Vector], Vector]
    diagonal: Vector
    """The sizes of the diagonal entries, or zeros where they are not known."""


def curvature(problem: Problem, x: Vector, y: Rows, emphasis: Scalar, dense: bool) -> Curvature:
    """The Hessian of emphasis·f + yᵀc, with zeros for entries that are not finite."""
    product = problem.hessian(x, y, emphasis)
    if not dense:
        return Curvature(lambda v: finite(product(v)), jnp.zeros_like(x))
    matrix = finite(jax.vmap(product)(jnp.eye(x.size, dtype=x.dtype)))
    return Curvature(lambda v: matrix @ v, jnp.abs(jnp.diagonal(matrix)))
