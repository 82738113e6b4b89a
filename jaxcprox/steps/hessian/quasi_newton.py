"""Limited-memory quasi-Newton matrices: damped BFGS, and the symmetric rank-one update."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ...linalg import tolerances
from ...linalg.vectors import Count, Flag, Scalar, Vector, dot, norm, ratio
from ...transforms.trees import select


class LowRank(NamedTuple):
    """scale·I + Σ signsᵢ·vectorsᵢ vectorsᵢᵀ."""

    scale: Scalar
    vectors: Float[Array, "rank n"]
    signs: Float[Array, " rank"]

    def mv(self, v: Vector) -> Vector:
        return self.scale * v + (self.signs * (self.vectors @ v)) @ self.vectors

    def diagonal(self) -> Vector:
        return self.scale + self.signs @ self.vectors**2

    def with_term(self, index: Count, vector: Vector, divisor: Scalar, wanted: Flag) -> "LowRank":
        """The matrix with vector·vectorᵀ / divisor as its term number `index`, if `wanted`."""
        vector = jnp.where(wanted, ratio(vector, jnp.sqrt(jnp.abs(divisor))), 0)
        signs = self.signs.at[index].set(jnp.where(wanted, jnp.sign(divisor), 0))
        return LowRank(self.scale, self.vectors.at[index].set(vector), signs)


class SecantPairs(NamedTuple):
    """The last few steps s and changes of the gradient y, oldest first. Unused slots are zero."""

    steps: Float[Array, "memory n"]
    changes: Float[Array, "memory n"]
    scale: Scalar
    """δ, of the initial matrix δI."""

    @classmethod
    def empty(cls, memory: int, like: Vector) -> "SecantPairs":
        zeros = jnp.zeros((memory, like.size), like.dtype)
        return cls(zeros, zeros, jnp.ones((), like.dtype))

    def remember(self, step: Vector, change: Vector, scale: Scalar) -> "SecantPairs":
        """Add a pair, unless it is zero or not finite. δ becomes `scale` if that is positive."""
        push = lambda old, new: jnp.concatenate([old[1:], new[None]])
        scale = jnp.where(scale > 0, scale, self.scale)
        usable = (dot(step, step) > 0) & jnp.isfinite(dot(change, change) * scale)
        return select(
            usable, SecantPairs(push(self.steps, step), push(self.changes, change), scale), self
        )

    def _initial_matrix(self, terms: int) -> LowRank:
        """δI, with room for this many rank-one terms for each pair."""
        vectors = jnp.zeros((terms * len(self.steps), self.steps.shape[1]), self.steps.dtype)
        return LowRank(self.scale, vectors, vectors[:, 0])

    def bfgs(self) -> LowRank:
        """The BFGS matrix. It skips pairs that fail the curvature condition sᵀy > 0."""

        def update(k: Count, matrix: LowRank) -> LowRank:
            s, y = self.steps[k], self.changes[k]
            image = matrix.mv(s)
            wanted = (dot(s, y) > 0) & (dot(s, image) > 0)
            matrix = matrix.with_term(2 * k, image, -dot(s, image), wanted)
            return matrix.with_term(2 * k + 1, y, dot(s, y), wanted)

        return jax.lax.fori_loop(0, len(self.steps), update, self._initial_matrix(2))

    def sr1(self) -> LowRank:
        """The SR1 matrix. It skips pairs whose update has a nearly zero denominator."""

        def update(k: Count, matrix: LowRank) -> LowRank:
            s = self.steps[k]
            residual = self.changes[k] - matrix.mv(s)
            wanted = jnp.abs(dot(s, residual)) > tolerances.half_digits(s) * norm(s) * norm(
                residual
            )
            return matrix.with_term(k, residual, dot(s, residual), wanted)

        return jax.lax.fori_loop(0, len(self.steps), update, self._initial_matrix(1))


def damped(step: Vector, change: Vector, image: Vector, share: ArrayLike) -> Vector:
    """Powell's damping: `change`, moved towards `image` = B·step until sᵀy ≥ share·sᵀBs."""
    measured, expected = dot(step, change), dot(step, image)
    kept = jnp.where(
        measured < share * expected, ratio(expected * (1 - share), expected - measured), 1
    )
    return kept * change + (1 - kept) * image
