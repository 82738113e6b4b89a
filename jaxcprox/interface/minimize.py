"""`minimize`."""

from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, PyTree

from ..problem.linear import Linear
from ..regularizers import Regularizer
from ..solution import Solution
from ..solvers import Solver
from .compiled import compiled
from .finish import finished
from .inputs.request import Request, read_request
from .inputs.statement import Statement
from .solve import Solve


def minimize(
    fn: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    regularizer: PyTree[Regularizer | None] = None,
    equality: Callable[..., PyTree] | None = None,
    inequality: Callable[..., PyTree] | None = None,
    linear: Linear | None = None,
    bounds: Any = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
    matrix_free: bool | None = None,
    preconditioner: Callable[..., Any] | None = None,
    smoothing: ArrayLike | None = None,
    has_aux: bool = False,
    trace: bool = False,
    working_dtype: Any = None,
) -> Solution:
    """Minimise fn(x) + regularizer(x) subject to constraints.

    It works eagerly and under `jax.jit`, `jax.vmap` and `jax.grad`. Each call traces the
    functions, and compiles only if their form or the shapes are new.

    Args:
        fn: The smooth objective, `fn(x, *args) -> scalar`.
        x0: The start: an array or any pytree. The results have its dtype. It need not
            be feasible.
        args: Passed to `fn`, `equality` and `inequality`. A non-tuple means `(args,)`.
        regularizer: A `Regularizer` for all of x, or a pytree prefix of x with a `Regularizer`
            or None in each place.
        equality: `equality(x, *args) -> pytree`, wanted == 0.
        inequality: `inequality(x, *args) -> pytree`, wanted <= 0.
        linear: `Linear(A, lower, upper)`, on the flattened x.
        bounds: `(lower, upper)`: each None, a scalar, an array or a pytree prefix of x. No
            function is evaluated outside them.
        solver: The method. None chooses `TMAP` for the loss of a linear model where it
            applies, and for bounds alone on 1,000 variables or more; `InteriorPoint` for many
            sparse rows; otherwise `ProxNewton`.
        tol: The limit on the KKT residuals, each relative to its own terms. By default the solve
            aims at 1e-8 and accepts 1e-6 if it can go no further; those are 1e-5 and 1e-4 for
            a first-order method on float32 data, and for any solve that works in float32.
        max_steps: The limit on steps: by default 3,000, or 20,000 for a first-order method.
        warm_start: An earlier `Solution` of a problem with the same shapes. Its point replaces
            `x0`, and its multipliers and step sizes are reused.
        throw: Whether a failed solve raises. With False, read `sol.status`.
        history: Whether to record the objective and the residuals at each step.
        progress: Whether to show them, with a bar, on standard error while the solver runs.
        matrix_free: Whether the constraint Jacobian is used only through products, with CG and
            MINRES, or is formed as a dense matrix. None chooses from its shape and its sparsity.
        preconditioner: `preconditioner(v, x, weights, shift, *args)`, a positive definite linear
            map of v that is near (J·diag(weights)·Jᵀ + diag(shift))⁻¹v. It selects the
            matrix-free path. `weights` is shaped like x; v and `shift` have an entry for each row.
        smoothing: A barrier parameter μ > 0, in the units of the objective. The solution is the
            same, but its derivatives are those of the barrier problem at μ.
        has_aux: Whether `fn` returns (value, aux), as in `jax.grad`. Read `sol.aux`.
        trace: Whether to record each iterate, the counts so far and the method's own quantities.
            Read `sol.trace`. It holds `max_steps` + 1 copies of x.
        working_dtype: The dtype of the arithmetic inside the solve and its derivative. None means
            float64, whatever JAX's 64-bit mode is, but float32 on a TPU.

    Returns:
        A `Solution`.
    """
    statement, request = read_request(
        fn,
        x0,
        args,
        regularizer=regularizer,
        equality=equality,
        inequality=inequality,
        linear=linear,
        bounds=bounds,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        warm_start=warm_start,
        throw=throw,
        history=history,
        progress=progress,
        matrix_free=matrix_free,
        preconditioner=preconditioner,
        smoothing=smoothing,
        has_aux=has_aux,
        trace=trace,
        working_dtype=working_dtype,
    )
    return finished(_minimize, statement, request)


@compiled
def _minimize(statement: Statement, request: Request) -> Solution:
    return Solve(statement, request).alone()
