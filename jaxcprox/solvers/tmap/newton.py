"""The regularised Newton step (3.1) of Wu and Xie, on the free coordinates.

The paper solves for it by CG. The solution by small factorisations is our addition.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ...linalg.krylov.cg import truncated_cg
from ...linalg.tolerances import epsilon
from ...linalg.vectors import Count, Flag, Scalar, Vector, dot, ratio, smallest, total
from ...transforms.control import inner_loop
from .partition import Partition

_PATH_LENGTHS = 7
"""A round tries the lengths 1, ½, …, 1/64 along the projected path, and its first breakpoint."""


class Direction(NamedTuple):
    step: Vector
    """−p, and zero on the coordinates that are not free."""
    products: Count
    factorisations: Count


def _diagonal_shift(partition: Partition, damping: Scalar) -> Vector:
    """What (3.1) adds to the Hessian of f: μ times the metric, and the Hessian of the ridge."""
    return jnp.where(partition.free, partition.r.l2 + damping * partition.metric, 0)


def _concavity(partition: Partition) -> Vector | float:
    folds = partition.r.folds
    return jnp.where(partition.free, folds.curvature(partition.x), 0) if folds else 0.0


def by_cg(
    partition: Partition,
    hessian: Callable[[Vector], Vector],
    diagonal: Vector,
    *,
    damping: Scalar,
    radius: Scalar,
    rtol: Scalar,
    step_tol: Scalar | None,
    max_iterations: ArrayLike,
) -> Direction:
    """Solve (H + μ·metric)·step = −(g + ω), which is (3.1), preconditioned by H's `diagonal`.

    CG stops by (3.2), with τ = `rtol` and τμ = `step_tol`. If `step_tol` is None, only the second
    bound of (3.2) applies. Where H has negative curvature, the step goes to `radius`, a length in
    the partition's metric.
    """
    shift, free, rays = _diagonal_shift(partition, damping), partition.free, partition.rays
    diagonal = jnp.where(free, diagonal + (shift if step_tol is None else 0), 1)
    shift += _concavity(partition)
    of_groups = lambda v: rays.hessian_product(v) if rays else 0

    def preconditioned(v: Vector) -> Vector:
        v = jnp.where(free, v, 0)
        return rays.solve(diagonal, v) if rays else v / diagonal

    cg = truncated_cg(
        lambda v: preconditioned(hessian(v) + shift * v + of_groups(v)),
        preconditioned(partition.reduced_gradient),
        inner=lambda a, b: dot(a, diagonal * b + of_groups(b)),
        coordinates=lambda v: jnp.sqrt(partition.metric) * v,
        radius=radius,
        rtol=rtol,
        step_tol=step_tol,
        max_iterations=max_iterations,
    )
    return Direction(cg.step, cg.iterations, 0 * cg.iterations)


class _Round(NamedTuple):
    step: Vector
    free: Bool[Array, " n"]
    done: Flag
    rounds: Count


def by_factorisation(
    partition: Partition, hessian: Float[Array, "n n"], *, damping: Scalar, max_rounds: ArrayLike
) -> Direction:
    """Minimise the quadratic model of (3.1) within the intervals, by an active-set method.

    When the support nears the number of samples, H is close to singular and the plain Newton
    step leaves the intervals at once. Each round here lowers the model along the projected path,
    and fixes every coordinate that reaches an end.
    """
    x, eps, rays = partition.x, epsilon(partition.x), partition.rays
    hessian = hessian + rays.hessian() if rays else hessian
    on_diagonal = jnp.eye(x.size, dtype=bool)
    # The second term covers the rounding error of a Cholesky factorisation.
    shift = _diagonal_shift(partition, damping) + x.size * eps * jnp.diagonal(hessian)
    hessian = jnp.where(on_diagonal, hessian + shift, hessian)
    on_face = lambda matrix, free: jnp.where(
        free[:, None] & free, matrix, on_diagonal.astype(x.dtype)
    )
    cholesky = lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    if partition.r.folds:
        # If the concave part makes the model indefinite, its tangent stands in.
        exact = jnp.where(on_diagonal, hessian + _concavity(partition), hessian)
        definite = jnp.isfinite(cholesky(on_face(exact, partition.free))[-1, -1])
        hessian = jnp.where(definite, exact, hessian)
    low, high = partition.low - x, partition.high - x

    def advance(state: _Round) -> _Round:
        step, free = state.step, state.free
        gradient = partition.reduced_gradient + hessian @ step
        factor = cholesky(on_face(hessian, free))
        newton = -jax.scipy.linalg.cho_solve((factor, True), jnp.where(free, gradient, 0))
        distance = jnp.where(newton > 0, high - step, step - low)
        breakpoints = jnp.where(newton == 0, jnp.inf, ratio(distance, jnp.abs(newton)))
        vanishing = jnp.full_like(x, jnp.inf)
        if rays:
            inward = -rays.along(newton)
            radius = jnp.maximum(rays.along(x + step), 0)
            vanishing = jnp.where(free & (inward > 0), ratio(radius, inward), jnp.inf)
            breakpoints = jnp.minimum(breakpoints, vanishing)
        first = smallest(breakpoints, 1)

        halvings = 0.5 ** jnp.arange(_PATH_LENGTHS, dtype=x.dtype)
        lengths = jnp.append(first, jnp.maximum(first, halvings))
        ends = jnp.where(vanishing <= lengths[:, None], -x, jnp.where(newton > 0, high, low))
        trials = jnp.where(breakpoints <= lengths[:, None], ends, step + lengths[:, None] * newton)
        moves = trials - step
        best = jnp.argmin(jax.vmap(total)(moves * (gradient + moves @ hessian / 2)))
        step, free = trials[best], free & (breakpoints > lengths[best])
        return _Round(step, free, ~(first < 1), state.rounds + 1)

    start = _Round(jnp.zeros_like(x), partition.free, jnp.array(False), jnp.zeros((), int))
    end = inner_loop(lambda s: ~s.done & (s.rounds < max_rounds), advance, start, hoist=False)
    # Overshoot by a few rounding errors, so that 𝒫 puts a fixed coordinate exactly on its end.
    return Direction(jnp.where(end.free, 1, 1 + 4 * eps) * end.step, 0 * end.rounds, end.rounds)
