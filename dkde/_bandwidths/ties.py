"""What the ties in a column mean: rounding to a step, a preference for round values, or records that were repeated."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._options.transforms import Transform
from .heaps import find_heaps
from .moments import effective_size

# With fewer observations than this, a column's shape says nothing, and it is taken as normal.
FEW = 16
# A Gaussian this many steps wide smooths evenly spaced values to within 1% of a flat density.
_LEAST_STEPS = 0.55
# Gaps under this share of a column's spread are float noise.
_NOISE = 1e-9
# If the sorted gaps jump by this factor, and those above the jump are mostly equal, the ones below it are noise too.
_JUMP = 20
# So many of the largest differences between counts are put down to a spike or an edge in the density itself.
_REAL_JUMPS = 3
# Counts must vary more than Poisson counts do, by this many standard errors, before records are taken to be repeated.
_DISPERSION_EVIDENCE = 1.5
# Under a transform the step differs from place to place. The bandwidth hides it at this share of the ties.
_HIDDEN = 0.9


class Column(NamedTuple):
    """A column's distinct values, rising, with what is known of their ties."""

    values: np.ndarray
    shares: np.ndarray  # of the mass
    size: float  # the effective sample size
    step: float  # between neighbours, if the values are rounded; otherwise 0
    least: float = 0.0  # the bandwidth below which the rounding would show
    dispersion: float = 1.0  # about how many rows each independent record accounts for, among rounded values
    is_heaped: bool = False  # whether only some of the values were rounded to the step

    def range_of(self, share: float) -> float:
        """Return the width of the middle share of the mass."""
        return float(np.ptp(self.values[self.shares.cumsum().searchsorted([(1 - share) / 2, (1 + share) / 2])]))

    def normal_bandwidth(self) -> float:
        """Return the best bandwidth for a normal density of this spread, measured so that outliers do not count."""
        offsets = self.values - self.values[self.shares.argmax()]
        size = float(np.abs(offsets).max()) or 1.0
        variance = np.cov(offsets / size, aweights=self.shares, ddof=0) * self.size / max(self.size - 1, 1)
        deviation = size * math.sqrt(variance)
        robust = max(self.range_of(0.5) / 1.349, self.range_of(0.8) / 2.563) or self.step
        return min(deviation, robust or deviation) * (0.75 * self.size) ** -0.2


