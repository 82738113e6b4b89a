"""jaxcprox, called eagerly or as part of a compiled program."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcprox as jcp
from benchmarks.harness import OURS, Answer, Outcome, Solver, Trial
from benchmarks.harness.timing import BUDGET_SECONDS, compile_ahead, compile_by_calling, timed
from benchmarks.problems import cutest
from benchmarks.problems.l1_problem import L1Problem
from benchmarks.problems.regression import Regression

Statement = dict[str, Any]
"""A problem as the keyword arguments of `jcp.minimize`."""

SINGLE_TOLERANCE = 1e-5
"""The default in float32, which stands in there for every tighter tolerance."""


def on_device(tree: Any) -> Any:
    """Put the arrays in `tree` on the device, in the dtype of the run."""

    def place(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype != jax.dtypes.canonicalize_dtype(leaf.dtype):
            leaf = np.asarray(leaf)
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(place, tree)


def outcome_of(status: Any, steps: Any, **costs: Any) -> Outcome:
    """The outcome of one solve, or of several, whose status is that of the first failure."""
    codes = np.ravel(status).tolist()
    failures = [jcp.Status(code) for code in codes if code != jcp.Status.CONVERGED]
    name = (failures[0] if failures else jcp.Status.CONVERGED).name
    count = f" ({len(failures)} failed)" if failures and len(codes) > 1 else ""
    return Outcome(status=name + count, claimed=not failures, steps=int(steps), **costs)


def minimize(
    trial: Trial,
    statement: Statement,
    *,
    tolerances: Iterable[float] = (),
    max_steps: int | None = None,
    budget: float = BUDGET_SECONDS,
    driver: Callable[..., jcp.Solution] = jcp.minimize,
) -> tuple[Answer, Outcome]:
    """Call `driver` with no outer `jit`, and repeat the solve within `budget` seconds.

    `tolerances` are tried in turn, until the judge accepts the point or a solve fails. Without
    any, the solve has the default tolerance.
    """
    ladder: list[float | None] = list(tolerances) or [None]
    if trial.dtype == "float32":
        ladder = [*(tol for tol in ladder if tol and tol > SINGLE_TOLERANCE), None]
    solve = partial(driver, **on_device(statement), throw=False)

    def is_final(tol: float | None, sol: jcp.Solution) -> bool:
        if tol == ladder[-1] or not np.all(sol.success):
            return True
        return trial.verdict(Answer(sol.x, solution=sol)).accepted

    # `max_steps` is a traced value, so this compiles the whole solve without paying for its steps.
    compilation = compile_by_calling(partial(solve, tol=ladder[0], max_steps=0))
    for tol in ladder:
        call = partial(solve, tol=tol, max_steps=max_steps)
        sol, seconds = timed(call, budget, partial(is_final, tol))
        if is_final(tol, sol):
            break
    stats = jax.device_get(sol.stats)
    return Answer(sol.x, solution=sol), outcome_of(
        sol.status,
        stats.steps.sum(),
        tolerance=tol,
        # The start and the method's trial points. The KKT test's own probes are left out.
        evaluations=int(np.sum(1 + stats.function_evaluations - stats.gradient_evaluations)),
        solve_time=seconds,
        **compilation,
    )


def compiled(
    solve: Callable[..., jcp.Solution], *data: Any, budget: float = BUDGET_SECONDS
) -> tuple[Answer, Outcome]:
    """Compile `solve` under `jit`, and repeat it on `data` within `budget` seconds."""
    data = tuple(map(jnp.asarray, data))
    program, compilation = compile_ahead(solve, *data)
    sol, seconds = timed(partial(program, *data), budget)
    return Answer(sol.x), outcome_of(sol.status, sol.stats.steps, solve_time=seconds, **compilation)


def _solve(
    state: Callable[[Any], Statement], method: Any, trial: Trial, **settings: Any
) -> tuple[Answer, Outcome]:
    return minimize(trial, state(trial.problem) | {"solver": method}, **settings)


def solvers(
    state: Callable[[Any], Statement],
    methods: Mapping[str, Any] | None = None,
    *,
    isolated: bool = False,
    **settings: Any,
) -> list[Solver]:
    """A solver for each of the named `methods`, or for jaxcprox's own choice of method.

    `state` turns a suite's problem into a statement, and `settings` are those of `minimize`.
    """
    return [
        Solver(name, partial(_solve, state, method, **settings), isolated=isolated)
        for name, method in (methods or {OURS: None}).items()
    ]


def state_cutest(instance: cutest.Instance) -> Statement:
    model, problem = instance.model, instance.model.problem
    sides = tuple(b if np.isfinite(b).any() else None for b in (problem.lower, problem.upper))
    return {
        "fn": problem.f,
        "x0": instance.x0,
        "equality": problem.eq if model.equalities else None,
        "inequality": problem.ineq if model.inequalities else None,
        "bounds": None if all(b is None for b in sides) else sides,
    }


def state_l1(problem: L1Problem) -> Statement:
    return {
        "fn": problem.fn,
        "x0": problem.x0,
        "args": problem.args,
        "regularizer": jcp.L1(jnp.asarray(problem.weight)),
        "equality": problem.equality,
        "inequality": problem.inequality,
    }


def loss_of(data: Regression) -> jcp.Logistic | jcp.LeastSquares:
    return (jcp.Logistic if data.logistic else jcp.LeastSquares)(data.A, data.y)


def fits(loss: jcp.Loss, weights: jax.Array) -> jcp.Solution:
    """A sweep under `vmap`, or a plain solve if there is one weight."""
    x0 = jnp.zeros(loss.A.shape[1])
    fit = lambda weight: jcp.minimize(loss, x0, regularizer=jcp.L1(weight), throw=False)
    return fit(weights[0]) if weights.size == 1 else jax.vmap(fit)(weights)
