"""Attach derivatives to a solution that was found without them.

The rule is written in differentiable operations on its own outputs, so it nests to any order.
Nothing here is traced unless a derivative is asked for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from ..linalg.saddle import PrimalDual, joined
from ..linalg.vectors import Flag, Rows, Scalar, Vector
from ..problem.scales import Scales
from ..problem.standard_form import HessianForm, Problem
from ..transforms.batching import batch_any, replace_failed
from ..transforms.config import solver_config
from ..transforms.errors import raise_if
from ..transforms.lowering import precise_call
from ..transforms.precision import Precision, from_bits, to_bits, widened
from ..transforms.trees import frozen, select
from .centre import centre_near
from .conditions import frame_at, inverse_jacobian, lagrangian_gradient, optimal_value, residual
from .multipliers import bound_multipliers
from .smoothing import barrier_optimum

T = TypeVar("T")


def _singular_message() -> str:
    return (
        "The derivative of the solution could not be computed: its KKT system is singular or too "
        "ill-conditioned, as when the minimiser is not unique. Make it unique, for instance with a "
        "small quadratic term. With `smoothing`, the inequalities must also leave "
        "some room, and the barrier problem must have a minimiser. With `throw=False` this "
        "derivative is NaN."
    )


class Optimum(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Vector
    y: Rows
    bounds: Vector
    """The bounds' multipliers."""
    objective: Scalar


class Digits(NamedTuple):
    """x and y to the working precision, which `Optimum` may lack."""

    x: UInt32[Array, "n 2"]
    y: UInt32[Array, "m 2"]

    @classmethod
    def of(cls, x: Vector, y: Rows) -> "Digits":
        return cls(to_bits(x), to_bits(y))

    def restored(self, rounded: Optimum) -> Optimum:
        """`rounded` with these values, and with its own derivatives."""
        x, y = (
            from_bits(bits, v.dtype) + (v - frozen(v))
            for bits, v in zip(self, rounded, strict=False)
        )
        return rounded._replace(x=x, y=y)


class Settings(NamedTuple):
    """What is static."""

    precision: Precision
    constant_hessian: HessianForm | None
    throw: bool


@eqx.filter_custom_jvp
def differentiable(
    problem: Problem,
    found: Optimum,
    digits: Digits,
    scales: Scales,
    converged: Flag,
    smoothing: Scalar | None,
    *,
    settings: Settings,
) -> Optimum:
    """`found`, as a function of the arrays in `problem`. A failed solve has zero derivatives."""
    # Under `vmap` the derivatives are batched whenever `converged` is, and the values must match.
    return select(converged, found, found)


@eqx.filter_custom_jvp
def _without_failures(tree: T, healthy: Flag) -> T:
    """Keep a failed member's NaN out of the batch's sums, at no cost in copies of shared data."""
    return replace_failed(healthy, tree)


@_without_failures.def_jvp
def _without_failures_jvp(primals: Any, tangents: Any) -> Any:
    return _without_failures(*primals), tangents[0]


@differentiable.def_jvp
@solver_config
def _differentiable_jvp(
    primals: Any, tangents: Any, *, settings: Settings
) -> tuple[Optimum, Optimum]:
    problem, _, digits, scales, converged, smoothing = primals
    optimum = differentiable(*primals, settings=settings)
    arrays, static = eqx.partition((problem, optimum, scales), eqx.is_inexact_array)
    at = (
        *eqx.combine(_without_failures(arrays, converged), static),
        replace_failed(converged, digits),
    )
    any_converged = batch_any(converged)
    d_problem = jax.tree.map(lambda tangent: jnp.where(any_converged, tangent, 0), tangents[0])
    given = *at, d_problem, converged, smoothing, settings
    d_optimum = precise_call(_tangent_of_optimum, _like_optimum, settings.precision, *given)
    return optimum, jax.tree.map(lambda tangent: jnp.where(converged, tangent, 0), d_optimum)


def _like_optimum(problem: Problem, optimum: Optimum, *_: Any) -> Optimum:
    problem.exercise()
    return optimum


def _tangent_of_optimum(
    given: Problem,
    optimum: Optimum,
    scales: Scales,
    digits: Digits,
    d_given: Problem,
    converged: Flag,
    smoothing: Scalar | None,
    settings: Settings,
) -> Optimum:
    problem = given.prepared()
    if settings.constant_hessian:
        problem = problem.with_constant_hessian(settings.constant_hessian)

    def tangent(fn: Callable[..., T], primals: tuple = (), tangents: tuple = ()) -> T:
        of_given = lambda given, *others: fn(given.widened(), *others)
        return _tangent(of_given, (given, *primals), (d_given, *tangents))

    (x, y, bounds, _), smoothing = digits.restored(widened(optimum)), widened(smoothing)
    scales, throw = widened(scales).within_range(frozen(problem)), settings.throw

    def guard(solution: PrimalDual, trusted: Flag) -> PrimalDual:
        failed = converged & ~trusted
        # This is NaN only if it failed. A constant NaN would set off `jax_debug_nans`.
        solution = jnp.where(converged, solution, 0) + jnp.sqrt(-failed.astype(solution.dtype))
        return raise_if(failed, solution, _singular_message) if throw else solution

    if smoothing is None:
        return _exact_tangent(problem, tangent, x, y, bounds, scales, guard)
    centre = centre_near(*frozen((problem, x, y, scales, smoothing)), converged)
    centre = replace_failed(converged, centre)
    smoothed = lambda problem: Optimum(*barrier_optimum(problem, centre, smoothing, guard))
    return tangent(smoothed)


def _exact_tangent(
    problem: Problem,
    tangent: Callable[..., Any],
    x: Vector,
    y: Rows,
    bounds: Vector,
    scales: Scales,
    guard: Callable[[PrimalDual, Flag], PrimalDual],
) -> Optimum:
    """`tangent` gives the JVP of a function whose first argument is the problem."""
    frame = frame_at(*frozen((problem, x, y, scales)))

    def partials(varied: Problem) -> tuple[PrimalDual, Scalar]:
        return residual(varied, frame, x, y), optimal_value(varied, frame, x, y, bounds, problem)

    def multipliers(problem: Problem, x: Vector, y: Rows) -> Vector:
        return bound_multipliers(problem, x, lagrangian_gradient(problem, x, y), frame.size, y)

    # The implicit function theorem: ∂residual/∂(x, y) · d(x, y) = −∂residual/∂problem · d_problem.
    split = lambda u: (u[: x.size], u[x.size :])
    d_residual, d_objective = tangent(partials)
    _, jacobian = jax.linearize(lambda u: residual(problem, frame, *split(u)), joined(x, y))
    fixed_problem, fixed_x, fixed_y = frozen((problem, x, y))
    inverse = inverse_jacobian(fixed_problem, frame, fixed_x, fixed_y, guard)
    d_solution = jax.lax.custom_linear_solve(
        jacobian,
        -d_residual,
        solve=lambda _, rhs: inverse(rhs),
        transpose_solve=lambda _, rhs: jax.linear_transpose(inverse, rhs)(rhs)[0],
    )
    dx, dy = split(d_solution)
    d_bounds = tangent(multipliers, (x, y), (dx, dy))
    return Optimum(dx, dy, d_bounds, d_objective)


def _tangent(fn: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """The JVP of `fn`. A leaf whose tangent is None is a constant, and costs nothing."""
    moving = jax.tree.map(lambda _, tangent: tangent is not None, primals, tangents)
    varied, constant = eqx.partition(primals, moving)
    return jax.jvp(lambda *parts: fn(*eqx.combine(parts, constant)), varied, tangents)[1]
