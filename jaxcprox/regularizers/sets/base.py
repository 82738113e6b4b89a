"""What the sets share."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ...linalg import tolerances
from ...linalg.vectors import Vector, largest
from ..base import Regularizer


class ConvexSet(Regularizer):
    """The indicator of a set. Its prox is the projection, whatever the step."""

    @abc.abstractmethod
    def project(self, x: PyTree[Array]) -> PyTree[Array]:
        """The nearest point of the set."""

    def contains(self, x: PyTree[Array]) -> Bool[Array, ""]:
        """Whether x is in the set, to half of its digits."""
        flat, nearest = ravel_pytree(x)[0], ravel_pytree(self.project(x))[0]
        return largest(flat - nearest) <= tolerances.half_digits(flat) * largest(flat)

    def value(self, x: PyTree[Array]) -> Float[Array, ""]:
        dtype = jax.tree.leaves(x)[0].dtype
        return jnp.where(self.contains(x), 0, jnp.inf).astype(dtype)

    def prox(self, x: PyTree[Array], step: Any) -> PyTree[Array]:
        return self.project(x)


def as_one_vector(fn: Callable[[Vector], Vector], x: PyTree[Array]) -> PyTree[Array]:
    """`fn` on all the entries of x together."""
    flat, unravel = ravel_pytree(x)
    return unravel(fn(flat))
