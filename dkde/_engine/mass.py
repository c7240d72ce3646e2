"""The mass that one-dimensional kernels put in intervals."""

from __future__ import annotations

import math

import numpy as np

from .kernel import COSINE, EPANECHNIKOV, EXPONENTIAL, GAUSSIAN, LINEAR
from .machine.compile import entry, inline

# By kernel, the bandwidths beyond which its tail is zero in float64, and beyond which it rounds away beside 1.
GAUSSIAN_REACH, EXPONENTIAL_REACH, _GAUSSIAN_WHOLE, _EXPONENTIAL_WHOLE = 39.0, 746.0, 9.0, 39.0


@inline
def _tail(code: int, t: float) -> float:
    """Return a kernel's mass beyond t >= 0, to its last digits."""
    if code == GAUSSIAN:
        return 0.5 * math.erfc(t / math.sqrt(2))
    if code == EXPONENTIAL:
        return 0.5 * math.exp(-t)
    rest = max(1 - t, 0.0)
    if code == EPANECHNIKOV:
        return rest * rest * (3 - rest) / 4
    if code == COSINE:
        return math.sin(math.pi / 4 * rest) ** 2
    return rest * rest / 2 if code == LINEAR else rest / 2


@entry
def interval_masses(code: int, width: float, table: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the weight in each interval. `table` has rising centres, their weights, and the weight before each."""
    centres, weights, before, out = table[0], table[1], table[2], np.zeros(len(starts))
    reach = GAUSSIAN_REACH if code == GAUSSIAN else EXPONENTIAL_REACH if code == EXPONENTIAL else 1.0
    whole = _GAUSSIAN_WHOLE if code == GAUSSIAN else _EXPONENTIAL_WHOLE if code == EXPONENTIAL else 1.0
    for k in range(len(starts)):
        start, stop, mass = starts[k], stops[k], 0.0
        if start == -np.inf:
            first = min(np.searchsorted(centres, stop - whole * width), len(centres) - 1)
            mass = before[first]
        else:
            first = np.searchsorted(centres, start - reach * width)
        for i in range(first, len(centres)):
            low, high = (start - centres[i]) / width, (stop - centres[i]) / width
            if high <= 0:
                tail = _tail(code, -high)
                if tail * (before[-1] + weights[-1]) <= 1e-17 * mass:  # nothing further out can count
                    break
                mass += weights[i] * (tail - _tail(code, -low))
            elif low >= 0:
                mass += weights[i] * (_tail(code, low) - _tail(code, high))
            else:
                mass += weights[i] * (1 - _tail(code, -low) - _tail(code, high))
        out[k] = mass
    return out
