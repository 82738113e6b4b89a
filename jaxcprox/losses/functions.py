"""How to apply a function that stands for a loss's data, if x is not a vector.

It may be a matrix product that is meant for each column of x, as with several targets, or an
operator on all of x, as for an image. Often only one reading has the right shapes, or both agree.
"""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg import tolerances
from ..linalg.vectors import largest, random_direction
from ..transforms.config import full_precision
from ..transforms.fingerprint import fingerprint
from ..transforms.jaxprs import evaluated, with_constants_as_inputs
from ..transforms.nans import unchecked
from ..transforms.trees import is_tracer

_AGREEMENTS: dict[Hashable, bool] = {}


def _gives(function: Callable[[Array], Any], x: Any, shape: tuple[int, ...]) -> bool:
    try:
        return jax.eval_shape(lambda x: function(x), x).shape == shape
    except Exception:  # The user's code refuses a shape in its own way.
        return False


def _agree(first: Callable[[Array], Array], second: Callable[[Array], Array], x: Any) -> bool:
    """Whether two linear functions are equal at a random x. A traced array gets random values."""

    def differ(x: Array) -> Array:
        one, other = first(x), second(x)
        return largest(one - other) > tolerances.coarse(x) * largest(one)

    def random(seed: int, like: Any) -> Array:
        entries = random_direction(jnp.zeros(like.size), seed).reshape(like.shape)
        return entries.astype(like.dtype)

    traced = jax.make_jaxpr(full_precision(differ))(x)
    jaxpr = with_constants_as_inputs(traced)
    if (key := fingerprint(jaxpr).key) not in _AGREEMENTS:

        def run(known: list[Any]) -> Array:
            pairs = enumerate(zip([*known, None], jaxpr.invars, strict=True))
            inputs = [random(k, atom.aval) if v is None else v for k, (v, atom) in pairs]
            return evaluated(jaxpr, *inputs)[0]

        with jax.core.eval_context(), unchecked():  # pyright: ignore[reportAttributeAccessIssue]
            _AGREEMENTS[key] = not jax.jit(run)(
                [None if is_tracer(v) else v for v in traced.consts]
            )
    return _AGREEMENTS[key]


def sees_all_of(x: Any, function: Callable[[Array], Array], scores: tuple[int, ...]) -> bool:
    """Whether to call `function` once with x, and not with each column. `scores` is their shape."""
    if not eqx.is_array(x) or (x.ndim == 1 and len(scores) == 1):
        return False
    dtype = jax.dtypes.canonicalize_dtype(x.dtype if eqx.is_inexact_array(x) else np.float64)
    x, by_column = jax.ShapeDtypeStruct(x.shape, dtype), jax.vmap(function, 1, 1)
    if not _gives(function, x, scores):
        return False
    if x.ndim != 2 or not _gives(by_column, x, scores):
        return True
    if _agree(function, by_column, x):
        return False
    # A transform such as `idctn` does along each axis what it does to a vector.
    along_both = lambda x: jax.vmap(function)(by_column(x))
    if _gives(along_both, x, scores) and _agree(function, along_both, x):
        return True
    raise ValueError(
        f"`A` is a function that takes both the whole of x, with shape {x.shape}, and one column "
        "of it, and the two readings differ. For each column, pass `jax.vmap(A, 1, 1)`. For the "
        "whole, name the axes that it works on, or pass `lambda x: A(x.reshape(x0.shape))`."
    )
