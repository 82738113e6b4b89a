"""SQPPG and each variant of ExactPenalty on the CUTEst problems that have only equalities, m < n.

The first result is at `tol=1e-6`, before the judge. The second stops by (6.1) of Diouane, Gollier
and Orban, ‖∇f + Jᵀy‖∞ and ‖c‖∞ ≤ 1e-3, and counts evaluations beside IPOPT's.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import jaxcprox as jcp
from benchmarks.ladder import climb
from benchmarks.options import Options
from benchmarks.problems import cutest
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import cutest_peers
from benchmarks.suites import Case, Trial

METHODS = {
    "SQPPG": jcp.SQPPG(),
    "R2": jcp.ExactPenalty(model="none"),
    "R2N lbfgs": jcp.ExactPenalty(model="lbfgs"),
    "R2N lsr1": jcp.ExactPenalty(model="lsr1"),
    "R2N exact": jcp.ExactPenalty(model="exact"),
}
SOLVERS = (*METHODS, "ipopt")
PAPER_TOLERANCE, CAP_SECONDS = 1e-3, 20.0
PROFILE = ("absolute 1e-3", "evaluations")


def build(data: Path, name: str) -> Trial:
    problem = cutest.load(data, name)
    judged, callbacks = cutest.checker(data, name), cutest_peers.Callbacks(problem)
    at = callbacks.evaluator()

    def absolute(x: np.ndarray) -> Verdict:
        here = at(np.asarray(x))
        if not all(np.isfinite(part).all() for part in here):
            return Verdict()
        y = np.linalg.lstsq(here.jacobian.T, -here.gradient)[0]
        residual = np.abs(here.gradient + y @ here.jacobian).max()
        violation = np.abs(here.constraints).max()
        accepted = bool(max(residual, violation) <= PAPER_TOLERANCE)
        return Verdict(accepted=accepted, violation=violation, residual=residual)

    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        if solver == "ipopt":
            loose = {"tol": 1e3, "acceptable_iter": 0}
            loose |= dict.fromkeys(("dual_inf_tol", "constr_viol_tol"), PAPER_TOLERANCE)
            for check, settings in ((judged, {}), (absolute, loose)):
                x, outcome = cutest_peers.ipopt(callbacks, 2.0, **settings)(problem.x0)
                yield outcome, check(x)
            return
        run = lambda tolerances, check: climb(
            tolerances,
            lambda sol: check(sol.x),
            problem.f,
            problem.x0,
            equality=problem.eq,
            solver=METHODS[solver],
            cap=CAP_SECONDS,
        )
        yield run([1e-6], judged)
        yield run(10.0 ** -np.arange(2, 12), absolute)

    return trial


def cases(options: Options) -> dict[str, Case]:
    names = [
        row["name"]
        for row in cutest.solvable(options)
        if 0 < int(row["equalities"]) < int(row["n"])
        and not (int(row["inequalities"]) or int(row["bounds"]))
    ]
    return {
        name: Case("tol 1e-6", partial(build, options.data, name), PROFILE[0]) for name in names
    }
