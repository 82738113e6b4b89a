"""InteriorPoint."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.saddle.shifted import T
from ...linalg.vectors import Count, Flag
from ...problem.standard_form import Problem
from ...transforms.batching import update_any
from ...transforms.control import while_loop
from ...transforms.trees import select
from ..base import Iterate, Proposal, Solver, Work, counted
from .barrier import Barrier, Unknowns, limits_of, x_of
from .evaluation import evaluated
from .iteration import Settings, newton_step
from .phases import decided, started
from .polish import face_at
from .state import REFERENCES, Filter, Phase, Polish, Restoration, Schedule, State, Units


class _Run(NamedTuple):
    state: State
    work: Work
    passes: Count
    finished: Flag


class InteriorPoint(Solver):
    initial_barrier: float = T("MU", 1)
    bound_push: float = T("BP", 1e-2)
    fraction_to_boundary: float = 0.99
    max_corrections: int = 4
    max_refinements: int = int(T("NR", 10))
    adaptive: bool = eqx.field(default=bool(T("AD", 1)), static=True)

    second_order: ClassVar[bool] = True
    escapes_saddles: ClassVar[bool] = True
    refines: ClassVar[bool] = True

    def objection(self, problem: Problem) -> str | None:
        return None if problem.regularizer.elastic else "takes only `L1` and `ElasticNet` as regularizers"

    def init(self, problem: Problem, previous: Any = None) -> State:
        limits = limits_of(problem)
        present = Barrier.of(problem, limits).present
        x, y, sides = jnp.zeros_like(problem.lower), jnp.zeros_like(problem.row_lower), jnp.zeros(present.shape, limits.dtype)
        zero, none, blank = jnp.zeros((), x.dtype), jnp.zeros((), int), Unknowns(sides[0], y, sides, sides)
        threshold = zero + tolerances.epsilon(x) ** T("TH", 0.5)
        return State(
            phase=none + int(Phase.START),
            warm=jnp.array(previous is not None),
            limits=limits,
            current=blank,
            saved=blank,
            units=Units(x, y, zero, zero, zero),
            curvature=x,
            schedule=Schedule(zero, jnp.array(True), jnp.zeros(REFERENCES, x.dtype), zero),
            filter=Filter.empty(x),
            regularisation=zero,
            short_steps=none,
            lowest_error=zero + jnp.inf,
            idle_steps=none,
            restoration=Restoration(zero, zero),
            polish=Polish(threshold, sides > 0, none, zero, zero, none > 0, none, none, none),
            starts=none,
            steps=none,
        )

    def remember(self, state: State) -> dict[str, Any]:
        return {}

    def steps_taken(self, state: State) -> Count:
        return jnp.maximum(state.steps, 1)

    def step(self, problem: Problem, iterate: Iterate, state: State) -> Proposal:
        n, starting = problem.lower.size, state.is_in(Phase.START)
        # The loop may have forgiven some rows, and has moved the bounds that are singular.
        given = limits_of(problem)
        limits = jnp.where(starting & (jnp.arange(given.shape[1]) >= n), given, state.limits)
        regular = (given == limits) | (jnp.arange(given.shape[1]) >= n)
        barrier, state = Barrier.of(problem, limits), state._replace(limits=limits, steps=0 * state.steps)
        regular = jnp.pad(regular, ((0, len(barrier.present) - 2), (0, 0)), constant_values=True)
        state = select(starting, started(problem, barrier, state, iterate.point, iterate.y, self.bound_push, self.initial_barrier), state)
        settings = Settings(self.fraction_to_boundary, self.max_corrections, self.max_refinements)

        live = iterate.live & (~iterate.stationary | (starting & ~state.warm))

        def running(run: _Run) -> Flag:
            return live & ~run.finished & (run.state.steps < iterate.allowance) & (run.passes < 3 * iterate.allowance + 5)

        def advance(run: _Run) -> _Run:
            state = run.state
            state = state._replace(polish=state.polish._replace(active=state.polish.active & regular))
            present = barrier.without_objective(state.is_in(Phase.RESTORATION))
            here = evaluated(problem, present, state)
            face = face_at(barrier, here, state.curvature, iterate.tol)
            resumed = (run.passes == 0) & ~starting & (iterate.allowance > 1)
            state, moved, finished = decided(barrier, state, here, face, self.adaptive, resumed)
            stepping = running(run) & ~moved & ~finished
            step = lambda old: newton_step(problem, present, old[0], here, face, settings, stepping)
            state, work = update_any(stepping, step, (state, counted()))
            return _Run(state, jax.tree.map(jnp.add, run.work, work), run.passes + 1, finished)

        end = while_loop(running, advance, _Run(state, counted(), jnp.zeros((), int), jnp.array(False)))
        state = end.state
        x = x_of(problem, barrier, state.current.v)
        residual = problem.constraints(x) - state.current.v[n:]
        y = jnp.where(state.is_in(Phase.RESTORATION), residual / state.units.rows / state.units.rows, state.current.y)
        violation = problem.violation(residual + state.current.v[n:])
        y = jnp.where(state.is_in(Phase.RESTORATION) & (y * violation < 0), 0, y)
        first = state.is_in(Phase.POLISH) & (state.polish.proposals == 1) & (state.polish.attempts == 0)
        progressed = jnp.where(iterate.stationary, live & (state.polish.escapes > 0), ~end.finished | first)
        return Proposal(x, y, state, progressed, end.work)
