"""A regularizer of a linear image of x."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ..linalg.sparse.matrix import SparseMatrix, is_sparse
from .base import Image, Regularizer, Split


class Composite(Regularizer):
    """r(D x), as for trend filtering or a graph-fused lasso.

    Args:
        regularizer: r.
        D: An array or a sparse matrix, with a column for each entry of x or for each row of a
            matrix x; or a linear JAX function of x, which may return a pytree.
    """

    regularizer: Regularizer
    D: Any

    def __init__(self, regularizer: Regularizer, D: Any):
        if not isinstance(regularizer, Regularizer):
            raise TypeError(
                f"`regularizer` is a {type(regularizer).__name__}. Call Composite(L1(0.1), D)."
            )
        if is_sparse(D):
            D = SparseMatrix(D)
        elif not (callable(D) or isinstance(D, SparseMatrix)):
            D = D if eqx.is_array(D) else np.asarray(D)
            if D.ndim != 2 or D.dtype.kind in "OUSc":
                raise ValueError(
                    f"`D` has shape {D.shape} and dtype {D.dtype}. Pass a real matrix, a sparse "
                    "matrix or a linear function."
                )
        self.regularizer, self.D = regularizer, D

    @property
    def convex(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.regularizer.convex

    def _image(self, x: PyTree[Array]) -> PyTree[Array]:
        if callable(self.D):
            return self.D(x)
        v, columns = ravel_pytree(x)[0], self.D.shape[1]
        if columns != v.size:
            if not (eqx.is_array(x) and x.shape[:-1] == (columns,)):
                raise ValueError(
                    f"`D` has {columns} columns, but x has shape {jax.tree.map(jnp.shape, x)}. "
                    "Give D one column for each entry of x, or for each of its rows."
                )
            v = jnp.asarray(x)
        return (self.D if isinstance(self.D, SparseMatrix) else jnp.asarray(self.D, v.dtype)) @ v

    def value(self, x: PyTree[Array]) -> Float[Array, ""]:
        return self.regularizer.value(self._image(x))

    def has_prox(self, x: PyTree[Array]) -> bool:
        return False

    def prox(self, x: PyTree[Array], step: Any) -> PyTree[Array]:
        self.require_prox(x)

    def as_split(self, x: PyTree[Array], prefer_rows: bool) -> Split:
        return Split(None, images=(Image(self.regularizer, self._image),))

    def is_valid(self) -> Bool[Array, ""]:
        return self.regularizer.is_valid()
