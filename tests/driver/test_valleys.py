"""In float32, points far along a narrow valley pass the KKT test, and must not end the solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxcprox as jcp

pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True)

TIMES = np.linspace(0, 1.5, 30, dtype=np.float32)
POWERS = np.vander(TIMES, 8, increasing=True).astype(np.float32)


def peak_on_a_polynomial(x):
    return POWERS[:, :6] @ x[:6] + x[6] / (x[7] ** 2 + TIMES**2 + 0.01)


def nearby_fall(residual, x):
    """The share of the objective that float64 removes, moving no entry by more than a fifth."""
    reach = 0.2 * np.maximum(np.abs(x), 1)
    options = {"jac": "cs", "x_scale": reach, "xtol": 1e-14, "gtol": 1e-15, "max_nfev": 100}
    lowest = least_squares(residual, x, bounds=(x - reach, x + reach), **options).cost
    return 1 - 2 * lowest / np.sum(residual(x) ** 2)


# A solve may end near a saddle point, which only ProxNewton is sure to leave.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "least_successes", "saddles"),
    [
        (jcp.ProxNewton(), 28, 1),
        (jcp.ProxNewton(dense_hessian_limit=0), 24, 1),
        (jcp.PASA(), 12, 2),
        (jcp.TMAP(), 24, 4),
        (jcp.InteriorPoint(), 20, 4),
    ],
    ids=["dense", "by products", "PASA", "TMAP", "InteriorPoint"],
)
def test_a_converged_fit_has_no_lower_point_nearby(dtype, solver, least_successes, saddles):
    @jax.jit
    def fit(x0, data):
        fn = lambda x: jnp.sum((peak_on_a_polynomial(x) - data) ** 2)
        return jcp.minimize(fn, x0, solver=solver, throw=False)

    falls = []
    for rng in map(np.random.default_rng, range(40)):
        draws = [[*3 * rng.normal(size=6), rng.uniform(1, 3), rng.uniform(0.3, 1)] for _ in "ab"]
        planted, x0 = np.array(draws, dtype)
        data = (peak_on_a_polynomial(planted) + 0.01 * rng.normal(size=30)).astype(dtype)
        sol = fit(x0, data)
        if sol.success:
            residual = lambda x, data=data: peak_on_a_polynomial(x) - data
            falls.append(nearby_fall(residual, np.asarray(sol.x, np.float64)))
    assert len(falls) >= least_successes
    assert np.sum(np.array(falls) > 1e-3) <= saddles


def polynomial_fits(columns, statement):
    """For each of ten data sets, the status, and the objective's excess over NumPy's in float64."""
    A, ends = POWERS[:, :columns], []
    fit = jax.jit(lambda b: jcp.minimize(x0=jnp.zeros(columns), **statement(A, b), throw=False))
    for rng in map(np.random.default_rng, range(10)):
        b = (A @ (3 * rng.normal(size=columns)) + 0.01 * rng.normal(size=30)).astype(np.float32)
        sol, least = fit(b), np.linalg.lstsq(A.astype(float), b.astype(float))[1][0]
        ends.append((sol.success, np.sum((A @ np.asarray(sol.x, float) - b) ** 2) / least - 1))
    successes, excesses = map(np.array, zip(*ends, strict=True))
    return successes, excesses


def squares(A, b, **more):
    return {"fn": lambda x: jnp.sum((A @ x - b) ** 2), **more}


def test_a_polynomial_fit_with_a_condition_number_of_5e9_reaches_its_minimum(dtype):
    successes, excesses = polynomial_fits(8, squares)
    assert successes.sum() >= 8
    assert excesses.max() < 2e-3


def with_rows(A, b, count, **more):
    """The rows are far from active."""
    rows = jcp.Linear(np.ones((count, A.shape[1]), A.dtype), -1e6, 1e6)
    return squares(A, b, linear=rows, **more)


@pytest.mark.slow
@pytest.mark.parametrize(
    "statement",
    [
        lambda A, b: {"fn": jcp.LeastSquares(A, b)},
        lambda A, b: with_rows(A, b, 1),
        lambda A, b: with_rows(A, b, 30, solver=jcp.InteriorPoint()),
        lambda A, b: squares(A, b, solver=jcp.PASA()),
        lambda A, b: squares(A, b, solver=jcp.ExactPenalty()),
    ],
    ids=["LeastSquares", "QP", "InteriorPoint", "PASA", "ExactPenalty"],
)
def test_such_a_fit_converges_only_at_its_minimum(dtype, statement):
    successes, excesses = polynomial_fits(8, statement)
    assert not np.any(successes & (excesses > 5e-3))
    successes, excesses = polynomial_fits(3, statement)
    assert successes.all() and excesses.max() < 1e-3


@pytest.mark.slow
def test_a_network_that_interpolates_its_data_converges(dtype):
    """Near zero, a long Newton step always promises much of what is left of the objective."""
    network = lambda x: jnp.tanh(TIMES[::6, None] * x[None, :6] + x[None, 6:12]) @ x[12:]
    solver = jcp.ProxNewton(dense_hessian_limit=0)

    @jax.jit
    def fit(x0, data):
        fn = lambda x: jnp.sum((network(x) - data) ** 2)
        return jcp.minimize(fn, x0, solver=solver, throw=False)

    failures = 0
    for rng in map(np.random.default_rng, range(100)):
        planted, x0 = rng.normal(size=(2, 18)).astype(dtype)
        data = network(planted) + 0.1 * rng.normal(size=5).astype(dtype)
        sol = fit(x0, data)
        failures += not (sol.success and np.allclose(network(sol.x), data, atol=1e-3))
    assert failures <= 9


@pytest.mark.slow
def test_a_first_order_method_needs_no_second_derivative(dtype):
    matrix, like = np.array([[2, 1], [1, 3]], dtype), jax.ShapeDtypeStruct((2,), dtype)
    gradient = lambda x: jax.pure_callback(lambda x: matrix @ np.asarray(x) - 1, like, x)
    fn = jax.custom_jvp(
        lambda x: jnp.sum(
            jax.pure_callback(lambda x: x * (matrix @ np.asarray(x) / 2 - 1), like, x)
        )
    )
    fn.defjvps(lambda tangent, _, x: gradient(x) @ tangent)
    sol = jcp.minimize(fn, np.zeros(2, dtype), solver=jcp.SQPPG())
    np.testing.assert_allclose(sol.x, [0.4, 0.2], atol=1e-4)


@pytest.mark.slow
def test_an_objective_that_tends_to_zero_does_not_keep_a_slow_solve_going(dtype):
    centre = np.array([0, 1.5, 0, -0.5], dtype)
    sol = jcp.minimize(lambda x: jnp.sum((x - centre) ** 4), np.full(4, 0.9, dtype), max_steps=200)
    assert sol.stats.steps < 100
    np.testing.assert_allclose(sol.x, centre, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jcp.PASA(), jcp.TMAP()], ids=["PASA", "TMAP"])
def test_a_level_valley_of_minimisers_does_not_keep_a_solve_going(dtype, solver):
    """Any multiple of one factor, with the reciprocal multiple of the other, fits as well."""
    rng = np.random.default_rng(0)
    data = np.outer(rng.normal(size=8), rng.normal(size=6)) + 0.1 * rng.normal(size=(8, 6))
    fn = lambda x: jnp.sum((jnp.outer(x[:8], x[8:]) - data.astype(dtype)) ** 2)
    sol = jcp.minimize(fn, np.ones(14, dtype), solver=solver)
    left, values, right = np.linalg.svd(data)
    nearest = values[0] * np.outer(left[:, 0], right[0])
    assert sol.stats.steps < 40
    np.testing.assert_allclose(np.outer(sol.x[:8], sol.x[8:]), nearest, atol=1e-4)
