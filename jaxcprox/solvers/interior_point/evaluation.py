"""The derivatives at an iterate, the local scales, and the errors of the barrier problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.jacobian import Jacobian
from ...linalg.saddle import PrimalDual, joined
from ...linalg.vectors import (
    Flag,
    Rows,
    Scalar,
    Vector,
    largest,
    largest_of,
    ratio,
    smallest,
    total,
)
from ...problem.standard_form import Problem
from .barrier import Barrier, over_sides, x_of
from .state import Phase, State

_DAMPING = 1e-5
"""The paper's κ_d, for a variable with one limit."""
_LEAST_ROW_SHARE = 1e-6
"""The size of an entry without a cost moves its rows by about this share of theirs, or more."""
_RESTORATION_OBJECTIVE, _RESTORATION_PROXIMITY = 1e3, 10.0
"""In restoration, the weights of f and of the squared distance from its start, as multiples of μ.
They are empirical choices. Without f, it often ends in a local minimum of a curved violation."""
_RETRIED_PROXIMITY = 1e6
"""The factor on that of the distance, in a second try, for the entries that f has pulled away."""


class Local(NamedTuple):
    """In restoration, f has a small weight beside ½‖(c − s) / row units‖², whose gradient is y."""

    x: Vector
    y: Rows
    objective_weight: Scalar
    value: Scalar
    """The smooth objective, which is f and the ridge term."""
    gradient: Vector
    """Of that objective."""
    c: Rows
    jacobian: Jacobian
    lagrangian_gradient: PrimalDual
    """In v, and without the sides or the ℓ1 terms."""
    pull: PrimalDual
    """The gradient of the terms that keep v from drifting away, divided by μ."""
    stiffness: PrimalDual
    """Their curvature, divided by μ."""
    terms: PrimalDual
    """The sum of the sizes of its terms."""
    size: PrimalDual
    """max(|x|, unit), and how much each row changes when x moves by that."""
    scale: Scalar
    """How much the Lagrangian's terms change when an entry that has room moves by its size."""
    residual: Rows
    """c − s."""
    violation: Scalar
    """Its 1-norm, in the rows' first units."""
    primal_error: Scalar
    dual_error: Scalar
    gap_error: Scalar
    """These three are relative to the local scales."""
    progress_error: Scalar
    """Their like in the first units, so that those of different points can be compared."""
    finite: Flag

    @property
    def error(self) -> Scalar:
        return jnp.maximum(jnp.maximum(self.primal_error, self.dual_error), self.gap_error)


def smooth_objective(problem: Problem, barrier: Barrier, x: Vector) -> Scalar:
    value = problem.objective(x)
    return value + total(barrier.l2[: x.size] * x**2) / 2 if barrier.has_kinks else value


def evaluated(problem: Problem, barrier: Barrier, state: State) -> Local:
    at, units, restoring = state.current, state.units, state.is_in(Phase.RESTORATION)
    x = x_of(problem, barrier, at.v)
    n, m = x.size, at.y.size
    value, gradient = jax.value_and_grad(lambda x: smooth_objective(problem, barrier, x))(x)
    gradient = jnp.where(barrier.fixed[:n], 0, gradient)
    c, jacobian = problem.constraints(x), problem.jacobian(x)
    residual = c - at.v[n:]
    y = jnp.where(restoring, residual / units.rows / units.rows, at.y)
    # Beside many barrier terms, a heavy f would press the iterates against their limits.
    share = _RESTORATION_OBJECTIVE * problem.curved / (1 + total(barrier.present.astype(x.dtype)))
    objective_weight = jnp.where(restoring, share * state.schedule.mu / units.objective, 1)
    cost = objective_weight * gradient
    lagrangian_gradient = joined(cost + jacobian.rmv(y), -y)

    size = jnp.maximum(jnp.abs(x), units.variables)
    row_size = jnp.maximum(jacobian.row_norms(size), jnp.abs(residual))
    cost = jnp.abs(cost) + barrier.l1[:n]
    row_size = jnp.maximum(row_size, tolerances.half_digits(x) * units.rows)
    row_terms, density = jacobian.abs_rmv(jnp.stack([jnp.abs(y), 1 / row_size]))
    # A row that began as rounding error can leave an entry a unit so small that it would not move.
    floor = jnp.where((cost == 0) & (density > 0), _LEAST_ROW_SHARE / jnp.maximum(density, 1), 0)
    size, terms = jnp.maximum(size, floor), joined(cost + row_terms, jnp.abs(y))
    own = (cost + state.curvature * size) * size
    size = joined(size, row_size)
    effects = terms * size + jnp.pad(own, (0, m))
    # An entry that is pressed against a limit, as by a mask, does not set the scale.
    room = barrier.masked(at.d / size, 1)
    room = jnp.where(barrier.fixed, 0, jnp.minimum(jnp.minimum(room[0], room[1]), 1))
    weakest = smallest(jnp.where((own > 0) & ~barrier.fixed[:n], own, jnp.inf), jnp.inf)
    violation = total(jnp.abs(residual) / units.rows)
    fallback = jnp.where(restoring, total(residual * y), units.objective)
    scale = jnp.maximum(
        largest(effects * room), jnp.where((weakest < jnp.inf) & ~restoring, weakest, fallback)
    )

    anchor = state.saved.v
    reach = jnp.maximum(jnp.abs(anchor[:n]), units.variables)
    held = state.restoration.retried & (gradient != 0)
    proximity = _RESTORATION_PROXIMITY * jnp.where(held, _RETRIED_PROXIMITY, 1).astype(x.dtype)
    stiffness = jnp.pad(jnp.where(restoring, proximity / reach / reach, 0), (0, m))
    one_sided = barrier.present[0].astype(x.dtype) - barrier.present[1].astype(x.dtype)
    pull = jnp.where(
        state.least_mu > 0, 0, _DAMPING * one_sided / joined(units.variables, units.rows)
    ) + jnp.where(restoring, stiffness * (at.v - anchor), 0)
    dual = lagrangian_gradient + barrier.force(at.z) + state.schedule.mu * pull
    dual = jnp.where(barrier.fixed, 0, jnp.abs(dual)) * size
    products = barrier.masked(at.d * at.z)
    primal_error, dual_error, gap = largest_of(
        jnp.pad(ratio(residual, size[n:]), (n, 0)),
        ratio(dual, effects + scale),
        over_sides(jnp.maximum, products),
    )
    progress_error = total(dual + over_sides(jnp.add, products)) / units.objective + jnp.where(
        restoring, 0, violation
    )
    return Local(
        x=x,
        y=y,
        objective_weight=objective_weight,
        value=value,
        gradient=gradient,
        c=c,
        jacobian=jacobian,
        lagrangian_gradient=lagrangian_gradient,
        pull=pull,
        stiffness=stiffness,
        terms=terms,
        size=size,
        scale=scale,
        residual=residual,
        violation=violation,
        primal_error=primal_error,
        dual_error=dual_error,
        gap_error=ratio(gap, scale),
        progress_error=progress_error,
        finite=jnp.isfinite(progress_error + value + scale),
    )
