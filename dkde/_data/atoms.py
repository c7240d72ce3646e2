"""*Atoms*: single values that hold much of a column's mass, such as a default of 0 or the limit of a gauge."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The least share of the mass that an atom holds.
_LEAST_SHARE = 0.02
# The fewest rows that have it. A single heavy row is only a point.
_FEWEST_ROWS = 8
# A column with fewer distinct values is discrete throughout, and none of them is special.
_FEWEST_VALUES = 5
# With fewer than this, an atom must lead all the others, near or far.
_MANY_VALUES = 16
# An atom is this many times as heavy as all but one of the values near it. Otherwise it is a tooth of a comb.
_LEAD = 4.0
# Values are near within this many times the distance between the quartiles of the distinct values.
_NEAR = 1.0
# A long column is first looked at through this many rows.
_SAMPLE = 4096


class Atoms(NamedTuple):
    """A column's atoms."""

    values: np.ndarray  # rising
    shares: np.ndarray  # of the mass


def _may_have_atom(values: np.ndarray) -> bool:
    """Tell whether a sample of a long column has the ties that an atom would give it."""
    if len(values) <= _SAMPLE:
        return True
    ordered = np.sort(np.random.default_rng(0).choice(values, _SAMPLE))
    return bool((ordered[_FEWEST_ROWS:] == ordered[:-_FEWEST_ROWS]).any())


def find_atoms(values: np.ndarray, weights: np.ndarray | None) -> Atoms:
    """Return the atoms of a column, if it has any."""
    if not _may_have_atom(values):
        return Atoms(np.empty(0), np.empty(0))
    distinct, times = np.unique(values, return_counts=True)
    masses = times if weights is None else np.bincount(distinct.searchsorted(values), weights / weights.max())
    shares = masses / masses.sum()
    heavy = np.flatnonzero((shares >= _LEAST_SHARE) & (times >= _FEWEST_ROWS))
    if len(distinct) < _FEWEST_VALUES:
        heavy = heavy[:0]
    reach = _NEAR * (float(distinct[len(distinct) * 3 // 4]) - float(distinct[len(distinct) // 4]))

    def stands_out(place: int) -> bool:
        if len(distinct) < _MANY_VALUES:
            return bool(np.count_nonzero(shares * _LEAD > shares[place]) == 1)
        first, stop = distinct.searchsorted([distinct.item(place) - reach, distinct.item(place) + reach])
        return bool(np.count_nonzero(shares[first:stop] * _LEAD > shares[place]) <= 2)

    atoms = np.array([place for place in heavy.tolist() if stands_out(place)], np.intp)
    return Atoms(distinct[atoms].astype(np.float64), shares[atoms])
