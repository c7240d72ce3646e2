"""The linear relations among the columns. They guess a missing cell, and tell when a row breaks one.

A kernel that is wide enough to find outliers is blind to a thin direction: a row can leave a narrow ridge and still
be near many points.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Added to every variance, so that no direction is thinner than about a seventh of a column.
_RIDGE = 0.02
# A relation is broken beyond this many of its standard deviations.
_BROKEN = 3.0
# It must also be beyond this many times what 99% of the rows keep to.
_BEYOND = 1.3
# With fewer rows than this for each coordinate, thin directions are chance.
_ROWS_A_COORDINATE = 10
# A coordinate with less variance among the usual points, such as a mostly-zero one, is thin without any relation.
_QUIET = 0.15
# Points are cut back to this many spreads, so that a few far ones make no relation.
_CLIPPED = 6.0
# Times that missing cells are filled in from the others.
_SWEEPS = 4


class Relations(NamedTuple):
    """The principal axes of the usual points."""

    mean: np.ndarray
    axes: np.ndarray  # (coordinates, coordinates) as columns, each divided by the standard deviation along it
    thinness: np.ndarray  # of each axis: near 1 for an exact relation, and 0 from the spread of one column on
    limits: np.ndarray  # beyond which each is broken

    def filled(self, points: np.ndarray) -> np.ndarray:
        """Return points with their missing coordinates near what the others lead one to expect."""
        rows = np.flatnonzero(np.isnan(points).any(1))
        if not len(rows):
            return points
        missing = np.isnan(points[rows])
        precision = self.axes @ self.axes.T
        offsets = np.where(missing, 0, (points[rows] - self.mean).clip(-_CLIPPED, _CLIPPED))
        gaps = [(j, np.flatnonzero(missing[:, j])) for j in np.flatnonzero(missing.any(0))]
        for _ in range(_SWEEPS):
            for j, lacking in gaps:
                offsets[lacking, j] -= offsets[lacking] @ precision[j] / precision[j, j]
        points = points.copy()
        points[rows] = np.where(missing, offsets + self.mean, points[rows])
        return points

    def breaks(self, points: np.ndarray) -> np.ndarray:
        """Return (n, thin axes) squared amounts by which points break the relations."""
        thin = self.thinness > 0
        excess = np.abs((points - self.mean) @ self.axes[:, thin]) - self.limits[thin]
        return np.square(np.maximum(excess, 0)) * self.thinness[thin]

    def blame(self, points: np.ndarray) -> np.ndarray:
        """Share those amounts among the coordinates, by how far each has pushed a point along the axis."""
        axes = self.axes[:, self.thinness > 0]
        offsets = points - self.mean
        blame = np.zeros(points.shape)
        for axis, amounts in zip(axes.T, self.breaks(points).T, strict=True):
            rows = np.flatnonzero(amounts)
            pushes = np.maximum(offsets[rows] * axis * np.sign(offsets[rows] @ axis)[:, None], 0)
            blame[rows] += pushes * (amounts[rows] / pushes.sum(1))[:, None]
        return blame


def _of_complete(points: np.ndarray) -> Relations:
    clipped = points.clip(-_CLIPPED, _CLIPPED)
    (count, dims) = points.shape
    mean = clipped.mean(0)
    covariance = (clipped - mean).T @ (clipped - mean) / count
    quiet = np.flatnonzero(np.diag(covariance) < _QUIET)
    covariance[quiet, quiet] = 1
    variances, axes = np.linalg.eigh(covariance)
    is_known = count >= _ROWS_A_COORDINATE * dims
    axes = axes / np.sqrt(variances.clip(0) + (_RIDGE if is_known else 1))
    usual = np.quantile(np.abs((points[:: count // 8192 + 1] - mean) @ axes), 0.99, axis=0)
    return Relations(mean, axes, (1 - variances).clip(0, 1) * is_known, np.maximum(_BROKEN, _BEYOND * usual))


def fit_relations(points: np.ndarray) -> Relations:
    """Return the relations among points, some of whose coordinates may be missing."""
    relations = _of_complete(np.nan_to_num(points))
    for _ in range(2 if np.isnan(points).any() else 0):
        relations = _of_complete(relations.filled(points))
    return relations
