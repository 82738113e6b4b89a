"""What the loop asks of a solver."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import ArrayLike

from ..linalg.vectors import Flag, Rows, Scalar, Vector
from ..problem.standard_form import Point, Problem


class Work(NamedTuple):
    """What one step cost, beyond the loop's own evaluation of the point."""

    function_evaluations: ArrayLike = 0
    constraint_evaluations: ArrayLike = 0
    hessian_products: ArrayLike = 0
    subproblem_iterations: ArrayLike = 0
    cg_iterations: ArrayLike = 0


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


class Solver(eqx.Module):
    """A method. Its fields are its constants. It proposes points, and never sets a status."""

    @abc.abstractmethod
    def init(self, problem: Problem, previous: Any = None) -> Any:
        """The state before the first step. `previous` is the final state of a warm start."""

    @abc.abstractmethod
    def step(self, problem: Problem, point: Point, y: Rows, state: Any, error: Scalar) -> Proposal:
        """One step from `point`, whose largest KKT residual with multipliers y is `error`."""
