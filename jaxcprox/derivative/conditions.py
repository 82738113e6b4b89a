"""The KKT conditions as smooth equations on the manifold of a solution, and their linear solve.

    x = prox(x − t∘(∇f + Jᵀy))        cⱼ(x) = its limit, if row j is active        yⱼ = 0, if not

Here t is a vector of step sizes. The prox's Jacobian P carries the zeros, the active bounds, and
the curvature of r.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..linalg import tolerances
from ..linalg.saddle import PrimalDual, Saddle, joined, matrix_bytes, saddle_solver
from ..linalg.tolerances import epsilon
from ..linalg.vectors import (
    Flag,
    Rows,
    Scalar,
    Vector,
    dot,
    generic_direction,
    largest,
    power_of_two,
    ratio,
    smallest,
)
from ..problem.evaluate import Effort, evaluate
from ..problem.scales import Scales, on_bounds
from ..problem.standard_form import Problem
from ..regularizers.sets import ConvexSet
from ..transforms.lowering import Axis, Batch, lowered_call

_NEARBY = 1e-2
"""The distance of `Frame.nearby` from x, relative to the size. It is an empirical choice."""
_MARGIN = 10.0
"""A limit is reached within this multiple of what the rows that have multipliers miss by."""
_FLAT = 0.1
"""An entry is recomputed from its own equation where √P is below this, an empirical choice."""


class Frame(NamedTuple):
    """The active set and the scales, which stay fixed while the solution is perturbed."""

    step: Vector
    """The step sizes t of the prox."""
    offset: Vector
    """Added to the prox's argument, so that an entry on a kink or bound is held there."""
    size: Vector
    secant_diagonal: Vector
    """This and `size` are those of the `Point` at the solution."""
    nearby: Vector
    """A point in general position, near x and within the bounds."""
    active: Bool[Array, " m"]
    at_upper: Bool[Array, " m"]
    """For an active row, whether its upper limit is the active one."""
    absent: Bool[Array, " n"]
    """Variables on which nothing depends. They stay where they started."""


def lagrangian_gradient(problem: Problem, x: Vector, y: Rows) -> Vector:
    return jax.grad(lambda x: problem.objective(x) + dot(y, problem.constraints(x)))(x)


def frame_at(problem: Problem, x: Vector, y: Rows, scales: Scales) -> Frame:
    """Identify the active set at the solution (x, y), and choose the steps."""
    eps, no = epsilon(x), jnp.array(False)
    effort = Effort(no, no, no, differences=False)
    point = evaluate(problem, x, y, scales, jnp.asarray(eps, x.dtype), effort).point
    gradient = point.gradient + point.jacobian.rmv(y)  # Of the Lagrangian.
    (row_terms,) = point.jacobian.abs_rmv(jnp.abs(y)[None])
    # Each entry's step is scaled by its own terms. An entry with none uses the smallest effect.
    effects = (point.gradient_terms + row_terms + point.curvature) * point.size
    least = smallest(jnp.where(effects > 0, effects, jnp.inf), jnp.inf)
    effects = jnp.where(effects > 0, effects, jnp.where(least < jnp.inf, least, 1))
    step = power_of_two(1 / problem.regularizer.group_max(effects / point.size / point.size))

    # Where rows are redundant, the solver may give any of them no multiplier, and leave it at a
    # distance of rounding error. So every limit that x has reached holds it, whatever y is.
    c, regularizer = point.constraints, problem.regularizer
    is_upper = problem.row_upper - c < c - problem.row_lower
    gap = jnp.where(is_upper, problem.row_upper - c, c - problem.row_lower)
    binding = jnp.abs(y) * point.jacobian.row_norms(jnp.sqrt(step)) ** 2 > jnp.abs(gap)
    missed = largest(jnp.where(binding, ratio(gap, point.row_scale), 0))
    reached = tolerances.roundoff(x) + _MARGIN * jnp.minimum(missed, tolerances.fine(x))
    active = binding | (gap <= reached * point.row_scale) | (problem.row_lower == problem.row_upper)

    near = jnp.where(regularizer.curved | (not problem.num_rows), 0, reached * point.size)
    touching = (jnp.abs(x - problem.limits) <= near) & ~scales.singular
    at_lower, at_upper = (on_bounds(problem, scales, x) | touching) & ~regularizer.coupled
    outward = at_upper.astype(x.dtype) - at_lower.astype(x.dtype)
    # Where a kink is not a single entry's, as in a matrix of low rank, an offset would bend it.
    at_kink = (jnp.abs(x) <= near) & (regularizer.axis_aligned | ~regularizer.coupled)
    offset = tolerances.coarse(x) * (outward * point.size + jnp.where(at_kink, step * gradient, 0))

    # A variable is absent if neither the Lagrangian nor r depends on it at a generic point nearby.
    direction = generic_direction(x)
    direction = jnp.where(scales.singular[0], jnp.abs(direction), direction)
    direction = jnp.where(scales.singular[1], -jnp.abs(direction), direction)
    nearby = problem.clip_to_bounds(x + _NEARBY * point.size * direction)
    generic_y = jnp.where(active, generic_direction(y), 0)
    untouched = (lagrangian_gradient(problem, nearby, generic_y) == 0) & (gradient == 0)
    unpenalised = problem.regularizer.prox(nearby, step) == nearby
    absent = untouched & unpenalised & (nearby != x) & (outward == 0)
    return Frame(step, offset, point.size, point.secant_diagonal, nearby, active, is_upper, absent)


