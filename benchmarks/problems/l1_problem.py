"""The form shared by the ℓ1-regularised test problems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax


@dataclass(frozen=True)
class L1Problem:
    """Minimise fn(x, *args) + weight·‖x‖₁ with equality(x, *args) = 0, inequality(x, *args) ≤ 0.

    The functions are defined at module level and all data is in `args`, so instances of one
    shape share a compiled program. `optimum` is the optimal objective, where it is known.
    """

    fn: Callable[..., jax.Array]
    x0: Any
    args: tuple[Any, ...]
    weight: float
    equality: Callable[..., jax.Array] | None = None
    inequality: Callable[..., jax.Array] | None = None
    optimum: float | None = None
