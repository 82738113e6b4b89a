"""What `solver=None` means. `docs/solvers.md` gives the rule and its reasons."""

from typing import Any

from ..linalg.sparse.pattern import KKTPattern
from ..problem.standard_form import HessianForm, Problem
from .base import Solver
from .interior_point import InteriorPoint
from .prox_newton import ProxNewton
from .safeguard import Safeguarded
from .tmap import TMAP

_MANY_BOUNDS = 1000
_LEAST_SPARSE_SIZE = 200
_LEAST_ROWS_PER_VARIABLE = 0.2
_MOST_DENSITY = 0.1
"""The share of the entries of J and of H's lower triangle that may be nonzero."""


def may_suit_interior_point(n: int, m: int) -> bool:
    """Whether a problem with n variables and m rows is worth analysing for its sparsity."""
    return n + m >= _LEAST_SPARSE_SIZE and m >= _LEAST_ROWS_PER_VARIABLE * n


def suits_interior_point(pattern: KKTPattern) -> bool:
    """Whether the matrix is sparse enough."""
    n, m = pattern.jacobian.column_colours.size, pattern.jacobian.row_colours.size
    return pattern.rows.size - (n + m) <= _MOST_DENSITY * n * (m + n / 2)


class _InPlaceOfProxNewton(InteriorPoint):
    """It keeps ProxNewton's memory, so that a Solution has one structure on either path."""

    memory: Any = None

    def remember(self, state: Any) -> Any:
        return self.memory


def _default(problem: Problem) -> Solver:
    if problem.sparse:
        return _InPlaceOfProxNewton(memory=ProxNewton().remember(ProxNewton().init(problem)))
    box = problem.bounded and problem.regularizer.absent and problem.lower.size >= _MANY_BOUNDS
    fits = (box or problem.model is not None) and TMAP().objection(problem) is None
    return TMAP() if fits else ProxNewton()


def choose(problem: Problem, requested: Solver | None) -> Solver:
    """The method, from the problem's structure alone."""
    solver = _default(problem) if requested is None else requested
    if objection := solver.objection(problem):
        if problem.num_own is not None:
            objection += ", and this `regularizer` is solved with equality rows"
        raise ValueError(
            f"`solver`: {type(solver).__name__} {objection}. Pass ProxNewton(), which takes "
            "every problem, or None."
        )
    return Safeguarded(solver) if solver.safeguarded else solver


def constant_hessian(problem: Problem, solver: Solver) -> HessianForm | None:
    """How `specialised` will hold the Hessian, if the problem is solved as a QP."""
    return solver.constant_hessian(problem) if type(solver) is ProxNewton else None


def specialised(problem: Problem, solver: Solver) -> tuple[Problem, Solver]:
    """The solver that runs, and the `prepared` problem with the constant derivatives it needs."""
    return solver.specialised(problem) if type(solver) is ProxNewton else (problem, solver)
