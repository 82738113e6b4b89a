"""IPOPT and SciPy's SLSQP on a CUTEst problem, calling back into compiled JAX functions."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.problems import cutest
from benchmarks.records import Outcome
from benchmarks.solvers import Solve
from benchmarks.timing import best_time, compile_jax

IPOPT_STATUSES = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -13: "Invalid_Number_Detected",
}
IPOPT_SUCCESSES = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
IPOPT_CAPPED = ("Maximum_CpuTime_Exceeded", "Maximum_WallTime_Exceeded")
SLSQP_OPTIONS = {"ftol": 1e-10, "maxiter": 3000}


class Callbacks:
    """Compiles JAX functions into NumPy ones, and adds up the time that takes."""

    def __init__(self) -> None:
        self.compile_time = 0.0

    def returning(self, fn: Callable[..., jax.Array], *example: Any) -> Callable[..., np.ndarray]:
        program, seconds = compile_jax(fn, *example)
        self.compile_time += seconds
        return lambda *args: np.array(program(*args))

    def filling(self, fn: Callable[..., jax.Array], *example: Any) -> Callable[..., np.ndarray]:
        """The same in ipyopt's convention: the result goes into the last argument."""
        program, seconds = compile_jax(fn, *example)
        self.compile_time += seconds

        def fill(*args: Any) -> np.ndarray:
            args[-1][:] = program(*args[:-1])
            return args[-1]

        return fill


def ipopt(problem: cutest.Problem, cap: float) -> Solve:
    """Default options, exact Hessians, and dense sparsity patterns."""
    import ipyopt

    x0, n = problem.x0, problem.x0.size
    equalities, inequalities = cutest.constraint_counts(problem)
    m = equalities + inequalities
    triangle = np.tril_indices(n)

    def constraints(x: jax.Array) -> jax.Array:
        return jnp.concatenate([problem.eq(x), problem.ineq(x)])

    def hessian(x: jax.Array, y: jax.Array, factor: jax.Array) -> jax.Array:
        return jax.hessian(lambda x: factor * problem.f(x) + y @ constraints(x))(x)[triangle]

    callbacks = Callbacks()
    objective = callbacks.returning(problem.f, x0)
    nlp = ipyopt.Problem(
        n=n,
        x_l=problem.lower,
        x_u=problem.upper,
        m=m,
        g_l=np.repeat([0.0, -np.inf], [equalities, inequalities]),
        g_u=np.zeros(m),
        sparsity_indices_jac_g=tuple(np.indices((m, n)).reshape(2, m * n)),
        sparsity_indices_h=triangle,
        eval_f=lambda x: float(objective(x)),
        eval_grad_f=callbacks.filling(jax.grad(problem.f), x0),
        eval_g=callbacks.filling(constraints, x0),
        eval_jac_g=callbacks.filling(lambda x: jax.jacfwd(constraints)(x).ravel(), x0),
        eval_h=callbacks.filling(hessian, x0, np.zeros(m), 1.0),
        ipopt_options={"print_level": 0, "sb": "yes", "max_cpu_time": cap},
    )

    def solve(start: np.ndarray) -> tuple[np.ndarray, Outcome]:
        (x, _, code), seconds = best_time(lambda: nlp.solve(start.copy()))
        status = IPOPT_STATUSES.get(code, f"code {code}")
        return x, Outcome(
            status=status,
            claimed=status in IPOPT_SUCCESSES,
            capped=status in IPOPT_CAPPED,
            steps=int(nlp.stats["n_iter"]),
            solve_time=seconds,
            compile_time=callbacks.compile_time,
        )

    return solve


def slsqp(problem: cutest.Problem, cap: float) -> Solve:
    """Exact gradients and Jacobians, `ftol=1e-10`, and the same limit on steps as IPOPT."""
    x0, callbacks = problem.x0, Callbacks()
    objective = callbacks.returning(problem.f, x0)
    gradient = callbacks.returning(jax.grad(problem.f), x0)
    parts = {"eq": problem.eq, "ineq": lambda x: -problem.ineq(x)}
    constraints = [
        {
            "type": kind,
            "fun": callbacks.returning(part, x0),
            "jac": callbacks.returning(jax.jacfwd(part), x0),
        }
        for (kind, part), count in zip(
            parts.items(), cutest.constraint_counts(problem), strict=True
        )
        if count
    ]
    bounds = scipy.optimize.Bounds(problem.lower, problem.upper)

    def minimize(start: np.ndarray) -> scipy.optimize.OptimizeResult:
        deadline = time.perf_counter() + cap

        def stop_at_deadline(_: np.ndarray) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        return scipy.optimize.minimize(
            objective,
            start,
            method="SLSQP",
            jac=gradient,
            bounds=bounds,
            constraints=constraints,
            callback=stop_at_deadline,
            options=SLSQP_OPTIONS,
        )

    def solve(start: np.ndarray) -> tuple[np.ndarray, Outcome]:
        result, seconds = best_time(lambda: minimize(start))
        capped = not result.success and seconds >= cap
        return result.x, Outcome(
            status="Time limit reached" if capped else result.message,
            claimed=bool(result.success),
            capped=capped,
            steps=int(result.get("nit", 0)),
            solve_time=seconds,
            compile_time=callbacks.compile_time,
        )

    return solve
