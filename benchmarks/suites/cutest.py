"""Small CUTEst problems, against IPOPT and SLSQP. The data folder's judge has the last word."""

from collections.abc import Iterator
from functools import partial

from benchmarks.options import Options
from benchmarks.problems import cutest
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import OURS, cutest_peers, ours
from benchmarks.suites import Case, Trial

PEERS = {"ipopt": cutest_peers.ipopt, "slsqp": cutest_peers.slsqp}
SOLVERS = (OURS, *PEERS)
CAP_SECONDS = 2.0
PROFILE = ("solvable", "solve_time")


def variant(options: Options) -> str:
    return "" if options.units is None else f"-units{options.units}x{options.decades}"


def build(name: str, options: Options) -> Trial:
    problem, check, unit = cutest.load(options.data, name), cutest.checker(options.data, name), 1.0
    others = [cutest.other_start(problem, name, seed, check) for seed in range(options.starts)]
    starts = [problem.x0, *others]
    if options.units is not None:
        problem, unit = cutest.change_units(problem, name, options.units, options.decades)
    callbacks = cutest_peers.Callbacks(problem)

    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        cap = options.cap or CAP_SECONDS
        solve = ours.for_cutest(problem) if solver == OURS else PEERS[solver](callbacks, cap)
        for start in starts:
            x, outcome = solve(start / unit)
            yield outcome, check(unit * x)

    return trial


def cases(options: Options) -> dict[str, Case]:
    return {
        row["name"]: Case(
            row["kind"], partial(build, row["name"], options), f"{row['kind']}, other starts"
        )
        for row in cutest.selection(options)
    }
