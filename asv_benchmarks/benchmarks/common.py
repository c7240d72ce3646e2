"""What the benchmarks share."""

from __future__ import annotations

import os
import time
from collections.abc import Callable

import numpy as np

import dkde

from . import datasets

LONG = bool(os.environ.get("DKDE_BENCH_LONG"))


def workload(name: str) -> datasets.Workload:
    """Return a data set, or make asv skip the benchmark if it cannot be built here."""
    if name == "mixture":
        rows = datasets.mixture(201_000, 16)
        return datasets.Workload(rows[1000:], rows[:1000], 0.3)
    try:
        return datasets.load(name)
    except ImportError as error:
        raise NotImplementedError(str(error)) from error


def only_when_long(*_: object) -> None:
    """Make asv skip a benchmark that takes minutes, unless DKDE_BENCH_LONG is set.

    This works in `setup`, or as it. In `setup_cache`, asv would report a failure.
    """
    if not LONG:
        raise NotImplementedError("set DKDE_BENCH_LONG=1")


def warmed(kde: dkde.DynamicKDE, queries: np.ndarray) -> dkde.DynamicKDE:
    """Build and compile whatever queries and updates need."""
    kde.query(queries[:200])
    kde.query(queries[0])
    kde.update(0, kde.points(0))
    kde.update([0, 1], kde.points([0, 1]))
    return kde


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """Return the best time of some runs."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
    return best


def errors(kde: dkde.DynamicKDE, queries: np.ndarray) -> np.ndarray:
    """Return relative errors against an exact scan of the same points."""
    exact = dkde.DynamicKDE(kde.points(), kde.bandwidth, eps=0, method="scan")
    return np.abs(np.expm1(kde.logpdf(queries) - exact.logpdf(queries)))


def tracks(unit: str) -> Callable:
    """Give a tracked figure its unit."""

    def label(function: Callable) -> Callable:
        function.unit = unit
        return function

    return label
