"""An objective that is the loss of a linear model, prepared for a solve."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..linalg.buffers import MAX_FACTORISED
from ..linalg.dense.gram import BLOCK_ENTRIES, tall_gram
from ..linalg.operator import DenseMatrix, Restriction, Samples, Usage
from ..linalg.packing import Packing
from ..linalg.stacked import Stacked
from ..linalg.tolerances import epsilon
from ..linalg.vectors import Scalar, Vector, largest, random_direction, ratio, total
from ..losses import Loss
from ..losses.intercept import solve_for_intercepts
from ..transforms.precision import widened
from .normal_equations import NormalEquations

T = TypeVar("T")

_LEAST_ASPECT = 2
"""The samples for each feature from which data count as tall."""
_MOST_REDUCED = {False: 512, True: 4096}
"""The most features whose Gram matrix is formed: for one solve, and for a path or a sweep."""
_MOST_KEPT = 2048
"""The most features for which a solver keeps Newton's matrix from step to step."""
_VECTORS, _SCORES = 40, 6
"""About how many vectors like x, and like the scores, a solve holds at once."""


class Fit(NamedTuple):
    """The scores A x + intercept at a point, and the loss's curvature in them."""

    scores: Samples
    curvature: Samples
    """D, the weighted second derivatives. With no intercept the Hessian is AᵀDA."""


