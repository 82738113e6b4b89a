"""Check the arguments that `minimize` and `path` share, before anything is traced."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ...driver.record import Recording
from ...problem.layout import Layout
from ...solution import Solution
from ...solvers import Solver
from ...transforms.trees import concrete
from .auxiliary import ValueOnly
from .statement import Statement, check_types
from .variables import read_bounds, read_variables, read_working_dtype

_MOST_TRACED_ENTRIES = 2**28
"""A trace with more entries than this, a gigabyte in float32, needs an explicit `max_steps`."""


class Request(NamedTuple):
    """How to solve a `Statement`."""

    solver: Solver | None
    warm_start: Solution | None
    tol: tuple[ArrayLike, ArrayLike]
    """Its value, and whether it was given. So to give one compiles nothing new."""
    max_steps: ArrayLike
    recording: Recording
    progress: bool
    throw: bool
    smoothing: ArrayLike | None = None


def read_request(
    fn: Callable[..., Any],
    x0: PyTree,
    args: Any,
    *,
    regularizer: Any,
    equality: Any,
    inequality: Any,
    linear: Any,
    bounds: Any,
    solver: Solver | None,
    tol: ArrayLike | None,
    max_steps: ArrayLike | None,
    warm_start: Solution | None,
    throw: bool,
    history: bool,
    progress: bool,
    matrix_free: bool | None,
    preconditioner: Callable[..., Any] | None,
    smoothing: ArrayLike | None,
    has_aux: bool,
    trace: bool,
    working_dtype: Any,
) -> tuple[Statement, Request]:
    variables = read_variables(x0)
    statement = Statement(
        fn=fn,
        variables=variables,
        args=tuple(args) if type(args) is tuple else (args,),
        regularizer=regularizer,
        equality=equality,
        inequality=inequality,
        linear=linear,
        bounds=read_bounds(bounds, variables.arrays),
        matrix_free=matrix_free,
        preconditioner=preconditioner,
        working_dtype=read_working_dtype(working_dtype, variables),
    )
    check_types(statement)
    statement = statement._replace(fn=ValueOnly(fn)) if has_aux else statement
    if not isinstance(solver, Solver | None):
        raise TypeError(f"`solver` is {solver!r}. Pass an instance such as ProxNewton(), or None.")
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(
            f"`warm_start` is a {type(warm_start).__name__}. Pass the Solution of an earlier "
            "solve; a starting point alone goes in `x0`."
        )
    if max_steps is None:
        max_steps, n = (solver or Solver).default_max_steps, Layout.of(variables.arrays).size
        if trace and max_steps * n > _MOST_TRACED_ENTRIES:
            raise ValueError(
                f"`trace=True` would store {max_steps:,} iterates of {n:,} entries. Pass a "
                "`max_steps` for which they fit in memory."
            )
    limits = _read_tol(tol, statement), *_read_max_steps(max_steps, bool(history), bool(trace))
    return statement, Request(
        solver, warm_start, *limits, bool(progress), bool(throw), _read_smoothing(smoothing)
    )


def _read_smoothing(smoothing: ArrayLike | None) -> ArrayLike | None:
    """A known zero is the exact derivative."""
    if smoothing is None or ((known := concrete(smoothing)) is None and not jnp.ndim(smoothing)):
        return smoothing
    if known is None or known.ndim or known.dtype.kind not in "iuf" or not 0 <= known < np.inf:
        raise ValueError(f"`smoothing` is {smoothing}. Pass one finite number above 0, or None.")
    return float(known) or None


def _read_tol(tol: ArrayLike | None, statement: Statement) -> tuple[ArrayLike, ArrayLike]:
    if tol is None or (known := concrete(tol)) is None:
        return 0.0 if tol is None else tol, np.bool_(tol is not None)
    if known.ndim or not 0 < known < 1:
        raise ValueError(f"`tol` is {tol}. Pass one number between 0 and 1, or None.")
    dtype = statement.variables.coarsest if statement.working_dtype == "float32" else "float64"
    if known < (eps := float(np.finfo(dtype).eps)) / 2:
        raise ValueError(
            f"`tol` is {tol}, which {dtype} cannot reach. Pass at least {10 * eps:.0e}"
            + (", or `working_dtype=None`." if statement.working_dtype == "float32" else ".")
        )
    return float(known), np.True_


def _read_max_steps(
    max_steps: ArrayLike, history: bool, trace: bool
) -> tuple[ArrayLike, Recording]:
    """The limit as a traceable value, and the tables that it gives a length to."""
    known = concrete(max_steps)
    if known is None:
        if history or trace:
            option = "history" if history else "trace"
            raise ValueError(f"`max_steps` is traced, but `{option}=True` needs a Python integer.")
        return max_steps, Recording(0, history, trace)
    if known.ndim or known.dtype.kind not in "iuf" or not (0 <= known < 2**31 and known % 1 == 0):
        raise ValueError(f"`max_steps` is {max_steps}. Pass a whole number ≥ 0, or None.")
    steps = operator.index(known.astype(int))
    return np.int32(steps), Recording(steps + 1 if history or trace else 0, history, trace)
