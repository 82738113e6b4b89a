"""A sequence of solves that differ in the regularizer, each starting from the last answers."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.vectors import Count, Scalar, Vector, finite
from ..problem.flat_regularizer import FlatRegularizer
from ..problem.standard_form import Problem
from ..solution import Status
from ..solvers import Solver
from ..transforms.trees import select
from .loop import Outcome, Start

Run = Callable[[Problem, Start, Count], Outcome]
"""One solve. The last argument is its place in the sequence."""


class _Last(NamedTuple):
    """The last solve that converged, and its differences from the one before."""

    start: Start
    weight: Scalar
    move: Vector
    stride: Scalar


def _predicted(problem: Problem, last: _Last, weight: Scalar) -> Start:
    """A start on the secant, for a linear model: elsewhere a path may jump between minima."""
    if problem.model is None or problem.num_rows or problem.regularizer.folded:
        return last.start
    x, share = last.start.x, jnp.clip(finite((weight - last.weight) / last.stride), 0, 2)
    return last.start._replace(x=problem.regularizer.stop_at_kink(x, x + share * last.move))


def along_path(
    run: Run,
    problem: Problem,
    solver: Solver,
    start: Start,
    weights: Float[Array, " k"],
    regularizer_at: Callable[[Count], FlatRegularizer],
) -> Outcome:
    """The outcomes, in the order given. `weights` says how strong each regularizer is."""

    def advance(last: _Last, index: Count) -> tuple[_Last, Outcome]:
        weight, own = (
            weights[index],
            dataclasses.replace(problem, regularizer=regularizer_at(index)),
        )
        outcome = run(own, _predicted(own, last, weight), index)
        x, state = outcome.best.x, outcome.carried or solver.init(problem, outcome.remembered)
        outcome = outcome._replace(carried=None)
        start = last.start._replace(x=x, y=outcome.best.y, scales=outcome.scales, state=state)
        following = _Last(start, weight, x - last.start.x, weight - last.weight)
        return select(outcome.status == int(Status.CONVERGED), following, last), outcome

    start, unknown = start._replace(certified=jnp.array(False)), jnp.nan * weights[0]
    first = _Last(start, unknown, jnp.zeros_like(start.x), unknown)
    return jax.lax.scan(advance, first, jnp.arange(weights.size))[1]
