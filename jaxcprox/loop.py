"""The one outer loop. A solver proposes points; this loop evaluates them and has them judged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .batching import when
from .linalg.vectors import Count, Flag, Rows, Scalar, Vector
from .problem import kkt
from .problem.evaluate import evaluate, gradients_per_point
from .problem.standard_form import Problem
from .solution import KKT, History, Stats
from .solvers.base import Iterate, Proposal, Solver, Work, counted
from .stopping import RUNNING, Judged, Referee, Standing
from .trees import select


class Start(NamedTuple):
    x: Vector
    y: Rows
    unit: Vector
    state: Any
    certified: Flag
    """Whether an earlier solve converged here."""


class Outcome(NamedTuple):
    best: Judged
    status: Count
    stats: Stats
    history: History | None
    state: Any


class _Carry(NamedTuple):
    proposal: Proposal
    standing: Standing
    steps: Count
    work: Work
    anchor: Vector
    """The last finite point."""
    history: Float[Array, "rows 4"]


def _inside(problem: Problem, x: Vector) -> Vector:
    """x, moved a little off any bound that it lies on."""
    room = 1e-2 * jnp.minimum(jnp.maximum(jnp.abs(x), 1), problem.upper - problem.lower)
    return jnp.where(x <= problem.lower, x + room, jnp.where(x >= problem.upper, x - room, x))


def run(
    problem: Problem,
    solver: Solver,
    start: Start,
    *,
    tolerance: kkt.Tolerance,
    max_steps: Count,
    history_length: int = 0,
    report: Callable[[Count, Scalar, KKT, Flag], None] | None = None,
) -> Outcome:
    """Step from `start` until the KKT test holds or a failure is established."""
    tol, referee = tolerance.aim, Referee(problem, tolerance, max_steps, start.x, start.certified)

    def advance(carry: _Carry) -> _Carry:
        proposal, last = carry.proposal, carry.standing
        x = problem.snap(proposal.x, proposal.y, tol * start.unit)
        point = evaluate(problem, x, start.unit)
        here, error = referee.judge(point, proposal.y)
        standing = referee.update(last, proposal, point, here, error, carry.steps)
        # In a batch, a member that has finished still passes through here.
        running = last.status == RUNNING
        goes_on, finite = running & (standing.status == RUNNING), standing.retreats == 0
        if report is not None:
            figures = (here.objective, here.kkt), (last.best.objective, last.best.kkt)
            report(carry.steps, *select(running, *figures), goes_on)

        stepping = finite & goes_on
        iterate = Iterate(point, here.y, error, tol, standing.idle, stepping)
        retreat = proposal._replace(x=(x + carry.anchor) / 2, work=counted())
        following = when(stepping, lambda: solver.step(problem, iterate, proposal.state), retreat)
        history = carry.history
        if history_length:
            history = history.at[carry.steps].set(jnp.stack([here.objective, *here.kkt]))
        return _Carry(
            proposal=following,
            standing=standing,
            steps=carry.steps + stepping.astype(int),
            work=jax.tree.map(jnp.add, carry.work, following.work),
            anchor=jnp.where(finite, x, carry.anchor),
            history=history,
        )

    # An infinite weight makes r infinite off zero. A prox of no length moves x into its domain.
    x = problem.confine(problem.penalty.prox(start.x, jnp.zeros_like(start.x)))
    carry = _Carry(
        proposal=Proposal(x, start.y, start.state, jnp.array(True), counted()),
        standing=Standing.before(x, start.y),
        steps=jnp.zeros((), int),
        work=counted(),
        anchor=_inside(problem, x),
        history=jnp.full((history_length, len(History._fields)), jnp.nan, x.dtype),
    )
    carry = jax.lax.while_loop(lambda carry: carry.standing.status == RUNNING, advance, carry)

    end = carry.standing
    work, gradients = carry.work, gradients_per_point(problem) * end.points
    with_rows = end.points * int(problem.num_rows > 0)
    stats = Stats(
        steps=carry.steps,
        function_evaluations=gradients + work.function_evaluations,
        gradient_evaluations=gradients,
        constraint_evaluations=with_rows + work.constraint_evaluations,
        jacobian_evaluations=with_rows,
        hessian_products=work.hessian_products,
        subproblem_iterations=work.subproblem_iterations,
        cg_iterations=work.cg_iterations,
    )
    history = History(*carry.history.T) if history_length else None
    return Outcome(end.best, end.status, stats, history, carry.proposal.state)
