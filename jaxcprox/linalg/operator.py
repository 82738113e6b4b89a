"""The interface to a data matrix A, for a loss or for linear constraints.

`DenseMatrix` implements it with an array, `LinearOperator` with a function, and
`sparse/matrix.py` with a sparse matrix.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..transforms.jaxprs import Converted
from ..transforms.lowering import by_platform, on_cpu
from . import tolerances
from .buffers import Usage as Usage
from .buffers import accelerator_buffers, cpu_buffers
from .packing import Packing, smallest_fit
from .vectors import Vector, random_direction, ratio

T = TypeVar("T")

Samples = Float[Array, " samples"]
"""One entry for each row of A."""

# These sizes and ratios are empirical choices.
_BLOCK_ENTRIES = 2**16
_PROBES = 16
"""The number of products from which a `LinearOperator` estimates its column norms. With these,
chance puts about one estimate in a million beyond `_PROBE_SCATTER`, and each slows CG."""
_PROBE_SCATTER = 10.0
"""An estimate within this factor of the geometric mean is replaced by that mean."""


class Restriction(NamedTuple):
    """An operator restricted to some of its columns, and the packing that selects them."""

    operator: "Operator"
    packing: Packing
    columns: Float[Array, "samples capacity"] | None = None
    """The columns themselves, if they are few enough for a factorisation."""


class Operator(eqx.Module):
    """A matrix A with a row for each sample."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int | None, int | None]:
        """None stands for a size that only a product will tell."""

    @abc.abstractmethod
    def mv(self, v: Vector) -> Samples:
        """A v, in the dtype of v."""

    @abc.abstractmethod
    def rmv(self, u: Samples) -> Vector:
        """Aᵀ u, in the dtype of u."""

    @abc.abstractmethod
    def column_squares(self, weights: Samples) -> Vector:
        """Σᵢ weightsᵢ·Aᵢⱼ², or an estimate of it."""

    def spread(self, weights: Samples, centred: bool) -> Vector:
        """The weighted sum of squares in each column, about its mean if `centred`.

        It is the diagonal of Aᵀ·diag(weights)·A, for centred columns if there is an intercept.
        """
        squares = self.column_squares(weights)
        if not centred:
            return squares
        spread = squares - ratio(self.rmv(weights) ** 2, jnp.sum(weights))
        # The difference may be lost to cancellation.
        return jnp.maximum(spread, tolerances.fine(squares) * squares)

    def dense(self, like: Vector) -> Float[Array, "samples n"]:
        """A as an array, in the dtype of `like`."""
        rows = jax.eval_shape(lambda: self.mv(like)).size
        return (jax.jacrev if rows < like.size else jax.jacfwd)(self.mv)(jnp.zeros_like(like))

    def prepared(self, x: Vector) -> "Operator":
        """The operator for a solve on vectors like x, with all of its arrays as leaves."""
        cast = lambda leaf: leaf.astype(x.dtype) if eqx.is_inexact_array(leaf) else leaf
        return jax.tree.map(cast, self)

    def on_columns(
        self, used: Bool[Array, " n"], fn: Callable[[Restriction], T], usage: Usage
    ) -> T:
        """Call `fn` on columns that include those `used`, and as few others as is practical."""
        return fn(Restriction(self, Packing.whole(used.size)))

    def workspace(self, vectors: int, usage: Usage) -> int:
        """The entries that an accelerator needs for a solve that multiplies so many vectors."""
        return 0

    def only(self, used: Bool[Array, " n"]) -> "Operator":
        """An operator that may skip the other columns, as if they were zero."""
        return self

    def mv_sparse(self, v: Vector) -> Samples:
        """A v, at a cost in proportion to the nonzeros of v. It is not differentiable at zeros."""
        product = lambda part: part.operator.mv(part.packing.gather(v))
        return self.on_columns(v != 0, product, Usage.ONCE)


def row_block(matrix: Array, weights: Samples, block: Array, height: int) -> tuple[Array, Array]:
    """Some rows and their weights. Rows that the last block repeats have weight zero."""
    start = jnp.minimum(block * height, len(matrix) - height)
    cut = lambda v: jax.lax.dynamic_slice_in_dim(v, start, height)
    return cut(matrix), jnp.where(start + jnp.arange(height) >= block * height, cut(weights), 0)


