"""What `solver=None` means. `docs/tmap.md` gives the reason."""

from ..problem.standard_form import Problem
from .base import Solver
from .prox_newton import ProxNewton
from .tmap import TMAP


def choose(problem: Problem, requested: Solver | None) -> Solver:
    if requested is None:
        fits = problem.model is not None and TMAP().objection(problem) is None
        return TMAP() if fits else ProxNewton()
    if objection := requested.objection(problem):
        raise ValueError(
            f"`solver`: {type(requested).__name__} {objection}. Pass ProxNewton(), which takes "
            "every problem, or None."
        )
    return requested
