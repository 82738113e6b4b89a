"""A request as it is traced: the iteration in its working precision, and the Solution."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..derivative.implicit import Digits, Optimum, Settings, differentiable
from ..derivative.multipliers import bound_multipliers
from ..driver import batches, loop
from ..driver.kkt import Tolerance
from ..driver.record import Recording
from ..driver.support import counted_value, on_support
from ..linalg.tolerances import epsilon
from ..linalg.vectors import Flag, Rows, Vector
from ..problem.layout import Layout, flatten
from ..problem.scales import Scales, off_singular_bounds
from ..problem.standard_form import Problem
from ..solution import Solution, Status
from ..solvers import Solver
from ..solvers.choice import choose, constant_hessian, specialised
from ..transforms.lowering import precise_call
from ..transforms.precision import widened
from ..transforms.trees import frozen
from .inputs.request import Request
from .inputs.statement import Statement, Translation
from .reporting.progress import Bar

_DOUBLE, _SINGLE = (1e-8, 1e-6), (1e-5, 1e-4)
"""The default `Tolerance`s."""


class _Start(NamedTuple):
    """`loop.Start` in the user's precision. Only a warm start has `scales` and a `state`."""

    x: Vector
    y: Rows
    scales: Scales | None
    state: Any
    certified: Flag


class _Task(NamedTuple):
    problem: Problem
    solver: Solver
    start: _Start
    tol: tuple[ArrayLike, ArrayLike]
    max_steps: ArrayLike
    recording: Recording
    progress: bool
    is_path: bool = False


class _Found(NamedTuple):
    outcome: loop.Outcome
    optimum: Optimum
    digits: Digits


def _start(form: Translation, warm: Solution | None) -> _Start:
    no_multipliers = jnp.zeros_like(form.problem.row_lower)
    if warm is None:
        return _Start(form.x0, no_multipliers, None, None, jnp.array(False))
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
    cast = lambda v: v.astype(form.dtype) if eqx.is_inexact_array(v) else v
    scales = jax.tree.map(cast, Scales.from_dict(warm.memory["scales"]))
    y = form.flat_multipliers(warm.multipliers)
    return _Start(x, y, scales, warm.memory["solver"], warm.success)


def _job(task: _Task, problem: Problem, solver: Solver) -> batches.Job:
    start = widened(task.start)
    scales = (
        start.scales.within_range(problem) if start.scales else Scales.at_start(problem, start.x)
    )
    # A first-order method would take too long over digits that the data lack.
    precision = epsilon(start.x) if solver.second_order else problem.data_epsilon
    tol, given = jnp.asarray(task.tol[0]).astype(start.x.dtype), task.tol[1]
    tolerance = Tolerance(
        *(jnp.where(given, tol, v) for v in (_DOUBLE if precision < 1e-10 else _SINGLE))
    )
    return batches.Job(
        problem=problem,
        solver=solver,
        start=loop.Start(*start._replace(scales=scales)),  # pyright: ignore[reportArgumentType]
        tolerance=tolerance,
        max_steps=jnp.asarray(task.max_steps).astype(int),
        recording=task.recording,
        progress=jax.tree_util.Partial(Bar, tolerance.target) if task.progress else None,
        is_path=task.is_path,
    )


def _with_weight(problem: Problem, weight: Any) -> Problem:
    regularizer = dataclasses.replace(problem.regularizer, weight=weight)
    return dataclasses.replace(problem, regularizer=regularizer)


def _outline(task: _Task) -> _Found:
    outcome = batches.outline(_job(task, task.problem, task.solver))
    x, y, objective, *_ = outcome.best
    return _Found(outcome, Optimum(x, y, x, objective), Digits.of(x, y))


def _solved(task: _Task) -> _Found:
    whole, dtype = task.problem.prepared(), task.start.x.dtype
    weights = whole.regularizer.weight
    whole, solver = specialised(_with_weight(whole, None), widened(task.solver))
    outcome = batches.iterate(_job(task, _with_weight(whole, weights), solver))

    def finished(weight: Any, outcome: loop.Outcome) -> _Found:
        problem, (x, y, objective, *_, gradient) = _with_weight(whole, weight), outcome.best
        problem = on_support(problem, x) if problem.regularizer.counts else problem
        bounds = bound_multipliers(problem, x, gradient, outcome.scales.size(problem, x), y)
        inside = x if x.dtype == dtype else off_singular_bounds(problem, outcome.scales, x, dtype)
        return _Found(outcome, Optimum(inside, y, bounds, objective), Digits.of(x, y))

    return (jax.vmap(finished) if task.is_path else finished)(weights, outcome)


class Solve:
    """The iterations are never differentiated. `_solution` attaches the derivatives."""

    def __init__(self, statement: Statement, request: Request):
        self.request, self.form = request, Translation(statement)
        problem, regularizer = self.form.problem, self.form.problem.regularizer
        solver = choose(problem, request.solver)
        if request.smoothing is not None and (not regularizer.elastic or regularizer.folded):
            raise ValueError(
                "`smoothing` needs a barrier problem, which exists only for `L1`, `ElasticNet` or "
                "no regularizer. Pass `smoothing=None` for the exact derivative."
            )
        limits = request.tol, request.max_steps, request.recording, request.progress
        self.task = _Task(problem, solver, _start(self.form, request.warm_start), *limits)

    def _run(self, task: _Task) -> _Found:
        return frozen(precise_call(_solved, _outline, self.form.precision, frozen(task)))

    def alone(self) -> Solution:
        return self._solution(self.task.problem, self._run(self.task))

    def along(self, weights: Float[Array, " k"]) -> Solution:
        """The path on which the regularizer is multiplied by each of the `weights`."""
        whole, start = self.task.problem, self.task.start._replace(certified=jnp.array(False))
        task = self.task._replace(problem=_with_weight(whole, weights), start=start, is_path=True)
        solution = lambda weight, found: self._solution(_with_weight(whole, weight), found)
        return jax.vmap(solution)(weights, self._run(task))

    def _solution(self, problem: Problem, found: _Found) -> Solution:
        """The outcome in the user's pytrees, as a function of the arrays in `problem`."""
        (outcome, optimum, digits), form, request = found, self.form, self.request
        counts, scales = problem.regularizer.counts, outcome.scales
        counted = counted_value(problem.regularizer, optimum.x) if counts else None
        problem = on_support(problem, optimum.x) if counts else problem
        converged, mu = outcome.status == int(Status.CONVERGED), request.smoothing
        mu = None if mu is None else frozen(jnp.asarray(mu).astype(form.dtype))
        settings = Settings(
            form.precision, constant_hessian(problem, self.task.solver), request.throw
        )
        optimum = differentiable(problem, optimum, digits, scales, converged, mu, settings=settings)
        user_x = lambda x: form.statement.variables.cast(form.layout.unflatten(x))
        return Solution(
            x=user_x(optimum.x),
            objective=optimum.objective if counted is None else optimum.objective + counted,
            status=outcome.status,
            multipliers=form.user_multipliers(optimum.y, optimum.bounds),
            kkt=outcome.best.kkt,
            stats=outcome.stats,
            history=outcome.history,
            memory={"scales": scales.to_dict(), "solver": outcome.remembered},
            nonfinite=outcome.nonfinite,
            certificate_stats=outcome.certificate_stats,
            trace=outcome.trace and outcome.trace | {"x": jax.vmap(user_x)(outcome.trace["x"])},
        )
