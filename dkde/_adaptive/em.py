"""Expectation-maximisation (EM) for a mixture of normals with a given number of components."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .components import Components, Space
from .truncation import truncated_towards

# Up to this many columns, a component may have as few points as columns. With more, it costs too much for its gain.
_FEW_FOR_SMALL = 64
# EM stops when a step gains fewer nats than this, over all the points.
_SETTLED = 0.1
# Against a bound its steps fall short, so it goes on for longer.
_SETTLED_AT_BOUNDS = 0.005
# From this many columns on, a component has correlations only if they gain a nat each.
_MANY_CORRELATIONS = 4
# The mean of half a normal is this many of its standard deviations from the cut.
_INWARDS = 1.32
# Each variance is raised by this share, so that columns that determine each other still have a density.
_RIDGE = 1e-6
# A trial ends when one of its components has less weight than this. That component's moments would be only rounding
# error, and could put all of its normal outside the box.
EMPTY = 1e-6


class Weighted(NamedTuple):
    """Points, or a share of each, with weights that add up to the number of observations that they are worth."""

    columns: np.ndarray  # (d, n)
    weights: np.ndarray  # (n,)
    squares: np.ndarray  # of the whole points' weights, times the same shares. At first their sum is that of `weights`

    @classmethod
    def of(cls, space: Space, points: np.ndarray, weights: np.ndarray) -> Weighted:
        """Take (n, d) points. One that lies on a bound can be blurred only inwards, so it is moved that way."""
        columns = points.T.copy()
        for j, low, high in zip(*space.box, strict=True):
            reach = min(_INWARDS * math.sqrt(space.blur[j]), (high - low) / 4)
            if reach:
                above, below = (reach * np.exp(-depths / reach) for depths in (columns[j] - low, high - columns[j]))
                columns[j] += above - below
        return cls(columns, weights, weights**2 * (weights.sum() / (weights @ weights)))

    def times(self, shares: np.ndarray) -> Weighted:
        return Weighted(self.columns, self.weights * shares, self.squares * shares)

    def take(self, rows: np.ndarray | slice) -> Weighted:
        return Weighted(np.ascontiguousarray(self.columns[:, rows]), self.weights[rows], self.squares[rows])

    def counts(self, shares: np.ndarray) -> np.ndarray:
        """Return the effective sample sizes under (k, n) shares. Many light points count as many, as on an island."""
        return (shares @ self.weights) ** 2 / np.maximum(shares @ self.squares, 1e-300)


def least_size(dims: int) -> int:
    """Return the fewest observations that usually make a component. Half as many do if they stand well apart."""
    return max(dims, 12) if dims <= _FEW_FOR_SMALL else 3 * dims


def parameter_count(components: Components) -> int:
    """Return how many numbers describe a mixture. A correlation of 0 is not one of them."""
    dims = components.dims
    deviations = np.sqrt(np.diagonal(components.covariances, 0, 1, 2))
    is_used = np.abs(components.covariances) > 1e-9 * deviations[:, :, None] * deviations[:, None]
    return len(components) * (dims + 1) + (np.count_nonzero(is_used) + len(components) * dims) // 2


def _without_chance_correlations(covariances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Make diagonal the covariances whose correlations gain less than Akaike's criterion asks."""
    dims = covariances.shape[1]
    if dims < _MANY_CORRELATIONS:
        return covariances
    log_ratios = np.log(np.diagonal(covariances, 0, 1, 2)).sum(1) - np.linalg.slogdet(covariances)[1]
    is_chance = counts * log_ratios < dims * (dims - 1)
    return np.where(is_chance[:, None, None], covariances * np.eye(dims), covariances)


def moments(
    space: Space, offsets: np.ndarray, points: Weighted, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sizes, mean offsets and covariances of (k, d, n) offsets under (k, n) shares of the points."""
    dims = offsets.shape[1]
    weights = shares * points.weights
    sizes = np.maximum(shares @ points.weights, 1e-9)
    counts = np.maximum(sizes**2 / np.maximum(shares @ points.squares, 1e-300), 1e-9)
    shifts = (offsets @ weights[:, :, None])[:, :, 0] / sizes[:, None]
    scatters = (offsets * weights[:, None]) @ offsets.swapaxes(1, 2) / sizes[:, None, None]
    scatters -= shifts[:, :, None] * shifts[:, None]
    variances = np.diagonal(scatters, 0, 1, 2).clip(0)
    doubts = np.minimum(dims / counts, 1)[:, None] ** 2  # few points say little about correlations
    diagonals = variances * (doubts + _RIDGE) + space.blur + 1e-12 * shifts**2 + 1e-24
    covariances = scatters * (1 - doubts[:, :, None]) + diagonals[:, :, None] * np.eye(dims)
    return sizes, shifts, _without_chance_correlations(covariances, counts)


def refined(components: Components, points: Weighted, steps: int, robust: bool) -> tuple[Components, float]:
    """Take steps of EM. Return the components and their log likelihood.

    With `robust`, outliers are left out and a component that gets too small is dropped. Without it, as in the trial of
    a split, every point counts and every component is kept.
    """
    space = components.space
    is_cut = bool(len(space.box.columns))
    settled = _SETTLED_AT_BOUNDS if is_cut and robust else _SETTLED
    score = -math.inf
    step = 0
    previous = components
    while True:
        offsets = space.offsets(points.columns, components.means)
        squares = components.squares(offsets)
        shares, logs = components.responsibilities(squares, np.float32)
        counted = points.times(components.explained(squares)) if robust else points
        if counted.weights.sum() < EMPTY:  # the last step has left every point an outlier
            return previous, score
        before = score
        score = float(logs @ counted.weights)
        if step == steps or abs(score - before) < settled:
            return components, score
        previous = components
        shares = shares.astype(np.float64)
        sizes, shifts, covariances = moments(space, offsets, counted, shares)
        if not robust and sizes.min() < EMPTY:
            return components, score
        if robust:
            is_large = (counted.counts(shares) >= least_size(components.dims) / 2 - 1) & (sizes >= EMPTY)
            kept = is_large | (sizes == sizes.max())
            if not kept.all():
                components = components.take(kept)
                sizes, shifts, covariances = sizes[kept], shifts[kept], covariances[kept]
        seen = Components(space, sizes / sizes.sum(), components.means + shifts, covariances)
        components = truncated_towards(components, seen) if is_cut else seen
        step = step + 1


def components_of(space: Space, points: Weighted, shares: np.ndarray, near: np.ndarray) -> Components:
    """Return one component for each row of (k, n) shares. Offsets are taken from `near`, a place near the points."""
    offsets = space.offsets(points.columns, near[None])
    sizes, shifts, covariances = moments(space, offsets, points, shares)
    return Components(space, sizes / sizes.sum(), near + shifts, covariances)
