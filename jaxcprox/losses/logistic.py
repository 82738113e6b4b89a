"""The logistic loss."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg import tolerances
from ..linalg.operator import Samples
from ..linalg.vectors import Count, Flag, Scalar, dot, ratio
from ..transforms.nans import nan_unless
from ..transforms.trees import concrete, frozen
from .base import Loss
from .data import read_matrix, read_sample_weight, read_samples

_LABELS_SHOWN = 5
_MAX_ITERATIONS = 100
"""A safety limit on the search for the intercept."""


class _Bracket(NamedTuple):
    """The estimate of the intercept, and an interval that holds the best one."""

    shift: Scalar
    low: Scalar
    high: Scalar
    done: Flag
    iterations: Count


def _signs(y: Samples) -> Samples:
    """±1 from labels that are all in {0, 1} or all in {−1, 1}. Other traced labels give NaN."""
    known = concrete(y)
    if known is not None:
        labels = np.unique(known)
        if not (np.isin(labels, (0, 1)).all() or np.isin(labels, (-1, 1)).all()):
            shown = ", ".join(f"{label:g}" for label in labels[:_LABELS_SHOWN])
            shown += ", …" * (labels.size > _LABELS_SHOWN)
            raise ValueError(
                f"`y` holds the labels {shown}. Pass two classes, as 0 and 1 or as -1 and 1: "
                "for instance `y == positive_class`."
            )
        return 2 * (y > 0).astype(y.dtype) - 1
    valid = jnp.all((y == 0) | (y == 1)) | jnp.all(jnp.abs(y) == 1)
    return nan_unless(valid, jnp.where(y > 0, 1.0, -1.0)).astype(y.dtype)


class Logistic(Loss):
    """f(x) = the mean of log(1 + exp(−y·A x)).

    Args:
        A: m samples by n features: an array, any SciPy sparse matrix, a BCOO or BCSR, a
            `SparseMatrix`, or a linear JAX function x ↦ A x.
        y: The m labels: 0 and 1, −1 and 1, or booleans.
        fit_intercept: Whether to add an unpenalised intercept. Read it with `intercept(x)`.
        sample_weight: Weights that turn the mean over samples into a weighted mean.
    """

    may_lack_minimiser: ClassVar[bool] = True

    def __init__(self, A: Any, y: Any, *, fit_intercept: bool = False, sample_weight: Any = None):
        self.A = read_matrix(A)
        # Labels that are constants of a traced function are still checked.
        with jax.ensure_compile_time_eval():
            self.target = _signs(read_samples(y, "y", self.A.shape[0]))
        self.sample_weight = read_sample_weight(sample_weight, self.target.size)
        self.fit_intercept = bool(fit_intercept)
        signs = concrete(self.target)
        if fit_intercept and signs is not None and np.ptp(signs) == 0:
            raise ValueError(
                "`y` holds one class, so the best intercept is infinite. Pass samples of both "
                "classes, or `fit_intercept=False`."
            )

    def terms(self, scores: Samples) -> Samples:
        return jax.nn.softplus(-self.target.astype(scores.dtype) * scores)

    def term_derivatives(self, scores: Samples) -> tuple[Samples, Samples]:
        y = self.target.astype(scores.dtype)
        p_wrong = jax.nn.sigmoid(-y * scores)
        return -y * p_wrong, p_wrong * jax.nn.sigmoid(y * scores)

    def rises(self, change: Samples) -> Samples:
        return jnp.maximum(-self.target.astype(change.dtype) * change, 0)

    def _newton(self, products: Samples, shift: Scalar) -> Scalar:
        """The Newton step for the intercept, from `shift`."""
        shares, (first, second) = self.shares(products), self.term_derivatives(products + shift)
        return -dot(shares, first) / (dot(shares, second) + tolerances.negligible(shift))

    def best_shift(self, products: Samples) -> Scalar:
        """Newton's method, safeguarded by bisection."""
        loss, fixed = frozen((self, products))
        shares = loss.shares(fixed)
        log_odds = jnp.log(
            ratio(*(jnp.sum(jnp.where(s * loss.target > 0, shares, 0)) for s in (1, -1)))
        )

        def refine(state: _Bracket) -> _Bracket:
            step = loss._newton(fixed, state.shift)
            low = jnp.where(step > 0, state.shift, state.low)
            high = jnp.where(step > 0, state.high, state.shift)
            done = ~(jnp.abs(step) > tolerances.inner(step)) | (state.iterations >= _MAX_ITERATIONS)
            # Far out on a tail, Newton's steps have length 1 and bisection is faster. So while
            # the steps are long, every second one bisects.
            crawling = (jnp.abs(step) > 0.5) & (state.iterations % 2 == 1)
            inside = (low <= state.shift + step) & (state.shift + step <= high) & ~crawling
            shift = jnp.where(inside, state.shift + step, (low + high) / 2)
            return _Bracket(shift, low, high, done, state.iterations + 1)

        middle, counted = dot(shares, fixed), shares > 0
        ends = (extreme(jnp.where(counted, fixed, middle)) for extreme in (jnp.max, jnp.min))
        first, least, most = (log_odds - score for score in (middle, *ends))
        start = _Bracket(first, least, most, jnp.array(False), jnp.zeros((), int))
        shift = jax.lax.while_loop(lambda state: ~state.done, refine, start).shift
        # From the root, two differentiable Newton steps carry its first three derivatives.
        for _ in range(2):
            shift += self._newton(products, shift)
        return shift
