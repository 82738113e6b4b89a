"""InteriorPoint: a primal-dual barrier method with a filter line search, and an exact finish.

Andreas Wächter and Lorenz T. Biegler, "On the implementation of an interior-point filter
line-search algorithm for large-scale nonlinear programming", Mathematical Programming 106 (2006).

Each step solves Newton's equations for the barrier problem, with the Hessian shifted until the
inertia is that of a minimiser. If the line search is blocked, feasibility restoration reduces the
violation alone. Near a solution, Newton's method on the active set puts x exactly on its bounds.

An interior iterate cannot pass the KKT test, so the loop sees a point only when that polish is
done, or when it records or shows each step. `docs/interior-point.md` lists the departures.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.vectors import Count, Flag, Rows, Vector, some
from ...problem.standard_form import Problem
from ...transforms.batching import update_any
from ...transforms.control import while_loop
from ...transforms.trees import select
from ..base import UNMOVED_STEPS, Iterate, Proposal, Solver
from ..settings import COUNT, FINITE, FLAG, FRACTION, POSITIVE, POSITIVE_COUNT, check_range
from ..work import Work, counted, jacobian_work, summed
from .barrier import Barrier, limits_of, x_of
from .evaluation import Local, evaluated
from .iteration import newton_step
from .phases import decided
from .polish import face_at
from .start import pins_of, started
from .state import Phase, Settings, State

_FAR_OFF = 1e-2
"""A row that misses by this share of its first unit is clearly violated."""
_PASSES_PER_STEP = 6
"""The limit on evaluations for each step that is allowed. A change of phase takes one or two."""


class _Run(NamedTuple):
    state: State
    work: Work
    passes: Count
    finished: Flag
    paused: Flag
    """Whether the data's rounding seems to make the rows contradictory. The loop mends that."""


def _multipliers(problem: Problem, state: State, x: Vector) -> Rows:
    """In restoration they are the weights that may show the rows to be infeasible."""
    c, unit = problem.constraints(x), state.units.rows
    violation, restoring = problem.violation(c), state.is_in(Phase.RESTORATION)
    weights = (c - state.current.v[x.size :]) / unit / unit
    y = jnp.where(restoring, jnp.where(weights * violation < 0, 0, weights), state.current.y)
    # The loop has not seen what disproves such evidence, which huge multipliers can be too.
    gave_up = restoring | (state.handed_over & some(jnp.abs(violation) > _FAR_OFF * unit))
    return jnp.where(gave_up & state.restoration.disproved & problem.curved, 0, y)


def _with_contradictions(problem: Problem, state: State, here: Local) -> tuple[State, Flag]:
    """The state with that count, and whether to pause."""
    if problem.data_epsilon <= tolerances.epsilon(here.x):
        return state, jnp.array(False)
    error, judged = here.primal_error, jnp.isfinite(state.expected_error)
    left = (error > state.expected_error) & (error > tolerances.fine(error))
    left &= error < 10 * problem.data_epsilon
    count = jnp.where(left, state.contradictions + 1, jnp.where(judged, 0, state.contradictions))
    state = state._replace(contradictions=count, expected_error=jnp.full_like(error, jnp.inf))
    return state, left & (count == UNMOVED_STEPS)


