"""The scan's means, of values or of gradients: by panels of queries where that is exact enough, or else one by one."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._engine.machine.parallel import run, thread_count
from .._engine.machine.state import aligned
from .._engine.scans.mean_panels import DoubleMeanScan, SingleMeanScan, mean_scratch_size, scan_mean_panels
from .._engine.scans.means import MeanScan, finish, new_means, scan_means
from .._engine.scans.panels import panel_lanes
from .._engine.store import padded
from . import costs
from .arithmetic import FEW_QUERIES, PANEL_BUDGET, Arithmetic, Panels
from .request import Answers, Request


class MeanScanner:
    """The part of a `Scanner` that takes means."""

    def __init__(self, arithmetic: Arithmetic) -> None:
        self._arithmetic = arithmetic
        self.contents = arithmetic.contents
        self.store = arithmetic.store
        self.kernel = arithmetic.kernel

    def cost(self, request: Request) -> float:
        """Return the work of one of a request's queries, with its means."""
        dot_bytes = self._arithmetic.dot_bytes(request)
        batch = len(request.queries) >= FEW_QUERIES
        return self.contents.count * costs.scan_mean_point(self.store, self.kernel, batch, dot_bytes, request.width)

    def answer(self, request: Request, slots: np.ndarray | None = None) -> Answers:
        """Answer a request for means, over all the points or over a list of slots."""
        query_bytes = 4 * self.store.dims + 8 * request.width
        most = min(costs.PER_CALL / (self.cost(request) + 1), 4 * PANEL_BUDGET / query_bytes)
        step = padded(max(1, int(most)), 2 * panel_lanes(np.float32))
        return request.in_blocks(step, partial(self._block_means, slots=slots))

    def _block_means(self, request: Request, slots: np.ndarray | None) -> Answers:
        answers = Answers(np.full(len(request.queries), np.nan), np.empty((len(request.queries), request.width)))
        todo = np.arange(len(request.queries))
        panels_serve = slots is None or request.excluded is None  # they cannot exclude a point from a list of slots
        for dot_type in [*self._arithmetic.dot_types(request), None]:
            if panels_serve and (laid := self._arithmetic.lay_out(request.queries, todo, dot_type)):
                found = self._panel_means(request, laid, slots)
                if len(laid.numbers) == len(request.queries):
                    answers = found
                else:
                    answers.put(laid.numbers, found)
                todo = np.flatnonzero(np.isnan(answers.logs))
        if len(todo):
            step = int(costs.PER_CALL / (self.cost(request.take(todo[:1])) + 1)) + 2
            listed = np.arange(self.store.used, dtype=np.uint32) if slots is None else slots
            answers.put(todo, request.take(todo).in_blocks(step, partial(self._means_one_by_one, slots=listed)))
        return answers

    def _panel_means(self, request: Request, laid: Panels, slots: np.ndarray | None) -> Answers:
        """Take means by panels. A query that their arithmetic is not exact enough for gets no answer."""
        panels = laid.panels
        queries = len(laid.numbers)
        count = self.store.used if slots is None else len(slots)
        tasks = min(thread_count(costs.is_long_scan(self.store, count * (1 + queries // 8))), len(panels))
        scan = (SingleMeanScan if panels.dtype == np.float32 else DoubleMeanScan)(
            store=self.store,
            kernel=self.kernel,
            slots=slots,
            count=count,
            tasks=tasks,
            panels=panels,
            centre=laid.centre,
            scratch=aligned((tasks, mean_scratch_size(panels)), panels.dtype),
            excluded=None if request.excluded is None else request.excluded[laid.numbers],
            values=request.values,
            out=np.empty((1, queries)),
            means=np.empty((queries, request.width)),
        )
        if laid.centre is None:
            scan.doubles = scan.scratch
        run(scan_mean_panels, scan, range(tasks))
        logs = scan.out[0] - laid.halves
        logs[laid.are_rough(logs) & (logs > -np.inf)] = np.nan
        return Answers(logs + self.store.log_total, scan.means)

    def _means_one_by_one(self, request: Request, slots: np.ndarray) -> Answers:
        count = len(request.queries)
        means = new_means(self.store, self.kernel, request.values, np.zeros((count, request.width)))
        scan = MeanScan(means=means, slots=slots, queries=request.queries, excluded=request.excluded)
        scan.tasks = thread_count(count > 1 and costs.is_long_scan(self.store, count * len(slots)))
        run(scan_means, scan, range(scan.tasks))
        finish(means)
        with np.errstate(divide="ignore"):
            return Answers(means.bases + (means.shifts + np.log(means.totals)), means.out)
