"""Sixteen of Netlib's linear programmes, and eight of its infeasible ones."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

import jaxcprox as jcp
from benchmarks.harness import Answer, Case, Options, Suite, Verdict
from benchmarks.judges.limits import SINGLE_GAP, loosened
from benchmarks.problems.qp import QP
from benchmarks.solvers import ours
from benchmarks.suites.quadratic.collections import feasibility

GAP = 1e-7


def load(path: Path) -> QP:
    with np.load(path) as file:
        parts = lambda name: tuple(file[f"{name}_{k}"] for k in ("data", "indices", "indptr"))
        G, A = (sparse.csr_array(parts(name), file[f"{name}_shape"]) for name in "GA")
        lower, upper = (
            np.append(np.full(G.shape[0], -np.inf), file["b"]),
            np.append(file["h"], file["b"]),
        )
        optimum = float(file["obj"]) if path.stem.startswith("netlib") else None
        return QP(
            (file["q"],), sparse.vstack([G, A]), lower, upper, (file["lb"], file["ub"]), optimum
        )


def problems(options: Options) -> list[Case]:
    paths = options.few(sorted((options.folder / "data" / "lp").glob("*.npz")))
    return [Case(*path.stem.split("_")[::-1], partial(load, path)) for path in paths]


def state(problem: QP) -> ours.Statement:
    return {
        "fn": lambda x, q: q @ x,
        "x0": np.zeros(problem.A.shape[1]),
        "args": problem.args,
        "linear": jcp.Linear(problem.A, problem.lower, problem.upper),
        "bounds": problem.bounds,
    }


def judge(problem: QP, answer: Answer, dtype: str) -> Verdict:
    """No point of an infeasible problem is accepted. The report counts its statuses."""
    x = answer.x
    violation, feasible = feasibility(problem, x, dtype)
    if problem.optimum is None:
        return Verdict(violation=violation)
    gap = float(problem.args[0] @ x / problem.optimum - 1)
    accepted = feasible and abs(gap) <= loosened(GAP, dtype, SINGLE_GAP)
    return Verdict(accepted=accepted, violation=violation, gap=gap)


LP = Suite(problems, ours.solvers(state, budget=0), judge)
