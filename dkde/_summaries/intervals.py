"""The shortest set that holds a share of a one-dimensional density's mass.

The line is cut into cells, and the densest are taken. Cells at the ends of the set are then cut finer.
"""

from __future__ import annotations

import numpy as np

from . import tails
from .source import Source, exponential

# Sorted draws from which the first cells are cut, so that none holds much mass.
_DRAWS = 2**15
_DRAWS_A_CELL = 8
# Rounds of cutting cells.
_ROUNDS = 6
# The pieces that a cell is cut into.
_PIECES = 8
# The absolute error that is allowed in a mass.
_SLACK = 1e-8
# Densities that agree to this share may count as equal.
_EQUAL = 1e-6
# They do if they hold this share of the mass. Such a flat stretch is taken from the left, so that rounding cannot shred
# it.
_FLAT = 1e-3


def _first_edges(source: Source) -> np.ndarray:
    draws = np.sort(source.draw(_DRAWS, np.random.default_rng(0))[:, 0])
    if source.kernel.table is None:
        ends = tails.landmarks(source)
    else:  # cells are summed by their middles, so all must be short
        margin = source.kernel.reach(12.0) * source.parts()[0].bandwidth.spreads[0]
        free = draws[[0, -1], None] if source.domain is None else source.domain.to_free(draws[[0, -1], None])
        even = np.linspace(free[0] - margin, free[1] + margin, _DRAWS // 2)
        ends = (even if source.domain is None else source.domain.in_user_units(even))[:, 0]
    edges = np.unique(np.append(draws[::_DRAWS_A_CELL], ends))
    return edges[np.isfinite(edges)]


def _masses(source: Source, edges: np.ndarray) -> np.ndarray:
    """Return the mass of each cell, from whichever tail keeps its digits."""
    if source.kernel.table is not None:
        masses = exponential(source.log_densities((edges[1:, None] + edges[:-1, None]) / 2, 0.0)) * np.diff(edges)
        return masses / masses.sum()
    below = tails.cdf(source, edges, False, _SLACK)
    middle = min(int(below.searchsorted(0.5)), len(edges) - 1)
    return np.append(np.diff(below[: middle + 1]), -np.diff(tails.cdf(source, edges[middle:], True, _SLACK))).clip(0)


def _densest(edges: np.ndarray, masses: np.ndarray, mass: float) -> np.ndarray:
    """Return a mask of the densest cells that together hold the mass."""
    densities = masses / np.diff(edges)
    order = np.argsort(-densities)
    level = densities[order[min(masses[order].cumsum().searchsorted(mass), np.count_nonzero(masses) - 1)]]
    chosen = densities > level * (1 + _EQUAL)
    tied = np.flatnonzero(~chosen & (densities >= level * (1 - _EQUAL)))
    if masses[tied].sum() < _FLAT:
        tied = tied[np.argsort(-densities[tied])]
    chosen[tied[: masses[tied].cumsum().searchsorted(mass - masses[chosen].sum()) + 1]] = True
    return chosen


def _runs(edges: np.ndarray, masses: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the ends of the runs of chosen cells, but for slivers that only rounding has chosen."""
    runs = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    held = np.diff(np.append(0, masses.cumsum())[runs])[:, 0]
    return edges[runs[held >= 1e-8 * held.max()]]


def intervals(source: Source, mass: float) -> np.ndarray:
    """Do what `DynamicKDE.intervals` does."""
    if source.dims != 1:
        raise ValueError(f"intervals needs 1 dimension, not {source.dims}; take `marginal` of one column first")
    if mass == 0:
        return np.empty((0, 2))
    if mass == 1 and source.kernel.table is None and not source.kernel.bounded:
        return tails.quantile(source, np.array([0.0, 1.0]), False)[None]
    edges = _first_edges(source)
    if len(edges) < 2:  # the kernel is narrower than the floats there are apart
        return np.array([[edges[0], edges[0]]])
    for _ in range(_ROUNDS):
        masses = _masses(source, edges)
        chosen = _densest(edges, masses, mass)
        densities = masses / np.diff(edges)
        is_end = np.convolve(np.diff(chosen), [1, 1]) > 0
        # A cell that is far thinner than its neighbour may hide a gap between two peaks.
        around = np.maximum(np.append(densities[1:], 0), np.append(0, densities[:-1]))
        is_end |= densities < around / 2
        cut = np.flatnonzero(is_end & (masses > 1e-9 * (mass < 1)))
        found = _runs(edges, masses, chosen)
        edges = np.unique(np.append(edges, np.linspace(edges[cut], edges[cut + 1], _PIECES, endpoint=False)))
    return found
