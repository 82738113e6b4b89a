"""What the losses of a linear model share."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.operator import LinearOperator, Operator, Samples
from ..linalg.vectors import Flag, Scalar, dot, largest, total
from ..transforms.nans import nan_unless
from ..transforms.precision import trace_as_written
from ..transforms.trees import frozen
from .data import read_matrix, read_sample_weight, read_samples
from .functions import sees_all_of
from .intercept import best_intercept


class Loss(eqx.Module):
    """A weighted mean over samples of a convex function of the score A x + intercept.

    Subclass it and write `terms`. The intercept is not part of x. It is minimised out at every x,
    so no regularizer or constraint touches it, and the features are centred without being changed.

    Args:
        A: m samples by n features: an array, any SciPy sparse matrix, a BCOO or BCSR, a
            `SparseMatrix`, or a linear JAX function x ↦ A x.
        target: A vector with an entry for each sample. For several targets it is a matrix, and x
            has a column for each.
        fit_intercept: Whether to add an unpenalised intercept. Read it with `intercept(x)`.
        sample_weight: Weights that turn the mean over samples into a weighted mean.
    """

    A: Operator
    target: Samples
    sample_weight: Samples | None
    fit_intercept: bool = eqx.field(static=True)

    quadratic: ClassVar[bool] = False
    """Whether each term is half a squared difference, so that the Hessian is AᵀA/m."""
    may_lack_minimiser: ClassVar[bool] = False
    """Whether a term can fall for ever as its score grows. Such a class writes `rises`."""
    target_name: ClassVar[str] = "target"
    """What errors call the second argument."""

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        trace_as_written(cls, "terms", "term_derivatives", "best_shift")

    def __init__(
        self, A: Any, target: Any, *, fit_intercept: bool = False, sample_weight: Any = None
    ):
        self.A = read_matrix(A)
        self.target = read_samples(target, self.target_name, self.A.shape[0], several=True)
        self.sample_weight = read_sample_weight(sample_weight, len(self.target))
        self.fit_intercept = bool(fit_intercept)

    @abc.abstractmethod
    def terms(self, scores: Samples) -> Samples:
        """Each sample's loss. For several outputs it may be a row of terms, which are added."""

    def term_derivatives(self, scores: Samples) -> tuple[Samples, Samples]:
        """The first and second derivatives of the terms in each score."""
        first, product = jax.linearize(jax.grad(lambda s: jnp.sum(self.terms(s))), scores)
        if scores.ndim == 1:
            return first, product(jnp.ones_like(scores))
        column = lambda unit: product(jnp.broadcast_to(unit, scores.shape)) @ unit
        return first, jax.lax.map(column, jnp.eye(scores.shape[1], dtype=scores.dtype)).T

    def intercept_hessian(self, scores: Samples) -> Float[Array, "outputs outputs"]:
        """The loss's Hessian in the intercepts."""
        zero = jnp.zeros(scores.shape[1:], scores.dtype)
        return jnp.atleast_2d(jax.hessian(lambda shift: self.mean(scores + shift[None]))(zero))

    def best_shift(self, products: Samples) -> Array:
        """The intercept that minimises the loss, given A x."""
        return best_intercept(self, products)

    def rises(self, change: Samples) -> Samples:
        """How far this change in the scores goes a way in which each term grows in the end."""
        return jnp.abs(change)

    def adverse_changes(self, change: Samples) -> tuple[Scalar, Scalar]:
        """The largest of the `rises`, and the largest change, among the samples that count."""
        counted = lambda v: jnp.where(self.weighted(jnp.ones_like(v)) > 0, v, 0)
        return largest(counted(self.rises(change))), largest(counted(self.rises(-change)))

    def lacks_intercept(self, like: Samples) -> Flag | bool:
        """Whether the best intercept is infinite. `like` is shaped like the scores."""
        if not self.fit_intercept:
            return False
        units = jnp.eye(like[0].size, dtype=like.dtype).reshape(-1, *like.shape[1:])
        adverse = lambda unit: self.adverse_changes(jnp.broadcast_to(unit, like.shape))
        wrong, size = jax.lax.map(adverse, jnp.concatenate([units, -units]))
        return jnp.any((wrong == 0) & (size > 0))

    def output_shape(self, x: Array) -> tuple[int, ...]:
        """The shape of one sample's scores."""
        return self.target.shape[1:]

    def shares(self, like: Array) -> Samples:
        """The samples' weights, which sum to 1. A negative one makes them NaN."""
        if self.sample_weight is None:
            return jnp.full(len(self.target), 1 / len(self.target), like.dtype)
        weights = self.sample_weight.astype(like.dtype)
        return nan_unless(weights >= 0, weights) / jnp.sum(weights)

    def weighted(self, values: Samples) -> Samples:
        """Each sample's values, times its share. One of no weight may have overflowed."""
        shares = self.shares(values)
        shares = shares if values.ndim == 1 else shares[:, None]
        if self.sample_weight is not None:
            values = jnp.where((shares == 0) & ~jnp.isfinite(values), 0, values)
        return shares * values

    def shifted(self, products: Samples) -> Samples:
        """The scores that go with the products A x. They include the best intercept, if any."""
        return products + self.best_shift(products)[None] if self.fit_intercept else products

    def mean(self, scores: Samples) -> Scalar:
        """The loss at these scores."""
        by_sample = lambda v: v if v.ndim == 1 else jnp.sum(v, axis=1)
        if self.sample_weight is None:
            return dot(self.shares(scores), by_sample(self.terms(scores)))
        # A sample of no weight still has a derivative in that weight, unless its term overflows.
        unusable = ~jnp.isfinite(by_sample(frozen(self).terms(frozen(scores))))
        dropped = (unusable & (self.sample_weight == 0)).reshape(-1, *[1] * (scores.ndim - 1))
        return total(self.weighted(by_sample(self.terms(jnp.where(dropped, 0, scores)))))

    def takes_whole(self, x: Array) -> bool:
        """Whether `A` is a function that is given all of x at once, and not a matrix."""
        if not isinstance(self.A, LinearOperator) or self.A.on_vectors:
            return False
        return sees_all_of(x, self.A.mv, (len(self.target), *self.output_shape(x)))

    def products(self, x: Array) -> Samples:
        """A x."""
        if self.takes_whole(x):
            return self.A.mv(
                jnp.asarray(x, jnp.result_type(x) if eqx.is_inexact_array(x) else float)
            )
        columns, outputs = self.A.shape[1], self.output_shape(x)
        x = x[:, 0] if eqx.is_array(x) and not outputs and x.shape[1:] == (1,) else x
        if not (eqx.is_array(x) and x.ndim and x.shape == (columns or len(x), *outputs)):
            found = f"has shape {x.shape}" if eqx.is_array(x) else f"is a {type(x).__name__}"
            wanted = (
                f"a matrix of {outputs[0]} columns with a row"
                if outputs
                else "a vector with an entry"
            )
            raise ValueError(
                f"`x0` {found}, but {type(self).__name__} needs {wanted} for each "
                f"of the {columns or ''} columns of `A`. An intercept is not part of x."
            )
        x = jnp.asarray(x, jnp.result_type(x) if eqx.is_inexact_array(x) else float)
        products = jax.vmap(self.A.mv, 1, 1)(x) if outputs else self.A.mv(x)
        if products.shape != (len(self.target), *outputs):
            raise ValueError(
                f"`A` returned shape {products.shape}, but there are {len(self.target)} samples. "
                "Return a vector with an entry for each."
            )
        return products

    def intercept(self, x: Array) -> Array:
        """The intercept that goes with the coefficients x: zero unless `fit_intercept`."""
        products = self.products(x)
        return self.best_shift(products) if self.fit_intercept else jnp.zeros_like(products[0])

    def __call__(self, x: Array, *_args: Any) -> Scalar:
        """The loss at x. It ignores `args`, which may be there for the constraints."""
        return self.mean(self.shifted(self.products(x)))
