"""Evaluate a problem at a point, and measure the local scales of each entry and each row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..linalg import tolerances
from ..linalg.vectors import (
    Count,
    Flag,
    Rows,
    Scalar,
    Vector,
    largest,
    random_direction,
    ratio,
    some,
    total,
)
from ..solution import NonFinite
from ..transforms.batching import cond_any
from .model import Fit, LinearModel
from .probes import SIZE_SEED, Probes, changes
from .scales import VANISHED, Scales
from .standard_form import Point, Problem

_HARMLESS_NOISE = 0.1
"""An error in the gradient of this share of what the KKT test allows is ignored."""
_NO_LIMIT = 1e3
"""A limit within this many ε of its row's scale is taken to be zero."""
_CLEAR_FAILURE = 100.0
"""With a residual of this many times its allowance, a point needs no closer look."""


class Effort(NamedTuple):
    """How far the solve has come, which decides what is worth measuring."""

    first: Flag
    """Whether no bound has been tried for a singularity yet."""
    near: Flag
    """Whether the last point was near enough to the answer for this one to pass."""
    thorough: Flag
    """Whether rounding error may be all that is left, so that it is measured with care."""
    second_order: bool = False
    """Whether the solver takes Newton steps."""
    differences: bool = True
    """If False, rounding error is not wanted, and a known Hessian replaces the probes."""


class Evaluation(NamedTuple):
    point: Point
    singular: Bool[Array, "2 n"]
    """The new value of `Scales.singular`."""
    gradients: Count
    """How many times the functions and their gradients were evaluated."""


class _Smooth(NamedTuple):
    """f and ∇f, with `Point.curvature` and `Point.gradient_error` for the Lagrangian."""

    value: Scalar
    gradient: Vector
    curvature: Vector
    error: Vector
    fit: Fit | None


def _with_concave_part(probes: Probes, value: Scalar, gradient: Vector) -> tuple[Scalar, Vector]:
    if (folds := probes.problem.regularizer.folds(probes.x)) is None:
        return value, gradient
    return value + total(folds.concave(probes.x)), gradient + folds.gradient(probes.x)


def _of_model(model: LinearModel, probes: Probes) -> _Smooth:
    """A linear model knows its own curvature, and each probe would be a pass over its data."""
    x, resolution = probes.x, probes.resolution
    value, gradient, fit = model.evaluate(x)
    value, gradient = _with_concave_part(probes, value, gradient)
    least = model.least_diagonal(fit) * resolution
    measured = lambda: jnp.maximum(least, model.gradient_error(fit, resolution))
    error = cond_any(probes.thorough, measured, least)
    return _Smooth(value, gradient, model.diagonal(fit) * probes.size, error, fit)


def _of_normal_equations(
    problem: Problem, model: LinearModel, probes: Probes, tol: Scalar
) -> _Smooth:
    """The data are read only where the Gram matrix's rounding error could change the verdict."""
    assert model.normal is not None
    x, diagonal, regularizer = probes.x, model.spread, problem.regularizer
    value, gradient, noise = model.normal.evaluate(x)
    value, gradient = _with_concave_part(probes, value, gradient)
    allowed = jnp.maximum(jnp.abs(gradient), regularizer.elastic_weights(x)[0])
    allowed = tol * regularizer.group_max(allowed)
    step = 1 / regularizer.group_max(jnp.where(diagonal > 0, diagonal, 1))
    residual = jnp.abs(x - problem.prox(x - step * gradient, step)) / step
    least = diagonal * probes.resolution
    fails = some(residual > _CLEAR_FAILURE * (noise + allowed + least))
    doubtful = (some(noise > _HARMLESS_NOISE * allowed) & ~fails) | probes.thorough

    def from_data() -> tuple[Scalar, Vector, Vector]:
        smooth = _of_model(model, probes)
        return smooth.value, smooth.gradient, smooth.error

    value, gradient, error = cond_any(doubtful, from_data, (value, gradient, least))
    return _Smooth(value, gradient, diagonal * probes.size, error, None)


def _of_quadratic(
    hessian: Array, probes: Probes, value: Scalar, gradient: Vector, noise: Vector | float
) -> _Smooth:
    """With the Hessian or its diagonal at hand, only the gradient's `noise` needs probes."""
    moves, sizes = jnp.stack([probes.size, probes.resolution]), jnp.abs(hessian)
    curvature, error = moves @ sizes if hessian.ndim == 2 else moves * sizes
    return _Smooth(value, gradient, curvature, error + noise, None)


