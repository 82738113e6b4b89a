"""In a·exp(k·t), the amplitude shrinks from a start near 1 while its curvature explodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxcprox as jcp

pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True)

TIMES = np.linspace(0, 1.5, 30, dtype=np.float32)


def diode(x, exp=np.exp):
    return x[0] * (exp(x[1] * TIMES) - 1) + x[2] * TIMES


def from_logarithm(z):
    return np.array([np.exp(z[0]), z[1], z[2]])


def fits(count, **options):
    """Each solution with its data, and SciPy's answer in float64 from the planted point."""

    @jax.jit
    def fit(x0, data):
        fn = lambda x: jnp.sum((diode(x, jnp.exp) - data) ** 2)
        return jcp.minimize(fn, x0, throw=False, **options)

    for rng in map(np.random.default_rng, range(count)):
        rate = rng.uniform(6, 20)
        planted = np.array([rng.uniform(1, 5) * np.exp(-1.5 * rate), rate, 0.5])
        data = (diode(planted) + 0.01 * rng.normal(size=30)).astype(np.float32)
        residual = lambda z, data=data: diode(from_logarithm(z)) - data
        z = least_squares(residual, [np.log(planted[0]), *planted[1:]], xtol=1e-14, ftol=1e-14).x
        yield fit(rng.uniform(0.5, 1.5, 3).astype(np.float32), data), data, from_logarithm(z)


def squares(x, data):
    return np.sum((diode(np.asarray(x, np.float64)) - data) ** 2)


def test_the_default_solver_finds_amplitudes_down_to_1e_13(dtype):
    for sol, _, answer in fits(20):
        assert sol.success
        np.testing.assert_allclose(sol.x, answer, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"bounds": (0, np.inf)}, {"inequality": lambda x: x[2] ** 2 - 1}],
    ids=["bounds", "a curved row"],
)
def test_it_finds_them_with_constraints_too(dtype, options):
    for sol, _, answer in fits(20, **options):
        assert sol.success
        np.testing.assert_allclose(sol.x, answer, rtol=1e-2)


@pytest.mark.slow
def test_entries_that_degenerate_rows_drive_to_zero_keep_their_units(dtype):
    """At a local minimum, −f is the size of a stable set of the graph."""
    rng = np.random.default_rng(0)
    i, j = np.nonzero(np.triu(rng.random((20, 20)) < 0.15, 1))
    rows, fn = lambda x: jnp.append(x[i] * x[j], x @ x - 1), lambda x: -(jnp.sum(x) ** 2)
    solve = jax.jit(lambda x0: jcp.minimize(fn, x0, equality=rows, throw=False, max_steps=300))
    solutions = [solve(rng.uniform(0.2, 1, 20).astype(dtype)) for _ in range(60)]
    sizes = np.array([-sol.objective for sol in solutions if sol.success])
    assert len(sizes) >= 37
    np.testing.assert_allclose(sizes, np.round(sizes), atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "least_successes", "misses"),
    [
        (jcp.ProxNewton(dense_hessian_limit=0), 32, 0),
        (jcp.TMAP(), 32, 0),
        (jcp.PASA(), 20, 3),
        (jcp.InteriorPoint(), 8, 2),
    ],
    ids=["by products", "TMAP", "PASA", "InteriorPoint"],
)
def test_another_solver_finds_them_or_says_that_it_failed(dtype, solver, least_successes, misses):
    ends = [(sol.x, data, answer) for sol, data, answer in fits(40, solver=solver) if sol.success]
    ratios = np.array([squares(x, data) / squares(answer, data) for x, data, answer in ends])
    rates = np.array([x[1] for x, _, _ in ends])
    assert np.sum(rates > 0) >= least_successes
    assert np.sum(ratios > 1.01) <= misses
    # A miss may lie only on the plateau of negative rates, where the model is a parabola.
    assert ratios[rates > 0].max() <= 1.01
