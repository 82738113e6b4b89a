"""A verdict on a point of an ℓ1 problem that uses nothing from the solver but the point."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import least_squares

from benchmarks.problems.l1_problem import L1Problem
from benchmarks.records import Verdict

FEASIBILITY = 1e-6
STATIONARITY = 1e-5


def stationarity(
    x: np.ndarray, gradient: np.ndarray, weight: float, jacobian: np.ndarray, slack: np.ndarray
) -> float:
    """‖x − prox(x − ∇f − Jᵀy)‖∞ together with complementarity, for multipliers y fitted here.

    The last `slack.size` rows of `jacobian` are inequalities. The zeros take part in the fit:
    when columns have disjoint supports, nothing else determines some of the multipliers.
    Any y gives an upper bound, so a poor fit can reject a good point but not accept a bad one.
    """
    rows = len(jacobian)
    is_inequality = np.arange(rows) >= rows - slack.size
    complementarity = slack[:, None] * np.eye(rows)[is_inequality]

    def residual(y: np.ndarray) -> np.ndarray:
        pull = gradient + y @ jacobian
        return np.concatenate([np.clip(x, pull - weight, pull + weight), complementarity @ y])

    def derivative(y: np.ndarray) -> np.ndarray:
        moves = np.abs(x - gradient - y @ jacobian) > weight
        return np.vstack([moves[:, None] * jacobian.T, complementarity])

    # Weighting by |x| lets the entries that are clearly nonzero decide the first guess.
    size = np.abs(x)
    y = np.linalg.lstsq((jacobian * size).T, -size * gradient - weight * x, rcond=1e-6)[0]
    floor = np.where(is_inequality, 0, -np.inf)
    y = np.maximum(y, floor)
    with np.errstate(all="ignore"):
        fit = least_squares(
            residual, y, derivative, (floor, np.inf), ftol=1e-12, xtol=1e-15, gtol=None
        )
    return float(min(np.abs(residual(guess)).max() for guess in (y, fit.x)))


def checker(problem: L1Problem, gap_tolerance: float) -> Callable[[Any], Verdict]:
    """Return point -> verdict. The Lagrangian is divided by max(1, ‖∇f‖∞) for the residual."""
    unravel = ravel_pytree(problem.x0)[1]

    @jax.jit
    def evaluate(x: jax.Array, args: tuple[Any, ...]) -> Any:
        def constraints(x: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
            parts = [
                jnp.zeros(0) if part is None else part(unravel(x), *args)
                for part in (problem.equality, problem.inequality)
            ]
            return jnp.concatenate(parts), parts

        value, gradient = jax.value_and_grad(lambda x: problem.fn(unravel(x), *args))(x)
        jacobian, parts = jax.jacrev(constraints, has_aux=True)(x)
        return value, gradient, jacobian, *parts

    def check(point: Any) -> Verdict:
        x = np.asarray(ravel_pytree(point)[0])
        arrays = [np.asarray(array) for array in evaluate(x, problem.args)]
        if not all(np.isfinite(array).all() for array in (x, *arrays)):
            return Verdict()
        value, gradient, jacobian, equalities, inequalities = arrays
        objective = float(value + problem.weight * np.abs(x).sum())
        violation = float(np.concatenate([np.abs(equalities), inequalities]).max(initial=0))
        scale = max(1, np.abs(gradient).max())
        slack = np.clip(-inequalities, 0, 1)
        residual = stationarity(x, gradient / scale, problem.weight / scale, jacobian, slack)
        known = problem.optimum
        gap = None if known is None else (objective - known) / abs(known)
        return Verdict(
            accepted=violation <= FEASIBILITY and residual <= STATIONARITY,
            objective=objective,
            violation=violation,
            residual=residual,
            gap=gap,
            at_optimum=None if gap is None else abs(gap) <= gap_tolerance,
            zeros=float(np.mean(x == 0)),
        )

    return check
