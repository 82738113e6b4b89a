"""Sparse CCA: rank-one data against the closed-form optimum, and the real nutrimouse data."""

import warnings

from benchmarks.l1_trial import l1_case
from benchmarks.options import Options
from benchmarks.problems.cca import CCA_ROWS, nutrimouse, rank_one_cca
from benchmarks.solvers import OURS
from benchmarks.suites import Case

SOLVERS = (OURS,)
# The origin is always a local minimum; at these weights the start is already below it.
NUTRIMOUSE_WEIGHTS = (0.01, 0.03, 0.1)


def cases(options: Options) -> dict[str, Case]:
    chosen = slice(1 if options.quick else None)
    found = {f"rank_one_cca{row}": l1_case(rank_one_cca, *row) for row in CCA_ROWS[chosen]}
    if options.data is None:
        warnings.warn("Leaving out nutrimouse, which needs --data.", stacklevel=1)
        return found
    return found | {
        f"nutrimouse({weight})": l1_case(nutrimouse, options.data, weight)
        for weight in NUTRIMOUSE_WEIGHTS[chosen]
    }