class LinearModel(eqx.Module):
    """A loss whose matrix is `prepared`, with derivatives in closed form."""

    loss: Loss
    spread: Vector
    """The Hessian's diagonal, if each sample's loss had unit curvature."""
    normal: NormalEquations | None = None
    gram: Float[Array, "n n"] | None = None
    """The constant Hessian, where only directions use it and each gradient reads the data."""
    in_lockstep: bool = eqx.field(default=False, static=True)
    """Whether a CPU runs many solves at once, so that their products are matrix products."""
    shape: tuple[int, ...] = eqx.field(default=(), static=True)
    """That of the user's x, with a column for each output if there are several."""

    @classmethod
    def of(cls, loss: Loss, x: Array) -> "LinearModel":
        """The model of a loss whose matrix is `prepared`. A solve needs it `measured`."""
        return cls(loss, jnp.zeros(x.size, x.dtype), shape=x.shape)

    def __call__(self, x: Vector) -> Scalar:
        """f, for autodiff. The model must not be `measured`."""
        return self.loss(x.reshape(self.shape))

    def widened(self) -> "LinearModel":
        """In the working precision. An intercept makes up for any shift of the columns."""
        A = self.loss.A.centred() if self.loss.fit_intercept else self.loss.A
        is_data = lambda node: node is self.loss.A
        own = lambda node: A.widened() if is_data(node) else widened(node)
        loss = jax.tree.map(own, self.loss, is_leaf=is_data)
        return LinearModel(loss, widened(self.spread), shape=self.shape)

    def measured(self) -> "LinearModel":
        """With its `spread`, and with one operator for all the outputs."""
        loss, x = self.loss, self.spread.reshape(self.shape)
        A, outputs, shares = loss.A, loss.output_shape(x), loss.shares(x)
        spread = A.variances(shares) if loss.fit_intercept else A.spread(shares, centred=False)
        if outputs:
            A, spread = Stacked(A, outputs[0]), jnp.repeat(spread, outputs[0])
        return LinearModel(eqx.tree_at(lambda loss: loss.A, loss, A), spread)

    @property
    def scores_shape(self) -> tuple[int, ...]:
        A = self.loss.A
        return len(self.loss.target), *((A.outputs,) if isinstance(A, Stacked) else ())

    @property
    def matrix(self) -> Float[Array, "samples n"]:
        """Dense data, up to a shift of the columns. Large data keep their own dtype."""
        assert isinstance(self.loss.A, DenseMatrix)
        return self.loss.A.matrix

    def without_constants(self, gradient: Vector, packing: Packing | None = None) -> Vector:
        """The gradient, with zeros for the columns that an intercept makes redundant."""
        if not self.loss.fit_intercept:
            return gradient
        return jnp.where((packing.take(self.spread) if packing else self.spread) > 0, gradient, 0)

    @property
    def tall(self) -> bool:
        dense = isinstance(self.loss.A, DenseMatrix) and self.loss.A.shape[1] == self.spread.size
        return dense and self.loss.target.size >= _LEAST_ASPECT * self.spread.size

    @property
    def keeps_matrix(self) -> bool:
        return self.tall and self.spread.size <= _MOST_KEPT

    @property
    def has_own_hessian(self) -> bool:
        """For a model whose leaves are flags: whether any flagged leaf enters AᵀWA."""
        return any(jax.tree.leaves((self.loss.A, self.loss.sample_weight)))

    def reduces(self, shared: bool) -> bool:
        """Whether the Gram matrix repays its cost in one solve, or in `shared` ones."""
        return self.loss.quadratic and self.tall and self.spread.size <= _MOST_REDUCED[shared]

    def reduced(self, shared: bool, directions_only: bool) -> "LinearModel":
        """With the normal equations or their matrix alone, if the model `reduces`."""
        loss, like = self.loss, self.spread
        if not self.reduces(shared):
            return self
        scores = loss.shifted(jnp.zeros(loss.target.shape, like.dtype))
        slopes, fit = self.fitted(scores)
        gram = tall_gram(self.matrix, fit.curvature, loss.fit_intercept)
        if directions_only:
            return dataclasses.replace(self, gram=gram)
        model = LinearModel(loss, jnp.diagonal(gram))
        slope = model.without_constants(loss.A.rmv(slopes))
        return dataclasses.replace(model, normal=NormalEquations(gram, slope, loss.mean(scores)))

    def footprint(self, trials: int, usage: Usage, own_matrix: bool) -> int:
        """About the bytes of one solve on an accelerator, with that many trial points at once."""
        A, n, samples = self.loss.A, self.spread.size, len(self.loss.target)
        A, outputs = (A.A, A.outputs) if isinstance(A, Stacked) else (A, 1)
        entries = (_VECTORS + 3 * trials) * n + (_SCORES + 2 * trials) * samples * outputs
        if self.reduces(shared=not own_matrix):
            entries += 2 * n * n * (n <= MAX_FACTORISED)
        else:
            entries += A.workspace(trials * outputs, usage)
        if own_matrix and isinstance(A, DenseMatrix):
            entries += min(A.matrix.size, BLOCK_ENTRIES) + min(n, _MOST_REDUCED[True]) ** 2
        return entries * self.spread.dtype.itemsize

    def fitted(self, scores: Samples) -> tuple[Samples, Fit]:
        """The loss's gradient in the scores, and the fit."""
        loss = self.loss
        first, second = map(loss.weighted, loss.term_derivatives(scores))
        fit = Fit(scores, second)
        # These sum to zero but for rounding, which a column with a large mean would magnify.
        if loss.fit_intercept:
            sums, weights = jnp.sum(first, axis=0), jnp.sum(second, axis=0)
            first -= second * jnp.where(weights > 0, ratio(sums, weights), 0)[None]
        return first, fit

    def sloped(self, scores: Samples) -> tuple[Samples, Samples, Fit]:
        """`fitted`, where the intercept is only near its best.

        The gradient comes twice: as it is, and as it would be after the intercept's Newton step.
        """
        first, second = map(self.loss.weighted, self.loss.term_derivatives(scores))
        fit = Fit(scores, second)
        if not self.loss.fit_intercept:
            return first, first, fit
        return first, first + self.score_hessian(fit)(self.intercept_step(fit)(first)), fit

    def on_columns(
        self, used: Bool[Array, " n"], fn: Callable[[Restriction], T], usage: Usage
    ) -> T:
        """`Operator.on_columns`. With the Gram matrix at hand, to copy columns saves nothing."""
        A = self.loss.A
        if self.gram is None and not self.in_lockstep:
            return A.on_columns(used, fn, usage)
        # A CPU factorises for one member at a time.
        few = used.size <= MAX_FACTORISED and not self.in_lockstep
        return fn(Restriction(A, Packing.whole(used.size), self.matrix if few else None))

    def evaluate(self, x: Vector) -> tuple[Scalar, Vector, Fit]:
        """The value, the gradient and the fit, from one product with A and one with Aᵀ."""
        loss = self.loss
        slopes, fit = self.fitted(loss.shifted(loss.A.mv_sparse(x)))
        return loss.mean(fit.scores), self.without_constants(loss.A.rmv(slopes)), fit

    def diagonal(self, fit: Fit) -> Vector:
        """The Hessian's diagonal, as if all samples had the mean curvature. It takes no product."""
        means = jnp.sum(fit.curvature, axis=0)
        return (self.spread.reshape(-1, *means.shape) * means[None]).ravel()

    def least_diagonal(self, fit: Fit) -> Vector:
        """`diagonal` where it is exact, and otherwise zero."""
        return self.diagonal(fit) if self.loss.quadratic else jnp.zeros_like(self.spread)

    def gradient_error(self, fit: Fit, resolution: Vector) -> Vector:
        """The change in the gradient when x moves by `resolution`, and its rounding error."""
        loss, eps = self.loss, epsilon(resolution)
        moved = self.hessian(fit)(loss.A.mv(resolution * random_direction(resolution, 1)))
        first = loss.weighted(loss.term_derivatives(fit.scores)[0])
        errors = jnp.abs(moved) + 2 * eps * (jnp.abs(first) + fit.curvature * jnp.abs(fit.scores))
        # The samples' errors add as independent ones do. Dividing by `top` avoids underflow.
        top = largest(errors)
        independent = loss.A.spread(ratio(errors, top) ** 2, loss.fit_intercept)
        return jnp.abs(loss.A.rmv(moved)) + top * jnp.sqrt(independent)

    def score_hessian(self, fit: Fit) -> Callable[[Samples], Samples]:
        """Products with the loss's Hessian in the scores."""
        if fit.curvature.ndim == 1:
            return lambda change: fit.curvature * change
        return jax.linearize(jax.grad(self.loss.mean), fit.scores)[1]

    def intercept_step(self, fit: Fit) -> Callable[[Samples], Samples]:
        """From a gradient in the scores to their change in the intercept's Newton step."""
        if not self.loss.fit_intercept:
            return jnp.zeros_like
        if fit.curvature.ndim == 1:
            weight = jnp.sum(fit.curvature)
            inverse = jnp.where(weight > 0, ratio(jnp.ones_like(weight), weight), 0)
            return lambda slopes: jnp.full_like(slopes, -inverse * total(slopes))
        block = self.loss.intercept_hessian(fit.scores)
        units = jnp.eye(len(block), dtype=block.dtype)
        inverse = jax.vmap(solve_for_intercepts, (None, 0))(block, units)
        return lambda slopes: jnp.broadcast_to(-jnp.sum(slopes, axis=0) @ inverse, slopes.shape)

    def hessian(self, fit: Fit) -> Callable[[Samples], Samples]:
        """`score_hessian`, with any intercept minimised out."""
        product = self.score_hessian(fit)
        if not self.loss.fit_intercept:
            return product
        intercept = self.intercept_step(fit)
        return lambda change: product(change + intercept(product(change)))
