"""`Density`: points, kernel and planner together. The public classes, cross-validation and shards all use it."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._data.contents import Change, Contents
from .._engine.machine.forks import mend_after_fork
from .._engine.terms import log_sum_gradient
from .._methods.method import NO_EXCLUSIONS, Report, no_progress
from .._methods.setup import NO_STREAM, Setup
from .._options.kernels import log_normaliser
from .median import MedianPlanner
from .model import Model
from .planner import Planner


class Density:
    """A changing kernel density, with no lock and no checks of shape or dtype.

    Queries may run side by side; a change must run alone. Under ``strategy="resample"`` each query draws its
    ranks from `secret`, which is never saved. Without one, and after a fork, the operating system gives it.
    """

    def __init__(self, model: Model, secret: int | None = None, old: Density | None = None) -> None:
        """With `old`, the model is an edited ``old.model()``. What still suits is taken over, so drop `old` after."""
        snapshot, bandwidth, self.kernel, self.settings, self.key, self.columns, self.robustness = model
        strategy, copies = self.robustness
        self._stream: np.ndarray = NO_STREAM
        self.contents: Contents = (
            old.contents.with_bandwidth(bandwidth) if old else Contents(snapshot, bandwidth, self.settings.window)
        )
        if strategy == "resample":
            self._stream = old._stream if old else np.array([secret or secrets.randbits(63), 1], np.int64)
            mend_after_fork(self)
        setup = Setup(self.contents, self.kernel, self.settings, self.key, self._stream)
        self.planner: Planner = MedianPlanner(setup, copies) if strategy == "median" else Planner(setup)
        if old and old.contents.store is self.contents.store:
            self.planner.inherit(old.planner)

    def after_fork(self) -> None:
        self._stream[0] = secrets.randbits(63)

    def model(self) -> Model:
        """Return a copy of everything that fixes the answers."""
        contents, rest = self.contents, (self.kernel, self.settings, self.key, self.columns, self.robustness)
        return Model(contents.snapshot(), contents.bandwidth, *rest)

    @property
    def nbytes(self) -> int:
        return self.contents.nbytes + self.planner.nbytes

    @cached_property
    def log_normaliser(self) -> float:
        """What turns a log mean kernel value into a log density, by subtraction."""
        return log_normaliser(self.kernel, self.contents.bandwidth)

    def apply(self, edit: Callable[..., Change], ids: np.ndarray, *values: Any) -> None:
        """Call `Contents.insert`, `update` or `delete`, and let the methods follow."""
        if len(ids):
            self.planner.follow(edit(self.contents, ids, *values))

    def require_points(self) -> None:
        """Refuse to go on if there is no density."""
        if not self.contents.total:
            state = "holds only points of zero weight" if self.contents.count else "is empty"
            raise ValueError(f"the estimator {state}, so it has no density; insert a point with a positive weight")

    def rows(self, queries: np.ndarray) -> np.ndarray:
        """Return (m, d) queries as the planner takes them."""
        self.require_points()
        return np.require(self.contents.coordinates.to_rows(queries, "Q"), np.float64, ["C", "A", "W"])

    def log_sums(
        self, queries: np.ndarray, excluded: np.ndarray = NO_EXCLUSIONS, report: Report = no_progress
    ) -> np.ndarray:
        """Return logs of weighted sums of kernel values, leaving one slot out of each unless `excluded` is empty."""
        rows = self.rows(queries)
        return self.planner.many(rows, excluded, report) if len(rows) else np.empty(0)

    def log_sum(self, query: np.ndarray) -> float:
        """Do the same for one query."""
        return self.planner.one(self.rows(query[None])[0])

    def gradients(self, queries: np.ndarray, report: Report = no_progress) -> np.ndarray:
        """Return the gradients of the log density."""
        slopes, store, compiled = np.zeros(queries.shape), self.contents.store, self.planner.setup.compiled
        for row, own in zip(self.rows(queries), slopes, strict=True):
            (trace,) = self.planner.traces(row, False, True)[1]
            own[:] = log_sum_gradient(store, compiled, row, trace.slots, trace.level, trace.log_sum)
            report(1)
        return self.contents.coordinates.slopes(slopes)
