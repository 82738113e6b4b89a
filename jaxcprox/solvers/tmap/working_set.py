"""Our addition for the loss of a linear model: iterations on the columns of a working set.

The loop's KKT test is then the only pass over the whole matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.dense.gram import weighted_gram
from ...linalg.operator import Restriction, Samples
from ...linalg.tolerances import epsilon
from ...linalg.vectors import Count, Flag, Scalar, Vector, largest, ratio
from ...problem.model import Fit, LinearModel
from ...steps.merit import objective_noise
from ...transforms.batching import update_any
from ...transforms.control import inner_loop
from ...transforms.trees import select
from ..base import NEWTON_RATE, NOTHING_TO_GAIN
from .active_set import Gram
from .iteration import Iteration, Step
from .newton import Direction
from .partition import Partition, partition_at
from .screening import WorkingSet

_PRECONDITIONER_FLOOR = 1e-6
"""The share of the metric that keeps CG's preconditioner positive where a loss is flat."""
_RADIUS_SHARE, _RADIUS_FACTOR = 0.03, 4.0
"""With a concave penalty, CG stops at this share of an entry's size, or at this multiple of a
gradient step if that is longer. Both are empirical choices."""
_SUMS = "decrease", "trials", "products", "factorisations", "gradients"
"""The fields of a `Step` that add up over iterations."""


class _State(NamedTuple):
    step: Step
    """The sum of the steps so far."""
    scores: Samples
    length: Scalar
    """Of the last step, relative to the size of x."""
    iterations: Count
    done: Flag


def direction_on(
    iteration: Iteration,
    model: LinearModel,
    part: Restriction,
    partition: Partition,
    fit: Fit,
    gram: Array | None,
) -> Direction:
    """The Newton step on the columns in `part`. `gram` is its matrix, if that is constant."""
    (A, _, columns), loss, point = part, model.loss, iteration.iterate.point
    if columns is not None and iteration.solver.max_rounds:
        gram = weighted_gram(columns, fit.curvature, loss.fit_intercept) if gram is None else gram
        return iteration.by_factorisation(partition, Gram(gram), exact=loss.quadratic)[0]
    A, diagonal = A.only(partition.free), partition.metric
    if iteration.solver.scaled and (partition.rays or not loss.quadratic):
        diagonal = A.spread(fit.curvature, loss.fit_intercept) + _PRECONDITIONER_FLOOR * diagonal
    # float32 products lose the curvature of nearly dependent columns, which a stall may show.
    ordinary = (iteration.iterate.stalled_steps == 0) & ~jnp.asarray(iteration.iterate.exact)
    A, in_scores = A.for_directions(ordinary), model.hessian(fit)
    hessian = lambda v: A.rmv(in_scores(A.mv(v))) if gram is None else v @ gram
    size = jnp.sqrt(largest(point.curvature * point.size))
    size = jnp.where(size > 0, size, 1)
    if partition.r.folds:
        radius = jnp.maximum(_RADIUS_SHARE * size, _RADIUS_FACTOR * iteration.residual)
    else:  # The problem is convex, so the radius only keeps the step finite.
        radius = size / epsilon(size)
    weight = None if partition.rays or partition.r.folds else iteration.solver.overshoot_weight
    return iteration.by_cg(partition, hessian, diagonal, radius, weight)


def solved_on(
    outer: Iteration,
    model: LinearModel,
    whole: Partition,
    margin: Vector,
    working: WorkingSet,
    max_iterations: int,
    part: Restriction,
) -> Step:
    """Iterate on the columns in `part` until a step would gain no digit.

    If the working set is not complete, its solution is of no use, and one iteration is enough.
    """
    (A, packing, columns), iterate, loss = part, outer.iterate, model.loss
    point, first_fit = iterate.point, iterate.point.fit
    assert first_fit is not None
    r, used, x = whole.r.packed(packing), packing.gather(working.used), packing.gather(point.x)
    vectors = point.gradient, whole.metric, margin, point.size
    first_gradient, metric, margin, size = map(packing.take, vectors)
    gram = None
    if loss.quadratic and columns is not None:
        gram = weighted_gram(columns, first_fit.curvature, loss.fit_intercept)
    exact = gram is not None and outer.solver.max_rounds > 0

    def advance(state: _State) -> _State:
        last, scores, later = state.step, state.scores, state.iterations > 0

        def differentiated(_: object) -> tuple[Vector, Fit]:
            slopes, fit = model.fitted(scores)
            gradient = model.without_constants(A.rmv(slopes), packing)
            return gradient + r.concave_gradient(last.x), fit

        gradient, fit = update_any(later, differentiated, (first_gradient, first_fit))
        partition, residual = partition_at(r, last.x, gradient, metric, margin, used)
        residual = jnp.where(later, residual, outer.residual)
        error = iterate.error * ratio(residual, outer.residual)
        present = iterate._replace(
            error=error, live=~state.done & ~(later & (error <= NOTHING_TO_GAIN * iterate.goal))
        )
        iteration = Iteration(
            outer.solver, present, outer.objective_scale, residual, last.damping_factor
        )
        direction, value = (
            direction_on(iteration, model, part, partition, fit, gram),
            loss.mean(scores),
        )

        def smooth_decrease(new: Vector) -> tuple[Scalar, Samples]:
            moved = loss.shifted(scores + A.only(new != last.x).mv(new - last.x))
            return value - loss.mean(moved), moved

        step, scores = iteration.line_search(partition, direction, smooth_decrease, scores, exact)
        length = largest((step.x - last.x) / size)
        rate = jnp.minimum(ratio(length, state.length), 1)
        solved = (rate * length <= iterate.tol) & (rate * error <= iterate.goal)
        no_gain = later & (rate > NEWTON_RATE) & (step.decrease <= objective_noise(point))
        done = solved | no_gain | ~working.complete | ~(length > 0)
        done |= state.iterations + 1 >= max_iterations
        step = step._replace(
            gradients=later.astype(int), trace=select(present.live, step.trace, last.trace)
        )
        step = step._replace(**{name: getattr(last, name) + getattr(step, name) for name in _SUMS})
        return _State(step, scores, length, state.iterations + 1, done)

    zero, none = jnp.zeros_like(outer.residual), jnp.zeros((), int)
    start = _State(outer.still(x), first_fit.scores, zero, none, ~iterate.live)
    step = inner_loop(lambda state: ~state.done, advance, start, hoist=False).step
    return step._replace(x=packing.scatter(step.x, point.x))
