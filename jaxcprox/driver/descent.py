"""Whether a solve is still descending a narrow valley, at points that pass the KKT test.

If `tol` asks for every digit of x, as it does in float32, points far along such a valley pass. Two
things show that its floor still falls: the values of the objective over many steps, and the test of
`newton_test.py`. This module keeps the record of both, and says when that test is due. From the
same record it tells when a solve has gone to where rounding error makes the tests blind.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg import tolerances
from ..linalg.vectors import Count, Flag, Scalar
from ..problem.standard_form import Point, Problem
from ..solvers.base import Solver
from ..steps.merit import objective_noise

# These constants are empirical choices.
_SLOW_STEPS = 20
"""A Newton method that needs no more steps than this has not crept along a valley."""
_LEVEL_SHARE = 0.25
"""The descent is over once the objective has been level for this share of the steps."""
_ACCEPTED_FALL = 10.0
"""A solve that can go no further still converges with a promised fall of this many times `tol`."""
_CLEAR_RISE = 100.0
"""A rise from a point is beyond doubt if it is this many times the rounding error of f there."""
_NOISE_GROWTH = 10.0
"""The rounding error of f may always be this many times that expected at the first point."""


def _steps_in_loop(problem: Problem, solver: Solver) -> bool:
    """Whether the solver is a Newton method, and the loop sees each of its steps."""
    return solver.second_order and not solver.refines(problem)


def creeps(problem: Problem, solver: Solver) -> bool:
    """Whether many steps are a sign of a valley. Those of a QP or a linear model are straight."""
    straight = problem.objective_structure.quadratic or problem.model is not None
    return _steps_in_loop(problem, solver) and (problem.curved or not straight)


def tests_before_saddle_check(problem: Problem, solver: Solver) -> bool:
    """Whether the two need a step each, since the saddle check perturbs the Newton direction."""
    return solver.escapes_saddles and _steps_in_loop(problem, solver)


def is_at_rounding(tol: Scalar) -> Flag:
    return tol**1.5 < tolerances.roundoff(tol)


class Verdict(NamedTuple):
    """What a Newton test means for the solve."""

    earned: Flag
    """Whether the solve may take more steps."""
    fails: Flag
    returns: Flag
    """Whether it must go back to its best point, and make the test there."""


class Descent(NamedTuple):
    """The falls of the objective so far. One counts if it is more than `tol` of `size`."""

    first: Scalar
    """The objective at the first feasible point."""
    first_noise: Scalar
    """The rounding error to expect in it."""
    size: Scalar
    """The largest size of `level` since the solve became slow. So a fall towards 0 has an end."""
    level: Scalar
    """The objective after the last fall."""
    ceiling: Scalar
    """An objective above this is clearly higher than that of some feasible point so far."""
    tested_noise: Scalar
    """The rounding error to expect in f at the point of the test that last set `cleared`."""
    level_since: Count
    """The step of that fall, or of a later check that refuted its point."""
    passed: Flag
    """Whether any point has passed the KKT test."""
    fell_after_passing: Flag
    """Whether the objective fell after that, so that passing does not mean much here."""
    cleared: Flag
    """Whether the last Newton test since that fall promised too little to fail the solve.

    A test far above the best point does not count, and a far noisier point ends the clearance.
    """
    disputed: Flag
    """Whether any Newton test since that fall has refuted its point, or missed the best one."""
    refuted: Flag
    """Whether any has ever refuted its point."""
    slow: Flag
    """Whether the objective must level off before the solve ends."""

    @classmethod
    def before(cls, tol: Scalar) -> "Descent":
        no, unknown = jnp.array(False), jnp.full_like(tol, jnp.inf)
        size, steps = jnp.zeros_like(tol), jnp.zeros((), int)
        return cls(unknown, unknown, size, unknown, unknown, unknown, steps, no, no, no, no, no, no)

    def update(
        self,
        point: Point,
        steps: Count,
        tol: Scalar,
        *,
        feasible: Flag,
        passes: Flag,
        creeps: bool,
    ) -> "Descent":
        objective, noise = point.objective, objective_noise(point)
        ceiling = jnp.fmin(self.ceiling, objective + _CLEAR_RISE * noise)
        is_first = feasible & (self.first == jnp.inf)
        slow = self.slow | (steps > _SLOW_STEPS) if creeps else self.slow
        lowest = jnp.minimum(objective, self.level)
        size = jnp.maximum(jnp.abs(lowest), jnp.where(slow, self.size, 0))
        fell = feasible & (objective + tol * size < self.level)
        return Descent(
            first=jnp.where(is_first, objective, self.first),
            first_noise=jnp.where(is_first, noise, self.first_noise),
            size=jnp.where(feasible, size, self.size),
            level=jnp.where(fell, objective, self.level),
            ceiling=jnp.where(feasible, ceiling, self.ceiling),
            tested_noise=self.tested_noise,
            level_since=jnp.where(fell, steps, self.level_since),
            passed=self.passed | passes,
            fell_after_passing=self.fell_after_passing | (self.passed & fell),
            cleared=self.cleared & ~fell & ~(noise > _CLEAR_RISE * self.tested_noise),
            disputed=self.disputed & ~fell,
            refuted=self.refuted,
            slow=slow,
        )

    def has_strayed(self, point: Point) -> Flag:
        """Whether f has clearly risen, to a point where its rounding error would hide that rise.

        Huge terms cancel there. The KKT test allows for their rounding, so it shows nothing.
        """
        hidden = point.objective - self.level < objective_noise(point)
        return hidden & (point.objective > self.ceiling)

    def tolerable_noise(self, best: Scalar, tol: Scalar) -> Scalar:
        """The rounding error in f beyond which a descent may have been a descent into that error.

        An objective near zero is mostly rounding error too, but its error is tiny beside its fall.
        """
        of_fall = _ACCEPTED_FALL * tol * jnp.abs(self.first - best)
        of_objective = tolerances.significant(tol) * jnp.abs(best)
        return jnp.maximum(jnp.maximum(of_fall, of_objective), _NOISE_GROWTH * self.first_noise)

    def next_test(
        self,
        problem: Problem,
        solver: Solver,
        *,
        due: Flag,
        passing: Flag,
        converged: Flag,
        last: Flag,
    ) -> tuple[Flag, Flag]:
        """Whether the next step is a Newton test, and whether that replaces the loop's verdict.

        Args:
            due: Whether this point needs the test at all.
            passing: Whether it passes the KKT test, and the solve goes on from it.
            converged: Whether the solve would end here, but for this test.
            last: Whether the steps have run out.
        """
        creeping = passing & self.refuted & _steps_in_loop(problem, solver)
        if not tests_before_saddle_check(problem, solver):
            return due & (converged | creeping), due & converged
        # A step that the solver takes anyway is the cheapest test. The last step is kept for the
        # saddle check, unless the point is in doubt.
        final = due & converged & ~self.cleared & (~last | self.disputed)
        return final | (due & (creeping | (passing & ~self.cleared))), final

    def with_test(
        self,
        steps: Count,
        tol: Scalar,
        *,
        tested: Flag,
        final: Flag,
        fall: Scalar,
        point: Point,
        best: Scalar,
    ) -> tuple["Descent", Verdict]:
        """The state after a test at `point`.

        Only the first refutation after a fall earns steps, so a solve that is stuck has an end.
        """
        objective = point.objective
        refuted, fails = fall > tol, fall > _ACCEPTED_FALL * tol
        # A test at some other point than the one to be returned cannot lift a doubt.
        fails |= tested & (objective > best) & self.disputed & ~self.cleared
        earned = refuted & ~self.disputed
        # Higher up the side of a valley, the Newton step shows only the way down that side.
        missed = ~refuted & (objective > best + _ACCEPTED_FALL * tol * jnp.abs(best))
        returns = final & missed & ~self.cleared & ~self.disputed
        descent = self._replace(
            size=jnp.where(refuted, jnp.abs(self.level), self.size),
            level_since=jnp.where(earned, steps, self.level_since),
            tested_noise=jnp.where(tested & ~missed, objective_noise(point), self.tested_noise),
            cleared=jnp.where(tested & ~missed, ~fails, self.cleared),
            disputed=self.disputed | refuted | returns,
            refuted=self.refuted | refuted,
            slow=self.slow | refuted,
        )
        return descent, Verdict(earned, fails, returns)

    def may_go_on(self, steps: Count, tol: Scalar) -> Flag:
        """Whether the solve is slow, its test is at the limit of rounding, and f fell lately."""
        level_steps = (steps - self.level_since).astype(tol.dtype)
        lately = level_steps < _LEVEL_SHARE * steps.astype(tol.dtype)
        return is_at_rounding(tol) & self.slow & lately
