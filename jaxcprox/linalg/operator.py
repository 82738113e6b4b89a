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

from ..transforms.batching import batch_any, cond_any
from ..transforms.jaxprs import Converted
from ..transforms.lowering import by_platform, on_cpu
from ..transforms.precision import LARGE_ENTRIES, mixed_product, widened, working
from . import tolerances
from .buffers import Usage as Usage
from .buffers import accelerator_buffers, cpu_buffers
from .packing import Packing, smallest_fit
from .vectors import Flag, Vector, largest, power_of_two, random_direction, ratio, some

T = TypeVar("T")

Samples = Float[Array, " samples"]
"""One entry for each row of A."""

# These sizes and ratios are empirical choices.
_BLOCK_ENTRIES = 2**16
_SAMPLED_ROWS = 32
"""About this many rows show the range of each column."""
_LARGE_OFFSET = 100.0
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
    """The columns themselves, if they are few enough for a factorisation. They may be float32."""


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

    def variances(self, shares: Samples) -> Vector:
        """`spread` about the means, without cancellation, and zero for a constant column."""
        spread, squares = self.spread(shares, centred=True), self.rmv(shares) ** 2
        lost = (squares > 0) & (spread <= 2 * tolerances.fine(shares) * squares)

        def probed() -> Vector:
            found = _probed_spread(self, shares, centred=True)
            constant = found <= 16 * shares.size * tolerances.negligible(shares) * squares
            return jnp.where(lost, jnp.where(constant, 0, found), spread)

        return cond_any(some(lost), probed, spread)

    def dense(self, like: Vector) -> Float[Array, "samples n"]:
        """A as an array, in the dtype of `like`."""
        rows = jax.eval_shape(lambda: self.mv(like)).size
        return (jax.jacrev if rows < like.size else jax.jacfwd)(self.mv)(jnp.zeros_like(like))

    def prepared(self, x: Vector) -> "Operator":
        """The operator for a solve on vectors like x, with all of its arrays as leaves."""
        cast = lambda leaf: leaf.astype(x.dtype) if eqx.is_inexact_array(leaf) else leaf
        return jax.tree.map(cast, self)

    def widened(self) -> "Operator":
        """The operator for vectors in the working precision. Large data are not copied."""
        return self

    def centred(self) -> "Operator":
        """The operator less a constant in each column, if that is cheap and makes them smaller."""
        return self

    def for_directions(self, wanted: Flag) -> "Operator":
        """An operator whose products, if that is `wanted`, may have only the data's precision."""
        return self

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


def _probed_spread(A: Operator, weights: Samples, centred: bool) -> Vector:
    """An estimate of `Operator.spread`, from products with a few vectors of random signs."""

    def squares(seed: Array) -> Vector:
        probe = jnp.sqrt(weights) * jnp.sign(random_direction(weights, seed))
        if centred:
            probe -= weights * ratio(jnp.sum(probe), jnp.sum(weights))
        return A.rmv(probe) ** 2

    return jnp.mean(jax.lax.map(squares, jnp.arange(_PROBES, dtype=jnp.uint32)), axis=0)


def row_block(matrix: Array, weights: Samples, block: Array, height: int) -> tuple[Array, Array]:
    """Some rows and their weights. Rows that the last block repeats have weight zero."""
    start = jnp.minimum(block * height, len(matrix) - height)
    cut = lambda v: jax.lax.dynamic_slice_in_dim(v, start, height)
    return cut(matrix), jnp.where(start + jnp.arange(height) >= block * height, cut(weights), 0)


