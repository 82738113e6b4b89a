"""The choice of an order and of dense fronts, and the factorisation that follows from it."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ....transforms.lowering import on_cpu
from ..colouring import Entries, Index
from ..layout import take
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


def _plans(rows: Index, columns: Index, place: Index, counts: tuple[float, ...]) -> list[_Plan]:
    pattern = filled(*_below(place, rows, columns), place.size, MOST_ENTRIES)
    return [] if pattern is None else [_Plan.of(place, pattern, least) for least in counts]


def _cheapest(plans: list[_Plan]) -> _Plan | None:
    fitting = (v for v in plans if v.updates + sum(w.entries for w in v.fronts) <= MOST_UPDATES)
    return min(fitting, key=lambda plan: plan.cost, default=None)


class Tables(NamedTuple):
    """All that the numerical factorisation reads, on one kind of platform."""

    slots: Index
    """Where each entry that is given lies in the vector W of `updates.py`."""
    diagonal: Index
    length: int
    updates: InTurn | ByLevels
    stages: list[Stage]


@dataclasses.dataclass(frozen=True, eq=False)
class LDL:
    """The factorisation of one pattern. Its tables are made when a platform first needs them."""

    rows: Index
    columns: Index
    dissected: _Plan
    """The best plan in the order of nested dissection."""
    has_few_updates: bool
    """Whether that order is within the limit even with no fronts."""

    @classmethod
    def of(cls, rows: Index, columns: Index, size: int) -> "LDL | None":
        """For entries in either triangle, which add up if they repeat. None if it is too large."""
        place = ordered(rows, columns, size, nested_dissection)
        plans = _plans(rows, columns, place, (np.inf, *_HEAVY))
        plan = _cheapest(plans)
        return plan and cls(rows, columns, plan, plans[0].updates <= MOST_UPDATES)

    def _tables(self, plan: _Plan, form: type[InTurn | ByLevels]) -> Tables:
        place, pattern = plan.place, plan.pattern
        return Tables(
            slots=(2 + pattern.find(*_below(place, self.rows, self.columns))).astype(np.uint32),
            diagonal=(2 + place).astype(np.uint32),
            length=2 + place.size + pattern.rows.size,
            updates=form.of(pattern, plan.heavy, np.argsort(place)),
            stages=[Stage.of(fronts, pattern) for fronts in plan.fronts],
        )

    @functools.cached_property
    def _in_turn(self) -> Tables:
        """Minimum degree often halves the updates, but its tall tree suits only a serial loop."""
        plans = [self.dissected]
        if self.has_few_updates:
            place = ordered(self.rows, self.columns, self.dissected.place.size, minimum_degree)
            plans += _plans(self.rows, self.columns, place, (np.inf,))
        return self._tables(_cheapest(plans) or self.dissected, InTurn)

    @functools.cached_property
    def _by_levels(self) -> Tables:
        return self._tables(self.dissected, ByLevels)

    @property
    def tables(self) -> Tables:
        return self._in_turn if on_cpu() else self._by_levels

    def factorise(self, entries: Entries) -> LDLFactors:
        slots, diagonal, length, updates, stages = self.tables
        w = (jnp.arange(length) == 1).astype(entries.dtype)
        w = updates.eliminate(updates.assembled(w, slots, entries))
        for stage in stages:
            w = stage.factorise(w)
        return LDLFactors(take(w, jnp.asarray(diagonal)), updates.coefficients(w))

    def solve(self, factors: LDLFactors, rhs: Whole) -> Whole:
        return self.tables.updates.solve(factors.coefficients, factors.pivots, rhs)
