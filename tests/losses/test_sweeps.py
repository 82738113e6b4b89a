"""Batches of regressions, and least squares on tall data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxcprox as jcp
from jaxcprox.linalg.dense.gram import weighted_gram
from tests.support.checks import assert_close
from tests.support.regression import dataset


@pytest.mark.parametrize("shape", [(30, 7), (5000, 7), (700, 450)])
def test_the_weighted_gram_matrix(shape):
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=shape) + 1e4, rng.random(shape[0])
    expected = np.cov(columns.T, aweights=weights, bias=True) * weights.sum()
    assert_close(jax.jit(lambda C, w: weighted_gram(C, w, True))(columns, weights), expected, 1e-9)


def test_a_shuffled_sweep_follows_the_path_with_its_own_statuses_and_derivatives():
    A, b, _ = dataset(0)
    weights = np.random.default_rng(0).permutation(np.geomspace(2, 0.05, 24))
    weights[5] = np.nan

    def fit(weight):
        sol = jcp.minimize(
            jcp.LeastSquares(A, b), np.zeros(120), regularizer=jcp.L1(weight), throw=False
        )
        return sol.x, sol

    slopes, sol = jax.device_get(jax.jit(jax.vmap(jax.jacfwd(fit, has_aux=True)))(weights))
    assert np.array_equal(sol.success, np.isfinite(weights))
    for k in np.flatnonzero(sol.success):
        x = Lasso(weights[k], fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, b).coef_
        assert_close(sol.x[k], x, 1e-8)
        assert np.array_equal(sol.x[k] == 0, x == 0)
        used = A[:, x != 0]
        assert_close(slopes[k, x != 0], -np.linalg.solve(used.T @ used / 40, np.sign(x[x != 0])))
    weakest = np.nanargmin(weights)
    assert 2 * sol.stats.steps[weakest] < fit(weights[weakest])[1].stats.steps


def test_cross_validation_on_tall_raw_data(dtype):
    """Two columns are so alike that float32's Gram matrix alone would leave two digits."""
    rng, m, n = np.random.default_rng(0), 1500, 200
    A = rng.normal(size=(m, n))
    A[:, 1] = A[:, 0] + 1e-2 * A[:, 1]
    b = A[:, :80] @ np.append([5, -4], rng.normal(size=78)) + 0.01 * rng.normal(size=m) + 7
    units = 10 ** rng.uniform(-2, 2, n)
    A, b = ((A + 3) * units).astype(dtype), b.astype(dtype)
    folds, weights = (np.arange(m) % 3 != np.arange(2)[:, None]), np.array([1e-5, 0.5, 1e-2], dtype)

    def fit(fold, weight):
        loss = jcp.LeastSquares(A, b, fit_intercept=True, sample_weight=fold)
        penalty = jcp.L1(weight * units.astype(dtype))
        return jcp.minimize(loss, jnp.zeros(n, dtype), regularizer=penalty).x

    found = jax.jit(jax.vmap(jax.vmap(fit, (None, 0)), (0, None)))(folds.astype(dtype), weights)
    for fold, row in zip(folds, np.asarray(found) * units, strict=True):
        data, target = (v[fold] - v[fold].mean(axis=0) for v in (A / units, b.astype(float)))
        for weight, x in zip(weights.tolist(), row, strict=True):
            used, pull = data[:, x != 0], weight * len(data) * np.sign(x[x != 0])
            exact = np.linalg.solve(used.T @ used, target @ used - pull)
            assert_close(x[x != 0], exact, 3e-4 if dtype is np.float32 else 1e-8)
            assert np.abs((target - used @ exact) @ data).max() <= 1.05 * weight * len(data)
