"""The data folder's judge of a point of a small CUTEst problem."""

import numpy as np

from benchmarks.harness import Answer, Verdict
from benchmarks.judges.limits import SINGLE_GAP, SINGLE_VIOLATION, is_kkt_point, of_rounding
from benchmarks.problems.cutest import Instance


def judge(problem: Instance, answer: Answer, dtype: str) -> Verdict:
    """Accept a feasible point that is stationary, or as low as the best value known."""
    with np.errstate(all="ignore"):
        objective, violation, residual = map(float, problem.measure(problem.unit * answer.x))
    gap = (objective - problem.best) / max(1, abs(problem.best))
    accepted = problem.solved(objective, violation, residual, problem.best)
    if dtype == "float32":
        as_low = violation <= SINGLE_VIOLATION and gap <= SINGLE_GAP
        with np.errstate(all="ignore"):
            rounding = of_rounding(lambda x: problem.measure(problem.unit * x)[2], answer.x, dtype)
        accepted = as_low or is_kkt_point(violation, residual - rounding, dtype)
    return Verdict(
        accepted=accepted, objective=objective, violation=violation, residual=residual, gap=gap
    )
