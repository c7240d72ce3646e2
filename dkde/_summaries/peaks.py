"""A density's peaks, and which of them a point climbs to.

In three dimensions or more, exact sums are dear. So climbers start on fast ones, and only those that are left go on.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._options.bandwidth import Bandwidth
from .climbs import Climbed, Ground, climb
from .source import Source

# Draws that climb.
_STARTS = 2000
# The share of them that a peak must draw. One with 1% of the mass fails once in 14,000 times.
_LEAST_SHARE = 0.003
# Ends of climbs within this many kernel widths are one peak.
_SAME = 0.1
# The nudge that tells a peak from a saddle, in kernel widths.
_NUDGE = 0.03
# A climb has reached a known peak within this many.
_REACHED = 0.5
# Up to this many dimensions, exact sums are about as cheap as any.
_EXACT_DIMS = 2
# In more, a climb starts on sums that have these errors, in turn.
_SAMPLED_EPS = (0.1, 0.01)
# Up to this many dimensions one lattice serves both, so the first is skipped.
_LATTICE_DIMS = 3
# The standard deviation of each coordinate of a sampled mean shift, for each unit of `eps`.
_NOISE = 0.37
# The most steps of a climb on sampled sums.
_SAMPLED_STEPS = 40
# Fewer climbers than this would not repay what must be built for `_CLOSE` sums, and take exact ones.
_FEW_CLIMBERS = 64
# Coordinates that climb at a time.
_BLOCK = 2**18


class _Stage(NamedTuple):
    """One climb: the error of its sums, the mean shift at which it stops, and the most steps that it takes."""

    eps: float
    tolerance: float
    most_steps: int


# These sums are nearly exact, but a search for them reads far fewer points.
_CLOSE = _Stage(2e-4, 1e-4, 300)
_EXACT = _Stage(0.0, 1e-5, 300)
# The last climb to a peak.
_FINE = _Stage(0.0, 1e-6, 300)


def _sampled_stages(dims: int, first_eps: float) -> list[_Stage]:
    """Return the stages that come before the careful one.

    Each stops while the slope is still well above its noise. All the climbers share one sample, so its noise could
    otherwise carry them all past a shallow peak.
    """
    if dims <= _EXACT_DIMS:
        return []
    errors = [first_eps, *(eps for eps in _SAMPLED_EPS if eps < first_eps / 2)]
    errors = errors if dims > _LATTICE_DIMS else errors[-1:]
    return [_Stage(eps, _NOISE * eps * (math.sqrt(dims) + 2), _SAMPLED_STEPS) for eps in errors]


def _careful_stage(source: Source, climbers: int) -> _Stage:
    """Return the stage that takes so many climbers to within a small distance of their peaks."""
    return _CLOSE if source.dims > _EXACT_DIMS and climbers >= _FEW_CLIMBERS else _EXACT


def _nudged(ground: Ground, places: np.ndarray) -> np.ndarray:
    """Move places a little, in one direction that no symmetry is likely to share, and away from a bound."""
    direction = np.random.default_rng(0).standard_normal(places.shape[1])
    nudges = np.tile(direction * (_NUDGE / np.linalg.norm(direction)), (len(places), 1))
    nudges = ground.by_kernel(places, nudges, Bandwidth.from_widths)
    is_out = (places + nudges < ground.low) | (places + nudges > ground.high)
    return places + np.where(is_out, -nudges, nudges)


def _leaders(ground: Ground, ends: Climbed, radius: float) -> np.ndarray:
    """Put the ends in clusters, each around its highest. Return the number of that end, for each."""
    leaders = np.empty(len(ends.logs), np.intp)
    left = np.argsort(-ends.logs, kind="stable")
    while len(left):
        near = ground.distances(ends.places[left], ends.places[left[0]]) < radius
        leaders[left[near]] = left[0]
        left = left[~near]
    return leaders


def _one_of_each_cell(ground: Ground, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut space into cells that are `_SAME` wide. Return one place's number for each cell, and each place's cell."""
    cells = np.floor(ground.by_kernel(places, places, Bandwidth.in_widths) / _SAME)
    keys = np.column_stack([cells, ground.source.local_kernels(places)[1]])
    _, firsts, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return firsts, numbers.reshape(-1)


def _climbed_together(
    ground: Ground, starts: np.ndarray, counts: np.ndarray, stage: _Stage
) -> tuple[Climbed, np.ndarray]:
    """Climb, and join the climbers that meet. Return their ends, highest first, and the sums of their counts."""
    ends = climb(ground, starts, *stage)
    totals = np.bincount(_leaders(ground, ends, _SAME), counts, len(counts))
    order = np.argsort(-ends.logs, kind="stable")
    kept = order[totals[order] > 0]
    return Climbed(*(values[kept] for values in ends)), totals[kept]


