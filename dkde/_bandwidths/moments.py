"""Scott's and Silverman's rules, from moments that can be computed for parts of the data and then combined."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._data.tables import Columns

# Values read at once, to keep their float64 copies small.
_BLOCK = 2**18


class Moments(NamedTuple):
    """What a rule needs from weighted points. `combine` merges those of several sets."""

    total: float  # of the weights
    concentration: float  # sum of the squared shares of the weight: 1 / effective sample size
    anchor: np.ndarray  # one of the points
    mean: np.ndarray  # less the anchor, so that it keeps its digits far from zero
    spread: np.ndarray  # root of the weighted mean squared deviation


def effective_size(weights: np.ndarray) -> float:
    """Return Kish's effective sample size: how many equally weighted points would give as precise a mean."""
    return float(weights.sum() ** 2 / (weights @ weights))


def systematic_sample(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Take `count` rows at even steps of the running weight. Return the rows that were hit, and how often each was."""
    return np.unique(
        weights.cumsum().searchsorted((np.arange(count) + 0.5) / count * weights.sum()), return_counts=True
    )


def _root_mean_square(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    size = np.abs(values).max(0)
    return size * np.sqrt(shares @ np.square(values / np.where(size > 0, size, 1)))


def combine(parts: list[Moments]) -> Moments:
    """Return the moments of several sets of points taken together."""
    totals, concentrations, anchors, means, spreads = (np.array(column) for column in zip(*parts, strict=True))
    shares = totals / totals.sum()
    anchor = anchors[shares.argmax()]
    means = anchors - anchor + means
    mean = shares @ means
    spread = _root_mean_square(np.hypot(spreads, means - mean), shares)
    return Moments(totals.sum(), shares**2 @ concentrations, anchor, mean, spread)


def moments(points: np.ndarray, weights: np.ndarray | None, counts: np.ndarray | None = None) -> list[Moments]:
    """Return the moments of each block of rows, leaving out the points with no weight."""
    parts = []
    step = max(1, _BLOCK // points.shape[1])
    for start in range(0, len(points), step):
        block = points[start : start + step].astype(np.float64)
        masses = np.ones(len(block)) if weights is None else weights[start : start + step]
        seen = np.ones(len(block)) if counts is None else counts[start : start + step]
        masses = masses * seen
        weighty = masses > 0
        if not weighty.all():
            block, masses, seen = block[weighty], masses[weighty], seen[weighty]
        if len(masses):
            shares = masses / masses.sum()
            offsets = block - block[shares.argmax()]  # so that equal values have no spread at all
            centre = shares @ offsets
            spread = _root_mean_square(offsets - centre, shares)
            heaviest = block[shares.argmax()].copy()
            parts.append(Moments(masses.sum(), float(shares @ (shares / seen)), heaviest, centre, spread))
    return parts


def apply_rule(rule: str, parts: list[Moments], columns: Columns | None = None) -> np.ndarray:
    """Return Scott's or Silverman's bandwidth for each column."""
    if not parts:
        raise ValueError(f"bandwidth={rule!r} needs data with some weight; give a numeric bandwidth for an empty start")
    _, concentration, _, _, spread = combine(parts)
    if concentration > 1 - 1e-12:
        raise ValueError(
            f"bandwidth={rule!r} needs more than one point's worth of weight; give a numeric bandwidth now, "
            f"and call set_params(bandwidth={rule!r}) when there are more"
        )
    if not (spread > 0).all():
        column = int(spread.argmin())
        raise ValueError(
            f"bandwidth={rule!r} needs spread in every column, and column {columns[column] if columns else column!r} "
            "has none; give 'auto' or a numeric bandwidth"
        )
    size = (len(spread) + 2) / 4 / concentration if rule == "silverman" else 1 / concentration
    return spread / math.sqrt(1 - concentration) * size ** (-1 / (len(spread) + 4))
