"""Time and memory of sparse logistic regression, up to ten times the nonzeros of `rcv1_sub`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxcprox as jcp
from benchmarks import tables
from benchmarks.options import Options
from benchmarks.problems import regression
from benchmarks.records import Outcome, Record, Verdict
from benchmarks.solvers import OURS
from benchmarks.suites import Case, Trial
from benchmarks.timing import best_time, compile_jax, timed

SOLVERS = (OURS,)
FACTORS = (1, 2, 5, 10)


def _solve(loss: jcp.Logistic, x0: jax.Array, weight: float) -> jcp.Solution:
    return jcp.minimize(loss, x0, regularizer=jcp.L1(weight), throw=False)


def build(data: Path, factor: int) -> Trial:
    original = regression.from_folder(data, "rcv1_sub", "logistic")
    problem, weight = regression.enlarged(original, factor), original.weight

    def trial(_: str) -> Iterator[tuple[Outcome, Verdict]]:
        loss, conversion = timed(lambda: jax.block_until_ready(jcp.Logistic(problem.A, problem.y)))
        arguments = loss, jnp.zeros(problem.A.shape[1]), weight
        program, compile_time = compile_jax(_solve, *arguments)
        sol, seconds = best_time(lambda: jax.block_until_ready(program(*arguments)), 3.0)
        memory = program.memory_analysis()
        outcome = Outcome(
            status=f"{jcp.Status(int(sol.status)).name}, {problem.A.nnz:,} entries",
            claimed=bool(sol.success),
            steps=int(sol.stats.steps),
            solve_time=seconds,
            compile_time=compile_time,
            conversion_time=conversion,
            shared_bytes=memory.argument_size_in_bytes,
            temp_bytes=memory.temp_size_in_bytes,
        )
        yield outcome, problem.check([weight], [sol.x])

    return trial


def cases(options: Options) -> dict[str, Case]:
    if options.data is None:
        raise SystemExit("The scaling suite needs --data.")
    factors = FACTORS[:1] if options.quick else FACTORS
    return {f"rcv1_sub × {k}": Case("logistic", partial(build, options.data, k)) for k in factors}


def sections(records: list[Record]) -> dict[str, list[tables.Row]]:
    return {"One fit from zero, at the weight of the original data": tables.fits(records)}