def _climbed_peaks(source: Source) -> np.ndarray:
    """Return the free peaks that fixed draws climb to, highest first. No seed moves them."""
    places = source.domain.to_free(source.draw(_STARTS, np.random.default_rng(0)))
    counts = np.ones(_STARTS)
    ground = Ground(source if source.dims <= _EXACT_DIMS else source.unseeded(_SAMPLED_EPS[0]))
    for stage in _sampled_stages(source.dims, _SAMPLED_EPS[0]):
        ends, counts = _climbed_together(ground, places, counts, stage)
        places = ends.places
    ends, counts = _climbed_together(ground, places, counts, _careful_stage(source, len(places)))
    leaders = _leaders(ground, ends, _REACHED)
    around = np.bincount(leaders, counts)[leaders]
    in_company = around >= 2  # under a narrow kernel, most of the others stand on single points
    in_company[0] = True
    ends, counts = _climbed_together(ground, _nudged(ground, ends.places[in_company]), counts[in_company], _FINE)
    kept = counts >= _LEAST_SHARE * _STARTS
    kept[0] = True
    return ends.places[kept]


def _free_peaks(source: Source, name: str) -> tuple[Ground, np.ndarray]:
    if source.kernel.name != "gaussian":
        raise ValueError(f"{name} needs the Gaussian kernel, not {source.kernel.name!r}; call set_params first")
    return Ground(source), source.memo.get(_climbed_peaks, source)


def modes(source: Source) -> np.ndarray:
    """Return the (k, d) peaks of the density in the user's units, highest first."""
    ground, peaks = _free_peaks(source, "modes")
    reach = 1e3 * ground.margins  # a peak this near a bound is on it
    on_bounds = np.where(peaks < ground.low + reach, -np.inf, np.where(peaks > ground.high - reach, np.inf, peaks))
    return source.domain.in_user_units(on_bounds)


class _Basins:
    """Finds the peak that each of some free places climbs to. -1 stands for none of the known ones."""

    def __init__(self, ground: Ground, peaks: np.ndarray) -> None:
        self._ground = ground
        self._peaks = peaks
        gaps = [np.delete(ground.distances(peaks, peak), k).min(initial=np.inf) for k, peak in enumerate(peaks)]
        self._reaches = np.clip(np.divide(gaps, 4), _SAME, _REACHED)

    def _arrivals(self, places: np.ndarray) -> np.ndarray:
        numbers = np.full(len(places), -1)
        for k, (peak, reach) in enumerate(zip(self._peaks, self._reaches, strict=True)):
            numbers[self._ground.distances(places, peak) < reach] = k
        return numbers

    def _climb(self, places: np.ndarray, stage: _Stage) -> Climbed:
        return climb(self._ground, places, *stage, self._arrivals)

    def of(self, places: np.ndarray) -> np.ndarray:
        source = self._ground.source
        if source.eps <= _CLOSE.eps:
            return self._carefully(places, _EXACT)
        return self._in_stages(places, _sampled_stages(source.dims, source.eps))

    def _in_stages(self, places: np.ndarray, stages: list[_Stage]) -> np.ndarray:
        if not stages:
            return self._carefully(places, _careful_stage(self._ground.source, len(places)))
        ends = self._climb(places, stages[0])
        left = np.flatnonzero(ends.arrivals < 0)
        if len(left):  # these have stopped on ridges and small peaks, where many stand together
            firsts, cells = _one_of_each_cell(self._ground, ends.places[left])
            ends.arrivals[left] = self._in_stages(ends.places[left[firsts]], stages[1:])[cells]
        return ends.arrivals

    def _carefully(self, places: np.ndarray, stage: _Stage) -> np.ndarray:
        ends = self._climb(places, stage)
        left = np.flatnonzero(ends.arrivals < 0)
        if len(left):  # these may be on saddles
            ends.arrivals[left] = self._climb(_nudged(self._ground, ends.places[left]), stage).arrivals
        return ends.arrivals


def basins(source: Source, points: np.ndarray) -> np.ndarray:
    """Return the row of `modes` that each point climbs to, or -1 if it is outside the domain or reaches none."""
    finder = _Basins(*_free_peaks(source, "basins"))
    labels = np.full(len(points), -1, np.int64)
    inside = np.flatnonzero(~source.domain.outside(points).any(1))
    step = _BLOCK // source.dims + 1
    for first in range(0, len(inside), step):
        rows = inside[first : first + step]
        labels[rows] = finder.of(source.domain.to_free(points[rows]))
    return labels
