"""The squared error."""

from typing import Any, ClassVar

import jax.numpy as jnp

from ..linalg.operator import Samples
from ..linalg.vectors import Scalar, dot
from .base import LinearLoss
from .data import read_matrix, read_sample_weight, read_samples


class LeastSquares(LinearLoss):
    """f(x) = ‖A x − b‖² / 2m.

    Args:
        A: m samples by n features: an array, any SciPy sparse matrix, a BCOO or BCSR, a
            `SparseMatrix`, or a linear JAX function x ↦ A x.
        b: The m targets.
        fit_intercept: Whether to add an unpenalised intercept. Read it with `intercept(x)`.
        sample_weight: Weights that turn the mean over samples into a weighted mean.
    """

    quadratic: ClassVar[bool] = True

    def __init__(self, A: Any, b: Any, *, fit_intercept: bool = False, sample_weight: Any = None):
        self.A = read_matrix(A)
        self.target = read_samples(b, "b", self.A.shape[0])
        self.sample_weight = read_sample_weight(sample_weight, self.target.size)
        self.fit_intercept = bool(fit_intercept)

    def terms(self, scores: Samples) -> Samples:
        return (scores - self.target.astype(scores.dtype)) ** 2 / 2

    def term_derivatives(self, scores: Samples) -> tuple[Samples, Samples]:
        return scores - self.target.astype(scores.dtype), jnp.ones(scores.shape, scores.dtype)

    def best_shift(self, products: Samples) -> Scalar:
        return dot(self.shares(products), self.target.astype(products.dtype) - products)
