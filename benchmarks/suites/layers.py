"""Batches of 128 QPs against qpax and cvxpylayers, and a nonconvex layer that neither can state."""

from benchmarks import tables
from benchmarks.layer_trial import QP_PEERS, layer_cases
from benchmarks.options import Options
from benchmarks.problems.layers import qp_layer, sphere_layer
from benchmarks.records import Record
from benchmarks.solvers import OURS
from benchmarks.suites import Case

SOLVERS = (OURS, *QP_PEERS)


def cases(options: Options) -> dict[str, Case]:
    return layer_cases((qp_layer, sphere_layer), (8 if options.quick else 128,))


def sections(records: list[Record]) -> dict[str, list[tables.Row]]:
    return {"Time and worst relative error of a batch": tables.passes(records)}
