"""Small everyday problems with known answers, each of which stands for a kind of false verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.fft import dctn, idctn
from scipy import optimize, sparse

import jaxcprox as jcp
from jaxcprox import Status

single = pytest.mark.parametrize("dtype", [np.float32], indirect=True)
double = pytest.mark.parametrize("dtype", [np.float64], indirect=True)


def assert_near(found, expected, rtol=1e-5, atol=0.0):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol)


@single
@pytest.mark.parametrize("form", ["function", "array", "CSR", "operator"])
def test_a_quadratic_trend_in_calendar_years(dtype, form):
    t = np.arange(1990, 2001)
    A = np.stack([t**0, t, t**2], axis=1).astype(dtype)
    b = (0.1 * (t - 1993) ** 2 + (-1.0) ** t).astype(dtype)
    data = {"array": A, "CSR": sparse.csr_array(A), "operator": lambda x: A @ x}
    fn = jcp.LeastSquares(data[form], b) if form in data else lambda x: jnp.mean((A @ x - b) ** 2)
    sol = jcp.minimize(fn, np.zeros(3, dtype))
    assert sol.x.dtype == sol.objective.dtype == dtype
    assert_near(sol.objective * (2 if form in data else 1), 0.94935)
    assert_near(sol.x, np.polynomial.Polynomial.fit(t, b.astype(float), 2).convert().coef)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_line_through_three_dates(dtype, form):
    dates = form(np.array([[20240102], [20240104], [20240106]], dtype))
    loss = jcp.LeastSquares(dates, np.arange(3, dtype=dtype), fit_intercept=True)
    assert_near(jcp.minimize(loss, np.zeros(1, dtype)).x, 0.5)


@single
def test_a_lasso_on_a_million_rows_with_offsets(dtype):
    rng = np.random.default_rng(0)
    A = (100 + rng.normal(size=(10**6, 5))).astype(dtype)
    b = (A @ [1, -2, 0, 0.5, 0] + rng.normal(size=10**6)).astype(dtype)
    loss = jcp.LeastSquares(A, b, fit_intercept=True)
    x = np.asarray(jcp.minimize(loss, np.zeros(5, dtype), regularizer=jcp.L1(1e-5)).x)
    C = A - A.mean(axis=0, dtype=float)
    assert_near(x, np.linalg.solve(C.T @ C, C.T @ b - 10 * np.sign(x)))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_constant_column_beside_an_intercept(dtype, form):
    A = form(np.stack([np.arange(5), np.full(5, 2024)], axis=1).astype(dtype))
    loss = jcp.Logistic(A, [0, 0, 1, 0, 1], fit_intercept=True)
    sol = jcp.minimize(loss, np.zeros(2, dtype), regularizer=jcp.ElasticNet(0, 1e-4))
    assert_near(sol.x, [1.089908, 0])


@single
def test_a_near_tie_in_a_multinomial_fit(dtype):
    A = 1e4 * np.arange(1, 10, dtype=dtype)[:, None]
    loss = jcp.Multinomial(A, [0, 1, 0, 2, 1, 2, 2, 1, 1], fit_intercept=True)
    sol = jcp.minimize(loss, np.zeros((1, 3), dtype), regularizer=jcp.L1(1e-3))
    assert np.median(sol.x) == 0 and np.count_nonzero(sol.x) == 2


def test_separable_classes_fail_and_say_so(dtype):
    with pytest.raises(jcp.SolveError, match="classes are separable"):
        jcp.minimize(jcp.Logistic(np.array([[-1], [1]], dtype), [0, 1]), np.zeros(1, dtype))


def test_traced_labels_of_one_class_fail_and_say_so(dtype):
    A, x0 = np.array([[-1], [1], [3]], dtype), np.zeros(1, dtype)
    loss = lambda y: jcp.Logistic(A, y, fit_intercept=True)
    fit = jcp.checked(jax.jit(lambda y: jcp.minimize(loss(y), x0, regularizer=jcp.L1(0.1)).x))
    assert np.isfinite(fit(np.array([1, 0, 1], dtype))).all()
    with pytest.raises(jcp.SolveError, match="classes are separable"):
        fit(np.ones(3, dtype))


def biggs5(x):
    t = 0.1 * np.arange(1, 14)
    data = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    model = x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4])
    return jnp.sum((model - data) ** 2)


@double
def test_running_out_of_steps_is_no_success(dtype):
    bounds = [*[None] * 5, 3.0], [*[None] * 5, 3.0]
    x0 = np.array([0.35, 1.07, 1.12, 2.14, 4.5, 3])
    sol = jcp.minimize(biggs5, x0, bounds=bounds, throw=False)
    assert not sol.success or sol.objective < 1e-12


def test_a_thousand_variables_leave_a_saddle_point(dtype):
    fn = lambda x: jnp.sum((x[0] * x[1] - 1) ** 2)
    sol = jcp.minimize(fn, np.zeros((2, 500), dtype), bounds=(-10, 10))
    assert_near(sol.x[0] * sol.x[1], 1)


@single
def test_a_nonnegative_factorisation_leaves_its_symmetric_start(dtype):
    rng = np.random.default_rng(0)
    data = (rng.uniform(size=(300, 2)) @ rng.uniform(size=(2, 200))).astype(dtype)
    fn = lambda x: jnp.sum((x[:300] @ x[300:].T - data) ** 2)
    x = jcp.minimize(fn, np.ones((500, 2), dtype), bounds=(0, None)).x
    assert_near(x[:300] @ x[300:].T, data, atol=1e-5)


def test_a_warm_start_from_a_far_larger_answer(dtype):
    scales, target = np.array([1, 3, 10], dtype), np.array([3, -6, 4], dtype)

    def solve(c, warm_start=None):
        fn = lambda x: jnp.sum((scales * x - c * target) ** 2) / 2
        sets = {"regularizer": jcp.L1Ball(2 * c), "equality": lambda x: x.sum() - c}
        return jcp.minimize(fn, np.zeros(3, dtype), **sets, warm_start=warm_start)

    assert_near(solve(1e-7, solve(1.0)).x, 1e-7 * np.array([113, -50.5, 38.5]) / 101)


def assignment(costs):
    n = len(costs)
    rows = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    limits = {"linear": jcp.Linear(rows, 1, 1), "bounds": (0, None)}
    return jcp.minimize(lambda x: jnp.vdot(costs, x), 0 * costs, **limits)


def test_an_assignment_with_huge_costs(dtype):
    assert_near(assignment(np.array([[8, 6, 5], [3, 3, 1], [1e30, 1, 1e30]], dtype)).objective, 9)


@double
@pytest.mark.parametrize("intervals", [2, 60])
def test_a_final_time_that_a_step_could_collapse(dtype, intervals):
    def dynamics(x):
        states = jnp.stack([x["q"], x["v"]])
        rates = jnp.stack([x["v"], x["u"]]) * x["T"] / intervals
        gaps = jnp.diff(states) - (rates[:, 1:] + rates[:, :-1]) / 2
        return gaps, states[:, 0] - np.array([0.0, 2.0]), states[:, -1]

    x0 = {name: np.full(intervals + 1, 0.1) for name in "qvu"} | {"T": 5.0}
    free = {"q": None, "v": None}
    bounds = free | {"u": -1, "T": 0}, free | {"u": 1, "T": None}
    sol = jcp.minimize(lambda x: x["T"], x0, equality=dynamics, bounds=bounds)
    assert sol.objective > 4 if intervals == 2 else abs(sol.objective / (2 + 8**0.5) - 1) < 1e-3


@double
def test_nearly_parallel_rows_are_not_infeasible(dtype):
    e = 2.0**-30
    rows = jcp.Linear([[1, 1], [1, 1 + e]], [1, None], [1, 1 - e])
    sol = jcp.minimize(lambda x: x @ x, np.zeros(2), linear=rows, throw=False)
    assert sol.status != Status.INFEASIBLE
    assert not sol.success or np.allclose(sol.x, [2, -1], rtol=1e-4)


@double
def test_the_least_ball_far_from_the_origin(dtype):
    points = 1e6 + np.array([[1, 0], [-1, 0], [0, 0.5]])
    rows = lambda x: jnp.sum((points - x["c"][None]) ** 2, axis=1) - x["r"] ** 2
    x0, bounds = {"c": points.mean(axis=0), "r": 10.0}, ({"c": None, "r": 0}, None)
    assert_near(jcp.minimize(lambda x: x["r"], x0, inequality=rows, bounds=bounds).objective, 1)


@pytest.mark.parametrize("outlier", [100, 1e4])
def test_a_sample_of_no_weight(dtype, outlier):
    A, options = np.array([[0], [1], [outlier]], dtype), {"sample_weight": [1, 1, 0]}
    loss = jcp.Poisson(A, [1, 3, 0], fit_intercept=True, **options)
    assert_near(jcp.minimize(loss, np.zeros(1, dtype)).x, np.log(3))


def test_a_ball_with_bounds(dtype):
    P, q = np.array([9, 8, 10], dtype), np.array([6, 6, 2], dtype)
    sets = {"regularizer": jcp.L1Ball(1), "bounds": (-1, 1)}
    sol = jcp.minimize(lambda x: x @ (P * x) / 2 - q @ x, np.zeros(3, dtype), **sets)
    assert_near(sol.x, np.array([56, 63, 2]) / 121)


def in_a_ball(stiffness, radius, dtype):
    fn = lambda x: (x[0] - 1) ** 2 + (stiffness * x[1] - 1) ** 2
    return jcp.minimize(fn, np.zeros(2, dtype), regularizer=jcp.L2Ball(radius)).x


def test_a_ball_in_uneven_units(dtype):
    assert_near(in_a_ball(3000, 0.9, dtype), [0.9, 1 / 3000])


@pytest.mark.parametrize("kind", ["TotalVariation", "L1Ball"])
def test_a_coupled_regularizer_with_columns_in_uneven_units(dtype, kind):
    """The answer is planted, by choosing its residual."""
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(30, 6)) * np.logspace(0, 3, 6), np.array([1, 1, 0.5, 0, 0, -0.25])
    slopes = -np.diff([0, 0.3, -1, -1, 0.2, -1, 0]), np.array([1, 1, 1, 0.4, -0.2, -1])
    r, slope = (
        (jcp.L1Ball(2.75), slopes[1]) if kind == "L1Ball" else (jcp.TotalVariation(1), slopes[0])
    )
    b = A @ x + np.linalg.lstsq(A.T, 30 * slope)[0]
    loss = jcp.LeastSquares(A.astype(dtype), b.astype(dtype))
    assert_near(jcp.minimize(loss, np.zeros(6, dtype), regularizer=r).x, x, 1e-4, 1e-6)


@pytest.mark.parametrize("name", ["equality", "inequality"])
def test_a_comparison_is_no_row(name):
    with pytest.raises(TypeError, match=rf"`{name}` returned booleans.*x - 0.5"):
        jcp.minimize(lambda x: (x - 1) ** 2, 0.0, **{name: lambda x: x <= 0.5})


@single
def test_an_operator_on_an_image_sees_the_whole_image(dtype):
    image = np.random.default_rng(0).normal(size=(8, 6)).astype(dtype)
    loss = jcp.LeastSquares(lambda c: idctn(c, norm="ortho"), image)
    sol = jcp.minimize(loss, 0 * image, regularizer=jcp.L1(0.5 / 8))
    spectrum = np.asarray(dctn(image, norm="ortho"))
    assert_near(sol.x, spectrum - np.clip(spectrum, -0.5, 0.5), atol=1e-5)


def test_the_derivative_through_a_ball_in_uneven_units(dtype):
    assert_near(jax.grad(lambda radius: in_a_ball(1000, radius, dtype)[0])(dtype(0.95)), 1)


@pytest.mark.parametrize("solver", [None, jcp.InteriorPoint(), jcp.PASA()])
def test_the_derivative_at_redundant_active_rows(dtype, solver):
    G = np.array([[-1, 0, 3], [3, 3, -3], [-1, -1, -1], [-3, -1, 5], [-1, 1, 1]], dtype)
    p = np.array([7, 8, -7], dtype)
    assert optimize.linprog(np.zeros(5), A_eq=G.T, b_eq=p, bounds=(0.01, None)).success

    def nearest(p):
        fn = lambda x: jnp.sum((x - p) ** 2) / 2
        return jcp.minimize(fn, 0 * p, linear=jcp.Linear(G, upper=0), solver=solver).x

    assert_near(jax.jacrev(nearest)(p), 0, atol=1e-6)


@single
def test_masses_that_differ_by_rounding_are_feasible(dtype):
    rng = np.random.default_rng(0)
    a, b = (rng.dirichlet(np.ones(n)).astype(dtype) for n in (4, 5))
    assert a.sum(dtype=float) != b.sum(dtype=float)
    costs, rows = rng.uniform(size=(4, 5)).astype(dtype), lambda x: (x.sum(1) - a, x.sum(0) - b)
    sol = jcp.minimize(lambda x: jnp.vdot(costs, x), 0 * costs, equality=rows, bounds=(0, None))
    A = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
    exact = optimize.linprog(costs.ravel(), A_eq=A[:-1], b_eq=np.append(a, b)[:-1]).x
    assert_near(sol.x.ravel(), exact, atol=1e-6)


@double
def test_a_far_origin_changes_no_step_on_curved_rows(dtype):
    def solve(shift):
        points = shift + np.array([[1, 0], [-1, 0], [0, 0.5]])
        rows = lambda x: jnp.sum((points - x[None, :2]) ** 2, axis=1) - x[2] ** 2
        x0, lower = np.append(points.mean(axis=0), 10), np.array([-np.inf, -np.inf, 0])
        sol = jcp.minimize(lambda x: x[2], x0, inequality=rows, bounds=(lower, None), trace=True)
        return sol.trace["objective"][:5]

    assert_near(solve(1e6), solve(0.0), rtol=1e-4)


def test_an_elastic_cantilever_is_not_unbounded(dtype):
    """CUTEst's CANTILVR, with a slack and a penalised violation. Its objective is positive."""
    loads = np.array([61, 37, 19, 7, 1], dtype)
    row = lambda z: jnp.sum(loads / z[:5] ** 3) - 1 - z[5] + z[6]
    lower, upper = [1e-6] * 5 + [-np.inf] * 2, [np.inf] * 5 + [0, np.inf]
    sol = jcp.minimize(
        lambda z: 0.0624 * jnp.sum(z[:5]),
        np.array([1] * 5 + [0, 0], dtype),
        regularizer=jcp.L1(np.array([0] * 6 + [10.45], dtype)),
        equality=row,
        bounds=(np.array(lower, dtype), np.array(upper, dtype)),
        throw=False,
    )
    assert sol.status not in (Status.UNBOUNDED, Status.INFEASIBLE)
    assert not sol.success or abs(sol.objective - 1.339956) < 1e-5


@pytest.mark.parametrize("solver", [None, jcp.InteriorPoint()])
def test_a_truss_with_no_limit_on_its_bars_is_neither_unbounded_nor_infeasible(dtype, solver):
    """As in CUTEst's TRO problems, the compliance falls towards 0 as the bars grow."""
    directions, load = np.array([[1, 0], [0.6, 0.8], [0, 1]], dtype), np.array([1, -2], dtype)
    balance = lambda x: directions.T @ (x["bars"] * (directions @ x["u"])) - load
    sol = jcp.minimize(
        lambda x: x["compliance"],
        {"bars": np.ones(3, dtype), "u": np.zeros(2, dtype), "compliance": dtype(0)},
        equality=balance,
        inequality=lambda x: load @ x["u"] - x["compliance"],
        bounds=({"bars": 0, "u": None, "compliance": None}, None),
        solver=solver,
        max_steps=300,
        throw=False,
    )
    assert sol.status not in (Status.UNBOUNDED, Status.INFEASIBLE)
    assert -1e-6 < sol.objective < 1e-3
