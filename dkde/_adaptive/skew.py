"""Transforms for skewed or heavy-tailed columns.

A mixture of normals draws one skewed hump as several, and its long tail as dots. After a transform the hump may be a
single normal. Each column proposes its own, and they are kept if together they give the better mixture.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._bandwidths.ties import Column
from .._options.transforms import Asinh
from .components import Components
from .em import Weighted, parameter_count
from .frames import Frame
from .mixture import fit_components

# Evenly spaced quantiles that stand for a long column.
_QUANTILES = 400
# Values beyond a gap of this many spreads are outliers or a cluster of their own. Taken for a tail, they would fill it.
_GAP = 1.5
# Gaps widen along a true tail, so a gap must also be this share of its distance from the median.
_GAP_SHARE = 0.7
# The range of the transform's scale, in spreads. At the top it is nearly a straight line.
_SCALES = 0.03, 30.0
# Its centre is at most this many spreads from the median.
_FARTHEST_CENTRE = 30.0
# A search tries this many centres, with as many scales, and then does so again around the best.
_TRIED = 13
_SEARCHES = 3
# A transform must gain this many nats a row. Less cannot be seen, and is not worth a second fit.
_LEAST_GAIN_A_ROW = 0.002
# A column whose normal comes within this many standard deviations of a bound is skewed by that bound. A hump that
# falls to nothing at its bound, as a gamma distribution does, often comes within three.
_CLEAR_OF_BOUNDS = 2.5
# Mixtures with and without the transforms are compared on this many rows.
_COMPARED_ON = 1500
# They have at most this many components.
_COMPARED_AT = 4


def _quantiles(column: Column) -> np.ndarray:
    """Return evenly spaced quantiles, with each rounded value spread over its step."""
    count = int(min(max(column.size, len(column.values)), _QUANTILES))
    wanted = (np.arange(count) + 0.5) / count
    ends = column.shares.cumsum()
    places = ends.searchsorted(wanted)
    return column.values[places] + column.step * (0.5 - (ends[places] - wanted) / column.shares[places])


def _up_to_gap(distances: np.ndarray) -> np.ndarray:
    """Return rising distances from the median, in spreads, up to the first wide gap."""
    before = np.append(0, distances[:-1])
    is_apart = distances > before + np.maximum(_GAP, _GAP_SHARE * before)
    return distances[~np.logical_or.accumulate(is_apart)]


def _gain_by_moments(values: np.ndarray) -> float:
    """Return about how many nats a row could gain from its skew and heavy tails, by Jarque and Bera's statistic."""
    standard = (values - values.mean()) / values.std()
    squares = standard * standard
    return float((squares * standard).mean() ** 2 / 12 + max((squares * squares).mean() - 3, 0) ** 2 / 48)


