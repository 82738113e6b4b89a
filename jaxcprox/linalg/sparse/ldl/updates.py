"""The updates of a factorisation and of a solve, in a form for CPUs and in one for accelerators.

W is a vector: a 0, a 1, the diagonal, and the other entries of `Filled`. `node` maps a place in the
order of elimination to the matrix's own row.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..colouring import Index
from ..layout import add_to, take
from ..serial import add_in_turn
from .schedule import scheduled
from .symbolic import Filled


def _listed(pattern: Filled, light: np.ndarray) -> Index:
    """For each update by the `light` columns, where its target and its three factors lie in W."""
    (first, second), size = pattern.pairs(light), light.size
    targets = pattern.find(pattern.rows[first], pattern.rows[second])
    return 2 + np.stack([targets, size + first, size + second, pattern.columns[first]], axis=1)


class InTurn(NamedTuple):
    """One update after another."""

    updates: Index
    entries: Index
    """For each entry of L, its row and column in the matrix, and its own number."""
    pivots: Index
    """Where each entry's pivot lies in W."""

    @classmethod
    def of(cls, pattern: Filled, heavy: np.ndarray, node: Index) -> "InTurn":
        entries = [node[pattern.rows], node[pattern.columns], np.arange(pattern.rows.size)]
        tables = _listed(pattern, ~heavy), np.stack(entries, axis=1), 2 + pattern.columns
        return cls(*(table.astype(np.uint32) for table in tables))

    def assembled(self, w: Array, slots: Index, entries: Array) -> Array:
        table = np.stack([slots, np.arange(slots.size)], axis=1)
        return add_in_turn(w, table, lambda _, entries, k: entries(k), entries)

    def eliminate(self, w: Array) -> Array:
        return add_in_turn(w, self.updates, lambda w, i, j, k: -w(i) * w(j) / w(k))

    def coefficients(self, w: Array) -> Array:
        """The entries of −L."""
        return -w[w.size - self.pivots.size :] / take(w, jnp.asarray(self.pivots))

    def solve(self, coefficients: Array, pivots: Array, rhs: Array) -> Array:
        term = lambda v, coefficients, j, entry: coefficients(entry) * v(j)
        v = add_in_turn(rhs, self.entries, term, coefficients) / pivots
        return add_in_turn(v, self.entries[::-1, [1, 0, 2]], term, coefficients)


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


class ByLevels(NamedTuple):
    """A loop of gathers and a scatter, over chunks of independent updates."""

    updates: Index
    substitutions: Index
    """The updates of a solve, on a vector with the right-hand side, the solution, and a zero."""
    numerators: Index
    denominators: Index

    @classmethod
    def of(cls, pattern: Filled, heavy: np.ndarray, node: Index) -> "ByLevels":
        (targets, *factors), levels, size = _listed(pattern, ~heavy).T, pattern.levels, node.size
        column, last = pattern.rows[factors[1] - 2 - size], levels[~heavy].max(initial=0) + 1
        when = np.where(heavy, last, levels)[column]
        updates = scheduled(when, targets, factors, padding=(0, 0, 0, 1), gathers=3)

        # Forwards, b[i] −= L[i, k]·b[k]. Backwards, x[k] −= L[i, k]·x[i] and x[k] += b[k] / D[k].
        i, k, backward = pattern.rows, pattern.columns, 2 * levels.max() + 1 - levels
        below = 2 + size + np.arange(i.size)
        solve = scheduled(
            np.concatenate([levels[i], backward[k], backward]),
            np.concatenate([node[i], size + node[k], size + node]),
            [
                np.concatenate([node[k], size + node[i], node]),
                np.concatenate([below, below, np.ones(size, int)]),
                2 + np.concatenate([k, k, np.arange(size)]),
            ],
            padding=(2 * size, 2 * size, 0, 1),
            gathers=1,
        )
        return cls(
            updates=np.concatenate([updates.targets, *updates.factors], axis=1),
            substitutions=np.concatenate([solve.targets, solve.factors[0]], axis=1),
            numerators=solve.factors[1],
            denominators=solve.factors[2],
        )

    def assembled(self, w: Array, slots: Index, entries: Array) -> Array:
        return add_to(w, jnp.asarray(slots), entries)

    def eliminate(self, w: Array) -> Array:
        def update(w: Array, chunk: Array) -> tuple[Array, None]:
            width = len(chunk) // 3
            factor = lambda which, lane: take(w, chunk[1 + which * width + lane])
            terms = (factor(0, k) * factor(1, k) / factor(2, k) for k in range(width))
            return add_to(w, chunk[0], -_sum(terms)), None

        return jax.lax.scan(update, w, jnp.asarray(self.updates))[0]

    def coefficients(self, w: Array) -> Array:
        """Those of a solve's updates."""
        # The numerator at slot 1 belongs to b[k] / D[k], which is added and not subtracted.
        at = lambda index: take(w, jnp.asarray(index))
        numerators = jnp.where(jnp.asarray(self.numerators) == 1, 1, -at(self.numerators))
        return numerators / at(self.denominators)

    def solve(self, coefficients: Array, pivots: Array, rhs: Array) -> Array:
        def update(v: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            chunk, coefficients = step
            terms = (coefficients[k] * take(v, chunk[1 + k]) for k in range(len(coefficients)))
            return add_to(v, chunk[0], _sum(terms)), None

        steps = jnp.asarray(self.substitutions), coefficients
        return jax.lax.scan(update, jnp.pad(rhs, (0, rhs.size + 1)), steps)[0][rhs.size : -1]
