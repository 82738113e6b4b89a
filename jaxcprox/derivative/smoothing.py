"""The barrier problem's solution as a differentiable function, for `smoothing=mu`.

That problem adds −μ·log(distance) for each bound and each limit of an inequality. A term l1·|x|
becomes the minimum over t of l1·t − μ·log(t − x) − μ·log(t + x). Its KKT conditions are smooth.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..linalg.saddle import PrimalDual, Saddle, joined, saddle_solver
from ..linalg.vectors import Flag, Rows, Scalar, Vector, total
from ..problem.standard_form import Problem
from ..solvers.interior_point.barrier import Barrier, Unknowns, limits_of
from ..transforms.lowering import Batch, lowered_call
from ..transforms.trees import frozen
from .centre import Centre
from .conditions import lagrangian_gradient, like_a_solve


def _barrier_terms(barrier: Barrier, at: Unknowns, mu: Scalar, v: PrimalDual) -> Scalar:
    """The logarithms, near the centre `at`. Its own distances have more digits than v − limit."""
    gaps = jnp.where(barrier.present[:2], jnp.stack([v - barrier.lower, barrier.upper - v]), 0)
    return -mu * total(jnp.log(at.d[:2] + (gaps - frozen(gaps))))


def _smoothed_regularizer(barrier: Barrier, mu: Scalar, v: PrimalDual) -> Scalar:
    if not barrier.has_kinks:
        return jnp.zeros_like(mu)
    root = jnp.sqrt(mu**2 + (barrier.l1 * v) ** 2)
    l1 = jnp.where(barrier.present[2], barrier.l1, 1)
    kink = root - mu * jnp.log((mu + root) / l1**2)
    return total(
        jnp.where(barrier.present[2], kink, barrier.linear_cost * v) + barrier.l2 * v**2 / 2
    )


def _solved(
    problem: Problem,
    centre: Centre,
    free: Bool[Array, " n"],
    rows: Bool[Array, " m"],
    weight: Vector,
    softness: Rows,
    rhs: PrimalDual,
) -> tuple[PrimalDual, Flag]:
    """Solve with the barrier problem's KKT matrix. `weight` is the curvature of the barrier."""
    x, y = centre.unknowns.v[: free.size], centre.unknowns.y
    jacobian, hessian = problem.jacobian(x), problem.hessian(x, y, jnp.ones((), x.dtype))
    tangent = lambda w: jnp.where(free, w, 0)
    matrix = problem.kkt_matrix(jacobian, hessian, centre.size)
    scale = jax.lax.rsqrt(matrix.hessian_diagonal() + weight + centre.typical_weight)
    reduced = lambda w: tangent(hessian(tangent(w)) + weight * w)
    system = Saddle(reduced, jacobian, tangent, free, rows, scale)
    return saddle_solver(system._replace(matrix=matrix, shift=weight, softness=softness))(rhs)


def _planned(batch: Batch, *args: Any) -> tuple[PrimalDual, Flag]:
    return batch.run(_solved, batch.widths(lambda axis: axis.size), *args)


def barrier_optimum(
    problem: Problem,
    centre: Centre,
    mu: Scalar,
    guard: Callable[[PrimalDual, Flag], PrimalDual],
) -> tuple[Vector, Rows, Vector, Scalar]:
    """x, y, the bounds' multipliers and the optimal value. Only their derivatives are meant."""
    at, n = centre.unknowns, problem.lower.size
    barrier = Barrier.of(problem, limits_of(problem))
    fixed, inequality = barrier.fixed, (barrier.present[0] | barrier.present[1])[n:]
    rows = inequality | fixed[n:]

    def terms(barrier: Barrier, v: PrimalDual) -> Scalar:
        return _barrier_terms(barrier, at, mu, v) + _smoothed_regularizer(barrier, mu, v)

    force = jax.grad(terms, argnums=1)
    weight = jax.jvp(lambda v: force(frozen(barrier), v), (at.v,), (jnp.ones_like(at.v),))[1]
    softness = jnp.where(inequality, 1 / weight[n:], 0)

    def unpacked(u: PrimalDual) -> tuple[Vector, Rows]:
        return jnp.where(fixed[:n], barrier.lower[:n], u[:n]), jnp.where(rows, u[n:], 0)

    def conditions(u: PrimalDual) -> PrimalDual:
        x, y = unpacked(u)
        c = problem.constraints(x)
        forces, gap = force(barrier, joined(x, c)), c - jnp.where(fixed, barrier.lower, 0)[n:]
        top = jnp.where(fixed[:n], 0, lagrangian_gradient(problem, x, y) + forces[:n])
        return joined(top, jnp.where(fixed[n:], gap, softness * (forces[n:] - y)))

    def solve(_: Callable[..., PrimalDual], rhs: PrimalDual) -> PrimalDual:
        parts = problem, centre, ~fixed[:n], rows, weight[:n], softness
        solution, trusted = lowered_call(_planned, like_a_solve, *parts, rhs)
        return guard(solution, trusted & centre.found)

    tangent_solve = lambda linear, rhs: jax.lax.custom_linear_solve(linear, rhs, solve, solve)
    found = joined(at.v[:n], at.y)
    x, y = unpacked(jax.lax.custom_root(conditions, found, lambda _, u: u, tangent_solve))

    c = problem.constraints(x)
    v = joined(x, c)
    regularized = jax.grad(lambda v: _smoothed_regularizer(barrier, mu, v))(v)[:n]
    bounds = -lagrangian_gradient(problem, x, y) - regularized
    bounds = jnp.where(fixed[:n], bounds, force(barrier, v)[:n] - regularized)
    return x, y, bounds, problem.objective(x) + terms(barrier, v)
