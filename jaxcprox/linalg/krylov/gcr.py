"""Iterative refinement, accelerated by the generalised conjugate residual method.

Eisenstat, Elman and Schultz, "Variational iterative methods for nonsymmetric systems of linear
equations" (1983). Plain refinement is slow along each direction in which the approximate inverse is
poor. This method removes a few such directions in as many iterations, and no residual ever grows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ...transforms.control import inner_loop
from ..vectors import Count, Scalar, Vector, dot, finite, largest, power_of_two, ratio

_MEMORY = 6
"""The number of earlier directions against which a new one is made orthogonal."""


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    squared_norm: Scalar
    directions: Float[Array, "memory size"]
    images: Float[Array, "memory size"]
    """Of the directions. They are orthonormal."""
    iterations: Count


def gcr(
    operator: Callable[[Vector], Vector],
    rhs: Vector,
    *,
    inverse: Callable[[Vector], Vector],
    rtol: ArrayLike,
    max_iterations: ArrayLike,
) -> tuple[Vector, Count]:
    """The solution of operator(u) = rhs, and the number of products with the rough `inverse`."""
    size = power_of_two(largest(rhs))
    rhs = ratio(rhs, size)

    def iterate(state: _State) -> _State:
        direction = inverse(state.residual)
        image = operator(direction)
        overlaps = state.images @ image
        direction, image = direction - overlaps @ state.directions, image - overlaps @ state.images
        factor = finite(jax.lax.rsqrt(dot(image, image)))
        direction, image, place = factor * direction, factor * image, state.iterations % _MEMORY
        step = dot(image, state.residual)
        residual = state.residual - step * image
        return _State(
            solution=state.solution + step * direction,
            residual=residual,
            squared_norm=dot(residual, residual),
            directions=jax.lax.dynamic_update_index_in_dim(state.directions, direction, place, 0),
            images=jax.lax.dynamic_update_index_in_dim(state.images, image, place, 0),
            iterations=state.iterations + 1,
        )

    first, blank = dot(rhs, rhs), jnp.zeros((_MEMORY, rhs.size), rhs.dtype)
    start = _State(jnp.zeros_like(rhs), rhs, first, blank, blank, jnp.zeros((), int))
    running = lambda s: (s.squared_norm > rtol**2 * first) & (s.iterations < max_iterations)
    end = inner_loop(running, iterate, start)
    return size * end.solution, end.iterations
