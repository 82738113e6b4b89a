"""An objective that is the loss of a linear model, prepared for a solve."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..linalg.dense.gram import tall_gram
from ..linalg.operator import DenseMatrix, Samples
from ..linalg.tolerances import epsilon
from ..linalg.vectors import Scalar, Vector, dot, largest, random_direction, ratio
from ..losses import LinearLoss
from .normal_equations import NormalEquations

_LEAST_ASPECT = 2
"""The samples for each feature from which data count as tall."""
_MOST_REDUCED = {False: 512, True: 4096}
"""The most features whose Gram matrix is formed: for one solve, and for a path or a sweep."""
_MOST_KEPT = 2048
"""The most features for which a solver keeps Newton's matrix from step to step."""


class Fit(NamedTuple):
    """The scores A x + intercept at a point, and the loss's curvature in them."""

    scores: Samples
    curvature: Samples
    """D, the weighted second derivatives. With no intercept the Hessian is AᵀDA."""


class LinearModel(eqx.Module):
    """A loss whose matrix is `prepared`, with derivatives in closed form."""

    loss: LinearLoss
    spread: Vector
    """The Hessian's diagonal, if each sample's loss had unit curvature."""
    normal: NormalEquations | None = None

    @classmethod
    def of(cls, loss: LinearLoss, x: Vector) -> "LinearModel":
        loss = eqx.tree_at(lambda loss: loss.A, loss, loss.A.prepared(x))
        return cls(loss, loss.A.spread(loss.shares(x), loss.fit_intercept))

    @property
    def tall(self) -> bool:
        dense = isinstance(self.loss.A, DenseMatrix)
        return dense and self.loss.target.size >= _LEAST_ASPECT * self.spread.size

    @property
    def keeps_matrix(self) -> bool:
        return self.tall and self.spread.size <= _MOST_KEPT

    def reduced(self, shared: bool) -> "LinearModel":
        """With the normal equations, if they repay their cost in one solve or in `shared` ones."""
        loss, like = self.loss, self.spread
        suits = loss.quadratic and self.tall and like.size <= _MOST_REDUCED[shared]
        if not suits or self.normal is not None:
            return self
        scores = loss.shifted(jnp.zeros(loss.target.shape, like.dtype))
        slopes, fit = self.fitted(scores)
        gram, _ = tall_gram(loss.A.dense(like), fit.curvature, loss.fit_intercept)
        normal = NormalEquations(gram, loss.A.rmv(slopes), loss.mean(scores))
        return LinearModel(loss, jnp.diagonal(gram), normal)

    def fitted(self, scores: Samples) -> tuple[Samples, Fit]:
        """The loss's gradient in the scores, and the fit."""
        loss = self.loss
        shares, (first, second) = loss.shares(scores), loss.term_derivatives(scores)
        fit, first = Fit(scores, shares * second), shares * first
        if loss.fit_intercept:
            # These sum to zero but for rounding, which a column with a large mean would magnify.
            first -= fit.curvature * ratio(jnp.sum(first), jnp.sum(fit.curvature))
        return first, fit

    def evaluate(self, x: Vector) -> tuple[Scalar, Vector, Fit]:
        """The value, the gradient and the fit, from one product with A and one with Aᵀ."""
        loss = self.loss
        slopes, fit = self.fitted(loss.shifted(loss.A.mv_sparse(x)))
        return loss.mean(fit.scores), loss.A.rmv(slopes), fit

    def diagonal(self, fit: Fit) -> Vector:
        """The Hessian's diagonal, as if all samples had the mean curvature. It takes no product."""
        return self.spread * jnp.sum(fit.curvature)

    def least_diagonal(self, fit: Fit) -> Vector:
        """`diagonal` where it is exact, and otherwise zero."""
        return self.diagonal(fit) if self.loss.quadratic else jnp.zeros_like(self.spread)

    def gradient_error(self, fit: Fit, resolution: Vector) -> Vector:
        """The change in the gradient when x moves by `resolution`, and its rounding error."""
        loss, eps = self.loss, epsilon(resolution)
        moved = self.hessian_product(fit, loss.A.mv(resolution * random_direction(resolution, 1)))
        first = loss.shares(resolution) * loss.term_derivatives(fit.scores)[0]
        errors = jnp.abs(moved) + 2 * eps * (jnp.abs(first) + fit.curvature * jnp.abs(fit.scores))
        # The samples' errors add as independent ones do. Dividing by `top` avoids underflow.
        top = largest(errors)
        independent = loss.A.spread(ratio(errors, top) ** 2, loss.fit_intercept)
        return jnp.abs(loss.A.rmv(moved)) + top * jnp.sqrt(independent)

    def hessian_product(self, fit: Fit, change: Samples) -> Samples:
        """The loss's Hessian in the scores, times `change`. An intercept is minimised out."""
        if self.loss.fit_intercept:
            change -= ratio(dot(fit.curvature, change), jnp.sum(fit.curvature))
        return fit.curvature * change