class InteriorPoint(Solver):
    """A barrier method on a sparse factorisation, for problems with many constraints.

    It takes every kind of constraint, with `L1`, `ElasticNet` or no regularizer.

    Args:
        initial_barrier: The first barrier parameter, relative to the change in the objective when
            a variable moves by its size.
        bound_push: How far the start is moved inside its bounds, relative to its size or to the
            room between them.
        fraction_to_boundary: The share of the distance to a limit that a step may cover at first.
            It tends to 1 as the barrier parameter falls.
        max_corrections: The limit on second-order corrections in one line search.
        max_refinements: The limit on iterations of refinement in one linear solve.
        adaptive: Whether the barrier parameter may change at every step. With False it falls only
            when its barrier problem is solved. It is static.
    """

    initial_barrier: float = 10.0
    bound_push: float = 1e-2
    fraction_to_boundary: float = 0.99
    max_corrections: int = 4
    max_refinements: int = 20
    adaptive: bool = eqx.field(default=True, static=True)

    second_order: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_range(self, POSITIVE, "initial_barrier")
        check_range(self, FRACTION, "bound_push", "fraction_to_boundary")
        check_range(self, COUNT, "max_corrections")
        check_range(self, POSITIVE_COUNT, "max_refinements")
        check_range(self, FINITE, "initial_barrier", "max_corrections", "max_refinements")
        check_range(self, FLAG, "adaptive")

    def settings(self, like: Vector) -> Settings:
        real = lambda value: jnp.asarray(value).astype(like.dtype)
        return Settings(
            initial_barrier=real(self.initial_barrier),
            bound_push=real(self.bound_push),
            fraction_to_boundary=real(self.fraction_to_boundary),
            max_corrections=jnp.asarray(self.max_corrections).astype(int),
            max_refinements=jnp.asarray(self.max_refinements).astype(int),
            adaptive=bool(self.adaptive),
        )

    def objection(self, problem: Problem) -> str | None:
        return (
            None
            if problem.regularizer.elastic
            else "takes no regularizer but `L1` and `ElasticNet`"
        )

    def may_be_at_saddle(self, problem: Problem) -> bool:
        return not problem.convex

    def init(self, problem: Problem, previous: Any = None) -> State:
        return State.before(problem, warm=previous is not None)

    def remember(self, state: State) -> dict[str, Any]:
        return {}

    def steps_taken(self, state: State) -> Count:
        return jnp.maximum(state.steps, 1)

    def step(self, problem: Problem, iterate: Iterate, state: State) -> Proposal:
        point, n = iterate.point, iterate.point.x.size
        # If the rows need a masked entry after all, the solve starts again with none held.
        pinned = jnp.isfinite(state.pins)
        needed = some(pinned & (point.unconverged | state.is_in(Phase.RESTORATION)))
        settings = self.settings(point.x)
        starting = state.is_in(Phase.START) | (needed & state.handed_over)
        # The loop may have forgiven some rows. It has also moved each bound at which the gradient
        # is infinite, and the polish must keep off those.
        given = limits_of(problem)
        is_row = jnp.arange(given.shape[1]) >= n
        limits = jnp.where(starting & is_row, given, state.limits)
        pins = jnp.where(state.starts == 0, pins_of(Barrier.of(problem, given), point), jnp.inf)
        pins = jnp.where(starting, pins, state.pins)
        state = state._replace(limits=limits, pins=pins, steps=0 * state.steps)
        pins = jnp.pad(pins, (0, problem.num_rows), constant_values=jnp.inf)
        barrier = Barrier.of(problem, jnp.where(jnp.isfinite(pins), pins, limits))
        singular = jnp.pad((given != limits) & ~is_row, ((0, len(barrier.present) - 2), (0, 0)))
        state = select(
            starting, started(problem, barrier, state, point, iterate.y, settings), state
        )
        # The polish has already looked for negative curvature, unless the start itself passed.
        live = iterate.live & (~iterate.stationary | (starting & ~state.warm))

        def running(run: _Run) -> Flag:
            within = (run.state.steps < iterate.allowance) & (
                run.passes // _PASSES_PER_STEP < iterate.allowance
            )
            return live & ~run.finished & ~run.paused & within

        def advance(run: _Run) -> _Run:
            polish = run.state.polish
            state = run.state._replace(polish=polish._replace(active=polish.active & ~singular))
            present = barrier.without_objective(state.is_in(Phase.RESTORATION))
            here = evaluated(problem, present, state)
            face = face_at(barrier, here, state.curvature, jnp.asarray(iterate.tol))
            refused = (run.passes == 0) & state.handed_over & ~starting
            state, moved, finished = decided(
                barrier, state, here, face, settings, refused, problem.curved
            )
            state, pauses = _with_contradictions(problem, state, here)
            stepping = running(run) & ~moved & ~finished & ~pauses
            step = lambda old: newton_step(problem, present, old[0], here, face, settings, stepping)
            state, work = update_any(stepping, step, (state, counted()))
            work = summed(run.work, work)
            return _Run(state, work, run.passes + 1, finished, pauses)

        end = while_loop(
            running, advance, _Run(state, counted(), jnp.zeros((), int), *[jnp.array(False)] * 2)
        )
        state, polish = end.state._replace(handed_over=end.finished), end.state.polish
        evaluations = counted(
            constraint_evaluations=end.passes + 1, gradient_evaluations=end.passes
        )
        work = summed(end.work, evaluations, jacobian_work(problem, end.passes))
        x = x_of(problem, barrier, state.current.v)
        first = state.is_in(Phase.POLISH) & (polish.proposals == 1) & (polish.attempts == 0)
        progressed = jnp.where(
            iterate.stationary, live & (polish.escapes > 0), ~(end.finished | end.paused) | first
        )
        refined = end.finished & state.is_in(Phase.POLISH)
        return Proposal(x, _multipliers(problem, state, x), state, progressed, work, None, refined)
