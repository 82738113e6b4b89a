"""Every counter against counted calls, and the trace. `tests/papers/` has the published methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from tests.support.checks import assert_close, distance
from tests.support.counting import check_counts

TARGET = np.array([3.0, -2.0, 0.4, 1.0])
quartic = lambda x: jnp.sum((x - TARGET) ** 4 + x**2)
squares = lambda x: jnp.sum((x - TARGET) ** 2)
sphere = {"equality": lambda x: x @ x - 1, "regularizer": jcp.L1(0.5)}
half_spaces = {"inequality": lambda x: jnp.stack([x[0] + x[1] - 0.5, x[0] + x[3] - 1])}
slow = lambda *case: pytest.param(*case, marks=pytest.mark.slow)
DUAL = ["solve_subproblem"]
QP = {"subproblem_loops": ["active_set", "_solve"], "structured": True}
BARRIER = {"subproblem_loops": ["factorised"], "krylov_loops": ["gcr", "minres"]}
CASES = {
    "ProxNewton": (quartic, sphere | {"subproblem_loops": DUAL}),
    "InteriorPoint": (quartic, sphere | BARRIER | {"solver": jcp.InteriorPoint()}),
    "products": slow(
        quartic,
        sphere | {"subproblem_loops": DUAL, "solver": jcp.ProxNewton(dense_hessian_limit=0)},
    ),
    "products for InteriorPoint": slow(
        quartic, sphere | BARRIER | {"solver": jcp.InteriorPoint(), "matrix_free": True}
    ),
    "a QP": slow(squares, half_spaces | QP),
    "an LP": slow(jnp.sum, half_spaces | QP | {"bounds": (-1, 1)}),
    "a nearest point": slow(
        squares,
        {
            "equality": lambda x: x[:1] - 0.2,
            "structured": True,
            "regularizer": jcp.L2Ball(1.0),
            "subproblem_loops": [*DUAL, "_solved_dual"],
            "krylov_loops": ["truncated_cg", "preconditioned_cg"],
        },
    ),
}


@pytest.mark.parametrize(("fn", "options"), CASES.values(), ids=CASES)
def test_every_counter(fn, options):
    sol = check_counts(fn, np.ones(4), **options)
    assert sol.success and sol.stats.subproblem_iterations > 0


def test_a_trace_of_a_pytree_under_vmap_in_float32():
    def solve(target):
        fn = lambda x: distance(x["a"], target) + x["b"] ** 4 + jnp.cosh(x["b"] - 1)
        x0, solver = {"a": jnp.zeros(2), "b": jnp.zeros(())}, jcp.DecompositionPG(safeguard=False)
        return jcp.minimize(fn, x0, solver=solver, trace=True, history=True, max_steps=200)

    with jax.enable_x64(False):
        batch = jax.device_get(jax.vmap(solve)(jnp.array([[1.0, 2.0], [0.0, 300.0]])))
    for k in range(2):
        sol = jax.tree.map(lambda v, k=k: v[k], batch)
        trace, last = sol.trace, int(sol.stats.steps)
        assert trace["x"]["a"].shape == (201, 2) and trace["x"]["a"].dtype == np.float32
        assert not trace["x"]["a"][0].any() and np.isnan(trace["x"]["b"][last + 1 :]).all()
        assert_close(trace["x"]["a"][last], sol.x["a"], 1e-4)
        np.testing.assert_array_equal(trace["objective"], sol.history.objective)
        assert trace["function_evaluations"][last] == sol.stats.function_evaluations
        assert np.array_equal(trace["gradient_evaluations"][: last + 1], np.arange(last + 1) + 1)


def test_a_trace_that_would_not_fit_asks_for_max_steps():
    with pytest.raises(ValueError, match=r"`trace=True`.*`max_steps`"):
        jcp.minimize(jnp.sum, np.zeros(10**6), trace=True)
