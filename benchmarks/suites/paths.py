"""A path of 50 weights, against the peers' own warm-started paths."""

import jaxcprox as jcp
from benchmarks import tables
from benchmarks.options import Options
from benchmarks.records import Record
from benchmarks.regression_trial import regression_cases
from benchmarks.solvers import OURS
from benchmarks.suites import Case

SOLVERS = (OURS, "liblinear", "skglm", "celer", "scikit-learn")


def cases(options: Options) -> dict[str, Case]:
    return regression_cases(options, 50, {OURS: jcp.path}, cap=10.0)


def sections(records: list[Record]) -> dict[str, list[tables.Row]]:
    return {"50 weights, from λmax to λmax/100": tables.fits(records)}
