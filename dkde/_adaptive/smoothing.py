"""The user's `smoothing`, which changes the kernels of a fitted shape without fitting it again.

Under 1 it narrows every layer. Over 1 it convolves every layer with one more normal, which cannot add a peak.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._options.checks import as_number
from .components import Components

# `smoothing` may widen or narrow the kernels this many times.
_MOST = 1000.0
# The added normal follows the narrowest components that hold this share of the mass, and not a few scattered points.
_USUAL = 0.85
# In a transformed column, smoothing widens a single bandwidth to at most this share of the column's deviation.
_WIDEST_TRANSFORMED = 0.5


def as_smoothing(value: Any) -> float:
    """Check the argument `smoothing`."""
    return as_number(value, "smoothing", 1 / _MOST, _MOST)


class Widening(NamedTuple):
    """What a smoothing over 1 does to a layer: it adds to the covariance, and then shrinks some columns back.

    A transformed column keeps its variance. Adding to it there would stretch the long tail and sharpen the peak.
    """

    added: np.ndarray  # (d, d)
    middle: np.ndarray  # (d,) the mean of the mixture
    shrinking: np.ndarray  # (d,) the factors on distances from it
    most_bandwidth: np.ndarray  # (d,) for the parts that are not layers

    def of_centres(self, centres: np.ndarray) -> np.ndarray:
        return centres + (1 - self.shrinking) * (self.middle - centres)

    def of_covariance(self, covariance: np.ndarray) -> np.ndarray:
        return (covariance + self.added) * np.outer(self.shrinking, self.shrinking)


def widening_of(components: Components, rates: np.ndarray, transformed: list[int], smoothing: float) -> Widening:
    """Return the widening of some components, given for each the factor ``n**(-1 / (d + 4))`` of all the rows.

    It adds what `smoothing` would add to Scott's kernel. The components' mean covariance stands in for the data's, so
    that clusters which lie far apart are not smeared.
    """
    shares = components.shares / components.shares.sum()
    _, means, covariances = components.inside
    order = np.argsort(components.log_volumes)
    usual = order[shares[order].cumsum() - shares[order] < _USUAL]
    within = np.average(covariances[usual] * rates[usual, None, None] ** 2, 0, shares[usual])
    added = (smoothing**2 - 1) * (within + within.T) / 2
    middle = shares @ means
    variances = shares @ (np.diagonal(covariances, 0, 1, 2) + (means - middle) ** 2)
    is_transformed = np.isin(np.arange(components.dims), transformed)
    shrinking = np.where(is_transformed, np.sqrt(variances / (variances + np.diag(added))), 1)
    return Widening(
        added, middle, shrinking, np.where(is_transformed, _WIDEST_TRANSFORMED * np.sqrt(variances), np.inf)
    )
