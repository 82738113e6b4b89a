"""A request as it is traced: the start, the loop, and the differentiable Solution."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..derivative.implicit import Optimum, differentiable
from ..driver import loop
from ..driver.batches import Job, iterate
from ..driver.kkt import Tolerance, bound_multipliers
from ..driver.support import counted_value, on_support
from ..problem.layout import Layout, flatten
from ..problem.scales import Scales
from ..problem.standard_form import Problem
from ..solution import Solution, Status
from ..solvers.choice import choose
from ..transforms.trees import frozen
from .inputs.request import Request
from .inputs.statement import Statement, Translation
from .reporting.progress import Bar


def _start(form: Translation, problem: Problem, warm: Solution | None) -> loop.Start:
    no_multipliers = jnp.zeros_like(problem.row_lower)
    if warm is None:
        scales = Scales.at_start(problem, form.x0)
        return loop.Start(form.x0, no_multipliers, scales, None, jnp.array(False))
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
    scales = Scales.from_dict(warm.memory["scales"])
    cast = lambda v: v.astype(form.dtype) if eqx.is_inexact_array(v) else v
    return loop.Start(
        x=x,
        y=form.flat_multipliers(warm.multipliers),
        scales=jax.tree.map(cast, scales),
        state=warm.memory["solver"],
        certified=warm.success,
    )


class Solve:
    """The iterations are never differentiated. `_solution` attaches the derivatives."""

    def __init__(self, statement: Statement, request: Request):
        self.request, self.form = request, Translation(statement)
        problem, solver = choose(self.form.problem, request.solver)
        if request.smoothing is not None and (
            not problem.regularizer.elastic or problem.regularizer.folded
        ):
            raise ValueError(
                "`smoothing` needs a barrier problem, which exists only for `L1`, `ElasticNet` or "
                "no regularizer. Pass `smoothing=None` for the exact derivative."
            )
        tolerance = Tolerance(*(jnp.asarray(t).astype(self.form.dtype) for t in request.tolerance))
        self.job = Job(
            problem=problem,
            solver=solver,
            start=_start(self.form, problem, request.warm_start),
            tolerance=tolerance,
            max_steps=jnp.asarray(request.max_steps).astype(int),
            recording=request.recording,
            progress=jax.tree_util.Partial(Bar, tolerance.target) if request.progress else None,
        )

    def alone(self) -> Solution:
        return self._solution(self.job.problem, iterate(self.job))

    def along(self, weights: Float[Array, " k"]) -> Solution:
        """The path on which the regularizer is multiplied by each of the `weights`."""
        whole, start = self.job.problem, self.job.start._replace(certified=jnp.array(False))
        at = lambda w: dataclasses.replace(
            whole, regularizer=dataclasses.replace(whole.regularizer, weight=w)
        )
        outcomes = iterate(self.job._replace(problem=at(weights), start=start, is_path=True))
        return jax.vmap(lambda w, outcome: self._solution(at(w), outcome))(weights, outcomes)

    def _solution(self, problem: Problem, outcome: loop.Outcome) -> Solution:
        """The outcome in the user's pytrees, as a function of the arrays in `problem`."""
        best, form, scales = outcome.best, self.form, outcome.scales
        counted = counted_value(problem.regularizer, best.x) if problem.regularizer.counts else None
        problem = problem if counted is None else on_support(problem, best.x)
        bounds = bound_multipliers(
            frozen(problem),
            best.x,
            best.lagrangian_gradient,
            scales.size(frozen(problem), best.x),
            best.y,
        )
        found = Optimum(best.x, best.y, bounds, best.objective)
        converged = outcome.status == int(Status.CONVERGED)
        mu = self.request.smoothing
        mu = None if mu is None else frozen(jnp.asarray(mu).astype(form.dtype))
        optimum = differentiable(problem, found, scales, converged, mu, throw=self.request.throw)
        user_x = lambda x: form.statement.variables.cast(form.layout.unflatten(x))
        return Solution(
            x=user_x(optimum.x),
            objective=optimum.objective if counted is None else optimum.objective + counted,
            status=outcome.status,
            multipliers=form.user_multipliers(optimum.y, optimum.bounds),
            kkt=best.kkt,
            stats=outcome.stats,
            history=outcome.history,
            memory={"scales": scales.to_dict(), "solver": outcome.remembered},
            nonfinite=outcome.nonfinite,
            certificate_stats=outcome.certificate_stats,
            trace=outcome.trace and outcome.trace | {"x": jax.vmap(user_x)(outcome.trace["x"])},
        )
