"""Solves with each convex piece, against CVXPY and against its finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import logsumexp

import jaxcprox as jcp
from tests.support.checks import assert_close, central_difference, distance, pick
from tests.support.convex import PIECES, data, ours, reference


def case(name, constrained):
    """Each piece is tested both ways, and float32 takes the way that is in the default run."""
    marks = [pytest.mark.slow] if constrained else []
    return pytest.param(name, constrained, np.float64 if constrained else np.float32, marks=marks)


@pytest.mark.parametrize(
    ("name", "constrained", "precision"), [case(n, c) for n in PIECES for c in (False, True)]
)
def test_solution_and_derivative_agree_with_cvxpy(name, constrained, precision):
    def solve(t, A, p):
        sol = ours(name, constrained, A, t * p, t, throw=False)
        return jnp.append(sol.x, sol.objective), sol.success

    with jax.enable_x64(precision is np.float64):
        solve = jax.jit(
            lambda *both, fn=solve: jax.jvp(
                lambda t: fn(t, *both), (precision(1),), (precision(1),), has_aux=True
            )
        )
        for seed in range(3):
            A, p = data(seed, int(np.prod(PIECES[name][0])))
            value, slope, success = solve(A.astype(precision), p.astype(precision))
            peer = [
                np.append(*reference(name, constrained, A, t * p, t)) for t in (0.9997, 1, 1.0003)
            ]
            assert success
            assert_close(value, peer[1], pick(precision, 2e-5, 1e-8))
            assert_close(slope, (peer[2] - peer[0]) / 6e-4, pick(precision, 3e-4, 3e-5))


def test_zeros_and_fused_entries_are_exact_with_bounds():
    p = np.repeat([2.0, 0.1, -0.7, 0.5], 6) + 0.1 * np.random.default_rng(0).normal(size=24)
    r = jcp.TotalVariation(0.4) + jcp.L1(0.2)
    x = np.asarray(jcp.minimize(distance, np.zeros(24), p, regularizer=r, bounds=(-1, 1)).x)
    assert_close(x, np.clip(r.prox(jnp.asarray(p), 1.0), -1, 1))
    assert np.all(x[:6] == 1) and np.all(x[7:12] == 0)
    assert np.array_equal(np.diff(x) == 0, np.abs(np.diff(x)) < 1e-6) and np.unique(x).size <= 7


def test_a_simplex_with_masks_under_vmap(dtype):
    logits = np.random.default_rng(0).normal(size=(9, 20)).astype(dtype)
    logits[:, ::3] = -1e9
    solve = lambda p: jcp.minimize(distance, 0 * p, p, regularizer=jcp.Simplex()).x
    x, expected = jax.vmap(solve)(logits), jax.vmap(jcp.Simplex().project)(logits)
    assert_close(x, expected, pick(dtype, 1e-6, 1e-12))
    assert np.array_equal(x == 0, expected == 0)


def test_a_split_path_starts_at_lambda_max_and_warm_starts_a_solve():
    p = np.random.default_rng(0).normal(size=(8, 1)) * np.ones(2)
    r, x0 = jcp.TotalVariation(), np.zeros((8, 2))
    top = jcp.lambda_max(distance, x0, p, r)
    assert_close(top, np.abs(np.cumsum(p[:, 0] - p.mean())).max())
    with_mean = lambda x, p: (distance(x, p), {"mean": x.mean()})
    sol = jcp.path(with_mean, x0, top * np.array([1.01, 0.3]), p, r, has_aux=True)
    assert_close(sol.x[0], np.full(16, p.mean()))
    assert_close(sol.x[1, :, 0], r.prox(jnp.asarray(p[:, 0]), 0.3 * top))
    assert_close(sol.aux["mean"], [p.mean()] * 2)
    last, r = jax.tree.map(lambda v: v[1], sol), jcp.TotalVariation(0.3 * top)
    again = jcp.minimize(distance, x0, p, regularizer=r, warm_start=last)
    assert again.stats.steps <= 1 and again.multipliers.equality is None


def test_proximal_solves_for_a_prox_that_has_no_closed_form():
    p, r = jnp.array([[3.0, 0.0], [3.0, 0.2]]), jcp.TotalVariation(0.5)
    with pytest.raises(NotImplementedError, match="no closed form"):
        r.prox(p, 1.0)
    step = jcp.proximal(0.8, r)
    assert_close(optax.apply_updates(p, step.update(0 * p, step.init(p), p)[0]), [2.6, 0.5] * 2)


def test_the_nearest_correlation_matrix_and_its_derivative_at_repeated_eigenvalues(dtype):
    """With equal entries off the diagonal, n − 1 eigenvalues are equal and the answer is known."""
    n, r = 60, jcp.PositiveSemidefinite()

    def mean_entry(c):
        target, rows = jnp.where(np.eye(n, dtype=bool), 1, c), lambda X, _: jnp.diag(X) - 1
        sol = jcp.minimize(distance, 0 * target, target, regularizer=r, equality=rows)
        return jnp.mean(sol.x[1:, 0]), sol.stats.steps

    solve = jax.jit(jax.value_and_grad(mean_entry, has_aux=True))
    for c, expected in (-0.5, [-1 / (n - 1), 0]), (0.4, [0.4, 1]), (1.5, [1, 0]):
        (value, steps), slope = solve(dtype(c))
        assert_close([value, slope], expected, pick(dtype, 1e-4, 1e-8))
        assert steps <= 3


def test_the_nuclear_norm_has_a_derivative_at_repeated_singular_values():
    solve = jax.jit(lambda p: jcp.minimize(distance, 0 * p, p, regularizer=jcp.Nuclear(1.0)).x)
    prox = lambda p: jcp.Nuclear(1.0).prox(jnp.asarray(p), 1.0)
    at, direction = np.diag([2, 2, 0.5, 0.5]), np.random.default_rng(0).normal(size=(4, 4))
    assert_close(
        jax.jvp(solve, (at,), (direction,))[1], central_difference(prox, at, direction), 1e-6
    )


@pytest.mark.parametrize("size", [12, 30], ids=["LU", "MINRES"])
def test_entropic_transport_agrees_with_sinkhorn_entry_by_entry(size, dtype):
    rng, weight = np.random.default_rng(0), 0.02
    source, target = rng.random((2, size, 2))
    cost, (u, v) = ((source[:, None] - target) ** 2).sum(-1), rng.dirichlet(np.full(size, 5), 2)

    def log_sinkhorn(cost):
        g = np.zeros(size)
        for _ in range(1500):
            f = np.log(u) - logsumexp(g - cost / weight, axis=1)
            g = np.log(v) - logsumexp(f[:, None] - cost / weight, axis=0)
        return f[:, None] + g - cost / weight

    def plan(cost):
        margins = lambda P: (P.sum(1) - u.astype(dtype), P.sum(0) - v.astype(dtype))
        options = {"regularizer": jcp.Entropy(weight), "equality": margins}
        return jcp.minimize(lambda P: jnp.sum(P * cost), 0 * cost, **options).x

    move, expected = rng.normal(size=cost.shape), np.exp(log_sinkhorn(cost))
    found, slope = map(np.asarray, jax.jvp(plan, (cost.astype(dtype),), (move.astype(dtype),)))
    assert expected.min() < 1e-20
    assert_close((found + 1e-28) / (expected + 1e-28), np.ones(size**2), pick(dtype, 1e-3, 1e-7))
    # A loss on the plan's logarithm needs the derivative of each tiny entry to its own accuracy.
    change = (log_sinkhorn(cost + 1e-6 * move) - log_sinkhorn(cost - 1e-6 * move)) / 2e-6
    held = expected > 1e-28
    assert_close(slope[held] / expected[held], change[held], pick(dtype, 1e-3, 1e-6))
    loss = lambda cost: jnp.mean(jnp.log(plan(cost)[held]))
    gradient = np.asarray(jax.grad(loss)(cost.astype(dtype)))
    assert_close(np.sum(gradient * move), change[held].mean(), pick(dtype, 1e-3, 1e-6))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jcp.L1() + jcp.MCP(), "MCP is not convex"),
        (lambda: jcp.L2Ball(-1), "`radius` is -1"),
        (lambda: jcp.SCAD(1.0, 0.5), "`gamma` is 0.5"),
        (lambda: jcp.Composite(jcp.L1(), np.ones((2, 4)))(jnp.ones(3)), "`D` has 4 columns"),
        (lambda: jcp.TotalVariation(axis=1)(jnp.ones(3)), "`axis` is 1"),
        (lambda: jcp.PositiveSemidefinite()(jnp.ones(3)), "square matrices"),
        (lambda: jcp.lambda_max(jnp.sum, np.ones(3), (), jcp.Simplex()), "holds Simplex"),
        (
            lambda: jcp.minimize(jnp.sum, np.ones(3), regularizer=jcp.Simplex(), solver=jcp.TMAP()),
            "is solved with equality rows",
        ),
    ],
)
def test_wrong_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
