"""The barrier problem's solution as a differentiable function, for `smoothing=mu`.

That problem adds −μ·log(distance) for each bound and each limit of an inequality. A term l1·|x|
becomes the minimum over t of l1·t − μ·log(t − x) − μ·log(t + x). Its KKT conditions are smooth.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..linalg.saddle import PrimalDual, Saddle, joined, saddle_solver
from ..linalg.vectors import Flag, Rows, Scalar, Vector, total
from ..problem.standard_form import Problem
from ..solvers.interior_point.barrier import Barrier, Unknowns, limits_of
from ..transforms.trees import frozen
from .centre import Centre
from .conditions import lagrangian_gradient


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

    constant, x, free = frozen(problem), at.v[:n], ~fixed[:n]
    jacobian, hessian = constant.jacobian(x), constant.hessian(x, at.y, jnp.ones_like(mu))
    tangent = lambda w: jnp.where(free, w, 0)
    matrix = constant.kkt_matrix(jacobian, hessian, centre.size)
    scale = jax.lax.rsqrt(matrix.hessian_diagonal() + weight[:n] + centre.typical_weight)
    reduced = lambda w: tangent(hessian(tangent(w)) + weight[:n] * w)
    system = Saddle(
        reduced,
        jacobian,
        tangent,
        free,
        rows,
        scale,
        matrix=matrix,
        shift=weight[:n],
        softness=softness,
    )
    solver = saddle_solver(system)

    def solve(_: Callable[..., PrimalDual], rhs: PrimalDual) -> PrimalDual:
        solution, trusted = solver(rhs)
        return guard(solution, trusted & centre.found)

    tangent_solve = lambda linear, rhs: jax.lax.custom_linear_solve(linear, rhs, solve, solve)
    x, y = unpacked(jax.lax.custom_root(conditions, joined(x, at.y), lambda _, u: u, tangent_solve))

    c = problem.constraints(x)
    v = joined(x, c)
    regularized = jax.grad(lambda v: _smoothed_regularizer(barrier, mu, v))(v)[:n]
    bounds = -lagrangian_gradient(problem, x, y) - regularized
    bounds = jnp.where(fixed[:n], bounds, force(barrier, v)[:n] - regularized)
    return x, y, bounds, problem.objective(x) + terms(barrier, v)
