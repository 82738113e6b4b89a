"""The minimax concave penalty.

Cun-Hui Zhang, "Nearly unbiased variable selection under minimax concave penalty", Annals of
Statistics 38 (2010).
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .base import FoldedConcave, Folds


class MCP(FoldedConcave):
    """Σ weight·|x| − x²/2γ up to |x| = γ·weight, and constant beyond.

    Args:
        weight: As in `L1`.
        gamma: γ > 0. The larger it is, the more the penalty is like `L1`.
    """

    least_gamma: ClassVar[float] = 0.0

    def __init__(self, weight: PyTree = 1.0, gamma: PyTree = 3.0):
        super().__init__(weight, gamma)

    def folds(self, weight: Array, gamma: Array) -> Folds:
        return Folds(weight, jnp.zeros_like(weight), 1 / gamma)
