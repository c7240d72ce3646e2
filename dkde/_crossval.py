"""`bandwidth="cv"`: the multiple of Scott's bandwidth with the best leave-one-out likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ._bandwidth import Bandwidth, resolve
from ._contents import Contents, Snapshot
from ._kernels import AnyKernel
from ._locks import ReadWriteLock
from ._methods.method import no_progress
from ._planner import Planner
from ._settings import Settings

# Points whose likelihoods are averaged. Each is still scored against all the others.
_HELD_OUT = 2000
# The search doubles or halves at most this often, then narrows to this share of an octave.
_OCTAVES, _PRECISION = 24, 0.03
# The estimator's own ranks must not choose its bandwidth, so the search has its own.
KEY = 1
SETTINGS = Settings(eps=0.05, delta=0.05, min_density=0.0, method="auto", window=None)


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
        contents = Contents(snapshot, bandwidth, None)
        planner = Planner(contents, kernel, SETTINGS, KEY, ReadWriteLock())
        return planner.many(contents.rows[held].astype(np.float64), held, no_progress)

    return best_multiple(start, shares, log_sums)
