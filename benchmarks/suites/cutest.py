"""Small CUTEst problems, against IPOPT and SLSQP. The data folder's judge has the last word."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.options import Options
from benchmarks.problems import cutest
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import OURS, cutest_peers, ours
from benchmarks.suites import Case, Trial

PEERS = {"ipopt": cutest_peers.ipopt, "slsqp": cutest_peers.slsqp}
SOLVERS = (OURS, *PEERS)
CAP_SECONDS = 2.0
QUICK_STRIDE = 30


def variant(options: Options) -> str:
    start = "" if options.start is None else f"-start{options.start}"
    return start + ("" if options.units is None else f"-units{options.units}x{options.decades}")


def build(name: str, options: Options) -> Trial:
    judge = cutest.judge(options.data)
    best = float(cutest.catalogue(options.data)[name]["best"] or "nan")
    problem, unit = cutest.load(options.data, name), 1.0
    measure = judge.measurer(problem)
    if options.start is not None:
        problem = cutest.perturb_start(problem, name, options.start)
    if options.units is not None:
        problem, unit = cutest.change_units(problem, name, options.units, options.decades)
    callbacks = cutest_peers.Callbacks(problem)

    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        cap = options.cap or CAP_SECONDS
        solve = ours.for_cutest(problem) if solver == OURS else PEERS[solver](callbacks, cap)
        x, outcome = solve(problem.x0)
        with np.errstate(all="ignore"):
            objective, violation, residual = map(float, measure(unit * x))
        verdict = Verdict(
            accepted=judge.solved(objective, violation, residual, best),
            objective=objective,
            violation=violation,
            residual=residual,
            gap=(objective - best) / max(1, abs(best)),
        )
        yield outcome, verdict

    return trial


def cases(options: Options) -> dict[str, Case]:
    if options.data is None:
        raise SystemExit("The cutest suite needs --data, a folder with cutest/problems.csv.")
    rows = list(cutest.catalogue(options.data).values())
    return {
        row["name"]: Case(row["kind"], partial(build, row["name"], options))
        for row in (rows[::QUICK_STRIDE] if options.quick else rows)
    }
