"""Small problems on which solvers commonly go wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp

from .checks import assert_close, distance, kkt_error


def square(x):
    return jnp.sum(x**2)


def test_start_where_every_gradient_vanishes():
    hyperbola = lambda u: 1 + u[0] ** 2 / 9 - u[1] ** 2 / 16
    assert_close(abs(jcp.minimize(square, jnp.zeros(2), equality=hyperbola).x), [0, 4])


def test_value_of_the_objective_plays_no_part():
    fn = lambda y, offset: square(y) - 2 + offset
    for offset in (0.0, 1e9):
        assert_close(jcp.minimize(fn, jnp.ones(2), offset).x, [0, 0])


def test_large_variables_and_small_slopes():
    sol = jcp.minimize(
        lambda x: -(0.05 * x[0] ** 0.64 + 0.4 * x[1] ** 0.36),
        [2500, 2500],
        linear=jcp.Linear([1, 1], 5000, 5000),
        bounds=(0, 5000),
    )
    assert_close(sol.x, [3901.6915, 1098.3085])


def test_small_curvature_is_not_mistaken_for_zero():
    s, c = 4.097875e-4, 3.25525e-4
    sol = jcp.minimize(lambda w: s * w**2 / 2 - c * w, 0.0, regularizer=jcp.L1(1e-4))
    assert sol.x.shape == ()
    assert_close(sol.x, (c - 1e-4) / s)


def test_one_sided_rows_and_an_infinite_bound():
    sol = jcp.minimize(
        lambda x: 4 * x[0] ** 2 + 2 * x[0] * x[1] + 5 * x[1] ** 2 + 1.5 * x[0] - 2 * x[1],
        np.zeros(2),
        linear=jcp.Linear([[2, 1], [-1, 2]], [2, -np.inf], [np.inf, 6]),
        bounds=(0, np.array([20, np.inf])),
    )
    assert_close((sol.x, sol.multipliers.linear), [0.7625, 0.475, -4.275, 0])


def test_variable_that_appears_nowhere():
    sol = jcp.minimize(lambda x: -x[0], jnp.array([1.0, 0.0]), bounds=(-1, 1))
    assert_close((sol.x, sol.multipliers.bounds), [1, 0, 1, 0], 0)


def test_fixed_variable():
    fn = lambda x: 0.4 * x[0] ** 2 + 0.6 * x[0] * x[1] + 0.85 * x[1] ** 2 - 5 * x[1]
    sol = jcp.minimize(fn, jnp.ones(2), bounds=([0, None], [0, None]))
    assert_close((sol.x, sol.multipliers.bounds), [0, 50 / 17, -30 / 17, 0])


def test_constant_objective_and_an_empty_constraint():
    sol = jcp.minimize(
        lambda x: 3, jnp.ones(2), equality=lambda x: square(x) - 8, inequality=lambda x: x[:0]
    )
    assert_close((square(sol.x), sol.objective), [8, 3])
    assert sol.multipliers.inequality.shape == (0,)


def test_objective_is_never_evaluated_outside_the_bounds():
    seen = []

    def fn(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return x - jnp.log(x)

    for start in (50.0, -3.0):
        assert_close(jcp.minimize(fn, start, bounds=(1e-6, 100)).x, 1)
    jax.effects_barrier()
    assert 1e-6 <= min(seen) <= max(seen) <= 100


def test_dependent_rows():
    sol = jcp.minimize(square, jnp.zeros(2), equality=lambda x: jnp.full(3, x.sum() - 1))
    assert_close((sol.x, sol.multipliers.equality.sum()), [0.5, 0.5, -1])


def test_zero_and_infinite_weights():
    weights, target = jnp.array([0, np.inf, 1]), jnp.array([3, -2, 0.5])
    sol = jcp.minimize(distance, jnp.ones(3), target, regularizer=jcp.L1(weights))
    assert_close((sol.x, sol.objective), [3, 0, 0, 2.125])
    assert not sol.x[1:].any()


def test_sparse_group_weights():
    regularizer = jcp.SparseGroupL2(jnp.array([0.0, 1, 1]), 1)
    sol = jcp.minimize(distance, jnp.zeros(3), jnp.array([3, 5, 0.5]), regularizer=regularizer)
    assert_close(sol.x, [2.4, 3.2, 0])
    assert sol.x[2] == 0


def test_nan_at_a_trial_point_shortens_the_step():
    fn = lambda x: x - 1e-2 * jnp.log(x)
    assert_close(jcp.minimize(fn, 30.0).x, 1e-2)


def hs71(x, units):
    return units[0] * (x[0] * x[3] * x[:3].sum() + x[2])


HS71 = {
    "equality": lambda x, units: units[1] * (square(x) - 40),
    "inequality": lambda x, units: units[2] * (25 - x.prod()),
    "bounds": (1, 5),
}
HS71_START, HS71_SOLUTION = np.array([1.0, 5, 5, 1]), [1, 4.74299963, 3.82114998, 1.37940829]


def test_hock_schittkowski_71():
    sol = jcp.minimize(hs71, HS71_START, jnp.ones(3), **HS71)
    assert_close((sol.x, sol.objective), [*HS71_SOLUTION, 17.0140173])
    assert kkt_error(sol, hs71, (jnp.ones(3),), **HS71) < 1e-7
    assert sol.x[0] == 1
    assert sol.stats.steps <= 8


@pytest.mark.parametrize("powers", [(6, 0, 0), (-6, 0, 0), (0, 6, -6), (-6, -6, 6), (6, -6, -6)])
def test_units_of_the_functions_change_nothing(powers):
    sol = jcp.minimize(hs71, HS71_START, jnp.asarray(10.0 ** np.array(powers)), **HS71)
    assert_close(sol.x, HS71_SOLUTION)


def test_huge_gradient_at_the_start_does_not_loosen_the_test():
    sol = jcp.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), jnp.array([60.0, -5.0]))
    assert_close(sol.x, np.log([2, 2]))
