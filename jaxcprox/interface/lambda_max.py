"""`lambda_max`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..linalg import tolerances
from ..linalg.tolerances import epsilon
from ..linalg.vectors import Flag, Scalar, Vector, dot, largest, ratio
from ..problem.flat_regularizer import FlatRegularizer
from ..problem.layout import Layout, flatten
from ..problem.standard_form import Problem
from ..regularizers import L0, L1, Entropy, Regularizer, Simplex
from ..regularizers.sets import ConvexSet
from ..transforms.lowering import precise_call
from ..transforms.nans import unchecked
from ..transforms.precision import widened
from ..transforms.trees import frozen
from .compiled import compiled
from .inputs.auxiliary import ValueOnly
from .inputs.splitting import Splitting
from .inputs.statement import Statement, Translation, check_types
from .inputs.variables import read_variables
from .minimize import minimize

_UNIT_L1 = L1(1.0)


@unchecked()
def lambda_max(
    fn: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    regularizer: PyTree[Regularizer | None] = _UNIT_L1,
    *,
    has_aux: bool = False,
) -> Scalar:
    """The least w at which zero is a stationary point of fn(x) + w·regularizer(x).

    Entries that the regularizer leaves unpenalised are not zero: they are fitted first, starting
    from `x0`. The result is differentiable, and NaN if that fit fails. It takes no constraints.
    For `TotalVariation` and `Composite`, it is the least w at which D x is zero.

    Args:
        fn, x0, args, regularizer, has_aux: As in `path`.
    """
    args = tuple(args) if type(args) is tuple else (args,)
    statement = Statement(fn, read_variables(x0), args, regularizer, None, None, None, None)
    check_types(statement)
    statement = statement._replace(fn=ValueOnly(fn)) if has_aux else statement
    splitting = Splitting(statement, prefer_rows=True)
    kinds = [type(r) for r in splitting.regularizers if isinstance(r, ConvexSet | Entropy | L0)]
    if kinds or splitting.equalities:
        raise ValueError(
            f"`regularizer` holds {(kinds or [Simplex])[0].__name__}, for which no weight is the "
            "least that makes zero stationary. Choose the weights yourself."
        )
    return _by_two_solves(splitting) if splitting.needed else _lambda_max(statement)


def _by_two_solves(splitting: Splitting) -> Scalar:
    """Fit f where r is zero. With g the gradient there, 1/w is the least r(d) with gᵀd = −1."""
    split, dtype = splitting.statement(), splitting.original.variables.dtype
    parts, layout = splitting.parts, Layout.of(splitting.parts)
    r, one = FlatRegularizer.of(split.regularizer, parts), jnp.ones(layout.size, dtype)
    room = jnp.where(_unpenalised(frozen(r), one), jnp.inf, 0 * one)
    bounds, rows = (
        (layout.unflatten(-room), layout.unflatten(room)),
        lambda v, *_: splitting.rows(v),
    )
    fit = minimize(split.fn, parts, split.args, equality=rows, bounds=bounds, throw=False)
    gradient = flatten(jax.grad(split.fn)(fit.x, *split.args), one.dtype)
    size = frozen(largest(gradient))
    descends = lambda d: (rows(d), 1 + dot(ratio(gradient, size), flatten(d, one.dtype)))
    zero = layout.unflatten(0 * one)
    least = minimize(
        lambda _: 0.0, zero, regularizer=split.regularizer, equality=descends, throw=False
    )
    return jnp.where(
        size == 0, 0, jnp.where(fit.success & least.success, size / least.objective, jnp.nan)
    )


def _unpenalised(r: FlatRegularizer, one: Vector) -> Vector:
    return r.prox(one, one / tolerances.least_unit(one)) != 0


def _with_free_entries_fitted(problem: Problem, x0: Vector, free: Vector) -> Vector:
    masked = lambda x: problem.objective(jnp.where(free, x, 0))
    # With nothing free, this converges before its first step.
    sol = minimize(masked, jnp.where(free, x0, 0), throw=False)
    return jnp.where(free, jnp.where(sol.success, sol.x, jnp.nan), 0)


@compiled
def _lambda_max(statement: Statement) -> Scalar:
    form = Translation(statement)
    problem = dataclasses.replace(form.problem, model=None)
    return precise_call(_least_weight, _like_weight, form.precision, problem, form.x0)


def _like_weight(problem: Problem, x0: Vector) -> Scalar:
    problem.exercise()
    return x0[0]


def _least_weight(problem: Problem, x0: Vector) -> Scalar:
    """It is raised a little, so that it is still large enough once it has been rounded."""
    problem, x0, margin = problem.widened(), widened(x0), 1 + 8 * problem.data_epsilon
    one = jnp.ones_like(x0)
    flat_regularizer, limits = frozen(problem.regularizer), jnp.finfo(one.dtype)
    free = _unpenalised(flat_regularizer, one)
    x = _with_free_entries_fitted(problem, x0, free)
    descent = jnp.where(free, 0, -jax.grad(problem.objective)(x))
    shrunk = lambda weight: flat_regularizer.prox(frozen(descent), weight * one)

    def halve(_: Any, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        vanishes: Flag = largest(shrunk(middle)) == 0
        return jnp.where(vanishes, low, middle), jnp.where(vanishes, middle, high)

    widest = one[0] * tolerances.least_unit(one), one[0] / tolerances.least_unit(one)
    weight = jax.lax.fori_loop(0, limits.nmant + 12, halve, widest)[1]

    # The weight is max ⟨descent, d⟩ / r(d) over small d, so the maximiser gives its derivative.
    direction = shrunk(weight * (1 - tolerances.half_digits(one)))
    direction = epsilon(one) * ratio(direction, largest(direction))
    size = problem.regularizer.value(direction)
    quotient = dot(descent, direction) / jnp.where(size > 0, size, 1)
    weight = jnp.where(largest(descent) == 0, 0, weight * margin)
    return weight + (quotient - frozen(quotient))
