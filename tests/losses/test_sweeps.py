"""Batches of regressions, and least squares on tall data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxcprox as jcp
from jaxcprox.linalg.dense.gram import partial_gram, tall_gram
from jaxcprox.linalg.operator import Usage
from jaxcprox.transforms.lowering import lowering_for
from tests.support.checks import assert_close
from tests.support.regression import dataset, gradient


@pytest.mark.parametrize("shape", [(30, 7), (5000, 7), (700, 450)])
def test_the_gram_matrix_of_tall_data(shape, monkeypatch):
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=shape) + 1e4, rng.random(shape[0])
    expected = np.cov(columns.T, aweights=weights, bias=True) * weights.sum()
    priority = rng.random(shape[1]) - 0.6
    with lowering_for("cpu"):
        gram, known = jax.jit(partial_gram, static_argnums=2)(columns, weights, True, priority)
    assert known[priority > 0].all() and known.sum() == min(shape[1], 300)
    assert_close(gram[np.ix_(known, known)], expected[np.ix_(known, known)], 1e-9)
    monkeypatch.setattr("jaxcprox.linalg.dense.gram.BLOCK_ENTRIES", 2**15)
    for platform in ("cpu", "cuda"):
        with lowering_for(platform):
            gram = jax.jit(tall_gram, static_argnums=2)(columns, weights, True)
        assert_close(gram, expected, 1e-9)


@pytest.mark.parametrize(
    ("shape", "density", "l1"),
    [((40, 600), None, 0.0), ((900, 240), None, 0.3), ((150, 3600), 0.03, 0.3)],
    ids=["wide", "tall", "sparse"],
)
def test_a_logistic_path_with_groups(shape, density, l1):
    """The groups are scattered and uneven, one has no penalty, and one is held at zero."""
    A, _, y = dataset(1, *shape, density)
    count = shape[1] // 4
    groups = np.random.default_rng(0).integers(2, count, shape[1])
    groups[-2:], groups[:3] = 0, 1
    own = np.append([0, np.inf], np.linspace(1, 2, count - 2))
    r = jcp.SparseGroupL2(l1, own, groups=groups) if l1 else jcp.GroupL2(own, groups=groups)
    weights = np.abs(y @ A).max() / len(y) * np.geomspace(0.5, 0.03, 6)
    sol = jcp.path(jcp.Logistic(A, y), np.zeros(shape[1]), weights, regularizer=r)
    for weight, x in zip(weights, np.asarray(sol.x), strict=True):
        moved = x - gradient(A, y, x, True)
        moved -= np.clip(moved, -weight * l1, weight * l1)
        norms = np.sqrt(np.bincount(groups, moved**2, count)) + 1e-300
        expected = moved * np.maximum(1 - weight * own / norms, 0)[groups]
        assert_close(x, expected, 1e-8 * weight)
        assert np.array_equal(x == 0, expected == 0)
    assert np.count_nonzero(x) > 20 and sol.stats.steps.max() <= 15


@pytest.mark.cpu
def test_products_with_some_sparse_columns_are_native_loops():
    """Otherwise every entry would cost several calls, and a fit would be 100 times slower."""
    A = dataset(0, 30, 50, 0.4)[0]
    v = np.arange(50.0) % 3

    def products(matrix, v):
        twice = lambda part: part.operator.rmv(part.operator.mv(v))
        return matrix.on_columns(v != 0, twice, Usage.ONCE)

    with lowering_for("cpu"):
        program = jax.jit(products).lower(jcp.SparseMatrix(A), v).compile()
    assert_close(program(jcp.SparseMatrix(A), v), (A @ v) @ A * (v != 0))
    assert program.as_text().count(" while(") == program.as_text().count("xla_cpu_small_call") == 4


@pytest.mark.cpu
def test_cross_validation_holds_no_copy_of_the_data_for_each_fold():
    def fit(A, y, fold, weight):
        loss = jcp.Logistic(A, y, fit_intercept=True, sample_weight=fold)
        return jcp.minimize(loss, jnp.zeros(200), regularizer=jcp.L1(weight), throw=False).x

    both = jax.vmap(jax.vmap(fit, (None, None, None, 0)), (None, None, 0, None))
    shapes = (40_000, 200), (40_000,), (10, 40_000), (32,)
    program = jax.jit(both).lower(*(jax.ShapeDtypeStruct(s, float) for s in shapes)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 3 * 8 * 40_000 * 200


@pytest.mark.cpu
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
    assert 2 * sol.stats.steps[weakest] <= fit(weights[weakest])[1].stats.steps


@pytest.mark.gpu
@pytest.mark.parametrize("platform", [None, "cuda"])
def test_cross_validation_on_tall_raw_data(dtype, platform):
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

    with lowering_for(platform):
        found = jax.jit(jax.vmap(jax.vmap(fit, (None, 0)), (0, None)))(folds.astype(dtype), weights)
    for fold, row in zip(folds, np.asarray(found) * units, strict=True):
        data, target = (v[fold] - v[fold].mean(axis=0) for v in (A / units, b.astype(float)))
        for weight, x in zip(weights.tolist(), row, strict=True):
            used, pull = data[:, x != 0], weight * len(data) * np.sign(x[x != 0])
            exact = np.linalg.solve(used.T @ used, target @ used - pull)
            assert_close(x[x != 0], exact, 3e-4 if dtype is np.float32 else 1e-8)
            assert np.abs((target - used @ exact) @ data).max() <= 1.05 * weight * len(data)


@pytest.mark.slow
@pytest.mark.cpu
def test_sharded_data_get_no_copy_for_each_fold():
    def fit(A, y, fold):
        loss = jcp.LeastSquares(A, y, sample_weight=fold)
        return jcp.minimize(loss, jnp.zeros(100), regularizer=jcp.L1(0.1), throw=False).x

    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,))
    layout = {(40_000, 100): ("rows",), (40_000,): ("rows",), (16, 40_000): (None, "rows")}
    sharding = lambda axes: jax.NamedSharding(mesh, jax.P(*axes))
    shapes = [jax.ShapeDtypeStruct(s, float, sharding=sharding(axes)) for s, axes in layout.items()]
    program = jax.jit(jax.vmap(fit, (None, None, 0))).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 5 * 8 * 10_000 * 100
