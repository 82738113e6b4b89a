"""The Poisson loss, with a logarithmic link."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.operator import Samples
from ..transforms.nans import nan_unless
from ..transforms.trees import concrete
from .base import Loss


class Poisson(Loss):
    """f(x) = the mean of exp(A x) − counts·A x. The other arguments are those of `Loss`."""

    may_lack_minimiser: ClassVar[bool] = True
    target_name: ClassVar[str] = "counts"

    def __init__(self, A: Any, counts: Any, **options: Any):
        super().__init__(A, counts, **options)
        known = concrete(counts)
        if known is not None and not np.all(known >= 0):
            raise ValueError(f"`counts` holds {known.min()}. Pass counts that are at least 0.")
        if known is not None and self.fit_intercept and not np.all(known.any(axis=0)):
            raise ValueError(
                "`counts` are all zero, so the best intercept is infinite. Pass some that are "
                "positive, or `fit_intercept=False`."
            )

    def terms(self, scores: Samples) -> Samples:
        counts = self.target.astype(scores.dtype)
        return jnp.exp(scores) - nan_unless(counts >= 0, counts) * scores

    def rises(self, change: Samples) -> Samples:
        return jnp.where(self.target > 0, jnp.abs(change), jnp.maximum(change, 0))

    def best_shift(self, products: Samples) -> Array:
        observed = jnp.sum(self.weighted(self.target.astype(products.dtype)), axis=0)
        shares = self.weighted(jnp.ones_like(products))
        return jnp.log(observed) - jax.nn.logsumexp(products, axis=0, b=shares)