def _prox_argument(problem: Problem, frame: Frame, x: Vector, y: Rows) -> Vector:
    """The argument of the prox."""
    return x - frame.step * lagrangian_gradient(problem, x, y) + frame.offset


def row_gap(problem: Problem, frame: Frame, x: Vector) -> Rows:
    """Each active row less its limit, and zero for the others."""
    limit = jnp.where(frame.at_upper, problem.row_upper, problem.row_lower)
    return jnp.where(frame.active, problem.constraints(x) - limit, 0)


def residual(problem: Problem, frame: Frame, x: Vector, y: Rows) -> PrimalDual:
    """The equations at the top of this module, which are zero at a solution."""
    fixed_point = x - problem.prox(_prox_argument(problem, frame, x, y), frame.step)
    rows = jnp.where(frame.active, row_gap(problem, frame, x), y)
    return joined(jnp.where(frame.absent, x, fixed_point), rows)


def _hessian(problem: Problem, frame: Frame, x: Vector, y: Rows) -> Callable[[Vector], Vector]:
    """Products with the Hessian of the Lagrangian."""
    one = jnp.ones((), x.dtype)
    product = problem.hessian(x, y, one)
    if not problem.may_be_singular:
        return product
    # Where autodiff's second derivative overflows, the secant estimate replaces it. The mask does
    # not depend on v, so that the product stays linear.
    overflowed = ~jnp.isfinite(product(jnp.zeros_like(x)))
    safe = problem.hessian(jnp.where(overflowed, frame.nearby, x), y, one)
    return lambda v: jnp.where(
        overflowed, frame.secant_diagonal * v, safe(jnp.where(overflowed, 0, v))
    )


class _Linearised(NamedTuple):
    """The symmetric system of `inverse_jacobian`, with the maps that it is made of."""

    system: Saddle
    hessian: Callable[[Vector], Vector]
    passed: Callable[[Vector], Vector]
    """Products with P."""
    root: Vector
    """The square root of P's diagonal, where P is diagonal."""


def _linearised(problem: Problem, frame: Frame, x: Vector, y: Rows) -> _Linearised:
    t, jacobian, hessian = frame.step, problem.jacobian(x), _hessian(problem, frame, x, y)
    prox_jacobian = problem.prox_jacobian(_prox_argument(problem, frame, x, y), t)
    free = (prox_jacobian(generic_direction(x)) != 0) & ~frame.absent
    passed = lambda v: jnp.where(free, prox_jacobian(jnp.where(free, v, 0)), 0)
    curved, root = problem.regularizer.curved, jnp.sqrt(jnp.maximum(passed(jnp.ones_like(x)), 0))

    def tangent(v: Vector) -> Vector:
        return jnp.where(curved & free, root * v, passed(v)) if curved.any() else passed(v)

    def reduced_hessian(w: Vector, floor: float = 0.0) -> Vector:
        moved = tangent(w)
        curvature = hessian(moved)
        product = tangent(curvature + (w - moved) / t)
        if curved.any():
            product = jnp.where(curved & free, tangent(curvature) + (w - passed(w)) / t, product)
        return product + floor * (w - moved) / t if floor else product

    system = Saddle(reduced_hessian, jacobian, tangent, free, frame.active, jnp.sqrt(t))
    if not problem.regularizer.axis_aligned:
        # No mask removes the null space of P, along which an inverse would magnify rounding error.
        system = system._replace(regular=lambda w: reduced_hessian(w, tolerances.half_digits(t)))
    return _Linearised(system, hessian, passed, root)


