"""Time for each member as a batch grows, and the memory of a sweep over a large shared matrix."""

from benchmarks import tables
from benchmarks.layer_trial import layer_cases
from benchmarks.options import Options
from benchmarks.problems.layers import lasso_sweep, qp_layer, sphere_layer
from benchmarks.records import COMPILED_ONLY, Record
from benchmarks.solvers import OURS
from benchmarks.suites import Case

SOLVERS = (OURS,)
SIZES = (1, 32, 1024)


def cases(options: Options) -> dict[str, Case]:
    return layer_cases((qp_layer, sphere_layer, lasso_sweep), (32,) if options.quick else SIZES)


def sections(records: list[Record]) -> dict[str, list[tables.Row]]:
    ran = [record for record in records if record.outcome.status != COMPILED_ONLY]
    return {"Time for each member": tables.passes(ran), "Memory": tables.memory(records)}
