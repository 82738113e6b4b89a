"""Wei and Yang's sparse PCA, QCCO and multiview CCA problems, up to n = 2,000.

The paper specifies its random data only in part, so its objectives are not comparable with ours.
Each generator's docstring states the choices that were left open.
"""

from benchmarks.l1_trial import l1_case
from benchmarks.options import Options
from benchmarks.problems.quadratic import MULTIVIEW_ROWS, QCCO_ROWS, multiview_cca, qcco
from benchmarks.problems.stiefel import PCA_ROWS, sparse_pca
from benchmarks.solvers import OURS
from benchmarks.suites import Case

SOLVERS = (OURS,)
TABLES = {sparse_pca: PCA_ROWS, qcco: QCCO_ROWS, multiview_cca: MULTIVIEW_ROWS}


def cases(options: Options) -> dict[str, Case]:
    return {
        f"{generator.__name__}{row}": l1_case(generator, *row)
        for generator, rows in TABLES.items()
        for row in (rows[:1] if options.quick else rows)
    }
