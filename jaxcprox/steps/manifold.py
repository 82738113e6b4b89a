"""The manifold that a prox step identifies: zeros, active bounds and active rows.

A shift is a move in the argument v of the prox z = prox(v). The prox's Jacobian P maps shifts onto
the tangent space, and (I − P)/t is the curvature of r and of the manifold there. So any regularizer
takes part through its prox alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..linalg import tolerances
from ..linalg.jacobian import Factors, Gram, Weights
from ..linalg.krylov.cg import truncated_cg
from ..linalg.vectors import Rows, Vector, dot, generic_direction, norm, some
from ..problem.standard_form import Point, Problem
from ..regularizers import Entropy
from ..regularizers.sets import ConvexSet
from ..transforms.batching import update_any
from .subproblem import ProxStep, Subproblem

_NULL_SPACE_ITERATIONS = 30
"""The limit on CG iterations in `Manifold.null_part`. It is an empirical choice."""


class Face(NamedTuple):
    """A part of the manifold, on which more coordinates may be fixed and more rows active."""

    free: Bool[Array, " n"]
    rows: Bool[Array, " m"]
    """The active rows."""
    factors: Factors
    """The factors of the active rows' Gram matrix, on the free coordinates."""


class Manifold:
    """The neighbourhood of the prox step `prox`, which solved `sub` at `point`.

    Attributes:
        free: The coordinates that can move along the manifold.
        y: The subproblem's multipliers, with zeros for the inactive rows.
        gradient: The gradient of the subproblem's Lagrangian at z, without the proximal term.
    """

    def __init__(self, problem: Problem, point: Point, sub: Subproblem, prox: ProxStep):
        self.problem, self.point, self.sub, self.prox = problem, point, sub, prox
        self._prox_jacobian = problem.prox_jacobian(prox.argument, sub.prox_step)
        self.free = self._prox_jacobian(generic_direction(prox.z)) != 0
        self.y = jnp.where(prox.active, prox.y, 0)
        subgradient = (prox.argument - prox.z) / sub.step
        if problem.regularizer.elastic:
            # With a short step, that difference would be mostly rounding error.
            l1, l2 = problem.regularizer.elastic_weights(prox.z)
            smooth = sub.prox_step / sub.step * (l1 * jnp.sign(prox.z) + l2 * prox.z)
            subgradient = jnp.where(self.free, smooth, subgradient)
        self.gradient = sub.gradient + point.jacobian.rmv(self.y) + subgradient

    @classmethod
    def around(
        cls,
        problem: Problem,
        point: Point,
        t: Vector,
        y: Rows,
        active: Bool[Array, " m"],
        z: Vector,
        argument: Vector,
    ) -> "Manifold":
        """For a prox step of lengths t from `argument` to z, where y and its rows are known."""
        # A shift at the level of rounding error keeps the system regular when rows are dependent.
        gram_diagonal = point.jacobian.row_norms(jnp.sqrt(t)) ** 2
        dual_shift = tolerances.roundoff(t) * gram_diagonal + tolerances.tiny(t)
        prox = ProxStep(z, argument, y, active, dual_shift, jnp.array(True), jnp.zeros((), int))
        return cls(problem, point, Subproblem(point.gradient, t, t, dual_shift, y), prox)

    def tangent(self, shift: Vector) -> Vector:
        """P·shift."""
        moved = self._prox_jacobian(shift)
        if self.problem.regularizer.axis_aligned:
            return moved
        # A null space of P that is not spanned by coordinates cannot be masked. A small multiple
        # of the identity lets CG see it. Otherwise its part of the residual would overflow.
        return jnp.where(self.free, moved + tolerances.fine(shift) * (shift - moved), 0)

    def null_part(self, shift: Vector) -> Vector:
        """The part of `shift` that P maps to zero. CG from zero on P u = P·shift finds the rest."""
        range_part = truncated_cg(
            self._prox_jacobian,
            -self._prox_jacobian(shift),
            inner=dot,
            coordinates=lambda v: v,
            # The answer is no longer than `shift`, so this radius stops only a diverging solve.
            radius=2 * norm(shift),
            rtol=tolerances.half_digits(shift),
            max_iterations=_NULL_SPACE_ITERATIONS,
        )
        return shift - range_part.step

    def _weights(self, free: Bool[Array, " n"]) -> Weights:
        """W = P·diag(t) on the `free` coordinates, for the Gram matrix J W Jᵀ."""
        weigh = lambda v: jnp.where(free, self.tangent(jnp.where(free, self.sub.step * v, 0)), 0)
        return weigh(jnp.ones_like(self.prox.z)) if self.problem.regularizer.separable else weigh

    def face(self, free: Bool[Array, " n"], rows: Bool[Array, " m"], dual_shift: Rows) -> Face:
        return Face(
            free, rows, self.point.jacobian.factorise(self._weights(free), dual_shift, rows)
        )

    def gram(self, face: Face) -> Gram:
        return Gram(self.point.jacobian, self._weights(face.free), face.factors)

    def target(self, shift: Vector) -> Vector:
        """The point that a shift leads to: along a straight line, unless r curves the manifold."""
        regularizer = self.problem.regularizer
        straight = self.prox.z + self.tangent(shift)
        bends = regularizer.coupled | regularizer.entries_of(Entropy)
        if not bends.any():
            return straight
        curved = regularizer.prox(self.prox.argument + shift, self.sub.prox_step)
        return jnp.where(bends, curved, straight)

    def back_from(self, target: Vector, untaken: Vector) -> Vector:
        """`target` less the part of the prox step that is left out, within sets and bounds."""
        regularizer, x = self.problem.regularizer, target - untaken
        if regularizer.entries_of(ConvexSet).any():
            x = update_any(some(untaken != 0), regularizer.into_sets, x)
        return self.problem.clip_to_bounds(x)

    def stop(self, target: Vector) -> Vector:
        """`target`, with each entry stopped at the first kink or bound on the way from z."""
        problem = self.problem
        return problem.clip_separable(problem.regularizer.stop_at_kink(self.prox.z, target))

    def multipliers(self, face: Face, hessian_step: Vector) -> Rows:
        """Least-squares multipliers, after the Lagrangian's gradient has changed by `hessian_step`.

        Where rows are dependent, they stay near the subproblem's.
        """
        residual = jnp.where(face.free, self.sub.step * (self.gradient + hessian_step), 0)
        return self.y - self.gram(face).solve(self.point.jacobian.mv(self.tangent(residual)))
