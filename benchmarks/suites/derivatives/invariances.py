"""Planted problems in other units, beside a heavy one, with masks, and far from the origin."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.harness import OURS, Answer, Case, Options, Result, Solver, Suite, Trial, Verdict
from benchmarks.harness.timing import compile_ahead, timed
from benchmarks.problems import planted
from benchmarks.solvers import ours

ALLOWED = {"float32": 1e-3, "float64": 1e-5}
"""For each entry of x, in its own unit. The derivative is allowed 30 times as much."""
PATHS = {"dense": (8, None, 40), "large": (120, None, 5), "matrix-free": (8, True, 10)}
"""The variables in each block, `matrix_free`, and the instances for each disguise."""


class Disguised(NamedTuple):
    instance: planted.Instance
    by_default: Callable[[dict[str, jax.Array]], tuple[Any, ...]]
    unwidened: Callable[[dict[str, jax.Array]], tuple[Any, ...]]
    """The instances of a case share these functions, and so share their compiled programs."""


def in_each_disguise(kind: planted.Kind, dtype: str, path: str, quick: bool) -> list[Disguised]:
    n, matrix_free, seeds = PATHS[path]
    disguises = [*((one,) for one in planted.DISGUISES), planted.DISGUISES]
    solve = partial(planted.with_derivatives, kind, matrix_free=matrix_free)
    functions = solve, partial(solve, working_dtype=dtype)
    return [
        Disguised(planted.instance(kind, disguise, seed, np.dtype(dtype), n), *functions)
        for seed, disguise in enumerate(disguises * (2 if quick else seeds))
    ]


def problems(options: Options) -> list[Case]:
    build = partial(in_each_disguise, quick=options.quick)
    return [
        Case(f"{name} {dtype} {path}", path, partial(build, kind, dtype, path), dtype)
        for dtype, path, (name, kind) in product(options.dtypes, PATHS, planted.KINDS.items())
        if path == "dense" or not options.quick
        if path != "matrix-free" or kind.rows or kind.ball
    ]


def solve(trial: Trial, widened: bool = True) -> Result:
    data = ours.on_device(trial.problem.instance.data)
    function = trial.problem.by_default if widened else trial.problem.unwidened
    program, compilation = compile_ahead(function, data)
    (sol, *derivatives), seconds = timed(partial(program, data))
    outcome = ours.outcome_of(sol.status, sol.stats.steps, solve_time=seconds, **compilation)
    return Answer(sol.x, derivatives, sol), outcome


def judge(problem: Disguised, answer: Answer, dtype: str) -> Verdict:
    """A derivative counts as wrong or as refused only where the solve claims success."""
    x, claimed = answer.x.astype(dtype), bool(answer.solution.success)
    errors = [problem.instance.errors(x, derivative) for derivative in answer.derivative]
    point_error, gradient_error = np.max(errors, axis=0).tolist()
    given = bool(np.isfinite(gradient_error))
    return Verdict(
        accepted=point_error <= ALLOWED[dtype],
        point_error=point_error,
        gradient_error=gradient_error,
        flags={
            "Wrong derivatives": claimed and given and gradient_error > 30 * ALLOWED[dtype],
            "Refused derivatives": claimed and not given,
        },
    )


UNWIDENED = Solver(f"{OURS} unwidened", partial(solve, widened=False))
INVARIANCES = Suite(problems, [Solver(OURS, solve), UNWIDENED], judge)
