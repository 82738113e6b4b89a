"""Problems in uneven scales, on which a test relative to the whole problem passes wrong answers.

A first-order method may fail on them, but must not claim a wrong answer.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxcprox as jcp
from jaxcprox import Status
from tests.support.checks import distance, pick
from tests.support.solvers import (
    every_solver,
    with_equalities,
    with_inequalities,
    with_l1,
    with_linear_rows,
)


def with_dtypes(solvers):
    """Every solver runs in float32, which is the harder case, and the default in float64 too."""
    _, listed = solvers.args
    pairs = [(solver, np.float32) for solver in listed] + [(jcp.ProxNewton(), np.float64)]
    ids = [f"{dtype.__name__}-{type(solver).__name__}" for solver, dtype in pairs]
    return pytest.mark.parametrize(("solver", "dtype"), pairs, indirect=["dtype"], ids=ids)


def solve(fn, x0, *args, solver, **statement):
    steps = None if solver is None or solver.second_order else 2000
    return jcp.minimize(fn, x0, args, **statement, solver=solver, max_steps=steps, throw=False)


def check(sol, expected, solver, unit=None, must=None):
    """Each entry is right in its own unit, which by default is its size."""
    must = solver is None or solver.second_order if must is None else must
    assert sol.success or not must, sol
    if sol.success:
        allowed = pick(sol.x.dtype.type, 1e-3, 1e-5) * np.abs(expected if unit is None else unit)
        assert np.all(np.abs(np.float64(sol.x) - expected) <= allowed), (sol.x, expected)


def simplex(n):
    return {"linear": jcp.Linear(np.ones(n), 1, 1), "bounds": (0, None)}


@with_dtypes(with_l1)
def test_a_large_column(solver, dtype):
    for column in (1e3, pick(dtype, 1e5, 1e9)):
        loss = jcp.LeastSquares(np.diag([column, 1]), [0, 1])
        sol = solve(loss, np.zeros(2, dtype), regularizer=jcp.L1(1e-4), solver=solver)
        check(sol, [0, 0.9998], solver)


@with_dtypes(with_linear_rows)
def test_a_mask(solver, dtype):
    for start in (np.zeros(3, dtype), np.full(3, 1 / 3, dtype)):
        for second, expected in ((0, [1, 0, 0]), (0.5, [0.75, 0.25, 0])):
            scores = np.array([1, second, pick(dtype, -1e9, -1e15)], dtype)
            sol = solve(distance, start, scores, **simplex(3), solver=solver)
            check(sol, expected, solver, unit=[1, 1, 0])


def linear_cost(x, cost):
    return cost @ x + x @ x / 2


@with_dtypes(every_solver)
def test_a_huge_cost_at_a_bound(solver, dtype):
    for cost in (1e9, 1e30):
        costs = np.array([-1, -0.25, cost], dtype)
        sol = solve(linear_cost, np.ones(3, dtype), costs, bounds=(0, None), solver=solver)
        check(sol, [1, 0.25, 0], solver)


def test_a_masked_entry_has_no_derivative_and_spoils_no_other(dtype):
    by_minimize = lambda z: jcp.minimize(distance, jnp.zeros_like(z), z, **simplex(3)).x
    by_project = lambda z: jcp.project(z, **simplex(3))
    for nearest, masks in (
        (by_minimize, [-1e5, -1e9]),
        (by_project, [-1e5, -1e9, np.finfo(dtype).min, -np.inf]),
    ):
        both = jax.jit(lambda z, f=nearest: (f(z), jax.jacfwd(f)(z), jax.jacrev(f)(z)))
        for mask in masks:
            x, *jacobians = both(np.array([1, 0.5, mask], dtype))
            np.testing.assert_allclose(x, [0.75, 0.25, 0], rtol=1e-5)
            for found in jacobians:
                np.testing.assert_allclose(found, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0] * 3], 1e-5)


def heavy(v, weight):
    return weight * (v[0] - 1) ** 2 + jnp.exp(v[1]) - 2 * v[1]


@with_dtypes(every_solver)
def test_a_heavy_term(solver, dtype):
    for weight in (1e8, pick(dtype, 1e12, 1e20)):
        for start in (0, -6):
            sol = solve(heavy, np.array([0, start], dtype), weight, solver=solver)
            check(sol, [1, np.log(2)], solver)


@with_dtypes(every_solver)
def test_a_small_variable_and_a_small_answer(solver, dtype):
    fn = lambda v, s, a, b: (v[0] / s - a * v[1] - b) ** 2 + (v[1] - 2) ** 2
    s = pick(dtype, 1e-7, 1e-11)
    for start in ([s, 1], [0, 0]):
        check(solve(fn, np.array(start, dtype), s, 1.0, 0.0, solver=solver), [2 * s, 2], solver)
    for answer in (2e-6, 1e-9):
        sol = solve(fn, np.array([0, 2], dtype), 1.0, 0.0, answer, solver=solver)
        check(sol, [answer, 2], solver)


@with_dtypes(every_solver)
def test_a_minimiser_at_zero(solver, dtype):
    """The gradient is a sum that cancels, so it is only rounding error there."""
    data = np.random.default_rng(0).standard_normal(50)
    data = (data - data.mean()).astype(dtype)
    fn = lambda x, data: jnp.sum((x - data) ** 2)
    for start in (0, 1):
        for values in (data, 0 * data):
            check(solve(fn, dtype(start), values, solver=solver), 0, solver, unit=1e-2, must=True)


@with_dtypes(with_inequalities)
def test_far_from_the_origin(solver, dtype):
    centre = np.full(2, pick(dtype, 3000, 1e8), dtype)
    fn = lambda x, _: 2 * distance(x - centre, jnp.array([3.0, 4]))
    discs = lambda x, apart: jnp.stack([distance(x, centre), distance(x - centre, apart)]) - 0.5
    for start in (centre + dtype([3, 4]), 0 * centre):
        sol = solve(fn, start, dtype([0.5, 0.5]), inequality=discs, solver=solver)
        assert sol.success or not solver.second_order
        if sol.success:
            np.testing.assert_allclose(sol.x - centre, [0.6, 0.8], atol=30 * np.spacing(centre[0]))
        assert not solve(fn, start, dtype([3, 0]), inequality=discs, solver=solver).success


@with_dtypes(with_linear_rows)
def test_a_row_of_zeros(solver, dtype):
    start, rows = np.zeros(2, dtype), lambda limit: jcp.Linear([[0, 0], [1, 1]], upper=[limit, 1])
    sol = solve(distance, start, 1.0, linear=rows(-1e-17), solver=solver)
    check(sol, [0.5, 0.5], solver, must=True)
    assert (
        solve(distance, start, 1.0, linear=rows(-1e-3), solver=solver).status == Status.INFEASIBLE
    )


@with_dtypes(with_inequalities)
def test_a_row_of_zeros_in_a_function(solver, dtype):
    rows = lambda x, _: jnp.array([[0.0, 0], [1, 1]]) @ x - jnp.array([-1e-17, 1])
    sol = solve(distance, np.zeros(2, dtype), 1.0, inequality=rows, solver=solver)
    check(sol, [0.5, 0.5], solver, must=True)


def test_the_derivative_of_unstable_dynamics(dtype):
    A, B = np.array([[1, 0.1], [1, 1]]), np.array([0, 0.1])

    def total(start):
        def cost(u):
            step = lambda x, u: (A.astype(dtype) @ x + B.astype(dtype) * u,) * 2
            return jnp.sum(jax.lax.scan(step, start, u)[1] ** 2) + 0.01 * u @ u

        return jcp.minimize(cost, np.zeros(20, dtype)).x.sum()

    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(total)(dtype([0.01, 0])), [-94.36, -21.93], rtol=1e-2)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_stiff_derivative_is_right_or_refused(mode, dtype):
    def first(t, weight):
        fn = lambda v: weight * (v[0] + v[1] - t) ** 2 + (v[0] - v[1] - t) ** 2
        return jcp.minimize(fn, np.zeros(2, dtype), throw=False).x[0]

    slope = jax.jit(mode(first))
    np.testing.assert_allclose(slope(1.0, pick(dtype, 1e5, 1e11)), 1, rtol=1e-2)
    for power in pick(dtype, range(6, 12), range(12, 21)):
        found = slope(1.0, 10.0**power)
        assert np.isnan(found) or abs(found - 1) < 0.1, (power, found)


def entropy(p, z):
    return jnp.sum(p * (jnp.log(p) - z))


@with_dtypes(with_linear_rows)
def test_entropy(solver, dtype):
    rows, start = jcp.Linear(np.ones(3), 1, 1), np.full(3, 1 / 3, dtype)
    for z, least in (
        ([6, 2, -21], 0.0),
        ([0, -2, -40], 0.0),
        ([0, -9, -46], 0.0),
        ([0, -2, 0], 1e-12),
    ):
        sol = solve(entropy, start, dtype(z), linear=rows, bounds=(least, None), solver=solver)
        check(sol, special.softmax(z), solver, must=isinstance(solver, jcp.ProxNewton))


def test_the_derivative_of_softmax_over_twenty_decades(dtype):
    z = np.array([0, -2, -20, -46])
    softmax = lambda z: jcp.minimize(entropy, np.full(4, 0.25, dtype), z, **simplex(4)).x
    p = special.softmax(z)
    for mode in (jax.jacfwd, jax.jacrev):
        found = mode(softmax)(dtype(z)) / p[:, None]
        np.testing.assert_allclose(found, np.eye(4) - p, atol=pick(dtype, 3e-2, 3e-4))


@pytest.mark.parametrize("kind", ["root", "log"])
def test_other_infinite_slopes(kind, dtype):
    """Σ wᵢ·√xᵢ and Σ wᵢ·log xᵢ are largest on the simplex where x ∝ w², and x ∝ w."""
    shares = np.geomspace(1, 1e-18, 7)
    utility, weights = {"root": (jnp.sqrt, np.sqrt(shares)), "log": (jnp.log, shares)}[kind]
    fn = lambda x, w: -w @ utility(x)
    for start in (0, 1 / 7):
        sol = solve(fn, np.full(7, start, dtype), dtype(weights), **simplex(7), solver=None)
        check(sol, shares / shares.sum(), None)


def test_a_singularity_that_the_answer_avoids_keeps_exact_zeros(dtype):
    """The logarithm is infinite only if every entry is zero."""
    fn = lambda x: jnp.sum(x) - jnp.log(jnp.array([2.0, 1, 0.5]) @ x)
    check(solve(fn, np.ones(3, dtype), bounds=(0, None), solver=None), [1, 0, 0], None)


@pytest.mark.parametrize("temperature", [1.0, 0.1])
def test_entropic_transport(temperature, dtype):
    rng, n = np.random.default_rng(0), 30
    cost = np.sum((rng.standard_normal((n, 1, 2)) - rng.standard_normal((n, 2))) ** 2, axis=2)
    cost *= 1 if temperature == 1 else 0.2
    plan = np.exp(-cost / temperature)
    for _ in range(5000):
        plan /= n * plan.sum(axis=1, keepdims=True)
        plan /= n * plan.sum(axis=0)
    sol = solve(
        entropy,
        np.full((n, n), 1 / n**2, dtype),
        dtype(-cost / temperature),
        equality=lambda p, _: (p.sum(axis=0) - 1 / n, p.sum(axis=1) - 1 / n),
        bounds=(0, None),
        solver=None,
    )
    check(sol, plan, None)


def test_a_maximum_along_a_row_is_left(dtype):
    statement = {"linear": jcp.Linear([1, 1], upper=10), "bounds": (0, 100)}
    for start in (2, 5, 0):
        sol = jcp.minimize(lambda x: -x @ x, np.full(2, start, dtype), **statement)
        np.testing.assert_allclose(sol.objective, -100, rtol=1e-5)


@pytest.mark.parametrize("size", [3, 300])
def test_a_stationary_start_is_left(size, dtype):
    """One direction in all curves down, and the offset hides every decrease in float32."""
    curvatures = np.append(np.linspace(1, 5, size - 1), -1).astype(dtype)
    fn = lambda x, offset: offset + curvatures @ x**2 / 2 + jnp.sum(x**4) / 4
    for offset in (0.0, 1e9):
        sol = jcp.minimize(fn, np.zeros(size, dtype), offset)
        np.testing.assert_allclose(np.abs(sol.x), np.eye(size)[-1], atol=1e-4)


def test_a_saddle_on_a_sphere_is_left(dtype):
    fn, sphere = lambda x: jnp.array([1.0, 2, 3]) @ x**2, lambda x: x @ x - 1
    for start in np.eye(3, dtype=dtype):
        np.testing.assert_allclose(jcp.minimize(fn, start, equality=sphere).objective, 1, rtol=1e-5)


@with_dtypes(with_equalities)
@pytest.mark.parametrize(("controls", "least"), [(2, 4), (3, 2 + 12**0.5)])
def test_a_step_that_collapses_a_variable(controls, least, solver, dtype):
    """The least time to stop at the origin, with a control for each interval or for each node."""

    def defects(z):
        mean = lambda v: (v[1:] + v[:-1]) / 2
        states = jnp.stack([z["q"], z["v"]])
        rates = jnp.stack([mean(z["v"]), z["u"] if controls == 2 else mean(z["u"])])
        return jnp.diff(states) - z["T"] / 2 * rates, states[:, 0] - 1, states[:, -1]

    line = np.linspace(1, 0, 3, dtype=dtype)
    start = {"T": dtype(5), "q": line, "v": line, "u": np.zeros(controls, dtype)}
    lower = {"T": 0, "q": -np.inf, "v": -np.inf, "u": -1}
    upper = {"T": np.inf, "q": np.inf, "v": np.inf, "u": 1}
    sol = solve(lambda z: z["T"], start, equality=defects, bounds=(lower, upper), solver=solver)
    assert sol.status != Status.INFEASIBLE and (sol.success or not solver.second_order)
    if sol.success:
        np.testing.assert_allclose(sol.x["T"], least, rtol=1e-4)


def test_a_tiny_unit_does_not_excuse_an_entry_without_a_cost():
    fn, row = lambda x: (x[1] - 1) ** 2, lambda x: x[1] - x[0] - 5
    again = lambda **options: jcp.minimize(fn, np.ones(2), equality=row, throw=False, **options)
    sol = again()
    wrong = dataclasses.replace(
        sol,
        x=np.array([1e-15, 5 + 1e-15]),
        multipliers=sol.multipliers._replace(equality=np.array(-8.0)),
        memory=sol.memory | {"scales": sol.memory["scales"] | {"unit": np.array([1e-15, 1])}},
    )
    assert sol.success and not again(warm_start=wrong, max_steps=0).success
