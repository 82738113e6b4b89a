"""PASA and the default on the CUTEst problems whose constraints are linear or only bounds."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxcprox as jcp
from benchmarks.options import Options
from benchmarks.problems import cutest
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import OURS, ours
from benchmarks.suites import Case, Trial

METHODS = {OURS: None, "PASA": jcp.PASA()}
SOLVERS = tuple(METHODS)


def build(data: Path, name: str) -> Trial:
    problem, check, rows = cutest.load(data, name), cutest.checker(data, name), None
    equalities, inequalities = cutest.constraint_counts(problem)
    if equalities + inequalities:
        both = lambda x: (jax.numpy.concatenate([problem.eq(x), problem.ineq(x)]),) * 2
        matrix, offset = jax.jit(jax.jacfwd(both, has_aux=True))(np.zeros_like(problem.x0))
        lower = np.where(np.arange(offset.size) < equalities, -offset, -np.inf)
        rows = jax.device_put(jcp.Linear(matrix, lower, -offset))
    bounds = jax.device_put((problem.lower, problem.upper))

    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        statement = {"linear": rows, "bounds": bounds, "solver": METHODS[solver]}
        x, outcome = ours.eager(problem.f, problem.x0, **statement)(problem.x0)
        yield outcome, check(x)

    return trial


def cases(options: Options) -> dict[str, Case]:
    names = [row["name"] for row in cutest.solvable(options) if int(row["linear"])]
    return {name: Case("polyhedral", partial(build, options.data, name)) for name in names}
