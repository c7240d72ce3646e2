"""The linear relations among the columns.

A round kernel cannot see a direction of small variance: a row can leave a narrow ridge and still be near many points.
So the points are first *stretched* along the principal axes whose variance is under 1. Other axes stay as they are.
"""

from __future__ import annotations

import numpy as np

# With fewer rows than this for each coordinate, thin axes arise by chance.
_ROWS_PER_COORDINATE = 10
# A stretch takes time in the square of the coordinates for each row, so more than this many go without.
_MOST_COORDINATES = 512
# A coordinate with less variance, such as that of a label's rarity, is thin without any relation.
_LOW_VARIANCE = 0.15
# Points are clipped to this many spreads, so that a few distant ones cannot create a relation.
_CLIPPED = 6.0
# Conjugate-gradient steps that fit a row's missing coordinates to the relations.
_STEPS = 6


def fit_stretch(points: np.ndarray, incomplete: np.ndarray, ridge: float) -> np.ndarray | None:
    """Return the symmetric matrix that stretches the thin axes, or None if the points are too few to show them.

    `ridge` is added to every variance, which limits the stretch. The points that are numbered in `incomplete`
    are left out if the rest are enough.
    """
    count, dims = points.shape
    if dims > _MOST_COORDINATES:
        return None
    needed = max(_ROWS_PER_COORDINATE * np.count_nonzero(np.ptp(points, axis=0)), 2)
    if count < needed:
        return None
    if count - len(incomplete) >= needed:
        points = np.delete(points, incomplete, axis=0)
    covariance = np.atleast_2d(np.cov(points.clip(-_CLIPPED, _CLIPPED), rowvar=False))
    quiet = np.flatnonzero(np.diag(covariance) < _LOW_VARIANCE)
    covariance[quiet, quiet] = 1
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt((1 + ridge) / (variances.clip(0, 1) + ridge)) @ axes.T


def least_stretched(offsets: np.ndarray, missing: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Return offsets whose missing coordinates are changed so as to make each one short once it is stretched."""

    def dots(one: np.ndarray, two: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", one, two)[:, None] + 1e-30

    metric = stretch @ stretch
    residuals = -(offsets @ metric) * missing
    directions = residuals
    for _ in range(_STEPS):
        images = directions @ metric * missing
        before = dots(residuals, residuals)
        lengths = before / dots(directions, images)
        offsets = offsets + lengths * directions
        residuals = residuals - lengths * images
        directions = residuals + dots(residuals, residuals) / before * directions
    return offsets
