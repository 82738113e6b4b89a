"""ProxNewton: a proximal SQP step finds the manifold, and a Newton step moves along it.

Each step uses one evaluation of the derivatives:

1. Identify. Solve the proximal subproblem in a diagonal metric, shortened until the quadratic
   model falls. Its answer has exact zeros, active bounds and active rows.
2. Newton. From there, minimise the quadratic model along that manifold, within a radius.
3. Accept. Search on an exact-penalty merit function, correcting each trial for curved rows.
4. Adapt the metric and the radius, and turn to restoration if the rows resist.

`docs/prox-newton.md` gives the reasons.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..batching import when
from ..linalg.vectors import Count, Flag, Rows, Scalar, Vector, dot, epsilon, largest, norm, ratio, tiny
from ..problem.standard_form import Point, Problem
from ..steps import quadratic
from ..steps.arc_search import Trial, arc_search
from ..steps.curvature import Curvature, curvature, diagonal
from ..steps.line_search import Search, backtrack
from ..steps.manifold import Manifold
from ..steps.merit import Merit, row_weights
from ..steps.newton import newton_step
from ..steps.restoration import Restoration, switch
from ..steps.subproblem import ProxStep, Subproblem, solve_subproblem
from ..trees import select
from ..tune import P
from .base import Iterate, Proposal, Solver, counted


class _Sizes(NamedTuple):
    """The metric is |diag H| / step + damping / size². Zeros mean "not yet known"."""

    step: Scalar
    damping: Scalar
    radius: Scalar
    penalty: Scalar


class _State(NamedTuple):
    sizes: _Sizes
    weights: Rows
    restoration: Restoration


class _Aim(NamedTuple):
    """What this step minimises: the problem itself or, in restoration, ½‖weights∘violation‖²."""

    emphasis: Scalar
    weights: Rows
    infeasibility: Scalar
    y: Rows
    force: Scalar
    restoring: Flag


class _Model(NamedTuple):
    """A prox step d, and what the quadratic model makes of it."""

    sub: Subproblem
    prox: ProxStep
    bend: Vector
    """H d."""
    fall: Scalar
    """The decrease of the linearised f, plus that of r."""
    energy: Scalar
    """‖d‖² in the metric."""
    curvature: Scalar
    """dᵀH d."""
    length: Scalar
    """The largest entry of d, relative to x."""
    iterations: Count


class ProxNewton(Solver):
    """The default method. It takes the whole problem class and converges superlinearly.

    Args:
        initial_radius: The first limit on the Newton step, relative to the size of x.
        radius_growth: The factor on the radius after a full step that reached it.
        step_growth: The largest factor on the prox step size t from one step to the next.
        step_shrink: The factor on a step that the search rejects.
        sufficient_decrease: The share of the predicted decrease that a step must achieve.
        row_softness: δ relative to the violation. It keeps the subproblem feasible, and lets the
            multipliers grow by about its reciprocal in one step.
        max_corrections: The limit on second-order corrections of each trial point.
        max_cg_iterations: The limit on Hessian products in one Newton solve.
        dense_hessian_limit: Up to this many variables the Hessian is formed as a matrix, its
            diagonal enters the metric, and the Newton step is solved accurately.
        max_rounds: With such a Hessian, how many faces one Newton step may visit.
    """

    initial_radius: float = P["r0"]
    radius_growth: float = P["rgrow"]
    step_growth: float = P["grow"]
    step_shrink: float = P["shrink"]
    sufficient_decrease: float = P["armijo"]
    row_softness: float = P["eta"]
    max_corrections: int = P["corr"]
    max_cg_iterations: int = 500
    dense_hessian_limit: int = eqx.field(default=200, static=True)
    max_rounds: int = eqx.field(default=P["rounds"], static=True)

    def init(self, problem: Problem, previous: Any = None) -> _State:
        zero = jnp.zeros((), problem.lower.dtype)
        sizes = _Sizes(zero + 1, zero, zero + self.initial_radius, zero)
        if isinstance(previous, _State):
            old = _Sizes(*(size.astype(zero.dtype) for size in previous.sizes))
            usable = ~previous.restoration.on & jnp.isfinite(old.step * old.damping)
            sizes = select(usable, sizes._replace(step=old.step, damping=old.damping), sizes)
        return _State(sizes, jnp.zeros_like(problem.row_lower), Restoration(zero, jnp.zeros((), int)))

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> Proposal:
        point = iterate.point
        if not quadratic.applies(problem):
            return self._manifold_step(problem, iterate, state)
        one = jnp.ones_like(point.force)
        hessian = curvature(problem, point.x, iterate.y, one, self.dense_hessian_limit).matrix
        if hessian is None:
            return self._manifold_step(problem, iterate, state)
        wanted = ~state.restoration.on & (iterate.idle == 0)
        limit = iterate.budget(jnp.where(wanted, 50 + problem.num_rows, 0))
        full = quadratic.quadratic_step(problem, point, iterate.y, hessian, limit)
        work = counted(1, 1, point.x.size, full.iterations)
        moved = largest((full.x - point.x) / point.size) > epsilon(one) ** 0.75
        needed = iterate.live & ~(wanted & full.accepted)
        general = lambda: self._manifold_step(problem, iterate._replace(live=needed), state)
        return when(needed, general, Proposal(full.x, full.y, state, moved, work))

    def _manifold_step(self, problem: Problem, iterate: Iterate, state: _State) -> Proposal:
        # Before the loop calls it a stall, forget step sizes and multipliers that may be the cause.
        afresh = (iterate.idle == P["restart"]) & ~state.restoration.on
        state = select(afresh, self.init(problem)._replace(restoration=state.restoration), state)
        iterate = iterate._replace(y=jnp.where(afresh, 0, iterate.y))
        point, sizes, n = iterate.point, state.sizes, iterate.point.x.size
        aim = _aim(problem, point, iterate.y, state)
        hessian = curvature(problem, point.x, aim.y, aim.emphasis, self.dense_hessian_limit)
        dense = hessian.matrix is not None
        if not dense:
            # With no diagonal to correct it, a metric that follows |x| only slows CG down.
            point = point._replace(size=jnp.full_like(point.x, largest(point.size)))
        sizes = sizes._replace(damping=_damping(problem, point, aim, hessian, sizes))
        longest = P["longest"] * jnp.maximum(sizes.radius, 1)

        found = self._identify(problem, point, aim, hessian, sizes, longest, iterate)
        model = found.trial
        manifold = Manifold(problem, point, model.sub, model.prox)
        newton = newton_step(
            manifold,
            hessian.mv,
            model.bend,
            radius=sizes.radius,
            rtol=epsilon(point.x) ** 0.5 if dense else jnp.clip(iterate.error**0.5, 1e-4, P["cgmax"]),
            max_iterations=iterate.budget(jnp.minimum(3 * n + 5, self.max_cg_iterations)),
            max_rounds=self.max_rounds if dense else 1,
        )

        merit = Merit(aim.emphasis, _penalty(aim, model.prox.y, sizes.penalty), aim.weights)
        linearised = point.constraints + point.jacobian.mv(model.prox.z - point.x)
        left = merit.infeasibility(problem, linearised)
        gain = model.fall + merit.penalty * (aim.infeasibility - left)
        reach = jnp.minimum(1, ratio(longest, model.length))
        search = arc_search(
            manifold,
            newton,
            merit,
            predicted=jnp.maximum(gain - jnp.maximum(model.curvature, 0) / 2, 0),
            reach=reach,
            restoring=aim.restoring,
            sufficient_decrease=self.sufficient_decrease,
            step_shrink=self.step_shrink,
            max_corrections=iterate.budget(self.max_corrections),
            max_trials=iterate.budget(30),
        )
        trial, p = search.trial, manifold.tangent(newton.shift)
        x = jnp.where(search.accepted, trial.x, point.x)
        y = iterate.y
        if problem.num_rows:
            bend = trial.prox_share * (model.bend + search.length * hessian.mv(p))
            y = manifold.multipliers(newton.face, bend)
        progressed = search.accepted & (trial.decrease > merit.noise(point))

        step, damping = self._next_metric(sizes, aim, found, trial.prox_share / reach, dense)
        radius = self._next_radius(sizes.radius, search, norm(p / point.size), newton.at_radius | (reach < 1))
        state = _State(_Sizes(step, damping, radius, jnp.where(aim.restoring, sizes.penalty, merit.penalty)), aim.weights, state.restoration)
        if P["debug"]:
            import jax
            jax.debug.print("F {:.10e} inf {:.1e} lin {:.1e} err {:.1e} R{:d} mu {:.1e} t {:.1e} damp {:.1e} rad {:.1e} | d {:.1e} p {:.1e} len {:.1e} beta {:.1e} pred {:.1e} dec {:.1e} ssn {} cg {} free {} act {} |x| {:.1e} F/S {:.0e} {:.0e}", point.objective, aim.infeasibility, left, iterate.error, aim.restoring.astype(int), merit.penalty, sizes.step, sizes.damping, sizes.radius, model.length, norm(p / point.size), search.length, trial.prox_share, gain, trial.decrease, model.iterations, newton.iterations, manifold.free.sum(), model.prox.active.sum(), largest(x), point.force, point.stiffness)
        if problem.num_rows:
            after = jnp.where(search.accepted, trial.infeasibility, aim.infeasibility)
            inconsistent = jnp.minimum(left, after) > P["lin"] * aim.infeasibility
            inconsistent &= merit.penalty > P["patient"] * aim.force
            cut_short = trial.prox_share < jnp.minimum(reach, P["restore_beta"])
            resisting = (inconsistent | cut_short) & (after > epsilon(x) ** 0.5)
            turn = switch(
                problem,
                point,
                state.restoration,
                x,
                before=aim.infeasibility,
                after=after,
                struggling=resisting | ~search.accepted,
            )
            sizes = select(turn.changed, self.init(problem).sizes._replace(penalty=state.sizes.penalty), state.sizes)
            state, x = _State(sizes, jnp.where(turn.changed & turn.settled, 0, aim.weights), turn.restoration), turn.x
            progressed = (progressed & ~turn.settled) | turn.changed
            y = jnp.where(aim.restoring, jnp.where(turn.restoration.on, aim.y, 0), y)

        work = counted(
            function_evaluations=search.trials,
            constraint_evaluations=trial.evaluations,
            hessian_products=n if dense else found.trials + newton.iterations + min(problem.num_rows, 1),
            subproblem_iterations=model.iterations,
            cg_iterations=newton.iterations,
        )
        return Proposal(x, y, state, progressed, work)

    def _identify(
        self,
        problem: Problem,
        point: Point,
        aim: _Aim,
        hessian: Curvature,
        sizes: _Sizes,
        longest: Scalar,
        iterate: Iterate,
    ) -> Search[_Model]:
        """Take the prox step, and shorten it until the model falls and trusts its length."""
        x, y = point.x, aim.y
        metric = problem.penalty.level(diagonal(hessian, x) / sizes.step + sizes.damping / point.size**2)
        # The size of multipliers that would remove the violation in this metric.
        pull = jnp.maximum(aim.force, largest(metric * point.size**2) * aim.infeasibility)
        softness = self.row_softness * aim.infeasibility / jnp.minimum(jnp.maximum(sizes.penalty, pull), P["mucap"] * aim.force)
        softness = jnp.where(aim.restoring, 1, softness) / aim.weights**2
        gradient, centre = aim.emphasis * point.gradient, jnp.where(aim.restoring, 0, y)
        penalty = problem.penalty.value(x)

        def attempt(length: Scalar, last: _Model) -> tuple[_Model, Flag, Scalar]:
            t = length / metric
            sub = Subproblem(gradient, t, aim.emphasis * t, softness, centre)
            prox = solve_subproblem(problem, point, sub, last.prox.y, max_iterations=iterate.budget(50))
            d = prox.z - x
            bend = hessian.mv(d)
            fall = aim.emphasis * (penalty - problem.penalty.value(prox.z)) - dot(gradient, d)
            measures = fall, dot(d, d / t), dot(d, bend), largest(d / point.size)
            model = _Model(sub, prox, bend, *measures, last.iterations + prox.iterations)
            # A smaller t does not shorten a step that is long because the rows are far away.
            too_long = jnp.where(fall > model.energy / 2, 2 * model.length / longest, 0)
            excess = jnp.maximum(ratio(model.curvature, model.energy), too_long)
            return model, ~(excess > 1.8) | ~iterate.live, jnp.clip(1 / excess, 1e-4, 1)

        one, zero = jnp.ones_like(penalty), jnp.zeros((), int)
        blank = Subproblem(x, x, x, y, y), ProxStep(x, x, y, y > 0, y, iterate.live, zero)
        return backtrack(attempt, _Model(*blank, x, one, one, one, one, zero), one, max_trials=8)

    def _next_metric(
        self, sizes: _Sizes, aim: _Aim, found: Search[_Model], taken: Scalar, dense: bool
    ) -> tuple[Scalar, Scalar]:
        """Follow the curvature along the prox step, or shrink if only a share of it was `taken`."""
        model = found.trial
        downhill = aim.restoring | (model.fall > model.energy / 4)
        shrink = jnp.where(downhill, jnp.maximum(taken, 0.1), 1)
        follow = jnp.clip(ratio(model.energy, model.curvature), 0.5, self.step_growth)
        moved = model.length > 100 * epsilon(taken)
        growth = found.length * jnp.where(moved, jnp.where(taken < 1, shrink, follow), 1)
        # The diagonal takes over from the damping as long as steps succeed.
        fading = jnp.where(moved & (taken == 1) & dense, growth * P["extra"], growth)
        return jnp.clip(sizes.step * growth, 1e-4, 1e8), sizes.damping / fading

    def _next_radius(self, radius: Scalar, search: Search[Trial], length: Scalar, bound: Flag) -> Scalar:
        grown = jnp.where(bound, self.radius_growth * radius, radius)
        shrunk = jnp.clip(search.length * length, radius / 10, radius)
        return jnp.clip(jnp.where(search.length == 1, grown, shrunk), epsilon(radius) ** 0.5, 1e3)


def _aim(problem: Problem, point: Point, y: Rows, state: _State) -> _Aim:
    restoring = state.restoration.on & (problem.num_rows > 0)
    weights = jnp.where(restoring & (state.weights > 0), state.weights, row_weights(problem, point, state.weights))
    violation = weights * problem.violation(point.constraints)
    force = jnp.where(point.force > 0, point.force, jnp.where(point.stiffness > 0, point.stiffness, 1))
    return _Aim(
        # Not zero, so that an infinite weight or an indicator in r still holds.
        emphasis=jnp.where(restoring, tiny(force) ** 0.5, jnp.ones_like(force)),
        weights=weights,
        infeasibility=norm(violation),
        y=jnp.where(restoring, weights * violation, y),
        force=jnp.where(restoring, jnp.maximum(norm(violation), epsilon(force)), force),
        restoring=restoring,
    )


def _damping(problem: Problem, point: Point, aim: _Aim, hessian: Curvature, sizes: _Sizes) -> Scalar:
    """The last damping, kept where rounding in the prox and in the Gram matrix does no harm."""
    least = epsilon(point.x) ** 0.5
    damping = jnp.where(sizes.damping > 0, sizes.damping, P["damp0"] * aim.force)
    most = P["dmax"] * (aim.force + aim.emphasis * point.stiffness)
    damping = jnp.clip(damping, P["dmin"] * least * aim.force, most)
    if problem.num_rows:
        stiffest = largest(diagonal(hessian, point.x) * point.size**2) / sizes.step
        damping = jnp.maximum(damping, P["spread"] * least * stiffest)
    return damping


def _penalty(aim: _Aim, y: Rows, last: Scalar) -> Scalar:
    """Large enough for the prox step to descend. It falls as well as rises."""
    needed = 1.5 * norm(y / aim.weights)
    penalty = jnp.clip(P["mufall"] * last, needed, 100 * (needed + aim.force))
    return jnp.where(aim.restoring, aim.infeasibility, penalty)
