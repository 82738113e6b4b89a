"""What a family is, and the comparisons that its judge uses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxcprox as jcp

ALLOWED = 1e-4
"""The error in each entry, relative to that entry."""


class Family(NamedTuple):
    draw: Callable[[np.random.Generator], tuple[Any, ...]]
    """The data in float64. All instances have the same shapes, so they share one program."""
    solve: Callable[..., tuple[jcp.Solution, Any]]
    """From the rounded data to the Solution, and to a derivative or None."""
    errors: Callable[..., tuple[float, float]]
    """From x, the derivative and the rounded data, all in float64, to the worst error in each."""
    status: jcp.Status = jcp.Status.CONVERGED


def error(found: Any, exact: Any, floor: Any = 0.0) -> float:
    """The largest relative error. Without a `floor` under the sizes, zeros must be exact."""
    miss, size = np.abs(found - exact), np.maximum(np.abs(exact), floor)
    return float(np.max(np.where(miss == 0, 0, miss / np.maximum(size, 1e-300))))


def on_support(
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], x: np.ndarray, l1: Any
) -> np.ndarray:
    """The minimiser of a convex f + l1·|x|, by Newton's method on the support of a guess x.

    It is NaN if that is not the minimiser's support. `derivatives` gives ∇f and ∇²f.
    """
    x, signs = x.copy(), np.sign(x)
    free = (x != 0) | (l1 + 0 * x == 0)
    for _ in range(20):
        gradient, hessian = derivatives(x)
        x[free] -= np.linalg.lstsq(hessian[np.ix_(free, free)], (gradient + l1 * signs)[free])[0]
    gradient = derivatives(x)[0]
    balanced = np.abs(gradient + l1 * signs) <= 1e-6 * l1 + 1e-13 * np.abs(hessian) @ (1 + abs(x))
    holds = np.where(free, balanced & (l1 * signs * x >= 0), np.abs(gradient) <= l1 * (1 + 1e-9))
    return x if holds.all() else np.nan * x
