"""The regularised Newton step (3.1) of Wu and Xie, on the free coordinates, by CG."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ...linalg.krylov.cg import truncated_cg
from ...linalg.vectors import Count, Scalar, Vector, dot
from .partition import Partition


class Direction(NamedTuple):
    step: Vector
    """−p, and zero on the coordinates that are not free."""
    products: Count
    factorisations: Count


def diagonal_shift(partition: Partition, damping: Scalar) -> Vector:
    """What (3.1) adds to the Hessian of f: μ times the metric, and the Hessian of the ridge."""
    return jnp.where(partition.free, partition.r.l2 + damping * partition.metric, 0)


def concavity(partition: Partition) -> Vector | float:
    folds = partition.r.folds
    return jnp.where(partition.free, folds.curvature(partition.x), 0) if folds else 0.0


def by_cg(
    partition: Partition,
    hessian: Callable[[Vector], Vector],
    diagonal: Vector,
    *,
    damping: Scalar,
    radius: Scalar,
    capped: bool,
    rtol: Scalar,
    step_tol: Scalar | None,
    max_iterations: ArrayLike,
    overshoot_weight: ArrayLike | None = None,
    block: int = 1,
) -> Direction:
    """Solve (H + μ·metric)·step = −(g + ω), which is (3.1), preconditioned by H's `diagonal`.

    CG stops by (3.2), with τ = `rtol` and τμ = `step_tol`. If `step_tol` is None, only the second
    bound of (3.2) applies. Where H has negative curvature, the step goes to `radius`, a length in
    the partition's metric. If `capped`, no step goes beyond it.

    The projection cuts off whatever overshoots zero or a bound, which spoils an accurate solve.
    So CG also stops once its residual is below `overshoot_weight` times the effect of that cut.
    """
    shift, free, rays = diagonal_shift(partition, damping), partition.free, partition.rays
    diagonal = jnp.where(free, diagonal + (shift if step_tol is None else 0), 1)
    shift += concavity(partition)
    of_groups = lambda v: rays.hessian_product(v) if rays else 0

    def preconditioned(v: Vector) -> Vector:
        v = jnp.where(free, v, 0)
        return rays.solve(diagonal, v) if rays else v / diagonal

    def floor(weight: ArrayLike, step: Vector) -> Scalar:
        new = partition.x + step
        overshoot = jnp.where(free, new - partition.projected(new), 0)
        return jnp.square(weight) * dot(overshoot, diagonal * overshoot)

    cg = truncated_cg(
        lambda v: preconditioned(hessian(v) + shift * v + of_groups(v)),
        preconditioned(partition.reduced_gradient),
        inner=lambda a, b: dot(a, diagonal * b + of_groups(b)),
        coordinates=lambda v: jnp.sqrt(partition.metric) * v,
        radius=radius,
        capped=capped,
        rtol=rtol,
        step_tol=step_tol,
        max_iterations=max_iterations,
        floor=None if overshoot_weight is None else partial(floor, overshoot_weight),
        block=block,
    )
    return Direction(cg.step, cg.iterations, 0 * cg.iterations)
