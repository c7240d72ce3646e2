"""What both libraries' replacements share: estimators that are kept between calls, and not waiting for a compile."""

from __future__ import annotations

import atexit
import contextlib
import subprocess
import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._engine.machine.refusal import WouldCompile, refusing_to_compile
from ..dynamic import DynamicKDE

# A call with fewer pairs of a point and a query is over before an estimator is made.
LEAST_PAIRS = 500_000
# With fewer queries, copying the points costs more than the sums. An estimator is then made only on a second call.
_FEW_QUERIES = 8
# The seconds that compiling can take.
_COMPILE_SECONDS = 25.0
# Once the originals have spent this many seconds in dkde's place, it compiles in another process.
_WORTH_COMPILING = 3.0
_REHEARSAL = """
import os, sys
getattr(os, "nice", int)(10)
import numpy as np, dkde
dims, kernel, eps = int(sys.argv[1]), sys.argv[2], float(sys.argv[3])
points = np.random.default_rng(0).standard_t(3, (30_000, min(dims, 16)))
for count in 3000, 30_000:
    for width in 0.01, 0.3, 1.0:
        kde = dkde.DynamicKDE(points[:count], width, kernel=kernel, eps=eps)
        kde.logpdf(points[:20]), kde.logpdf(points * 1.5), kde.logpdf(points[0]), kde.logpdf(points[:5] * 100)
"""


class Job(NamedTuple):
    """A density, as one of the libraries holds it now."""

    points: np.ndarray  # (n, d)
    weights: np.ndarray | None
    bandwidth: np.ndarray | float
    kernel: str
    eps: float


class _Kept(NamedTuple):
    job: Job  # with arrays of its own, so that a change to the owner's shows
    kde: DynamicKDE


_kept: dict[int, _Kept | None] = {}  # by the owner's id, for as long as it lives
_rehearsals: dict[tuple[int, str, float], subprocess.Popen[bytes] | float] = {}  # or the seconds lost so far


def _is_same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return all(map(np.array_equal, first, second))


def _estimator(owner: Any, job: Job, queries: int) -> DynamicKDE | None:
    if id(owner) not in _kept:
        weakref.finalize(owner, _kept.pop, id(owner), None)
        _kept[id(owner)] = None
        if queries < _FEW_QUERIES:
            return None
    kept = _kept[id(owner)]
    if kept is None or not _is_same(kept.job, job):
        job = Job(*(value.copy(order="K") if isinstance(value, np.ndarray) else value for value in job))  # type: ignore[arg-type]
        weights = job.weights if job.weights is not None and np.ptp(job.weights) else None
        kde = DynamicKDE(job.points, job.bandwidth, kernel=job.kernel, weights=weights, eps=job.eps, seed=0)
        kept = _kept[id(owner)] = _Kept(job, kde)
    return kept.kde


def _compile_aside(job: Job, lost: float) -> None:
    """Once it is worth it, let another process fill the cache of compiled routines for jobs like this one."""
    kind = job.points.shape[1], job.kernel, job.eps
    before = _rehearsals.get(kind, 0.0)
    if not isinstance(before, float):
        return
    _rehearsals[kind] = before + lost
    if before + lost >= _WORTH_COMPILING and not getattr(sys, "frozen", False):
        with contextlib.suppress(OSError, TypeError):
            command = [sys.executable, "-c", _REHEARSAL, *map(str, kind)]
            quiet = subprocess.DEVNULL
            process = _rehearsals[kind] = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
            atexit.register(process.wait)
            atexit.register(process.terminate)


def served(
    owner: Any, job: Job, queries: int, answer: Callable[[DynamicKDE], np.ndarray], seconds: Callable[[], float]
) -> np.ndarray | None:
    """Return dkde's answer, or None to leave a call to the original, which would take so many `seconds`."""
    try:
        if len(job.points) <= 10 or (kde := _estimator(owner, job, queries)) is None:
            return None
        with contextlib.suppress(WouldCompile), refusing_to_compile():
            return answer(kde)
        lost = seconds()
        if lost >= _COMPILE_SECONDS:
            return answer(kde)
        _compile_aside(job, lost)
    except (ValueError, TypeError, MemoryError, RuntimeError):  # the original has its own answer to such input
        pass
    return None


def has_version(version: str, least: tuple[int, int]) -> bool:
    """Tell whether a version is this one, or a later one with the same first number."""
    major, minor = map(int, version.split(".")[:2])
    return major == least[0] and minor >= least[1]
