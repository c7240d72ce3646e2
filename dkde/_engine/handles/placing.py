"""The map from one point to its free coordinates and its row, as `Domain` and `Coordinates` make it for many."""

from __future__ import annotations

import math

import numpy as np

from ..machine.compile import helper, inline
from ..machine.state import Amount, Doubles, Doubles2, Flags, State


class Placing(State):
    """A domain and a whitening. Arrays have an entry for each column."""

    is_identity: int  # whether the domain is
    low: Doubles  # in the user's units
    high: Doubles
    free_low: Doubles
    free_high: Doubles
    periodic: Flags
    log_scale: Flags
    origin: Doubles
    whitening: Doubles2  # lower triangular, or empty
    farthest: Amount  # a bound on the stored whitened rows


@inline
def _onto_bounds(value: float, low: float, high: float) -> float:
    """Return a value, or the bound that float32 has rounded it past. Return NaN for one that is really outside."""
    if low <= value <= high:
        return value
    bound = low if value < low else high
    return bound if value == np.float32(bound) else np.nan


@inline
def _into_box(value: float, low: float, high: float, periodic: bool) -> float:
    if periodic and value < low:
        value = high - (low - value) % (high - low)
    elif periodic and value > high:
        value = low + (value - high) % (high - low)
    return min(max(value, low), high)


@helper
def to_free(placing: Placing, point: np.ndarray, free: np.ndarray) -> bool:
    """Write a point's free coordinates, and return whether it is inside the domain. It is snapped onto its bounds."""
    for j in range(len(point)):
        if placing.is_identity:
            free[j] = point[j]
            continue
        value = point[j] if placing.periodic[j] else _onto_bounds(point[j], placing.low[j], placing.high[j])
        if math.isnan(value) or (placing.log_scale[j] and not point[j] > 0):
            return False
        point[j] = value
        value = math.log(value) if placing.log_scale[j] else value
        free[j] = _into_box(value, placing.free_low[j], placing.free_high[j], placing.periodic[j])
    return True


@helper
def to_row(placing: Placing, free: np.ndarray, limits: np.ndarray, row: np.ndarray) -> float:
    """Write the row of free coordinates. Return its largest absolute value, or NaN if one is beyond its limit."""
    size = 0.0
    for i in range(len(free)):
        value = free[i]
        if len(placing.whitening):
            value = 0.0
            for j in range(i + 1):
                value += placing.whitening[i, j] * (free[j] - placing.origin[j])
        if not abs(value) <= limits[i]:
            return np.nan
        row[i] = value
        size = max(size, abs(value))
    return size
