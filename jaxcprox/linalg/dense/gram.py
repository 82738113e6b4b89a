"""The weighted Gram matrix of some columns."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from ...transforms.batching import batch_max
from ...transforms.lowering import on_cpu
from ..operator import DenseMatrix, row_block
from ..tolerances import roundoff
from ..vectors import Count, Vector, ratio

# These sizes are empirical choices.
_PANEL = 192
"""The most columns in a panel. The products of panels above the diagonal are not computed."""
_LEAST_ROWS, _MOST_ROWS, _LEAST_BLOCKS = 128, 512, 16
"""The rows are taken in blocks, so that a batch holds no weighted copies of the whole matrix."""
_LEAST_PANEL, _MOST_PANELS = 100, 6
"""The panels of a whole Gram matrix. Each pair of them is a product in the compiled program."""
BLOCK_ENTRIES = 2**23
"""An accelerator takes this many entries in a block of rows, and all the columns in one panel."""


def _means(columns: Float[Array, "m k"], weights: Float[Array, " m"], centred: bool) -> Vector:
    if not centred:
        return jnp.zeros(columns.shape[1], weights.dtype)
    return ratio(DenseMatrix(columns).rmv(weights), jnp.sum(weights))


def _centred(columns: Array, means: Array, like: Array) -> Array:
    """An entry that equals its mean to rounding is zero, so a constant column has no curvature."""
    differences = columns.astype(like.dtype) - means
    return jnp.where(jnp.abs(differences) <= roundoff(like) * jnp.abs(means), 0, differences)


def _gram(columns: Float[Array, "m k"], weights: Float[Array, " m"], centred: bool) -> Array:
    if centred:
        columns = _centred(columns, _means(columns, weights, centred)[None], weights)
    columns = columns.astype(weights.dtype)
    weighted = columns.T * weights[None]
    # XLA would fold the transposition into the product, which is then half as fast on a CPU.
    return (jax.lax.optimization_barrier(weighted) if on_cpu() else weighted) @ columns


def weighted_gram(
    columns: Float[Array, "m k"], weights: Float[Array, " m"], centred: bool
) -> Float[Array, "k k"]:
    """CᵀWC in the dtype of W, with the columns taken about their weighted means if `centred`."""
    return (_gram if columns.dtype == weights.dtype else tall_gram)(columns, weights, centred)


def _block_height(matrix: Array) -> int | None:
    """None if the rows are not to be cut: that would gather data that is sharded by them."""
    if len(matrix) <= _LEAST_ROWS or not jax.typeof(matrix).sharding.mesh.empty:
        return None
    if not on_cpu():
        return None if matrix.size <= BLOCK_ENTRIES else BLOCK_ENTRIES // matrix.shape[1]
    return min(max(len(matrix) // _LEAST_BLOCKS, _LEAST_ROWS), _MOST_ROWS)


def _in_one_block(matrix: Array, weights: Float[Array, " m"], centred: bool) -> Array:
    """On a CPU the members of a batch take turns, so that only one holds a weighted copy."""
    gram = lambda matrix, weights: _gram(matrix, weights, centred)
    in_turn = on_cpu() and len(matrix) > _LEAST_ROWS
    return (sequential_vmap(gram) if in_turn else gram)(matrix, weights)


def _assembled(tiles: Float[Array, "pairs k k"], places: Int[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix whose lower triangle has these tiles, with column j at `places[j]` in them."""
    width, across, down = tiles.shape[-1], places[None], places[:, None]
    row, column = jnp.maximum(down, across), jnp.minimum(down, across)
    tile = (row // width) * (row // width + 1) // 2 + column // width
    return tiles[tile, row % width, column % width]


def tall_gram(
    matrix: Float[Array, "m n"], weights: Float[Array, " m"], centred: bool, dtype: Any = None
) -> Float[Array, "n n"]:
    """`weighted_gram` without a copy of the matrix, and with about half of its products."""
    (m, n), height = matrix.shape, _block_height(matrix)
    if height is None:
        return _in_one_block(matrix, weights, centred)
    count = min(max(n // _LEAST_PANEL, 1), _MOST_PANELS) if on_cpu() else 1
    width, pairs = math.ceil(n / count), np.transpose(np.tril_indices(count))
    # The last panel ends at the last column, so it may repeat a few.
    starts = np.minimum(width * np.arange(count), n - width)
    means, roots = _means(matrix, weights, centred), jnp.sqrt(weights)

    def add_block(block: Count, tiles: Array) -> Array:
        rows, shares = row_block(matrix, roots, block, height)
        cut = lambda k: (
            _centred(rows[:, k : k + width], means[None, k : k + width], roots).T * shares[None]
        )
        # Each panel is written once. XLA would otherwise form it again for each of its products.
        panels = jax.lax.optimization_barrier([cut(k).astype(dtype or roots.dtype) for k in starts])
        return tiles + jnp.stack([panels[i] @ panels[j].T for i, j in pairs]).astype(tiles.dtype)

    zeros = jnp.zeros((len(pairs), width, width), weights.dtype)
    tiles, places = jax.lax.fori_loop(0, math.ceil(m / height), add_block, zeros), jnp.arange(n)
    return _assembled(
        tiles, jnp.where(places < (count - 1) * width, places, places + count * width - n)
    )


def partial_gram(
    matrix: Float[Array, "m n"],
    weights: Float[Array, " m"],
    centred: bool,
    priority: Vector,
    dtype: Any = None,
) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """`tall_gram` for some columns only, and which those are.

    Those are all columns of positive `priority`, and the next ones that fill their last panel. The
    products are taken in `dtype`, after the columns have been centred.
    """
    (m, n), height = matrix.shape, _block_height(matrix)
    if height is None or n <= _PANEL or not on_cpu():
        return tall_gram(matrix, weights, centred, dtype), jnp.ones(n, bool)
    most, dtype = math.ceil(n / _PANEL), dtype or weights.dtype
    width, pairs = math.ceil(n / most), jnp.asarray(np.transpose(np.tril_indices(most)))
    order, places = jnp.argsort(-priority), jnp.arange(n)
    places, panels = places.at[order].set(places), batch_max(-(-jnp.sum(priority > 0) // width))
    members = jnp.pad(order, (0, most * width - n)).reshape(most, width)
    means, roots = _means(matrix, weights, centred), jnp.sqrt(weights)

    def add_block(block: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def fill(k: Count, buffer: Array) -> Array:
            (rows, shares), own = row_block(matrix, roots, block, height), members[k]
            entries = rows.at[jnp.arange(height)[None], own[:, None]].get(mode="clip")
            return buffer.at[k].set(
                (_centred(entries, means[own, None], roots) * shares[None]).astype(dtype)
            )

        buffer = jax.lax.fori_loop(0, panels, fill, state[1])
        add = lambda k, tiles: tiles.at[k].add(
            (buffer[pairs[k, 0]] @ buffer[pairs[k, 1]].T).astype(tiles.dtype)
        )
        return jax.lax.fori_loop(0, panels * (panels + 1) // 2, add, state[0]), buffer

    zeros = (
        jnp.zeros((len(pairs), width, width), roots.dtype),
        jnp.zeros((most, width, height), dtype),
    )
    tiles, _ = jax.lax.fori_loop(0, math.ceil(m / height), add_block, zeros)
    return _assembled(tiles, places), places < panels * width
