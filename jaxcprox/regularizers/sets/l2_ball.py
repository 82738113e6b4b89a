"""The Euclidean ball."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ...linalg.vectors import Vector, dot
from ..base import checked_size, nonnegative
from .base import ConvexSet, as_one_vector


class L2Ball(ConvexSet):
    """The set ‖x‖₂ ≤ radius, for all the entries that it covers together."""

    radius: Any

    def __init__(self, radius: Any):
        self.radius = checked_size(radius, "radius")

    def project(self, x: PyTree[Array]) -> PyTree[Array]:
        def nearest(v: Vector) -> Vector:
            radius, square = jnp.asarray(self.radius, v.dtype), dot(v, v)
            outside = square > radius**2
            return v * (jnp.where(outside, radius, 1) / jnp.sqrt(jnp.where(outside, square, 1)))

        return as_one_vector(nearest, x)

    def is_valid(self) -> Bool[Array, ""]:
        return nonnegative(self.radius)
