"""`path`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..problem.linear import Linear
from ..regularizers import L1, Regularizer
from ..solution import Solution
from ..solvers import Solver
from ..transforms.trees import concrete
from .compiled import compiled
from .finish import finished
from .inputs.request import Request, read_request
from .inputs.statement import Statement
from .solve import Solve

_UNIT_L1 = L1(1.0)


def path(
    fn: Callable[..., Any],
    x0: PyTree,
    weights: Any,
    args: Any = (),
    regularizer: PyTree[Regularizer | None] = _UNIT_L1,
    *,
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
    """Minimise fn(x) + w·regularizer(x) for each w in `weights`, in one compiled program.

    The weights are taken in the order given, and each solve starts from the last one that
    converged, so go from large to small. But an accelerator solves a convex linear model for all
    its weights at once. `lambda_max` gives the natural first weight. The arguments that are not
    listed here are as in `minimize`, and the limits apply to each solve.

    Args:
        weights: A vector of finite weights that are at least 0.
        regularizer: What the weights multiply.
        warm_start: A Solution for a single weight, from which to start the first solve.

    Returns:
        A `Solution` whose arrays have a leading axis, with an entry for each weight.
    """
    if regularizer is None:
        raise ValueError("`regularizer` is None, so the weights multiply nothing. Pass L1(1.0).")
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
    weights = _read_weights(weights)
    return finished(lambda *both: _path(*both, weights), statement, request)


def _read_weights(weights: Any) -> Any:
    known = concrete(weights)
    weights = jnp.asarray(weights) if known is None else known
    real = any(jnp.issubdtype(weights.dtype, kind) for kind in (jnp.integer, jnp.floating))
    if weights.ndim != 1 or weights.size == 0 or not real:
        raise ValueError(
            f"`weights` has shape {weights.shape} and dtype {weights.dtype}. Pass a vector of "
            "numbers. Weights for single coordinates go in `regularizer`."
        )
    if known is not None and (wrong := known[~((known >= 0) & (known < np.inf))]).size:
        raise ValueError(f"`weights` holds {wrong[0]}. Pass finite weights that are at least 0.")
    return weights


@compiled
def _path(statement: Statement, request: Request, weights: Float[Array, " k"]) -> Solution:
    solve = Solve(statement, request)
    return solve.along(weights.astype(solve.form.dtype))
