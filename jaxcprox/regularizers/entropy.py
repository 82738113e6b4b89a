"""Negative entropy."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PyTree

from ..linalg import tolerances
from ..linalg.vectors import total
from ..transforms.trees import broadcast_prefix
from .base import Regularizer, checked_weight, nonnegative

_NEWTON_STEPS = 6
"""From the start in `_shrink`, these reach the precision of float64."""


def _log(x: Array) -> Array:
    return jnp.log(jnp.where(x > 0, x, 1))


@jax.custom_jvp
def _shrink(v: Array, tau: Array) -> Array:
    """The z with z + tau·(1 + log z) = v, to full relative accuracy however small it is.

    u = z/tau is Wright's omega function of s. Newton's method finds its logarithm.
    """
    limit = tolerances.huge(v)
    quotient = jnp.clip(v / jnp.where(tau > 0, tau, 1), -limit, limit)
    s = quotient - 1 - _log(tau)

    def newton(_: Any, log: Array) -> Array:
        return log - (jnp.exp(log) + log - s) / (jnp.exp(log) + 1)

    log = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.where(s < 1, s, _log(s)))
    z = jnp.where(log > 0, v - tau * (1 + log + _log(tau)), jnp.exp(quotient - 1 - jnp.exp(log)))
    return jnp.where(tau > 0, z, jnp.maximum(v, 0))


@_shrink.defjvp
def _shrink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    z = _shrink(*primals)
    share = z / jnp.where(z > 0, z + primals[1], 1)
    return z, share * (tangents[0] - (1 + _log(z)) * tangents[1])


class Entropy(Regularizer):
    """r(x) = Σ weightᵢ·xᵢ·log xᵢ, on x ≥ 0. It needs no bounds.

    Args:
        weight: A finite scalar, array or pytree prefix of x.
    """

    weight: PyTree
    separable: ClassVar[bool] = True

    def __init__(self, weight: PyTree = 1.0):
        self.weight = checked_weight(weight, "weight")

    def value(self, x: PyTree[Array]) -> Float[Array, ""]:
        terms = lambda w, v: total(jnp.where(v < 0, jnp.inf, w * v * _log(v)))
        weights = broadcast_prefix(self.weight, x, "weight")
        return jnp.asarray(optax.tree.sum(jax.tree.map(terms, weights, x)))

    def prox(self, x: PyTree[Array], step: Any) -> PyTree[Array]:
        weights, steps = (
            broadcast_prefix(self.weight, x, "weight"),
            broadcast_prefix(step, x, "step"),
        )
        return jax.tree.map(lambda v, w, t: _shrink(v, w * t), x, weights, steps)

    def is_valid(self) -> Bool[Array, ""]:
        return nonnegative(self.weight)
