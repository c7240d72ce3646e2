"""Kernel sums and averages of values that the points carry for one call."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._data.inputs import column_ranges
from .._methods.request import Report, Request, blank_values
from .density import Density
from .folding import sum_over_images
from .single import SingleEstimate

# A sum this many powers of two from 1 is out of float64's range, whatever it is multiplied by.
_MOST_POWERS = 5000


class _Averages(NamedTuple):
    """Averages at some queries, with the sums of terms that they were divided by."""

    averages: np.ndarray  # (m, k), within the range of each column's values
    logs: np.ndarray  # (m,) of the sums of stored weights times kernel values


def _averages(density: Density, queries: np.ndarray, values: np.ndarray, report: Report) -> _Averages:
    """Average (n, k) values that are in id order.

    Each column is moved until its range includes 0, and scaled by a power of two to lie within 1 of it. Its rounding
    errors are then small beside its range, however large its offset, and float32 can hold it.
    """
    contents = density.contents
    low, high = column_ranges(values)
    origin = np.clip(0, low, high)
    powers = np.frexp(np.maximum(high - origin, origin - low))[1].clip(-1022, 1023)
    by_slot = blank_values(contents.store.used, values.shape[1])
    places = contents.places_in_id_order()
    by_slot[places] = values - origin if origin.any() else values
    by_slot *= np.ldexp(1.0, -powers)
    logs, means = sum_over_images(density, Request(queries, values=by_slot, report=report))
    assert means is not None
    with np.errstate(over="ignore", under="ignore"):
        means *= np.ldexp(1.0, powers)
        means += origin
    return _Averages(means.clip(low, high, out=means), logs)


def average(estimate: SingleEstimate, queries: np.ndarray, values: np.ndarray, report: Report) -> np.ndarray:
    """Return (m, k) averages of (n, k) values in id order, or NaN where every term is 0."""
    estimate.contents.require_points()
    averages, logs = _averages(estimate.density, queries, values, report)
    averages[logs == -np.inf] = np.nan
    return averages


def kernel_sum(estimate: SingleEstimate, queries: np.ndarray, values: np.ndarray, report: Report) -> np.ndarray:
    """Return (m, k) sums of true weights times kernel values times (n, k) values in id order."""
    if not estimate.contents.total:
        report(len(queries))
        return np.zeros((len(queries), values.shape[1]))
    averages, logs = _averages(estimate.density, queries, values, report)
    fade = estimate.fade
    # The plain sum alone may underflow or overflow where its product with an average does not.
    powers = np.ceil(logs / math.log(2) + 1).clip(-_MOST_POWERS, _MOST_POWERS)
    with np.errstate(under="ignore"):
        fractions = np.exp(logs - powers * math.log(2)) * fade.fraction
        return np.ldexp(averages * fractions[:, None], (powers.astype(np.int32) - fade.halvings)[:, None])
