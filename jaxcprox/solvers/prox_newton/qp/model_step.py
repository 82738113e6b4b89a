"""The full SQP step, for polyhedra on which ProxNewton's working set changes slowly."""

from typing import Any

import jax.numpy as jnp

from ....linalg import tolerances
from ....linalg.dense.matrices import columns, footprint, products_for_columns
from ....linalg.dense.schur import diagonal_of
from ....linalg.vectors import Flag, Rows, Vector, dot, some
from ....problem.standard_form import Point, Problem
from ....steps.qp.active_set import Result, active_set
from ....steps.qp.face import Mode
from ....steps.qp.interior_point import interior_point
from ....steps.qp.program import QP, Guess, is_convex, metric_at
from ....transforms.batching import cond_any
from ....transforms.lowering import Batch, lowered_call
from ...work import Work, counted, hessian_work, summed

# These constants are empirical choices.
_CURVATURE_ALLOWANCE = 0.9
"""A step d may change f by gᵀd plus this multiple of dᵀH d, where the model has ½.

Below 1, an unconstrained Newton step that passes still decreases f.
"""
_MAX_POLISHING_ITERATIONS = 50
_MATRICES = 4
"""The step holds about this many matrices of the order of the KKT matrix."""


def _skipped(x: Vector, y: Rows) -> tuple[Result, Work]:
    return Result(x, y, jnp.array(False), jnp.zeros((), int)), counted()


def _step(problem: Problem, point: Point, y: Rows, start: Vector) -> tuple[Result, Work]:
    x, yes, no = point.x, jnp.array(True), jnp.array(False)
    product = problem.hessian(x, y, jnp.ones_like(x[0]))
    hessian = columns(product, x, cost := footprint(product, x))
    gradient = lambda at: point.gradient + hessian @ (at - x)
    qp = QP.of(problem, point, hessian, gradient)
    unknown = Guess(start, y, jnp.zeros_like(qp.lower))
    guess, iterations = interior_point(qp, unknown, is_convex(hessian, tolerances.coarse(x)))
    limit = jnp.where(some(guess.x != start), _MAX_POLISHING_ITERATIONS, 0)
    size = jnp.maximum(point.size, jnp.abs(guess.x))
    mode = Mode(no, no, no, no, yes, metric_at(point._replace(size=size), diagonal_of(hessian)))
    found = active_set(qp, guess, mode, limit)
    new, y = (jnp.where(found.solved, a, b) for a, b in zip(found[:2], guess[:2], strict=True))

    d, before, after = new - x, point.objective, problem.objective(new)
    terms = jnp.abs(before) + jnp.abs(after) + dot(jnp.abs(point.gradient), jnp.abs(d))
    allowance = _CURVATURE_ALLOWANCE * jnp.abs(dot(d, hessian @ d))
    # By duality, removing the violation at x raises the objective by at most |y|ᵀ|violation|.
    # The factor of two is a margin.
    by_duality = 2 * dot(jnp.abs(y), jnp.abs(problem.violation(point.constraints)))
    most = jnp.minimum(dot(point.gradient, d) + allowance, by_duality)
    accepted = (limit > 0) & (after - before <= most + tolerances.inner(x) * terms)
    # Each iteration evaluates the rows, and so does the interior-point method's start.
    both = iterations + found.iterations
    work = counted(1, both + (iterations > 0).astype(int), 0, both)
    work = summed(work, hessian_work(problem, products_for_columns(x.size, cost)))
    return Result(new, y, accepted, both), work


def _planned(batch: Batch, *args: Any) -> tuple[Result, Work]:
    """A CPU takes the members in turn, since few of them want the step at once."""

    def step_if(wanted: Flag, problem: Problem, point: Point, y: Rows, start: Vector) -> Any:
        return cond_any(wanted, lambda: _step(problem, point, y, start), _skipped(point.x, y))

    problem = batch.member[1]
    matrices = (
        _MATRICES * (problem.lower.size + problem.num_rows) ** 2 * problem.lower.dtype.itemsize
    )
    return batch.run(step_if, batch.widths(lambda _: 1, lambda _: matrices), *args)


def model_step(
    problem: Problem, point: Point, y: Rows, start: Vector, wanted: Flag
) -> tuple[Result, Work]:
    """The solution of the QP model at `point`, if it is `wanted`, convex, and predicts f well.

    The iterations begin at `start`.
    """
    like = lambda _wanted, _problem, _point, y, start: _skipped(start, y)
    solve = lambda: lowered_call(_planned, like, wanted, problem, point, y, start)
    return cond_any(wanted, solve, _skipped(point.x, y))
