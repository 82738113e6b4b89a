"""For each solver: success is true, and the answer does not depend on how a problem is written."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np

import jaxcprox as jcp
from tests.support.checks import assert_close, flat, kkt_error, no_solve_is_compiled
from tests.support.planted import planted, quadratic
from tests.support.solvers import every_solver

N = 8


def instance(solver, seed, decades=0):
    """The planted point, the data and the keywords, for a problem in the solver's class."""
    curved = isinstance(solver, jcp.ProxNewton | jcp.DecompositionPG)
    kinds = {"regularized": not isinstance(solver, jcp.PASA), "curved": curved}
    return planted(seed, N, **kinds, rows=not isinstance(solver, jcp.TMAP), decades=decades)


def permuted(data, keywords, order):
    data = data | {
        "hessian": data["hessian"][np.ix_(order, order)],
        "slope": data["slope"][order],
        "centres": data["centres"][:, order],
    }
    if (rows := keywords["linear"]) is not None:
        rows = jcp.Linear(rows.A[::-1, order], rows.lower[::-1], rows.upper[::-1])
    return data, keywords | {"linear": rows}


@every_solver
def test_planted_points_under_units_and_permutations_without_recompiling(solver):
    statuses = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        for decades, order in ((0, np.arange(N)), (0, rng.permutation(N)), (4, np.arange(N))):
            x, *problem = instance(solver, seed, decades)
            data, keywords = permuted(*problem, order)
            start = 3 * rng.standard_normal(N)
            with no_solve_is_compiled() if statuses else contextlib.nullcontext():
                sol = jcp.minimize(
                    quadratic, start, (data,), **keywords, solver=solver, throw=False
                )
            statuses.append(int(sol.status))
            if sol.success:
                assert_close(sol.x, x[order], 1e-4)
                assert decades or kkt_error(sol, quadratic, (data,), **keywords) < 1e-4
    assert statuses == [jcp.Status.CONVERGED] * len(statuses)


@every_solver
def test_a_jitted_batch_of_trees_equals_eager_solves_of_vectors(solver):
    problems = [instance(solver, seed)[1:] for seed in range(3)]
    inequality = problems[0][1]["inequality"]
    as_tree = lambda v: {"a": v[:6].reshape(2, 3), "b": (v[6], v[7:])}
    on_tree = lambda fn: (
        fn and (lambda x, data: fn(jnp.hstack(list(map(jnp.ravel, jax.tree.leaves(x)))), data))
    )

    def solve(data, keywords):
        keywords |= {"inequality": on_tree(inequality), "solver": solver}
        return jcp.minimize(on_tree(quadratic), as_tree(np.ones(N)), (data,), **keywords)

    arrays = [(data, keywords | {"inequality": None}) for data, keywords in problems]
    batch = jax.jit(jax.vmap(solve))(*jax.tree.map(lambda *leaves: np.stack(leaves), *arrays))
    for k, (data, keywords) in enumerate(problems):
        alone = jcp.minimize(quadratic, np.ones(N), (data,), **keywords, solver=solver)
        member = jax.tree.map(lambda v, k=k: v[k], (batch.x, batch.objective))
        assert_close(member, flat((alone.x, alone.objective)), 1e-5)


def test_a_solve_that_works_in_float32_holds_no_float64_vector():
    _, data, keywords = instance(jcp.ProxNewton(), 0)
    data, start = jax.tree.map(np.float32, (data, np.ones(N)))
    keywords["linear"] = jax.tree.map(np.float32, keywords["linear"])
    keywords["working_dtype"] = np.float32
    solve = lambda data: jcp.minimize(quadratic, start, (data,), **keywords, throw=False).x.sum()
    text = jax.jit(jax.grad(solve)).lower(data).as_text()
    assert "xf32>" in text and "xf64>" not in text
