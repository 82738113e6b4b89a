"""The manifold that a prox step identifies: a Newton step along it, and the way back onto it.

Moves are made in the argument v of the prox z = prox(v). Its Jacobian P maps them onto the
tangent space, and (I − P)/t is the curvature of r and of the manifold there, so any regularizer
takes part through its prox alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ..linalg.cg import truncated_cg
from ..linalg.jacobian import GramSolver
from ..linalg.vectors import (
    Count,
    Flag,
    Rows,
    Scalar,
    Vector,
    clip,
    dot,
    epsilon,
    generic_direction,
    largest,
    ratio,
)
from ..problem.standard_form import Point, Problem
from .subproblem import ProxStep, Subproblem


class NewtonStep(NamedTuple):
    shift: Vector
    """The move in the argument of the prox."""
    step: Vector
    """The move in x, to first order."""
    at_radius: Flag
    iterations: Count


class Restored(NamedTuple):
    x: Vector
    constraints: Rows
    evaluations: Count


class _Correction(NamedTuple):
    best: Restored
    error: Scalar
    shift: Vector
    free: Bool[Array, " n"]
    gram: GramSolver
    rows: Bool[Array, " m"]
    done: Flag


class Manifold:
    """The points near a prox step that keep its zeros, active bounds and active rows."""

    def __init__(self, problem: Problem, point: Point, sub: Subproblem, prox: ProxStep):
        self.problem, self.point, self.sub, self.prox = problem, point, sub, prox
        _, self._slope = jax.linearize(lambda v: problem.prox(v, sub.prox_step), prox.argument)
        self.free = self._slope(generic_direction(prox.z)) != 0
        self.gram = self._gram(self.free, prox.active)
        self.y = jnp.where(prox.active, prox.y, 0)
        subgradient = (prox.argument - prox.z) / sub.step
        self.slope = sub.gradient + point.jacobian.rmv(self.y) + subgradient

    def tangent(self, shift: Vector) -> Vector:
        """P·shift."""
        moved = self._slope(shift)
        if self.problem.penalty.separable:
            return moved
        # A null space of P that is not spanned by coordinates cannot be masked. A trace of the
        # identity lets CG see it, where its part of the residual would otherwise overflow.
        return jnp.where(self.free, moved + epsilon(shift) ** 0.75 * (shift - moved), 0)

    def _gram(self, free: Bool[Array, " n"], rows: Bool[Array, " m"]) -> GramSolver:
        weigh = lambda v: jnp.where(free, self.tangent(jnp.where(free, self.sub.step * v, 0)), 0)
        return self.point.jacobian.gram(weigh, self.prox.softness, rows)

    def multipliers(self, bend: Vector) -> Rows:
        """The least-squares multipliers where the Lagrangian's gradient has changed by `bend`."""
        unbalanced = self.tangent(self.sub.step * (self.slope + bend))
        return self.y - self.gram.solve(self.point.jacobian.mv(unbalanced))

    def newton(
        self,
        hessian: Callable[[Vector], Vector],
        bend: Vector,
        *,
        radius: Scalar,
        rtol: ArrayLike,
        max_iterations: ArrayLike,
    ) -> NewtonStep:
        """Minimise the quadratic model along the manifold from z, where H(z − x) = `bend`.

        CG runs on a shift, preconditioned by the prox's steps, followed by one elastic variable
        e for each row: the row may move by δ·e at the cost ½δ·e².
        """
        jacobian, t, softness = self.point.jacobian, self.sub.step, self.prox.softness
        split = lambda u: (u[: t.size], u[t.size :])
        join = lambda shift, elastic: jnp.concatenate([jnp.where(self.free, shift, 0), elastic])

        def operator(u: Array) -> Array:
            shift, elastic = split(u)
            moved = self.tangent(shift)
            return join(t * hessian(moved) + (shift - moved), elastic)

        def inner(a: Array, b: Array) -> Scalar:
            weighted = jnp.concatenate([self.tangent(split(b)[0]) / t, softness * split(b)[1]])
            return dot(a, weighted)

        def project(u: Array) -> Array:
            shift, elastic = split(u)
            w = self.gram.solve(jacobian.mv(self.tangent(shift)) - softness * elastic)
            return join(shift - t * jacobian.rmv(w), elastic + w)

        result = truncated_cg(
            operator,
            join(t * (self.slope + bend), jnp.zeros_like(self.y)),
            radius=radius,
            rtol=rtol,
            max_iterations=max_iterations,
            inner=inner,
            project=project,
            coordinates=lambda u: self.tangent(split(u)[0]) / self.point.size,
        )
        shift = split(result.step)[0]
        if not self.problem.penalty.separable:
            # This leaves the part in the null space of P at its Newton value.
            shift -= jnp.where(self.problem.penalty.coupled, split(result.residual)[0], 0)
        return NewtonStep(shift, self.tangent(shift), result.at_radius, result.iterations)

    def _move(self, shift: Vector) -> tuple[Vector, Bool[Array, " n"]]:
        """The point for a shift, stopped at kinks and bounds, and which coordinates go freely."""
        problem, prox = self.problem, self.prox
        target = prox.z + self.tangent(shift)
        if not problem.penalty.separable:
            curved = problem.prox(prox.argument + shift, self.sub.prox_step)
            target = jnp.where(problem.penalty.coupled, curved, target)
        stopped = problem.penalty.stop_at_kink(prox.z, target)
        stopped = jnp.where(problem.penalty.coupled, stopped, problem.confine(stopped))
        return stopped, self.free & (stopped == target)

    def restore(
        self, shift: Vector, retreat: Vector, predicted: Rows, *, max_corrections: ArrayLike
    ) -> Restored:
        """Move by `shift`, less `retreat`, and correct the rows towards their linear prediction.

        The corrections are Gauss-Newton steps on the coordinates that are still free, so zeros
        stay zeros. A row that the move would violate joins the active ones.
        """
        problem, point, prox = self.problem, self.point, self.prox
        lower = jnp.where(prox.active, predicted, jnp.minimum(problem.row_lower, predicted))
        upper = jnp.where(prox.active, predicted, jnp.maximum(problem.row_upper, predicted))

        def place(shift: Vector) -> tuple[Vector, Bool[Array, " n"]]:
            z, free = self._move(shift)
            return problem.confine(z - retreat), free

        if problem.num_rows == 0:
            return Restored(place(shift)[0], predicted, jnp.array(0))

        def correct(state: _Correction) -> _Correction:
            x, free = place(state.shift)
            c = problem.constraints(x)
            miss = c - clip(c, lower, upper)
            error = largest(ratio(miss, point.row_scale))
            count = state.best.evaluations + 1
            better = (count == 1) | (error < state.error)
            best = Restored(
                jnp.where(better, x, state.best.x), jnp.where(better, c, state.best.constraints), count
            )
            free, rows = free & state.free, state.rows | (miss != 0)
            changed = jnp.any(jnp.concatenate([free != state.free, rows != state.rows]))
            small = error <= CORR_TOL * largest((x - point.x) / point.size) ** 2 + epsilon(x)
            slow = ~(error < 0.9 * state.error) & ~changed
            done = small | slow | (count > max_corrections) | ~jnp.isfinite(error)
            gram = jax.lax.cond(changed & ~done, lambda: self._gram(free, rows), lambda: state.gram)
            change = jnp.where(free, self.sub.step * point.jacobian.rmv(gram.solve(miss)), 0)
            error = jnp.where(better, error, state.error)
            return _Correction(best, error, state.shift - change, free, gram, rows, done)

        start = _Correction(
            best=Restored(point.x, point.constraints, jnp.array(0)),
            error=jnp.full((), jnp.inf, shift.dtype),
            shift=shift,
            free=self.free,
            gram=self.gram,
            rows=prox.active,
            done=jnp.array(False),
        )
        return jax.lax.while_loop(lambda state: ~state.done, correct, start).best


CORR_TOL = 1e-4
