"""Filling a point's missing coordinates from its *donor*: the fitted point that is most like it in the others.

A mean would put the point between two groups, where a narrow kernel finds it odd.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The most fitted points that are kept as donors.
MOST_DONORS = 1024
# A donor's distance counts this share of the squares that it would give, so that an extreme value is seldom copied.
_CAUTION = 0.1
# What is added to a donor's squared distance if it lacks a coordinate that the point has, and one that the point needs.
_UNKNOWN, _NEEDED = 1.0, 4.0
# Points that are matched at a time, which keeps their distances in the cache.
_BLOCK = 256


class Filled(NamedTuple):
    """Points that have no missing coordinate any more."""

    points: np.ndarray
    missing: np.ndarray  # a mask of the coordinates that were filled
    incomplete: np.ndarray  # the numbers of the points that had any
    donors: np.ndarray  # (incomplete, coordinates)


def filled(points: np.ndarray, donors: np.ndarray) -> Filled:
    """Fill the gaps in some points. Where the donor has a gap too, its column's centre stands in."""
    missing = np.isnan(points)
    incomplete = np.flatnonzero(missing.any(1))
    if not len(incomplete):
        return Filled(points, missing, incomplete, donors[:0])
    lacks = np.isnan(donors)
    donors = np.nan_to_num(donors)
    if_missing = _CAUTION * donors**2 + _NEEDED * lacks
    if_given = donors**2 + _UNKNOWN * lacks
    # The squared distances, less each point's own square, are one matrix product.
    factors = np.hstack([if_missing - if_given, -2 * donors, if_given.sum(1, keepdims=True)]).T
    chosen = np.empty(len(incomplete), np.intp)
    for first in range(0, len(incomplete), _BLOCK):
        rows = incomplete[first : first + _BLOCK]
        terms = np.hstack([missing[rows], np.nan_to_num(points[rows]), np.ones((len(rows), 1))])
        chosen[first : first + _BLOCK] = (terms @ factors).argmin(1)
    points = points.copy()
    points[incomplete] = np.where(missing[incomplete], donors[chosen], points[incomplete])
    return Filled(points, missing, incomplete, donors[chosen])
