"""Judge ℓ1 regression by its prox residual, in NumPy."""

import numpy as np

from benchmarks.harness import Answer, Verdict
from benchmarks.problems.regression import Fits

RESIDUAL, GAP = 1e-9, 1e-9
SINGLE_RESIDUAL, SINGLE_GAP = 1e-2, 1e-6
"""In float32 the residual is relative to the weight."""


def judge(problem: Fits, answer: Answer, dtype: str) -> Verdict:
    """The worst ‖x − prox(x − ∇f)‖∞ over the weights, and the objective at the last."""
    residuals = np.zeros(problem.weights.size)
    for k, (weight, x) in enumerate(zip(problem.weights, np.atleast_2d(answer.x), strict=True)):
        value, gradient = problem.data.smooth(x)
        moved = x - gradient
        cut = weight / np.maximum(problem.data.norms(moved), weight)
        residuals[k] = np.abs(gradient + np.repeat(cut, problem.data.group) * moved).max()
    objective, nonzeros = (
        value + float(weight * problem.data.norms(x).sum()),
        int(np.count_nonzero(x)),
    )
    known = problem.data.known if problem.weights.size == 1 else None
    gap, at_optimum = known and objective - known[0], None
    if dtype == "float64":
        accepted = residuals.max() <= RESIDUAL
        at_optimum = known and abs(gap) <= GAP and nonzeros == known[1]
    else:
        small = np.all(residuals <= SINGLE_RESIDUAL * problem.weights)
        accepted = small and abs(gap or 0) <= SINGLE_GAP
    return Verdict(
        accepted=bool(accepted),
        objective=objective,
        residual=residuals.max(),
        gap=gap,
        at_optimum=at_optimum,
        nonzeros=nonzeros,
    )
