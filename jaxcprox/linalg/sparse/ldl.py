"""A sparse LDLᵀ factorisation with a static pattern and no pivoting.

With the pattern fixed, a factorisation is a fixed list of updates

    W[i, j] −= W[i, k] · W[j, k] / W[k, k],

after which W is L·D with D on its diagonal. So it is one loop of gathers and a scatter, and so is a
solve. It exists in every order for a quasi-definite matrix (Vanderbei, 1995), and the signs of D
give the inertia. It is not backward stable, so the caller shifts the diagonal and refines.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .colouring import Entries, Index
from .fronts import Fronts, Stage, fronts_of
from .layout import add_to, take
from .schedule import scheduled
from .symbolic import Filled, filled, nested_dissection

MOST_ENTRIES = 2**22
"""The limit on the entries of L."""
MOST_UPDATES = 2**24
"""The limit on single updates and entries of fronts. It bounds the memory of the analysis."""
_HEAVY = (12, 20, 32, 64)
"""Columns with so many entries, and their ancestors, may be factorised in dense fronts."""
_UPDATE_COST, _STAGE_COST = 6.0, 3e5
"""Nanoseconds on a CPU for a single update, and those that a stage must save to be compiled."""

Whole = Float[Array, " size"]


class LDLFactors(NamedTuple):
    pivots: Whole
    """D, in the order of the matrix's own rows."""
    coefficients: Float[Array, "chunks width length"]
    """Those of a solve's updates."""


class _Split(NamedTuple):
    """Which columns are factorised in fronts."""

    heavy: np.ndarray
    fronts: list[Fronts]
    updates: int
    """Those of the other columns."""

    @classmethod
    def at(cls, pattern: Filled, least_count: float) -> "_Split":
        flags = np.append(pattern.counts >= least_count, False).tolist()
        for column, parent in enumerate(pattern.parents.tolist()):
            flags[parent] |= flags[column]
        heavy = np.array(flags[:-1], bool)
        counts = pattern.counts[~heavy]
        return cls(heavy, fronts_of(pattern, heavy), int(np.sum(counts * (counts + 1) // 2)))

    @property
    def cost(self) -> float:
        return _UPDATE_COST * self.updates + sum(_STAGE_COST + v.cost for v in self.fronts)


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


@dataclasses.dataclass(frozen=True, eq=False)
class LDL:
    """The tables for one pattern. W is a vector: a 0, a 1, the diagonal, and the other entries."""

    slots: Index
    """Where each entry that is given lies in W."""
    diagonal: Index
    length: int
    updates: Index
    stages: list[Stage]
    substitutions: Index
    """The updates of a solve, on a vector with the right-hand side, the solution, and a zero."""
    numerators: Index
    denominators: Index

    @classmethod
    def of(cls, rows: Index, columns: Index, size: int) -> "LDL | None":
        """For entries in either triangle, which add up if they repeat. None if it is too large."""
        place = nested_dissection(rows, columns, size)
        node, ends = np.argsort(place), (place[rows], place[columns])
        rows, columns = np.maximum(*ends), np.minimum(*ends)
        pattern = filled(rows, columns, size, MOST_ENTRIES)
        if pattern is None:
            return None
        split = min((_Split.at(pattern, k) for k in (np.inf, *_HEAVY)), key=lambda s: s.cost)
        if split.updates + sum(fronts.entries for fronts in split.fronts) > MOST_UPDATES:
            return None

        (first, second), levels = pattern.pairs(~split.heavy), pattern.levels
        column, last = pattern.rows[second], levels[~split.heavy].max(initial=0) + 1
        updates = scheduled(
            np.where(split.heavy, last, levels)[column],
            2 + pattern.find(pattern.rows[first], column),
            [2 + size + first, 2 + size + second, 2 + pattern.columns[first]],
            padding=(0, 0, 0, 1),
            gathers=3,
        )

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
            slots=(2 + pattern.find(rows, columns)).astype(np.uint32),
            diagonal=(2 + place).astype(np.uint32),
            length=2 + size + i.size,
            updates=np.concatenate([updates.targets, *updates.factors], axis=1),
            stages=[Stage.of(fronts, pattern) for fronts in split.fronts],
            substitutions=np.concatenate([solve.targets, solve.factors[0]], axis=1),
            numerators=solve.factors[1],
            denominators=solve.factors[2],
        )

    def factorise(self, entries: Entries) -> LDLFactors:
        w = (jnp.arange(self.length) == 1).astype(entries.dtype)
        w = add_to(w, jnp.asarray(self.slots), entries)

        def update(w: Array, chunk: Array) -> tuple[Array, None]:
            width = len(chunk) // 3
            factor = lambda which, lane: take(w, chunk[1 + which * width + lane])
            terms = (factor(0, k) * factor(1, k) / factor(2, k) for k in range(width))
            return add_to(w, chunk[0], -_sum(terms)), None

        w, _ = jax.lax.scan(update, w, jnp.asarray(self.updates))
        for stage in self.stages:
            w = stage.factorise(w)
        # The numerator at slot 1 belongs to b[k] / D[k], which is added and not subtracted.
        at = lambda index: take(w, jnp.asarray(index))
        numerators = jnp.where(jnp.asarray(self.numerators) == 1, 1, -at(self.numerators))
        return LDLFactors(at(self.diagonal), numerators / at(self.denominators))

    def solve(self, factors: LDLFactors, rhs: Whole) -> Whole:
        def update(v: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            chunk, coefficients = step
            terms = (coefficients[k] * take(v, chunk[1 + k]) for k in range(len(coefficients)))
            return add_to(v, chunk[0], _sum(terms)), None

        steps = jnp.asarray(self.substitutions), factors.coefficients
        return jax.lax.scan(update, jnp.pad(rhs, (0, rhs.size + 1)), steps)[0][rhs.size : -1]
