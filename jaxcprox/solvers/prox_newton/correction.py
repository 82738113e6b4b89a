"""Second-order corrections, which bring a trial point back to curved constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ...linalg.tolerances import epsilon
from ...linalg.vectors import Count, Flag, Rows, Scalar, Vector, clip, largest, ratio, some
from ...steps.manifold import Face, Manifold
from ...transforms.batching import recompute_any
from ...transforms.control import bundled, inner_loop

# Both constants are empirical choices.
_RTOL = 1e-4
"""The residual that may remain, relative to the step's squared length, and each solve's rtol."""
_MIN_CONTRACTION = 0.9
"""The corrections end when one on an unchanged face leaves more than this share of the error."""


class Corrected(NamedTuple):
    x: Vector
    constraints: Rows
    evaluations: Count


class _State(NamedTuple):
    best: Corrected
    error: Scalar
    shift: Vector
    face: Face
    done: Flag


def corrected_point(
    manifold: Manifold,
    face: Face,
    shift: Vector,
    untaken: Vector,
    limits: tuple[Rows, Rows],
    *,
    refactor: Flag,
    dual_shift: Rows,
    max_corrections: ArrayLike,
) -> Corrected:
    """Move from the prox point z by `shift`, subtract `untaken`, and bring the rows into `limits`.

    The corrections are Gauss-Newton steps on the coordinates that are still free, so zeros stay
    zeros. A row that leaves its limits joins the active ones. The point of least error is kept.

    `untaken` is the part of the prox step that the search leaves out. `refactor` says that the
    factors of `face` were made with another `dual_shift`.
    """
    problem, point = manifold.problem, manifold.point
    if problem.num_rows == 0:
        x = manifold.back_from(manifold.stop(manifold.target(shift)), untaken)
        return Corrected(x, point.constraints, jnp.zeros((), int))

    def correct(state: _State) -> _State:
        target = manifold.target(state.shift)
        stopped = manifold.stop(target)
        x = manifold.back_from(stopped, untaken)
        c = problem.constraints(x)
        residual = c - clip(c, *limits)
        error = largest(ratio(residual, point.row_scale))
        free, rows = state.face.free & (stopped == target), state.face.rows | (residual != 0)
        changed = some(jnp.concatenate([free != state.face.free, rows != state.face.rows]))
        allowed = _RTOL * largest((x - point.x) / point.size) ** 2 * point.row_scale
        converged = jnp.all(
            jnp.abs(residual) <= allowed + epsilon(x) * point.row_terms + point.negligible_violation
        )
        error, changed, converged = bundled((error, changed, converged))

        first, count = state.best.evaluations == 0, state.best.evaluations + 1
        better = first | (error < state.error)
        keep = lambda new, old: jnp.where(better, new, old)
        best = Corrected(keep(x, state.best.x), keep(c, state.best.constraints), count)

        slow = ~(error < _MIN_CONTRACTION * state.error) & ~changed
        done = converged | slow | (count > max_corrections) | ~jnp.isfinite(error)
        stale = (changed | (first & refactor)) & ~done
        factorise = lambda: manifold.face(free, rows, dual_shift)
        face = recompute_any(stale & ~state.done, factorise, state.face)
        gram = manifold.gram(face)
        correction = manifold.sub.step * gram.rmv(gram.solve(jnp.where(done, 0, residual), _RTOL))
        shift = state.shift - jnp.where(free, correction, 0)
        return _State(best, keep(error, state.error), shift, face, done)

    unknown = jnp.full((), jnp.inf, shift.dtype)
    start = Corrected(point.x, point.constraints, jnp.zeros((), int))
    state = _State(start, unknown, shift, face, jnp.array(False))
    return inner_loop(lambda state: ~state.done, correct, state).best
