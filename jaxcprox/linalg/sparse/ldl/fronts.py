"""The nearly dense top of an elimination tree, factorised by dense matrix products.

Each path of that part of the tree is one frontal matrix, as in Duff and Reid (1983). Paths with one
Strahler number do not affect each other, so they are one batch. That number is at most the
logarithm of the number of leaves, so there are few such stages.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..colouring import Index
from ..layout import add_to, take
from .schedule import rank_in_run
from .symbolic import Filled

_BLOCK = 8
"""The number of pivots between two matrix products."""
_ENTRY_COST, _PRODUCT_COST = 3.0, 0.08
"""Nanoseconds on a CPU: for an entry that is gathered or scattered, and for a multiplication."""


class Fronts(NamedTuple):
    """One stage. A front has a row for each pivot, and a column for each pivot and border node."""

    pivots: Index
    """Of shape (fronts, width), padded with −1."""
    borders: Index
    """The later nodes that each front touches, padded with −1."""

    @property
    def entries(self) -> int:
        (count, width), height = self.pivots.shape, self.borders.shape[1]
        return count * (width * (width + height) + height**2 // 2)

    @property
    def cost(self) -> float:
        return self.entries * (_ENTRY_COST + _PRODUCT_COST * self.pivots.shape[1])


def _padded(values: Index, lengths: Index, multiple: int) -> Index:
    table = np.full((lengths.size, lengths.max() + -lengths.max() % multiple), -1)
    table[np.repeat(np.arange(lengths.size), lengths), rank_in_run(lengths)] = values
    return table


def fronts_of(pattern: Filled, heavy: np.ndarray) -> list[Fronts]:
    """The stages for the `heavy` columns, which include all their ancestors."""
    columns, size = np.flatnonzero(heavy), heavy.size
    stage, path = np.zeros(size + 1, int), np.arange(size + 1)
    highest = np.full(size + 1, -1)
    for column, parent in zip(columns.tolist(), pattern.parents[columns].tolist(), strict=True):
        if stage[column] > highest[parent]:
            highest[parent], stage[parent], path[parent] = (
                stage[column],
                stage[column],
                path[column],
            )
        elif stage[column] == highest[parent]:
            stage[parent], path[parent] = stage[column] + 1, parent
    stages, ends = [], pattern.counts.cumsum()
    for number in np.unique(stage[columns]):
        own = columns[stage[columns] == number]
        own = own[np.argsort(path[own], kind="stable")]
        widths = np.unique(path[own], return_counts=True)[1]
        top = own[widths.cumsum() - 1]
        heights = pattern.counts[top]
        borders = pattern.rows[np.repeat(ends[top] - heights, heights) + rank_in_run(heights)]
        stages.append(Fronts(_padded(own, widths, _BLOCK), _padded(borders, heights, 1)))
    return stages


def _eliminated(panels: Float[Array, "fronts width all"]) -> Float[Array, "fronts width all"]:
    """Gaussian elimination, which reads and finds only the entries from the diagonal onwards."""
    width = panels.shape[1]

    def block(k: Array, panels: Array) -> Array:
        start = _BLOCK * k
        square = lambda rows: jax.lax.dynamic_slice_in_dim(rows, start, _BLOCK, axis=2)

        def pivot(p: Array, rows: Array) -> Array:
            row = jax.lax.dynamic_index_in_dim(rows, p, axis=1)
            factors = square(row).mT / jax.lax.dynamic_index_in_dim(row, start + p, axis=2)
            return rows - jnp.where(np.arange(_BLOCK)[:, None] > p, factors, 0) * row

        rows = jax.lax.dynamic_slice_in_dim(panels, start, _BLOCK, axis=1)
        rows = jax.lax.fori_loop(0, _BLOCK - 1, pivot, rows)
        if width == _BLOCK:
            return rows
        factors = rows[..., :width] / jnp.diagonal(square(rows), axis1=1, axis2=2)[..., None]
        panels -= jnp.where(np.arange(width) >= start + _BLOCK, factors, 0).mT @ rows
        return jax.lax.dynamic_update_slice_in_dim(panels, rows, start, axis=1)

    return jax.lax.fori_loop(0, width // _BLOCK, block, panels)


class Stage(NamedTuple):
    """Where a stage's entries lie in the vector W of `updates.py`."""

    panels: Index
    found: Index
    """The entries of the panels that belong to the factor."""
    updated: Index
    """The entries of the Schur complements that belong to it."""
    targets: Index

    @classmethod
    def of(cls, fronts: Fronts, pattern: Filled) -> "Stage":
        def slots(columns: Index, rows: Index) -> Index:
            columns, rows = np.broadcast_arrays(columns[:, :, None], rows[:, None])
            table, lower = np.zeros(rows.shape, int), (columns >= 0) & (rows >= columns)
            table[lower] = 2 + pattern.find(rows[lower], columns[lower], missing=-2)
            return table

        pivots, borders = fronts
        panels, schur = slots(pivots, np.hstack([pivots, borders])), slots(borders, borders)
        found, updated = np.flatnonzero(panels), np.flatnonzero(schur)
        front, unused = np.nonzero(pivots < 0)
        panels[front, unused, unused] = 1
        return cls(*(v.astype(np.uint32) for v in (panels, found, updated, schur.ravel()[updated])))

    def factorise(self, w: Array) -> Array:
        at = lambda values, index: take(values.ravel(), jnp.asarray(index))
        panels, width = _eliminated(at(w, self.panels)), self.panels.shape[1]
        w = w.at[self.panels.ravel()[self.found]].set(
            at(panels, self.found), mode="promise_in_bounds", unique_indices=True
        )
        if not self.updated.size:
            return w
        borders = panels[..., width:]
        schur = (borders / -jnp.diagonal(panels, axis1=1, axis2=2)[..., None]).mT @ borders
        return add_to(w, jnp.asarray(self.targets), at(schur, self.updated))
