"""IPOPT and SciPy's SLSQP on a CUTEst problem, calling back into compiled JAX functions."""

import time
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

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


class Values(NamedTuple):
    """The functions and their first derivatives at a point. The equalities' rows come first."""

    objective: float
    gradient: np.ndarray
    constraints: np.ndarray
    jacobian: np.ndarray


class Callbacks:
    """A problem's two compiled functions, each built when first needed and shared by the peers.

    One gives all of `Values`, and the last result is kept, so a point costs one call into JAX.
    """

    def __init__(self, problem: cutest.Problem) -> None:
        self.problem = problem
        self.equalities, inequalities = cutest.constraint_counts(problem)
        self.n, self.m = problem.x0.size, self.equalities + inequalities
        self.triangle = np.tril_indices(self.n)

    def _constraints(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([self.problem.eq(x), self.problem.ineq(x)])

    @cached_property
    def first_order(self) -> tuple[Callable[..., jax.Array], float]:
        """x -> `Values` in one flat array, and its compile time."""

        def evaluate(x: jax.Array) -> jax.Array:
            jacobian, rows = jax.jacfwd(lambda x: (self._constraints(x),) * 2, has_aux=True)(x)
            return jnp.hstack([*jax.value_and_grad(self.problem.f)(x), rows, jacobian.ravel()])

        return compile_jax(evaluate, self.problem.x0)

    @cached_property
    def hessian(self) -> tuple[Callable[..., jax.Array], float]:
        """(x, y, factor) -> the Lagrangian Hessian's lower triangle, and its compile time."""

        def evaluate(x: jax.Array, y: jax.Array, factor: jax.Array) -> jax.Array:
            lagrangian = lambda x: factor * self.problem.f(x) + y @ self._constraints(x)
            return jax.hessian(lagrangian)(x)[self.triangle]

        return compile_jax(evaluate, self.problem.x0, np.zeros(self.m), 1.0)

    def evaluator(self) -> Callable[[np.ndarray], Values]:
        (program, _), n, m = self.first_order, self.n, self.m

        @lru_cache(maxsize=1)
        def evaluate(point: bytes) -> Values:
            flat = np.asarray(program(np.frombuffer(point)))
            gradient, rows, jacobian = flat[1 : 1 + n], flat[1 + n : 1 + n + m], flat[1 + n + m :]
            return Values(float(flat[0]), gradient, rows, jacobian.reshape(m, n))

        return lambda x: evaluate(x.tobytes())


def _filling(fn: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """ipyopt's convention: the result goes into the last argument."""

    def fill(*args: Any) -> np.ndarray:
        args[-1][:] = fn(*args[:-1])
        return args[-1]

    return fill


def _ipopt_problem(callbacks: Callbacks, cap: float, **settings: Any) -> Any:
    """Exact Hessians, and dense sparsity patterns."""
    import ipyopt

    problem, n, m, equalities = callbacks.problem, callbacks.n, callbacks.m, callbacks.equalities
    at, (hessian, _) = callbacks.evaluator(), callbacks.hessian
    return ipyopt.Problem(
        n=n,
        x_l=problem.lower,
        x_u=problem.upper,
        m=m,
        g_l=np.repeat([0.0, -np.inf], [equalities, m - equalities]),
        g_u=np.zeros(m),
        sparsity_indices_jac_g=tuple(np.indices((m, n)).reshape(2, m * n)),
        sparsity_indices_h=callbacks.triangle,
        eval_f=lambda x: at(x).objective,
        eval_grad_f=_filling(lambda x: at(x).gradient),
        eval_g=_filling(lambda x: at(x).constraints),
        eval_jac_g=_filling(lambda x: at(x).jacobian.ravel()),
        eval_h=_filling(hessian),
        ipopt_options={"print_level": 0, "sb": "yes", "max_cpu_time": cap, **settings},
    )


def ipopt_multipliers(callbacks: Callbacks) -> np.ndarray:
    multipliers = np.zeros(callbacks.m)
    _ipopt_problem(callbacks, 10.0).solve(callbacks.problem.x0.copy(), mult_g=multipliers)
    return multipliers


def ipopt(callbacks: Callbacks, cap: float, **settings: Any) -> Solve:
    nlp = _ipopt_problem(callbacks, cap, **settings)

    def solve(start: np.ndarray) -> tuple[np.ndarray, Outcome]:
        (x, _, code), seconds = best_time(lambda: nlp.solve(start.copy()))
        status = IPOPT_STATUSES.get(code, f"code {code}")
        return x, Outcome(
            status=status,
            claimed=status in IPOPT_SUCCESSES,
            capped=status in IPOPT_CAPPED,
            steps=int(nlp.stats["n_iter"]),
            evaluations=int(nlp.stats["n_eval_f"]),
            solve_time=seconds,
            compile_time=callbacks.first_order[1] + callbacks.hessian[1],
        )

    return solve


def slsqp(callbacks: Callbacks, cap: float) -> Solve:
    """Exact gradients and Jacobians, `ftol=1e-10`, and the same limit on steps as IPOPT."""
    problem, split, at = callbacks.problem, callbacks.equalities, callbacks.evaluator()

    def block(kind: str, rows: slice, sign: float) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda x: sign * at(x).constraints[rows],
            "jac": lambda x: sign * at(x).jacobian[rows],
        }

    blocks = ("eq", slice(0, split), 1.0), ("ineq", slice(split, callbacks.m), -1.0)
    constraints = [block(kind, rows, sign) for kind, rows, sign in blocks if rows.stop > rows.start]
    bounds = scipy.optimize.Bounds(problem.lower, problem.upper)

    def minimize(start: np.ndarray) -> scipy.optimize.OptimizeResult:
        deadline = time.perf_counter() + cap

        def stop_at_deadline(_: np.ndarray) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        return scipy.optimize.minimize(
            lambda x: at(x).objective,
            start,
            method="SLSQP",
            jac=lambda x: at(x).gradient.copy(),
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
            compile_time=callbacks.first_order[1],
        )

    return solve
