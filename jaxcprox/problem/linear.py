"""Linear constraints, as the user states them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Real

from ..linalg.operator import DenseMatrix, LinearOperator, Operator, as_operator, is_operator
from ..linalg.sparse.matrix import SparseMatrix, is_sparse
from ..linalg.vectors import Rows, Vector
from ..transforms.trees import concrete

_DENSE_UP_TO = 2**22
"""A sparse matrix with at most this m·n is stored dense, so a new pattern compiles nothing."""


def check_order(lower: Any, upper: Any, name: str) -> None:
    """Refuse limits that are known to be NaN, or that no finite value satisfies."""
    lower, upper = concrete(lower), concrete(upper)
    if lower is None or upper is None:
        return
    lower, upper = np.broadcast_arrays(lower, upper)
    wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if wrong.any():
        raise ValueError(
            f"`{name}` has lower limit {lower[wrong].flat[0]} and upper limit "
            f"{upper[wrong].flat[0]} at entry {np.flatnonzero(wrong)[0]}. Give lower ≤ upper, "
            "with -inf or inf for a limit that is absent."
        )


def _as_array(value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    known = concrete(value)
    if known is None:
        return jnp.asarray(value)
    return known if known.dtype.kind in "fc" else known.astype(float)


def _as_limit(value: Any, absent: float) -> Any:
    """None means `absent`, also within a list, and a column counts as a vector."""
    filled = jax.tree.map(lambda v: absent if v is None else v, value, is_leaf=lambda v: v is None)
    limit = _as_array(filled)
    return limit[:, 0] if limit.shape[1:] == (1,) else limit


class Linear(eqx.Module):
    """The rows lower ≤ A x ≤ upper, on x flattened as by `jax.flatten_util.ravel_pytree`.

    Args:
        A: A matrix with a column for each entry of x: an array, a SciPy sparse matrix, a BCOO or
            BCSR, a `SparseMatrix`, or a linear JAX function x ↦ A x. A vector is one row.
        lower, upper: Scalars, or vectors with an entry for each row. None or an infinite value
            means no limit, and lower = upper makes an equality.
    """

    A: Real[Array, "rows n"] | Operator
    lower: Real[Array, "..."]
    upper: Real[Array, "..."]
    was_sparse: bool = eqx.field(default=False, static=True, repr=False)
    """Whether `A` is the dense copy of a sparse matrix, so that its zeros are structure."""

    def __init__(
        self, A: Any, lower: ArrayLike | Any = -np.inf, upper: ArrayLike | Any = np.inf
    ) -> None:
        self.lower, self.upper = _as_limit(lower, -np.inf), _as_limit(upper, np.inf)
        if is_operator(A):
            self.A = as_operator(A)
        elif is_sparse(A) and len(A.shape) == 2 and A.shape[0] * A.shape[1] > _DENSE_UP_TO:
            self.A = SparseMatrix(A)
        else:
            self.was_sparse = is_sparse(A)
            for densify in ("toarray", "todense"):
                A = getattr(A, densify)() if hasattr(A, densify) else A
            A = _as_array(A)
            if A.ndim not in (1, 2):
                raise ValueError(
                    f"`A` has shape {A.shape}. Pass a matrix, or a vector for one row."
                )
            self.A = A[None] if A.ndim == 1 else A
        self._check_limits(self.A.shape[0] or max(self.lower.size, self.upper.size))
        check_order(self.lower, self.upper, "Linear")

    def _check_limits(self, rows: int) -> None:
        for name, limit in (("lower", self.lower), ("upper", self.upper)):
            if limit.shape not in ((), (1,), (rows,)):
                raise ValueError(
                    f"`{name}` has shape {limit.shape}, but `A` has {rows} rows. "
                    f"Pass a scalar or an array of shape ({rows},)."
                )

    def prepared(self, x: Vector) -> tuple[Operator, Rows, Rows]:
        """The matrix and both limits, for a solve on vectors like x."""
        A = self.A
        if A.shape[1:] not in ((None,), x.shape):
            raise ValueError(
                f"`linear` has a matrix of shape {A.shape}, but x has {x.size} entries. "
                "Give A one column for each entry of the flattened x."
            )
        cast = lambda v: jnp.asarray(v).astype(x.dtype)
        if isinstance(A, LinearOperator):
            A = LinearOperator(lambda v, A=A: jnp.ravel(A.mv(v)))
        matrix = A.prepared(x) if isinstance(A, Operator) else DenseMatrix(cast(A))
        rows = jax.eval_shape(lambda: matrix.mv(x)).size
        self._check_limits(rows)
        limit = lambda v: jnp.broadcast_to(cast(v), (rows,))
        return matrix, limit(self.lower), limit(self.upper)
