"""The entries of a sparse Jacobian or Hessian, from one product for each colour.

Columns that share no row get one colour, as in Curtis, Powell and Reid (1974). A dense row would
give every column its own, so each such row is read by a product with the transpose instead.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from .layout import take

Index = Int[np.ndarray, "..."]
Entries = Float[Array, " entries"]

_AT_ONCE = 2**21
"""Products are taken together while their vectors have at most this many entries in all."""


def as_list(index: Any) -> list[int]:
    """Python's own integers are several times faster in a loop than NumPy's."""
    return index.tolist()


def shape_of(matrix: Any) -> tuple[int, int]:
    return matrix.shape


def _dense_rows(pattern: sparse.csr_array) -> Index:
    """The longest rows, as many as save colours. Each costs about two colours itself."""
    lengths = np.diff(pattern.indptr)
    order = np.argsort(-lengths, kind="stable")
    return order[: np.argmin(2 * np.arange(order.size + 1) + np.append(lengths[order], 0))]


def _greedy(rows: Index, columns: Index, shape: tuple[int, int]) -> Index:
    """A colour for each column, or −1 if it has no entry. Bits record the colours in each row."""
    pattern = sparse.csc_array((np.ones(rows.size, bool), (rows, columns)), shape)
    used, colours = [0] * shape[0], np.full(shape[1], -1)
    indices, starts = as_list(pattern.indices), as_list(pattern.indptr)
    for column, (start, end) in enumerate(itertools.pairwise(starts)):
        taken = 0
        for row in indices[start:end]:
            taken |= used[row]
        first_free = ~taken & (taken + 1)
        for row in indices[start:end]:
            used[row] |= first_free
        colours[column] = first_free.bit_length() - 1 if end > start else -1
    return colours


def _images(product: Callable[[Array], Array], colours: Index, like: Array) -> Array:
    """The products with each colour's indicator, end to end."""
    count = colours.max(initial=-1) + 1
    if not count:
        return like[:0]
    image = lambda colour: product((colours == colour).astype(like.dtype))
    palette, together = jnp.arange(count, dtype=np.int32), max(_AT_ONCE // colours.size, 1)
    if count <= together:
        return jax.vmap(image)(palette).ravel()
    return jax.lax.map(image, palette).ravel()


class Colouring(NamedTuple):
    """A pattern, and where each of its entries lies among the products."""

    rows: Index
    columns: Index
    column_colours: Index
    row_colours: Index
    """For the products with the transpose."""
    places: Index

    @classmethod
    def of(cls, pattern: sparse.csr_array) -> "Colouring":
        (m, n), (rows, columns), dense = shape_of(pattern), pattern.nonzero(), _dense_rows(pattern)
        row_colours = np.full(m, -1)
        row_colours[dense] = np.arange(dense.size)
        short = row_colours[rows] < 0
        colours = _greedy(rows[short], columns[short], (m, n))
        by_row = (colours.max() + 1) * m + row_colours[rows] * n + columns
        places = np.where(short, colours[columns] * m + rows, by_row)
        return cls(*(v.astype(np.int32) for v in (rows, columns, colours, row_colours, places)))

    @classmethod
    def of_symmetric(cls, pattern: sparse.csr_array) -> "Colouring":
        """For the lower triangle. A dense row is also a column, so it needs no transpose."""
        n, (rows, columns), dense = shape_of(pattern)[0], pattern.nonzero(), _dense_rows(pattern)
        is_dense = np.isin(np.arange(n), dense)
        short = ~is_dense[rows] & ~is_dense[columns]
        colours = _greedy(rows[short], columns[short], (n, n))
        # A column whose only entries are in dense rows stays without a colour.
        colours[dense] = colours.max() + 1 + np.arange(dense.size)
        rows, columns = rows[rows >= columns], columns[rows >= columns]
        places = np.where(is_dense[rows], colours[rows] * n + columns, colours[columns] * n + rows)
        return cls(*(v.astype(np.int32) for v in (rows, columns, colours, colours[:0], places)))

    @property
    def products(self) -> int:
        return int(self.column_colours.max(initial=-1) + self.row_colours.max(initial=-1) + 2)

    def entries(self, product: Callable[[Array], Array], like: Array) -> Entries:
        """Those of a linear function of vectors `like` this one."""
        if not self.places.size:
            return like[:0]
        transposed = lambda u: jax.linear_transpose(product, like)(u)[0]
        images = [
            _images(product, self.column_colours, like),
            _images(transposed, self.row_colours, like),
        ]
        return take(jnp.concatenate([v for v in images if v.size]), jnp.asarray(self.places))
