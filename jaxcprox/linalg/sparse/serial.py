"""Sparse updates, one scalar at a time, which is the fastest form on a CPU.

XLA compiles a loop to one native function if its body touches under a kilobyte. Such a loop needs
no padding and no temporary arrays, and each update may read what the one before it wrote. It would
be very slow on an accelerator, so there the callers use gathers and scatters.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike

from .colouring import Index

Reader = Callable[[Array], Array]

_UNROLL = 2
"""Updates in one pass of the loop. With four, the body of a factorisation would be too large."""


def entry(v: Array, *place: ArrayLike) -> Array:
    """v[place], for unsigned indices."""
    return jax.lax.dynamic_slice(v, place, (1,) * v.ndim, allow_negative_indices=False).reshape(())


def with_entry(v: Array, place: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(v, value, place, 0, allow_negative_indices=False)


def counted_loop(
    first: ArrayLike, stop: ArrayLike, advance: Callable[[Array, Array], Array], start: Array
) -> Array:
    """`lax.fori_loop` with an unsigned counter, which needs no check for a negative index."""
    step = lambda state: (state[0] + np.uint32(1), advance(*state))
    begin = jnp.asarray(first, np.uint32), start
    return jax.lax.while_loop(lambda state: state[0] < stop, step, begin)[1]


def _reader(v: Array) -> Reader:
    return lambda k: jax.lax.dynamic_index_in_dim(
        v, k, keepdims=False, allow_negative_indices=False
    )


def add_in_turn(v: Array, table: Index, term: Callable[..., Array], *sources: Array) -> Array:
    """For each row (t, i, j, …) of `table` in turn, v[t] += term(v, *sources, i, j, …).

    `term` receives each array as a function that reads one entry. `vmap` loops over its members,
    since a batched body would be too large.
    """
    count, width = table.shape
    if not count:
        return v
    padded = np.pad(table.astype(np.uint32), ((0, -count % _UNROLL), (0, 0)), "edge")
    rows = padded.reshape(-1, _UNROLL * width)

    @sequential_vmap
    def run(v: Array, *sources: Array) -> Array:
        listed, readers = jnp.asarray(rows), [_reader(source) for source in sources]

        def advance(k: Array, v: Array) -> Array:
            row = _reader(listed)(k)
            for lane in range(_UNROLL):
                target, *others = (row[lane * width + j] for j in range(width))
                change = term(_reader(v), *readers, *others)
                if lane >= count % _UNROLL > 0:
                    change = jax.lax.select(k < len(rows) - 1, change, jnp.zeros_like(change))
                v = with_entry(v, target, _reader(v)(target) + change)
            return v

        return counted_loop(0, len(rows), advance, v)

    return run(v, *sources)
