"""The nearest point under a regularizer and linear equalities, by Newton's method on the dual.

If f is a multiple of a squared distance, one prox of the right length solves the problem for given
multipliers. Houduo Qi and Defeng Sun, "A quadratically convergent Newton method for computing the
nearest correlation matrix" (2006), find those by a semismooth Newton method with CG.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.krylov.cg import preconditioned_cg
from ...linalg.vectors import Count, Flag, Rows, Scalar, Vector, dot, largest, ratio, some
from ...problem.standard_form import Problem
from ...regularizers import TotalVariation
from ...regularizers.sets import ConvexSet
from ...regularizers.sums import Sum
from ...transforms.batching import cond_any, update_any
from ...transforms.control import inner_loop
from ...transforms.trees import frozen, select
from ..base import Iterate, Proposal, Solver
from ..work import Work, counted, summed

# These constants are empirical choices.
_MAX_ITERATIONS, _MAX_CG_ITERATIONS = 30, 100
_FORCING = 1e-3
_DAMPING = 1e-3
"""The shift of the dual's Hessian, as a share of its diagonal times the relative residual."""
_SHRINK, _SHORTEST = 0.25, 1e-4
_NEGLIGIBLE = 0.3
"""The residual at which it ends, as a share of the one that the KKT test allows."""


class _Dual(NamedTuple):
    """The best multipliers so far, their prox, and the move that is being tried from them."""

    y: Rows
    z: Vector
    value: Scalar
    error: Scalar
    direction: Rows
    length: Scalar
    solved: Flag
    iterations: Count
    cg_iterations: Count


def _solved_dual(problem: Problem, iterate: Iterate, step: Vector) -> _Dual:
    point, r = iterate.point, problem.regularizer
    x, jacobian, gap = point.x, point.jacobian, point.constraints - problem.row_lower
    diagonal = jacobian.row_norms(jnp.sqrt(step)) ** 2
    diagonal = jnp.where(diagonal > 0, diagonal, 1)

    def advance(best: _Dual) -> _Dual:
        y = best.y + best.length * best.direction
        gradient = point.gradient + jacobian.rmv(y)
        z, prox_jacobian = jax.linearize(lambda v: r.prox(v, step), x - step * gradient)
        residual = gap + jacobian.mv(z - x)
        value = dot(z - x, gradient + (z - x) / step / 2) + r.value(z) + dot(y, gap)
        error = largest(ratio(residual, point.row_scale))
        better = (value > best.value) | (error < best.error / 2)
        solved = ~some(jnp.abs(residual) > _NEGLIGIBLE * point.row_error)
        shift = (_DAMPING * jnp.minimum(error, 1) + tolerances.fine(x)) * diagonal

        def newton() -> tuple[Rows, Count]:
            return preconditioned_cg(
                lambda u: jacobian.mv(prox_jacobian(step * jacobian.rmv(u))) + shift * u,
                residual,
                precondition=lambda u: u / diagonal,
                rtol=_FORCING,
                max_iterations=_MAX_CG_ITERATIONS,
            )

        skipped = best.direction, 0 * best.iterations
        direction, products = cond_any(better & ~solved, newton, skipped) if y.size else skipped
        # Near the answer a full step fails only because of rounding.
        rounding = best.error <= tolerances.roundoff(x) / _SHORTEST**0.5
        shorter = best._replace(length=_SHRINK * best.length, solved=rounding)
        taken = _Dual(y, z, value, error, direction, jnp.ones_like(value), solved, *best[-2:])
        return select(better, taken, shorter)._replace(
            iterations=best.iterations + 1, cg_iterations=best.cg_iterations + products
        )

    one, limit = jnp.ones((), x.dtype), iterate.budget(_MAX_ITERATIONS)
    unknown, none = jnp.inf * one, jnp.zeros((), int)
    start = _Dual(iterate.y, x, -unknown, unknown, 0 * iterate.y, one, none > 0, none, none)
    running = lambda d: ~d.solved & (d.length > _SHORTEST) & (d.iterations < limit)
    return inner_loop(running, advance, start, hoist=False)


class NearestPoint(Solver):
    """It stands in for ProxNewton, and hands over to it if the problem is not of this kind.

    The structure shows only that f is a sum of squares. Whether their weights are equal, and
    whether the rows have a solution, depends on values.
    """

    general: Solver
    step_sizes: Vector
    applies: Flag

    second_order: ClassVar[bool] = True

    @staticmethod
    def suits(problem: Problem) -> bool:
        structure, kinds = problem.objective_structure, ConvexSet | TotalVariation | Sum
        squares = structure.quadratic and structure.separable and not structure.affine
        equalities = not (problem.curved or problem.bounded or problem.num_inequalities)
        return squares and equalities and bool(problem.regularizer.entries_of(kinds).all())

    @classmethod
    def of(cls, general: Solver, problem: Problem) -> "NearestPoint":
        problem, zero = frozen(problem), jnp.zeros_like(problem.lower)
        curvature = jax.jvp(jax.grad(problem.function), (zero,), (zero + 1,))[1]
        top = problem.regularizer.group_max(curvature)
        uneven = some(~(curvature > (1 - tolerances.roundoff(zero)) * top) | ~(top > 0))
        applies = ~uneven & ~some(problem.row_lower != problem.row_upper)
        return cls(general, 1 / jnp.where(applies, top, 1), applies)

    def setup_work(self, problem: Problem) -> Work:
        return summed(
            super().setup_work(problem), counted(hessian_products=1, gradient_evaluations=1)
        )

    def may_be_at_saddle(self, problem: Problem) -> Flag:
        return ~self.applies

    def init(self, problem: Problem, previous: Any = None) -> tuple[Any, Flag]:
        return self.general.init(problem, previous), self.applies

    def remember(self, state: tuple[Any, Flag]) -> Any:
        return self.general.remember(state[0])

    def step(self, problem: Problem, iterate: Iterate, state: tuple[Any, Flag]) -> Proposal:
        inner, applies = state
        dual = _solved_dual(problem, iterate._replace(live=iterate.live & applies), self.step_sizes)
        found = Proposal(dual.z, dual.y, inner, jnp.array(False), counted(), refined=dual.solved)
        needed = iterate.live & ~(applies & dual.solved)
        general = lambda _: self.general.step(problem, iterate._replace(live=needed), inner)
        step = update_any(needed, general, found)
        work = summed(step.work, counted(0, 0, 0, dual.iterations, dual.cg_iterations))
        return step._replace(state=(step.state, applies & dual.solved), work=work)
