"""The point on the central path at a given barrier parameter."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ..linalg import tolerances
from ..linalg.vectors import Count, Flag, Rows, Scalar, Vector, largest
from ..problem.evaluate import Effort, evaluate
from ..problem.scales import Scales
from ..problem.standard_form import Problem
from ..solvers import InteriorPoint
from ..solvers.interior_point.barrier import Barrier, Unknowns
from ..solvers.interior_point.evaluation import evaluated
from ..solvers.interior_point.iteration import newton_step
from ..solvers.interior_point.phases import decided
from ..solvers.interior_point.polish import face_at
from ..solvers.interior_point.start import started
from ..solvers.interior_point.state import Phase, State
from ..transforms.batching import update_any
from ..transforms.control import while_loop
from ..transforms.lowering import Batch, lowered_call
from ..transforms.trees import select

_MAX_PASSES = 200


class Centre(NamedTuple):
    unknowns: Unknowns
    found: Flag
    size: Vector
    typical_weight: Vector
    """A curvature for each variable that its terms suggest."""


class _Run(NamedTuple):
    state: State
    best: Centre
    error: Scalar
    passes: Count
    finished: Flag


def centre_near(
    problem: Problem, x: Vector, y: Rows, scales: Scales, mu: Scalar, live: Flag
) -> Centre:
    """Solve the barrier problem at `mu`, from a solution (x, y) of the problem itself."""
    return lowered_call(_planned, _outline, problem, x, y, scales, mu, live)


def _outline(problem: Problem, x: Vector, *_: Any) -> Centre:
    problem.exercise()
    return Centre(State.before(problem, warm=False).current, jnp.array(False), x, x)


def _planned(batch: Batch, *args: Any) -> Centre:
    return batch.run(_centre, batch.widths(lambda axis: axis.size), *args)


def _centre(problem: Problem, x: Vector, y: Rows, scales: Scales, mu: Scalar, live: Flag) -> Centre:
    settings, no, tol = (
        InteriorPoint().settings(x),
        jnp.array(False),
        jnp.full_like(mu, tolerances.half_digits(x)),
    )
    point = evaluate(problem, x, y, scales, tol, Effort(no, no, no, differences=False)).point
    state = State.before(problem, warm=False)
    state = state._replace(polish=state.polish._replace(threshold=0 * mu), least_mu=mu)
    barrier, n = Barrier.of(problem, state.limits), x.size
    state = started(problem, barrier, state, point, y, settings)

    def advance(run: _Run) -> _Run:
        state, at = run.state, run.state.current
        present = barrier.without_objective(state.is_in(Phase.RESTORATION))
        here = evaluated(problem, present, state)
        off_centre = largest(barrier.masked(at.d * at.z / mu - 1))
        error = jnp.maximum(off_centre, jnp.maximum(here.primal_error, here.dual_error))
        error = jnp.where(state.is_in(Phase.BARRIER) & here.finite, error, jnp.inf)
        size = here.size[:n]
        centre = Centre(
            at,
            error <= tolerances.coarse(x),
            size,
            (here.terms[:n] + tol * here.scale / size) / size,
        )
        done = (error <= tolerances.fine(x)) | (run.best.found & ~(error < run.error / 2))
        best, error = select(error < run.error, (centre, error), (run.best, run.error))

        face = face_at(barrier, here, state.curvature, tol)
        state, moved, finished = decided(barrier, state, here, face, settings, no, curved=False)
        finished |= done | state.is_in(Phase.POLISH)
        stepping = running(run) & ~moved & ~finished
        step = lambda old: newton_step(problem, present, old, here, face, settings, stepping)[0]
        return _Run(update_any(stepping, step, state), best, error, run.passes + 1, finished)

    running = lambda run: live & ~run.finished & (run.passes < _MAX_PASSES)
    blank = Centre(state.current, no, point.size, 1 / point.size**2)
    return while_loop(
        running, advance, _Run(state, blank, mu + jnp.inf, jnp.zeros((), int), no)
    ).best
