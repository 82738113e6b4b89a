"""Symmetric saddle-point systems [[A, Bᵀ], [B, 0]], with a check on every solution.

A may be indefinite, and singular along directions that the right-hand side avoids. B may have
dependent rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .jacobian import Jacobian
from .matrices import columns, footprint
from .minres import minres
from .vectors import Count, Flag, Rows, Scalar, Vector, epsilon, norm, ratio

Both = Float[Array, " n+m"]

_DENSE_UP_TO = 500
_REFINEMENTS = 20


class Saddle(NamedTuple):
    """The system with A = `curvature` and B = J·`tangent` on the chosen rows."""

    curvature: Callable[[Vector], Vector]
    jacobian: Jacobian
    tangent: Callable[[Vector], Vector]
    """Symmetric and semidefinite."""
    free: Bool[Array, " n"]
    """The coordinates outside which A and `tangent` vanish."""
    rows: Bool[Array, " m"]
    scale: Vector
    """A guess at 1/√Aᵢᵢ."""

    def constrain(self, w: Vector) -> Rows:
        return jnp.where(self.rows, self.jacobian.mv(self.tangent(w)), 0)

    def pull(self, y: Rows) -> Vector:
        return self.tangent(self.jacobian.rmv(jnp.where(self.rows, y, 0)))

    def apply(self, u: Both) -> Both:
        w, y = u[: self.free.size], u[self.free.size :]
        return jnp.concatenate([self.curvature(w) + self.pull(y), self.constrain(w)])


class _Scaled(NamedTuple):
    """The system after a symmetric diagonal scaling, and a way to solve it roughly."""

    scale: Both
    operator: Callable[[Both], Both]
    inverse: Callable[[Both], Both]


def _balanced(scale: Array, sizes: Array) -> Array:
    return scale / jnp.sqrt(jnp.where(sizes > 0, sizes, 1))


def _first_scale(system: Saddle) -> Both:
    scale = jnp.where(system.free, system.scale, 0)
    norms = system.jacobian.row_norms(scale)
    return jnp.concatenate(
        [scale, jnp.where(system.rows & (norms > 0), ratio(jnp.ones_like(norms), norms), 0)]
    )


def _factorised(system: Saddle) -> _Scaled:
    """LU of a slightly regularised matrix. Refinement removes the regularisation's effect."""
    like, n, m = system.scale, system.scale.size, system.rows.size
    column = lambda w: jnp.concatenate([system.curvature(w), system.constrain(w)])
    top = columns(column, like, footprint(column, like))
    matrix = jnp.concatenate([top, jnp.pad(top[:, n:].T, ((0, 0), (0, m)))])
    scale = _first_scale(system)
    for _ in range(2):
        scale = _balanced(scale, scale * jnp.max(jnp.abs(matrix) * scale, axis=1))
    matrix = jnp.where((scale > 0)[:, None] & (scale > 0), matrix * scale * scale[:, None], 0)
    shift = np.repeat([epsilon(like) ** 0.8, -(epsilon(like) ** 0.65)], [n, m]).astype(like.dtype)
    factors = jax.scipy.linalg.lu_factor(matrix + np.diag(shift))
    return _Scaled(scale, lambda u: matrix @ u, lambda b: jax.scipy.linalg.lu_solve(factors, b))


def _iterative(system: Saddle) -> _Scaled:
    """MINRES, preconditioned by an estimate of A's diagonal and by the Gram matrix of B."""
    like, n, eps = system.scale, system.scale.size, epsilon(system.scale)

    apply = lambda scale, u: scale * system.apply(scale * u)

    def balance(scale: Both, probes: Array) -> tuple[Both, None]:
        images = jax.lax.map(lambda probe: apply(scale, probe), probes)
        sizes = jnp.sqrt(jnp.mean(images**2, axis=0))
        return _balanced(scale, jnp.where(sizes > eps * jnp.max(sizes), sizes, 0)), None

    signs = jax.random.rademacher(jax.random.key(0), (3, 6, n + system.rows.size), like.dtype)
    # A's own diagonal is the best scale for x, wherever it is not far below B's entries.
    signs = signs.at[..., n:].multiply(eps**0.25)
    scale, _ = jax.lax.scan(balance, _first_scale(system), signs)
    row_scale = jnp.where(scale[n:] > 0, scale[n:], 1)
    weigh = lambda v: system.tangent(scale[:n] ** 2 * system.tangent(v))
    gram = system.jacobian.gram(weigh, eps**0.4 / row_scale**2, scale[n:] > 0)
    precondition = lambda u: jnp.concatenate(
        [u[:n], gram.approximate(u[n:] / row_scale) / row_scale]
    )
    operator = lambda u: apply(scale, u)
    limit = min(10 * scale.size, 20_000)
    inverse = lambda b: minres(
        operator, b, precondition=precondition, rtol=eps**0.7, max_iterations=limit
    )
    return _Scaled(scale, operator, inverse)


class _Refinement(NamedTuple):
    solution: Both
    residual: Both
    done: Flag
    rounds: Count


def saddle_solver(system: Saddle, matrix_free: bool = False) -> Callable[[Both], tuple[Both, Flag]]:
    """Prepare to solve the system. The flag says whether the answer can be trusted.

    Dependent rows that contradict each other are met in the least-squares sense.
    """
    n, eps = system.scale.size, epsilon(system.scale)
    small = n + system.rows.size <= _DENSE_UP_TO and not matrix_free
    scale, operator, inverse = _factorised(system) if small else _iterative(system)

    def solve(rhs: Both) -> tuple[Both, Flag]:
        rhs = jnp.where(scale > 0, scale * rhs, 0)
        size: Scalar = norm(rhs)

        def refine(state: _Refinement) -> _Refinement:
            solution = state.solution + inverse(state.residual)
            residual = rhs - operator(solution)
            slow = ~(norm(residual) < 0.7 * norm(state.residual))
            done = slow | (norm(residual) <= eps**0.65 * size) | (state.rounds >= _REFINEMENTS)
            return _Refinement(solution, residual, done, state.rounds + 1)

        start = _Refinement(jnp.zeros_like(rhs), rhs, size == 0, jnp.zeros((), int))
        u, residual, *_ = jax.lax.while_loop(lambda state: ~state.done, refine, start)
        allowed = eps**0.4 * size + 100 * eps * norm(u[n:])
        solved = norm(residual) <= allowed
        if system.rows.size:
            reducible = operator(residual.at[:n].set(0))
            solved |= (norm(residual[:n]) <= allowed) & (
                norm(reducible) <= jnp.minimum(allowed, eps**0.3 * norm(residual))
            )
        return scale * u, solved | (size == 0)

    return solve
