"""The weighted Gram matrix of some columns, formed without a weighted copy of them."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..vectors import Count, ratio

# These sizes are empirical choices.
_BLOCK_ENTRIES = 2**15
"""A pass weights about this many entries of the data, so that a batch holds no copies of it all."""
_LEAST_ROWS = 256
"""In a block of rows, so that each product is long enough to be fast."""
_PANEL = 200
"""A wider matrix is cut into a few panels, and the blocks above their diagonal are not computed."""
_MOST_PANELS = 4


def weighted_gram(
    columns: Float[Array, "m k"], weights: Float[Array, " m"], centred: bool
) -> Float[Array, "k k"]:
    """CᵀWC, with the columns taken about their weighted means if `centred`."""
    m, k = columns.shape
    means = ratio(weights @ columns, jnp.sum(weights)) if centred else 0
    height = max(_BLOCK_ENTRIES // k, _LEAST_ROWS)
    # To cut the rows would gather data that is sharded by them.
    if m <= height or not jax.typeof(columns).sharding.mesh.empty:
        return ((columns - means).T * weights) @ (columns - means)
    edges = np.linspace(0, k, min(math.ceil(k / _PANEL), _MOST_PANELS) + 1).astype(int).tolist()
    panels = list(itertools.pairwise(edges))

    def add(block: Count, parts: list[Array]) -> list[Array]:
        start = jnp.minimum(block * height, m - height)
        cut = lambda v: jax.lax.dynamic_slice_in_dim(v, start, height)
        # The last block may overlap the one before it.
        shares = jnp.where(start + jnp.arange(height) >= block * height, cut(weights), 0)
        rows = cut(columns) - means
        return [
            part + (rows[:, low:high].T * shares) @ rows[:, :high]
            for part, (low, high) in zip(parts, panels, strict=True)
        ]

    zeros = [jnp.zeros((high - low, high), columns.dtype) for low, high in panels]
    parts = jax.lax.fori_loop(0, math.ceil(m / height), add, zeros)
    if len(parts) == 1:
        return parts[0]
    lower = jnp.concatenate([jnp.pad(part, ((0, 0), (0, k - part.shape[1]))) for part in parts])
    return jnp.where(jnp.tri(k, dtype=bool), lower, lower.T)
