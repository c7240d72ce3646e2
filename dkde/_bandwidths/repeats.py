"""Rows that are exact copies of each other: did they meet by chance, through rounding, or is one record repeated?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .ties import describe

# Rounding gives a row a copy about half as often as it gives it a neighbour one step away. With more copies for each
# neighbour than this, records must have been repeated.
_MOST_COPIES_A_NEIGHBOUR = 1.5


class Distinct(NamedTuple):
    """Observations, in an order that their values alone fix. The copies of a repeated record are one observation."""

    rows: np.ndarray  # the number of each one's row, or of one of its rows
    masses: np.ndarray  # of all its rows
    times: np.ndarray  # how many rows it stands for


def scrambled(words: np.ndarray) -> np.ndarray:
    """Return a hash of each 64-bit word."""
    for factor in 0x9E3779B97F4A7C15, 0xD1B54A32D192ED03:
        words = (words ^ words >> np.uint64(31)) * np.uint64(factor)
    return words ^ words >> np.uint64(29)


def row_hashes(points: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each row, which is the same for rows with the same values."""
    hashes = np.zeros(len(points), np.uint64)
    salts = scrambled(np.arange(1, points.shape[1] + 1, dtype=np.uint64))
    step = 2**18 // points.shape[1] + 1
    for first in range(0, len(hashes), step):
        values = (points[first : first + step] + np.float64(0)).astype(np.float64)  # which makes -0 into 0
        values[np.isnan(values)] = np.nan
        hashes[first : first + step] = scrambled(values.view(np.uint64) + salts).sum(1)
    return hashes


def _rounding_explains_ties(rows: np.ndarray, times: np.ndarray) -> bool:
    """Tell whether rounding alone explains how often some distinct rows were seen.

    It compares the rows that have a copy with those that have a neighbour: a row that differs only by one step in the
    column with the most distinct values.
    """
    sizes = [len(np.unique(column)) for column in rows.T]
    finest = int(np.argmax(sizes))
    if sizes[finest] == 1:
        return True
    seen = np.repeat(rows[:, finest], np.minimum(times, 1000)).astype(np.float64)
    step = describe(seen, np.ones(len(seen)), None).step
    others = np.delete(rows, finest, axis=1)
    order = np.lexsort((rows[:, finest], *others.T))
    on_one_line = (others[order[1:]] == others[order[:-1]]).all(1)
    neighbours = np.count_nonzero(on_one_line & (np.diff(rows[order, finest]) < 1.5 * step))
    return bool(step > 0 and np.count_nonzero(times > 1) <= _MOST_COPIES_A_NEIGHBOUR * (neighbours + 1))


def distinct_rows(points: np.ndarray, masses: np.ndarray) -> Distinct:
    """Return the observations among some rows. Copies are merged unless rounding explains how many there are."""
    order = np.argsort(points[:, 0])
    once = np.ones(len(points), np.int64)
    if np.diff(points[order, 0]).all():
        return Distinct(order, masses[order], once)
    order = np.lexsort((masses, *points.T[::-1]))
    ordered = points[order]
    firsts = np.flatnonzero(np.append(True, (ordered[1:] != ordered[:-1]).any(1)))
    times = np.diff(firsts, append=len(order))
    if len(firsts) == len(order) or _rounding_explains_ties(ordered[firsts], times):
        return Distinct(order, masses[order], once)
    return Distinct(order[firsts], np.add.reduceat(masses[order], firsts), times)
