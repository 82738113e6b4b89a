"""Families of everyday problems with default settings, judged entry by entry."""

import dataclasses
import zlib
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcprox as jcp
from benchmarks.harness import OURS, Answer, Case, Options, Result, Solver, Suite, Trial, Verdict
from benchmarks.harness.timing import compile_ahead, timed
from benchmarks.problems.everyday import FAMILIES
from benchmarks.problems.everyday.family import ALLOWED
from benchmarks.solvers import ours

SEEDS = 50


class Instance(NamedTuple):
    family: str
    data: tuple[Any, ...]
    """Rounded to the dtype of the solve."""


def instances(name: str, dtype: str, count: int) -> list[Instance]:
    draw = lambda seed: FAMILIES[name].draw(
        np.random.default_rng([seed, zlib.crc32(name.encode())])
    )
    return [Instance(name, tuple(np.asarray(v, dtype) for v in draw(k))) for k in range(count)]


def problems(options: Options) -> list[Case]:
    count = 5 if options.quick else SEEDS
    return [
        Case(f"{name} {dtype}", name, partial(instances, name, dtype, count), dtype)
        for dtype, name in product(options.dtypes, options.few(FAMILIES, 3))
    ]


def solve(trial: Trial) -> Result:
    family, data = FAMILIES[trial.problem.family], ours.on_device(trial.problem.data)
    program, compilation = compile_ahead(family.solve, *data)
    (sol, derivative), seconds = timed(partial(program, *data))
    outcome = ours.outcome_of(sol.status, sol.stats.steps, solve_time=seconds, **compilation)
    claimed = bool(sol.status == family.status)
    return Answer(sol.x, derivative, sol), dataclasses.replace(outcome, claimed=claimed)


def judge(problem: Instance, answer: Answer, _dtype: str) -> Verdict:
    """Any other status than the family's is a false verdict, unless it is only a failure."""
    family, status = FAMILIES[problem.family], answer.solution.status
    if status != family.status:
        failure = status in (jcp.Status.STALLED, jcp.Status.MAX_STEPS)
        return Verdict(flags={"False verdicts": not failure, "Wrong derivatives": False})
    data = jax.tree.map(np.float64, problem.data)
    point_error, gradient_error = family.errors(answer.x, answer.derivative, *data)
    right = bool(point_error <= ALLOWED)
    return Verdict(
        accepted=right,
        point_error=point_error,
        gradient_error=gradient_error,
        flags={
            "False verdicts": not right,
            "Wrong derivatives": not gradient_error <= 10 * ALLOWED,
        },
    )


EVERYDAY = Suite(problems, [Solver(OURS, solve)], judge)
