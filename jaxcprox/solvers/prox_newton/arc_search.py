"""Step 3: a search on the merit function, along an arc through a prox and a Newton step."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ...linalg import tolerances
from ...linalg.tolerances import epsilon
from ...linalg.vectors import Count, Flag, Scalar, Vector, dot, largest, norm, ratio
from ...steps.hessian.curvature import Curvature, diagonal
from ...steps.line_search import Search, backtrack
from ...steps.manifold import Manifold
from ...steps.merit import Merit
from ...steps.newton import NewtonStep
from ...steps.second_order import CLEAR_DECREASE
from .correction import corrected_point
from .phase import Phase

# These constants are empirical choices.
_RESTORATION_SHIFT = 1e-3
"""The factor on δ for corrections in restoration, whose own δ would leave most of one undone."""
_SHORT_LENGTH, _FAST_SHRINK = 0.01, 0.1
"""Below the first, the length shrinks by the second in place of `step_shrink`."""
_POOR_REDUCTION = 0.9
"""A step that leaves more than this share of the violation has hardly reduced it."""
_LARGE_PENALTY = 1e3
"""Relative to the gradient's scale."""
_SHORT_SHARE = 0.03
"""A search that takes less than this share of the prox step has cut it short."""


class Trial(NamedTuple):
    """A point on the arc, after its corrections."""

    x: Vector
    prox_share: Scalar
    """β, the share of the prox step that it takes."""
    decrease: Scalar
    """The decrease of the merit function."""
    infeasibility: Scalar
    evaluations: Count
    """The evaluations of the rows in the search so far."""


def is_flat_direction(
    manifold: Manifold, hessian: Curvature, hessian_step: Vector, p: Vector
) -> Flag:
    """Whether the first and second derivatives along the Newton step p are both rounding error.

    Their quotient could then carry x any distance along a valley that is flat in this precision.
    """
    if hessian.matrix is None:
        return jnp.array(False)
    terms = jnp.stack([manifold.gradient + hessian_step, hessian.mv(p), diagonal(hessian, p) * p])
    directional_derivative, curvature, diagonal_curvature = jnp.abs(jnp.sum(terms * p, axis=1))
    stationary = directional_derivative <= dot(manifold.point.gradient_error, jnp.abs(p))
    # The curvature sums terms of the diagonal's size, and has a few of their rounding errors.
    return stationary & (curvature <= 4 * epsilon(p) * diagonal_curvature)


def arc_search(
    manifold: Manifold,
    newton: NewtonStep,
    merit: Merit,
    *,
    predicted: Scalar,
    max_share: Scalar,
    restoring: Flag,
    strict: Flag,
    flat: Flag,
    sufficient_decrease: ArrayLike,
    step_shrink: ArrayLike,
    max_corrections: ArrayLike,
    max_trials: ArrayLike,
) -> Search[Trial]:
    """Backtrack on x + β·d + length·β·p, for the prox step d and the Newton step p.

    β stays at `max_share` until length·p has shrunk to half the size of d, so most trials keep the
    zeros of d. From there β shrinks too, and the arc becomes tangent to d, a descent direction.

    `predicted` is the model's decrease along d. Rounding error counts in favour of a step, unless
    the search is `strict`, or the step is both long and `flat`.
    """
    problem, point, prox = manifold.problem, manifold.point, manifold.prox
    d, p = prox.z - point.x, manifold.tangent(newton.shift)
    change_d, change_p = point.jacobian.mv(d), point.jacobian.mv(p)
    norm_ratio = jnp.maximum(1, 2 * ratio(norm(p / point.size), norm(d / point.size)))
    # Far from feasible the penalty may be too small to keep the merit function bounded below.
    max_infeasibility = jnp.maximum(1, merit.infeasibility(problem, point.constraints))
    # Near a minimum, f may be the difference of terms as large as its curvature scale. A step
    # that is too short to leave the quadratic model is allowed their rounding error.
    cancellation = epsilon(d) * merit.objective_weight * point.cancellation

    def attempt(length: Scalar, last: Trial) -> tuple[Trial, Flag, Scalar]:
        share = max_share * jnp.minimum(1, norm_ratio * length)
        base = point.constraints + share * change_d
        # Active rows are brought to their linearised values. The others may lie anywhere within
        # their limits, which widen to include any violation that the prox step leaves.
        target = lambda limit: jnp.where(newton.face.rows, base + length * share * change_p, limit)
        new = corrected_point(
            manifold,
            newton.face,
            length * share * newton.shift,
            (1 - share) * d,
            (
                target(jnp.minimum(problem.row_lower, base)),
                target(jnp.maximum(problem.row_upper, base)),
            ),
            refactor=restoring,
            dual_shift=jnp.where(restoring, _RESTORATION_SHIFT * prox.dual_shift, prox.dual_shift),
            max_corrections=max_corrections,
        )
        objective = problem.objective(new.x) + problem.regularizer.value(new.x)
        decrease = merit.decrease(problem, point, objective, new.constraints)
        infeasibility = merit.infeasibility(problem, new.constraints)
        moved = largest((new.x - point.x) / point.size)
        short = moved < tolerances.significant(d)
        allowance = merit.noise(point) + jnp.where(short, cancellation, 0)
        required = sufficient_decrease * share * predicted - allowance
        sufficient = jnp.where(
            flat & (moved > tolerances.half_digits(d)), decrease > allowance, decrease >= required
        )
        sufficient = jnp.where(strict, decrease > CLEAR_DECREASE * allowance, sufficient)
        accepted = sufficient & (infeasibility <= max_infeasibility) & ~jnp.isnan(decrease)
        trial = Trial(new.x, share, decrease, infeasibility, last.evaluations + new.evaluations)
        shrink = jnp.where(length < _SHORT_LENGTH, _FAST_SHRINK, step_shrink)
        return trial, accepted, shrink.astype(length.dtype)

    placeholder = Trial(point.x, max_share, max_share, max_share, jnp.zeros((), int))
    return backtrack(
        attempt, placeholder, jnp.ones_like(max_share), max_trials=max_trials, hoist=False
    )


def needs_restoration(
    phase: Phase,
    search: Search[Trial],
    penalty: Scalar,
    *,
    linearised_infeasibility: Scalar,
    max_share: Scalar,
) -> Flag:
    """Whether a violation is left that a large penalty does not reduce, or that cuts steps short.

    `linearised_infeasibility` is that of the linearised rows after the prox step, and `max_share`
    is the share of that step with which the search began.
    """
    after = jnp.where(search.accepted, search.trial.infeasibility, phase.infeasibility)
    remaining = jnp.minimum(linearised_infeasibility, after)
    inconsistent = remaining > _POOR_REDUCTION * phase.infeasibility
    inconsistent &= penalty > _LARGE_PENALTY * phase.gradient_scale
    cut_short = search.trial.prox_share < jnp.minimum(max_share, _SHORT_SHARE)
    return (inconsistent | cut_short) & (after > tolerances.half_digits(after))
