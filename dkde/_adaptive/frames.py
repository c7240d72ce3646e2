"""A *frame*: the coordinates in which a mixture is fitted. Its columns are transformed or not, centred and scaled."""

from __future__ import annotations

import math

import numpy as np

from .._bandwidths.plugin import plug_in
from .._bandwidths.rules import SPIKE
from .._bandwidths.ties import Column, describe
from .._data.atoms import find_atoms
from .._options.bounds import Domain
from .._options.transforms import Asinh
from .components import Components, Space
from .normal import Box
from .observations import Observations
from .shape import space_of

# In a column that is not rounded, a value that this share of the rows has is blurred as an atom is.
_POPULAR = 0.01
# An atom is drawn with this share of its column's spread as its standard deviation: sharp, but not lost on a grid.
_ATOM_WIDTH = 1 / 30
# The middle 80% of a normal is this many standard deviations wide.
_DEVIATIONS_IN_80 = 2.563
# Rows that are further out than this, in a column's spread, take no part in a fit.
_FARTHEST = 1e9


def constant_width(value: float) -> float:
    """Return the bandwidth of a constant column among others. Zero, or nearly that, has no scale of its own."""
    return SPIKE * abs(value) if abs(value) > 1e-90 else 1.0


def atom_width(column: Column) -> float:
    """Return the standard deviation with which a column's atoms are drawn."""
    half_bandwidth = plug_in(column, -math.inf, math.inf, False) / 2
    return min(_ATOM_WIDTH * column.range_of(0.8) / _DEVIATIONS_IN_80 or math.inf, half_bandwidth)


def _blur(column: Column, values: np.ndarray, weights: np.ndarray) -> float:
    """Return the standard deviation that keeps a component from collapsing onto a column's ties."""
    if len(column.values) == 1:
        return constant_width(column.values.item())
    ordered = np.sort(values)
    run = max(int(_POPULAR * len(values)), 3)
    has_popular_value = (ordered[run:] == ordered[:-run]).any()
    if has_popular_value and (not column.step or len(find_atoms(values, weights).values)):
        return max(atom_width(column), column.least)
    return column.least


class Frame:
    """Some observations under one choice of transforms.

    A mixture is fitted in *units*, in which each free column has a median of 0 and a spread of 1.
    """

    def __init__(self, given: Observations, domain: Domain, transforms: dict[int, Asinh]) -> None:
        """The `given` rows are in the free coordinates of the user's `domain`, to which the `transforms` are added."""
        self.transforms = transforms
        self.domain = domain.with_transforms(transforms)
        self._from_given = domain.in_free_units().with_transforms(transforms)
        free = self._from_given.to_free(given.points)
        self.rows = given._replace(points=free)
        self.columns = [
            describe(free[:, j], given.weights, None, self.domain.transforms.get(j)) for j in range(free.shape[1])
        ]
        self.blur = np.array([_blur(column, free[:, j], given.weights) for j, column in enumerate(self.columns)])
        self.middle = np.median(free, axis=0)
        least_spreads = np.maximum([column.normal_bandwidth() for column in self.columns], self.blur)
        self.spreads = np.maximum(
            np.ptp(np.quantile(free, [0.1, 0.9], axis=0), axis=0) / _DEVIATIONS_IN_80, least_spreads
        )

    @property
    def unit_space(self) -> Space:
        space = space_of(self.domain, self.blur**2)
        cut, low, high = space.box
        box = Box(cut, (low - self.middle[cut]) / self.spreads[cut], (high - self.middle[cut]) / self.spreads[cut])
        return Space(space.blur / self.spreads**2, space.periods / self.spreads, box)

    @property
    def unit_rows(self) -> Observations:
        rows = self.rows.take((np.abs(self.rows.points - self.middle) < _FARTHEST * self.spreads).all(1))
        return rows._replace(points=(rows.points - self.middle) / self.spreads)

    def in_free_coordinates(self, components: Components) -> Components:
        """Return components that were fitted in units."""
        means = self.middle + components.means * self.spreads
        covariances = (components.covariances + components.covariances.swapaxes(1, 2)) / 2
        covariances = covariances * np.outer(self.spreads, self.spreads)
        return Components(space_of(self.domain, self.blur**2), components.shares, means, covariances)

    def log_densities(self, components: Components, given: np.ndarray) -> np.ndarray:
        """Return the log density of a mixture in units, but in the coordinates that the rows were given in."""
        units = (self._from_given.to_free(given) - self.middle) / self.spreads
        sharpened = components.sharpened()
        logs = sharpened.responsibilities(sharpened.safe_squares(units))[1]
        return logs - np.log(self.spreads).sum() - self._from_given.log_jacobians(given)
