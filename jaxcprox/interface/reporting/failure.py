"""What `throw=True` says when a solve fails."""

import jax
import jax.numpy as jnp
import numpy as np

from ...linalg.vectors import Count, Vector
from ...solution import KKT, NonFinite, Solution, Status
from ...transforms.errors import SolveError, raise_if
from ...transforms.trees import concrete

_ADVICE = {
    Status.MAX_STEPS: (
        "The steps ran out before the solve converged. Raise `max_steps`, loosen `tol`, or rescale "
        "the variables to similar sizes."
    ),
    Status.STALLED: (
        "The solver can make no more progress. Check that f and the constraints are smooth (kinks "
        "belong in `regularizer`), loosen `tol`, or try another start. The "
        "constraints may also contradict each other."
    ),
    Status.INFEASIBLE: (
        "The constraints are violated, and no small move reduces the violation. Check their signs "
        "(`inequality` is wanted <= 0) and limits. If they are not convex, try another start."
    ),
    Status.UNBOUNDED: (
        "The objective kept falling along feasible points that diverge. Check the sign of `fn`, "
        "and look for a missing constraint or bound. For a loss such as `Logistic` it means that "
        "the classes are separable, so no minimiser exists: add a ridge, as `ElasticNet(0, 1e-4)` "
        "does, and give each class some samples."
    ),
}
_DOMAIN = "is NaN or infinite. Check the data, and keep x in the function's domain with `bounds`."
_SLOPE = (
    "is NaN or infinite, though its value is finite. Look for `norm`, `sqrt` or `log` at zero, and "
    "for a NaN in the branch that a `where` discards."
)
_NONFINITE_ADVICE = {
    NonFinite.INEQUALITY_JACOBIAN: f"The Jacobian of `inequality` {_SLOPE}",
    NonFinite.EQUALITY_JACOBIAN: f"The Jacobian of `equality` {_SLOPE}",
    NonFinite.GRADIENT: f"The gradient of `fn` {_SLOPE}",
    NonFinite.LINEAR: "A row of `linear` is NaN or infinite. Check its matrix.",
    NonFinite.INEQUALITY: f"The value of `inequality` {_DOMAIN}",
    NonFinite.EQUALITY: f"The value of `equality` {_DOMAIN}",
    NonFinite.OBJECTIVE: f"The value of `fn`, with the regularizer added, {_DOMAIN}",
    NonFinite.X: "x is NaN or infinite. Check `x0` and `warm_start`.",
    NonFinite.INPUT: (
        "A bound or a limit of `linear` is NaN, a parameter of `regularizer` is negative or NaN, "
        "or `tol` is not between 0 and 1."
    ),
}
_TO_INSPECT = "Pass `throw=False` to get the Solution and read `sol.status`."


def _message(
    status: np.ndarray, nonfinite: np.ndarray, steps: np.ndarray, kkt: KKT, is_path: np.ndarray
) -> str:
    """About the first failure. Leading axes are those of a batch, and the last one a path's."""
    failures, path = np.argwhere(status != Status.CONVERGED), bool(np.all(is_path))
    index = tuple(int(k) for k in failures[0])
    member, where = index[: len(index) - int(path)], f" at weights[{index[-1]}]" if path else ""
    if member:
        where += f" in member {list(member)} of a batch"
    if len(failures) > 1:
        where += f", the first of {len(failures)} failures,"
    verdict = Status(status[index])
    advice = _ADVICE.get(verdict) or _NONFINITE_ADVICE[NonFinite(int(nonfinite[index]))]
    residuals = ", ".join(f"{name} {v[index]:.1e}" for name, v in kkt._asdict().items())
    return (
        f"The solve ended with {verdict.name}{where} after {steps[index]} steps (relative "
        f"residuals: {residuals}). {advice} {_TO_INSPECT}"
    )


def raise_on_failure(solution: Solution) -> Solution:
    """Raise for a failed solve, or for the first one in a batch or along a path."""
    status = solution.status
    facts = status, solution.nonfinite, solution.stats.steps, solution.kkt, status.ndim > 0
    known = concrete(status)
    if known is None:
        return raise_if(~jnp.all(solution.success), solution, _message, *facts)
    if np.all(known == Status.CONVERGED):
        return solution
    raise SolveError(_message(*jax.device_get(facts)), solution)


def _projection_message(status: np.ndarray) -> str:
    verdict = Status(status.flat[np.argmax(status != Status.CONVERGED)])
    return (
        f"The projection ended with {verdict.name}. Check that `bounds` and `linear` leave room, "
        "and that `x` has no NaN, and no infinite entry without a bound on that side. With "
        "`throw=False` the result is NaN."
    )


def raise_unless_projected(status: Count, point: Vector) -> Vector:
    """The same for a projection that was found without a solve."""
    known = concrete(status)
    if known is None:
        return raise_if(status != int(Status.CONVERGED), point, _projection_message, status)
    if known != Status.CONVERGED:
        raise SolveError(_projection_message(known))
    return point
