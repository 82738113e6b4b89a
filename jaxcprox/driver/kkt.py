"""The KKT test, and the certificates of failure. `docs/kkt-test.md` explains them.

Each entry and each row is judged by its own terms, as in the componentwise backward error of
Oettli and Prager (1964). No maximum over the problem loosens the test of any entry.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..linalg import tolerances
from ..linalg.vectors import (
    Flag,
    Rows,
    Scalar,
    Vector,
    dot,
    finite,
    largest_of,
    ratio,
    smallest_of,
    some,
)
from ..problem import stationarity
from ..problem.scales import Scales, row_evidence
from ..problem.standard_form import Point, Problem
from ..regularizers import Entropy
from ..solution import KKT
from ..steps.infeasibility import possible_decrease

_NEARLY_DONE = 1e-3
"""An entry or a row that is this much nearer than the farthest does not set the scale of a step."""
_FLAT = 1e-3
"""A violation that no move reduces by this share of itself is stationary."""
_LEAST_ROW_SHARE = 1e-4
"""A size that moves no row by this share of its magnitude is too small to excuse a residual."""


class Tolerance(NamedTuple):
    target: Scalar
    """The solve goes on until the residuals are below this."""
    accept: Scalar
    """If it can go no further, this limit on stationarity and complementarity certifies."""


class Certificate(NamedTuple):
    """The KKT test at one point, entry by entry."""

    kkt: KKT
    plain_error: Scalar
    """The largest residual relative to its terms alone."""
    unmet: Flag
    """Whether some row misses by more than the rounding error of its own terms."""
    drowned: Flag
    """Whether multipliers that cancel are so large that some entry's cost could hide among them."""
    distance: Scalar
    """The residuals as a move relative to the size of x. Unlike `kkt`, it falls steadily."""
    y: Rows
    gradient: Vector
    """∇f + Jᵀy."""
    terms: Vector
    """The sum of the sizes of the terms in `gradient`."""
    held: Bool[Array, " n"]
    """The entries that a bound or a kink holds in place."""
    unconverged: Bool[Array, " n"]
    """The entries that are among the farthest from passing, or can move a row that is."""
    weakest: Scalar
    """The least effect that any entry with a cost has on the objective. Zero if none has one."""
    row_length: Vector
    """The move in each variable that changes some row by its own magnitude."""


def without_constant_rows(problem: Problem, point: Point) -> Problem:
    """Drop the limits of rows that do not depend on x, if they miss by rounding error.

    Such a row has no terms to be judged by, so its unit is taken to be 1.
    """
    if not problem.num_rows:
        return problem
    c = point.constraints
    constant = (point.row_scale == 0) & (point.row_curvature == 0)
    forgiven = constant & (jnp.abs(problem.violation(c)) <= 4 * problem.data_epsilon)
    return problem.with_row_limits(
        jnp.where(forgiven, -jnp.inf, problem.row_lower),
        jnp.where(forgiven, jnp.inf, problem.row_upper),
    )


def is_rounding_of_data(violation: Rows, terms: Rows, data_epsilon: float) -> Flag:
    """Whether rounding the data could cause each violation, in rows with terms of this size."""
    return ~some(~(jnp.abs(violation) <= 10 * data_epsilon * terms))


def limits_within_rounding(problem: Problem, point: Point) -> tuple[Flag, Float[Array, "2 m"]]:
    """Whether rounding the data could cause each violation, and the limits that x does meet.

    Rows that should agree, such as two masses that should be equal, may then contradict each other.
    """
    violation, equal = problem.violation(point.constraints), problem.row_lower == problem.row_upper
    beyond = jnp.where(jnp.abs(violation) > point.row_error, violation, 0)
    terms = point.row_terms
    if problem.curved:  # Far from the origin, a curved row has terms that say little about it.
        (terms,) = point.jacobian.abs_mv(jnp.minimum(jnp.abs(point.x), point.reach)[None])
    within = is_rounding_of_data(beyond, terms, problem.data_epsilon)
    moves = [jnp.where(equal | (sign * violation > 0), violation, 0) for sign in (-1, 1)]
    return within, jnp.stack([problem.row_lower + moves[0], problem.row_upper + moves[1]])


def admissible(problem: Problem, y: Rows) -> Rows:
    """y without signs that no limit allows."""
    limit = jnp.where(y > 0, problem.row_upper, problem.row_lower)
    return jnp.where(jnp.isfinite(limit) & jnp.isfinite(y), y, 0)


def _weakest_effects(point: Point, tol: Scalar) -> tuple[Scalar, Scalar]:
    """The least effect on the objective of an entry with a cost, over its size and over |x|."""
    extent = jnp.where(point.vanished, point.size, jnp.abs(point.x))
    rounding = tolerances.roundoff(tol) / tol * point.curvature * extent
    effects = [point.gradient_terms * length + rounding for length in (point.size, extent)]
    over_size, over_x = smallest_of(
        *(jnp.where(point.gradient_terms > 0, v, jnp.inf) for v in effects)
    )
    return over_size, over_x


