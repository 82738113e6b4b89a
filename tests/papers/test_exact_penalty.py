"""ExactPenalty against the algorithms of Diouane, Gollier and Orban, and its counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxcprox as jcp
from tests.support.checks import assert_close
from tests.support.counting import check_counts

EPS = np.finfo(float).eps
TARGET, START = np.array([4.0, -3, 2, 1]), np.array([0.3, 1.0, -0.5, 0.8])
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def objective(x, *_):
    return 3 * ((x - TARGET) ** 2).sum() / 2 - 2 * (x[0] * x[1]) ** 2 + (x**4).sum()


def gradient(x):
    return 3 * (x - TARGET) - 4 * x[0] * x[1] * np.array([x[1], x[0], 0, 0]) + 4 * x**3


def rows(x, mixing):
    return mixing[:, 0] * (x @ x - 1) + mixing[:, 1] * (x[0] * x[2] - x[3])


def jacobian(x, mixing):
    return mixing @ np.array([2 * x, [x[2], 0, x[0], -1]])


def prox(Q, w, A, b, radius, by_qr):
    """Algorithm 5.1 for Corollary 5.4, which is Corollary 5.3 if Q = I. Returns u and s(α)."""
    gram, v, eye = A @ linalg.solve(Q, A.T), A @ linalg.solve(Q, w) + b, np.eye(len(b))
    full_rank = np.linalg.matrix_rank(A) == len(b)
    alpha = 0 if full_rank else EPS**0.5
    s = -linalg.pinv(gram) @ v if full_rank or by_qr else -linalg.solve(gram + alpha * eye, v)
    if not (linalg.norm(s) <= radius and (not by_qr or np.allclose(gram @ s, -v))):
        s = -linalg.solve(gram + alpha * eye, v)
        for _ in range(10):
            size = linalg.norm(s)
            if abs(size - radius) < EPS**0.3:
                break
            slope = -s @ linalg.solve(gram + alpha * eye, s)
            newton = alpha + (radius - size) * size**2 / (radius * slope)
            alpha = newton if newton > 0 else 0.8 * alpha
            s = -linalg.solve(gram + alpha * eye, v)
    return linalg.solve(Q, w + A.T @ s), s


def quasi_newton(model, pairs, scale):
    B = scale * np.eye(START.size)
    for s, y in pairs[-6:]:
        if model == "lbfgs":
            B = B + np.outer(y, y) / (s @ y) - np.outer(B @ s, B @ s) / (s @ B @ s)
        elif abs(s @ (r := y - B @ s)) > EPS**0.5 * linalg.norm(s) * linalg.norm(r):
            B = B + np.outer(r, r) / (s @ r)
    return B


def printed(model, mixing, steps):
    """A row for each successful inner iteration, and the branches that the run took."""
    x, eye, h = START, np.eye(START.size), lambda x: linalg.norm(rows(x, mixing))
    tau = beta1 = np.sqrt(x.size * len(mixing))
    epsilon, sigma, pairs, scale = 1e-2, 1e-2 * tau, [], 1.0
    table, branches, row = [], set(), None
    while len(table) < steps:
        g, c, J = gradient(x), rows(x, mixing), jacobian(x, mixing)
        B = 0 * eye if model == "none" else quasi_newton(model, pairs, scale)
        nu = (1 if model == "none" else 1 / (1 + EPS**0.25)) / (linalg.norm(B, 2) + sigma)
        cauchy, dual = prox(eye, -nu * g, J, c, nu * tau, by_qr=True)
        xi = tau * (h(x) - linalg.norm(c + J @ cauchy)) - g @ cauchy
        theta = h(x) - linalg.norm(c + J @ prox(eye, 0 * x, J, c, 1, by_qr=True)[0])
        kkt = max(np.abs(g - dual / nu @ J).max(), np.abs(c).max())
        row = row or {"x": x, "stopping_measure": kkt, "inner_iterations": 0, "outer_iterations": 0}
        if xi / nu <= epsilon**2:
            branches.add("raised" if theta > epsilon**2 else "tightened")
            tau, epsilon = (tau + beta1, epsilon) if theta > epsilon**2 else (tau, epsilon / 10)
            sigma, row["outer_iterations"] = max(1e-2 * tau, EPS), row["outer_iterations"] + 1
            continue

        def decrease(s, Q, g=g, c=c, J=J, tau=tau):
            return tau * (linalg.norm(c) - linalg.norm(c + J @ s)) - g @ s - s @ Q @ s / 2

        s, Q = cauchy, B + sigma * eye
        if linalg.eigvalsh(Q)[0] <= 0:
            branches.add("indefinite")
        elif model != "none":
            s = prox(nu * Q, -nu * g, J, c, nu * tau, by_qr=False)[0]
            s = s if decrease(s, Q) >= decrease(cauchy, Q) else cauchy
        rho = (objective(x) - objective(x + s) + tau * (h(x) - h(x + s))) / decrease(s, B)
        row["inner_iterations"] += 1
        if rho < EPS**0.25:
            branches.add("rejected")
            sigma *= 3
            continue
        own = {"tau": tau, "epsilon": epsilon, "sigma": sigma, "nu": nu, "xi": xi, "rho": rho}
        table.append(row | own | {"theta": theta})
        x, row, sigma = x + s, None, max(sigma / 3 if rho >= 0.9 else sigma, EPS)
        y = linalg.lstsq(jacobian(x, mixing).T, -gradient(x), cond=1e-12)[0]
        change = gradient(x) + y @ jacobian(x, mixing) - g - y @ J
        if model == "lbfgs" and s @ change < 0.1 * s @ B @ s:
            share = 0.9 * (s @ B @ s) / (s @ B @ s - s @ change)
            change = share * change + (1 - share) * B @ s
        pairs.append((s, change))
        scale = s @ change / (s @ s) if s @ change > 0 else scale
    return {name: np.array([row[name] for row in table]) for name in table[0]}, branches


@pytest.mark.parametrize("model", ["none", "lbfgs", slow("lsr1")])
def test_iterates_and_trace_follow_the_printed_algorithms(model):
    solver, taken = jcp.ExactPenalty.paper(model=model), set()
    # The second J is rank deficient. Rounding then shows, up to the tolerance of Algorithm 5.1.
    for mixing, tol in (np.eye(2), 1e-10), (np.array([[1, 0.0], [2, 0]]), EPS**0.3):
        sol = jcp.minimize(
            objective, START, (mixing,), equality=rows, solver=solver, trace=True, max_steps=500
        )
        # From there on, rounding error decides between the branches.
        steps = int(np.argmax(sol.trace["xi"] < 1e-8)) or int(sol.stats.steps)
        expected, branches = printed(model, mixing, steps)
        for name, values in expected.items():
            # The gradient magnifies an error in x by the Hessian's norm, which is under 100.
            error = 100 * tol if name == "stopping_measure" else tol
            np.testing.assert_allclose(sol.trace[name][:steps], values, 1e-3, error, err_msg=name)
        assert_close(sol.trace["x"][:steps], expected["x"], tol)
        # The derivatives are evaluated once at each x, and the functions once at each trial point.
        points = np.arange(1, steps + 2)
        trials = np.append(0, np.cumsum(expected["inner_iterations"]))
        for name in "gradient", "jacobian":
            np.testing.assert_array_equal(sol.trace[f"{name}_evaluations"][: steps + 1], points)
        for name in "function", "constraint":
            counts = sol.trace[f"{name}_evaluations"][: steps + 1]
            np.testing.assert_array_equal(counts, points + trials)
        taken |= branches
    assert taken >= {"raised", "tightened", "rejected"}
    assert ("indefinite" in taken) == (model == "lsr1")


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (jcp.ExactPenalty(initial_penalty=1.0), {}),
        (jcp.ExactPenalty(model="exact", safeguard=False), {}),
        slow(jcp.ExactPenalty.paper(model="exact", linear_solver="minres"), {"max_steps": 10}),
        slow(jcp.ExactPenalty(model="exact"), {"regularizer": jcp.L1(4.0), "bounds": (-0.5, 2)}),
        slow(jcp.ExactPenalty(model="lsr1"), {"matrix_free": True}),
    ],
    ids=["default", "exact", "paper", "regularizer", "matrix-free"],
)
def test_counts_are_those_of_the_calls(solver, options):
    equality = lambda x: rows(x, np.eye(2))
    sol = check_counts(
        objective,
        START,
        subproblem_loops=["penalty_prox"],
        equality=equality,
        solver=solver,
        **options,
    )
    assert sol.stats.cg_iterations > 0
    # The Newton step that confirms the answer takes a few products with any model.
    assert (sol.stats.hessian_products > sol.stats.steps) == (solver.model == "exact")
    if solver.model == "lbfgs":  # No outer iteration and no secant pair costs a derivative.
        assert sol.stats.gradient_evaluations == sol.stats.jacobian_evaluations
        assert sol.stats.gradient_evaluations == sol.stats.steps + 1


def test_a_distant_row_is_not_called_infeasible(dtype):
    def solve(total):
        row, solver = lambda x: x[0] + x[1] - total, jcp.ExactPenalty()
        fn = lambda x: x @ x / 2
        return jcp.minimize(fn, jnp.zeros(2, dtype), equality=row, solver=solver, throw=False)

    totals = np.array([4, 4e5, 4e9], dtype)
    sol = jax.vmap(solve)(totals)
    assert sol.success.all(), sol.status
    np.testing.assert_allclose(sol.x, np.outer(totals, [0.5, 0.5]), 1e-4)
