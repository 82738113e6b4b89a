"""The weighted Gram matrix of some columns, and its principal submatrices."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...transforms.batching import batch_max
from ..operator import row_block
from ..packing import Packing, smallest_fit
from ..vectors import Count, Vector, ratio

T = TypeVar("T")

# These sizes are empirical choices.
_PANEL = 192
"""The most columns in a panel. The products of panels above the diagonal are not computed."""
_LEAST_ROWS, _MOST_ROWS, _LEAST_BLOCKS = 128, 1024, 16
"""The rows are taken in blocks, so that a batch holds no weighted copies of the whole matrix."""
_SHARES, _LEAST_CAPACITY = (1 / 16, 1 / 4, 1 / 2), 64
"""The capacities of the buffers for a submatrix, as shares of all columns."""


def _means(columns: Float[Array, "m k"], weights: Float[Array, " m"], centred: bool) -> Vector:
    return ratio(weights @ columns, jnp.sum(weights)) if centred else jnp.zeros_like(columns[0])


def weighted_gram(
    columns: Float[Array, "m k"], weights: Float[Array, " m"], centred: bool
) -> Float[Array, "k k"]:
    """CᵀWC, with the columns taken about their weighted means if `centred`."""
    columns = columns - _means(columns, weights, centred)
    return (columns.T * weights) @ columns


def tall_gram(
    matrix: Float[Array, "m n"],
    weights: Float[Array, " m"],
    centred: bool,
    priority: Vector | None = None,
) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """`weighted_gram` without a copy of the matrix, and the columns for which it was computed.

    Those are all columns of positive `priority`, and the next ones that fill their last panel.
    """
    m, n = matrix.shape
    # To cut the rows would gather data that is sharded by them.
    if m <= _LEAST_ROWS or not jax.typeof(matrix).sharding.mesh.empty:
        return weighted_gram(matrix, weights, centred), jnp.ones(n, bool)
    height, most = min(max(m // _LEAST_BLOCKS, _LEAST_ROWS), _MOST_ROWS), math.ceil(n / _PANEL)
    width, pairs = math.ceil(n / most), jnp.asarray(np.transpose(np.tril_indices(most)))
    order, places, panels = jnp.arange(n), jnp.arange(n), most
    if priority is not None and most > 1:
        order = jnp.argsort(-priority)
        places, panels = places.at[order].set(places), batch_max(-(-jnp.sum(priority > 0) // width))
    members = jnp.pad(order, (0, most * width - n)).reshape(most, width)
    means, roots = _means(matrix, weights, centred), jnp.sqrt(weights)

    def add_block(block: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def fill(k: Count, buffer: Array) -> Array:
            (rows, shares), own = row_block(matrix, roots, block, height), members[k]
            entries = rows.at[jnp.arange(height), own[:, None]].get(mode="clip")
            return buffer.at[k].set((entries - means[own, None]) * shares)

        buffer = jax.lax.fori_loop(0, panels, fill, state[1])
        add = lambda k, tiles: tiles.at[k].add(buffer[pairs[k, 0]] @ buffer[pairs[k, 1]].T)
        return jax.lax.fori_loop(0, panels * (panels + 1) // 2, add, state[0]), buffer

    shapes = (len(pairs), width, width), (most, width, height)
    zeros = tuple(jnp.zeros(shape, matrix.dtype) for shape in shapes)
    tiles, _ = jax.lax.fori_loop(0, math.ceil(m / height), add_block, zeros)
    row, column = jnp.maximum(places[:, None], places), jnp.minimum(places[:, None], places)
    tile = (row // width) * (row // width + 1) // 2 + column // width
    return tiles[tile, row % width, column % width], places < panels * width


def on_submatrix(
    gram: Float[Array, "n n"], used: Bool[Array, " n"], fn: Callable[[Packing, Array], T]
) -> T:
    """Call `fn` on a principal submatrix that includes the entries `used`.

    Its padding repeats the last row and column.
    """
    capacities = [k for share in _SHARES if (k := int(share * used.size)) >= _LEAST_CAPACITY]

    def within(packing: Packing) -> T:
        source = packing.take(jnp.arange(used.size))
        return fn(packing, gram.at[source[:, None], source].get(mode="clip"))

    whole = lambda: fn(Packing.whole(used.size), gram)
    return smallest_fit(used, capacities, within, whole, shared=False)
