"""Whether a slow solve is still descending a curved valley, at points that pass the KKT test.

If `tol` asks for every digit of x, as it does in float32, the test allows each entry the gradient
that rounding x causes. In a narrow valley, the steep sides make that larger than the slope along
the floor. Only the values of the objective, over many steps, then show that the floor still falls.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg import tolerances
from ..linalg.vectors import Count, Flag, Scalar
from ..problem.standard_form import Problem
from ..solvers.base import Solver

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


class Descent(NamedTuple):
    """The falls of the objective so far. One counts if it is more than `tol` of `size`."""

    size: Scalar
    """The largest size of `level` since the solve became slow. So a fall towards 0 has an end."""
    level: Scalar
    """The objective after the last fall."""
    level_since: Count
    """The step of that fall."""
    passed: Flag
    """Whether any point has passed the KKT test."""
    fell_after_passing: Flag
    """Whether the objective fell after that, so that passing does not mean much here."""

    @classmethod
    def before(cls, tol: Scalar) -> "Descent":
        no = jnp.array(False)
        return cls(jnp.zeros_like(tol), jnp.full_like(tol, jnp.inf), jnp.zeros((), int), no, no)

    def update(
        self, objective: Scalar, steps: Count, tol: Scalar, *, feasible: Flag, passes: Flag
    ) -> "Descent":
        lowest = jnp.minimum(objective, self.level)
        size = jnp.maximum(jnp.abs(lowest), jnp.where(steps > _SLOW_STEPS, self.size, 0))
        fell = feasible & (objective + tol * size < self.level)
        return Descent(
            size=jnp.where(feasible, size, self.size),
            level=jnp.where(fell, objective, self.level),
            level_since=jnp.where(fell, steps, self.level_since),
            passed=self.passed | passes,
            fell_after_passing=self.fell_after_passing | (self.passed & fell),
        )

    def may_go_on(self, steps: Count, tol: Scalar) -> Flag:
        """Whether the solve is slow, its test is at the limit of rounding, and f fell lately."""
        at_rounding = tol**1.5 < tolerances.roundoff(tol)
        level_steps = (steps - self.level_since).astype(tol.dtype)
        lately = level_steps < _LEVEL_SHARE * steps.astype(tol.dtype)
        return at_rounding & (steps > _SLOW_STEPS) & lately
