"""Batches of linear models that run side by side: on an accelerator, and small ones on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, softmax

import jaxcprox as jcp
from jaxcprox.transforms.lowering import batch
from tests.support.checks import assert_close, pick
from tests.support.regression import dataset

slow = lambda *case: pytest.param(*case, marks=pytest.mark.slow)

SLOPES = {
    jcp.LeastSquares: lambda z, b: z - b,
    jcp.Huber: lambda z, b: np.clip(z - b, -1.35, 1.35),
    jcp.Logistic: lambda z, y: -y * expit(-y * z),
    jcp.Poisson: lambda z, counts: np.exp(z) - counts,
    jcp.Multinomial: lambda z, labels: softmax(z, axis=1) - np.eye(3)[labels.astype(int)],
}


def data(kind, shape, dtype, seed=0):
    A, b, y = dataset(seed, *shape)
    ranks = np.argsort(np.argsort(b)) / b.size
    targets = {jcp.Logistic: y, jcp.Poisson: (6 * ranks) // 1, jcp.Multinomial: (3 * ranks) // 1}
    return A.astype(dtype), targets.get(kind, b).astype(dtype)


def check(kind, A, target, x, intercept, weight, tol, *, ridge=0.0, group=1, shares=None):
    """Each entry's optimality condition in float64, relative to the weight."""
    A, x = A.astype(float), np.asarray(x, float)
    slopes = SLOPES[kind](A @ x + np.asarray(intercept, float), target.astype(float))
    shares = np.ones(len(target)) if shares is None else shares
    slopes = (slopes.T * shares / shares.sum()).T
    pull, x = ((A.T @ slopes + ridge * x) / weight).reshape(-1, group), x.reshape(-1, group)
    sizes = np.linalg.norm(x, axis=1)
    assert np.linalg.norm(pull[sizes == 0], axis=1).max(initial=0) <= 1 + tol
    assert np.abs(pull[sizes > 0] + x[sizes > 0] / sizes[sizes > 0, None]).max(initial=0) <= tol


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(
    ("kind", "shape", "penalty"),
    [
        (jcp.LeastSquares, (40, 300), "l1"),
        (jcp.Logistic, (300, 400, 0.05), "l1"),
        slow(jcp.LeastSquares, (30, 300), "net"),
        slow(jcp.LeastSquares, (1300, 600), "groups"),
        slow(jcp.Logistic, (400, 60), "net"),
        slow(jcp.Logistic, (50, 600), "groups"),
        slow(jcp.Huber, (60, 200), "l1"),
        slow(jcp.Huber, (300, 400, 0.05), "groups"),
        slow(jcp.Poisson, (200, 40), "l1"),
        slow(jcp.Poisson, (300, 400, 0.05), "net"),
        slow(jcp.Multinomial, (90, 200), "l1"),
        slow(jcp.Multinomial, (300, 400, 0.05), "groups"),
    ],
    ids=lambda v: getattr(v, "__name__", str(v)),
)
def test_a_path_with_an_intercept(kind, shape, penalty, dtype):
    A, target = data(kind, shape, dtype)
    x0 = jnp.zeros((shape[1], 3) if kind is jcp.Multinomial else shape[1], dtype)
    loss, group = kind(A, target, fit_intercept=True), 4 if penalty == "groups" else 1
    groups = jcp.GroupL2(groups=np.arange(x0.size).reshape(x0.shape) // 4)
    r = {"l1": jcp.L1(1.0), "net": jcp.ElasticNet(1.0, 30.0), "groups": groups}[penalty]
    weights = np.abs(jax.grad(loss.__call__)(x0)).max() * np.array([3, 0.5, 0.1, 0.02], dtype)
    sol = jcp.path(loss, x0, weights, regularizer=r)
    for weight, x in zip(weights, sol.x, strict=True):
        options = {"ridge": 30 * weight * (penalty == "net"), "group": group}
        check(kind, A, target, x, loss.intercept(x), weight, pick(dtype, 1e-3, 1e-6), **options)
    assert not sol.x[0].any() and sol.x[1].any() and sol.stats.steps.max() <= 8


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_a_gpu")
def test_sparse_groups_get_down_to_their_own_weights():
    """The weight at which such a group leaves zero is not in proportion to its gradient."""
    A, b = data(jcp.LeastSquares, (50, 200), float)
    A = (A + np.roll(A, 1, axis=1) + np.roll(A, 2, axis=1)) / 2
    weights = np.abs(b @ A).max() / 50 * np.geomspace(0.9, 0.002, 8)
    r = jcp.SparseGroupL2(1.0, 0.3, groups=np.arange(200) // 4)
    sol = jcp.path(jcp.LeastSquares(A, b), np.zeros(200), weights, regularizer=r)
    for weight, x in zip(weights, np.asarray(sol.x), strict=True):
        moved = x - (A @ x - b) @ A / 50
        moved = (moved - np.clip(moved, -weight, weight)).reshape(-1, 4)
        sizes = np.maximum(np.linalg.norm(moved, axis=1, keepdims=True), 0.3 * weight)
        assert_close(x, moved * (1 - 0.3 * weight / sizes), 1e-6 * weight)


def lasso(A, b, weight, **options):
    x0 = jnp.zeros(A.shape[1], A.dtype)
    loss = jcp.LeastSquares(A, b, **options)
    return jcp.minimize(loss, x0, regularizer=jcp.L1(weight), throw=False)


@pytest.mark.parametrize("form", ["native", "as_on_a_gpu"])
def test_many_targets_with_one_dictionary_and_one_that_is_nan(form, dtype, request):
    if form != "native":
        request.getfixturevalue(form)
    rng = np.random.default_rng(0)
    A, targets = rng.normal(size=(16, 32)).astype(dtype), rng.normal(size=(131, 16)).astype(dtype)
    targets[7, 0], weights = np.nan, np.geomspace(1, 1e-3, 131, dtype=dtype)
    sol = jax.device_get(jax.jit(jax.vmap(lasso, (None, 0, 0)))(A, targets, weights))
    assert np.array_equal(sol.success, np.arange(131) != 7)
    for k in np.flatnonzero(sol.success):
        check(jcp.LeastSquares, A, targets[k], sol.x[k], 0, weights[k], pick(dtype, 2e-3, 1e-6))


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("room", [10**5, 3 * 10**6], ids=["of weights", "of folds"])
def test_folds_and_weights_in_waves(room, monkeypatch):
    A, b = data(jcp.LeastSquares, (12, 40), float)
    folds, weights = 1.0 * (np.arange(12) % 5 != np.arange(5)[:, None]), np.geomspace(2, 0.05, 37)
    fit = lambda fold, weight: lasso(A, b, weight, sample_weight=fold).x
    monkeypatch.setattr(batch, "WAVE_BYTES", room)
    both = jax.jit(jax.vmap(jax.vmap(fit, (None, 0)), (0, None)))
    jax.clear_caches()
    assert "tensor<5x37x12xf64>" not in both.lower(folds, weights).as_text()
    for fold, row in zip(folds, both(folds, weights), strict=True):
        for weight, x in zip(weights, row, strict=True):
            check(jcp.LeastSquares, A, b, x, 0, weight, 1e-6, shares=fold)


def test_a_sweep_may_be_the_outer_axis():
    rng = np.random.default_rng(0)
    targets, weights = 2 * rng.normal(size=(2, 5)), rng.random((3, 2))
    fit = lambda b, weight: lasso(5**0.5 * np.eye(5), 5**0.5 * b, weight).x
    # The outer axis has weights alone, and the inner one has targets too.
    grid = jax.vmap(jax.vmap(fit), (None, 0))(targets, weights)
    limits = weights[:, :, None]
    assert_close(grid, targets - np.clip(targets, -limits, limits))


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_sweep_on_large_data_passes_through_each_shared_buffer():
    A, b = data(jcp.LeastSquares, (2100, 8200), np.float32)
    weights = np.abs(b @ A).max() / 2100 * np.array([0.5, 0.01], np.float32)
    with jax.enable_x64(False):
        sol = jax.jit(jax.vmap(lasso, (None, None, 0)))(A, b, weights)
    for weight, x in zip(weights, sol.x, strict=True):
        check(jcp.LeastSquares, A, b, x, 0, weight, 1e-3)
    assert sol.success.all() and np.count_nonzero(sol.x[1]) > 8200 / 32


@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_sweep_within_bounds_from_a_dense_start_and_its_derivative():
    A, b = data(jcp.LeastSquares, (30, 200), float)
    own = np.append([0, np.inf], np.ones(198))

    def fit(weight):
        r = jcp.L1(jnp.append(own[:2], jnp.full(198, weight)))
        x = jcp.minimize(jcp.LeastSquares(A, b), np.ones(200), regularizer=r, bounds=(-0.5, 2.0)).x
        return x, x

    weights = np.array([0.1, 1.0, 0.4])
    found = jax.device_get(jax.jit(jax.vmap(jax.jacfwd(fit, has_aux=True)))(weights))
    for weight, slope, x in zip(weights, *found, strict=True):
        moved = x - (A @ x - b) @ A / 30
        assert_close(x, np.clip(moved - np.clip(moved, -own * weight, own * weight), -0.5, 2), 1e-8)
        free = (x != 0) & (x > -0.5) & (x < 2)
        hessian = A[:, free].T @ A[:, free] / 30
        assert_close(slope[free], -np.linalg.solve(hessian, np.sign(x[free]) * own[free]))
        assert not slope[~free].any() and (x == 2).any()


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_nonconvex_path_keeps_its_order():
    """At a weight of ½, both 0 and 1 are local minima of this fit, so the start decides."""
    loss, r = jcp.LeastSquares(np.eye(1), [1.0]), jcp.MCP(4.0, 0.05)
    falling, rising = ([0.5, 0.1], [0.1, 0.5])
    assert_close(jcp.path(loss, np.zeros(1), falling, regularizer=r).x, [0, 1])
    assert_close(jcp.path(loss, np.zeros(1), rising, regularizer=r).x, [1, 1])