class DenseMatrix(Operator):
    """A matrix that is held as an array."""

    matrix: Float[Array, "samples n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def mv(self, v: Vector) -> Samples:
        return self.matrix.astype(v.dtype) @ v

    def rmv(self, u: Samples) -> Vector:
        return u @ self.matrix.astype(u.dtype)

    def column_squares(self, weights: Samples) -> Vector:
        (m, n), matrix = self.shape, self.matrix
        height, at_once = max(_BLOCK_ENTRIES // n, 1), lambda: weights @ matrix**2
        # To cut the rows would gather data that is sharded by them.
        if m <= 16 * height or not jax.typeof(matrix).sharding.mesh.empty:
            return at_once()

        def add(block: Array, sums: Vector) -> Vector:
            rows, shares = row_block(matrix, weights, block, height)
            return sums + shares @ rows**2

        # A CPU would make a squared copy, which costs more than a small solve.
        zeros = jnp.zeros(n, weights.dtype)
        return by_platform(lambda: jax.lax.fori_loop(0, -(-m // height), add, zeros), at_once)

    def dense(self, like: Vector) -> Float[Array, "samples n"]:
        return self.matrix.astype(like.dtype)

    def workspace(self, vectors: int, usage: Usage) -> int:
        """A member's own columns and their weighted copy, their Gram matrix and its factor."""
        m, n = self.shape
        buffers = accelerator_buffers(m, n, usage)
        k = buffers.most_factorised
        return (m * (1 + len(buffers.capacities)) + 2 * k) * k

    def on_columns(
        self, used: Bool[Array, " n"], fn: Callable[[Restriction], T], usage: Usage
    ) -> T:
        m, n = self.shape
        buffers = (cpu_buffers if on_cpu() else accelerator_buffers)(m, n, usage)

        def within(packing: Packing) -> T:
            columns = packing.gather(self.matrix)
            few = columns.shape[1] <= buffers.most_factorised
            return fn(Restriction(DenseMatrix(columns), packing, columns if few else None))

        whole = lambda: within(Packing.whole(n))
        return smallest_fit(used, buffers.capacities, within, whole, shared=buffers.shared)


class LinearOperator(Operator):
    """A matrix that is known only by its product.

    Args:
        matvec: A linear JAX function, x ↦ A x. Autodiff supplies the transpose.
    """

    matvec: Callable[[Vector], Samples]
    _like: jax.ShapeDtypeStruct | None = eqx.field(default=None, static=True, repr=False)

    @property
    def shape(self) -> tuple[None, None]:
        return None, None

    def mv(self, v: Vector) -> Samples:
        return jnp.asarray(self.matvec(v)).astype(v.dtype)

    def rmv(self, u: Samples) -> Vector:
        return jax.vjp(self.mv, self._zeros())[1](u)[0]

    def column_squares(self, weights: Samples) -> Vector:
        return self.spread(weights, centred=False)

    def spread(self, weights: Samples, centred: bool) -> Vector:
        """An estimate from products with a few vectors of random signs."""

        def squares(seed: Array) -> Vector:
            probe = jnp.sqrt(weights) * jnp.sign(random_direction(weights, seed))
            if centred:
                probe -= weights * ratio(jnp.sum(probe), jnp.sum(weights))
            return self.rmv(probe) ** 2

        spread = jnp.mean(jax.lax.map(squares, jnp.arange(_PROBES, dtype=jnp.uint32)), axis=0)
        nonzero = spread > 0
        typical = jnp.exp(jnp.mean(jnp.log(jnp.where(nonzero, spread, 1)), where=nonzero))
        similar = (spread < _PROBE_SCATTER * typical) & (_PROBE_SCATTER * spread > typical)
        return jnp.where(similar, typical, spread)

    def prepared(self, x: Vector) -> Operator:
        matvec = Converted(lambda v: self.mv(v), x)
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return dataclasses.replace(self, matvec=matvec, _like=like)

    def _zeros(self) -> Vector:
        assert self._like is not None, "The transpose needs `prepared`."
        return jnp.zeros(self._like.shape, self._like.dtype)


def is_operator(A: Any) -> bool:
    """Whether A is given by its product."""
    return hasattr(A, "mv") or callable(A)


def as_operator(A: Any) -> Operator:
    """The `Operator` for an A that `is_operator` accepts."""
    if type(A).__module__.startswith("scipy.sparse.linalg"):
        raise TypeError(
            "`A` is a SciPy LinearOperator, which JAX cannot trace. Pass a JAX function x ↦ A x."
        )
    return A if isinstance(A, Operator) else LinearOperator(getattr(A, "mv", A))
