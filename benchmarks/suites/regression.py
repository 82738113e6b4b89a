"""One lasso or logistic fit, against liblinear, skglm, celer, scikit-learn and JAXopt."""

from benchmarks import tables
from benchmarks.options import Options
from benchmarks.records import Record
from benchmarks.regression_trial import regression_cases, separately
from benchmarks.solvers import OURS
from benchmarks.solvers.regression_peers import PEERS
from benchmarks.suites import Case

SOLVERS = (OURS, *PEERS)


def cases(options: Options) -> dict[str, Case]:
    return regression_cases(options, 1, {OURS: separately}, cap=5.0)


def sections(records: list[Record]) -> dict[str, list[tables.Row]]:
    return {"One fit from zero": tables.fits(records)}
