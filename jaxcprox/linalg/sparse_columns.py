"""Products with some columns of a sparse matrix, at a cost that follows their entries.

The pages of chunks that hold those columns are copied to the front of a buffer, and a product
loops over as many blocks of it as they fill.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..batching import anywhere, in_batch
from .operator import Operator, Restriction, Samples
from .packing import Packing, running_count
from .sparse_layout import PAGE, WIDTH, Chunked, add_to, chunk_sums, take
from .vectors import Count, Flag, Vector

T = TypeVar("T")


class _Capacity(NamedTuple):
    pages: int
    columns: int


_SHARES = (_Capacity(pages=12, columns=32), _Capacity(pages=2, columns=8))
"""A buffer holds one page and one column in this many. Columns in use tend to be long ones."""
_LEAST_PAGES = 64
_BLOCK_PAGES = 1024
_BATCH_SHARE = 8
"""Under `vmap`, the whole matrix product beats scattering more than one page in this many."""


class _Columns(Operator):
    values: Float[Array, "blocks width chunks"]
    index: Int[Array, "blocks width chunks"]
    owner: Int[Array, "blocks chunks"]
    """Each chunk's place among the packed columns. The last place is for chunks not in use."""
    filled: Count
    whole: Operator
    packing: Packing
    use_whole: Flag
    size: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def mv(self, v: Vector) -> Samples:
        samples, v = self.size[0], v.at[-1].set(0)

        def add(block: Count, total: Samples) -> Samples:
            terms = self.values[block] * take(v, self.owner[block])
            return add_to(total, self.index[block].ravel(), terms.ravel())

        return jax.lax.cond(
            self.use_whole,
            lambda: self.whole.mv(self.packing.scatter(v, jnp.zeros(self.whole.shape[1], v.dtype))),
            lambda: jax.lax.fori_loop(0, self.filled, add, jnp.zeros(samples + 1, v.dtype))[:-1],
        )

    def _sums(self, power: int, u: Samples) -> Vector:
        u = jnp.append(u, jnp.zeros_like(u[0]))

        def add(block: Count, total: Vector) -> Vector:
            sums = chunk_sums(self.values[block] ** power, self.index[block], u)
            return add_to(total, self.owner[block], sums)

        return jax.lax.fori_loop(0, self.filled, add, jnp.zeros(self.size[1], u.dtype))

    def rmv(self, u: Samples) -> Vector:
        whole = lambda: self.packing.gather(self.whole.rmv(u))
        return jax.lax.cond(self.use_whole, whole, lambda: self._sums(1, u).at[-1].set(0))

    def column_squares(self, weights: Samples) -> Vector:
        return self._sums(2, weights).at[-1].set(0)


def on_pages(
    whole: Operator, stored: Chunked, used: Bool[Array, " n"], fn: Callable[[Restriction], T]
) -> T:
    """`Operator.on_columns` for a matrix whose transpose is `stored`."""
    owner, n = stored.owner.reshape(-1, PAGE), used.size
    sizes = [_Capacity(len(owner) // share.pages, n // share.columns + 1) for share in _SHARES]
    sizes = [size for size in sizes if size.pages >= _LEAST_PAGES]
    unpacked = lambda: Operator.on_columns(whole, used, fn)
    if not sizes:
        return unpacked()
    batched, used = in_batch(used), anywhere(used)
    columns = running_count(used)
    before = columns - used.astype(columns.dtype)
    pages = running_count(take(columns, owner[:, -1]) > take(before, owner[:, 0]))

    def within(size: _Capacity) -> T:
        blocks = -(-size.pages // _BLOCK_PAGES)
        each = -(-size.pages // blocks)
        source = Packing.of(pages, blocks * each).source
        assert source is not None
        real, source = source < len(owner), jnp.minimum(source, len(owner) - 1)

        def copied(table: Array) -> Array:
            table = table.reshape(WIDTH, -1, PAGE).at[:, source].get(mode="promise_in_bounds")
            return jnp.moveaxis(table.reshape(WIDTH, blocks, -1), 1, 0)

        owners = take(owner, source)
        places = jnp.where(real[:, None] & take(used, owners), take(before, owners), size.columns)
        packing = Packing.of(columns, size.columns + 1)
        part = _Columns(
            values=copied(stored.values),
            index=copied(stored.index),
            owner=places.reshape(blocks, -1),
            filled=(pages[-1] + each - 1) // each,
            whole=whole,
            packing=packing,
            use_whole=batched & (pages[-1] > len(owner) // _BATCH_SHARE),
            size=(whole.shape[0] or 0, size.columns + 1),
        )
        return fn(Restriction(part, packing))

    too_small = [(pages[-1] > size.pages) | (columns[-1] > size.columns) for size in sizes]
    branches = [lambda size=size: within(size) for size in sizes]
    return jax.lax.switch(jnp.sum(jnp.array(too_small)), [*branches, unpacked])
