"""Iterative refinement of a saddle-point solve, and the test of its result."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .. import tolerances
from ..vectors import (
    Count,
    Flag,
    Scalar,
    finite,
    largest,
    norm,
    power_of_two,
    ratio,
    some,
)
from .direct import condensed, eliminated, factorised
from .factored import by_matrix
from .iterative import iterative
from .system import PrimalDual, Saddle, joined, scaled_operator

# The counts and factors in this module are empirical choices.
_DENSE_UP_TO = 500
"""The largest n + m that is solved by LU."""
_MAX_REFINEMENTS = 30
_CONTRACTION = 0.7
"""Refinement continues while each round multiplies an error by less than this."""
_MIXING = 10
"""A prox that rotates x may err by this many roundoffs times √n. It is an empirical choice."""
_TRUSTED_ERROR = 1e-2
"""The estimated relative error beyond which a solution is refused."""


class _Refinement(NamedTuple):
    solution: PrimalDual
    residual: PrimalDual
    correction: Scalar
    """The size of the last change in x's part, which estimates its error."""
    errors: PrimalDual
    """The backward error of each entry."""
    done: Flag
    rounds: Count


def matrix_bytes(rhs: PrimalDual) -> int:
    """About the memory of a solve by LU, which holds four matrices. A larger system holds none."""
    return 4 * rhs.size**2 * rhs.dtype.itemsize * (rhs.size <= _DENSE_UP_TO)


def saddle_solver(
    system: Saddle, matrix_free: bool = False, precision: float = 0.0
) -> Callable[[PrimalDual], tuple[PrimalDual, Flag]]:
    """A function from a right-hand side to the solution, and to whether that can be trusted.

    Refinement uses products with the unregularised system. A solution is trusted if its
    componentwise backward error is small and the last correction was small. Dependent rows that
    contradict each other are met in the least-squares sense. If A is known only to some
    `precision`, a solution so large that errors of that size could have caused it is refused.
    """
    like, n = system.scale, system.scale.size
    small = n + system.rows.size <= _DENSE_UP_TO and not matrix_free
    if system.matrix is not None:
        scaled = by_matrix(system, system.matrix)
    elif system.entries is not None and system.entries[0].ndim == 1:
        scaled = eliminated(system, system.entries[0], system.entries[1][0])
    elif small and system.entries is not None and system.elimination is not None:
        scaled = condensed(system, system.entries, system.elimination)
    else:
        nearby = system._replace(hessian=system.regular or system.hessian)
        scaled = factorised(nearby) if small else iterative(nearby)
    scale, inverse, abs_product, hides_curvature = scaled
    operator, accuracy = scaled_operator(system, scale), tolerances.half_digits(like)
    # A prox that rotates x, as a spectral one does, adds the rounding errors of all n entries.
    mixing = 1 if system.regular is None else _MIXING * n**0.5
    least_terms = min(mixing * tolerances.roundoff(like) / accuracy, 1)

    def visible(v: PrimalDual, factor: PrimalDual) -> PrimalDual:
        """v without its part along a null space of `tangent` that no mask removes."""
        if system.regular is None:
            return v
        return joined(ratio(system.tangent(factor[:n] * v[:n]), factor[:n]), v[n:])

    def solve(rhs: PrimalDual) -> tuple[PrimalDual, Flag]:
        rhs = jnp.where(scale > 0, scale * rhs, 0)
        size = power_of_two(largest(rhs))
        rhs = ratio(rhs, size)

        def refine(state: _Refinement) -> _Refinement:
            change = inverse(state.residual)
            u = state.solution + change
            residual = rhs - operator(u)
            # An entry whose terms all vanish is allowed the rounding error of the others, as in
            # Arioli, Demmel and Duff (1989).
            floor = least_terms * jnp.maximum(largest(u), 1)
            errors = visible(residual, finite(1 / scale))
            errors = jnp.abs(errors) / (abs_product(u) + jnp.abs(rhs) + floor)
            correction = largest(visible(change, scale)[:n])
            settled = correction <= accuracy * jnp.maximum(largest(u[:n]), 1)
            improving = largest(errors) < _CONTRACTION * largest(state.errors)
            improving |= ~settled & (correction < _CONTRACTION * state.correction)
            # Aim for one digit more than the final test needs.
            done = ~improving | (settled & (largest(errors) <= accuracy / 10))
            done |= state.rounds >= _MAX_REFINEMENTS
            return _Refinement(u, residual, correction, errors, done, state.rounds + 1)

        unknown, none = jnp.full_like(rhs, jnp.inf), jnp.zeros((), int)
        start = _Refinement(jnp.zeros_like(rhs), rhs, unknown[0], unknown, size == 0, none)
        end = jax.lax.while_loop(lambda state: ~state.done, refine, start)
        u, residual, met = end.solution, end.residual, end.errors <= accuracy
        solved = ~some(~met[n:])
        if system.rows.size:
            # At a least-squares solution, Bᵀ maps the residual of the rows to zero.
            reducible = operator(residual.at[:n].set(0))
            solved |= norm(reducible) <= tolerances.coarse(like) * norm(residual[n:])
        solved &= ~some(~met[:n]) & ~hides_curvature
        solved &= end.correction <= _TRUSTED_ERROR * jnp.maximum(largest(u[:n]), 1)
        solved &= 10 * precision * largest(u[:n]) <= 1
        return size * scale * u, solved | (size == 0)

    return solve
