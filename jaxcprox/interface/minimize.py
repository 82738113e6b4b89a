"""`minimize`."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .. import loop
from ..derivative.implicit import Optimum, differentiable
from ..linalg.vectors import Vector
from ..problem.evaluate import unit_of
from ..problem.kkt import Tolerance, bound_multipliers
from ..problem.layout import Layout, flatten
from ..problem.linear import Linear
from ..regularizers import Regularizer
from ..solution import Solution, Status
from ..solvers import ProxNewton, Solver
from ..trees import concrete, frozen
from .compiled import compiled
from .failure import raise_on_failure
from .progress import report
from .statement import Statement, Translation, check_types
from .variables import Variables, read_bounds, read_variables

_DEFAULT_MAX_STEPS = 3000


class _Options(NamedTuple):
    tolerance: tuple[ArrayLike, ArrayLike]
    max_steps: ArrayLike
    history_length: int
    progress: bool
    throw: bool


class _Memory(NamedTuple):
    unit: Vector
    state: Any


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
) -> Solution:
    """Minimise fn(x) + regularizer(x) subject to constraints.

    It works eagerly and under `jax.jit`, `jax.vmap` and `jax.grad`. An eager call compiles once
    for each set of functions and shapes, so pass data through `args` and reuse the functions.

    Args:
        fn: The smooth objective, `fn(x, *args) -> scalar`.
        x0: The start: an array or any pytree. Its dtype is the dtype of the solve. It need not
            be feasible.
        args: Passed to `fn`, `equality` and `inequality`. A non-tuple means `(args,)`.
        regularizer: A `Regularizer` for all of x, or a pytree prefix of x with a `Regularizer`
            or None in each place.
        equality: `equality(x, *args) -> pytree`, wanted == 0.
        inequality: `inequality(x, *args) -> pytree`, wanted <= 0.
        linear: `Linear(A, lower, upper)`, on the flattened x.
        bounds: `(lower, upper)`: each None, a scalar, an array or a pytree prefix of x. No
            function is evaluated outside them.
        solver: The method; `ProxNewton()` by default.
        tol: The limit on the relative KKT residuals. By default the solve aims at 1e-8 and
            accepts 1e-6 if it can go no further; in float32, 1e-5 and 1e-4.
        max_steps: The limit on steps; 3,000 by default.
        warm_start: An earlier `Solution` of a problem with the same shapes. Its point replaces
            `x0`, and its multipliers and step sizes are reused.
        throw: Whether a failed solve raises. With False, read `sol.status`.
        history: Whether to record the objective and the residuals at each step.
        progress: Whether to show them on standard error while the solver runs.

    Returns:
        A `Solution`.
    """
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
    )
    check_types(statement)
    if not isinstance(solver, Solver | None):
        raise TypeError(f"`solver` is {solver!r}. Pass an instance such as ProxNewton(), or None.")
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(
            f"`warm_start` is a {type(warm_start).__name__}. Pass the Solution of an earlier "
            "solve; a starting point alone goes in `x0`."
        )
    steps, history_length = _read_max_steps(max_steps, history)
    options = _Options(
        _read_tol(tol, variables), steps, history_length, bool(progress), bool(throw)
    )

    solution = _solve(statement, solver, options, warm_start)
    solution = raise_on_failure(solution) if throw else solution
    return dataclasses.replace(solution, x=variables.complete(solution.x))


def _read_tol(tol: ArrayLike | None, variables: Variables) -> tuple[ArrayLike, ArrayLike]:
    """The tolerance to aim at, and the one to accept."""
    dtypes = [jax.dtypes.canonicalize_dtype(v.dtype) for v in jax.tree.leaves(variables.arrays)]
    coarsest = min(dtypes, key=lambda dtype: dtype.itemsize)
    if tol is None:
        return (1e-8, 1e-6) if coarsest.itemsize == 8 else (1e-5, 1e-4)
    known, eps = concrete(tol), float(jnp.finfo(coarsest).eps)
    if known is None:
        return tol, tol
    if known.ndim or not 0 < known < 1:
        raise ValueError(f"`tol` is {tol}. Pass one number between 0 and 1, or None.")
    if known < eps / 2:
        raise ValueError(
            f"`tol` is {tol}, which {coarsest} cannot reach. Pass at least {10 * eps:.0e}"
            + (", or use float64 with JAX's 64-bit mode." if coarsest.itemsize < 8 else ".")
        )
    return float(known), float(known)


def _read_max_steps(max_steps: ArrayLike | None, history: bool) -> tuple[ArrayLike, int]:
    """The limit as a traceable value, and the length of the history."""
    max_steps = _DEFAULT_MAX_STEPS if max_steps is None else max_steps
    known = concrete(max_steps)
    if known is None:
        if history:
            raise ValueError("`max_steps` is traced, but `history=True` needs a Python integer.")
        return max_steps, 0
    if known.ndim or known.dtype.kind not in "iuf" or not (0 <= known < 2**31 and known % 1 == 0):
        raise ValueError(f"`max_steps` is {max_steps}. Pass a whole number ≥ 0, or None.")
    steps = operator.index(known.astype(int))
    return np.int32(steps), steps + 1 if history else 0


def _start(form: Translation, solver: Solver, warm: Solution | None) -> loop.Start:
    problem = form.problem
    no_multipliers = jnp.zeros_like(problem.row_lower)
    if warm is None:
        state = solver.init(problem)
        return loop.Start(
            form.x0, no_multipliers, unit_of(problem, form.x0), state, jnp.array(False)
        )
    expected = form.user_multipliers(no_multipliers, form.x0)
    for name, wanted in expected._asdict().items():
        found = getattr(warm.multipliers, name)
        if Layout.of(found) != Layout.of(wanted):
            shapes = lambda tree: jax.tree.map(jnp.shape, tree)
            raise ValueError(
                f"`warm_start` comes from another problem: its {'x' if name == 'bounds' else name} "
                f"has shape {shapes(found)}, not {shapes(wanted)}. Pass `x0=sol.x` instead."
            )
    x = flatten(eqx.filter(warm.x, eqx.is_inexact_array), form.dtype)
    return loop.Start(
        x=x,
        y=form.flat_multipliers(warm.multipliers),
        unit=warm.memory.unit.astype(form.dtype),
        state=solver.init(problem, warm.memory.state),
        certified=warm.success,
    )


@compiled
def _solve(
    statement: Statement, solver: Solver | None, options: _Options, warm: Solution | None
) -> Solution:
    form = Translation(statement)
    solver = ProxNewton() if solver is None else solver
    tolerance = Tolerance(*(jnp.asarray(t).astype(form.dtype) for t in options.tolerance))
    # The iterations are never differentiated.
    problem, solver, tolerance = frozen((form.problem, solver, tolerance))
    start = frozen(_start(form, solver, warm))
    outcome = loop.run(
        problem,
        solver,
        start,
        tolerance=tolerance,
        max_steps=jnp.asarray(options.max_steps).astype(int),
        history_length=options.history_length,
        report=report if options.progress else None,
    )
    best = outcome.best
    bounds = bound_multipliers(problem, best.x, best.slope, best.size, best.y)
    found, converged = (
        Optimum(best.x, best.y, bounds, best.objective),
        outcome.status == int(Status.CONVERGED),
    )
    optimum = differentiable(form.problem, found, start.unit, converged, throw=options.throw)
    return Solution(
        x=statement.variables.cast(form.layout.unflatten(optimum.x)),
        objective=optimum.objective,
        status=outcome.status,
        multipliers=form.user_multipliers(optimum.y, optimum.bounds),
        kkt=best.kkt,
        stats=outcome.stats,
        history=outcome.history,
        memory=_Memory(start.unit, outcome.state),
    )
