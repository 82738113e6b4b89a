"""MCP, SCAD and L0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from tests.support.checks import assert_close, central_difference, distance, pick
from tests.support.regression import dataset


def mcp(x, w):
    return np.where(abs(x) < 3 * w, w * abs(x) - x**2 / 6, 3 * w**2 / 2)


def scad(x, w):
    middle = (2 * 3.7 * w * abs(x) - x**2 - w**2) / (2 * 2.7)
    return np.where(abs(x) < w, w * abs(x), np.where(abs(x) < 3.7 * w, middle, w**2 * 4.7 / 2))


PENALTIES = {jcp.MCP: mcp, jcp.SCAD: scad, jcp.L0: lambda x, w: w * (x != 0)}


@pytest.mark.parametrize("kind", PENALTIES)
def test_value_and_prox_against_a_grid(kind):
    v, grid = np.linspace(-5.03, 5.01, 41), np.arange(-6000, 6001)[:, None] / 1000
    assert_close(kind(0.8)(jnp.asarray(v)), PENALTIES[kind](v, 0.8).sum())
    for step in 0.5, 2.0, 6.0:
        best = np.argmin((grid - v) ** 2 / 2 / step + PENALTIES[kind](grid, 0.8), axis=0)
        assert_close(kind(0.8).prox(jnp.asarray(v), step), grid[best], 1e-3)


def coordinate_descent(A, b, penalty):
    prox, x, curvature = jax.jit(penalty.prox), np.zeros(A.shape[1]), np.mean(A**2, axis=0)
    for j in np.tile(np.arange(x.size), 60):
        x[j] = prox(x[j] - A[:, j] @ (A @ x - b) / len(b) / curvature[j], 1 / curvature[j])
    return x


@pytest.mark.parametrize(("kind", "solver"), [(jcp.MCP, None), (jcp.SCAD, jcp.ProxNewton())])
def test_a_path_that_is_convex_overall_and_its_derivative(kind, solver):
    (A, b, _), weights = dataset(0, 200, 12), np.array([1.0, 0.3, 0.03])
    assert np.linalg.eigvalsh(A.T @ A / 200)[0] > 1 / 2.7
    fit = lambda w: jcp.path(jcp.LeastSquares(A, b), np.zeros(12), w, (), kind(), solver=solver)
    both = jax.jit(lambda w: jax.jvp(lambda w: fit(w).x, (w,), (w,)))
    x, slope = both(weights)
    assert_close(x, [coordinate_descent(A, b, kind(w)) for w in weights])
    assert_close(slope, central_difference(lambda w: both(w)[0], weights, weights), 1e-6)


def test_a_wide_logistic_fit_is_stationary(dtype):
    A, _, y = dataset(2, 60, 400)
    A[:, 0] = 0.3 * A[:, 0] + 0.5 * y
    loss, w = jcp.Logistic(A.astype(dtype), y.astype(dtype)), 0.1
    sol = jcp.minimize(loss, np.zeros(400, dtype), regularizer=jcp.MCP(w, 30.0))
    x, gradient = np.asarray(sol.x), np.asarray(jax.grad(loss)(sol.x))
    slopes = np.sign(x) * np.maximum(w - abs(x) / 30, 0)
    assert x.any() and abs(gradient[x == 0]).max() <= w
    assert_close(-gradient[x != 0], slopes[x != 0], pick(dtype, 1e-5, 1e-9))
    assert_close(sol.objective, loss(sol.x) + jcp.MCP(w, 30.0)(sol.x), 1e-6)


def test_l0_thresholds_each_entry_in_its_own_units(dtype):
    rng = np.random.default_rng(0)
    p, unit = rng.normal(size=30).astype(dtype), (10 ** rng.uniform(-2, 2, 30)).astype(dtype)
    fn, weights = lambda x: distance(x * unit, p), np.array([0.6, 0.1], dtype)
    solve = lambda w: (jnp.sum((sol := jcp.path(fn, 0 * p, w, (), jcp.L0())).objective), sol)
    slope, sol = jax.grad(solve, has_aux=True)(weights)
    kept = p**2 / 2 > weights[:, None]
    assert np.array_equal(sol.x != 0, kept)
    assert_close(np.asarray(sol.x) * unit, kept * p, pick(dtype, 1e-5, 1e-9))
    assert_close(sol.objective, np.minimum(p**2 / 2, weights[:, None]).sum(axis=1), 1e-5)
    assert_close(slope, kept.sum(axis=1))


def test_l0_with_a_row_is_a_minimiser_on_its_support():
    A, b, _ = dataset(1, 80, 20)
    options = {"regularizer": jcp.L0(0.05), "linear": jcp.Linear(np.ones(20), 1, 1)}
    x = np.asarray(jcp.minimize(jcp.LeastSquares(A, b), np.zeros(20), **options).x)
    gradient = ((A @ x - b) @ A)[x != 0]
    assert 2 <= gradient.size <= 10 and np.ptp(gradient) < 1e-8 and abs(x.sum() - 1) < 1e-10
