"""Linear constraints, as the user states them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from ..linalg.operator import Operator, as_operator, is_operator
from ..linalg.vectors import Rows, Vector
from ..trees import concrete


def check_order(lower: Any, upper: Any, name: str) -> None:
    """Refuse limits that are known to be NaN or to leave no room."""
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
    if eqx.is_array(value):
        return value
    known = concrete(value)
    return jnp.asarray(value) if known is None else known.astype(float)


class Linear(eqx.Module):
    """The rows lower ≤ A x ≤ upper, on x flattened as by `jax.flatten_util.ravel_pytree`.

    Args:
        A: A matrix with a column for each entry of x: an array, a SciPy sparse matrix, a BCOO or
            BCSR, a `SparseMatrix`, or a linear JAX function x ↦ A x. A vector is one row. A solve
            expands it, once, into a dense matrix.
        lower, upper: Scalars, or vectors with an entry for each row. None or an infinite value
            means no limit, and lower = upper makes an equality.
    """

    A: Real[Array, "rows n"] | Operator
    lower: Real[Array, "..."]
    upper: Real[Array, "..."]

    def __init__(
        self, A: Any, lower: ArrayLike | Any = -np.inf, upper: ArrayLike | Any = np.inf
    ) -> None:
        self.lower = _as_array(-np.inf if lower is None else lower)
        self.upper = _as_array(np.inf if upper is None else upper)
        if is_operator(A):
            self.A = as_operator(A)
        else:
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

    def expanded(self, x: Vector) -> tuple[Float[Array, "rows n"], Rows, Rows]:
        """The dense matrix and both limits, in the dtype of x."""
        A = self.A
        if A.shape[1:] not in ((None,), x.shape):
            raise ValueError(
                f"`linear` has a matrix of shape {A.shape}, but x has {x.size} entries. "
                "Give A one column for each entry of the flattened x."
            )
        if isinstance(A, Operator):
            A = jax.jacrev(lambda v, A=A: jnp.ravel(A.mv(v)))(jnp.zeros_like(x))
        self._check_limits(len(A))
        cast = lambda v: jnp.asarray(v).astype(x.dtype)
        limit = lambda v: jnp.broadcast_to(cast(v), A.shape[:1])
        return cast(A), limit(self.lower), limit(self.upper)
