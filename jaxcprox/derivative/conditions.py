"""The KKT conditions as smooth equations on the manifold of a solution, and their linear solve.

    x = prox(x − t∘(∇f + Jᵀy))        cⱼ(x) = its limit, if row j is active        yⱼ = 0, if not

The prox's Jacobian P carries the zeros, the active bounds, and the curvature of r.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..linalg.saddle import Both, Saddle, saddle_solver
from ..linalg.vectors import Flag, Rows, Scalar, Vector, dot, epsilon, generic_direction
from ..problem.evaluate import evaluate
from ..problem.standard_form import Problem


class Frame(NamedTuple):
    """What stays fixed while the solution moves."""

    step: Vector
    offset: Vector
    """Added to the prox's argument, so that an entry on a kink or bound is held there."""
    size: Vector
    active: Bool[Array, " m"]
    at_upper: Bool[Array, " m"]
    absent: Bool[Array, " n"]
    """Variables on which nothing depends. They stay where they started."""


def lagrangian_gradient(problem: Problem, x: Vector, y: Rows) -> Vector:
    return jax.grad(lambda x: problem.objective(x) + dot(y, problem.constraints(x)))(x)


def frame_at(problem: Problem, x: Vector, y: Rows, unit: Vector) -> Frame:
    point, eps = evaluate(problem, x, unit), epsilon(x)
    whole = point.force + point.stiffness
    whole = jnp.where(whole > 0, whole, 1)
    step = point.size**2 / whole
    slope = point.gradient + point.jacobian.rmv(y)

    outward = jnp.where(x >= problem.upper, 1, 0) - jnp.where(x <= problem.lower, 1, 0)
    outward = jnp.where(problem.penalty.coupled, 0, outward).astype(x.dtype)
    offset = eps**0.25 * (outward * point.size + jnp.where(x == 0, step * slope, 0))

    gap = jnp.abs(point.constraints - jnp.where(y > 0, problem.row_upper, problem.row_lower))
    pressing = jnp.abs(y) * point.row_scale**2 > whole * (gap + eps**0.85 * point.row_scale)
    active = pressing | (problem.row_lower == problem.row_upper)

    nearby = problem.confine(x + 1e-2 * point.size * generic_direction(x))
    mixed = jnp.where(active, generic_direction(y), 0)
    untouched = (lagrangian_gradient(problem, nearby, mixed) == 0) & (slope == 0)
    unpenalised = problem.penalty.prox(nearby, step) == nearby
    absent = untouched & unpenalised & (nearby != x) & (outward == 0)
    return Frame(step, offset, point.size, active, y > 0, absent)


def _argument(problem: Problem, frame: Frame, x: Vector, y: Rows) -> Vector:
    return x - frame.step * lagrangian_gradient(problem, x, y) + frame.offset


def row_gap(problem: Problem, frame: Frame, x: Vector) -> Rows:
    """Each active row less its limit, and zero for the others."""
    limit = jnp.where(frame.at_upper, problem.row_upper, problem.row_lower)
    return jnp.where(frame.active, problem.constraints(x) - limit, 0)


def residual(problem: Problem, frame: Frame, x: Vector, y: Rows) -> Both:
    fixed_point = x - problem.prox(_argument(problem, frame, x, y), frame.step)
    rows = jnp.where(frame.active, row_gap(problem, frame, x), y)
    return jnp.concatenate([jnp.where(frame.absent, x, fixed_point), rows])


def inverse_jacobian(
    problem: Problem, frame: Frame, x: Vector, y: Rows, guard: Callable[[Both, Flag], Both]
) -> Callable[[Both], Both]:
    """The inverse of `residual`'s Jacobian in (x, y), as a linear map that JAX can transpose.

    For a right-hand side (a, b), put dx = a + P w. Multiplying by P/t makes the rest symmetric:

        (P H P + P (I − P)/t) w + P Jᵀ dy = P (a/t − H a)        J P w = b − J a
    """
    t, one = frame.step, jnp.ones((), x.dtype)
    hessian, jacobian = problem.hessian(x, y, one), problem.jacobian(x)
    slope = problem.prox_slope(_argument(problem, frame, x, y), t)
    free = (slope(generic_direction(x)) != 0) & ~frame.absent
    tangent = lambda v: jnp.where(free, slope(jnp.where(free, v, 0)), 0)

    def curvature(w: Vector) -> Vector:
        moved = tangent(w)
        return tangent(hessian(moved) + (w - moved) / t)

    system = Saddle(curvature, jacobian, tangent, free, frame.active, jnp.sqrt(t))
    solver = saddle_solver(system, problem.matrix_free)

    solve = lambda _, rhs: guard(*solver(rhs))

    def inverse(rhs: Both) -> Both:
        a, b = jnp.split(rhs, [x.size])
        inactive = jnp.where(frame.active, 0, b)
        top = tangent(a / t - hessian(a) - jacobian.rmv(inactive))
        bottom = jnp.where(frame.active, b - jacobian.mv(a), 0)
        u = jax.lax.custom_linear_solve(
            system.apply, jnp.concatenate([top, bottom]), solve, symmetric=True
        )
        w, dy = jnp.split(u, [x.size])
        return jnp.concatenate([a + tangent(w), inactive + jnp.where(frame.active, dy, 0)])

    return inverse


def optimal_value(problem: Problem, frame: Frame, x: Vector, y: Rows, bounds: Vector) -> Scalar:
    """The Lagrangian. By the envelope theorem its partial derivatives are the optimum's."""
    limit = jnp.where(bounds > 0, problem.upper, jnp.where(bounds < 0, problem.lower, 0))
    held = jnp.where(problem.penalty.coupled, 0, bounds)
    rows = dot(y, row_gap(problem, frame, x))
    return problem.objective(x) + problem.penalty.value(x) + rows + dot(held, x - limit)
