"""The KKT test, and the certificates of failure. `docs/problems.md` gives the formulas."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..linalg.vectors import Flag, Rows, Scalar, Vector, dot, epsilon, largest, ratio
from ..solution import KKT
from .penalty import Penalty
from .standard_form import Point, Problem


class Tolerance(NamedTuple):
    aim: Scalar
    """The solve goes on until the residuals, under strict scales, are below this."""
    accept: Scalar
    """If it can go no further, this limit on stationarity and complementarity certifies."""

    def holds(self, kkt: KKT) -> Flag:
        return (worst(kkt) <= self.accept) & (kkt.feasibility <= self.aim)


def admissible(problem: Problem, point: Point, y: Rows, tol: Scalar) -> Rows:
    """y without signs that no limit allows. A stationary objective needs no multipliers."""
    limit = jnp.where(y > 0, problem.row_upper, problem.row_lower)
    needed = jnp.isfinite(limit) & jnp.isfinite(y) & (point.force > tol**1.5 * point.stiffness)
    return jnp.where(needed, y, 0)


def measure(problem: Problem, point: Point, y: Rows, tolerance: Tolerance) -> tuple[KKT, Scalar]:
    """The relative KKT residuals, and the largest of them under stricter scales.

    The residuals are relative to the scales of the whole problem, which rounding lets a solver
    reach. The strict scales judge each coordinate mostly by its own terms, so that a stiff or
    steep variable cannot hide an unfinished one.
    """
    tol = tolerance.aim
    x, c, size = point.x, point.constraints, point.size
    slope = point.gradient + point.jacobian.rmv(y)
    own = (jnp.abs(point.gradient) + jnp.abs(slope)) * size
    violation = jnp.abs(problem.violation(c))
    gap = jnp.where(y > 0, problem.row_upper - c, c - problem.row_lower)
    gap = jnp.where(y == 0, 0, jnp.maximum(gap, 0))
    rounding = 30 * epsilon(x) / tol
    row_unit = point.jacobian.row_norms(point.unit)

    def residuals(share: Scalar, stiff_share: Scalar, row_share: Scalar) -> KKT:
        scale = problem.penalty.level(own + share * point.force + stiff_share * point.stiffness)
        step = size * ratio(size, jnp.where(scale > 0, scale, 1))
        moved = (x - problem.prox(x - step * slope, step)) / size
        row_scale = row_unit + row_share * (point.row_scale + point.row_stiffness)
        return KKT(
            stationarity=largest(moved),
            feasibility=largest(ratio(violation, row_scale)),
            complementarity=largest(ratio(y * gap, point.force + stiff_share * point.stiffness)),
        )

    shares = lambda loose, strict: jnp.minimum(jnp.stack([loose, strict]), 1)
    strict_share = jnp.maximum(jnp.sqrt(tol), rounding)
    both = jax.vmap(residuals)(
        shares(jnp.ones_like(tol), strict_share),
        shares(10 * strict_share * tol / tolerance.accept, strict_share),
        shares(100 * rounding, rounding),
    )
    kkt, strict = (jax.tree.map(lambda v, k=k: v[k], both) for k in (0, 1))
    return kkt, jnp.maximum(worst(strict), worst(kkt))


def worst(kkt: KKT) -> Scalar:
    return jnp.maximum(kkt.stationarity, jnp.maximum(kkt.feasibility, kkt.complementarity))


def possible_fall(problem: Problem, point: Point, y: Rows) -> Scalar:
    """The most that yᵀc falls, to first order, as one entry moves by its size within the bounds."""
    slope = point.jacobian.rmv(y)
    move = problem.confine(point.x - jnp.sign(slope) * point.size) - point.x
    return largest(slope * move)


def proves_infeasible(problem: Problem, point: Point, y: Rows, tol: Scalar) -> Flag:
    """Whether y weighs the violated rows into a sum that no move within the bounds reduces.

    For linear rows this is Farkas's certificate. For nonlinear ones it is local.
    """
    violation = problem.violation(point.constraints)
    excess = dot(y, violation)
    allowance = 1e-3 * excess + tol * dot(jnp.abs(y), point.row_scale)
    flat = possible_fall(problem, point, y) <= allowance
    return jnp.all(y * violation >= 0) & (excess > 0) & flat


def bound_multipliers(problem: Problem, x: Vector, slope: Vector, size: Vector, y: Rows) -> Vector:
    """The part of `slope` = ∇f + Jᵀy that neither ∂r nor the rows balance, at active bounds."""
    if not problem.bounded:
        return jnp.zeros_like(x)
    rest = -slope
    if not problem.penalty.absent:
        rest -= _nearest_subgradient(problem.penalty, x, rest, size)
    rest = jnp.where(jnp.where(rest > 0, x >= problem.upper, x <= problem.lower), rest, 0)
    rows = problem.bound_rows
    return rest.at[rows].set(y[-rows.size :]) if rows.size else rest


def _nearest_subgradient(penalty: Penalty, x: Vector, target: Vector, size: Vector) -> Vector:
    """The subgradient of r at x that is nearest to `target`, by a prox with a very short step."""
    pull = jax.lax.stop_gradient(jnp.abs(target))
    rate = penalty.level(jnp.maximum(pull, epsilon(x) * largest(pull)) / size)
    step = epsilon(x) ** 0.5 / jnp.where(rate > 0, rate, 1)
    trial = x + step * target
    nearest = (trial - penalty.prox(trial, step)) / step
    if not penalty.separable:
        return nearest
    # Where r is smooth, its gradient is the same thing without the rounding error.
    smooth = jax.grad(penalty.value)(x)
    return jnp.where(jnp.isclose(nearest, smooth, rtol=1e-3, atol=0), smooth, nearest)
