"""Whether a solve is still descending a curved valley, at points that pass the KKT test.

If `tol` asks for every digit of x, as it does in float32, the test allows each entry the gradient
that rounding x causes. In a narrow valley, the steep sides make that larger than the slope along
the floor. Two things then show that the floor still falls: the values of the objective over many
steps, and a Newton step. That step must be exact, since truncated CG sees only the steep sides.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg import tolerances
from ..linalg.vectors import Count, Flag, Scalar, Vector, dot, largest
from ..problem.standard_form import Problem
from ..solvers.base import Solver
from .measurement import Measurement

# Both constants are empirical choices.
_SLOW_STEPS = 20
"""A Newton method that needs no more steps than this has not crept along a valley."""
_LEVEL_SHARE = 0.25
"""The descent is over once the objective has been level for this share of the steps."""


def follows_valleys(problem: Problem, solver: Solver) -> bool:
    """Whether the solve watches its descent. The valleys of a QP or a linear model are straight."""
    newton = solver.second_order and not solver.refines(problem)
    straight = problem.objective_structure.quadratic or problem.model is not None
    return newton and (problem.curved or not straight)


def refutes(here: Measurement, x: Vector, tol: Scalar) -> Flag:
    """Whether a Newton step to x is long, and its slope promises a clear fall of the objective."""
    point, r, move = here.point, here.problem.regularizer, x - here.point.x
    promised = r.value(point.x) - r.value(x) - dot(here.test.lagrangian_gradient, move)
    long = largest(move / point.size) > tolerances.significant(x)
    return long & (promised > tol * jnp.abs(point.objective))


def _is_at_rounding(tol: Scalar) -> Flag:
    return tol**1.5 < tolerances.roundoff(tol)


class Descent(NamedTuple):
    """The falls of the objective so far. One counts if it is more than `tol` of `size`."""

    size: Scalar
    """The largest size of `level` since the solve became slow. So a fall towards 0 has an end."""
    level: Scalar
    """The objective after the last fall."""
    level_since: Count
    """The step of that fall, or of a later check that refuted its point."""
    passed: Flag
    """Whether any point has passed the KKT test."""
    fell_after_passing: Flag
    """Whether the objective fell after that, so that passing does not mean much here."""
    checked: Flag
    """Whether an exact Newton step has checked a point since the last fall."""
    refuted: Flag
    """Whether such a step has ever refuted a point that passed."""

    @classmethod
    def before(cls, tol: Scalar) -> "Descent":
        no, unknown = jnp.array(False), jnp.full_like(tol, jnp.inf)
        return cls(jnp.zeros_like(tol), unknown, jnp.zeros((), int), no, no, no, no)

    def _is_slow(self, steps: Count) -> Flag:
        return (steps > _SLOW_STEPS) | self.refuted

    def update(
        self, objective: Scalar, steps: Count, tol: Scalar, *, feasible: Flag, passes: Flag
    ) -> "Descent":
        lowest = jnp.minimum(objective, self.level)
        size = jnp.maximum(jnp.abs(lowest), jnp.where(self._is_slow(steps), self.size, 0))
        fell = feasible & (objective + tol * size < self.level)
        return Descent(
            size=jnp.where(feasible, size, self.size),
            level=jnp.where(fell, objective, self.level),
            level_since=jnp.where(fell, steps, self.level_since),
            passed=self.passed | passes,
            fell_after_passing=self.fell_after_passing | (self.passed & fell),
            checked=self.checked & ~fell,
            refuted=self.refuted,
        )

    def needs_check(self, tol: Scalar) -> Flag:
        """A second check needs a fall since the first, so rounding error cannot prolong a solve."""
        return _is_at_rounding(tol) & ~self.checked

    def with_check(self, steps: Count, *, checked: Flag, refuted: Flag) -> "Descent":
        return self._replace(
            level_since=jnp.where(refuted, steps, self.level_since),
            checked=self.checked | checked,
            refuted=self.refuted | refuted,
        )

    def may_go_on(self, steps: Count, tol: Scalar) -> Flag:
        """Whether the solve is slow, its test is at the limit of rounding, and f fell lately."""
        level_steps = (steps - self.level_since).astype(tol.dtype)
        lately = level_steps < _LEVEL_SHARE * steps.astype(tol.dtype)
        return _is_at_rounding(tol) & self._is_slow(steps) & lately
