"""Compressed modes from five starts each, against IPOPT on the split formulation and alpaqa."""

from collections.abc import Iterator
from functools import partial

from benchmarks import kkt
from benchmarks.options import Options
from benchmarks.problems.stiefel import MODES_ROWS, compressed_modes
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import OURS, modes_peers, ours
from benchmarks.suites import Case, Trial

PEERS = {"ipopt": modes_peers.ipopt, "alpaqa": modes_peers.alpaqa_panoc}
SOLVERS = (OURS, *PEERS)
STARTS = 5
GAP_TOLERANCE = 5e-4
CAP_SECONDS = 8.0


def build(row: tuple[int, int, float], options: Options) -> Trial:
    problem = compressed_modes(*row)
    check = kkt.checker(problem, GAP_TOLERANCE)

    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        cap, spent = options.cap or CAP_SECONDS, 0.0
        solve = ours.for_l1(problem) if solver == OURS else PEERS[solver](problem, cap)
        for seed in range(2 if options.quick else STARTS):
            x, outcome = solve(compressed_modes(*row, seed).x0)
            yield outcome, check(x)
            spent += outcome.solve_time
            if solver != OURS and spent + spent / (seed + 1) > cap:
                return

    return trial


def cases(options: Options) -> dict[str, Case]:
    rows = [min(MODES_ROWS)] if options.quick else MODES_ROWS
    return {f"modes{row}": Case("compressed_modes", partial(build, row, options)) for row in rows}