def _likelihoods(values: np.ndarray, centres: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the mean log likelihood of a normal, less a constant, after the transform of each centre and scale."""
    ratios = (values - centres[:, None, None]) / scales[:, None]
    roots = np.sqrt(1 + ratios * ratios)
    free = np.copysign(np.log((np.abs(ratios) + roots).astype(np.float32)), ratios)
    return -np.log(free.std(2)) - np.log(roots.astype(np.float32)).mean(2, dtype=np.float64) - np.log(scales)


def _likeliest_transform(column: Column, size: float) -> Asinh | None:
    """Return the likeliest transform of a column of `size` observations, or None if it gains too little."""
    values = _quantiles(column)
    median = float(np.median(values))
    spread = float(np.ptp(np.quantile(values, [0.25, 0.75]))) / 1.349
    if not column.step < spread < math.inf:  # the values are too few to have a shape
        return None
    with np.errstate(over="ignore"):
        values = (np.sort(values) - median) / spread
    values = np.append(-_up_to_gap(-values[values < 0][::-1]), _up_to_gap(values[values >= 0]))
    least_gain = max(math.log(size) / 2 / size, _LEAST_GAIN_A_ROW)
    if _gain_by_moments(values) < least_gain / 3:
        return None
    # The search is in the asinh of the centre and the log of the scale.
    lowest = np.array([-math.asinh(_FARTHEST_CENTRE), math.log(max(_SCALES[0], column.step / spread))])
    highest = np.array([math.asinh(_FARTHEST_CENTRE), math.log(_SCALES[1])])
    low, high = lowest, highest
    for _ in range(_SEARCHES):
        tried = np.linspace(low, high, _TRIED)
        scores = _likelihoods(values, np.sinh(tried[:, 0]), np.exp(tried[:, 1]))
        best = tried[np.unravel_index(scores.argmax(), scores.shape), [0, 1]]
        reach = 1.5 * (tried[1] - tried[0])
        low, high = np.maximum(best - reach, lowest), np.minimum(best + reach, highest)
    gain = scores.max() + math.log(values.std())
    if gain < least_gain:
        return None
    return Asinh(median + spread * math.sinh(best[0]), spread * math.exp(best[1]))


def _is_cut(column: Column, transform: Asinh, low: float, high: float) -> bool:
    """Tell whether a column presses against a bound. A transform would then make its density sag there."""
    free = transform.to_free(column.values)
    mean = column.shares @ free
    deviation = math.sqrt(column.shares @ (free - mean) ** 2)
    return bool(np.abs(transform.to_free(np.array([low, high])) - mean).min() < _CLEAR_OF_BOUNDS * deviation)


def _proposed_transforms(plain: Frame) -> dict[int, Asinh]:
    """Return the transforms that suit single columns. Periodic ones and those on a log scale take none."""
    domain = plain.domain
    transforms = {}
    for j, column in enumerate(plain.columns):
        if j not in domain.transforms and not domain.periodic[j]:
            transform = _likeliest_transform(column, plain.rows.size)
            if transform and not _is_cut(column, transform, domain.low[j], domain.high[j]):
                transforms[j] = transform
    return transforms


def _information(frame: Frame, components: Components, plain: Frame) -> float:
    """Return the Bayesian information criterion of a frame's mixture, in nats, so that higher is better."""
    points, weights, _, _ = plain.rows.first(_COMPARED_ON)
    # Rounded rows are asked about where they may have been.
    points = points + plain.blur / 2 * np.random.default_rng(0).standard_normal(points.shape)
    points = plain.domain.in_free_units().from_free(points)
    # An outlier is charged alike in every frame, as if it had been drawn from a Cauchy distribution.
    with np.errstate(over="ignore"):
        offsets = ((points - plain.middle) / plain.spreads).clip(-1e100, 1e100)
        as_outliers = -np.log(np.pi * plain.spreads * (1 + offsets**2)).sum(1) - math.log(len(points))
        logs = np.logaddexp(frame.log_densities(components, points), as_outliers)
    parameters = parameter_count(components) + len(frame.transforms)  # a transform's two numbers mostly act as one
    return float(weights @ logs) - parameters * math.log(weights.sum()) / 2


def best_mixture(plain: Frame, tick: Callable[[], object]) -> tuple[Frame, Components]:
    """Return the `plain` frame or one with transforms, whichever is better, and its mixture in units."""

    def weighted(frame: Frame, count: int) -> Weighted:
        rows = frame.unit_rows.first(count)
        return Weighted.of(frame.unit_space, rows.points, rows.weights)

    frame = plain
    count = len(plain.rows.points)
    start = None
    if transforms := _proposed_transforms(plain):
        trials = [
            (each, fit_components(each.unit_space, weighted(each, _COMPARED_ON), tick, _COMPARED_AT))
            for each in (plain, Frame(plain.rows, plain.domain, transforms))
        ]
        frame, components = max(trials, key=lambda trial: _information(trial[0], trial[1], plain))
        if count <= _COMPARED_ON:  # for more rows it would be a poor start, since a split is never taken back
            if len(components) < _COMPARED_AT:
                return frame, components
            start = components
    return frame, fit_components(frame.unit_space, weighted(frame, count), tick, start=start)
