"""Truncated, projected conjugate gradients.

Steihaug, "The conjugate gradient method and trust regions in large scale optimization" (1983),
with the residual update of Gould, Hribar and Nocedal (2001).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .vectors import Count, Flag, Scalar, Vector, dot, ratio


class CGResult(NamedTuple):
    step: Vector
    residual: Vector
    """The model's projected gradient at `step`."""
    at_radius: Flag
    """Whether the radius, or negative curvature, cut the step short."""
    iterations: Count


class _State(NamedTuple):
    result: CGResult
    direction: Vector
    size: Scalar
    first_size: Scalar
    done: Flag


def truncated_cg(
    operator: Callable[[Vector], Vector],
    gradient: Vector,
    *,
    radius: ArrayLike,
    rtol: ArrayLike,
    max_iterations: ArrayLike,
    inner: Callable[[Vector, Vector], Scalar] = dot,
    project: Callable[[Vector], Vector] = lambda v: v,
    coordinates: Callable[[Vector], Array] = lambda v: v,
) -> CGResult:
    """Approximately minimise ⟨gradient, s⟩ + ½⟨s, operator(s)⟩ on a subspace, within a radius.

    Args:
        operator: Linear and self-adjoint in `inner`. It may be indefinite.
        gradient: The model's gradient at s = 0, in the sense of `inner`.
        radius: The limit on ‖coordinates(s)‖₂.
        rtol: Stop when the projected gradient has shrunk by this factor.
        max_iterations: The limit on products with `operator`.
        inner: The inner product. Choosing it is how the method is preconditioned.
        project: The projection onto the subspace, orthogonal in `inner`.
        coordinates: The linear map under which the radius is measured.
    """

    def iterate(state: _State) -> _State:
        step, residual, _, iterations = state.result
        residual = project(residual)
        size = inner(residual, residual)
        first_size = jnp.where(iterations == 0, size, state.first_size)
        direction = jnp.where(iterations == 0, 0, ratio(size, state.size)) * state.direction
        direction = direction - residual
        image = operator(direction)
        curvature = inner(direction, image)

        here, along = coordinates(step), coordinates(direction)
        room = jnp.maximum(jnp.square(radius) - dot(here, here), 0)
        outward, speed = dot(here, along), dot(along, along)
        to_radius = ratio(jnp.sqrt(outward**2 + speed * room) - outward, speed)

        converged = ~(size > jnp.square(rtol) * first_size) | ~jnp.isfinite(curvature)
        at_radius = ~converged & (size >= to_radius * curvature)
        length = jnp.where(at_radius, to_radius, ratio(size, curvature))
        result = CGResult(
            jnp.where(converged, step, step + length * direction),
            jnp.where(converged, residual, residual + length * image),
            at_radius,
            iterations + 1,
        )
        return _State(result, direction, size, first_size, converged | at_radius)

    zero, no = jnp.zeros_like(gradient), jnp.array(False)
    unset = jnp.zeros((), gradient.dtype)
    start = _State(CGResult(zero, gradient, no, jnp.array(0)), zero, unset, unset, no)
    running = lambda state: ~state.done & (state.result.iterations < max_iterations)
    return jax.lax.while_loop(running, iterate, start).result
