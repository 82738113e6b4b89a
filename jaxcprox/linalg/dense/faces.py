"""Cholesky solves with a principal submatrix, at a cost that follows the submatrix's size."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...transforms.batching import recompute_any
from ...transforms.lowering import on_cpu
from ..packing import Packing, smallest_fit
from ..vectors import Flag, Vector, some

T = TypeVar("T")

Entries = Callable[[Int[Array, "#k #k"], Int[Array, "#k #k"]], Float[Array, "k k"]]
"""A symmetric matrix, as a function from row and column indices to its entries."""

# These sizes are empirical choices.
_SMALL, _SPACING = 127, 1.9
"""The first buffer's capacity, which LAPACK factorises on one thread, and the least ratio of any
other capacity to it."""
_SHARES = 1 / 16, 1 / 4, 1 / 2, 3 / 4
"""The capacities of the other buffers, as shares of all columns."""


def _in_buffer(face: Bool[Array, " n"], fn: Callable[[Packing], T]) -> T:
    """Every buffer holds the face in the same order, so a factor may move between them."""
    n = face.size
    if n < _SPACING * _SMALL or not on_cpu():
        return fn(Packing.whole(n))
    larger = [k for share in _SHARES if (k := int(share * n)) >= _SPACING * _SMALL]
    return smallest_fit(face, [_SMALL, *larger, n], fn, None, shared=False)


def _factorised(entries: Entries, face: Bool[Array, " n"], packing: Packing) -> Array:
    """The lower factor of the packed submatrix, with the identity wherever the face is not."""
    source, real = packing.take(jnp.arange(face.size)), packing.gather(face)
    identity = jnp.eye(source.size, dtype=bool)
    # LAPACK stores columns. To fill one from a row of the symmetric matrix reads memory in order.
    block = entries(source[None], source[:, None])
    block = jnp.where(real[:, None] & real[None], block, identity.astype(block.dtype))
    return jax.lax.linalg.cholesky(block, symmetrize_input=False)


def _solved(lower: Array, face: Bool[Array, " n"], packing: Packing, rhs: Vector) -> Vector:
    solution = jax.scipy.linalg.cho_solve((lower, True), packing.gather(jnp.where(face, rhs, 0)))
    return packing.scatter(solution, jnp.zeros_like(rhs))


def solve_on_face(entries: Entries, face: Bool[Array, " n"], rhs: Vector) -> Vector:
    """The solution, which is zero off the face. It is NaN unless the submatrix is definite."""
    solve = lambda packing: _solved(_factorised(entries, face, packing), face, packing, rhs)
    return _in_buffer(face, solve)


class KeptFactor(NamedTuple):
    """The factor for one face, to solve with again."""

    lower: Float[Array, "n n"]
    face: Bool[Array, " n"]

    @classmethod
    def empty(cls, like: Vector) -> "KeptFactor":
        return cls(jnp.eye(like.size, dtype=like.dtype), jnp.zeros(like.size, bool))

    def differs_from(self, face: Bool[Array, " n"]) -> Flag:
        return some(face != self.face)

    def renewed(self, wanted: Flag, entries: Entries, face: Bool[Array, " n"]) -> "KeptFactor":
        def padded(packing: Packing) -> Array:
            lower = _factorised(entries, face, packing)
            k = len(lower)
            return jnp.eye(face.size, dtype=lower.dtype).at[:k, :k].set(lower)

        return recompute_any(wanted, lambda: KeptFactor(_in_buffer(face, padded), face), self)

    def solve(self, rhs: Vector) -> Vector:
        def within(packing: Packing) -> Vector:
            k = packing.gather(rhs).size
            return _solved(self.lower[:k, :k], self.face, packing, rhs)

        return _in_buffer(self.face, within)
