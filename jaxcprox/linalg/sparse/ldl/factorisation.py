"""The choice of an order and of dense fronts, and the factorisation that follows from it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..colouring import Entries, Index
from ..layout import take
from ..serial import is_serial
from .fronts import Fronts, Stage, fronts_of
from .symbolic import Filled, filled, minimum_degree, nested_dissection, ordered
from .updates import ByLevels, InTurn

MOST_ENTRIES = 2**22
"""The limit on the entries of L."""
MOST_UPDATES = 2**24
"""The limit on single updates and entries of fronts. It bounds the memory of the analysis."""
_HEAVY = (12, 20, 32, 64)
"""Columns with so many entries, and their ancestors, may be factorised in dense fronts."""
_UPDATE_COST, _STAGE_COST = 3.0, 3e5
"""Nanoseconds on a CPU for a single update, and those that a stage must save to be compiled."""

Whole = Float[Array, " size"]


class LDLFactors(NamedTuple):
    pivots: Whole
    """D, in the order of the matrix's own rows."""
    coefficients: Array
    """Those of a solve's updates."""


class _Plan(NamedTuple):
    """An order, and which columns are factorised in fronts."""

    place: Index
    pattern: Filled
    heavy: np.ndarray
    fronts: list[Fronts]
    updates: int
    """Those of the other columns."""

    @classmethod
    def of(cls, place: Index, pattern: Filled, least_count: float) -> "_Plan":
        flags = np.append(pattern.counts >= least_count, False).tolist()
        for column, parent in enumerate(pattern.parents.tolist()):
            flags[parent] |= flags[column]
        heavy = np.array(flags[:-1], bool)
        counts = pattern.counts[~heavy]
        updates = int(np.sum(counts * (counts + 1) // 2))
        return cls(place, pattern, heavy, fronts_of(pattern, heavy), updates)

    @property
    def cost(self) -> float:
        return _UPDATE_COST * self.updates + sum(_STAGE_COST + v.cost for v in self.fronts)


def _below(place: Index, rows: Index, columns: Index) -> tuple[Index, Index]:
    """The entries in the lower triangle of the reordered matrix."""
    return np.maximum(place[rows], place[columns]), np.minimum(place[rows], place[columns])


def _planned(rows: Index, columns: Index, size: int) -> _Plan | None:
    """Minimum degree often halves the updates, but its tall tree suits only a serial loop."""

    def plans(place: Index, least_counts: tuple[float, ...]) -> list[_Plan]:
        pattern = filled(*_below(place, rows, columns), size, MOST_ENTRIES)
        return [] if pattern is None else [_Plan.of(place, pattern, k) for k in least_counts]

    found = plans(ordered(rows, columns, size, nested_dissection), (np.inf, *_HEAVY))
    if is_serial() and found and found[0].updates <= MOST_UPDATES:
        found += plans(ordered(rows, columns, size, minimum_degree), (np.inf,))
    fitting = (v for v in found if v.updates + sum(w.entries for w in v.fronts) <= MOST_UPDATES)
    return min(fitting, key=lambda plan: plan.cost, default=None)


@dataclasses.dataclass(frozen=True, eq=False)
class LDL:
    """The tables for one pattern."""

    slots: Index
    """Where each entry that is given lies in the vector W of `updates.py`."""
    diagonal: Index
    length: int
    updates: InTurn | ByLevels
    stages: list[Stage]

    @classmethod
    def of(cls, rows: Index, columns: Index, size: int) -> "LDL | None":
        """For entries in either triangle, which add up if they repeat. None if it is too large."""
        plan = _planned(rows, columns, size)
        if plan is None:
            return None
        place, pattern, form = plan.place, plan.pattern, InTurn if is_serial() else ByLevels
        return cls(
            slots=(2 + pattern.find(*_below(place, rows, columns))).astype(np.uint32),
            diagonal=(2 + place).astype(np.uint32),
            length=2 + size + pattern.rows.size,
            updates=form.of(pattern, plan.heavy, np.argsort(place)),
            stages=[Stage.of(fronts, pattern) for fronts in plan.fronts],
        )

    def factorise(self, entries: Entries) -> LDLFactors:
        w = (jnp.arange(self.length) == 1).astype(entries.dtype)
        w = self.updates.eliminate(self.updates.assembled(w, self.slots, entries))
        for stage in self.stages:
            w = stage.factorise(w)
        return LDLFactors(take(w, jnp.asarray(self.diagonal)), self.updates.coefficients(w))

    def solve(self, factors: LDLFactors, rhs: Whole) -> Whole:
        return self.updates.solve(factors.coefficients, factors.pivots, rhs)
