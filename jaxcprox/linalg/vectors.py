"""Array types and reductions that also hold for empty vectors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Vector = Float[Array, " n"]
"""One entry for each variable."""
Rows = Float[Array, " m"]
"""One entry for each constraint."""


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    """A positive number far below any meaningful one, and far above underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.75


def largest(v: Array) -> Scalar:
    return jnp.max(jnp.abs(v), initial=0)


def norm(v: Array) -> Scalar:
    return jnp.sqrt(dot(v, v))


def dot(a: Array, b: Array) -> Scalar:
    """aᵀb. XLA fuses a short sum with what feeds it, but splits a long one into several passes."""
    return jnp.sum(a * b) if a.size <= 32 else a @ b


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom for bottom ≥ 0, with 0 / 0 = 0."""
    return top / jnp.maximum(bottom, tiny(bottom))


def finite(v: Array) -> Array:
    """v with zeros in place of NaN and infinities."""
    return jnp.where(jnp.isfinite(v), v, 0)


def clip(v: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip` whose slope in v is 0 at a limit, where JAX's is ½."""
    return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))


def generic_direction(like: Vector) -> Vector:
    """A fixed vector with entries in ±[½, 1] and no symmetry for a problem to share."""
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, like.shape)
    return jnp.asarray(draws + np.copysign(0.5, draws), like.dtype)
