"""`scan`: every point, in the cheapest arithmetic whose rounding error is provably small enough."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._data.contents import Contents
from .._engine.handles.reading import Reading, new_reading, scan_solo, scan_solo_gradient
from .._engine.kernel import GAUSSIAN, Kernel
from .._engine.machine.parallel import run, thread_count
from .._engine.machine.state import aligned
from .._engine.sampling.batch import new_solo
from .._engine.scans.means import new_means
from .._engine.scans.panels import panel_lanes
from .._engine.scans.scan import (
    DoublePanelScan,
    RangeScan,
    Scan,
    SinglePanelScan,
    scan_each,
    scan_panels,
    scan_ranges,
    scan_rows,
    scratch_size,
)
from .._engine.store import QUICK_EPS, padded
from . import costs
from .arithmetic import PANEL_BUDGET, RELEVANT, Arithmetic, Panels
from .mean_scanner import MeanScanner
from .method import Method, Trace
from .request import Answers, Request


class Scanner(Method):
    """Sums every point. The rounding error is under `eps` / 4 for certain, and usually leaves six right digits."""

    name = "scan"
    random = False

    def __init__(self, contents: Contents, kernel: Kernel, eps: float, has_far_queries: bool = False) -> None:
        self._has_far_queries = has_far_queries
        self.contents = contents
        self.store = contents.store
        self.kernel = kernel
        self._arithmetic = Arithmetic(contents, kernel, eps)
        self.means = MeanScanner(self._arithmetic)
        quick = eps >= QUICK_EPS and kernel.code == GAUSSIAN and contents.has_float32_rows
        depth = min(self._arithmetic.tolerance * 2**24 / (contents.dims / 16 + 8) / 2 - RELEVANT, 1e4) if quick else 0
        self.whole = Scan(store=self.store, kernel=kernel, quick=max(depth, 0))
        self._idle: list[Scan] = []

    def reading(self, wants_gradients: bool) -> Reading:
        solo = new_solo(self.store.dims)
        if not wants_gradients:
            return new_reading(scan_solo, solo, self.whole)
        means = new_means(self.store, self.kernel, None, aligned((1, self.store.dims), np.float64))
        return new_reading(scan_solo_gradient, solo, means, means=means)

    def cost(self, batch: bool) -> float:
        return self.contents.count * costs.scan_point(self.store, self.kernel, batch, self._arithmetic.dot_bytes())

    def answer_one(self, query: np.ndarray, log_slack: float = -math.inf) -> float:
        used = self.store.used
        if not costs.is_long_scan(self.store, used):
            return scan_rows(self.whole, query, -1, 0, used)
        tasks = thread_count()
        try:
            scan = self._idle.pop()
        except IndexError:
            scan = self.whole.replace(queries=np.empty((1, len(query))), out=np.empty((0, 1)))
        if scan.tasks != tasks:
            scan.out = np.empty((tasks, 1))
            scan.tasks = tasks
        scan.queries[0] = query
        scan.count = used
        scan.span = -(-used // tasks)
        run(scan_each, scan, range(tasks))
        sums = scan.out[:, 0].tolist()
        self._idle.append(scan)
        top = max(sums)
        return top + math.log(sum(math.exp(part - top) for part in sums)) if top > -math.inf else top

    def answer(self, request: Request) -> Answers:
        """Answer any request. The other methods hand on to this what they cannot serve."""
        if request.ranges is not None:
            return self._in_ranges(request.queries, request.ranges)
        if request.width:
            return self.means.answer(request)
        return request.in_blocks(self.step(self.cost(True)), self.sums)

    def sums(self, request: Request, slots: np.ndarray | None = None) -> Answers:
        """Sum over all the points, or over those in some slots, for a block of queries."""
        return Answers(np.logaddexp.reduce(self.run_sums(request, slots)))

    def _in_ranges(self, queries: np.ndarray, ranges: np.ndarray) -> Answers:
        starts, stops = np.ascontiguousarray(ranges.T)
        scan = RangeScan(scan=self.whole, queries=queries, starts=starts, stops=stops, out=np.empty(len(queries)))
        scan.tasks = thread_count(len(queries) > costs.SERIAL_RANGES)
        run(scan_ranges, scan, range(scan.tasks))
        return Answers(scan.out)

    def step(self, cost: float) -> int:
        """Return how many queries of this cost to take in one compiled call."""
        most = min(costs.PER_CALL / (cost + 1), PANEL_BUDGET / (4 * self.store.dims), 4096)
        return padded(max(1, int(most)), panel_lanes(np.float32))

    def trace(self, query: np.ndarray) -> Trace:
        return Trace(self.answer_one(query), self.contents.weighty_slots(), self.contents.count, self.contents.count)

    def run_sums(self, request: Request, slots: np.ndarray | None = None, span: int | None = None) -> np.ndarray:
        """Return (runs, queries) log sums over runs of `span` slots. By default the runs cover all, one a thread."""
        queries = request.queries
        count = self.store.used if slots is None else len(slots)
        tasks = thread_count(costs.is_long_scan(self.store, count * (1 + len(queries) // 8)))
        span = span or -(-count // tasks)
        shared = {"store": self.store, "kernel": self.kernel, "quick": self.whole.quick, "slots": slots}
        shared |= {"count": count, "span": span, "tasks": tasks}
        out = np.empty((-(-count // span), len(queries)))
        todo = np.arange(len(queries))
        panels_serve = slots is None or request.excluded is None  # they cannot exclude a point from a list of slots
        for dot_type in [*self._arithmetic.dot_types(), None]:
            if panels_serve and (laid := self._arithmetic.lay_out(queries, todo, dot_type)):
                answered = self._panel_sums(shared, request, laid, out)
                todo = np.setdiff1d(todo, answered, assume_unique=True) if len(answered) < len(todo) else todo[:0]
        if len(todo):
            left = request.take(todo)
            sums = np.empty((len(out), len(todo)))
            run(scan_each, Scan(queries=left.queries, excluded=left.excluded, out=sums, **shared), range(tasks))
            out[:, todo] = sums
        return out

    def _panel_sums(self, shared: dict[str, Any], request: Request, laid: Panels, out: np.ndarray) -> np.ndarray:
        """Write sums by panels, and return the numbers of the queries that their arithmetic was exact enough for."""
        panels = laid.panels
        sums = np.empty((len(out), len(laid.numbers)))
        scan = (SinglePanelScan if panels.dtype == np.float32 else DoublePanelScan)(
            panels=panels,
            centre=laid.centre,
            skips=self._has_far_queries,
            scratch=aligned((shared["tasks"], scratch_size(panels)), panels.dtype),
            excluded=None if request.excluded is None else request.excluded[laid.numbers],
            out=sums,
            **shared,
        )
        if laid.centre is None:
            scan.doubles = scan.scratch
        run(scan_panels, scan, range(scan.tasks))
        sums -= laid.halves
        out[:, laid.numbers] = sums + self.store.log_total
        # No other arithmetic gives a better sum than differences do.
        return laid.numbers if laid.centre is None else laid.numbers[~laid.are_rough(sums.max(0))]
