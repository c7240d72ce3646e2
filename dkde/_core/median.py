"""The paper's answer to adaptive queries: the median of independent copies, at the nearest point of a net.

docs/robustness.md derives the constants.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._data.contents import Change
from .._data.limits import require_memory
from .._engine.sampling.ranks import hash_word
from .._methods import METHODS, costs
from .._methods.method import Trace
from .._methods.problem import Problem
from .._methods.request import Answers, Request
from .._options.kernels import AnyKernel
from .._options.settings import Settings
from .planner import NONE_FOLLOWED, Left, Planner

# The share of `eps` that pays for moving a query to the net; the copies get the rest.
_NET_SHARE = 0.125
# Each copy's chance of a wrong answer. Work is copies times sample size, and this is near its minimum.
_COPY_DELTA = 0.01
# The log of how many different contents the promise covers at once. No estimator goes through more.
_LOG_STATES = 64 * math.log(2)
# The log of the most points in each.
_LOG_POINTS = 31 * math.log(2)
_ALTERNATIVE = "use strategy='resample', which needs no copies"
# Bytes of Python objects and scratch for each copy.
_COPY_OVERHEAD = 200_000
# Queries whose votes are held at a time.
_VOTED_AT_ONCE = 1024


class Net(NamedTuple):
    """Evenly spaced points that cover space. The spacing is in bandwidths."""

    spacing: float
    copies: int  # that the proof needs


def design_net(kernel: AnyKernel, settings: Settings, dims: int) -> Net:
    """Derive the net and the number of copies, or refuse settings that have none."""
    if not math.isfinite(kernel.lipschitz):
        raise ValueError(
            f"kernel {kernel.name!r} is not Lipschitz, so strategy='median' has no net for it; {_ALTERNATIVE}"
        )
    if not settings.min_density:
        raise ValueError(f"min_density is 0, and strategy='median' needs a positive one; set it, or {_ALTERNATIVE}")
    if settings.exact:
        return Net(0.0, 1)
    log_shift = math.log(_NET_SHARE * settings.eps / 2) + settings.log_min_density
    log_spacing = math.log(2 / math.sqrt(dims) / max(kernel.lipschitz, 1e-300)) + log_shift
    # Beyond this distance from every point, one event covers every query.
    reach = kernel.reach(-log_shift + math.log(_copy_settings(settings).quota(misses=True)))
    log_net = _LOG_POINTS + dims * float(np.logaddexp(math.log(4 * reach) - log_spacing, 0))
    rate = -math.log(4 * _COPY_DELTA * (1 - _COPY_DELTA)) / 2
    return Net(math.exp(log_spacing), math.ceil((log_net + _LOG_STATES - math.log(settings.delta)) / rate) | 1)


def _copy_settings(settings: Settings) -> Settings:
    return dataclasses.replace(settings, eps=settings.eps * (1 - _NET_SHARE), delta=_COPY_DELTA)


class MedianPlanner(Planner):
    """A planner of the methods that are right everywhere, unless its copies do less work.

    Each copy has its own ranks and index over the one store.
    """

    copies: int

    def __init__(self, problem: Problem, copies: int | None) -> None:
        self._settings = settings = problem.settings
        voting = not settings.exact and (settings.method == "auto" or METHODS[settings.method].random)
        undecided = dataclasses.replace(settings, method="scan") if voting and settings.method != "auto" else settings
        super().__init__(dataclasses.replace(problem, settings=undecided), lambda kind: not kind.random)
        self.net = design_net(problem.kernel, settings, self.contents.dims)
        self.copies = copies or self.net.copies
        self._planners = list[Planner]()
        method = "cells" if settings.method == "auto" else settings.method
        self._method = method if voting else None
        if self._method:
            size = self.copies * (METHODS[self._method].memory(self.contents) + _COPY_OVERHEAD)
            what = f"strategy='median' with {self.copies:,} copies"
            require_memory(size, what, f"give fewer `copies`, or {_ALTERNATIVE}")

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(planner.nbytes for planner in self._planners)

    def _voters(self, batch: bool) -> list[Planner]:
        """Return the copies, or none if the planner's own method does less work."""
        if not self._method:
            return []
        problem = self.problem
        copy_settings = _copy_settings(self._settings)
        if copy_settings.method == "auto":
            row = costs.row(self.contents.store, problem.compiled, batch)
            if self.copies * copy_settings.quota() * row * 4 > self.method(batch).cost(batch):
                return []
        with self.building:
            if not self._planners:
                copy_settings = dataclasses.replace(copy_settings, method=self._method)
                keys = (hash_word(problem.key, copy) or 1 for copy in range(self.copies))
                self._planners = [
                    Planner(dataclasses.replace(problem, settings=copy_settings, key=k, peer=problem)) for k in keys
                ]
        return self._planners

    def _snap(self, queries: np.ndarray) -> np.ndarray:
        """Move queries to the net. Its spacing along each axis is a power of two, so the move is exact."""
        widths = math.sqrt(self.problem.compiled.width2) / self.contents.bandwidth.scale
        with np.errstate(all="ignore"):
            steps = 2.0 ** np.floor(np.log2(self.net.spacing * widths))
            places = queries / steps
            return np.where(np.abs(places) < 2.0**53, np.rint(places) * steps, queries)

    def prepare(self) -> None:
        super().prepare()
        if self._settings.method != "auto":
            for planner in self._voters(False):
                planner.prepare()

    def follow(self, change: Change, left: Left = NONE_FOLLOWED) -> None:
        super().follow(change, left)
        for planner in self._planners:
            planner.follow(change)

    def answer(self, request: Request) -> Answers:
        is_covered = request.is_simple and not request.deterministic  # by the net and the votes
        if not (is_covered and len(request.queries) and (voters := self._voters(True))):
            return super().answer(request)

        def vote(block: Request) -> Answers:
            snapped = Request(self._snap(block.queries))
            return Answers(np.sort([planner.answer(snapped).logs for planner in voters], axis=0)[len(voters) // 2])

        return request.in_blocks(_VOTED_AT_ONCE, vote)

    def answer_one(self, query: np.ndarray, log_slack: float = -math.inf) -> float:
        voters = self._voters(False)
        if not voters:
            return super().answer_one(query, log_slack)
        snapped = self._snap(query)
        return sorted(planner.answer_one(snapped) for planner in voters)[len(voters) // 2]

    def traces(self, query: np.ndarray, batch: bool) -> tuple[str, list[Trace]]:
        voters = self._voters(batch)
        if not voters:
            return super().traces(query, batch)
        return str(self._method), [planner.traces(self._snap(query), batch)[1][0] for planner in voters]
