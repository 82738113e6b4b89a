"""Conjugate gradients: truncated and projected for a model, or preconditioned for a system.

The first is Steihaug's, "The conjugate gradient method and trust regions in large scale
optimization" (1983), with the residual update of Gould, Hribar and Nocedal (2001).
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike

from ...transforms.batching import batch_any
from ...transforms.control import bundled, inner_loop
from ...transforms.trees import select
from ..vectors import Count, Flag, Scalar, dot, ratio

V = TypeVar("V")


class CGResult(NamedTuple, Generic[V]):
    """What `truncated_cg` found."""

    step: V
    residual: V
    """The model's projected gradient at `step`."""
    at_radius: Flag
    """Whether the radius, or negative curvature, cut the step short."""
    curvature: Scalar
    """⟨d, operator(d)⟩ / ⟨r, r⟩ for the last direction d, and the residual r that it came from."""
    iterations: Count


class _State(NamedTuple, Generic[V]):
    result: CGResult[V]
    direction: V
    size: Scalar
    """The squared norm of the residual."""
    goal: Scalar
    """The value of `size` at which to stop."""
    done: Flag


def truncated_cg(
    operator: Callable[[V], V],
    gradient: V,
    *,
    inner: Callable[[V, V], Scalar],
    coordinates: Callable[[V], Array],
    radius: Scalar,
    rtol: ArrayLike,
    max_iterations: ArrayLike,
    project: Callable[[V], V] | None = None,
    step_tol: Scalar | None = None,
    capped: bool = True,
    floor: Callable[[V], Scalar] | None = None,
    block: int = 1,
) -> CGResult[V]:
    """Approximately minimise ⟨gradient, s⟩ + ½⟨s, operator(s)⟩ on a subspace, within a radius.

    Args:
        operator: Linear and self-adjoint in `inner`. It may be indefinite.
        gradient: The model's gradient at s = 0, in the sense of `inner`. Any pytree.
        inner: The inner product. Choosing it is how the method is preconditioned.
        coordinates: The linear map under which the radius is measured.
        radius: The limit on ‖coordinates(s)‖₂.
        rtol: Stop when the projected gradient has shrunk by this factor.
        max_iterations: The limit on products with `operator`.
        project: The projection onto the subspace, orthogonal in `inner`. None is the whole space.
        step_tol: If given, the residual must also fall below this multiple of the step's length.
        capped: If False, the radius limits only a step along a direction of no positive curvature.
        floor: Maps a step to a squared norm of the residual, below which CG need not go. It is
            used only without `project`.
        block: How many masked iterations follow each test of whether to go on.
    """

    def is_small(size: Scalar, goal: Scalar, step: V) -> Flag:
        if step_tol is not None:
            goal = jnp.minimum(goal, step_tol**2 * inner(step, step))
        return ~(size > goal)

    def iterate(state: _State[V]) -> _State[V]:
        step, residual, _, _, iterations = state.result
        residual = residual if project is None else project(residual)
        size = inner(residual, residual)
        goal = jnp.where(iterations == 0, jnp.square(rtol) * size, state.goal)
        beta = jnp.where(iterations == 0, 0, ratio(size, state.size))
        direction = jax.tree.map(lambda d, r: beta * d - r, state.direction, residual)
        image = operator(direction)

        # The step length to the radius is the positive root of ‖s + length·d‖² = radius².
        s, d = coordinates(step), coordinates(direction)
        room = jnp.maximum(radius**2 - dot(s, s), 0)
        sums = inner(direction, image), dot(s, d), dot(d, d)
        curvature, s_d, d_d = bundled(sums) if block == 1 else sums
        to_radius = ratio(jnp.sqrt(s_d**2 + d_d * room) - s_d, d_d)

        converged = is_small(size, goal, step) | ~jnp.isfinite(curvature)
        at_radius = ~converged & ((size >= to_radius * curvature) if capped else curvature <= 0)
        length = jnp.where(at_radius, to_radius, ratio(size, curvature))
        advance = lambda v, change: jnp.where(converged, v, v + length * change)
        step, residual = jax.tree.map(advance, (step, residual), (direction, image))
        if project is None:  # Then the test needs no further product.
            enough = goal if floor is None else jnp.maximum(goal, floor(step))
            converged |= is_small(inner(residual, residual), enough, step)
        result = CGResult(step, residual, at_radius, ratio(curvature, size), iterations + 1)
        return _State(result, direction, size, goal, converged | at_radius)

    zero: V = optax.tree.zeros_like(gradient)  # pyright: ignore
    no, unset = jnp.array(False), jnp.zeros_like(radius)
    start = _State(CGResult(zero, gradient, no, unset, jnp.zeros((), int)), zero, unset, unset, no)
    running = lambda state: ~state.done & (state.result.iterations < max_iterations)
    if block == 1:
        return inner_loop(running, iterate, start).result
    masked = lambda state, _: (select(running(state), iterate(state), state), None)
    several = lambda state: jax.lax.scan(masked, state, length=block)[0]
    return jax.lax.while_loop(lambda state: batch_any(running(state)), several, start).result


class _PreconditionedState(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    size: Scalar
    """The squared norm of the residual, in the metric of the preconditioner."""
    goal: Scalar
    """The value of `size` at which to stop."""
    done: Flag
    iterations: Count


def preconditioned_cg(
    operator: Callable[[Array], Array],
    rhs: Array,
    *,
    precondition: Callable[[Array], Array],
    rtol: float,
    max_iterations: int,
) -> tuple[Array, Count]:
    """Solve a positive definite system, until the preconditioned residual shrinks by `rtol`.

    It also returns the number of iterations. Each iterate u has rhsᵀu > 0. So if `rhs` is a
    gradient, even a solve that is cut short gives an ascent direction.
    """

    def iterate(state: _PreconditionedState) -> _PreconditionedState:
        first, scaled = state.iterations == 0, precondition(state.residual)
        size = dot(state.residual, scaled)
        goal = jnp.where(first, rtol**2 * size, state.goal)
        direction = scaled + jnp.where(first, 0, size / state.size) * state.direction
        image = operator(direction)
        curvature = dot(direction, image)
        done = ~((size > goal) & (curvature > 0))
        advance = lambda v, change: jnp.where(done, v, v + size / curvature * change)
        solution, residual = advance(state.solution, direction), advance(state.residual, -image)
        return _PreconditionedState(
            solution, residual, direction, size, goal, done, state.iterations + 1
        )

    zero, one = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype)
    start = _PreconditionedState(zero, rhs, zero, one, one, jnp.array(False), jnp.zeros((), int))
    running = lambda state: ~state.done & (state.iterations < max_iterations)
    end = inner_loop(running, iterate, start)
    return end.solution, end.iterations