def evaluate(
    problem: Problem, x: Vector, y: Rows, scales: Scales, tol: Scalar, effort: Effort
) -> Evaluation:
    """The `Point` at x. The multipliers y weight the rows in the Lagrangian's curvature."""
    n, k, model = x.size, problem.num_nonlinear, problem.model
    size = scales.size(problem, x)
    # Linear solves pass rounding error from entry to entry, and gradient steps hardly do.
    solves = effort.second_order or problem.num_rows > 0
    mixing = scales.stagnant.astype(x.dtype) * (1 if solves else tolerances.half_digits(x))
    resolution = scales.resolution(problem, x, tol, mixing)
    # An error in P changes the gradient as such an error in x would.
    inexact = problem.hessian_epsilon > tolerances.epsilon(x)
    probed = resolution + 10 * problem.hessian_epsilon * jnp.abs(x) if inexact else resolution
    thorough = effort.thorough | (effort.near & (inexact and problem.constant_hessian is None))
    probes = Probes(problem, scales, x, size, probed, effort.near, thorough, effort.first)

    def sampled(at: Vector) -> tuple[Array, tuple[Scalar, Vector]]:
        """The outputs to take differences of, and then (f, ∇f).

        They are the Lagrangian's gradient, the rows that are functions and, if those are curved,
        their directional derivatives along the first line of probes.
        """
        value, gradient = problem.gradient(at)
        if not k:
            return gradient, (value, gradient)
        if not problem.curved:
            return jnp.concatenate([gradient, problem.nonlinear(at)]), (value, gradient)
        rows, jvp = jax.linearize(problem.nonlinear, at)
        (row_gradient,) = jax.linear_transpose(jvp, at)(y[:k])
        directional_derivatives = jvp(size * random_direction(x, SIZE_SEED))
        outputs = jnp.concatenate([gradient + row_gradient, rows, directional_derivatives])
        return outputs, (value, gradient)

    if model is not None and not k:
        reduced = model.normal is not None and effort.differences
        smooth = (
            _of_normal_equations(problem, model, probes, tol)
            if reduced
            else _of_model(model, probes)
        )
        singular, count = scales.singular, jnp.ones((), int)
        rows = zeroed = row_curvature = row_noise = x[:0]
    elif problem.constant_hessian is not None and not effort.differences:
        smooth = _of_quadratic(problem.constant_hessian, probes, *problem.gradient(x), 0)
        singular, count = scales.singular, jnp.ones((), int)
        rows = zeroed = problem.nonlinear(x)
        row_curvature = row_noise = x[:0]
    else:
        samples, (value, gradient), count = probes.sample(sampled)
        change, singular = changes(samples), probes.singular(samples[:, :n])
        rows, row_noise = samples[0, n : n + k], change.noise[n : n + k]
        row_curvature, zeroed = change.over_size[n + k :], change.zeroed[n : n + k]
        if (hessian := problem.constant_hessian) is not None:
            smooth = _of_quadratic(hessian, probes, value, gradient, change.noise[:n])
        else:
            # Rescale from the move that was probed to a move of one whole size.
            curvature = change.over_size[:n] * ratio(size, probes.local_size)
            curvature /= jnp.abs(random_direction(x, SIZE_SEED))
            error = change.over_resolution[:n] + change.noise[:n]
            smooth = _Smooth(value, gradient, curvature, error, None)

    jacobian, r = problem.jacobian(x), problem.regularizer.value(x)
    vanished, unmixed = scales.vanished(x), scales.resolution(problem, x, tol, 0 * mixing)
    rest, floors = jnp.where(vanished, 0, x), jnp.where(vanished, scales.negligible(), 0)
    moves = jnp.stack([jnp.abs(x), jnp.abs(rest), unmixed, resolution, floors])
    row_terms, rest_terms, row_error, mixed_error, row_floor = jacobian.abs_mv(moves)
    row_scale = jacobian.row_norms(size)
    # A row gets a floor only if it has no scale of its own. A limit or another entry is such a
    # scale, however tiny, unless the row holds where the vanished entries are zero.
    zeroed = problem.violation(jnp.concatenate([zeroed, problem.linear_rows(rest)]))
    rounding = tolerances.epsilon(x) * jnp.where(rest_terms > 0, rest_terms, row_scale)
    homogeneous = jnp.abs(zeroed) <= _NO_LIMIT * rounding
    # Summed over a long row, the allowance for mixing would be far more than the row needs.
    tiny = (row_terms <= tolerances.half_digits(x) * row_scale) & (homogeneous | (rest_terms == 0))
    empty = (row_terms <= 2 * row_floor) & homogeneous
    row_error = jnp.where(tiny, mixed_error, row_error)
    row_error += jnp.where(empty, jnp.minimum(tol / VANISHED, 1) * row_floor, 0)
    cost = jnp.abs(smooth.gradient) + problem.regularizer.subgradient_sizes(x, r)
    for_all_rows = lambda v: jnp.pad(v, (0, problem.num_rows - v.size))
    gradient_scale, curvature_scale = largest(cost * size), largest(smooth.curvature * size)
    point = Point(
        x=x,
        objective=smooth.value + r,
        gradient=smooth.gradient,
        constraints=jnp.concatenate([rows, problem.linear_rows(x)]),
        jacobian=jacobian,
        fit=smooth.fit,
        origin=scales.origin,
        travel=scales.travel,
        size=size,
        resolution=resolution,
        vanished=vanished,
        gradient_terms=cost,
        curvature=smooth.curvature,
        gradient_error=smooth.error,
        row_scale=row_scale,
        row_curvature=for_all_rows(row_curvature),
        row_terms=row_terms,
        row_error=row_error + for_all_rows(row_noise),
        unconverged=jnp.ones(n, bool),
        gradient_scale=gradient_scale,
        curvature_scale=curvature_scale,
        objective_terms=gradient_scale,
        cancellation=curvature_scale,
    )
    return Evaluation(point, singular, count)


def nonfinite_part(problem: Problem, point: Point) -> Count:
    """The `NonFinite` of the point. It takes one reduction, as a test of all the parts would."""
    equalities = problem.num_nonlinear - problem.num_inequalities
    kinds = equalities, problem.num_inequalities, problem.num_rows - problem.num_nonlinear
    values = np.repeat([NonFinite.EQUALITY, NonFinite.INEQUALITY, NonFinite.LINEAR], kinds)
    slopes = [NonFinite.EQUALITY_JACOBIAN, NonFinite.INEQUALITY_JACOBIAN, NonFinite.LINEAR]
    parts = (
        (point.x, NonFinite.X),
        (point.objective[None], NonFinite.OBJECTIVE),
        (point.gradient, NonFinite.GRADIENT),
        (point.constraints, values),
        (point.row_scale, np.repeat(slopes, kinds)),
    )
    codes = [jnp.where(jnp.isfinite(v), 0, np.asarray(code, v.dtype)) for v, code in parts]
    return largest(jnp.concatenate(codes)).astype(int)
