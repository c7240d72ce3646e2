"""One column's bandwidth, from the improved Sheather-Jones fixed point (Botev, Grotowski and Kroese, 2010).

The *roughness* of a function is the integral of its square. The best bandwidth follows from the roughness of the
density's second derivative. Estimating that needs a bandwidth, which follows from the third derivative, and so on. The
rule is the bandwidth that gives itself back when it is used for the seventh.

The rule takes tied values for sharp peaks, and would shrink the bandwidth to show them. So it is applied to a
`Column`, for which `ties.py` has worked out what the ties mean.
"""

from __future__ import annotations

import math

import numpy as np

from .ties import FEW, Column

# Bins of the histogram that the rule is applied to.
_BINS = 2**14
# The order of the derivative from which the plug-in works down.
_HIGHEST_DERIVATIVE = 7
# The most times that the histogram is made again on the data's dense parts.
_ZOOMS = 12
# Each zoom keeps at most this share of the bins.
_KEPT = 1 / 8


def _fixed_point(masses: np.ndarray, size: float) -> float:
    """Return the smallest bandwidth, in bins, that the rule maps to itself, for a histogram with reflecting edges.

    Return 0 if it is too narrow for these bins to show, and inf if there is none. The histogram is taken to cover the
    unit interval, and a bandwidth is handled as its square, the kernel's variance.
    """
    # In a cosine series, smoothing and differentiating each multiply a term by a function of its squared frequency.
    powers = np.abs(np.fft.rfft(np.append(masses, masses[::-1]))[1:]) ** 2 / 2
    squared_frequencies = (np.pi * np.arange(1, len(powers) + 1)) ** 2

    def roughness(order: int, variance: float) -> float:
        """Return the roughness of one derivative of the histogram, once a kernel of this variance has smoothed it."""
        felt = squared_frequencies[: int(math.sqrt(60 / variance) / np.pi) + 2]  # the rest are damped by exp(-60)
        return max(float(felt**order * np.exp(-felt * variance) @ powers[: len(felt)]), 1e-200)

    def implied(variance: float) -> float:
        """Return the best variance for the density itself, if this one is used for the highest derivative."""
        value = roughness(_HIGHEST_DERIVATIVE, variance)
        for order in range(_HIGHEST_DERIVATIVE - 1, 1, -1):
            constant = (1 + 0.5 ** (order + 0.5)) / 3 * math.prod(range(1, 2 * order, 2)) * math.sqrt(2 / math.pi)
            best_for_order = (constant / (size * value)) ** (2 / (3 + 2 * order))
            value = roughness(order, min(best_for_order, 1))
        return (2 * size * math.sqrt(math.pi) * value) ** -0.4

    start = variance = (2 / _BINS) ** 2
    for _ in range(200):  # `implied` rises with its argument, so from below this climbs to the first fixed point
        before = variance
        variance = implied(variance)
        if not start < variance < 0.1:
            return 0.0 if variance <= start else math.inf
        if variance < 1.002 * before:
            break
    return math.sqrt(variance) * _BINS


def _binned(places: np.ndarray, shares: np.ndarray, step: float) -> np.ndarray:
    """Return a histogram in which each rounded value is spread over the range it stands for. Units are bins."""
    if step < 0.25:
        return np.bincount(places.astype(np.intp).clip(0, _BINS - 1), shares, _BINS)
    half = np.minimum(np.append(np.diff(places), np.inf), np.append(np.inf, np.diff(places))).clip(0, 3 * step) / 2
    knots = np.maximum.accumulate(np.column_stack([places - half, places + half]).ravel().clip(0, _BINS))
    below = np.append(0, shares.cumsum().repeat(2)[:-1])
    return np.diff(np.interp(np.arange(_BINS + 1), knots, below))


def plug_in(column: Column, low: float, high: float, periodic: bool) -> float:
    """Return the bandwidth for a column with more than one value. Its bounds are in free coordinates, or infinite."""
    values, shares, size, step = column.values, column.shares, column.size, column.step
    normal = column.normal_bandwidth()
    if size < FEW or len(values) < 3:
        return normal
    gaps = np.diff(values, prepend=low, append=high)
    if periodic:  # cut the circle where it is emptiest
        gaps = np.append(gaps[0] + gaps[-1], gaps[1:-1])
        widest = int(gaps.argmax())
        gaps = np.roll(gaps, -widest)
        shares = np.roll(shares, -widest)
        gaps = np.concatenate([gaps[:1] / 2, gaps[1:], gaps[:1] / 2])
    # Roughness is local, so long gaps can be shortened without changing it, which makes the bins finer.
    longest = 3 * max(column.range_of(0.8), normal, step)
    for _ in range(_ZOOMS):
        places = np.minimum(gaps, longest).cumsum()
        width = places[-1] / _BINS
        places = places[:-1] * (_BINS / places[-1])
        masses = _binned(places, shares, step / width)
        if found := _fixed_point(masses, size):
            # No density's best bandwidth is over 1.08 times that of a normal with the same standard deviation.
            return min(found * width, 1.3 * normal if high - low == math.inf else (high - low) / 2)
        if width < step / 4:
            break
        # The bins are too wide to show the bandwidth, so zoom in: keep only the values in the densest ones.
        near = np.convolve(masses, np.ones(9), "same")
        kept = near[places.astype(np.intp).clip(0, _BINS - 1)] >= np.quantile(near, 1 - _KEPT)
        gaps = np.diff(places[kept] * width, prepend=-np.inf, append=np.inf)
        shares = shares[kept]
        longest = min(longest, 16 * width)
    return 2 * width
