"""The smoothly clipped absolute deviation.

Jianqing Fan and Runze Li, "Variable selection via nonconcave penalized likelihood and its oracle
properties", Journal of the American Statistical Association 96 (2001).
"""

from typing import ClassVar

from jaxtyping import Array, PyTree

from .base import FoldedConcave, Folds


class SCAD(FoldedConcave):
    """Σ weight·|x| up to |x| = weight. Its slope then falls linearly to zero at γ·weight.

    Args:
        weight: As in `L1`.
        gamma: γ > 1. The paper calls it a.
    """

    least_gamma: ClassVar[float] = 1.0

    def __init__(self, weight: PyTree = 1.0, gamma: PyTree = 3.7):
        super().__init__(weight, gamma)

    def folds(self, weight: Array, gamma: Array) -> Folds:
        return Folds(weight, weight, 1 / (gamma - 1))
