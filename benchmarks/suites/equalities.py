"""SQPPG and each variant of ExactPenalty on the CUTEst problems that have only equalities, m < n.

The first result is at `tol=1e-6`, before the judge. The second stops by (6.1) of Diouane, Gollier
and Orban, ‖∇f + Jᵀy‖∞ and ‖c‖∞ ≤ 1e-3, and counts evaluations beside IPOPT's.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxcprox as jcp
from benchmarks.isolation import in_child
from benchmarks.ladder import climb
from benchmarks.options import Options
from benchmarks.problems import cutest
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import cutest_peers
from benchmarks.suites import Case, Trial

Result = tuple[Outcome, Verdict]
METHODS = {
    "SQPPG": jcp.SQPPG(),
    "R2": jcp.ExactPenalty(model="none"),
    "R2N lbfgs": jcp.ExactPenalty(model="lbfgs"),
    "R2N lsr1": jcp.ExactPenalty(model="lsr1"),
    "R2N exact": jcp.ExactPenalty(model="exact"),
}
SOLVERS = (*METHODS, "ipopt")
PAPER_TOLERANCE = 1e-3
PROFILE = ("absolute 1e-3", "evaluations")
# Only a process can be stopped, and only a large problem's 20,000 steps can take hours.
ISOLATE_FROM, CAP_SECONDS = 50, 40.0


def solve(data: Path, name: str, solver: str, stage: int) -> Result:
    return stages(data, name)(solver)[stage]()


def stages(data: Path, name: str) -> Callable[[str], list[Callable[[], Result]]]:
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

    def peer(check: Callable[[np.ndarray], Verdict], **settings: float) -> Result:
        x, outcome = cutest_peers.ipopt(callbacks, 2.0, **settings)(problem.x0)
        return outcome, check(x)

    def own(solver: str, tolerances: Any, check: Callable[[np.ndarray], Verdict]) -> Result:
        statement = {"equality": problem.eq, "solver": METHODS[solver]}
        return climb(tolerances, lambda sol: check(sol.x), problem.f, problem.x0, **statement)

    def of(solver: str) -> list[Callable[[], Result]]:
        if solver in METHODS:
            ladder = 10.0 ** -np.arange(2, 12)
            return [partial(own, solver, [1e-6], judged), partial(own, solver, ladder, absolute)]
        loose = {"tol": 1e3, "acceptable_iter": 0}
        loose |= dict.fromkeys(("dual_inf_tol", "constr_viol_tol"), PAPER_TOLERANCE)
        return [partial(peer, judged), partial(peer, absolute, **loose)]

    return of


def build(data: Path, name: str) -> Trial:
    of, large = stages(data, name), int(cutest.catalogue(data)[name]["n"]) >= ISOLATE_FROM
    capped = Outcome(status="capped", capped=True), Verdict()

    def trial(solver: str) -> Iterator[Result]:
        for k, stage in enumerate(of(solver)):
            if large and solver in METHODS:
                yield in_child(partial(solve, data, name, solver, k), CAP_SECONDS) or capped
            else:
                yield stage()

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
