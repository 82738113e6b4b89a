"""What the loop asks of a solver."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..linalg.vectors import Count, Flag, Rows, Scalar, Vector
from ..problem.standard_form import Point, Problem
from .settings import FLAG, check_range
from .work import Work as Work
from .work import counted as counted

FIRST_ORDER_STEPS = 20_000
NEWTON_RATE = 0.6
"""A Newton step that is not below this share of the one before it is rounding error."""
UNMOVED_STEPS = 3
"""If so many Newton steps in a row leave a tiny violation, the rows contradict each other."""
NOTHING_TO_GAIN = 1e-3
"""A residual that is this share of `tol` times its terms leaves a Newton step nothing to gain."""


class Iterate(NamedTuple):
    """An evaluated point, from which to step."""

    point: Point
    y: Rows
    error: Scalar
    """The largest KKT residual, as a move relative to the size of x."""
    goal: Scalar
    """About the error at which the KKT test will hold."""
    stalled_steps: Count
    """How many steps in a row have made no progress."""
    live: Flag
    """False for a member of a batch that has finished: under `vmap` it takes the step anyway."""
    stationary: Flag
    """Whether the point has passed, and the step is only to look for negative curvature."""
    tol: Scalar | float = 1e-8
    allowance: Count | int = 1
    """How many steps a solver may take before the loop must see its point."""
    tracing: bool = False
    """Whether `Proposal.trace` is wanted. Otherwise the loop drops it."""
    exact: Flag | bool = False
    """Whether the point has passed, and is to be confirmed by an accurate Newton step with the full
    radius. It is the constant False unless the solver `has_newton_step`."""

    def budget(self, iterations: ArrayLike) -> Count:
        """The cap for an inner loop, so that a finished member keeps no other waiting."""
        return jnp.where(self.live, iterations, 0)


class Proposal(NamedTuple):
    """The next point, which the loop evaluates and judges."""

    x: Vector
    """Within the bounds."""
    y: Rows
    """The rows' multipliers, or weights that show the rows to be infeasible."""
    state: Any
    progressed: Flag
    """Whether the solver's own measure improved by more than rounding."""
    work: Work
    trace: dict[str, Any] | None = None
    """A scalar for each of the solver's `traced_names`, about the step from the iterate."""
    refined: Flag | bool = False
    """Whether it ended with accurate Newton steps, and another would move x by less than `tol`."""


class Solver(eqx.Module):
    """A method. Its fields are its constants. It proposes points, and never sets a status."""

    default_max_steps: ClassVar[int] = 3000
    needs_safeguard: ClassVar[bool] = False
    """Whether to run it within `Safeguarded`, for the verdicts of infeasible and unbounded."""
    second_order: ClassVar[bool] = False
    """Whether it takes Newton steps."""

    @property
    def traced_names(self) -> tuple[str, ...]:
        """The keys of `Proposal.trace`."""
        return ()

    @property
    def point_names(self) -> tuple[str, ...]:
        """The keys of `point_trace`."""
        return ()

    def point_trace(
        self, problem: Problem, point: Point, steps: Count, previous: dict[str, Array]
    ) -> dict[str, ArrayLike]:
        """What the trace records of each point, the last one too. `previous` is the row before."""
        return {}

    @property
    def safeguarded(self) -> bool:
        return self.needs_safeguard

    def has_newton_step(self, problem: Problem) -> bool:
        """Whether `step` heeds `Iterate.exact`."""
        return self.second_order

    def may_be_at_saddle(self, problem: Problem) -> Flag | bool:
        """Whether it wants a `stationary` iterate. It then reports progress only if it escaped."""
        return False

    def steps_taken(self, state: Any) -> Count | int:
        """How many steps the last call of `step` took. It is at least one."""
        return 1

    def setup_work(self, problem: Problem) -> Work:
        """What it cost to compute the problem's constant derivatives, before the first step."""
        jacobian, hessian = problem.constant_jacobian, problem.constant_hessian
        return counted(
            hessian_products=0 if hessian is None else hessian.size // len(hessian),
            gradient_evaluations=int(hessian is not None),
            jacobian_evaluations=int(jacobian is not None),
        )

    def prepared(self, problem: Problem, shared: bool) -> Problem:
        """The problem with what repays computing once. Many solves may have it `shared`."""
        return problem

    def suits_batches(self, problem: Problem) -> bool:
        """Whether an accelerator solves a path sooner side by side, with no warm starts."""
        return False

    def footprint(self, problem: Problem, own: Problem) -> int:
        """About the bytes that a member of a batch needs. `own` flags the leaves that are its own.

        A batch that needs too many runs in waves. Zero means that it is not known.
        """
        return 0

    def objection(self, problem: Problem) -> str | None:
        """Why the problem is outside this method's class, as "takes only …". None if it is not."""
        return None

    @abc.abstractmethod
    def init(self, problem: Problem, previous: Any = None) -> Any:
        """The state before the first step.

        `previous` is what a warm start's solver chose to `remember`. It may be another method's.
        """

    def remember(self, state: Any) -> Any:
        """What a Solution keeps of the final state, for a warm start. By default, all of it.

        Solutions are pickled, so this library's methods return a plain dictionary of arrays, whose
        keys begin with the method's name and never change.
        """
        return state

    def carried(self, state: Any) -> Any:
        """The first state of a path's next solve, or None if `init` should make it.

        It may hold what is too large to `remember` for every weight.
        """
        return None

    @abc.abstractmethod
    def step(self, problem: Problem, iterate: Iterate, state: Any) -> Proposal:
        """One step."""


class FirstOrderSolver(Solver):
    """A published first-order method. It runs within `Safeguarded` unless that is turned off."""

    safeguard: bool = eqx.field(default=True, static=True, kw_only=True)

    default_max_steps: ClassVar[int] = FIRST_ORDER_STEPS

    def __check_init__(self) -> None:
        check_range(self, FLAG, "safeguard")

    @property
    def safeguarded(self) -> bool:
        return self.safeguard


def recall(previous: Any, key: str, default: Scalar) -> Scalar:
    """The number that a warm start remembered under `key`, in the dtype of `default`."""
    if not isinstance(previous, dict) or key not in previous:
        return default
    return jnp.asarray(previous[key]).astype(default.dtype)


def refuse_inequalities(problem: Problem) -> str | None:
    return "takes `equality`, but no `inequality`" if problem.num_inequalities else None
