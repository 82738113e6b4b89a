"""The full SQP step, for a smooth objective with a positive definite Hessian over a polyhedron.

In the coordinates Lᵀd, with H = LLᵀ, the quadratic model is the shared subproblem with a unit
metric and with the bounds as rows. So a strictly convex QP takes one step, and a batch of QPs
with one Hessian shares the factorisation and the Gram matrix.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..linalg.dense import DenseJacobian
from ..linalg.vectors import Count, Flag, Rows, Vector, dot, epsilon, largest
from ..problem.standard_form import Point, Problem
from .subproblem import Subproblem, solve_subproblem


class QuadraticStep(NamedTuple):
    x: Vector
    y: Rows
    accepted: Flag
    """Whether the model was convex and solved, and the objective fell as it promised."""
    iterations: Count


def applies(problem: Problem) -> bool:
    polyhedral = problem.num_rows > 0 and problem.num_nonlinear == 0
    return polyhedral and problem.penalty.absent and not problem.matrix_free


def quadratic_step(
    problem: Problem, point: Point, y: Rows, hessian: Float[Array, "n n"], max_iterations: ArrayLike
) -> QuadraticStep:
    x, eps, m = point.x, epsilon(point.x), problem.num_rows
    factor = jax.lax.linalg.cholesky(hessian)
    definite = jnp.all(jnp.diagonal(factor) ** 2 > eps**0.75 * jnp.diagonal(hessian))
    identity = jnp.eye(x.size, dtype=x.dtype)
    factor = jnp.where(definite, factor, identity)
    whiten = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)

    with_bounds = lambda rows, bounds: jnp.concatenate([rows, bounds]) if problem.bounded else rows
    lower = with_bounds(problem.row_lower, problem.lower)
    upper = with_bounds(problem.row_upper, problem.upper)
    jacobian = DenseJacobian(with_bounds(jnp.inner(problem.matrix.dense(x), whiten), whiten.T))
    polyhedron = eqx.tree_at(
        lambda p: (p.row_lower, p.row_upper), problem.unbounded(), (lower, upper)
    )
    one, scale = jnp.ones_like(x), largest(jnp.diagonal(factor) * point.size)
    origin = point._replace(
        x=jnp.zeros_like(x),
        constraints=with_bounds(point.constraints, x),
        jacobian=jacobian,
        size=scale * one,
        row_scale=scale * jacobian.row_norms(one),
        row_stiffness=jnp.zeros_like(lower),
    )
    y = with_bounds(y, jnp.zeros_like(x))
    prox = solve_subproblem(
        polyhedron,
        origin,
        Subproblem(whiten @ point.gradient, one, one, jnp.zeros_like(y), y),
        y,
        rtol=eps**0.75,
        slack_freedom=eps**-0.75,
        max_iterations=jnp.where(definite, max_iterations, 0),
    )

    new, y = problem.confine(x + prox.z @ whiten), jnp.where(prox.active, prox.y, 0)
    if problem.bounded:
        new = jnp.where(y[m:] > 0, problem.upper, jnp.where(y[m:] < 0, problem.lower, new))
    d = new - x
    violation = jnp.abs(problem.violation(problem.constraints(new)))
    feasible = jnp.all(violation <= eps**0.6 * point.row_scale * (1 + largest(d / point.size)))
    noise = 10 * eps * (jnp.abs(point.objective) + point.force)
    promised = dot(point.gradient, d) + 0.9 * dot(d, hessian @ d) + noise
    fell = problem.objective(new) - point.objective <= promised
    return QuadraticStep(new, y[:m], definite & prox.solved & feasible & fell, prox.iterations)
