"""What is asked of a density, and what comes back. Every layer, from an estimate down to a method, uses these two."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.limits import require_memory
from .._engine.store import STEP

Report = Callable[[int], object]  # is told of each amount of work done
Picked = np.ndarray | slice  # some of a request's queries: their numbers, a mask or a slice
# The fields that one query at a time can honour. Setting any other makes a request go as a whole.
_SIMPLE_FIELDS = frozenset({"queries", "log_slacks", "deterministic", "report"})


def no_progress(done: int) -> None:
    """Stand in for a progress bar."""


def blank_values(slots: int, columns: int) -> np.ndarray:
    """Return zeros to fill with a request's values. Spare rows follow the slots', since routines read whole vectors."""
    require_memory(8 * (slots + STEP) * columns, "the values")
    return np.zeros((slots + STEP, columns))


class Request(NamedTuple):
    """Queries, with the options for their sums. docs/architecture.md says how to add a kind of query as a field."""

    queries: np.ndarray  # (m, d) in the coordinates of the layer that is asked
    # A sum covers all the points, unless one of these two fields narrows it. Neither goes with `wants_gradients`.
    excluded: np.ndarray | None = None  # (m,) int64: the slot that each sum leaves out
    # (m, 2) int64: the slots at which each sum starts and stops, for points that have never changed. No range may
    # start after another one stops. Ranges are always scanned.
    ranges: np.ndarray | None = None
    # (m,) the log of an absolute error that each sum of kernel values may have beside its relative one, because it is
    # one small term of a larger sum. That makes small sums cheap.
    log_slacks: np.ndarray | None = None
    # (m,) the log of the threshold at which an index must sample each sum, because others share it. The sum has no
    # error bound of its own, and no answer if the index gives up.
    log_thresholds: np.ndarray | None = None
    most_rows: int = 0  # that a search may read before it gives up; 0 leaves that to the index
    is_rough: bool = False  # whether a guess will do, which is usually within a fifth
    # (m,) the log of a finite goal for each sum, if all that is wanted is which side of it the sum is on. An answer
    # may then be any number on the right side. Goals go with no means, and with no ranges.
    log_goals: np.ndarray | None = None
    needs_tails: bool = False  # whether `min_density` must not apply
    is_rest_of_batch: bool = False  # whether a batch's method should answer, however few queries are left
    # Either of the next two asks for *means*, in which each point counts by its term, and `min_density` does not apply.
    wants_gradients: bool = False  # of the logs, which are the means of the points' own gradients
    # (slots, k) float64 from `blank_values`: what each slot's point carries. They do not go with `ranges`.
    values: np.ndarray | None = None
    # Whether the means must be added up in float64 whatever `eps` is, because their small differences will be used.
    needs_float64: bool = False
    deterministic: bool = False  # whether nothing may be sampled. `min_density` then does not apply
    report: Report = no_progress

    @property
    def is_simple(self) -> bool:
        """Whether it asks only for sums over all the points, which is all that `answer_one` can give."""
        defaults = self._field_defaults
        return all(getattr(self, name) is defaults[name] for name in defaults.keys() - _SIMPLE_FIELDS)

    @property
    def needs_scan(self) -> bool:
        """Whether only the scan can serve it, so that the planner should not choose or build a method for it."""
        return self.ranges is not None

    @property
    def width(self) -> int:
        """How many means it asks for at each query."""
        if self.values is not None:
            return self.values.shape[1]
        return self.queries.shape[1] if self.wants_gradients else 0

    @property
    def ignores_floor(self) -> bool:
        """Whether each sum must keep its relative error even below `min_density`, as the divisor of a mean must."""
        return self.needs_tails or self.width > 0

    def take(self, picked: Picked, queries: np.ndarray | None = None) -> Request:
        """Return the request for some of the queries, or for new `queries` in their place, with no progress reports."""
        if queries is None and isinstance(picked, np.ndarray) and picked.dtype != bool:
            queries = self.queries.take(picked, 0)  # which copies short rows several times as fast as indexing does
        return self._replace(
            queries=self.queries[picked] if queries is None else queries,
            excluded=None if self.excluded is None else self.excluded[picked],
            ranges=None if self.ranges is None else self.ranges[picked],
            log_slacks=None if self.log_slacks is None else self.log_slacks[picked],
            log_thresholds=None if self.log_thresholds is None else self.log_thresholds[picked],
            log_goals=None if self.log_goals is None else self.log_goals[picked],
            report=no_progress,
        )

    def zero_answers(self) -> Answers:
        """Return answers of the right shape, with every sum 0."""
        count = len(self.queries)
        return Answers(np.full(count, -np.inf), np.zeros((count, self.width)) if self.width else None)

    def in_blocks(self, size: int, answer: Callable[[Request], Answers]) -> Answers:
        """Answer so many queries at a time, and report each block."""
        if 0 < len(self.queries) <= size:
            answers = answer(self._replace(report=no_progress))
            self.report(len(self.queries))
            return answers
        answers = self.zero_answers()
        for first in range(0, len(self.queries), size):
            picked = slice(first, first + size)
            block = self.take(picked)
            answers.put(picked, answer(block))
            self.report(len(block.queries))
        return answers


class Answers(NamedTuple):
    """The answers to a request. NaN stands for no answer: whoever asked must hand that query on, or refuse it."""

    logs: np.ndarray  # (m,) of the sums or, from an estimate, of the densities
    means: np.ndarray | None = None  # (m, width) of the gradients or the values, if asked for. 0 where a sum is 0

    def put(self, picked: Picked, other: Answers) -> None:
        """Replace some of the answers."""
        self.logs[picked] = other.logs
        if self.means is not None:
            self.means[picked] = other.means

    def complete(self, request: Request, fallback: Callable[[Request], Answers]) -> Answers:
        """Hand the queries that have no answer on to a fallback, and return these answers with the gaps filled."""
        left = np.isnan(self.logs)
        if left.any():
            self.put(left, fallback(request.take(left)))
        return self

    def add(self, picked: np.ndarray, other: Answers, may_repeat: bool = True) -> None:
        """Add other sums to those of some numbered queries. Each mean counts by its share of the new sum."""
        logs = self.logs
        means = self.means
        if means is None and not may_repeat:
            logs[picked] = _log_add(logs[picked], other.logs)
            return
        tops = np.maximum(logs, -1e308)
        with np.errstate(invalid="ignore"):  # a sum with no answer leaves its total with none
            np.maximum.at(tops, picked, other.logs)
        old_terms = np.exp(logs - tops)
        new_terms = np.exp(other.logs - tops[picked])
        totals = old_terms + np.bincount(picked, new_terms, len(logs))
        with np.errstate(divide="ignore"):
            np.add(tops, np.log(totals), out=logs)
        if means is not None and other.means is not None:
            totals[totals == 0] = 1
            new_shares = new_terms / totals[picked]
            means *= (old_terms / totals)[:, None]
            for j, column in enumerate(other.means.T):
                means[:, j] += np.bincount(picked, new_shares * column, len(logs))


def _log_add(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return ``log(exp(first) + exp(second))``, three times as fast as `numpy.logaddexp`."""
    larger = np.maximum(first, second)
    gaps = np.maximum(np.minimum(first, second) - np.maximum(larger, -1e308), -50)
    return larger + np.log(1 + np.exp(gaps))


def range_totals(values: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Sum values along their last axis over each of a request's ranges.

    The running sums go outwards from a place that all the ranges share, so nothing is subtracted and no digit is lost.
    """
    shared = int(ranges[:, 0].max())
    zero = np.zeros((*values.shape[:-1], 1))
    before = np.concatenate([zero, values[..., :shared][..., ::-1].cumsum(-1)], -1)
    after = np.concatenate([zero, values[..., shared:].cumsum(-1)], -1)
    return before[..., shared - ranges[:, 0]] + after[..., ranges[:, 1] - shared]
