"""The public sparse matrix, which implements the `Operator` interface."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ...transforms.lowering import on_cpu
from ...transforms.trees import concrete
from ..operator import Operator, Restriction, Samples, Usage
from ..vectors import Vector
from .columns import on_chunks
from .layout import Chunked, Listed
from .product import Stored, product

R = TypeVar("R")


def is_sparse(value: Any) -> bool:
    """Whether this is a SciPy sparse matrix, a BCOO or a BCSR."""
    return hasattr(value, "tocoo") or hasattr(value, "nse")


def _entries(matrix: Any) -> tuple[Any, Any, Any]:
    """Values, rows and columns. Entries may repeat, and JAX's padding lies outside the shape."""
    if hasattr(matrix, "tocoo"):
        listed = matrix.tocoo()
        return listed.data, listed.row, listed.col
    if matrix.n_batch or matrix.n_dense:
        raise ValueError(
            "`A` has batch or dense axes. Pass a BCOO or BCSR with n_batch=0 and n_dense=0."
        )
    if not hasattr(matrix, "indptr"):
        known = concrete(matrix.indices)
        return matrix.data, *(matrix.indices if known is None else known).T
    known = concrete(matrix.indptr)
    xp, starts = (jnp, matrix.indptr) if known is None else (np, known)
    rows = xp.searchsorted(starts, xp.arange(matrix.nse, dtype=starts.dtype), side="right") - 1
    return matrix.data, rows, matrix.indices


class SparseMatrix(Operator):
    """A sparse matrix for `A @ x`, `u @ A` and `A.T`, with vectors or matrices.

    It is a pytree, so pass it through `args` or as an argument of a jitted function. It stores
    its transpose too, which makes gradients as fast as products, and under `vmap` it multiplies
    the whole batch at once. Products have the dtype of the dense operand.

    Args:
        A: Any SciPy sparse matrix, or a two-dimensional BCOO or BCSR, whose values may be
            traced. Repeated entries add up. Convert it outside `jit`: traced indices work, but
            give products that are several times slower.
    """

    by_row: Stored
    by_column: Stored
    size: tuple[int, int] = eqx.field(static=True)

    __array_ufunc__ = None  # So that a NumPy array on the left defers to `__rmatmul__`.

    def __init__(self, A: Any):
        if not is_sparse(A) or len(A.shape) != 2:
            raise TypeError(
                f"`A` is a {type(A).__name__} of shape {np.shape(A)}. Pass a two-dimensional "
                "SciPy sparse matrix, BCOO or BCSR; a dense array needs no wrapper."
            )
        if jnp.issubdtype(A.dtype, jnp.complexfloating):
            raise TypeError(f"`A` has dtype {A.dtype}. Pass real numbers.")
        m, n = self.size = int(A.shape[0]), int(A.shape[1])
        values, rows, columns = _entries(A)
        values = values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
        layout: Any = Listed
        if concrete(rows) is not None and concrete(columns) is not None:
            rows, columns = np.asarray(rows), np.asarray(columns)
            real = np.flatnonzero((rows < m) & (columns < n))
            if real.size < rows.size:
                values, rows, columns = values[real], rows[real], columns[real]
            layout = Chunked if real.size else Listed
        self.by_row = layout.of(values, rows, columns, (m, n))
        self.by_column = layout.of(values, columns, rows, (n, m))

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def T(self) -> "SparseMatrix":
        flipped = copy.copy(self)
        fields = {"by_row": self.by_column, "by_column": self.by_row, "size": self.size[::-1]}
        for name, value in fields.items():
            object.__setattr__(flipped, name, value)
        return flipped

    def __matmul__(self, other: ArrayLike) -> Array:
        other = jnp.asarray(other)
        if other.ndim not in (1, 2) or other.shape[0] != self.size[1]:
            raise ValueError(
                f"A SparseMatrix of shape {self.size} cannot multiply shape {other.shape}. "
                f"Pass a vector or a matrix whose first axis has length {self.size[1]}."
            )
        real = jnp.issubdtype(other.dtype, jnp.inexact)
        return self.mv(other if real else other.astype(self.by_row.values.dtype))

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return (self.T @ jnp.asarray(other).T).T

    def mv(self, v: Vector) -> Samples:
        return product(self.by_row, self.by_column, v)

    def rmv(self, u: Samples) -> Vector:
        return product(self.by_column, self.by_row, u)

    def column_squares(self, weights: Samples) -> Vector:
        values = self.by_column.values.astype(weights.dtype)
        squared = dataclasses.replace(self.by_column, values=values**2)
        return product(squared, self.by_row, weights)

    def workspace(self, vectors: int, usage: Usage) -> int:
        """The sums of the chunks."""
        return vectors * self.by_row.owner.size

    def on_columns(
        self, used: Bool[Array, " n"], fn: Callable[[Restriction], R], usage: Usage
    ) -> R:
        if isinstance(self.by_column, Chunked) and on_cpu():
            return on_chunks(self.by_column, self.size[0], used, fn, usage)
        return Operator.on_columns(self, used, fn, usage)
