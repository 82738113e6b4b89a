"""Generated problems of any size, in float32, for the `gpu` suite and the counts of launches."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.signal import lfilter

import jaxcprox as jcp

_BLOCK_ROWS = 1000
TORQUE = 1.0


class Sweep(NamedTuple):
    """A lasso or a logistic regression with no intercept, at each of some falling weights."""

    A: Any
    y: np.ndarray
    logistic: bool
    weights: np.ndarray

    def loss(self) -> jcp.Loss:
        return (jcp.Logistic if self.logistic else jcp.LeastSquares)(self.A, self.y)


def row_blocks(count: int) -> Iterator[slice]:
    return (slice(k, k + _BLOCK_ROWS) for k in range(0, count, _BLOCK_ROWS))


def _matrix(m: int, n: int, design: str, rng: np.random.Generator) -> Any:
    if design == "sparse":
        # As with words in texts: about 60 entries in a row, and a few columns in most rows.
        columns = (n ** rng.random(64 * m)).astype(np.int32) - 1
        rows = np.repeat(np.arange(m, dtype=np.int32), 64)
        return sparse.csr_array((rng.random(rows.size, np.float32), (rows, columns)), (m, n))
    A, blocks = np.empty((m, n), np.float32), list(row_blocks(m))

    def fill(rows: slice, own: np.random.Generator) -> None:
        block = own.standard_normal(dtype=np.float32, out=A[rows])
        if design == "factor":
            block += own.standard_normal((len(block), 1), np.float32) / 2
        else:
            block[:] = lfilter([0.8], [1, -0.6], block)

    with ThreadPoolExecutor() as pool:
        list(pool.map(fill, blocks, rng.spawn(len(blocks))))
    return A


def sweep(
    m: int, n: int, count: int, logistic: bool = False, design: str = "factor", seed: int = 0
) -> Sweep:
    """Thirty columns bear on the target. The weights fall from 0.95 λmax to λmax/100.

    With the `design` "factor", any two columns have correlation 0.2. With "chain", neighbours have
    correlation 0.6. A single weight is λmax/20.
    """
    rng = np.random.default_rng(seed)
    A, truth = _matrix(m, n, design, rng), np.zeros(n, np.float32)
    among = min(n, 300) if design == "sparse" else n
    truth[rng.choice(among, min(30, n), replace=False)] = rng.standard_normal(min(30, n))
    y = A @ truth + rng.standard_normal(m, np.float32)
    y = np.where(y > np.median(y), np.float32(1), np.float32(-1)) if logistic else y
    largest = np.abs(y @ A).max() / m / (1 + logistic)
    shares = np.geomspace(0.95, 0.01, count) if count > 1 else np.array([0.05])
    return Sweep(A, y, logistic, (largest * shares).astype(np.float32))


def pendulum_starts(count: int, seed: int = 0) -> np.ndarray:
    """Angles from upright, and speeds."""
    return np.random.default_rng(seed).uniform(-0.5, 0.5, (count, 2))


def pendulum_cost(plan: jax.Array) -> jax.Array:
    """A plan has a row for each time step: the angle, the speed and the torque."""
    return jnp.sum(plan[:, :2] ** 2) + jnp.sum(plan[:, 2] ** 2) / 10


def pendulum_gaps(plan: jax.Array, start: jax.Array) -> jax.Array:
    """The errors in Euler's steps of 0.1 s."""
    angle, speed = jnp.vstack([start, plan[:-1, :2]]).T
    reached = jnp.column_stack([angle + speed / 10, speed + (jnp.sin(angle) + plan[:, 2]) / 10])
    return plan[:, :2] - reached


def pendulum_plan(start: jax.Array, horizon: int = 50) -> jcp.Solution:
    limits = np.broadcast_to([np.inf, np.inf, TORQUE], (horizon, 3))
    return jcp.minimize(
        pendulum_cost,
        jnp.zeros((horizon, 3)),
        equality=lambda plan: pendulum_gaps(plan, start),
        bounds=(-limits, limits),
        throw=False,
    )
