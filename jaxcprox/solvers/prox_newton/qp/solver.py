"""The whole of ProxNewton for a small dense QP or LP. `docs/quadratic.md` gives the reasons."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ....linalg import tolerances
from ....linalg.dense.schur import diagonal_of, has_sound_pivots, shifted
from ....linalg.vectors import Count, Flag, Scalar, Vector, dot, largest, some
from ....problem.standard_form import Problem
from ....steps.infeasibility import possible_decrease
from ....steps.merit import objective_noise
from ....steps.qp.active_set import active_set
from ....steps.qp.face import Mode
from ....steps.qp.interior_point import interior_point
from ....steps.qp.program import QP, guess_at, is_convex, metric_at
from ....steps.second_order import CLEAR_DECREASE, with_perturbed_gradient
from ....transforms.batching import cond_any
from ....transforms.control import bundled
from ....transforms.trees import select
from ...base import Iterate, Proposal, counted
from .base import QPSolver

# These constants are empirical choices.
_QUICK_ITERATIONS = 20
"""The limit for a first try on a convex QP. By then the interior-point method would be cheaper."""
_MAX_INTERIOR_POINT_SOLVES = 2
_MOVING, _FLAT = 1e-3, 5e-4
"""Restoration progresses while x moves by the first share of its size, and the violation can fall
by the second share of itself."""


class _State(NamedTuple):
    steps: Count
    interior_point_solves: Count
    solved: Flag
    """Whether the last step's working set settled."""
    restoring: Flag
    """Whether the last step minimised the violation alone."""


