"""The sparse product as a JAX primitive.

Autodiff would transpose its gathers into scatters, and `vmap` would gather one number at a time.
As a primitive, its transpose uses the stored transpose, and a batch becomes a matrix product.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ...transforms.lowering import compile_when_eager
from .layout import Chunked, Listed

Stored = Chunked | Listed

NAME = "jaxcprox_sparse_product"
_product = Primitive(NAME)


def product(matrix: Stored, transpose: Stored, v: Array) -> Array:
    """matrix @ v, along the first axis of v."""
    leaves, structure = jax.tree.flatten((matrix, transpose))
    return _product.bind(v, *leaves, structure=structure)


def _apply(v: Array, *leaves: Array, structure: Any) -> Array:
    return jax.tree.unflatten(structure, leaves)[0].apply(v)


def _on_cpu(v: Array, *leaves: Array, structure: Any) -> Array:
    """Up to two columns are treated as vectors are."""
    matrix = jax.tree.unflatten(structure, leaves)[0]
    many = isinstance(matrix, Chunked) and math.prod(v.shape[1:]) > 2
    return matrix.apply_by_blocks(v) if many else matrix.apply(v)


def _on_accelerator(v: Array, *leaves: Array, structure: Any) -> Array:
    """v is stored first, row by row, so that each gather reads neighbouring numbers.

    XLA would otherwise compute an entry of v again for each entry of the matrix that it meets.
    """
    stored = jax.lax.optimization_barrier(v.ravel()).reshape(v.shape)
    return _apply(stored, *leaves, structure=structure)


def written_out(parameters: dict[str, Any]) -> Callable[..., Array]:
    """The primitive with these parameters, as a function in JAX's own operations."""
    return functools.partial(_apply, **parameters)


def _shape(v: Any, *leaves: Any, structure: Any) -> Any:
    matrix = jax.tree.unflatten(structure, leaves)[0]
    rows = matrix.rows if isinstance(matrix, Listed) else matrix.result.shape[0]
    return ShapedArray((rows, *v.shape[1:]), v.dtype)


def _jvp(primals: Any, tangents: Any, *, structure: Any) -> tuple[Array, Array]:
    (v, *leaves), (dv, d_values, *_) = primals, tangents
    result = _product.bind(*primals, structure=structure)
    terms = []
    if not isinstance(dv, ad.Zero):
        terms.append(_product.bind(dv, *leaves, structure=structure))
    if not isinstance(d_values, ad.Zero):
        matrix = jax.tree.unflatten(structure, leaves)[0]
        terms.append(dataclasses.replace(matrix, values=d_values).apply(v))
    return result, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(result)


def _transpose(cotangent: Any, v: Any, *leaves: Array, structure: Any) -> list[Array | None]:
    matrix, transpose = jax.tree.unflatten(structure, leaves)
    v_cotangent = None if isinstance(cotangent, ad.Zero) else product(transpose, matrix, cotangent)
    return [v_cotangent, *[None] * len(leaves)]


def _batch(operands: Any, axes: Any, *, structure: Any) -> tuple[Array, int]:
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(functools.partial(_apply, structure=structure), tuple(axes))(*operands), 0
    result = _product.bind(
        jnp.moveaxis(operands[0], axes[0], -1), *operands[1:], structure=structure
    )
    return result, result.ndim - 1


compile_when_eager(_product)
_product.def_abstract_eval(_shape)
mlir.register_lowering(_product, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
mlir.register_lowering(_product, mlir.lower_fun(_on_accelerator, multiple_results=False))
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
