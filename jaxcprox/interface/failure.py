"""What `throw=True` says when a solve fails."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..solution import Solution, Status
from ..trees import concrete

_ADVICE = {
    Status.MAX_STEPS: (
        "The steps ran out before the KKT test held. Raise `max_steps`, loosen `tol`, or rescale "
        "the variables to similar sizes."
    ),
    Status.STALLED: (
        "The solver can make no more progress, and the KKT test does not hold. Check that f and "
        "the constraints are smooth (kinks belong in `regularizer`), use float64, loosen `tol`, "
        "or try another start."
    ),
    Status.INFEASIBLE: (
        "The constraints are violated, and no small move reduces the violation. Check their signs "
        "(`inequality` is wanted <= 0) and limits. If they are not convex, try another start."
    ),
    Status.UNBOUNDED: (
        "The objective kept falling along feasible points that diverge. Check the sign of `fn`, "
        "and look for a missing constraint or bound."
    ),
    Status.NONFINITE: (
        "A value or a derivative is NaN or infinite. Check `x0`, the data and the limits for NaN "
        "and the weights for negative values, and keep x in the domain of f with `bounds`."
    ),
}
_TO_INSPECT = "Pass `throw=False` to get the Solution and read `sol.status`."


class SolveError(RuntimeError):
    """A failed solve with `throw=True`, outside `jit`. `solution` holds its result."""

    def __init__(self, message: str, solution: Solution | None = None):
        super().__init__(message)
        self.solution = solution


def raise_on_failure(solution: Solution) -> Solution:
    """Raise for a failed solve, or for the first one along a path."""
    known = concrete(solution.status)
    if known is None:
        messages = [f"{s.name}: {_ADVICE.get(s, '')} {_TO_INSPECT}" for s in Status]
        statuses = jnp.ravel(solution.status)
        index = statuses[jnp.argmax(statuses != int(Status.CONVERGED))]
        return eqx.branched_error_if(solution, index != int(Status.CONVERGED), index, messages)
    failures = np.flatnonzero(known != Status.CONVERGED)
    if failures.size:
        first = lambda v: np.ravel(v)[failures[0]]
        status, where = Status(first(known)), f" at weights[{failures[0]}]" if known.ndim else ""
        residuals = ", ".join(
            f"{name} {first(v):.1e}" for name, v in solution.kkt._asdict().items()
        )
        raise SolveError(
            f"{status.name}{where} after {first(solution.stats.steps)} steps ({residuals}). "
            f"{_ADVICE[status]} {_TO_INSPECT}",
            solution,
        )
    return solution
