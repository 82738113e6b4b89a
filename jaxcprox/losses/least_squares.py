"""The squared error."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.operator import Samples
from ..linalg.vectors import total
from .base import Loss


class LeastSquares(Loss):
    """f(x) = ‖A x − b‖² / 2m.

    Args:
        A: m samples by n features: an array, any SciPy sparse matrix, a BCOO or BCSR, a
            `SparseMatrix`, or a linear JAX function x ↦ A x.
        b: The m targets, or a matrix with a column for each of several. Then so has x.
        fit_intercept: Whether to add an unpenalised intercept. Read it with `intercept(x)`.
        sample_weight: Weights that turn the mean over samples into a weighted mean.
    """

    quadratic: ClassVar[bool] = True
    target_name: ClassVar[str] = "b"

    def __init__(self, A: Any, b: Any, *, fit_intercept: bool = False, sample_weight: Any = None):
        super().__init__(A, b, fit_intercept=fit_intercept, sample_weight=sample_weight)

    def terms(self, scores: Samples) -> Samples:
        return (scores - self.target.astype(scores.dtype)) ** 2 / 2

    def term_derivatives(self, scores: Samples) -> tuple[Samples, Samples]:
        return scores - self.target.astype(scores.dtype), jnp.ones(scores.shape, scores.dtype)

    def best_shift(self, products: Samples) -> Array:
        errors = self.weighted(self.target.astype(products.dtype) - products)
        return total(errors) if errors.ndim == 1 else jnp.sum(errors, axis=0)
