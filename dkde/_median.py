"""The paper's answer to adaptive queries: the median of independent copies, at the nearest point of a net.

docs/robustness.md derives the constants.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ._contents import Contents
from ._engine.ranks import hash_word
from ._kernels import AnyKernel
from ._limits import require_memory
from ._methods import costs
from ._methods.cells import index_bytes as cells_bytes
from ._methods.lsh import index_bytes as lsh_bytes
from ._methods.method import Advance, Trace, no_progress
from ._methods.scanner import Scanner
from ._planner import Plan, Planner
from ._settings import Settings

# The share of `eps` that pays for moving a query to the net; the copies get the rest.
_NET_SHARE = 0.125
# Each copy's chance of a wrong answer. Work is copies times sample size, and this is near its minimum.
_COPY_DELTA = 0.01
# Contents that the promise covers at once, and the points in each: no estimator goes through more.
_LOG_STATES, _LOG_POINTS = 64 * math.log(2), 31 * math.log(2)
_ALTERNATIVE = "use strategy='resample', which needs no copies"
# Bytes of Python objects and scratch for each copy.
_COPY_OVERHEAD = 200_000


class Net(NamedTuple):
    """A grid over space, in bandwidths."""

    spacing: float
    reach: float  # beyond this distance from every point, one event covers every query
    copies: int  # that the proof needs


def design_net(kernel: AnyKernel, settings: Settings, dims: int) -> Net:
    """Derive the grid and the number of copies, or refuse settings that have none."""
    if not math.isfinite(kernel.lipschitz):
        raise ValueError(
            f"kernel {kernel.name!r} is not Lipschitz, so strategy='median' has no net for it; {_ALTERNATIVE}"
        )
    if not settings.min_density:
        raise ValueError(f"min_density is 0, and strategy='median' needs a positive one; set it, or {_ALTERNATIVE}")
    if settings.exact:
        return Net(0.0, 0.0, 1)
    log_shift = math.log(_NET_SHARE * settings.eps / 2) + settings.log_min_density
    log_spacing = math.log(2 / math.sqrt(dims) / max(kernel.lipschitz, 1e-300)) + log_shift
    reach = kernel.reach(-log_shift + math.log(_copy_settings(settings).quota(misses=True)))
    log_net = _LOG_POINTS + dims * float(np.logaddexp(math.log(4 * reach) - log_spacing, 0))
    rate = -math.log(4 * _COPY_DELTA * (1 - _COPY_DELTA)) / 2
    return Net(math.exp(log_spacing), reach, math.ceil((log_net + _LOG_STATES - math.log(settings.delta)) / rate) | 1)


def _copy_settings(settings: Settings) -> Settings:
    return dataclasses.replace(settings, eps=settings.eps * (1 - _NET_SHARE), delta=_COPY_DELTA)


class MedianPlanner:
    """Offers the calls of `Planner`. Each copy has its own ranks and index over the one store."""

    def __init__(
        self, contents: Contents, kernel: AnyKernel, settings: Settings, key: int, lock: Any, copies: int | None
    ) -> None:
        self.contents, self.kernel, self.settings, self.plan = contents, kernel, settings, Plan()
        self.net, self._key, self._lock = design_net(kernel, settings, contents.dims), key, lock
        self.copies = copies or self.net.copies
        self._exact = Planner(contents, kernel, dataclasses.replace(settings, method="scan"), key, lock)
        self.compiled, self._planners = self._exact.compiled, list[Planner]()
        if settings.method != "scan" and not settings.exact:
            each = (lsh_bytes if settings.method == "lsh" else cells_bytes)(contents) + _COPY_OVERHEAD
            require_memory(
                self.copies * each,
                f"strategy='median' with {self.copies:,} copies",
                f"give fewer `copies`, or {_ALTERNATIVE}",
            )

    @property
    def nbytes(self) -> int:
        return self._exact.nbytes + sum(planner.nbytes for planner in self._planners)

    def _voters(self, batch: bool) -> list[Planner]:
        """Return the copies, or none if a scan, which is right everywhere, does less work."""
        settings, method = self.settings, self.settings.method
        if method == "scan" or settings.exact:
            return []
        if method == "auto":
            row = costs.row(self.contents.store, self.compiled, batch)
            if self.copies * _copy_settings(settings).quota() * row * 4 > self._exact.scan_cost(batch):
                return []
        with self._lock.building:
            if not self._planners:
                own = dataclasses.replace(_copy_settings(settings), method="cells" if method == "auto" else method)
                keys = (hash_word(self._key, copy) or 1 for copy in range(self.copies))
                self._planners = [
                    Planner(self.contents, self.kernel, own, key, self._lock, peer=self._exact) for key in keys
                ]
        return self._planners

    def _snap(self, queries: np.ndarray) -> np.ndarray:
        """Move queries to the net. Its spacing along each axis is a power of two, so the move is exact."""
        widths = math.sqrt(self.compiled.width2) / self.contents.bandwidth.scale
        with np.errstate(all="ignore"):
            steps = 2.0 ** np.floor(np.log2(self.net.spacing * widths))
            cells = queries / steps
            return np.where(np.abs(cells) < 2.0**53, np.rint(cells) * steps, queries)

    def prepare(self) -> None:
        for planner in self._voters(False) if self.settings.method != "auto" else []:
            planner.prepare()

    def inherit(self, other: MedianPlanner) -> None:
        """Keep nothing: the number of copies follows the settings."""

    def follow(self, slots: np.ndarray) -> None:
        for planner in self._exact, *self._planners:
            planner.follow(slots)

    def one(self, query: np.ndarray) -> float:
        if not (voters := self._voters(False)):
            return self._exact.one(query)
        snapped = self._snap(query)
        return sorted(planner.one(snapped) for planner in voters)[len(voters) // 2]

    def many(self, queries: np.ndarray, excluded: np.ndarray, advance: Advance) -> np.ndarray:
        if len(excluded) or not (voters := self._voters(True)):  # the net does not cover sums with a point left out
            return self._exact.many(queries, excluded, advance)
        answers, step = np.empty(len(queries)), 1024
        for first in range(0, len(queries), step):
            snapped = self._snap(queries[first : first + step])
            votes = np.array([planner.many(snapped, excluded, no_progress) for planner in voters])
            answers[first : first + step] = np.sort(votes, axis=0)[len(voters) // 2]
            advance(len(snapped))
        return answers

    def traces(self, query: np.ndarray, batch: bool, for_gradient: bool) -> tuple[str, list[Trace]]:
        if for_gradient or not (voters := self._voters(batch)):
            return self._exact.traces(query, batch, for_gradient)
        return voters[0].settings.method, [planner.traces(self._snap(query), batch, False)[1][0] for planner in voters]

    def for_handle(self) -> Scanner:
        return Scanner(self.contents, self.compiled, self.settings.eps)
