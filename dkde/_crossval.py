"""`bandwidth="cv"`: the multiple of Scott's bandwidth with the best leave-one-out likelihood."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ._bandwidth import resolve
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
_KEY = 1
_SETTINGS = Settings(eps=0.05, delta=0.05, min_density=0.0, method="auto", window=None)


def cross_validate(snapshot: Snapshot, start: np.ndarray, kernel: AnyKernel) -> np.ndarray:
    """Return the multiple of `start` at a peak of the weighted mean of the leave-one-out log densities."""
    count, dims = snapshot.points.shape
    weights = np.ones(count) if snapshot.weights is None else snapshot.weights
    held = np.flatnonzero(weights)
    shares = weights[held] / weights[held].sum()
    if len(held) > _HELD_OUT:
        held, repeats = np.unique(np.random.default_rng(0).choice(held, _HELD_OUT, p=shares), return_counts=True)
        shares = repeats / _HELD_OUT

    @cache
    def score(octaves: float) -> float:
        contents = Contents(snapshot, resolve(start * 2.0**octaves, dims), None)
        planner = Planner(contents, kernel, _SETTINGS, _KEY, ReadWriteLock())
        log_sums = planner.many(contents.rows[held].astype(np.float64), held, no_progress)
        return float(shares @ log_sums) - contents.bandwidth.log_volume

    best = 0.0
    while step := 1 if score(best) == -math.inf or score(best + 1) > score(best) else -(score(best - 1) > score(best)):
        best += step
        if abs(best) > _OCTAVES:
            raise ValueError(
                "bandwidth='cv' has no best value, which happens when nearly every point has an exact copy; "
                "give a numeric bandwidth or 'scott'"
            )
    width = 0.5
    while width > _PRECISION:
        best, width = max((best, best - width, best + width), key=score), width / 2
    return start * 2.0**best
