"""In float32, points far along a curved valley pass the KKT test, and must not end the solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxcprox as jcp

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", [np.float32], indirect=True)]

TIMES = np.linspace(0, 1.5, 30, dtype=np.float32)
POWERS = np.vander(TIMES, 6, increasing=True).astype(np.float32)


def peak_on_a_polynomial(x):
    return POWERS @ x[:6] + x[6] / (x[7] ** 2 + TIMES**2 + 0.01)


# Rounding decides whether a plateau is crossed, so the limits leave room for other machines.
@pytest.mark.parametrize(
    ("solver", "plateaus"),
    [
        (jcp.ProxNewton(), 5),
        (jcp.ProxNewton(dense_hessian_limit=0), 12),
        (jcp.PASA(), 16),
        (jcp.TMAP(), 14),
    ],
    ids=["dense", "by products", "PASA", "TMAP"],
)
def test_ill_conditioned_fits_get_as_low_as_levenberg_marquardt_does(dtype, solver, plateaus):
    @jax.jit
    def fit(x0, data):
        fn = lambda x: jnp.sum((peak_on_a_polynomial(x) - data) ** 2)
        return jcp.minimize(fn, x0, solver=solver, throw=False)

    excesses = []
    for rng in map(np.random.default_rng, range(40)):
        draws = [[*3 * rng.normal(size=6), rng.uniform(1, 3), rng.uniform(0.3, 1)] for _ in "ab"]
        planted, x0 = np.array(draws, dtype)
        data = (peak_on_a_polynomial(planted) + 0.01 * rng.normal(size=30)).astype(dtype)
        sol = fit(x0, data)
        if sol.success:
            x = np.asarray(sol.x, np.float64)
            residual = lambda x, data=data: peak_on_a_polynomial(x) - data
            lowest = least_squares(residual, x, method="lm", xtol=1e-15, ftol=1e-15).cost
            excesses.append(np.sum(residual(x) ** 2) / (2 * lowest) - 1)
    assert len(excesses) >= 28
    assert np.sum(np.array(excesses) > 1e-3) <= plateaus


def test_an_objective_that_tends_to_zero_does_not_keep_a_slow_solve_going(dtype):
    centre = np.array([0, 1.5, 0, -0.5], dtype)
    sol = jcp.minimize(lambda x: jnp.sum((x - centre) ** 4), np.full(4, 0.9, dtype), max_steps=200)
    assert sol.stats.steps < 100
    np.testing.assert_allclose(sol.x, centre, atol=1e-4)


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
