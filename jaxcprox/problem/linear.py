"""Linear constraints, as the user states them."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Real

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
        A: A matrix with a column for each entry of x. A vector is one row.
        lower, upper: Scalars, or vectors with an entry for each row. None or an infinite value
            means no limit, and lower = upper makes an equality.
    """

    A: Real[Array, "rows n"]
    lower: Real[Array, "..."]
    upper: Real[Array, "..."]

    def __init__(
        self, A: Any, lower: ArrayLike | Any = -np.inf, upper: ArrayLike | Any = np.inf
    ) -> None:
        for densify in ("toarray", "todense"):
            A = getattr(A, densify)() if hasattr(A, densify) else A
        A = _as_array(A)
        if A.ndim not in (1, 2):
            raise ValueError(f"`A` has shape {A.shape}. Pass a matrix, or a vector for one row.")
        self.A = A[None] if A.ndim == 1 else A
        self.lower = _as_array(-np.inf if lower is None else lower)
        self.upper = _as_array(np.inf if upper is None else upper)
        rows = self.A.shape[0]
        for name, limit in (("lower", self.lower), ("upper", self.upper)):
            if limit.shape not in ((), (1,), (rows,)):
                raise ValueError(
                    f"`{name}` has shape {limit.shape}, but `A` has {rows} rows. "
                    f"Pass a scalar or an array of shape ({rows},)."
                )
        check_order(self.lower, self.upper, "Linear")
