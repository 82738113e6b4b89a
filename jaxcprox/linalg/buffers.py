"""The buffers into which the columns in use of a dense matrix are copied, on each platform.

`packing.py` explains buffers and capacities. The sizes and ratios here are empirical choices.
"""

import enum
from typing import NamedTuple

_CAPACITIES = (96, 256)
"""A CPU's small buffers. From 128 on, LAPACK wakes threads."""
MAX_FACTORISED = 2 * _CAPACITIES[-1]
"""The most columns for which a solver may form and factorise their Gram matrix."""
_LARGE_RATIO = 8
"""A large matrix has one more buffer, which holds one column in this many."""
_GROUPS_RATIO = 3
"""With groups the support may far exceed the samples, so a last buffer holds one in this many."""
_ONCE_RATIO = 16
"""A single product repays copying at most one column in this many."""
_OWN_RATIO = 32
"""Under `vmap`, each member packs its own columns if that copies at most one in this many."""

_SMALL_ENTRIES = 2**24
"""Up to this size, an accelerator's product with a matrix costs about as much as launching it."""
_SMALL_GRAM = 2**31
"""The most multiplications in a member's Gram matrix that repay the launches which it saves."""
_FEW_COLUMNS = 128
"""So few columns are factorised however many samples there are."""
_SHARED_RATIOS = (32, 6)
"""A larger matrix has buffers for one column in this many, which the whole batch shares."""
_ROOM, _ALIGNMENT = 1.2, 32
"""A lasso's working set seldom has more columns for each sample. A capacity is a multiple of 32."""


class Usage(enum.Enum):
    """What the columns in use are wanted for, which decides the buffers that are compiled."""

    ONCE = enum.auto()
    """One product, which repays copying only a very few columns."""
    ENTRIES = enum.auto()
    """A solve in which each entry is zero or not by itself."""
    GROUPS = enum.auto()


class Buffers(NamedTuple):
    capacities: list[int]
    shared: bool
    """Whether a batch packs the union of its supports. Otherwise each member packs its own."""
    most_factorised: int
    """The most columns that are factorised, in a buffer or in the whole matrix."""


def cpu_buffers(m: int, n: int, usage: Usage) -> Buffers:
    # A buffer must at least halve the work. A lasso solution has at most m nonzeros, so a
    # capacity beyond 3m would stay mostly empty.
    once, most = usage == Usage.ONCE, n if usage == Usage.GROUPS else 3 * max(m, 32)
    small = [k for k in _CAPACITIES if 2 * k <= n and k <= most]
    ratios = [_LARGE_RATIO, _GROUPS_RATIO] if usage == Usage.GROUPS else [_LARGE_RATIO]
    large = [n // k for k in ratios if n // k >= MAX_FACTORISED and most > 3 * _CAPACITIES[-1]]
    capacities = [k for k in small if _ONCE_RATIO * k <= n][-1:] if once else small + large
    # A union of supports outgrows the buffers, so members keep their own where those are tiny.
    shared = once or _OWN_RATIO * max(capacities, default=n) > n
    return Buffers(capacities, shared, MAX_FACTORISED)


def accelerator_buffers(m: int, n: int, usage: Usage) -> Buffers:
    """Small problems are factorised, which saves launches. Large ones save passes over the data."""
    if usage == Usage.ONCE:
        return Buffers([], True, 0)
    aligned = lambda k: -(-int(k) // _ALIGNMENT) * _ALIGNMENT
    wanted = aligned(_ROOM * m) if usage == Usage.ENTRIES else n
    k = min(wanted, n, MAX_FACTORISED)
    if k <= _FEW_COLUMNS or (m * n <= _SMALL_ENTRIES and m * k * k <= _SMALL_GRAM):
        return Buffers([], False, n) if n <= min(2 * k, MAX_FACTORISED) else Buffers([k], False, k)
    ratios = [r for r in _SHARED_RATIOS if m * n > _SMALL_ENTRIES and n // r >= _FEW_COLUMNS]
    return Buffers([aligned(n // r) for r in ratios], True, 0)
