"""The symbolic factorisation: an order of elimination, and the pattern of the factor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..colouring import Index, as_list

_DENSE_DEGREE = 10
"""A node with this many times √size neighbours is eliminated last, as in AMD."""


def nested_dissection(graph: sparse.csr_array) -> Index:
    """An order that keeps the elimination tree low, or `minimum_degree` without pymetis."""
    try:
        import pymetis
    except ImportError:
        return minimum_degree(graph)
    adjacency = pymetis.CSRAdjacency(as_list(graph.indptr), as_list(graph.indices))
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def minimum_degree(graph: sparse.csr_array) -> Index:
    """SciPy offers SuperLU's order only with a factorisation, so it gets a dominant diagonal."""
    matrix = sparse.csc_array(graph + sparse.diags_array(np.diff(graph.indptr) + 1.0))
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(factors.perm_c)


def ordered(
    rows: Index, columns: Index, size: int, method: Callable[[sparse.csr_array], Index]
) -> Index:
    """Each node's place in the order of elimination."""
    rows, columns = rows[rows != columns], columns[rows != columns]
    edges = np.append(rows, columns), np.append(columns, rows)
    graph = sparse.csr_array((np.ones(2 * rows.size, bool), edges), (size, size))
    dense = np.diff(graph.indptr) > _DENSE_DEGREE * np.sqrt(size)
    order = np.flatnonzero(~dense)
    graph = graph[order][:, order]
    if graph.nnz:
        order = order[method(graph)]
    return np.argsort(np.append(order, np.flatnonzero(dense)))


class Filled(NamedTuple):
    """The pattern of L. It lists the entries below the diagonal by column, and then by row."""

    rows: Index
    columns: Index
    counts: Index
    """The number of those entries in each column."""
    parents: Index
    """In the elimination tree, or −1 for a root."""

    @property
    def levels(self) -> Index:
        """Each column's height in the tree. The columns of one level do not affect each other."""
        levels = [0] * (self.parents.size + 1)
        for column, parent in enumerate(self.parents.tolist()):
            levels[parent] = max(levels[parent], levels[column] + 1)
        return np.array(levels[:-1])

    def find(self, rows: Index, columns: Index, missing: int = -1) -> Index:
        """The numbers of these entries, if the diagonal comes first and the list follows."""
        size = self.parents.size
        listed, keys = np.append(self.columns * size + self.rows, size**2), columns * size + rows
        below = np.searchsorted(listed, keys)
        return np.where(
            rows == columns, rows, np.where(listed[below] == keys, size + below, missing)
        )

    def pairs(self, chosen: np.ndarray) -> tuple[Index, Index]:
        """Each pair of listed entries (i, k) and (j, k) with i ≥ j, in the chosen columns k."""
        second = np.flatnonzero(chosen[self.columns])
        counts = self.counts.cumsum()[self.columns[second]] - second
        first = np.arange(counts.sum()) + np.repeat(second + counts - counts.cumsum(), counts)
        return first, np.repeat(second, counts)


def filled(rows: Index, columns: Index, size: int, most_entries: float) -> Filled | None:
    """The pattern of L for these entries with rows ≥ columns, or None if it has too many."""
    below = rows > columns
    matrix = sparse.csc_array(
        (np.ones(below.sum(), bool), (rows[below], columns[below])), (size,) * 2
    )
    starts, indices = as_list(matrix.indptr), as_list(matrix.indices)
    inherited: dict[int, set[int]] = {}
    listed, counts, parents = [], [], []
    for column in range(size):
        own = inherited.pop(column, set())
        own.update(indices[starts[column] : starts[column + 1]])
        own.discard(column)
        ordered = sorted(own)
        listed += ordered
        if len(listed) > most_entries:
            return None
        counts.append(len(ordered))
        parents.append(ordered[0] if ordered else -1)
        if ordered and inherited.setdefault(ordered[0], own) is not own:
            inherited[ordered[0]] |= own
    owners = np.repeat(np.arange(size), counts)
    return Filled(np.array(listed, int), owners, np.array(counts, int), np.array(parents, int))
