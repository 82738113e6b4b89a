"""Our addition: the Newton step (3.1) by small factorisations, and within the intervals.

When the support nears the number of samples, H is close to singular and the plain Newton step
leaves the intervals at once. So the quadratic model is minimised within them, by an active-set
method. Each round lowers it along the projected path, and fixes each entry that reaches an end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg.dense.faces import Entries, KeptFactor, solve_on_face
from ...linalg.tolerances import epsilon
from ...linalg.vectors import Count, Flag, Scalar, Vector, dot, ratio, smallest, some, total
from ...transforms.batching import cond_any
from ...transforms.control import inner_loop
from ...transforms.lowering import on_cpu
from ...transforms.trees import select
from .newton import Direction, concavity, diagonal_shift
from .partition import Partition

_PATH_LENGTHS = 7
"""A round tries the lengths 1, ½, …, 1/64 along the projected path, and its first breakpoint."""
_KEPT_RESIDUAL = 1e-3
"""An old factor still serves if it solves the new system to this relative residual."""


class Gram(NamedTuple):
    """The Hessian of f, as a multiple of a matrix."""

    matrix: Float[Array, "n n"]
    scale: Scalar | float = 1.0
    factor: KeptFactor | None = None
    """One from an earlier step, if factors are kept."""


class _Model(NamedTuple):
    """The Hessian of the quadratic model. It is never formed as a whole."""

    gram: Gram
    partition: Partition
    shift: Vector

    def mv(self, v: Vector) -> Vector:
        rays, image = self.partition.rays, self.gram.scale * (v @ self.gram.matrix) + self.shift * v
        return image + rays.hessian_product(v) if rays else image

    @property
    def entries(self) -> Entries:
        """Those of the Hessian over `gram.scale`, so that a factor outlasts a change of scale."""
        gram, rays = self.gram, self.partition.rays

        def at(rows: Array, columns: Array) -> Array:
            added = jnp.where(rows == columns, self.shift[rows], 0)
            added += rays.hessian(rows, columns) if rays else 0
            return gram.matrix.at[rows, columns].get(mode="clip") + added / gram.scale

        return at


class _Round(NamedTuple):
    step: Vector
    gradient: Vector
    """The model's, at `step`."""
    free: Bool[Array, " n"]
    factor: KeptFactor | None
    retrying: Flag
    """Whether a factor has been refused."""
    done: Flag
    rounds: Count
    factorisations: Count


def _newton(model: _Model, state: _Round) -> tuple[Vector, Flag, _Round]:
    """The step to the model's minimiser on the face, and whether that step can be used."""
    free, scale, factor = state.free, model.gram.scale, state.factor
    gradient, fresh = jnp.where(free, state.gradient, 0), jnp.array(True)
    if factor is None:
        newton, usable = -solve_on_face(model.entries, free, gradient) / scale, fresh
    else:
        fresh = factor.differs_from(free) | state.retrying
        factor = factor.renewed(fresh, model.entries, free)
        newton = -factor.solve(gradient) / scale
        squared = lambda v: dot(v, v / model.partition.metric)
        residual = jnp.where(free, gradient + model.mv(newton), 0)
        usable = fresh | (squared(residual) <= _KEPT_RESIDUAL**2 * squared(gradient))
    if model.partition.r.folds:
        usable &= state.retrying | ~some(~jnp.isfinite(newton))
    factorisations = state.factorisations + fresh.astype(int)
    return newton, usable, state._replace(factor=factor, factorisations=factorisations)


def _along_path(model: _Model, state: _Round, newton: Vector) -> tuple[_Round, Flag]:
    """The state after a move along the projected path, and whether the whole step was taken."""
    partition, step, gradient, free = model.partition, state.step, state.gradient, state.free
    x, rays = partition.x, partition.rays
    low, high = partition.low - x, partition.high - x
    distance = jnp.where(newton > 0, high - step, step - low)
    breakpoints = jnp.where(newton == 0, jnp.inf, ratio(distance, jnp.abs(newton)))
    vanishing = jnp.full_like(x, jnp.inf)
    if rays:
        inward = -rays.along(newton)
        radius = jnp.maximum(rays.along(x + step), 0)
        vanishing = jnp.where(free & (inward > 0), ratio(radius, inward), jnp.inf)
        breakpoints = jnp.minimum(breakpoints, vanishing)
    first = smallest(breakpoints, 1)

    def at(length: Scalar) -> Vector:
        ends = jnp.where(vanishing <= length, -x, jnp.where(newton > 0, high, low))
        return jnp.where(breakpoints <= length, ends, step + length * newton)

    def searched() -> tuple[Scalar, Vector]:
        halvings = 0.5 ** jnp.arange(_PATH_LENGTHS, dtype=x.dtype)
        lengths = jnp.append(first, jnp.maximum(first, halvings))
        moves = jax.vmap(lambda length: at(length) - step)(lengths)
        images = jax.vmap(model.mv)(moves)
        best = jnp.argmin(jax.vmap(total)(moves * (gradient[None] + images / 2)))
        return lengths[best], gradient + images[best]

    short = first < 1
    if on_cpu():
        (length, gradient), whole = cond_any(short, searched, (first, gradient)), ~short
    else:
        # A branch costs more than the search, and a round as much as a whole iteration. So a step
        # counts as whole even if the projection cuts it.
        length, gradient = select(short, searched(), (first, gradient))
        whole = ~(length < 1)
    moved = state._replace(step=at(length), gradient=gradient, free=free & (breakpoints > length))
    return moved, whole


def by_factorisation(
    partition: Partition, gram: Gram, *, damping: Scalar, max_rounds: Count
) -> tuple[Direction, KeptFactor | None]:
    """Minimise the quadratic model of (3.1) within the intervals. Also returns the last factor."""
    x, eps, rays = partition.x, epsilon(partition.x), partition.rays
    diagonal = gram.scale * jnp.diagonal(gram.matrix) + (rays.curvature if rays else 0)
    # The second term covers the rounding error of a Cholesky factorisation.
    size = total(partition.free.astype(x.dtype))
    shift = diagonal_shift(partition, damping) + size * eps * diagonal

    def advance(state: _Round) -> _Round:
        # If the concave part of r makes the model indefinite, its tangent stands in.
        concave = jnp.where(state.retrying, 0, concavity(partition)) if partition.r.folds else 0
        model = _Model(gram, partition, shift + concave)
        newton, usable, state = _newton(model, state)
        state, whole = _along_path(model, state, jnp.where(usable, newton, 0))
        retrying = state.retrying | ~usable
        return state._replace(retrying=retrying, done=whole & usable, rounds=state.rounds + 1)

    no, none, zero = jnp.array(False), jnp.zeros((), int), jnp.zeros_like(x)
    gradient = jnp.where(partition.free, partition.reduced_gradient, 0)
    free = partition.free & (max_rounds > 0)
    start = _Round(zero, gradient, free, gram.factor, no, no, none, none)
    # A round whose factor was refused does not count against the limit.
    running = lambda s: ~s.done & (s.rounds - s.retrying.astype(int) < max_rounds)
    end = inner_loop(running, advance, start, hoist=False)
    # Overshoot by a few rounding errors, so that 𝒫 puts a fixed coordinate exactly on its end.
    step = jnp.where(end.free, 1, 1 + 4 * eps) * end.step
    return Direction(step, none, end.factorisations), end.factor
