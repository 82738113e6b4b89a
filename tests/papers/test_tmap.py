"""TMAP against Algorithm 3.1 of Wu and Xie."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from tests.support.checks import assert_close
from tests.support.counting import check_counts, counting_loop
from tests.support.regression import dataset, gradient, prox_residual


def soft(v, level):
    return np.sign(v) * np.maximum(np.abs(v) - level, 0)


def conjugate_gradients(matrix, rhs, mu, tau):
    """The first iterate that satisfies (3.2)."""
    p, residual, direction = 0 * rhs, rhs, rhs
    while np.linalg.norm(residual) > tau * min(mu * np.linalg.norm(p), np.linalg.norm(rhs)):
        length = residual @ residual / (direction @ matrix @ direction)
        p, following = p + length * direction, residual - length * matrix @ direction
        direction = following + following @ following / (residual @ residual) * direction
        residual = following
    return p


def algorithm_3_1(f, derivatives, x, gamma, count, epsilon, c=1e-4, delta=0.5, tau=0.1):
    sigma, beta, psi = 1e-4, 0.5, lambda x: f(x) + gamma * np.abs(x).sum()
    for _ in range(count):
        g, hessian = derivatives(x)
        residual = x - soft(x - g, gamma)
        near = min(epsilon, np.linalg.norm(residual))
        plus = (x > near) | ((x >= 0) & (g <= -gamma))
        minus = (x < -near) | ((x <= 0) & (g >= gamma))
        free, p = plus | minus, g + gamma * plus - gamma * minus
        mu = c * np.linalg.norm(np.where(free, p, residual)) ** delta
        shifted = hessian[np.ix_(free, free)] + mu * np.eye(free.sum())
        p[free] = conjugate_gradients(shifted, p[free], mu, tau)
        t = 1.0
        while True:
            v = x - t * p
            new = np.select([plus, minus], [np.maximum(v, 0), np.minimum(v, 0)], soft(v, t * gamma))
            required = (1 - tau) * mu * p[free] @ p[free] + np.sum(((x - new)[~free] / t) ** 2)
            if psi(x) - psi(new) >= sigma * t * required:
                break
            t *= beta
        measure = np.linalg.norm(residual)
        yield {"x": x, "mu": mu, "t": t, "free": free.sum(), "stopping_measure": measure}
        x = new


def test_the_iterates_and_the_trace_are_those_of_the_printed_algorithm():
    rng = np.random.default_rng(1)
    A, x0 = rng.normal(size=(30, 6)), rng.normal(size=6) / 2
    b = 4 * A[:, 0] - 3 * A[:, 1] + rng.normal(size=30)

    def derivatives(x):
        s = np.tanh(A @ x - b)
        return s @ A / 30, (A.T * (1 - s**2)) @ A / 30

    f = lambda x, xp=np: xp.logaddexp(A @ x - b, b - A @ x).mean()
    rows = list(algorithm_3_1(f, derivatives, x0, 0.05, 6, epsilon=0.3))
    options = {"regularizer": jcp.L1(0.05), "solver": jcp.TMAP.paper(margin=0.3), "max_steps": 30}
    sol = jcp.minimize(lambda x: f(x, jnp), x0, trace=True, **options)
    for name in rows[0]:
        assert_close(sol.trace[name][:6], [row[name] for row in rows], 1e-7)
    assert min(row["t"] for row in rows) < 1 and min(row["free"] for row in rows) < 6

    last, signs = int(sol.stats.steps), np.sign(sol.trace["x"])
    settled = int(sol.trace["support_settled"][last])
    assert (signs[settled : last + 1] == signs[last]).all()
    assert (signs[settled - 1] != signs[last]).any() and sol.trace["stopping_measure"][last] < 1e-8


def test_a_newton_step_with_positive_curvature_has_no_cap():
    fn, options = lambda x: jnp.sum((x - 3000) ** 2) / 2, {"max_steps": 1, "throw": False}
    sol = jcp.minimize(fn, np.zeros(1), regularizer=jcp.L1(1), solver=jcp.TMAP.paper(), **options)
    assert_close(sol.x, [2999 / (1 + 1e-4 * 2999**0.5)], 1e-8)


@pytest.mark.parametrize(
    "solver", [jcp.TMAP(), pytest.param(jcp.TMAP.paper(), marks=pytest.mark.slow)]
)
def test_counts(solver):
    fn = lambda x: jnp.sum(jnp.cosh(x - jnp.arange(4.0))) + jnp.sum(x) ** 2
    sol = check_counts(fn, np.full(4, 5.0), regularizer=jcp.L1(1.0), solver=solver)
    assert sol.success and sol.stats.cg_iterations > sol.stats.steps


@pytest.mark.cpu
def test_a_tall_path_reuses_its_factors_from_weight_to_weight_and_counts_them(monkeypatch):
    A, _, y = dataset(0, 600, 20)
    calls, cholesky = collections.Counter(), jax.lax.linalg.cholesky

    def counted(*args, **options):
        jax.debug.callback(lambda: calls.update(["subproblem_iterations"]))
        return cholesky(*args, **options)

    monkeypatch.setattr(jax.lax.linalg, "cholesky", counted)
    monkeypatch.setattr(jax.lax, "while_loop", counting_loop(calls, {"line_search": "trials"}))
    weights = np.geomspace(0.03, 0.02, 12)
    sol = jax.device_get(jcp.path(jcp.Logistic(A, y), np.zeros(20), weights))
    jax.effects_barrier()
    for weight, x in zip(weights, sol.x, strict=True):
        assert prox_residual(x, gradient(A, y, x, True), weight) < 1e-9
    stats = sol.stats
    assert stats.subproblem_iterations.sum() == calls["subproblem_iterations"]
    assert (stats.function_evaluations - stats.gradient_evaluations).sum() == calls["trials"]
    assert np.array_equal(stats.hessian_products, 2 * stats.steps)  # Those of refinement.
    assert np.sum((stats.steps > 0) & (stats.subproblem_iterations == 0)) >= 4
