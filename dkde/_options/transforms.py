"""Rising maps from a column's values to the *free* coordinate in which the column is smoothed."""

from __future__ import annotations

import math
import sys
from typing import NamedTuple, Protocol

import numpy as np


class Transform(Protocol):
    """A smooth, strictly rising map from the values above `lowest` onto all the real numbers."""

    @property
    def lowest(self) -> float:
        """The bound on the values, which is not one of them."""

    def to_free(self, values: np.ndarray) -> np.ndarray:
        """Return the free coordinates of float64 values that are above `lowest`."""

    def from_free(self, free: np.ndarray) -> np.ndarray:
        """Return the values that have these free coordinates."""

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """Return d(value) / d(free) at some values. Dividing a free density by it gives the density of the values."""

    def log_jacobian_gradient(self, values: np.ndarray) -> np.ndarray | float:
        """Return the derivative of the Jacobian's log with respect to the free coordinate, at some values."""

    def one_to_free(self, value: float) -> tuple[float, float]:
        """Return one value's free coordinate and the log of its Jacobian, without the overhead of NumPy."""


class LogScale:
    """The natural log."""

    lowest = 0.0

    def to_free(self, values: np.ndarray) -> np.ndarray:
        return np.log(values)

    def from_free(self, free: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(free)

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        return values

    def log_jacobian_gradient(self, values: np.ndarray) -> np.ndarray | float:
        return 1.0

    def one_to_free(self, value: float) -> tuple[float, float]:
        free = math.log(value)
        return free, free


class Asinh(NamedTuple):
    """``asinh((value - centre) / scale)``, which is nearly straight within a `scale` of its centre, and a log beyond.

    With its centre among the values it draws in both tails, and with it to one side it draws in the other.
    """

    centre: float
    scale: float

    @property
    def lowest(self) -> float:
        return -math.inf

    def to_free(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            ratios = (values - self.centre) / self.scale
        # A finite value keeps a finite coordinate, even where the ratio overflows.
        return np.arcsinh(np.where(np.isinf(values), values, np.clip(ratios, -sys.float_info.max, sys.float_info.max)))

    def from_free(self, free: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.centre + self.scale * np.sinh(free)

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        return np.hypot(values - self.centre, self.scale)

    def log_jacobian_gradient(self, values: np.ndarray) -> np.ndarray | float:
        return (values - self.centre) / self.jacobian(values)

    def one_to_free(self, value: float) -> tuple[float, float]:
        offset = value - self.centre
        return math.asinh(offset / self.scale), math.log(math.hypot(offset, self.scale))


def log_scales(mask: np.ndarray) -> dict[int, Transform]:
    """Return the transforms that put the columns of a mask on a log scale."""
    return {column: LogScale() for column in np.flatnonzero(mask).tolist()}
