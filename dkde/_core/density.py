"""`Density`: points, kernel and planner together. Estimates, cross-validation, the scorer and shards all use it."""

from __future__ import annotations

import dataclasses
import math
import secrets
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._data.contents import Change, Contents
from .._data.deferred import DeferredContents
from .._engine.machine.forks import mend_after_fork
from .._methods.problem import NO_STREAM, Problem
from .._methods.request import Answers, Request
from .._options.kernels import log_normaliser
from .median import MedianPlanner
from .model import Model
from .planner import NONE_FOLLOWED, Left, Plan, Planner
from .recentring import Recentring

# The share of `eps` that a query's images get. The rest pays for their slacks, and for the images that are dropped.
_IMAGES_EPS = 0.98


class Density:
    """Weighted sums of kernel values over changing points, with no lock and no checks of shape or dtype.

    Queries are in free coordinates, and `folding.py` sums over their images. They may run side by side, but a change
    must run alone. Under ``strategy="resample"`` each query draws its ranks from `secret`, which is never saved.
    Without one, and after a fork, the operating system gives it.
    """

    def __init__(
        self,
        model: Model,
        secret: int | None = None,
        old: Density | None = None,
        origin: np.ndarray | None = None,
        pooled_eps_factor: float | None = None,
    ) -> None:
        """With `old`, the model is an edited ``old.model()``. What still suits is taken over, so drop `old` after.

        With a `pooled_eps_factor`, every request that could be sampled must come with thresholds, or be rough.
        """
        self._pooled_eps_factor: float | None = old._pooled_eps_factor if old else pooled_eps_factor
        self.kernel = model.kernel
        self.settings = model.settings
        self.key = model.key
        self.columns = model.columns
        self.robustness = model.robustness
        self.domain = model.domain
        self.bandwidth = model.bandwidth
        self.dims = model.snapshot.points.shape[1]
        self._recentring = Recentring()
        self._stream: np.ndarray = NO_STREAM
        if self.robustness.strategy == "resample":
            self._stream = old._stream if old else np.array([secret or secrets.randbits(63), 1], np.int64)
            mend_after_fork(self)
        self.folded_spreads = [float(self.bandwidth.spreads[fold.column]) for fold in self.domain.folds]
        # This many of a query's nearest images share the chance of failure and the floor.
        self.sampled_images = 3 ** min(len(self.domain.folds), 3)
        may_refuse = self.settings.method != "auto" or self.robustness.strategy == "median"
        if old:
            self.stored: DeferredContents = old.stored.with_bandwidth(self.bandwidth)
        else:
            window = self.settings.window
            self.stored = DeferredContents(model.snapshot, self.bandwidth, window, self.domain, origin, not may_refuse)
        if old or may_refuse:
            self.planner = self._new_planner()
        if old and old.contents.store is self.contents.store:
            self.planner.inherit(old.planner)

    @cached_property
    def contents(self) -> Contents:
        return self.stored.contents

    @cached_property
    def planner(self) -> Planner:
        """Readers may race to make the planner, and all of them keep what the first one stored."""
        return vars(self).setdefault("planner", self._new_planner())

    def _new_planner(self) -> Planner:
        settings = self.settings
        share = self.sampled_images
        if share > 1:
            settings = settings.for_added_sums()
            settings = dataclasses.replace(
                settings,
                eps=settings.eps * _IMAGES_EPS,
                delta=settings.delta / share,
                min_density=settings.min_density / share,
            )
        problem = Problem(self.contents, self.kernel, settings, self.key, self._stream)
        problem.pooled_eps_factor = self._pooled_eps_factor
        if self.robustness.strategy == "median":
            return MedianPlanner(problem, self.robustness.copies)
        return Planner(problem)

    @property
    def plan(self) -> Plan:
        """The planner's choices, or none if nothing has been asked yet."""
        if "planner" not in vars(self):
            return Plan()
        with self.planner.building:
            return Plan(dict(self.planner.plan.choices), self.planner.plan.changes_left)

    def after_fork(self) -> None:
        self._stream[0] = secrets.randbits(63)

    def with_settings(self, **changes: Any) -> Density:
        """Return a density that shares these points, and the methods that suit. Only one of the two may change."""
        settings = dataclasses.replace(self.settings, **changes)
        without_points = self.model(np.empty(0, np.uint32))
        return Density(without_points._replace(settings=settings), old=self)

    def model(self, slots: np.ndarray | None = None) -> Model:
        """Return a copy of everything that fixes the answers: with all the points, or those in some slots."""
        rest = self.kernel, self.settings, self.key, self.domain, self.columns, self.robustness
        return Model(self.contents.snapshot(slots), self.contents.bandwidth, *rest)

    @property
    def nbytes(self) -> int:
        return self.contents.nbytes + self.planner.nbytes + self._recentring.nbytes

    @cached_property
    def log_normaliser(self) -> float:
        """What turns a log mean kernel value into a log density, by subtraction."""
        return log_normaliser(self.kernel, self.bandwidth)

    def apply(self, edit: Callable[..., Change | None], *arguments: Any, left: Left = NONE_FOLLOWED) -> None:
        """Call a method of `Contents` that changes it, and let the methods follow."""
        self._recentring.forget()
        planner = self.planner
        if change := edit(self.contents, *arguments):
            planner.follow(change, left)

    def write_one(self, slot: int, point: np.ndarray, weight: float | None) -> None:
        """Write a point that `Contents.is_ready` to a slot, with no arrays and with one compiled call for an index.

        A point with a weight is a new one. Otherwise it replaces the point in its slot. This takes a third of the
        time of `apply`.
        """
        contents = self.contents
        planner = self.planner
        change = None if planner.can_move() else contents.change_of(slot)  # an index needs no old values
        if weight is None:
            contents.update_one(slot, point)
        else:
            contents.insert_one(slot, point, weight)
        if change or not planner.move(slot):
            planner.follow(change or contents.change_of(slot))

    def imprecise(self, rows: np.ndarray) -> np.ndarray:
        """Return the numbers of the rows that whitening has rounded too much. Nearly always there is none."""
        low, high = self.contents.coordinates.imprecise(self.settings.eps)
        if high <= low:
            return np.empty(0, np.intp)
        sizes = np.abs(rows).max(1)
        return np.flatnonzero((low < sizes) & (sizes < high))

    def answer(self, request: Request) -> Answers:
        """Return the logs of weighted sums of kernel values."""
        rows = self.contents.query_rows(request.queries)
        imprecise = self.imprecise(rows)
        if len(imprecise):
            answers = request.zero_answers()
            sharp = np.delete(np.arange(len(rows)), imprecise)
            answers.put(sharp, self.planner.answer(request.take(sharp, rows[sharp])._replace(report=request.report)))
            recentred = request.take(imprecise)._replace(report=request.report)
            answers.put(imprecise, self._recentring.answer(self.planner.problem, recentred))
        else:
            answers = self.planner.answer(request._replace(queries=rows))
        if answers.means is None or not request.wants_gradients:
            return answers
        return answers._replace(means=self.contents.coordinates.gradients(answers.means))

    def surely_reached(self, request: Request) -> np.ndarray:
        """Return a mask of the queries whose sums are shown, at little cost, to reach their goals."""
        rows = np.require(self.contents.coordinates.to_rows(request.queries, "Q"), requirements=["C", "A", "W"])
        reached = self.planner.surely_reached(request._replace(queries=rows))
        reached[self.imprecise(rows)] = False
        return reached

    def answer_whitened(self, query: np.ndarray) -> float:
        """Return one query's log sum under a matrix bandwidth, or NaN to leave the query to `answer`."""
        rows = self.contents.coordinates.whitened(query[None])
        is_valid = (np.abs(rows[0]) <= self.contents.store.limits).all()
        return self.planner.answer_one(rows[0]) if is_valid and not len(self.imprecise(rows)) else math.nan
