"""Products with some columns of a sparse matrix, at a cost in proportion to their entries.

The transpose is stored in *chunks* of a few entries of one column (see `layout.py`). Two nested
loops read the chunks of the columns in use where they lie. XLA compiles them to one native function
(see `serial.py`), so this form is for a CPU.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, UInt32

from ..operator import Operator, Restriction, Samples, Usage
from ..packing import Packing, smallest_fit
from ..vectors import Vector
from .layout import WIDTH, Chunked, with_zero
from .serial import counted_loop, entry, with_entry

T = TypeVar("T")

_RATIO, _LEAST_CAPACITY = 12, 256
"""The vectors of a step are packed if one column in this many is in use, an empirical choice."""


class _Columns(Operator):
    """The columns whose chunks run from `first` to before `last`. `vmap` loops over its members."""

    values: Array
    index: Array
    first: UInt32[Array, " columns"]
    last: UInt32[Array, " columns"]
    rows: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.first.size

    def only(self, used: Bool[Array, " n"]) -> Operator:
        return dataclasses.replace(self, last=jnp.where(used, self.last, self.first))

    def _over_entries(self, column: Array, add: Callable[..., Array], start: Array) -> Array:
        """Fold `add(state, row, value)` over a column."""

        def add_chunk(chunk: Array, state: Array) -> Array:
            for lane in map(np.uint32, range(WIDTH)):
                row = entry(self.index, lane, chunk).astype(np.uint32)
                state = add(state, row, entry(self.values, lane, chunk).astype(state.dtype))
            return state

        return counted_loop(entry(self.first, column), entry(self.last, column), add_chunk, start)

    def _product(self, v: Vector) -> Samples:
        def add_column(column: Array, total: Array) -> Array:
            factor = entry(v, column)
            add = lambda total, row, value: with_entry(
                total, row, entry(total, row) + factor * value
            )
            return self._over_entries(column, add, total)

        return counted_loop(0, v.size, add_column, jnp.zeros(self.rows + 1, v.dtype))[:-1]

    def _sums(self, u: Samples, power: int) -> Vector:
        u = with_zero(u)

        def add_column(column: Array, sums: Array) -> Array:
            add = lambda total, row, value: total + value**power * entry(u, row)
            return with_entry(sums, column, self._over_entries(column, add, entry(sums, column)))

        return counted_loop(0, self.first.size, add_column, jnp.zeros(self.first.size, u.dtype))

    def mv(self, v: Vector) -> Samples:
        return sequential_vmap(_Columns._product)(self, v)

    def rmv(self, u: Samples) -> Vector:
        return sequential_vmap(lambda columns, u: columns._sums(u, 1))(self, u)

    def column_squares(self, weights: Samples) -> Vector:
        return sequential_vmap(lambda columns, u: columns._sums(u, 2))(self, weights)


def on_chunks(
    stored: Chunked,
    rows: int,
    used: Bool[Array, " n"],
    fn: Callable[[Restriction], T],
    usage: Usage,
) -> T:
    """`Operator.on_columns` for a matrix whose transpose is `stored`."""
    first = stored.starts[:-1]
    limits = first, jnp.where(used, stored.starts[1:], first)

    def within(packing: Packing) -> T:
        begin, end = map(packing.gather, limits)
        return fn(Restriction(_Columns(stored.values, stored.index, begin, end, rows), packing))

    capacity = used.size // _RATIO
    capacities = [capacity] if capacity >= _LEAST_CAPACITY and usage != Usage.ONCE else []
    whole = lambda: within(Packing.whole(used.size))
    return smallest_fit(used, capacities, within, whole, shared=False)
