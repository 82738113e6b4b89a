"""A list of updates target −= term, cut into chunks of one shape for a loop to apply.

The terms of one level do not read each other's targets, so a chunk never mixes levels. A scatter
costs more than a gather, so up to `width` terms that share a target are summed first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..colouring import Index

_WIDTHS = (1, 2, 4)
_LENGTHS = (16, 32, 64, 128, 256, 512)
_CHUNK_COST, _TARGET_COST, _FACTOR_COST = 350, 2.0, 1.3
"""Nanoseconds on a CPU: for a pass of the loop, for a scatter, and for each factor of a term."""


def rank_in_run(lengths: Index) -> Index:
    """0, 1, … within each of the consecutive runs that have these lengths."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


class Schedule(NamedTuple):
    targets: Index
    """Of shape (chunks, 1, length)."""
    factors: list[Index]
    """For each factor of the terms, an array of shape (chunks, width, length)."""


def scheduled(
    levels: Index, targets: Index, factors: Sequence[Index], padding: Sequence[int], gathers: int
) -> Schedule:
    """`padding` gives a target and then factors, for a term that changes nothing.

    Each term takes this many `gathers` within the loop.
    """
    keys = levels.astype(np.int64) * (targets.max(initial=0) + 1) + targets
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    terms, level = np.diff(starts, append=keys.size), levels[order[starts]]

    def cost(shape: tuple[int, int]) -> float:
        width, length = shape
        chunks = np.ceil(np.bincount(level, -(-terms // width)) / length).sum()
        return chunks * (_CHUNK_COST + length * (_TARGET_COST + width * gathers * _FACTOR_COST))

    width, length = min(((w, k) for w in _WIDTHS for k in _LENGTHS), key=cost)
    sums = -(-terms // width)
    in_level = np.bincount(level, sums).astype(int)
    gaps = -in_level % length
    first_sum = sums.cumsum() - sums + (gaps.cumsum() - gaps)[level]
    within, lane = np.divmod(rank_in_run(terms), width)
    chunk, place = np.divmod(np.repeat(first_sum, terms) + within, length)

    def table(values: Index, blank: int, lanes: int) -> Index:
        result = np.full(((in_level + gaps).sum() // length, lanes, length), blank, np.uint32)
        result[chunk, lane % lanes, place] = values[order]
        return result

    tables = [table(v, blank, width) for v, blank in zip(factors, padding[1:], strict=True)]
    return Schedule(table(targets, padding[0], 1), tables)
