"""The judges' limits, and how they loosen in float32."""

from collections.abc import Callable
from typing import Any

import numpy as np

SINGLE_VIOLATION = 1e-4
SINGLE_RESIDUAL = 1e-3
SINGLE_GAP = 5e-4
SINGLE_ERROR = 1e-3


def loosened(limit: float, dtype: str, single: float) -> float:
    """`limit` in float64. In float32 it is no tighter than `single`."""
    return limit if dtype == "float64" else max(limit, single)


def is_kkt_point(
    violation: float, residual: float, dtype: str, limits: tuple[float, float] = (1e-6, 1e-5)
) -> bool:
    """Whether the violation and the stationarity residual are within their `limits`."""
    feasible = violation <= loosened(limits[0], dtype, SINGLE_VIOLATION)
    return bool(feasible and residual <= loosened(limits[1], dtype, SINGLE_RESIDUAL))


def of_rounding(measure: Callable[[np.ndarray], Any], x: np.ndarray, dtype: str) -> Any:
    """How much rounding x to float32 can change `measure`, from eight such changes of x."""
    if dtype == "float64":
        return 0.0
    signs = np.random.default_rng(0).choice([-1, 1], (8, *x.shape))
    moved = [measure(x + sign * np.spacing(np.float32(x)) * (x != 0) / 2) for sign in signs]
    return np.max(np.abs(np.array(moved) - measure(x)), axis=0)
