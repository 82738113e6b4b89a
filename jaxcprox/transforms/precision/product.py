"""The float64 product with a large float32 matrix, which is converted a block at a time.

It is a primitive, since autodiff of the loop would keep each converted block.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

LARGE_ENTRIES = 2**20
"""Data with more entries than this are never copied to float64."""
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**17, 2**24
"""The entries in a block. A CPU keeps one in its cache."""
_SLICES, _PARTIAL_SUMS = 8, 2**16
"""These sizes are empirical choices."""

_product = Primitive("jaxcprox_mixed_product")


def mixed_product(
    matrix: Float[Array, "m n"], v: Array, *, transposed: bool = False, centre: Array | None = None
) -> Array:
    """(matrix − centre) @ v, or the product with its transpose, along the first axis of v.

    `centre` has an entry for each column, and no derivative.
    """
    given = () if centre is None else (jax.lax.stop_gradient(centre),)
    return _product.bind(matrix, v, *given, transposed=transposed)


def _at_once(matrix: Array, v: Array, *centre: Array, transposed: bool) -> Array:
    matrix = matrix.astype(v.dtype) - centre[0][None] if centre else matrix.astype(v.dtype)
    contracted = (0 if transposed else 1,), (0,)
    return jax.lax.dot_general(matrix, v, (contracted, ((), ())), precision="highest")


def _by_blocks(entries: int, matrix: Array, v: Array, *centre: Array, transposed: bool) -> Array:
    axis, summed = int(matrix.shape[1] > 16 * len(matrix)), int(not transposed)
    size = matrix.shape[axis]
    height = max(entries * size // matrix.size, 1)
    # To cut the matrix would gather data that is sharded.
    if height >= size or not jax.typeof(matrix).sharding.mesh.empty:
        return _at_once(matrix, v, *centre, transposed=transposed)

    def add(block: Array, total: Array) -> Array:
        start = jnp.minimum(block * height, size - height)
        cut = lambda a, axis=0: jax.lax.dynamic_slice_in_dim(a, start, height, axis)
        shift = [cut(c) if axis else c for c in centre]
        times = lambda v: _at_once(cut(matrix, axis), v, *shift, transposed=transposed)
        if axis != summed:
            return jax.lax.dynamic_update_slice_in_dim(total, times(v), start, 0)
        # The last block may overlap the one before it.
        fresh = start + jnp.arange(height) >= block * height
        return total + times(jnp.where(jnp.expand_dims(fresh, range(1, v.ndim)), cut(v), 0))

    zeros = jnp.zeros((matrix.shape[1 - summed], *v.shape[1:]), v.dtype)
    return jax.lax.fori_loop(0, math.ceil(size / height), add, zeros)


def _on_cpu(matrix: Array, v: Array, *centre: Array, transposed: bool) -> Array:
    """For one vector, a sum of a few slices fuses with their conversion, so no block is stored."""
    (m, n), sharded = matrix.shape, not jax.typeof(matrix).sharding.mesh.empty
    if v.ndim > 1 or sharded or m < _SLICES:
        return _by_blocks(_CPU_BLOCK, matrix, v, *centre, transposed=transposed)
    width = max(n // _SLICES, 1)
    part = max(min(_PARTIAL_SUMS // (n if transposed else width), m // _SLICES), 1)
    height = part * _SLICES if transposed else part

    def add(block: Array, total: Array) -> Array:
        start = jnp.minimum(block * height, m - height)
        rows = jax.lax.dynamic_slice_in_dim(matrix, start, height)

        def entries(down: slice, across: slice) -> Array:
            wide = rows[down, across].astype(v.dtype)
            return wide - centre[0][None, across] if centre else wide

        if transposed:
            fresh = start + jnp.arange(height) >= block * height
            u = jnp.where(fresh, jax.lax.dynamic_slice_in_dim(v, start, height), 0)
            cuts = [slice(k, k + part) for k in range(0, height, part)]
            return sum((u[cut, None] * entries(cut, slice(None)) for cut in cuts), total)
        *cuts, rest = [slice(k, k + width) for k in range(0, n + 1, width)]
        terms = [entries(slice(None), cut) * v[None, cut] for cut in cuts]
        ones = jnp.ones(width, v.dtype)
        sums = functools.reduce(jnp.add, terms) @ ones + entries(slice(None), rest) @ v[rest]
        return jax.lax.dynamic_update_slice_in_dim(total, sums, start, 0)

    zeros = jnp.zeros((part, n) if transposed else m, v.dtype)
    total = jax.lax.fori_loop(0, math.ceil(m / height), add, zeros)
    return jnp.ones(part, v.dtype) @ total if transposed else total


def _on_accelerator(matrix: Array, v: Array, *centre: Array, transposed: bool) -> Array:
    """For one vector, XLA fuses the conversion with a sum of products."""
    if v.ndim > 1:
        return _by_blocks(_ACCELERATOR_BLOCK, matrix, v, *centre, transposed=transposed)
    matrix = matrix.astype(v.dtype) - centre[0][None] if centre else matrix.astype(v.dtype)
    return jnp.sum(matrix * jnp.expand_dims(v, int(transposed)), axis=int(not transposed))


def _shape(matrix: Any, v: Any, *_centre: Any, transposed: bool) -> Any:
    return ShapedArray((matrix.shape[int(transposed)], *v.shape[1:]), v.dtype)


def _jvp(primals: Any, tangents: Any, *, transposed: bool) -> tuple[Array, Array]:
    (matrix, v, *centre), (d_matrix, dv, *_) = primals, tangents
    terms = []
    if not isinstance(dv, ad.Zero):
        terms.append(_product.bind(matrix, dv, *centre, transposed=transposed))
    if not isinstance(d_matrix, ad.Zero):
        # In the matrix's own dtype, since its cotangent is as large as it is.
        narrow = _at_once(d_matrix, v.astype(matrix.dtype), transposed=transposed)
        terms.append(narrow.astype(v.dtype))
    return _product.bind(*primals, transposed=transposed), functools.reduce(jnp.add, terms)


def _transpose(cotangent: Any, matrix: Array, _v: Any, *centre: Array, transposed: bool) -> Any:
    zero = isinstance(cotangent, ad.Zero)
    pulled = None if zero else _product.bind(matrix, cotangent, *centre, transposed=not transposed)
    return [None, pulled, *[None] * len(centre)]


def _batch(operands: Any, axes: Any, *, transposed: bool) -> tuple[Array, int]:
    """A batch of vectors becomes one matrix product. Members with their own data take turns."""
    (matrix, v, *centre), product = (
        operands,
        functools.partial(_product.bind, transposed=transposed),
    )
    if axes[0] is None and all(axis is None for axis in axes[2:]):
        result = product(matrix, jnp.moveaxis(v, axes[1], -1), *centre)
        return result, result.ndim - 1
    if axes[0] is None:  # Only the centres differ, as for the folds of a cross-validation.
        shifted = functools.partial(_shifted_after, matrix, transposed=transposed)
        return jax.vmap(shifted, tuple(axes[1:]))(v, *centre), 0

    def member(k: Array) -> Array:
        pick = lambda a, axis: jax.lax.dynamic_index_in_dim(a, k, axis, keepdims=False)
        pairs = zip(operands, axes, strict=True)
        return product(*(a if axis is None else pick(a, axis) for a, axis in pairs))

    return jax.lax.map(member, jnp.arange(matrix.shape[axes[0]])), 0


def _shifted_after(matrix: Array, v: Array, centre: Array, *, transposed: bool) -> Array:
    result = _product.bind(matrix, v, transposed=transposed)
    if transposed:
        return result - jnp.tensordot(centre, jnp.sum(v, axis=0), 0, precision="highest")
    return result - jnp.tensordot(centre, v, 1, precision="highest")[None]


_lowering = functools.partial(mlir.lower_fun, multiple_results=False)
_product.def_impl(_at_once)
_product.def_abstract_eval(_shape)
mlir.register_lowering(_product, _lowering(_on_accelerator))
mlir.register_lowering(_product, _lowering(_on_cpu), "cpu")
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
