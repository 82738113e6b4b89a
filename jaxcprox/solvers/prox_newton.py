"""ProxNewton."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..linalg.vectors import Count, Flag, Rows, Scalar, Vector, dot, epsilon, generic_direction, largest, norm, ratio, tiny
from ..problem.standard_form import Point, Problem
from ..steps.curvature import Curvature, curvature
from ..steps.line_search import backtrack
from ..steps.manifold import Manifold
from ..steps.merit import Merit, row_weights
from ..steps.subproblem import ProxStep, Subproblem, solve_subproblem
from ..trees import select
from .base import Proposal, Solver, Work

import os
P = dict(grow=4., extra=2., cap=1., eta=.01, restore_beta=.03, spread=1e-8, r0=1., rgrow=3., armijo=.01, kappa=2., mufall=.3, lin=.9, exit=.1, cgd=1e-8, cgmax=.1, corr=5, debug=0, damp0=1., shrink=.4, dmin=1e-8)
P.update(eval(f"dict({os.environ.get('P','')})"))


class _State(NamedTuple):
    step: Scalar
    damping: Scalar
    radius: Scalar
    penalty: Scalar
    weights: Rows
    goal: Scalar
    kicks: Count


class _Model(NamedTuple):
    sub: Subproblem
    prox: ProxStep
    bend: Vector
    iterations: Count


class _Trial(NamedTuple):
    x: Vector
    decrease: Scalar
    infeasibility: Scalar
    evaluations: Count


class ProxNewton(Solver):
    dense_hessian_limit: int = eqx.field(default=128, static=True)

    def init(self, problem: Problem, previous=None) -> _State:
        zero = jnp.zeros((), problem.lower.dtype)
        return _State(zero + 1, zero, zero + P["r0"], zero, jnp.zeros_like(problem.row_lower), zero, jnp.array(0))

    def step(self, problem: Problem, point: Point, y: Rows, state: _State, error: Scalar) -> Proposal:
        x, c = point.x, point.constraints
        eps = epsilon(x)
        dense = x.size <= self.dense_hessian_limit
        if not dense:
            point = point._replace(size=jnp.full_like(x, largest(point.size)))
        restoring = state.goal > 0
        weights = jnp.where(restoring, state.weights, row_weights(problem, point, state.weights))
        violation = weights * problem.violation(c)
        infeasibility = norm(violation)
        emphasis = jnp.where(restoring, tiny(x) ** 0.5, 1).astype(x.dtype)
        y = jnp.where(restoring, weights * violation, y)
        force = jnp.where(point.force > 0, point.force, jnp.where(point.stiffness > 0, point.stiffness, 1))
        force = jnp.where(restoring, infeasibility, force)
        hessian = curvature(problem, x, y, emphasis, dense)

        damping = jnp.where(state.damping > 0, state.damping, P["damp0"] * force)
        damping = jnp.maximum(damping, P["dmin"] * force)
        stiff = hessian.diagonal / state.step
        if problem.num_rows:
            damping = jnp.maximum(damping, P["spread"] * largest(stiff * point.size**2))
        metric = problem.penalty.level(stiff + damping / point.size**2)
        softness = P["eta"] * infeasibility / jnp.maximum(state.penalty, jnp.maximum(force, largest(metric * point.size**2) * infeasibility))
        softness = jnp.where(restoring, 1, softness) / weights**2

        def identify(length: Scalar, last: _Model):
            t = length / metric
            sub = Subproblem(emphasis * point.gradient, t, emphasis * t, softness, jnp.where(restoring, 0, y))
            prox = solve_subproblem(problem, point, sub, last.prox.y)
            d = prox.z - x
            bend = hessian.mv(d)
            excess = ratio(dot(d, bend), dot(d, d / t))
            return _Model(sub, prox, bend, last.iterations + prox.iterations), ~(excess > 1.8), jnp.clip(1 / excess, 1e-4, 1)

        blank = _Model(Subproblem(x, x, x, y, y), ProxStep(x, x, y, y > 0, y, y, jnp.array(0)), x, jnp.array(0))
        found = backtrack(identify, blank, jnp.ones_like(force), max_trials=8)
        sub, prox, bend, inner = found.trial
        d = prox.z - x
        d_length = largest(d / point.size)
        manifold = Manifold(problem, point, sub, prox)
        newton = manifold.newton(
            hessian.mv, bend, radius=state.radius,
            rtol=P["cgd"] if dense else jnp.clip(jnp.sqrt(error), 1e-4, P["cgmax"]),
            max_iterations=min(3 * x.size + 5, 500),
        )
        p_length = norm(newton.step / point.size)

        c_d = point.jacobian.mv(d)
        c_p = jnp.where(prox.active, point.jacobian.mv(newton.step), 0)
        needed = 1.5 * norm(prox.y / weights)
        penalty = jnp.where(restoring, infeasibility, jnp.maximum(needed, P["mufall"] * state.penalty))
        merit = Merit(emphasis, penalty, weights)
        linear = merit.infeasibility(problem, c + c_d)
        change = dot(point.gradient, d) + problem.penalty.value(prox.z) - problem.penalty.value(x)
        predicted = -emphasis * change + penalty * (infeasibility - linear) - jnp.maximum(dot(d, bend), 0) / 2
        predicted = jnp.maximum(predicted, 0)
        noise = merit.noise(point)
        noise = noise + jnp.where(predicted < 10 * eps * emphasis * point.stiffness, eps * emphasis * point.stiffness, 0)
        lead = jnp.maximum(1, P["kappa"] * ratio(p_length, norm(d / point.size)))
        reach = jnp.minimum(1, ratio(jnp.maximum(state.radius, 1) * 2, d_length))
        share = lambda length: jnp.minimum(reach, lead * length)

        def attempt(length: Scalar, last: _Trial):
            beta = share(length)
            alpha = length * beta
            target = c + beta * c_d + alpha * c_p
            new = manifold.restore(alpha * newton.shift, (1 - beta) * d, target, max_corrections=P["corr"])
            objective = problem.objective(new.x) + problem.penalty.value(new.x)
            decrease = merit.decrease(problem, point, objective, new.constraints)
            reached = merit.infeasibility(problem, new.constraints)
            ok = (decrease >= P["armijo"] * beta * predicted - noise) & (reached <= jnp.maximum(P["cap"], infeasibility)) & jnp.isfinite(decrease)
            shrink = jnp.where(length < 0.01, 0.1, P["shrink"]).astype(x.dtype)
            return _Trial(new.x, decrease, reached, last.evaluations + new.evaluations), ok, shrink

        search = backtrack(attempt, _Trial(x, 0 * force, infeasibility, jnp.array(0)), jnp.ones_like(force), max_trials=30)
        trial, length = search.trial, search.length
        beta = share(length)
        new_x = jnp.where(search.accepted, trial.x, x)
        new_y = manifold.multipliers(beta * bend + length * beta * hessian.mv(newton.step))
        progressed = search.accepted & (trial.decrease > noise)

        full = length == 1
        radius = jnp.where(full, jnp.where(newton.at_radius, P["rgrow"] * state.radius, state.radius), jnp.maximum(length * p_length, state.radius / 10))
        radius = jnp.where(full, radius, jnp.minimum(radius, state.radius))
        radius = jnp.clip(radius, eps**0.5, 1e3)
        slack = ratio(dot(d, d / sub.step), dot(d, bend))
        growth = jnp.where(beta < 1, jnp.maximum(beta, 0.1), jnp.clip(slack, 0.5, P["grow"]))
        significant = d_length > 100 * eps
        growth = jnp.where(significant, growth, 1) * found.length
        new_state = _State(
            step=jnp.clip(state.step * growth, 1e-4, 1e8),
            damping=damping / growth / jnp.where((beta == 1) & significant & dense, P["extra"], 1),
            radius=radius, penalty=penalty, weights=weights, goal=state.goal, kicks=state.kicks,
        )

        if problem.num_rows:
            now = jnp.where(search.accepted, trial.infeasibility, infeasibility)
            violated = now > 1e3 * eps
            blocked = (linear > P["lin"] * infeasibility) & (now > P["lin"] * infeasibility) & (infeasibility > eps**.5)
            enter = ~restoring & violated & (blocked | ((beta < P["restore_beta"] * reach) & (now > eps**.5)) | ~search.accepted)
            leave = restoring & ((now <= state.goal) | ~violated)
            settled = restoring & ~leave & (now > (1 - 1e-9) * infeasibility)
            progressed = (progressed & ~settled) | enter | leave
            kick = settled & (state.kicks < 3) & (problem.num_nonlinear > 0)
            kicked = problem.confine(x + 0.01 * 10.0 ** state.kicks.astype(x.dtype) * point.size * jnp.roll(generic_direction(x), state.kicks) * jnp.where(x == problem.confine(x + 1e-3 * point.size * jnp.roll(generic_direction(x), state.kicks)), -1, 1))
            fresh = self.init(problem)._replace(weights=weights, goal=jnp.where(leave, 0, jnp.where(enter, P["exit"] * now, state.goal)), kicks=state.kicks + kick)
            new_state = select(enter | leave | kick, fresh, new_state)
            new_x = jnp.where(kick, kicked, new_x)
            progressed = progressed | kick
            new_y = jnp.where(restoring, jnp.where(leave, 0, y), new_y)
        if P["debug"]:
            jax.debug.print("F {:.10e} inf {:.1e} lin {:.1e} err {:.1e} R{:d} mu {:.1e} t {:.1e} damp {:.1e} rad {:.1e} | d {:.1e} p {:.1e} len {:.1e} beta {:.1e} pred {:.1e} dec {:.1e} ssn {} cg {} free {} act {} |x| {:.1e} F/S {:.0e} {:.0e}", point.objective, infeasibility, linear, error, restoring.astype(int), penalty, state.step, damping, state.radius, d_length, p_length, length, beta, predicted, trial.decrease, inner, newton.iterations, manifold.free.sum(), prox.active.sum(), largest(x), point.force, point.stiffness)
        work = Work(search.trials, trial.evaluations, x.size if dense else found.trials + newton.iterations + 1, inner, newton.iterations)
        return Proposal(new_x, new_y, new_state, progressed, work)
