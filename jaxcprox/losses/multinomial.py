"""The multinomial logistic loss."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.operator import Samples
from ..transforms.nans import nan_unless
from ..transforms.trees import concrete
from .base import Loss
from .data import read_samples


class Multinomial(Loss):
    """f(x) = the mean of −log softmax(A x)[label]. x has a column for each class.

    Args:
        labels: Integers from 0, one for each sample. The other arguments are those of `Loss`.
    """

    classes: int | None = eqx.field(static=True)
    """One more than the largest label, unless the labels are traced."""
    may_lack_minimiser: ClassVar[bool] = True
    target_name: ClassVar[str] = "labels"

    def __init__(self, A: Any, labels: Any, **options: Any):
        known = concrete(labels)
        if known is not None and not (
            known.dtype.kind in "biuf" and np.all(known == abs(known // 1))
        ):
            raise ValueError(
                "`labels` must be integers from 0. Encode them, for instance with "
                "`np.unique(labels, return_inverse=True)[1]`."
            )
        super().__init__(A, read_samples(labels, "labels", None), **options)
        self.classes = None if known is None else int(known.max()) + 1
        if known is not None and self.fit_intercept and np.unique(known).size != self.classes:
            raise ValueError(
                "`labels` leaves out a class, so its best intercept is infinite. Number the "
                "classes without gaps, or pass `fit_intercept=False`."
            )

    def output_shape(self, x: Array) -> tuple[int, ...]:
        """Without an intercept, x may have columns for classes that no sample has."""
        columns = x.shape[1] if eqx.is_array(x) and x.ndim == 2 else 0
        if self.fit_intercept and self.classes:
            return (self.classes,)
        return (max(columns, self.classes or 2),)

    def _chosen(self, scores: Samples) -> Array:
        return self.target[:, None] == jnp.arange(scores.shape[1], dtype=self.target.dtype)[None]

    def terms(self, scores: Samples) -> Samples:
        """About the label's own score, so that a well-fitted sample keeps its digits."""
        chosen = self._chosen(scores)
        margins = scores - jnp.sum(jnp.where(chosen, scores, 0), axis=1, keepdims=True)
        top = jax.lax.stop_gradient(jnp.max(margins, axis=1))
        others = jnp.sum(jnp.where(chosen, 0, jnp.exp(margins - top[:, None])), axis=1)
        terms = top + jnp.log1p(jnp.expm1(-top) + others)
        return terms * nan_unless(jnp.any(chosen, axis=1), jnp.ones_like(terms))

    def term_derivatives(self, scores: Samples) -> tuple[Samples, Samples]:
        chosen, p = self._chosen(scores), jax.nn.softmax(scores, axis=1)
        wrong = jnp.sum(jnp.where(chosen, 0, p), axis=1, keepdims=True)
        return jnp.where(chosen, -wrong, p), p * jnp.where(chosen, wrong, 1 - p)

    def rises(self, change: Samples) -> Samples:
        own = jnp.sum(jnp.where(self._chosen(change), change, 0), axis=1)
        return jnp.max(change, axis=1) - own

    def intercept_hessian(self, scores: Samples) -> Float[Array, "outputs outputs"]:
        p = jax.nn.softmax(scores, axis=1)
        pairs = jnp.where(jnp.eye(p.shape[1], dtype=bool), 0, self.weighted(p).T @ p)
        return jnp.diag(jnp.sum(pairs, axis=1)) - pairs

    def best_shift(self, products: Samples) -> Array:
        """A common shift changes nothing, so these sum to zero."""
        shift = super().best_shift(products)
        return shift - jnp.mean(shift)
