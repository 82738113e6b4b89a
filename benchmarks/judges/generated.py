"""Judge the answers to `problems/generated.py` by their KKT conditions, in float64."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from scipy.special import expit

from benchmarks.harness import Answer, Verdict
from benchmarks.problems import generated
from benchmarks.problems.generated import Sweep

RESIDUAL = 1e-3
"""For a sweep it is relative to the weight. A pendulum's terms are about 1."""
_THREADS = 5


def judge_sweep(problem: Sweep, answer: Answer) -> Verdict:
    """Each entry of each member must pass."""
    x, (m, n) = np.atleast_2d(answer.x).T, problem.A.shape
    used = np.flatnonzero(x.any(axis=1))
    # The rows are widened a block at a time, and large data by several threads.
    blocks = list(generated.row_blocks(m))

    def summed(some: list[slice]) -> np.ndarray:
        gradient = np.zeros((n, x.shape[1]))
        for rows in some:
            A, y = problem.A[rows].astype(float), problem.y[rows, None]
            scores = A[:, used] @ x[used] if 8 * used.size < n else A @ x
            gradient += A.T @ (-y * expit(-y * scores) if problem.logistic else scores - y)
        return gradient

    with ThreadPoolExecutor(_THREADS) as pool:
        gradient = sum(pool.map(summed, (blocks[k::_THREADS] for k in range(_THREADS))))
    pull = gradient / problem.y.size / problem.weights
    residual = np.where(x == 0, np.abs(pull) - 1, np.abs(pull + np.sign(x))).max(initial=0)
    nonzeros = int(np.count_nonzero(x[:, -1]))
    return Verdict(accepted=bool(residual <= RESIDUAL), residual=residual, nonzeros=nonzeros)


def judge_pendulums(starts: np.ndarray, answer: Answer) -> Verdict:
    """With the multipliers of the dynamics that the solver gives."""

    def lagrangian(plan: jax.Array, start: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        gaps = generated.pendulum_gaps(plan, start)
        return generated.pendulum_cost(plan) + (y * gaps).sum(), gaps

    slopes = jax.jit(jax.vmap(jax.grad(lagrangian, has_aux=True)))
    gradient, gaps = jax.device_get(slopes(answer.x, starts, answer.solution.multipliers.equality))
    limits = np.array([np.inf, np.inf, generated.TORQUE])
    residual = np.abs(answer.x - np.clip(answer.x - gradient, -limits, limits)).max()
    violation = np.abs(gaps).max()
    accepted = residual <= RESIDUAL and violation <= RESIDUAL / 10
    return Verdict(accepted=bool(accepted), residual=residual, violation=violation)
