"""The sets of variables on which entries depend, as the nodes of a graph.

A fact is one integer: 0 for the empty set, 1 + i for variable i, and above those a union of earlier
nodes. So an operation costs as much as it has entries, however large their sets are. Only the
outputs' sets are ever listed.
"""

import math

import numpy as np
from scipy import sparse

from .propagation import Facts

_MOST_EDGES = 2**26
"""The limit on the size of the graph, which bounds the memory of the analysis."""
_LISTING_WORK = 40
"""Listing the sets may visit this many nodes for each entry that they are allowed."""


class TooDense(Exception):
    """The pattern has too many entries to be of use, or would take too long to find."""


class Dependence:
    """A `Domain` for a linear function of n variables."""

    constant = np.zeros(1, np.int32)

    def __init__(self, n: int):
        self.n, self.size, self.edges = n, n + 1, 0
        self.unions: list[np.ndarray] = []
        self.members: list[np.ndarray] = []

    def variables(self) -> Facts:
        return np.arange(1, self.n + 1, dtype=np.int32)[:, None]

    def _join(self, count: int, unions: np.ndarray, members: np.ndarray) -> np.ndarray:
        """`count` new nodes, of which number unions[k] contains members[k]."""
        self.unions.append(self.size + unions.astype(np.int32))
        self.members.append(members)
        self.size, self.edges = self.size + count, self.edges + members.size
        if self.edges > _MOST_EDGES:
            raise TooDense
        return np.arange(self.size - count, self.size, dtype=np.int32)

    def add(self, left: Facts, right: Facts) -> Facts:
        result = np.asarray(np.maximum(left, right))
        if left is self.constant or right is self.constant:
            return result
        other = np.minimum(left, right)
        distinct = (other > 0) & (other != result)
        if count := int(np.count_nonzero(distinct)):
            members = np.concatenate([result[distinct], other[distinct]])
            result[distinct] = self._join(count, np.arange(2 * count) % count, members)
        return result

    def sum(self, facts: Facts, axes: tuple[int, ...]) -> Facts:
        terms = np.moveaxis(facts, axes, range(len(axes)))
        shape = terms.shape[len(axes) :]
        count = math.prod(shape)
        return self.segment_sum(terms.ravel(), np.arange(terms.size) % count, count).reshape(shape)

    def segment_sum(self, nodes: np.ndarray, segments: np.ndarray, count: int) -> np.ndarray:
        """For each of `count` segments, the union of the nodes that belong to it."""
        nodes, segments = np.asarray(nodes)[nodes > 0], segments[nodes > 0]
        result, several = np.zeros(count, np.int32), np.zeros(count, bool)
        result[segments] = nodes
        several[segments[result[segments] != nodes]] = True
        joined, place = several[segments], np.cumsum(several) - 1
        result[several] = self._join(int(several.sum()), place[segments[joined]], nodes[joined])
        return result

    def product(self, left: Facts, right: Facts) -> Facts:
        return self.add(left, right)

    def nonlinear(self, facts: Facts) -> Facts:
        return facts

    def pattern(self, nodes: np.ndarray, most_entries: int) -> sparse.csr_array:
        """A row for each of these nodes, with a true entry for each variable in its set."""
        none = np.zeros(0, np.int32)
        edges = np.concatenate([none, *self.unions]), np.concatenate([none, *self.members])
        graph = sparse.csr_array((np.ones(self.edges, bool), edges), (self.size, self.size))
        degrees, work = np.diff(graph.indptr), 0
        height, rows = nodes.size, np.flatnonzero(nodes)
        nodes, found = nodes[rows].astype(np.int64), []
        # Each pass replaces every union by its members. A pair of a row and a node is one key.
        while True:
            is_variable = nodes <= self.n
            found.append(rows[is_variable] * self.n + nodes[is_variable] - 1)
            rows, nodes = rows[~is_variable], nodes[~is_variable]
            counts = degrees[nodes]
            if not (total := int(counts.sum())):
                break
            work += total
            if total > 4 * most_entries or work > _LISTING_WORK * most_entries:
                raise TooDense
            places = np.arange(total) + np.repeat(graph.indptr[nodes + 1] - counts.cumsum(), counts)
            keys = _distinct(np.repeat(rows, counts) * self.size + graph.indices[places])
            rows, nodes = np.divmod(keys, self.size)
        keys = _distinct(np.concatenate(found))
        if keys.size > most_entries:
            raise TooDense
        return sparse.csr_array(
            (np.ones(keys.size, bool), np.divmod(keys, self.n)), (height, self.n)
        )


def _distinct(keys: np.ndarray) -> np.ndarray:
    """`np.unique`, by a sort, which is several times faster for these keys."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]