def _solved(
    problem: Problem, frame: Frame, x: Vector, y: Rows, rhs: PrimalDual
) -> tuple[PrimalDual, Flag]:
    system, hessian, passed, _ = _linearised(problem, frame, x, y)
    if problem.sparse:
        share = jnp.where(system.free, passed(jnp.ones_like(x)), 1)
        matrix = problem.kkt_matrix(system.jacobian, hessian, frame.size)
        system = system._replace(matrix=matrix, shift=(1 - share) / share / frame.step)
    elif problem.constant_hessian is not None:
        entries = problem.constant_hessian, problem.dense_jacobian(x)
        system = system._replace(entries=entries, elimination=problem.elimination)
    return saddle_solver(system, problem.matrix_free, problem.hessian_epsilon)(rhs)


def like_a_solve(problem: Problem, *args: Any) -> tuple[PrimalDual, Flag]:
    """The shapes of a linear solve whose last argument is its right-hand side."""
    problem.exercise()
    return args[-1], jnp.array(True)


def _planned(batch: Batch, *args: Any) -> tuple[PrimalDual, Flag]:
    """A CPU may take a batch of QPs in turn, unless only their right-hand sides differ."""
    problem, *_, rhs = batch.member
    has_own_system = lambda mapped: any(jax.tree.leaves(mapped[:-1]))

    def on_a_cpu(axis: Axis) -> int:
        own_qp = problem.constant_hessian is not None and has_own_system(axis.mapped)
        return problem.cpu_width(axis.size) if own_qp else axis.size

    widths = batch.widths(on_a_cpu, lambda mapped: matrix_bytes(rhs) * has_own_system(mapped))
    return batch.run(_solved, widths, *args)


def inverse_jacobian(
    problem: Problem,
    frame: Frame,
    x: Vector,
    y: Rows,
    guard: Callable[[PrimalDual, Flag], PrimalDual],
) -> Callable[[PrimalDual], PrimalDual]:
    """The inverse of `residual`'s Jacobian in (x, y), as a linear map that JAX can transpose.

    For a right-hand side (a, b), put dx = e + P w with e = (I − P) a, which is zero on the entries
    that are free. With H the Lagrangian's Hessian, multiplying by P/t gives a symmetric system:

        (P H P + P (I − P)/t) w + P Jᵀ dy = P ((a + e)/t − H e)        J P w = b − J e

    Under a separable term such as an entropy, P is diagonal and may be tiny. There √P takes its
    place as the factor of w and of the equation, which keeps the system's diagonal near 1/t. Those
    entries of dx are then recomputed from their own equations, so that each has its own relative
    accuracy, and a huge cotangent on one of them does not drown the others.

    `guard` receives each solution of the system, and whether that can be trusted.
    """
    system, hessian, passed, root = _linearised(problem, frame, x, y)
    t, jacobian, tangent = frame.step, system.jacobian, system.tangent
    curved = problem.regularizer.curved
    solve = lambda _, rhs: guard(*lowered_call(_planned, like_a_solve, problem, frame, x, y, rhs))

    def inverse(rhs: PrimalDual) -> PrimalDual:
        a, b = jnp.split(rhs, [x.size])
        inactive = jnp.where(frame.active, 0, b)
        e = a - passed(a)
        top = tangent((a + e) / t - hessian(e) - jacobian.rmv(inactive))
        bottom = jnp.where(frame.active, b - jacobian.mv(e), 0)
        u = jax.lax.custom_linear_solve(system.apply, joined(top, bottom), solve, symmetric=True)
        w, dy = jnp.split(u, [x.size])
        dx, dy = e + tangent(w), inactive + jnp.where(frame.active, dy, 0)
        if curved.any():
            own = a + passed(dx - t * (hessian(dx) + jacobian.rmv(dy)))
            dx = jnp.where(curved & (root < _FLAT), own, dx)
        return joined(dx, dy)

    return inverse


def optimal_value(
    problem: Problem, frame: Frame, x: Vector, y: Rows, bounds: Vector, present: Problem
) -> Scalar:
    """The Lagrangian. By the envelope theorem its partial derivatives are the optimum's.

    `present` is `problem`, but does not vary with it.
    """
    limit = jnp.where(bounds > 0, problem.upper, jnp.where(bounds < 0, problem.lower, 0))
    held = jnp.where(problem.regularizer.coupled, 0, bounds)
    rows = dot(y, row_gap(problem, frame, x))
    value = problem.objective(x) + problem.regularizer.value(x) + rows + dot(held, x - limit)
    if (in_set := problem.regularizer.entries_of(ConvexSet)).any():
        # A set that moves carries x with it, against the gradient.
        moved = problem.regularizer.into_sets(_prox_argument(present, frame, x, y)) - x
        value += dot(jnp.where(in_set, lagrangian_gradient(present, x, y), 0), moved)
    return value
