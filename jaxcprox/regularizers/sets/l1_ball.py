"""The ball of the ℓ1 norm."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ...linalg.vectors import Vector, total
from ..base import checked_size, nonnegative
from .base import ConvexSet, as_one_vector
from .simplex import onto_simplex


class L1Ball(ConvexSet):
    """The set Σ|xᵢ| ≤ radius, for all the entries that it covers together."""

    radius: Any

    def __init__(self, radius: Any):
        self.radius = checked_size(radius, "radius")

    def project(self, x: PyTree[Array]) -> PyTree[Array]:
        def nearest(v: Vector) -> Vector:
            radius, size = jnp.asarray(self.radius, v.dtype), total(jnp.abs(v))
            on_sphere = onto_simplex(jnp.abs(v), jnp.minimum(radius, 2 * size))
            return jnp.where(size < radius, v, jnp.sign(v) * on_sphere)

        return as_one_vector(nearest, x)

    def is_valid(self) -> Bool[Array, ""]:
        return nonnegative(self.radius)
