"""The best intercept for any convex loss, by Newton's method within a trust region."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linalg import tolerances
from ..linalg.operator import Samples
from ..linalg.vectors import Count, Flag, Scalar, largest, ratio
from ..transforms.trees import frozen

if TYPE_CHECKING:
    from .base import Loss

_MAX_ITERATIONS = 200


class _State(NamedTuple):
    shift: Array
    radius: Scalar
    done: Flag
    iterations: Count


def solve_for_intercepts(hessian: Array, rhs: Array) -> Array:
    """The Hessian may be singular, as when a common shift changes nothing, or even zero."""
    diagonal = jnp.diagonal(hessian)
    ridge = jnp.where(diagonal > 0, tolerances.inner(rhs) * diagonal, 1)
    flat = jnp.where(diagonal > 0, rhs.ravel(), 0)
    if flat.size == 1:
        return (flat / jnp.where(diagonal > 0, diagonal, 1)).reshape(rhs.shape)
    return jnp.linalg.solve(hessian + jnp.diag(ridge), flat).reshape(rhs.shape)


def _slopes(loss: "Loss", scores: Samples) -> Samples:
    return jax.grad(loss.mean)(scores)


def best_intercept(loss: "Loss", products: Samples) -> Array:
    fixed_loss, fixed = frozen((loss, products))

    def refine(state: _State) -> _State:
        scores = fixed + state.shift[None]
        slopes, hessian = _slopes(fixed_loss, scores), fixed_loss.intercept_hessian(scores)
        gradient, terms = jnp.sum(slopes, axis=0), jnp.sum(jnp.abs(slopes), axis=0)
        flat = jnp.diagonal(hessian).reshape(gradient.shape) <= 0
        newton = jnp.where(
            flat, state.radius * jnp.sign(gradient), solve_for_intercepts(hessian, gradient)
        )
        length = jnp.minimum(largest(newton), state.radius)
        shift = state.shift - length * ratio(newton, largest(newton))
        value = fixed_loss.mean(scores)
        better = fixed_loss.mean(fixed + shift[None]) <= value + tolerances.roundoff(
            value
        ) * jnp.abs(value)
        done = ~jnp.any(jnp.abs(gradient) > tolerances.significant(value) * terms)
        done |= jnp.all(shift == state.shift) | (state.iterations >= _MAX_ITERATIONS)
        radius = jnp.where(better, 2 * length, length / 4)
        return _State(
            jnp.where(better & ~done, shift, state.shift), radius, done, state.iterations + 1
        )

    one = jnp.ones((), fixed.dtype)
    start = _State(jnp.zeros_like(fixed[0]), one, jnp.array(False), jnp.zeros((), int))
    shift = jax.lax.while_loop(lambda state: ~state.done, refine, start).shift
    # From near the root, two differentiable Newton steps reach it and carry its derivatives.
    for _ in range(2):
        scores = products + shift[None]
        gradient = jnp.sum(_slopes(loss, scores), axis=0)
        shift -= solve_for_intercepts(loss.intercept_hessian(scores), gradient)
    return shift