def _noise_gap(ordered: np.ndarray) -> float:
    """Return the largest gap between sorted values that is only float noise, as between 0.1 + 0.2 and 0.3."""
    tenth = len(ordered) // 10
    gaps = np.diff(ordered)
    noise = _NOISE * float(ordered[-1 - tenth] - ordered[tenth])
    gaps = gaps[gaps > noise]
    if not FEW <= len(gaps) < 0.8 * len(ordered):
        return noise
    gaps.sort()
    ratios = gaps[1 : -FEW // 2] / gaps[: -FEW // 2 - 1]
    last = int(ratios.argmax())
    larger = gaps[last + 1 :]
    is_evenly_spaced = ratios[last] > _JUMP and np.median(larger) < 1.1 * larger[0]
    return float(gaps[last]) if is_evenly_spaced else noise


def _rounding_step(values: np.ndarray, times: np.ndarray, has_declared_ties: bool) -> float:
    """Return the step that sorted distinct values were rounded to, given how often each was seen; 0 if they were not.

    The step is the median gap, where a gap counts as often as the rarer of its two values was seen.
    """
    if len(values) < 2 or times.sum() <= 1.25 * len(values):  # too few ties for rounding to matter
        return 0.0
    gaps = np.diff(values)
    pairs = np.minimum(times[1:], times[:-1])
    by_gap = np.argsort(gaps, kind="stable")
    usual = gaps[by_gap[pairs[by_gap].cumsum().searchsorted(pairs.sum() / 2)]]
    is_evenly_spaced = pairs[np.abs(gaps / usual - 1) < 0.05].sum() > 0.5 * pairs.sum()
    # Under rounding, neighbours are seen about equally often, even if a transform has made the steps uneven.
    logs = np.log(times) - np.log(times).mean()
    are_neighbours_alike = logs[1:] @ logs[:-1] > 0.5 * (logs @ logs) and np.ptp(times) > 0
    is_rounded = is_evenly_spaced or are_neighbours_alike or len(values) < FEW or has_declared_ties
    return float(usual) if is_rounded else 0.0


def _without_spikes(masses: np.ndarray, size: float) -> tuple[np.ndarray, float]:
    """Cut each rounded value that far outweighs both neighbours, such as a default of 0, down to the heavier one.

    Return the masses, and the effective sample size less the share that was cut off.
    """
    neighbours = np.maximum(np.append(0, masses[:-1]), np.append(masses[1:], 0))
    spikes = masses > 3 * neighbours + 8 * masses.sum() / size  # the second term is the mass of eight observations
    share_cut = (masses - neighbours)[spikes].sum() / masses.sum()
    return np.where(spikes, neighbours, masses), size * (1 - share_cut)


def _overdispersion(values: np.ndarray, times: np.ndarray, step: float) -> float:
    """Return roughly how many times each record was repeated, given rounded values and how often each was seen.

    With independent records the counts are Poisson, and their means change slowly from one step to the next. Each
    count is compared with the mean of its two neighbours, which may be 0. Repeating every record k times makes the
    squared differences k times as large, beside the counts. The result is at least 1.
    """
    offsets = (values - values[times.argmax()]) / step
    is_near = np.abs(offsets) < 1e15
    places = np.rint(offsets[is_near]).astype(np.int64)
    # Long runs of empty steps add nothing, so they are shortened.
    counts = np.bincount(np.append(0, np.diff(places).clip(0, 3).cumsum()), times[is_near])
    squares = (counts[1:-1] - (counts[2:] + counts[:-2]) / 2) ** 2
    variances = counts[1:-1] + (counts[2:] + counts[:-2]) / 4
    kept = np.argsort(squares)[:-_REAL_JUMPS]
    if not variances[kept].any():
        return 1.0
    chance = 1 + _DISPERSION_EVIDENCE * 2 / math.sqrt(effective_size(variances[kept]))
    return max(float(squares[kept].sum() / variances[kept].sum()) / chance, 1.0)


def _free_steps(values: np.ndarray, times: np.ndarray, step: float, transform: Transform | None) -> list[float]:
    """Return a usual and a large size, in free coordinates, of the step that distinct values were rounded to."""
    if transform is None:
        return [step, step]
    # Values that were rounded to some significant digits have smaller steps where they are small.
    steps = np.minimum(np.diff(values), step) / transform.jacobian((values[1:] + values[:-1]) / 2)
    order = np.argsort(steps)
    pairs = (np.minimum(times[1:], times[:-1]) - 0.99)[order].clip(0.01).cumsum()
    return steps[order[pairs.searchsorted(np.array([0.5, _HIDDEN]) * pairs[-1])]].tolist()


def describe(
    values: np.ndarray, weights: np.ndarray, counts: np.ndarray | None, transform: Transform | None = None
) -> Column:
    """Return a column's distinct free values and their masses, after deciding what its ties mean.

    Ties that come from rounding, or that `counts` declares, are separate observations. Any other tie is taken for one
    record that was repeated, and counts once. Values were rounded before the `transform` that made them free.
    """
    order = np.lexsort((weights, values)) if np.ptp(weights) else np.argsort(values)
    values = values[order]
    weights = weights[order] / weights.max()
    seen = np.ones(len(order)) if counts is None else counts[order]
    firsts = np.flatnonzero(np.append(True, np.diff(values) > _noise_gap(values)))
    # For each distinct value: how often it was seen, the sum of its weights, and the sum of their squares.
    times, masses, squares = (np.add.reduceat(seen * weights**power, firsts) for power in range(3))
    distinct = values[firsts]
    written = distinct if transform is None else transform.from_free(distinct)
    step = _rounding_step(written, times, counts is not None and bool(counts.max() > 1))
    heaps = find_heaps(written, times)
    if not (step or heaps):  # each distinct value is one observation, with the mean of its weights
        masses = masses / times
        return Column(distinct, masses / masses.sum(), effective_size(masses), 0.0)
    steps_to_hide = _LEAST_STEPS
    is_heaped = heaps is not None and heaps.step > 1.5 * step
    if heaps and heaps.step > 0.99 * step:  # round every value to the coarser step
        steps_to_hide = max(heaps.steps_to_hide, _LEAST_STEPS * step / heaps.step)
        step = heaps.step
        places = np.rint((written - heaps.origin) / step + 1e-6)
        firsts = np.flatnonzero(np.append(True, np.diff(places) > 0))
        times, masses, squares = (np.add.reduceat(sums, firsts) for sums in (times, masses, squares))
        written = (heaps.origin + places[firsts] * step).clip(written[0], written[-1])
        distinct = written if transform is None else transform.to_free(written)
    size = masses.sum() ** 2 / squares.sum()  # the effective sample size of all the rows
    dispersion = 1.0
    if len(distinct) >= FEW:
        masses, size = _without_spikes(masses, size)
        dispersion = _overdispersion(written, times, step) if counts is None else 1.0
    if len(distinct) >= 8 * FEW:
        size /= dispersion
    usual, large = _free_steps(written, times, step, transform)
    return Column(distinct, masses / masses.sum(), float(size), usual, steps_to_hide * large, dispersion, is_heaped)
