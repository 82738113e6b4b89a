"""Our addition for tall dense data: Newton's matrix and its factor are kept while they still serve.

To form the matrix costs as much as many passes over the data. That of least squares never changes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg.dense.faces import KeptFactor
from ...linalg.dense.gram import partial_gram
from ...linalg.operator import Samples
from ...linalg.vectors import Scalar, Vector, dot, ratio, some, total
from ...problem.model import Fit, LinearModel
from ...transforms.batching import recompute_any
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


class NewtonMatrix(NamedTuple):
    """AᵀDA at some earlier point."""

    gram: Float[Array, "n n"]
    known: Bool[Array, " n"]
    """The columns for which it was formed."""
    curvature: Samples
    """D."""
    residual: Scalar
    """Before the last step of this solve."""
    factor: KeptFactor | None
    """The last Cholesky factor, unless the curvature of r changes at every step."""

    @classmethod
    def unknown(cls, model: LinearModel, keeps_factor: bool) -> "NewtonMatrix":
        like, n = model.spread, model.spread.size
        blank = jnp.zeros((n, n), like.dtype), jnp.zeros(n, bool), model.loss.shares(like)
        return cls(
            *blank,
            jnp.full((), jnp.inf, like.dtype),
            KeptFactor.empty(like) if keeps_factor else None,
        )


def _renewed(
    iteration: Iteration, model: LinearModel, partition: Partition, fit: Fit, old: NewtonMatrix
) -> NewtonMatrix:
    used, shares = partition.free, lambda v: ratio(v, total(v))
    drift = total(jnp.abs(shares(fit.curvature) - shares(old.curvature)))
    limit = jnp.where(iteration.residual > _SLOW * old.residual, _LEAST_DRIFT, _DRIFT)

    def formed() -> tuple[Array, Array, Samples]:
        priority = jnp.where(used, 1, jnp.minimum(pressure(partition.r, *partition[:2]), 1) - 1)
        data, centred = model.matrix, model.loss.fit_intercept
        return *partial_gram(data, fit.curvature, centred, priority), fit.curvature

    outdated = iteration.iterate.live & (some(used & ~old.known) | (drift > limit))
    return NewtonMatrix(*recompute_any(outdated, formed, old[:3]), iteration.residual, old.factor)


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

    def smooth_decrease(x: Vector) -> tuple[Scalar, None]:
        return value - loss.mean(loss.shifted(fit.scores + loss.A.mv(x - partition.x))), None

    step, _ = iteration.line_search(partition, direction, smooth_decrease, exact=loss.quadratic)
    return step, matrix._replace(factor=factor)
