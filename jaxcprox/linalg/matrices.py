"""Turning a linear map into a matrix, without exhausting memory on what is inside the map."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jaxtyping import Array, Float

from .vectors import Vector

_ENTRIES_AT_ONCE = 2**18
"""The largest intermediate array that applying a map to all unit vectors together may make."""


def _largest_intermediate(jaxpr: Any) -> int:
    sizes = [math.prod(getattr(v.aval, "shape", ())) for eqn in jaxpr.eqns for v in eqn.outvars]
    inner = [_largest_intermediate(sub) for sub in jax.extend.core.subjaxprs(jaxpr)]
    return max(sizes + inner, default=0)


def is_light(product: Callable[[Vector], Array], like: Vector) -> bool:
    """Whether `product` can take all unit vectors at once. One that passes over data cannot."""
    footprint = _largest_intermediate(jax.make_jaxpr(product)(like).jaxpr)
    return like.size * footprint <= _ENTRIES_AT_ONCE


def columns(product: Callable[[Vector], Array], like: Vector, at_once: bool) -> Float[Array, "n k"]:
    """The images of the unit vectors, one in each row of the result."""
    units = jnp.eye(like.size, dtype=like.dtype)
    return jax.vmap(product)(units) if at_once else jax.lax.map(product, units)
