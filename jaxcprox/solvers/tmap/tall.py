"""Our addition for tall dense data: Newton's matrix and its factor are kept while they still serve.

To form the matrix costs as much as many passes over the data. That of least squares never changes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg.dense.faces import KeptFactor
from ...linalg.dense.gram import partial_gram
from ...linalg.dense.schur import diagonal_of, shifted
from ...linalg.operator import Operator, Samples
from ...linalg.tolerances import epsilon
from ...linalg.vectors import Count, Scalar, Vector, dot, ratio, some, total
from ...problem.model import Fit, LinearModel
from ...transforms.batching import batch_any, recompute_any
from .active_set import Gram
from .iteration import Iteration, Step
from .partition import Partition
from .screening import pressure

# These constants are empirical choices.
_DRIFT, _LEAST_DRIFT = 0.1, 1e-3
"""The matrix is formed again once the samples' curvatures have changed by the first share of their
sum, or by the second if the last step was slow."""
_SLOW = 0.2
"""A step is slow if it leaves this share of the residual."""
_ROUGH_STEPS = 20
"""With large float32 data, so many steps find their directions in float32. A solve that needs more
may have columns that are nearly dependent."""
_ROUGH_SHIFT = 10
_REFINEMENTS = 2


class NewtonMatrix(NamedTuple):
    """AᵀDA at some earlier point."""

    gram: Float[Array, "n n"]
    known: Bool[Array, " n"]
    """The columns for which it was formed."""
    curvature: Samples
    """D."""
    residual: Scalar
    """Before the last step of this solve."""
    steps: Count
    """Of this solve."""
    factor: KeptFactor | None
    """The last Cholesky factor, unless the curvature of r changes at every step."""

    @classmethod
    def unknown(cls, model: LinearModel, keeps_factor: bool) -> "NewtonMatrix":
        like, n = model.spread, model.spread.size
        blank = jnp.zeros((n, n), like.dtype), jnp.zeros(n, bool), model.loss.shares(like)
        return cls(
            *blank,
            jnp.full((), jnp.inf, like.dtype),
            jnp.zeros((), int),
            KeptFactor.empty(like) if keeps_factor else None,
        )


def _renewed(
    iteration: Iteration, model: LinearModel, partition: Partition, fit: Fit, old: NewtonMatrix
) -> NewtonMatrix:
    used, shares = partition.free, lambda v: ratio(v, total(v))
    drift = total(jnp.abs(shares(fit.curvature) - shares(old.curvature)))
    limit = jnp.where(iteration.residual > _SLOW * old.residual, _LEAST_DRIFT, _DRIFT)

    data, narrow = model.matrix, model.matrix.dtype != fit.curvature.dtype
    rough = old.steps < _ROUGH_STEPS

    def formed() -> tuple[Array, Array, Samples]:
        priority = jnp.where(used, 1, jnp.minimum(pressure(partition.r, *partition[:2]), 1) - 1)
        form = partial(partial_gram, data, fit.curvature, model.loss.fit_intercept, priority)
        if not narrow:
            return *form(data.dtype), fit.curvature

        def roughly() -> tuple[Array, Array]:
            """The larger diagonal keeps it definite."""
            gram, known = form(data.dtype)
            return shifted(gram, _ROUGH_SHIFT * epsilon(data) * diagonal_of(gram)), known

        precisely = lambda: form(fit.curvature.dtype)
        return *jax.lax.cond(batch_any(~rough), precisely, roughly), fit.curvature

    outdated = some(used & ~old.known) | (drift > limit) | (narrow & (old.steps == _ROUGH_STEPS))
    renewed = recompute_any(iteration.iterate.live & outdated, formed, old[:3])
    return NewtonMatrix(*renewed, iteration.residual, old.steps + 1, old.factor)


def _corrected(
    model: LinearModel, partition: Partition, fit: Fit, gram: Gram, step: Vector, A: Operator
) -> Vector:
    """The step after iterative refinement, since the kept matrix is not the present Hessian."""
    factor, in_scores = gram.factor, model.hessian(fit)
    assert factor is not None

    def refine(_: Count, step: Vector) -> Vector:
        curvature = A.rmv(in_scores(A.mv(step))) + partition.r.l2 * step
        residual = jnp.where(factor.face, partition.reduced_gradient + curvature, 0)
        change = factor.solve(residual) / gram.scale
        squared = lambda v: dot(v, jnp.where(factor.face, partition.metric * v, 0))
        return jnp.where(squared(change) < _SLOW**2 * squared(step), step - change, step)

    return jax.lax.fori_loop(0, _REFINEMENTS, refine, step)


def quadratic_step(iteration: Iteration, partition: Partition, gram: Array) -> Step:
    """A step for least squares, with no pass over the data."""
    gradient = partition.gradient - partition.r.concave_gradient(partition.x)

    def smooth_decrease(x: Vector) -> tuple[Scalar, None]:
        move = x - partition.x
        return -dot(move, gradient + gram @ move / 2), None

    direction, _ = iteration.by_factorisation(partition, Gram(gram), exact=True)
    return iteration.line_search(partition, direction, smooth_decrease, exact=True)[0]


def tall_step(
    iteration: Iteration, model: LinearModel, partition: Partition, matrix: NewtonMatrix
) -> tuple[Step, NewtonMatrix]:
    """A step for any loss, with the matrix scaled to the present mean curvature."""
    loss, fit = model.loss, iteration.iterate.point.fit
    assert fit is not None
    matrix, value = _renewed(iteration, model, partition, fit, matrix), loss.mean(fit.scores)
    scale = ratio(total(fit.curvature), total(matrix.curvature))
    gram = Gram(matrix.gram, jnp.where(scale > 0, scale, 1), matrix.factor)
    direction, factor = iteration.by_factorisation(partition, gram, loss.quadratic)
    A = loss.A.for_directions(matrix.steps <= _ROUGH_STEPS)
    if factor is not None and not loss.quadratic:
        step = _corrected(model, partition, fit, gram._replace(factor=factor), direction.step, A)
        direction = direction._replace(step=step, products=direction.products + _REFINEMENTS)

    def smooth_decrease(x: Vector) -> tuple[Scalar, None]:
        return value - loss.mean(loss.shifted(fit.scores + A.mv(x - partition.x))), None

    step, _ = iteration.line_search(partition, direction, smooth_decrease, exact=loss.quadratic)
    return step, matrix._replace(factor=factor)
