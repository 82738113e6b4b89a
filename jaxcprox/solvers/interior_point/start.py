"""The first iterate, and the two least-squares solves that improve it.

The solves follow Mehrotra's start for an LP: the nearest point on the rows, moved well inside its
limits, and then multipliers of the size of the reduced gradient.
"""

import math

import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.saddle import PrimalDual, joined
from ...linalg.vectors import Rows, Scalar, Vector, finite, largest, smallest, total
from ...problem.scales import divergence_norm
from ...problem.standard_form import Point, Problem
from ...transforms.trees import select
from .barrier import Barrier, Unknowns
from .evaluation import Local
from .state import Phase, Schedule, Settings, State, Units

# The numbers in this module are empirical choices.
_WARM_PUSH, _WARM_BARRIER = 0.1, 1e-4
"""The factors on `bound_push` and `initial_barrier`, if the polish of a warm start fails."""
_LEAST_DEPTH, _DEPTH_SHARE = 10.0, 0.25
"""How far inside its limits a QP starts: in sizes, or as a share of the room between them."""
_MASK_GAP = 1e7
"""A mask's cost is at least this many times those of the ordinary entries."""
_MASK_FLATNESS = 1e-2
"""On the way to its limit, a mask's slope changes by at most this share."""


def is_quadratic_program(problem: Problem) -> bool:
    """Such a problem is finite everywhere, so its start may move far."""
    return problem.objective_structure.quadratic and not problem.curved


def pins_of(barrier: Barrier, point: Point) -> Vector:
    """Where to hold each entry that a huge cost pushes to a limit or to zero, or else infinity.

    Such a mask would set μ, and the other entries would be lost in its rounding error. The ordinary
    entries are those whose effect is below the geometric mean.
    """
    x, slope, n = point.x, point.gradient, point.x.size
    lower, upper, l1 = barrier.lower[:n], barrier.upper[:n], barrier.l1[:n]
    net = jnp.abs(slope) - l1
    target = jnp.clip(jnp.where(net < 0, 0, jnp.where(slope > 0, -jnp.inf, jnp.inf)), lower, upper)
    effects = jnp.maximum(jnp.abs(net), 1e-3 * point.curvature)
    counted = (effects > 0) & (lower < upper)
    logs = jnp.where(counted, jnp.log(effects) + jnp.log(point.size), -jnp.inf)
    mean = total(finite(logs)) / total(counted.astype(x.dtype))
    ordinary = -smallest(jnp.where(logs <= mean, -logs, jnp.inf), jnp.inf)
    flat = point.secant_diagonal * jnp.abs(target - x) <= _MASK_FLATNESS * jnp.abs(net)
    masked = flat & (logs > ordinary + math.log(_MASK_GAP)) & jnp.isfinite(ordinary)
    return jnp.where(masked & (jnp.abs(net) >= effects), target, jnp.inf)


def _units(barrier: Barrier, point: Point, violation: Rows) -> tuple[Rows, Scalar]:
    """Those of the rows and of the objective. Either may have no gradient at the start."""
    n = point.x.size
    rows = jnp.maximum(point.row_scale + 0.1 * point.row_curvature, 1e-2 * violation)
    rows = jnp.where(point.row_scale > 0, rows, point.row_curvature + violation)
    effects = jnp.maximum(jnp.abs(point.gradient) + barrier.l1[:n], 1e-3 * point.curvature)
    objective = largest(jnp.where(barrier.fixed[:n], 0, effects * point.size))
    return jnp.where(rows > 0, rows, 1), jnp.where(objective > 0, objective, 1)


def started(
    problem: Problem, barrier: Barrier, state: State, point: Point, y: Rows, settings: Settings
) -> State:
    """The state at the loop's point. A warm start begins with the polish."""
    x, c, n = point.x, point.constraints, point.x.size
    violation = jnp.abs(c - jnp.clip(c, barrier.lower[n:], barrier.upper[n:]))
    rows, objective = _units(barrier, point, violation)

    # If a start had no finite derivatives, the next is pushed less far.
    share = settings.bound_push * 0.1 ** state.starts.astype(x.dtype)
    share = jnp.where(state.warm, _WARM_PUSH * share, share)
    slack = jnp.maximum(0.1 * share * point.row_scale, 0.1 * violation)
    distance = joined(share * point.size, jnp.maximum(slack, tolerances.half_digits(x) * rows))
    v = barrier.pushed_inside(joined(x, c), distance, share)
    d = jnp.maximum(barrier.distances(v, distance), tolerances.sqrt_tiny(x))
    mu = settings.initial_barrier * jnp.where(state.warm, _WARM_BARRIER * objective, objective)
    mu = jnp.maximum(mu, state.least_mu)
    inside = Unknowns(v, jnp.where(state.warm, y, 0), d, barrier.centred_duals(d, mu))

    first_violation = jnp.maximum(total(jnp.abs(c - v[n:]) / rows), 1)
    cold = Phase.PROJECT if is_quadratic_program(problem) else Phase.ESTIMATE
    return select(state.warm, state.entering(Phase.POLISH), state.entering(cold))._replace(
        current=select(state.warm, inside._replace(v=joined(x, c)), inside),
        saved=inside,
        restoration=state.restoration._replace(first=inside),
        units=Units(
            point.size,
            rows,
            jnp.where(point.row_scale > 0, point.row_scale, rows),
            objective,
            first_violation,
            divergence_norm(point.origin),
        ),
        curvature=point.secant_diagonal,
        schedule=Schedule.at(mu),
        starts=state.starts + 1,
    )


def projected(barrier: Barrier, at: Unknowns, here: Local, dv: PrimalDual) -> Unknowns:
    """The iterate after the least move `dv` that satisfies the rows."""
    v = at.v + dv
    outside = jnp.where(barrier.fixed, 0, v - jnp.clip(v, barrier.lower, barrier.upper))
    distance = jnp.maximum(1.5 * largest(outside / here.size), _LEAST_DEPTH) * here.size
    v = barrier.pushed_inside(v, distance, _DEPTH_SHARE)
    return at._replace(v=v, d=barrier.distances(v, distance))


def estimated(
    barrier: Barrier, at: Unknowns, y: Rows, reduced_gradient: PrimalDual, mu: Scalar
) -> tuple[Unknowns, Scalar]:
    """The iterate with the least-squares multipliers y, and a μ that suits them."""
    mu = jnp.maximum(mu, barrier.mean(at.d * jnp.abs(reduced_gradient)))
    return at._replace(y=y, z=barrier.centred_duals(at.d, mu)), mu
