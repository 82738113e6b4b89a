"""Check a loss's data, and convert it from the accepted forms to arrays and operators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.operator import DenseMatrix, Operator, Samples, as_operator, is_operator
from ..linalg.sparse.matrix import SparseMatrix, is_sparse
from ..transforms.trees import concrete


def _real_array(value: Any, name: str) -> Array:
    if not isinstance(value, jax.Array):
        known = concrete(value)
        value = jnp.asarray(value) if known is None else known
    if value.dtype.kind == "O":  # A pandas frame whose columns differ in dtype.
        try:
            value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` holds objects that are not numbers. Encode them.") from error
    if value.dtype.kind in "biu":
        value = value.astype(float)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"`{name}` has dtype {value.dtype}. Pass real numbers.")
    return jnp.asarray(value)


def read_matrix(A: Any) -> Operator:
    if is_sparse(A):
        return SparseMatrix(A)
    if is_operator(A):
        return as_operator(A)
    matrix = _real_array(A, "A")
    if matrix.ndim != 2:
        raise ValueError(f"`A` has shape {matrix.shape}. Pass a matrix with a row for each sample.")
    return DenseMatrix(matrix)


def read_samples(value: Any, name: str, count: int | None, several: bool = False) -> Samples:
    """A vector with an entry for each sample, or if `several` a matrix. A column is a vector."""
    array = _real_array(value, name)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim not in (1, 1 + several) or array.size == 0 or count not in (None, len(array)):
        samples = "" if count is None else f", but there are {count} samples"
        raise ValueError(
            f"`{name}` has shape {array.shape}{samples}. Pass a vector with an entry for each "
            f"row of `A`{', or a matrix with a row for each' if several else ''}."
        )
    return array


def read_sample_weight(value: Any, count: int) -> Samples | None:
    if value is None:
        return None
    weights = read_samples(value, "sample_weight", count)
    known = concrete(weights)
    if known is not None and not (np.all(known >= 0) and 0 < known.sum() < np.inf):
        raise ValueError(
            f"`sample_weight` runs from {known.min()} to {known.max()}. Pass finite weights that "
            "are at least 0, and not all 0."
        )
    return weights
