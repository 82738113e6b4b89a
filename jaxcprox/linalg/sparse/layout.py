"""Two ways to store a sparse matrix for the product A·v.

XLA gathers several times faster than it scatters, so `Chunked` needs gathers alone. Its shapes
depend on the pattern; if the pattern is traced, `Listed` (the coordinate format) is used.
"""

import functools
import math
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

_BLOCK_ENTRIES = 2**15
"""A product with a matrix forms about this many partial sums at a time, an empirical choice."""
_LEAST_BLOCK_CHUNKS = 64
"""The least number of chunks in such a block, however wide the matrix is."""
WIDTH = 8
"""The number of entries in a chunk."""


def take(v: Array, index: Array) -> Array:
    """v[index], with no bounds check."""
    return v.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_to(total: Array, index: Array, terms: Array) -> Array:
    """Add `terms` to total[index], with no bounds check."""
    return total.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def with_zero(v: Array) -> Array:
    """v with a row of zeros appended, for padding indices to point at."""
    return jnp.concatenate([v, jnp.zeros((1, *v.shape[1:]), v.dtype)])


def broadcastable(values: Array, v: Array) -> Array:
    """`values`, ready to multiply rows of v, which may be a matrix."""
    return values.astype(v.dtype).reshape(values.shape + (1,) * (v.ndim - 1))


def chunk_sums(values: Array | None, index: Int[Array, "width chunks"], v: Array) -> Array:
    """Σₖ values[k]·v[index[k]]. Written out, the sum is one vectorised kernel."""
    terms = (take(v, index[k]) for k in range(len(index)))
    if values is not None:
        terms = (broadcastable(values[k], v) * term for k, term in enumerate(terms))
    return functools.reduce(operator.add, terms)


def _cut(lengths: np.ndarray, items: np.ndarray, padding: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut consecutive runs of `items` into padded chunks. Also count each run's chunks."""
    counts = -(-lengths // WIDTH)
    shift = WIDTH * (np.cumsum(counts) - counts) - (np.cumsum(lengths) - lengths)
    table = np.full(WIDTH * counts.sum(), padding, np.int32)
    table[np.arange(items.size) + np.repeat(shift, lengths)] = items
    return np.ascontiguousarray(table.reshape(-1, WIDTH).T), counts


class Chunked(eqx.Module):
    """Rows cut into chunks of `WIDTH` entries. A tree of further gathers adds up a row's chunks."""

    values: Float[Array, "width chunks"]
    index: Int[Array, "width chunks"]
    """Each entry's column. Padding points one past the last, at a zero."""
    owner: Int[Array, " chunks"]
    """Each chunk's row."""
    starts: UInt32[Array, " rows+1"]
    """Each row's first chunk, and then the number of chunks."""
    levels: tuple[Int[Array, "width _"], ...]
    """For each level of the tree, which sums of the level below it adds up."""
    result: Int[Array, " rows"]
    """Where each row's total lies among the sums of all levels."""

    @classmethod
    def of(
        cls, values: Array, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
    ) -> "Chunked":
        order = np.argsort(rows, kind="stable")
        entries, counts = _cut(np.bincount(rows, minlength=shape[0]), order, rows.size)
        owner = np.repeat(np.arange(shape[0], dtype=np.int32), counts)
        starts = np.cumsum(np.pad(counts, (1, 0))).astype(np.uint32)
        levels, result, offset, size = [], np.full(shape[0], owner.size, np.int32), 0, owner.size
        while True:
            result[counts == 1] = offset + np.cumsum(counts)[counts == 1] - 1
            if not (counts > 1).any():
                break
            unfinished = np.flatnonzero(np.repeat(counts > 1, counts))
            table, counts = _cut(np.where(counts > 1, counts, 0), unfinished, size)
            levels.append(table)
            offset, size = offset + size + 1, int(counts.sum())
        index = np.concatenate([columns, [shape[1]]]).astype(np.int32)[entries]
        if isinstance(values, np.ndarray):
            values = jnp.asarray(np.append(values, values.dtype.type(0))[entries])
        else:
            values = with_zero(values)[entries]
        # Even under `jit` the indices are not traced, so that a sparsity pattern can read them.
        with jax.ensure_compile_time_eval():
            indices = index, owner, starts, tuple(levels), result
            return cls(values, *jax.tree.map(jnp.asarray, indices))

    def apply_by_blocks(self, v: Array) -> Array:
        """For a CPU, whose cache would not hold all the chunks' sums."""
        chunks, v = self.owner.size, with_zero(v)
        per_block = min(chunks, max(_BLOCK_ENTRIES // math.prod(v.shape[1:]), _LEAST_BLOCK_CHUNKS))

        def add(block: Array, total: Array) -> Array:
            start = jnp.minimum(block * per_block, chunks - per_block)
            cut = lambda table: jax.lax.dynamic_slice_in_dim(table, start, per_block, axis=-1)
            # The last block may overlap the one before it.
            fresh = start + jnp.arange(per_block) >= block * per_block
            owner = jnp.where(fresh, cut(self.owner), self.result.size)
            return add_to(total, owner, chunk_sums(cut(self.values), cut(self.index), v))

        zeros = jnp.zeros((self.result.size + 1, *v.shape[1:]), v.dtype)
        return jax.lax.fori_loop(0, -(-chunks // per_block), add, zeros)[:-1]

    def apply(self, v: Array) -> Array:
        """The product with a vector or a matrix."""
        sums = [with_zero(chunk_sums(self.values, self.index, with_zero(v)))]
        for level in self.levels:
            sums.append(with_zero(chunk_sums(None, level, sums[-1])))
        return take(jnp.concatenate(sums), self.result)


class Listed(eqx.Module):
    """A list of entries in any order, each with its column `index` and its row `owner`."""

    values: Float[Array, " entries"]
    index: Int[Array, " entries"]
    owner: Int[Array, " entries"]
    rows: int = eqx.field(static=True)

    @classmethod
    def of(cls, values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> "Listed":
        real = (rows < shape[0]) & (columns < shape[1])
        values, rows, columns = (jnp.where(real, v, 0) for v in (values, rows, columns))
        return cls(values, columns, rows, shape[0])

    def apply(self, v: Array) -> Array:
        zeros = jnp.zeros((self.rows, *v.shape[1:]), v.dtype)
        return add_to(zeros, self.owner, broadcastable(self.values, v) * take(v, self.index))
