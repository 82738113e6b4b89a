"""The programs that are counted. Each function returns one, and its float32 arguments."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcprox as jcp
from benchmarks.problems import generated, layers
from benchmarks.solvers import ours
from benchmarks.suites.derivatives import dense
from benchmarks.suites.derivatives import layers as layer_suite

Program = tuple[Callable[..., tuple[Any, jax.Array]], tuple[Any, ...]]
"""The function returns what the user wants, and the statuses."""


def _sweep(*sizes: Any, solve: Callable[..., jcp.Solution] = ours.fits) -> Program:
    problem = generated.sweep(*sizes)
    fn = lambda loss, weights: ((sol := solve(loss, weights)).x, sol.status)
    return fn, (problem.loss(), jnp.asarray(problem.weights))


def _path(loss: jcp.Loss, weights: jax.Array) -> jcp.Solution:
    return jcp.path(loss, jnp.zeros(loss.A.shape[1]), weights, throw=False)


def _layer(layer: Any, generator: Callable[[int], layers.Batch], members: int) -> Program:
    def fn(batch: layers.Batch) -> tuple[Any, jax.Array]:
        gradient, (_, (statuses, _)) = layer_suite.forward_and_back(layer, True, batch)
        return gradient, statuses

    return fn, (ours.on_device(generator(members)),)


def _controllers(members: int) -> Program:
    fn = lambda start: ((sol := generated.pendulum_plan(start)).x[0, 2], sol.status)
    return jax.vmap(fn), (jnp.asarray(generated.pendulum_starts(members)),)


def _denoising(n: int) -> Program:
    def fn(signal: jax.Array) -> tuple[jax.Array, jax.Array]:
        distance, r = lambda x: jnp.sum((x - signal) ** 2) / 2, jcp.TotalVariation(2.0)
        sol = jcp.minimize(distance, jnp.zeros(n), regularizer=r, throw=False)
        return sol.x, sol.status

    rng = np.random.default_rng(0)
    return fn, (jnp.asarray(rng.normal(size=n // 100).repeat(100) + rng.normal(size=n) / 3),)


PROGRAMS: dict[str, Callable[[], Program]] = {
    "lasso, 200 × 2,000": partial(_sweep, 200, 2000, 1),
    "lasso sweep, 64 × 200 × 2,000": partial(_sweep, 200, 2000, 64),
    "lasso path, 64 × 200 × 2,000": partial(_sweep, 200, 2000, 64, solve=_path),
    "logistic sweep, 64 × 2,000 × 300": partial(_sweep, 2000, 300, 64, True),
    "sparse logistic sweep, 64 × 2,000 × 5,000": partial(_sweep, 2000, 5000, 64, True, "sparse"),
    "QP layer, 128": partial(_layer, dense.ours(False, None), layers.own_qps, 128),
    "nonconvex layer, 256": partial(_layer, layer_suite.BATCHED, layers.sphere_layer, 256),
    "controllers, 16": partial(_controllers, 16),
    "total variation, 2,000": partial(_denoising, 2000),
}
