"""jaxcprox with its default solver and settings, as one compiled call."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.problems import cutest
from benchmarks.problems.l1_problem import L1Problem
from benchmarks.records import Outcome
from benchmarks.solvers import Solve
from benchmarks.timing import best_time, compile_jax


def compiled(minimize: Callable[..., Any], x0: Any, *data: Any) -> Solve:
    """Compile `minimize(x0, *data)`, which returns a `Solution`."""
    import jaxcprox as jcp

    data = jax.device_put(data)
    program, compile_time = compile_jax(minimize, jax.device_put(x0), *data)

    def solve(start: Any) -> tuple[Any, Outcome]:
        start = jax.device_put(start)
        sol, seconds = best_time(lambda: jax.block_until_ready(program(start, *data)))
        status = jcp.Status(int(sol.status))
        return jax.device_get(sol.x), Outcome(
            status=status.name,
            claimed=status == jcp.Status.CONVERGED,
            steps=int(sol.stats.steps),
            solve_time=seconds,
            compile_time=compile_time,
        )

    return solve


def for_cutest(problem: cutest.Problem) -> Solve:
    import jaxcprox as jcp

    equalities, inequalities = cutest.constraint_counts(problem)
    sides = tuple(b if np.isfinite(b).any() else None for b in (problem.lower, problem.upper))

    def minimize(x0: jax.Array, bounds: Any) -> Any:
        return jcp.minimize(
            problem.f,
            x0,
            equality=problem.eq if equalities else None,
            inequality=problem.ineq if inequalities else None,
            bounds=bounds,
            throw=False,
        )

    return compiled(minimize, problem.x0, None if all(b is None for b in sides) else sides)


def for_l1(problem: L1Problem) -> Solve:
    import jaxcprox as jcp

    def minimize(x0: Any, args: tuple[Any, ...], weight: jax.Array) -> Any:
        return jcp.minimize(
            problem.fn,
            x0,
            args,
            regularizer=jcp.L1(weight),
            equality=problem.equality,
            inequality=problem.inequality,
            throw=False,
        )

    return compiled(minimize, problem.x0, problem.args, problem.weight)
