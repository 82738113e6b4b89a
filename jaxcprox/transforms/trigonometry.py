"""Sines and cosines that XLA computes once.

XLA takes them to be cheap, so it copies them into every kernel that needs their values. On a CPU
each is a call to the C library, and a Jacobian would repeat it for each entry of each colour. XLA
never copies a division, so these versions are divided by a 1 that it cannot see through.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .jaxprs import rewritten


def _primitive(name: str, fn: Callable[[Array], Array]) -> Primitive:
    primitive = Primitive(f"jaxcprox_{name}")
    primitive.def_impl(fn)
    primitive.def_abstract_eval(lambda aval: aval)
    lowering = lambda fn: mlir.lower_fun(fn, multiple_results=False)
    mlir.register_lowering(primitive, lowering(fn))
    mlir.register_lowering(primitive, lowering(lambda x: fn(x) / (1 + 0 * x)), platform="cpu")
    batching.defvectorized(primitive)
    return primitive


_ONCE = {"sin": _primitive("sin", jax.lax.sin), "cos": _primitive("cos", jax.lax.cos)}
ad.defjvp(_ONCE["sin"], lambda tangent, x: tangent * _ONCE["cos"].bind(x))
ad.defjvp(_ONCE["cos"], lambda tangent, x: -tangent * _ONCE["sin"].bind(x))


def with_shared_sines(jaxpr: Any) -> Any:
    """The jaxpr with those versions. Its values and derivatives are the same."""

    def replaced(equation: Any) -> Any:
        once = _ONCE.get(equation.primitive.name)
        if once is None or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            return equation
        return equation.replace(primitive=once, params={})

    return rewritten(jaxpr, replaced)