class DenseMatrix(Operator):
    """A matrix that is held as an array. A large one may be float32 while the vectors are not."""

    matrix: Float[Array, "samples n"]
    centre: Vector | None = None
    """It is subtracted from each row of a large matrix."""
    rough: Flag | None = None
    """Whether products with such a matrix are taken in float32."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def mv(self, v: Vector) -> Samples:
        return self._product(v, transposed=False)

    def rmv(self, u: Samples) -> Vector:
        return self._product(u, transposed=True)

    def _product(self, v: Array, transposed: bool) -> Array:
        matrix, centre = self.matrix, self.centre
        times = lambda matrix, v: v @ matrix if transposed else matrix @ v
        narrower = matrix.dtype.itemsize < v.dtype.itemsize and matrix.size > LARGE_ENTRIES
        if centre is None and not narrower:
            return times(matrix.astype(v.dtype), v)
        precisely = lambda: mixed_product(matrix, v, transposed=transposed, centre=centre)
        if self.rough is None:
            return precisely()

        def roughly() -> Array:
            # float32 has less range, too.
            size = power_of_two(largest(v))
            product = size * times(matrix, ratio(v, size).astype(matrix.dtype)).astype(v.dtype)
            if centre is None:
                return product
            return product - (centre * jnp.sum(v) if transposed else centre @ v)

        return jax.lax.cond(self.rough, roughly, precisely)

    def _less_centre(self, rows: Array, like: Array) -> Array:
        rows = rows.astype(like.dtype)
        return rows if self.centre is None else rows - self.centre[None]

    def column_squares(self, weights: Samples) -> Vector:
        (m, n), matrix = self.shape, self.matrix
        height = max(_BLOCK_ENTRIES // n, 1)
        at_once = lambda: weights @ self._less_centre(matrix, weights) ** 2
        # To cut the rows would gather data that is sharded by them.
        if m <= 16 * height or not jax.typeof(matrix).sharding.mesh.empty:
            return at_once()

        def add(block: Array, sums: Vector) -> Vector:
            rows, shares = row_block(matrix, weights, block, height)
            return sums + shares @ self._less_centre(rows, weights) ** 2

        # A CPU would make a squared copy, which costs more than a small solve.
        zeros = jnp.zeros(n, weights.dtype)
        fused = lambda: jnp.sum(weights[:, None] * self._less_centre(matrix, weights) ** 2, axis=0)
        return by_platform(lambda: jax.lax.fori_loop(0, -(-m // height), add, zeros), fused)

    def dense(self, like: Vector) -> Float[Array, "samples n"]:
        return self._less_centre(self.matrix, like)

    def widened(self) -> "DenseMatrix":
        if self.matrix.size > LARGE_ENTRIES:
            return self
        matrix = widened(self.matrix)
        return DenseMatrix(self._less_centre(matrix, matrix))

    def centred(self) -> "DenseMatrix":
        """Each column less the number in its range that is nearest to zero.

        Unlike the mean, that is exact for a constant column, and no outlier or weight affects it.
        """
        rows = self._sample()
        centre = widened(jnp.clip(0, jnp.min(rows, axis=0), jnp.max(rows, axis=0)))
        return DenseMatrix(self.matrix, centre).widened()

    def for_directions(self, wanted: Flag) -> "DenseMatrix":
        if working(self.matrix.dtype) == self.matrix.dtype:
            return self
        if self.centre is not None:
            # To subtract the centre after a product loses the digits that it shares with a column.
            rows = self._sample().astype(self.centre.dtype)
            wanted &= ~some(jnp.abs(self.centre) > _LARGE_OFFSET * jnp.ptp(rows, axis=0))
        return dataclasses.replace(self, rough=~batch_any(~wanted))

    def _sample(self) -> Array:
        """A few rows, unless to pick them would gather data that is sharded."""
        rows = jax.lax.stop_gradient(self.matrix)
        stride = max(len(rows) // _SAMPLED_ROWS, 1) if jax.typeof(rows).sharding.mesh.empty else 1
        return rows[::stride]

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
            part = DenseMatrix(*jax.tree.map(packing.gather, (self.matrix, self.centre))).widened()
            few = part.shape[1] <= buffers.most_factorised
            return fn(Restriction(part, packing, part.matrix if few else None))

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
    def on_vectors(self) -> bool:
        """Whether it has been traced for vectors, and so takes nothing else."""
        return self._like is not None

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
        """An estimate."""
        spread = _probed_spread(self, weights, centred)
        nonzero = spread > 0
        typical = jnp.exp(jnp.mean(jnp.log(jnp.where(nonzero, spread, 1)), where=nonzero))
        similar = (spread < _PROBE_SCATTER * typical) & (_PROBE_SCATTER * spread > typical)
        return jnp.where(similar, typical, spread)

    def prepared(self, x: Vector) -> Operator:
        matvec = Converted(lambda v: self.mv(v), x)
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return dataclasses.replace(self, matvec=matvec, _like=like)

    def widened(self) -> Operator:
        assert self._like is not None, "Only a `prepared` function can be widened."
        like = jax.ShapeDtypeStruct(self._like.shape, working(self._like.dtype))
        return dataclasses.replace(self, matvec=widened(self.matvec), _like=like)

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
