"""Stop jaxcprox by a paper's test: loosest `tol` first, until the returned point meets it."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax

import jaxcprox as jcp
from benchmarks.records import Outcome, Verdict
from benchmarks.timing import first_call_cost, timed


def climb(
    tolerances: Iterable[float | None],
    check: Callable[[jcp.Solution], Verdict],
    *problem: Any,
    max_steps: int | None = None,
    **statement: Any,
) -> tuple[Outcome, Verdict]:
    """`problem` and `statement` are the arguments of `minimize`. A failed solve ends the climb."""

    def solve(tol: float | None, max_steps: int | None) -> jcp.Solution:
        sol = jcp.minimize(*problem, **statement, tol=tol, max_steps=max_steps, throw=False)
        return jax.block_until_ready(sol)

    compile_time = first_call_cost(partial(solve, 0.1, 0))
    for tol in tolerances:
        sol, seconds = timed(partial(solve, tol, max_steps))
        verdict = check(sol)
        if verdict.accepted or not sol.success:
            break
    stats = sol.stats
    outcome = Outcome(
        status=jcp.Status(int(sol.status)).name,
        claimed=bool(sol.success),
        steps=int(stats.steps),
        # The start and the method's trial points. The KKT test's own probes are left out.
        evaluations=int(1 + stats.function_evaluations - stats.gradient_evaluations),
        solve_time=seconds,
        compile_time=compile_time,
    )
    return outcome, verdict
