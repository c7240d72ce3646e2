"""Local linear fits, from the weighted means of the columns and of their products."""

from __future__ import annotations

import math

import numpy as np

from .machine.arrays import zeros
from .machine.compile import entry, helper, inline
from .machine.state import Doubles, Doubles2

# Each round solves again for what the ridge has left. A slope that one round would shrink by a share s is shrunk by
# s to this power, so a slope with enough points behind it is the least-squares one.
_ROUNDS = 4
# A variance is a difference of two means, and is rounded by far less than this share of the mean square.
_ROUNDING = 1e-12


@helper
def _factorise(means: np.ndarray, ridge: float, ridges: np.ndarray, factor: np.ndarray) -> bool:
    """Write each column's ridge, and the Cholesky factor of the covariance plus those. Return whether it has one.

    The factor's diagonal is kept as its reciprocals.
    """
    at = len(ridges)
    for i in range(len(ridges)):
        ridges[i] = ridge + _ROUNDING * abs(means[at + i])
        for j in range(i + 1):
            rest = means[at + j] - means[i] * means[j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest * factor[j, j]
            elif 0 < rest + ridges[i] < np.inf:
                factor[i, i] = 1 / math.sqrt(rest + ridges[i])
            else:
                return False
        at += i + 1
    return True


@inline
def _solve(factor: np.ndarray, vector: np.ndarray) -> None:
    """Divide a vector, in place, by the matrix whose factor `_factorise` has written."""
    size = len(vector)
    for i in range(size):
        rest = vector[i]
        for k in range(i):
            rest -= factor[i, k] * vector[k]
        vector[i] = rest * factor[i, i]
    for i in range(size - 1, -1, -1):
        solved = vector[i] = vector[i] * factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * solved


@entry
def fit_planes(means: Doubles2, places: Doubles2, query_ridges: Doubles, out: Doubles2) -> None:
    """Write the height of each query's plane, for each output, at its place.

    A row of `means` has those of the p columns z, then of ``z[i] * z[j]`` for j up to i, and then for each output y
    those of y and of ``y * z``. Where the covariance of z is lost in rounding, the height is the mean of y.
    """
    size = places.shape[1]
    factor = zeros((size, size), np.float64)
    ridges = zeros(size, np.float64)
    slopes = zeros(size, np.float64)
    for q in range(len(means)):
        row = means[q]
        has_slopes = _factorise(row, query_ridges[q], ridges, factor)
        for output in range(out.shape[1]):
            at = size * (size + 3) // 2 + output * (size + 1)
            height = row[at]
            if has_slopes:
                for round_ in range(_ROUNDS):
                    for i in range(size):
                        slopes[i] = row[at + 1 + i] - row[at] * row[i] + (ridges[i] * slopes[i] if round_ else 0.0)
                    _solve(factor, slopes)
                for i in range(size):
                    height += slopes[i] * (places[q, i] - row[i])
            out[q, output] = height
