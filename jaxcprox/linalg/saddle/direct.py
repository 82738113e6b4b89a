"""Approximate inverses of a saddle-point system, by a factorisation or in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...transforms.batching import cond_any
from .. import tolerances
from ..dense.matrices import columns, footprint
from ..dense.schur import Elimination, diagonal_of, has_sound_pivots, shifted
from ..tolerances import epsilon
from ..vectors import (
    Flag,
    Scalar,
    Vector,
    dot,
    generic_direction,
    norm,
    power_of_two,
    ratio,
    some,
)
from .system import PrimalDual, Saddle, Scaled, equilibrated, initial_scale

# The counts and factors in this module are empirical choices.
_DENSE_SCALING_PASSES = 8
_INVERSE_ITERATIONS = 3
_TEST_LENGTHS = (1, 0.618, 0.786)
"""Their ratios are not powers of two, so each length has a different rounding error."""
_TEST_AGREEMENT = 1.02
"""The curvatures at those lengths must agree within this factor."""
_LEAST_SHIFT = 3e-13
"""float64 has digits to spare, and a shift well above its rounding error keeps the solution of a
singular system from wandering along the null space."""


class _LU(NamedTuple):
    scale: PrimalDual
    factors: tuple[Array, Array]
    hides_curvature: Flag

    def inverse(self, b: PrimalDual) -> PrimalDual:
        return jax.scipy.linalg.lu_solve(self.factors, b)


def _lu(system: Saddle) -> tuple[_LU, Float[Array, "n+m n+m"]]:
    """The scaled matrix, after the LU of a slightly regularised one. Refinement makes up for it."""
    like, n, m = system.scale, system.scale.size, system.rows.size
    column = lambda w: jnp.concatenate([system.hessian(w), system.mv(w)])
    if system.entries is None:
        top = columns(column, like, footprint(column, like))
    else:
        top = jnp.concatenate([system.entries[0], system.entries[1].T], axis=1)
    matrix = jnp.concatenate([top, jnp.pad(top[:, n:].T, ((0, 0), (0, m)))])
    scale = initial_scale(system)
    equilibrate = lambda _, scale: equilibrated(
        scale, scale * jnp.max(jnp.abs(matrix) * scale, axis=1)
    )
    scale = power_of_two(jax.lax.fori_loop(0, _DENSE_SCALING_PASSES, equilibrate, scale))
    matrix = jnp.where((scale > 0)[:, None] & (scale > 0), matrix * scale * scale[:, None], 0)
    # The scaled entries are about 1, so a shift much below 2ε would be lost to rounding.
    primal_shift = max(2 * epsilon(like), _LEAST_SHIFT)
    shift = np.repeat([primal_shift, -tolerances.inner(like)], [n, m]).astype(like.dtype)
    # LAPACK reads columns. Untransposed, XLA would force that layout on the user's FFTs, and fail.
    factors = jax.scipy.linalg.lu_factor(matrix.T + np.diag(shift))
    inverse = lambda b: jax.scipy.linalg.lu_solve(factors, b)
    hidden = _hides_curvature(system, scale, inverse, primal_shift)
    return _LU(scale, factors, hidden), matrix


def factorised(system: Saddle) -> Scaled:
    lu, matrix = _lu(system)
    return Scaled(lu.scale, lu.inverse, lambda u: jnp.abs(matrix) @ jnp.abs(u), lu.hides_curvature)


def condensed(system: Saddle, entries: tuple[Array, Array], elimination: Elimination) -> Scaled:
    """By the factors at hand if nothing is held and no pivot is small, and otherwise by LU.

    A Schur complement is far cheaper, but it can lose twice the digits.
    """
    (hessian, matrix), n, least = entries, system.scale.size, tolerances.coarse(system.scale)
    schur, gram = elimination.schur(system.rows, 0, 0), shifted(elimination.gram, 0, system.rows)
    sound = has_sound_pivots(hessian, elimination.factor, least) & ~some(~system.free)
    sound &= has_sound_pivots(gram, schur, least)
    own = jnp.append(diagonal_of(hessian), jnp.where(system.rows, diagonal_of(gram), jnp.inf))
    blank = jnp.zeros((own.size, own.size), own.dtype), jnp.zeros(own.size, np.int32)
    unused = _LU(power_of_two(jax.lax.rsqrt(own)), blank, jnp.array(False))
    lu = cond_any(~sound, lambda: _lu(system)[0], unused)
    scale = lu.scale
    unscaled = lambda v: jnp.where(scale > 0, v / scale, 0)

    def inverse(b: PrimalDual) -> PrimalDual:
        d, w = elimination.solve(schur, system.rows, *jnp.split(-unscaled(b), [n]))
        return cond_any(~sound, lambda: lu.inverse(b), unscaled(jnp.concatenate([d, w])))

    def abs_product(u: PrimalDual) -> PrimalDual:
        w, y = jnp.split(scale * jnp.abs(u), [n])
        top = jnp.abs(hessian) @ w + y @ jnp.abs(matrix)
        return scale * jnp.concatenate([top, jnp.abs(matrix) @ w])

    return Scaled(scale, inverse, abs_product, lu.hides_curvature)


def eliminated(system: Saddle, diagonal: Vector, row: Vector) -> Scaled:
    """For a diagonal A and one row, the inverse has a closed form."""
    n, curved = diagonal.size, diagonal != 0
    own = jnp.where(curved, jax.lax.rsqrt(jnp.abs(diagonal)), system.scale)
    scale = initial_scale(system._replace(scale=own))
    diagonal = jnp.where(system.free, diagonal * scale[:n] ** 2, 0)
    row = row * scale[:n] * scale[n]
    pivots = jnp.where(system.free & curved, diagonal, tolerances.half_digits(row))
    schur = dot(row, row / pivots) + tolerances.negligible(row)

    def inverse(b: PrimalDual) -> PrimalDual:
        y = (dot(row, b[:n] / pivots) - b[n]) / schur
        return jnp.append((b[:n] - y * row) / pivots, y)

    def abs_product(u: PrimalDual) -> PrimalDual:
        top = jnp.abs(diagonal * u[:n]) + jnp.abs(row * u[n])
        return jnp.append(top, dot(jnp.abs(row), jnp.abs(u[:n])))

    return Scaled(scale, inverse, abs_product, jnp.array(False))


def _hides_curvature(
    system: Saddle, scale: PrimalDual, inverse: Callable[[PrimalDual], PrimalDual], shift: float
) -> Flag:
    """Tell a system that is too ill-conditioned for the dtype from one that is exactly singular.

    Both have tiny residuals, but only the second has a usable solution. Inverse iteration finds
    the flattest direction. A product with A itself can show curvature there that the shifted
    matrix has lost. It is real if wᵀAw scales with ‖w‖², which rounding error would not.
    """
    n = system.scale.size
    in_x = (np.arange(scale.size) < n) & (scale > 0)
    amplify = lambda _, u: jnp.where(in_x, shift * inverse(ratio(u, norm(u))), 0)
    flattest = jax.lax.fori_loop(
        0, _INVERSE_ITERATIONS, amplify, jnp.where(in_x, generic_direction(scale), 0)
    )

    def quotient(length: Scalar) -> Scalar:
        w = length * (scale * flattest)[:n]
        return dot(w, system.hessian(w)) / length**2

    quotients = jax.vmap(quotient)(jnp.array(_TEST_LENGTHS, scale.dtype))
    low, high = jnp.min(quotients), jnp.max(quotients)
    # Its norm is shift / (shift + curvature), which exceeds ½ where the shift dominates.
    flat = norm(flattest) > 0.5
    # A direction with an error of 10ε shows a curvature of 100ε², even if A is singular.
    return flat & (low > 100 * tolerances.negligible(scale)) & (high < _TEST_AGREEMENT * low)