def certify(problem: Problem, point: Point, y: Rows, scales: Scales, tol: Scalar) -> Certificate:
    """The residuals are scaled so that the test is kkt ≤ `tol`."""
    x, c, jacobian, regularizer = point.x, point.constraints, point.jacobian, problem.regularizer
    weakest, borrowed = _weakest_effects(point, tol)
    # An objective that is stationary by itself needs no multipliers.
    y = jnp.where(weakest < jnp.inf, y, 0)
    lagrangian_gradient = point.gradient + jacobian.rmv(y)
    violation = jnp.abs(problem.violation(c))
    gap = jnp.where(y > 0, problem.row_upper - c, c - problem.row_lower)
    gap = jnp.where(y == 0, 0, jnp.maximum(gap, 0))

    evidence = row_evidence(problem, point)
    row_terms, row_density = jacobian.abs_rmv(jnp.stack([jnp.abs(y), evidence]))
    cost = point.gradient_terms
    if not regularizer.elastic:
        # Only |∂r| ≈ |∇f + Jᵀy| is known, for the entries that r couples together.
        cost = jnp.abs(point.gradient) + regularizer.group_max(jnp.abs(lagrangian_gradient))
    if regularizer.entries_of(Entropy).any():
        cost += regularizer.entropy_weights(x)
    terms = cost + row_terms
    allowed = stationarity.allowance(terms, point.gradient_error, tol)
    if problem.num_rows:
        # An entry without a cost may have no terms but multipliers that are rounding error.
        # It borrows the scale of the weakest cost.
        length = jnp.maximum(point.size, finite(_LEAST_ROW_SHARE / row_density))
        allowed += jnp.where(point.gradient_terms == 0, tol * finite(borrowed) / length, 0)
    residual, held = stationarity.residual_at(
        problem, point, scales, lagrangian_gradient, allowed, tol
    )
    errors = ratio(jnp.abs(residual), allowed)

    rate = point.gradient_terms + row_terms + point.curvature
    rate = regularizer.group_max(
        rate + jnp.where(point.gradient_terms == 0, finite(weakest), 0) / point.size
    )
    step = ratio(point.size, jnp.where(rate > 0, rate, 1))
    moved = jnp.abs(x - problem.prox(x - step * lagrangian_gradient, step)) / point.size
    worst_entry, plain, farthest = largest_of(errors, ratio(residual, terms), moved)

    # A multiplier may belong to a row that is off its limit only if no entry would miss it.
    unit = tolerances.sqrt_tiny(x)
    (weight,) = jacobian.abs_mv(ratio(jnp.full_like(x, unit), allowed)[None])
    miss = violation + gap
    missed = jnp.where(miss > point.row_error, ratio(miss, point.row_scale + miss), 0)
    row_rounding = tolerances.roundoff(x) * point.row_terms + 2 * point.negligible_violation
    feasibility, complementarity, farthest_row, inexact, densest = largest_of(
        ratio(violation, point.row_error),
        jnp.minimum(ratio(gap, point.row_error), jnp.abs(y) * weight / unit),
        missed,
        (miss > row_rounding).astype(x.dtype),
        evidence * point.row_scale,
    )
    # A Jacobian entry that is only the rounding error of a cancellation says nothing about a unit.
    measurable = row_density * point.size > 10 * problem.data_epsilon * densest

    distance = jnp.maximum(farthest, farthest_row)
    (moves_a_row,) = jacobian.abs_rmv((missed > _NEARLY_DONE * distance).astype(x.dtype)[None])
    return Certificate(
        kkt=KKT(*(jnp.minimum(tol * v, 1) for v in (worst_entry, feasibility, complementarity))),
        plain_error=plain,
        unmet=inexact > 0,
        drowned=some((cost > 0) & (tol * row_terms > _NEARLY_DONE * (cost + point.curvature))),
        distance=distance,
        y=y,
        gradient=lagrangian_gradient,
        terms=terms,
        held=held,
        unconverged=((errors > 1) & (moved >= _NEARLY_DONE * distance))
        | ((moves_a_row > 0) & ~held),
        weakest=finite(weakest),
        row_length=jnp.where(measurable, 1 / row_density, jnp.inf),
    )


def worst(kkt: KKT) -> Scalar:
    return jnp.maximum(kkt.stationarity, jnp.maximum(kkt.feasibility, kkt.complementarity))


def proves_infeasible(problem: Problem, point: Point, y: Rows, tol: Scalar) -> Flag:
    """Whether y weighs the violated rows into a sum that no move within the bounds reduces.

    For linear rows this is Farkas's certificate, for moves of up to two million sizes.
    For nonlinear ones it is local. A violated row of zeros is a certificate for any y.
    """
    x, c, violation = point.x, point.constraints, problem.violation(point.constraints)
    # A row that holds counts against the sum, by the room that it has left.
    y = admissible(problem, y)
    excess = dot(
        y, jnp.where(y == 0, 0, c - jnp.where(y > 0, problem.row_upper, problem.row_lower))
    )
    excess -= dot(jnp.abs(y), point.row_error + problem.data_epsilon * point.row_terms)
    allowance = _FLAT * excess + tol * dot(jnp.abs(y), point.row_scale)
    flat = (excess > 0) & (possible_decrease(problem, point, y) <= allowance)
    if problem.curved:
        return flat
    # Farther out, the rounding of the data decides whether parallel rows meet.
    reach = point.size / max(tolerances.significant(x), math.sqrt(problem.data_epsilon))
    gradient = point.jacobian.rmv(y)
    decrease = dot(gradient, x - problem.clip_to_bounds(x - jnp.sign(gradient) * reach))
    return (flat & (excess > decrease)) | some((violation != 0) & (point.row_scale == 0))
