"""Packing: work in proportion to a sparse support, although JAX needs static shapes.

The entries in use are gathered at the front of a buffer, whose length is its *capacity*. A branch
is compiled for each of a few capacities, and one more for a support that overflows them all.

`Packing` moves the entries, and `dispatch` picks the branch. `smallest_fit` does both for one
computation. `PackedColumns` stores the result, for a matrix that is multiplied many times.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..transforms.batching import batch_any
from ..transforms.lowering import on_cpu

T = TypeVar("T")

_WORD = 32
"""The number of flags that are counted together, as the bits of one integer."""
_FEW_WORDS = 1024
"""Up to here, two triangular sums are as fast as `jnp.cumsum`, which takes several kernels."""
_SEARCH_RATIO = 32
"""A CPU fills a buffer this many times shorter than the vector by binary search, not by a scatter.
The crossover is empirical."""


class Packing(eqx.Module):
    """The map between a vector and the buffer that holds its entries in use."""

    size: int = eqx.field(static=True)
    """The length of an unpacked vector."""
    source: Int[Array, " capacity"] | None
    """Where each packed entry comes from: `size` for padding. None if nothing moves."""

    @classmethod
    def whole(cls, size: int) -> "Packing":
        """The packing that leaves every entry in place."""
        return cls(size, None)

    @classmethod
    def of(cls, counts: Int[Array, " n"], capacity: int) -> "Packing":
        """The packing for a `running_count`. Entries beyond the capacity are left out."""
        ranks = jnp.arange(1, capacity + 1, dtype=counts.dtype)
        if capacity * _SEARCH_RATIO < counts.size and on_cpu():
            return cls(counts.size, jnp.searchsorted(counts, ranks))
        place = jnp.where(jnp.diff(counts, prepend=0) > 0, counts - 1, capacity)
        source = jnp.full(capacity, counts.size, counts.dtype)
        indices = jnp.arange(counts.size, dtype=counts.dtype)
        return cls(counts.size, source.at[place].set(indices, mode="drop"))

    def first(self, capacity: int) -> "Packing":
        """The same entries in a smaller buffer."""
        assert self.source is not None
        return Packing(self.size, self.source[:capacity])

    def take(self, v: Array) -> Array:
        """A cheaper `gather`, whose padding repeats the last entry."""
        return v if self.source is None else v.at[..., self.source].get(mode="clip")

    def gather(self, v: Array) -> Array:
        """Pack the last axis, and pad it with zeros."""
        if self.source is None:
            return v
        return v.at[..., self.source].get(mode="fill", fill_value=v.dtype.type(0).item())

    def scatter(self, packed: Array, others: Array) -> Array:
        """Undo `gather`. The entries that were not packed come from `others`."""
        if self.source is None:
            return packed
        return others.at[self.source].set(packed, mode="drop")


def _in_rows(v: Array) -> Array:
    return jnp.pad(v, (0, -v.size % _WORD)).reshape(-1, _WORD)


def running_count(used: Bool[Array, " n"]) -> Int[Array, " n"]:
    """`jnp.cumsum` of flags. They become the bits of words, so only word totals need a scan."""
    bits = jnp.arange(_WORD, dtype=jnp.uint32)
    words = jnp.sum(_in_rows(used).astype(bits.dtype) << bits, axis=1, dtype=bits.dtype)
    count_bits = lambda words: jax.lax.population_count(words).astype(jnp.int32)
    if words.size <= _FEW_WORDS:
        table = _in_rows(count_bits(words))
        above = jnp.tri(len(table), k=-1, dtype=bool)[:, :, None]
        rows = jnp.sum(jnp.where(above, table, 0), axis=(1, 2), dtype=jnp.int32)
        left = jnp.where(jnp.tri(_WORD, k=-1, dtype=bool), table[:, None], 0)
        before = (rows[:, None] + jnp.sum(left, axis=2, dtype=jnp.int32)).ravel()[: words.size]
    else:
        before = jnp.cumsum(count_bits(words), dtype=jnp.int32) - count_bits(words)
    return (before[:, None] + count_bits(words[:, None] << (_WORD - 1 - bits))).ravel()[: used.size]


def dispatch(
    too_small: Bool[Array, "*capacities"],
    branches: Sequence[Callable[[], T]],
    otherwise: Callable[[], T],
) -> T:
    """Run the branch of the first buffer that is large enough, or `otherwise` if none is.

    `too_small` has a flag for each buffer, in order of increasing capacity. It may be a scalar if
    there is one buffer. Under `vmap`, the whole batch takes the branch that its largest support
    needs.
    """
    too_small = batch_any(too_small)
    if too_small.ndim == 0:
        return jax.lax.cond(too_small, otherwise, branches[0])
    return jax.lax.switch(jnp.sum(too_small), [*branches, otherwise])


def smallest_fit(
    used: Bool[Array, " n"],
    capacities: Sequence[int],
    packed: Callable[[Packing], T],
    otherwise: Callable[[], T] | None,
    *,
    shared: bool,
) -> T:
    """Call `packed` with the smallest buffer that holds the `used` entries, or else `otherwise`.

    If `shared`, a batch packs the union of its supports, so that its data is gathered once.
    Without an `otherwise`, the last buffer must hold every entry.
    """
    if not capacities and otherwise is not None:
        return otherwise()
    counts = running_count(batch_any(used) if shared else used)
    widest = Packing.of(counts, max(capacities))
    branches = [lambda k=k: packed(widest.first(k)) for k in capacities]
    if otherwise is None:
        capacities, otherwise = capacities[:-1], branches.pop()
    return dispatch(counts[-1] > jnp.array(capacities, counts.dtype), branches, otherwise)


class PackedColumns(NamedTuple):
    """The columns in use of a matrix. The products are valid only if they fit in the buffer."""

    too_small: Bool[Array, ""]
    """Whether the buffer is too small for them."""
    columns: Float[Array, "m capacity"]
    packing: Packing
    place: Int[Array, " n"]
    """Each column's place in the buffer, so that unpacking is a gather and not a scatter."""

    @classmethod
    def of(
        cls, matrix: Float[Array, "m n"], used: Bool[Array, " n"], capacity: int
    ) -> "PackedColumns":
        counts = running_count(used)
        packing = Packing.of(counts, capacity)
        columns = packing.take(matrix)
        return cls(counts[-1] > capacity, columns, packing, counts - 1)

    def if_fits(self, packed: Callable[[], T], otherwise: Callable[[], T]) -> T:
        return dispatch(self.too_small, [packed], otherwise)

    def mv(self, v: Float[Array, " n"]) -> Float[Array, " m"]:
        """The matrix times a v that is zero outside the columns in use."""
        return self.columns @ self.packing.gather(v)

    def rmv(self, u: Float[Array, " m"]) -> Float[Array, " n"]:
        """The transpose times u. Only the entries of the columns in use are valid."""
        return (u @ self.columns).at[self.place].get(mode="clip")