class DenseQP(QPSolver):
    """Each step is a run of the active-set method, in the first of these ways that applies.

    1. At the first step on a convex QP, it pivots in blocks.
    2. On an LP with no warm start, or on a convex QP after a step that failed, an interior-point
       method first finds the working set.
    3. If a step has left rows violated, it minimises their violation.
    4. If they are violated, and there is no warm start and no feasible interior point, it projects
       the point on them.
    5. Otherwise the primal method descends from the present point.
    """

    definite: Flag
    convex: Flag
    ridge: Vector | None
    """Each step adds it to the Hessian, if rounding the data has made that slightly indefinite."""

    @classmethod
    def of(cls, memory: dict[str, Scalar], problem: Problem) -> "DenseQP":
        hessian, elimination = problem.constant_hessian, problem.elimination
        assert hessian is not None and elimination is not None
        definite = has_sound_pivots(hessian, elimination.factor, tolerances.roundoff(hessian))
        shares = [tolerances.fine(hessian)]
        if (rounding := 4 * len(hessian) ** 0.5 * problem.hessian_epsilon) > shares[0]:
            shares.append(rounding)
        tested = lambda: jax.lax.map(
            lambda share: is_convex(hessian, share), jnp.array(shares, hessian.dtype)
        )
        exactly, *nearly = cond_any(~definite, tested, jnp.ones(len(shares), bool))
        if not nearly:
            return cls(memory, definite, exactly, None)
        return cls(
            memory,
            definite,
            nearly[0],
            jnp.where(nearly[0] & ~exactly, rounding * diagonal_of(hessian), 0),
        )

    def may_be_at_saddle(self, problem: Problem) -> Flag:
        return ~self.convex

    def init(self, problem: Problem, previous: Any = None) -> _State:
        zero = jnp.zeros((), int)
        return _State(zero, zero, jnp.array(True), jnp.array(False))

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> Proposal:
        point, saddle_check, hessian = iterate.point, iterate.stationary, problem.constant_hessian
        assert hessian is not None
        x, first, metric = point.x, state.steps == 0, metric_at(point, diagonal_of(hessian))
        definite, convex = self.definite, self.convex
        y = jnp.where(state.restoring, 0, iterate.y)

        violation, stalled = problem.violation(point.constraints), iterate.stalled_steps >= 2
        margin = point.row_error + tolerances.significant(x) * point.row_scale
        clearly, slightly = (some(jnp.abs(violation) > v) for v in (margin, point.row_error))
        violated = clearly | (slightly & (stalled | state.restoring))
        live = iterate.live
        linear = problem.objective_structure.affine
        block = first & convex & (not linear)
        failed = ~state.solved | clearly | (stalled & (iterate.error > tolerances.half_digits(x)))
        interior = jnp.where(first, linear & ~some(y != 0), failed)
        interior &= live & convex & ~(state.restoring & violated)
        interior &= state.interior_point_solves < jnp.where(violated, 1, _MAX_INTERIOR_POINT_SOLVES)
        restoring = violated & ~first & ~interior & ~saddle_check
        limit = jnp.where(first & convex & ~interior, _QUICK_ITERATIONS, 5 * (x.size + y.size) + 20)
        block, interior, restoring, limit = bundled(
            (block, interior, restoring, limit * live.astype(int))
        )

        # The perturbation leads away from a saddle point, and off limits that have no multiplier.
        perturbed = with_perturbed_gradient(problem, point, y, point.gradient_scale, saddle_check)
        ridge = 0.0 if self.ridge is None else self.ridge
        gradient = lambda at: (
            jax.grad(problem.objective)(at)
            + (perturbed.gradient - point.gradient)
            + ridge * (at - x)
        )
        convexified = hessian if self.ridge is None else shifted(hessian, ridge)
        qp, own = QP.of(problem, point, convexified, gradient), diagonal_of(hessian)
        step_size = jnp.where(block & definite, 1 / own, 0)
        here = guess_at(problem, point, jnp.where(restoring, 0, y), step_size)
        guess, interior_iterations = interior_point(qp, here, interior)
        # Either method may follow a ray until rounding error hides that rows contradict each other.
        misses = some(jnp.abs(problem.violation(problem.constraints(guess.x))) > margin)
        projecting = clearly & misses & (interior | ~some(y != 0)) & ~block & ~restoring
        guess = select(projecting, here, guess)
        rows_alone = restoring | projecting
        metric = jnp.where(rows_alone, 1 / point.size**2, jnp.where(definite, own, metric))
        mode = Mode(block, rows_alone, restoring, definite, convex, metric)
        found = active_set(qp, guess, mode, limit, problem.elimination)

        # The rounding error of f itself may be far larger than that of this formula.
        d = found.x - x
        decrease, noise = -dot(d, point.gradient + hessian @ d / 2), objective_noise(point)
        escaped = (decrease > CLEAR_DECREASE * noise) & live
        # A run that did not finish may have lowered f only by leaving the rows.
        off = jnp.abs(problem.violation(point.constraints + point.jacobian.mv(d)))
        left = some(off > point.row_error * (1 + largest(d / point.size)))
        usable = found.solved | ~(block | (iterate.exact & left))
        accepted = jnp.where(saddle_check, escaped, usable)
        # Where the violation is least, its multipliers are Farkas's certificate.
        new_y = jnp.where(projecting | (restoring & (found.y * violation < 0)), 0, found.y)
        # A violated row of zeros is such a certificate by itself.
        hopeless = jnp.where(point.row_scale == 0, jnp.sign(violation), 0)
        new_y = jnp.where(restoring & some(hopeless != 0), hopeless, new_y)
        # Such a step is proximal, so it may take many to reach the least violation.
        falling = possible_decrease(problem, point, new_y) > _FLAT * dot(new_y, violation)
        restored = restoring & falling & some(jnp.abs(d) > _MOVING * point.size)
        solves = state.interior_point_solves + interior.astype(int)
        iterations = found.iterations + interior_iterations
        evaluations = iterations + interior.astype(int)
        return Proposal(
            x=jnp.where(accepted, found.x, x),
            y=jnp.where(accepted, new_y, y),
            state=_State(state.steps + live.astype(int), solves, found.solved, restoring),
            progressed=accepted & (restored | (~violated & (decrease > noise))),
            work=counted(0, evaluations + 1, 0, iterations, gradient_evaluations=evaluations),
            refined=found.solved & definite & ~rows_alone,
        )
