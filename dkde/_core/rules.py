"""Rules that choose a bandwidth: Scott's, Silverman's, and the multiple of Scott's that cross-validates best."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._data.contents import Snapshot
from .._options.bandwidth import Bandwidth, resolve
from .._options.kernels import AnyKernel
from .._options.settings import Settings
from .density import Density
from .model import Model

RULES = ("scott", "silverman", "cv")
# Values read at once by a rule, to keep its float64 copies small.
_BLOCK = 2**18
# Points whose likelihoods are averaged. Each is still scored against all the others.
_HELD_OUT = 2000
# The search doubles or halves at most this often, then narrows to this share of an octave.
_OCTAVES, _PRECISION = 24, 0.03
# The estimator's own ranks must not choose its bandwidth, so the search has its own.
CV_KEY = 1
CV_SETTINGS = Settings(eps=0.05, delta=0.05, min_density=0.0, method="auto", window=None)


class Moments(NamedTuple):
    """What a rule needs from weighted points. `combine` merges those of several sets."""

    total: float  # of the weights
    concentration: float  # sum of the squared shares of the weight: 1 / effective size
    anchor: np.ndarray  # one of the points
    mean: np.ndarray  # less the anchor, so that it keeps its digits far from zero
    spread: np.ndarray  # root of the weighted mean squared deviation


def _root_mean_square(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    size = np.abs(values).max(0)
    return size * np.sqrt(shares @ np.square(values / np.where(size > 0, size, 1)))


def combine(parts: list[Moments]) -> Moments:
    """Return the moments of a union."""
    totals, concentrations, anchors, means, spreads = (np.array(column) for column in zip(*parts, strict=True))
    shares = totals / totals.sum()
    anchor = anchors[shares.argmax()]
    means = anchors - anchor + means
    mean = shares @ means
    spread = _root_mean_square(np.hypot(spreads, means - mean), shares)
    return Moments(totals.sum(), shares**2 @ concentrations, anchor, mean, spread)


def moments(points: np.ndarray, weights: np.ndarray | None) -> list[Moments]:
    """Return the moments of blocks of the points that have weight."""
    parts, step = [], max(1, _BLOCK // points.shape[1])
    for start in range(0, len(points), step):
        block = points[start : start + step].astype(np.float64)
        own = np.ones(len(block)) if weights is None else weights[start : start + step]
        block, own = block[own > 0], own[own > 0]
        if len(own):
            shares = own / own.sum()
            offsets = block - block[shares.argmax()]  # so that equal values have no spread at all
            centre = shares @ offsets
            spread = _root_mean_square(offsets - centre, shares)
            parts.append(Moments(own.sum(), float(shares @ shares), block[shares.argmax()].copy(), centre, spread))
    return parts


def apply_rule(rule: str, parts: list[Moments], columns: list[Any] | None = None) -> np.ndarray:
    """Return Scott's or Silverman's bandwidth for each column."""
    if not parts:
        raise ValueError(f"bandwidth={rule!r} needs data with some weight; give a numeric bandwidth for an empty start")
    _, concentration, _, _, spread = combine(parts)
    if concentration > 1 - 1e-12:
        raise ValueError(f"bandwidth={rule!r} needs more than one point's worth of weight; give a numeric bandwidth")
    if not (spread > 0).all():
        column = int(spread.argmin())
        raise ValueError(
            f"bandwidth={rule!r} needs spread in every column, and column {columns[column] if columns else column!r} "
            "has none; give a numeric bandwidth"
        )
    size = (len(spread) + 2) / 4 / concentration if rule == "silverman" else 1 / concentration
    return spread / math.sqrt(1 - concentration) * size ** (-1 / (len(spread) + 4))


def held_out(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose the points to score, and return them with the weight that each stands for."""
    held = np.flatnonzero(weights)
    if len(held) <= _HELD_OUT:
        return held, weights[held]
    drawn = np.random.default_rng(0).choice(held, _HELD_OUT, p=weights[held] / weights.sum())
    held, repeats = np.unique(drawn, return_counts=True)
    return held, repeats * (weights.sum() / _HELD_OUT)


def best_multiple(start: np.ndarray, shares: np.ndarray, log_sums: Callable[[Bandwidth], np.ndarray]) -> np.ndarray:
    """Return the multiple of `start` at a peak of the likelihood, given the held-out points' sums over the others."""

    @cache
    def score(octaves: float) -> float:
        bandwidth = resolve(start * 2.0**octaves, len(start))
        return float(np.average(log_sums(bandwidth), weights=shares)) - bandwidth.log_volume

    best = 0.0
    while score(best) == -math.inf or max(score(best - 1), score(best + 1)) > score(best):
        best += -1 if score(best - 1) > score(best + 1) else 1
        if abs(best) > _OCTAVES:
            raise ValueError(
                "bandwidth='cv' has no best value, which happens when nearly every point has an exact copy; "
                "give a numeric bandwidth or 'scott'"
            )
    width = 0.5
    while width > _PRECISION:
        best, width = max((best, best - width, best + width), key=score), width / 2
    return start * 2.0**best


def cross_validate(snapshot: Snapshot, start: np.ndarray, kernel: AnyKernel) -> np.ndarray:
    """Return the best multiple of `start` for points in this process."""
    held, shares = held_out(np.ones(len(snapshot.ids)) if snapshot.weights is None else snapshot.weights)

    def log_sums(bandwidth: Bandwidth) -> np.ndarray:
        density = Density(Model(snapshot, bandwidth, kernel, CV_SETTINGS, CV_KEY))
        return density.log_sums(snapshot.points[held], held)

    return best_multiple(start, shares, log_sums)
