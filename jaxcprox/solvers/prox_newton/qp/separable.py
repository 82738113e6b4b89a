"""The whole of ProxNewton for a separable quadratic over a box with one row."""

from typing import Any

import jax.numpy as jnp

from ....linalg import tolerances
from ....linalg.vectors import Flag, Vector, clip, dot, largest, ratio, smallest, some
from ....problem.standard_form import Problem
from ....steps.merit import objective_noise
from ....steps.qp.program import metric_at
from ....steps.second_order import CLEAR_DECREASE, with_perturbed_gradient
from ....transforms.batching import cond_any
from ...base import Iterate, Proposal, counted
from .base import QPSolver
from .knapsack import Knapsack, nearest


def _along_concave_entry(
    knapsack: Knapsack, active: Flag, z: Vector, gradient: Vector, curvature: Vector, size: Vector
) -> Vector:
    """The minimiser on the line that moves the most concave free entry and keeps an active row.

    On a face with one row, the objective is convex only if it is so along this line.
    """
    w, a, lower, upper, low, high = knapsack
    free = (lower < z) & (z < upper)
    concavity = jnp.where(free, curvature * size**2, 0)
    chosen = (jnp.arange(z.size) == jnp.argmin(concavity)) & (concavity < 0)
    d, others = jnp.where(chosen, size, 0), jnp.where(free & ~chosen & active, w * a, 0)
    pinned = active & (dot(a, d) != 0) & (dot(a, others) == 0)
    d = jnp.where(pinned, 0, d - dot(a, d) * ratio(others, dot(a, others)))
    d = jnp.where(dot(gradient, d) > 0, -d, d)

    values, move = jnp.append(z, dot(a, z)), jnp.append(d, jnp.where(active, 0, dot(a, d)))
    limits = jnp.where(move > 0, jnp.append(upper, high), jnp.append(lower, low))
    reach = jnp.where(move == 0, jnp.inf, ratio(jnp.abs(limits - values), jnp.abs(move)))
    newton = ratio(jnp.abs(dot(gradient, d)), jnp.maximum(dot(d, curvature * d), 0))
    newton = jnp.where(dot(d, curvature * d) < 0, jnp.inf, newton)
    length = jnp.minimum(newton, smallest(reach, 1 / tolerances.fine(z)))
    return jnp.where(reach[:-1] <= length, limits[:-1], clip(z + length * d, lower, upper))


class SeparableQP(QPSolver):
    """With positive curvatures, one scalar root is the solution.

    Any other entry gets a tiny curvature in its place. That model lies above f, so the step still
    descends, and for a linear f it ends on a vertex.
    """

    def may_be_at_saddle(self, problem: Problem) -> Flag:
        assert problem.constant_hessian is not None
        return some(problem.constant_hessian < 0)

    def init(self, problem: Problem, previous: Any = None) -> None:
        return None

    def step(self, problem: Problem, iterate: Iterate, state: None) -> Proposal:
        point, saddle_check, curvature = iterate.point, iterate.stationary, problem.constant_hessian
        assert curvature is not None
        x, (a,), concave = point.x, problem.dense_jacobian(point.x), some(curvature < 0)
        live = iterate.live & (concave | ~saddle_check)
        floor = tolerances.fine(x) * metric_at(point, curvature)
        w, offset = 1 / jnp.where(curvature > 0, curvature, floor), point.constraints[0] - dot(a, x)
        low, high = problem.row_lower[0] - offset, problem.row_upper[0] - offset
        knapsack = Knapsack(w, a, problem.lower, problem.upper, low, high)
        perturbed = with_perturbed_gradient(
            problem, point, iterate.y, point.gradient_scale, saddle_check
        )
        root = nearest(knapsack, x - w * perturbed.gradient, live)
        gradient = point.gradient + curvature * (root.z - x) + root.y * a
        descend = lambda: _along_concave_entry(
            knapsack, root.active, root.z, gradient, curvature, point.size
        )
        z = cond_any(concave & live, descend, root.z)

        d, miss = z - x, dot(a, root.z) - root.limit
        decrease, noise = -dot(d, point.gradient + curvature * d / 2), objective_noise(point)
        escaped = live & (decrease > CLEAR_DECREASE * noise)
        # If the set is empty, the sign of the miss is Farkas's certificate.
        empty = jnp.abs(miss) > tolerances.roundoff(x) * dot(jnp.abs(a), jnp.abs(root.z))
        y = jnp.where(empty & (largest(d) == 0), jnp.sign(miss), root.y)[None]
        stays = saddle_check & ~escaped
        return Proposal(
            x=jnp.where(stays, x, z),
            y=jnp.where(stays, iterate.y, y),
            state=None,
            progressed=~stays & (decrease > noise),
            work=counted(subproblem_iterations=root.iterations),
            refined=~some(curvature <= 0),
        )
