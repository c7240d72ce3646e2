"""What `cells` and `lsh` share outside the engine: scratch, batches, traces and wear."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from .._contents import Contents
from .._engine.batch import Batch
from .._engine.estimator import SAMPLED, Rule
from .._engine.parallel import run, thread_count
from .._engine.ranks import fill_boosts, take_numbers
from .._engine.sketch import set_bandwidth
from .._settings import Settings
from . import costs
from .method import Advance, Trace, no_progress
from .survey import Survey

# A smaller batch is over before other threads have woken.
_SERIAL_BATCH = 8
# Changes that even the smallest index takes before it is rebuilt.
_LEAST_WEAR = 256
# Probes whose work is counted.
_TRIALS = 16
_ENDLESS = 2**62


def boosts_of(contents: Contents, key: int, slots: np.ndarray) -> np.ndarray:
    """Return the boosts of slots under a key."""
    boosts = np.empty(len(slots), np.float32)
    fill_boosts(contents.store, key, slots, boosts)
    return boosts


class Index:
    """An index with the rule that it answers by. Subclasses build `state` and name their kernels."""

    name: str
    _answer: ClassVar[Any]
    _refresh: ClassVar[Callable[..., bool]]
    _new_scratch: ClassVar[Callable[..., Any]]

    def __init__(self, contents: Contents, state: Any, rule: Rule) -> None:
        self.contents, self.state, self._lifetime = contents, state, max(contents.count, _LEAST_WEAR)
        self.rule, self._idle = rule, list[Any]()
        self._refresh_step = max(1, int(costs.PER_CALL / (3000 + 40 * contents.dims)))

    def with_rule(self, contents: Contents, rule: Rule, settings: Settings) -> Index:
        """Return an index over the same arrays that answers by another rule, with any kernel and width."""
        other = copy.copy(self)
        other.state = self.state.replace(frame=self.state.frame.replace())
        other.contents, other.rule, other._idle = contents, rule, []
        set_bandwidth(other.state.frame, rule.kernel)
        return other

    @property
    def nbytes(self) -> int:
        return self.state.nbytes + self.state.frame.nbytes

    def refresh(self, slots: np.ndarray) -> bool:
        """Follow a change of some slots. Return False if the index should be built again instead."""
        if self.state.wear + 3 * len(slots) > self._lifetime:
            return False
        step = self._refresh_step
        for first in range(0, len(slots), step):
            if not type(self)._refresh(self.state, self.rule.store, slots[first : first + step]):
                return False
        return True

    def scratch(self) -> Any:
        """Take scratch for single queries, from the idle ones if there is any."""
        try:
            return self._idle.pop()
        except IndexError:
            return type(self)._new_scratch(self.state, self.rule, 1)

    def one(self, query: np.ndarray) -> float:
        scratch = self.scratch()
        answer = self._answer_with(scratch, query)
        self._idle.append(scratch)
        return answer

    def _answer_with(self, scratch: Any, query: np.ndarray) -> float:
        solo = scratch.solo
        solo.queries[0], solo.cursor[0] = query, 0
        return type(self)._answer(solo, scratch)

    def _arrange(self, queries: np.ndarray, rule: Rule) -> tuple[np.ndarray, int]:
        """Return the order to answer a batch in, and how many queries to take at once."""
        return np.arange(len(queries)), 1

    def many(
        self, queries: np.ndarray, excluded: np.ndarray, advance: Advance, patience: float = _ENDLESS
    ) -> np.ndarray:
        """Answer a batch. A query that reads more than `patience` rows gets NaN."""
        return self._run(Batch(queries=queries, excluded=excluded), self.rule, advance, patience)[0]

    def curves(
        self, queries: np.ndarray, excluded: np.ndarray, quota: float, floors: np.ndarray, steps: int
    ) -> tuple[np.ndarray, int]:
        """Search down to a quota or to floors. Return the rows of `write_curve`, and the rows of points read."""
        batch = Batch(queries=queries, excluded=excluded, floors=floors, curves=np.empty((len(queries), steps + 1)))
        return batch.curves, self._run(batch, self.rule.replace(quota=quota), no_progress, _ENDLESS)[1]

    def _run(self, batch: Batch, rule: Rule, advance: Advance, patience: float) -> tuple[np.ndarray, int]:
        queries, rows_read = batch.queries, 0
        batch.order, batch.group = self._arrange(queries, rule)
        batch.first_number, batch.pause_at = take_numbers(rule.stream, len(queries)), int(costs.PER_CALL)
        batch.cursor, batch.answers = np.zeros(1, np.int64), np.empty(len(queries))
        tasks = thread_count(len(queries) >= _SERIAL_BATCH)
        idle = self._idle if batch.group == 1 and rule is self.rule else None
        scratches = [
            type(self)._new_scratch(self.state, rule, batch.group) if idle is None else self.scratch()
            for _ in range(tasks)
        ]
        while (done := int(batch.cursor[0])) < len(queries):
            for scratch in scratches:
                scratch.search.effort, scratch.search.rows_read, scratch.search.patience = 0, 0, patience
            run(type(self)._answer, batch, scratches)
            advance(min(int(batch.cursor[0]), len(queries)) - done)
            rows_read += sum(scratch.search.rows_read for scratch in scratches)
        if idle is not None:
            for scratch in scratches:
                scratch.search.patience = _ENDLESS
            idle += scratches
        return batch.answers, rows_read

    def trace(self, query: np.ndarray, floored: bool) -> Trace:
        scratch, rule = self.scratch(), self.rule
        scratch.search.rule = (
            rule if floored or rule.log_min_density == -math.inf else rule.replace(log_min_density=-math.inf)
        )
        answer, search = self._answer_with(scratch, query), scratch.search
        if rule.mode == SAMPLED:
            level, found = float(search.levels[0]), slice(search.found[0])
            slots = search.slots[0, found][search.priorities[0, found] >= level]
        else:
            level, slots = -math.inf, self.contents.weighty_slots()
        trace = Trace(answer, level, slots, int(search.touched[0]), int(search.evaluations[0]))
        search.rule = rule
        self._idle.append(scratch)
        return trace

    def trial(self, survey: Survey, batch: bool) -> float:
        """Return the counted work of a typical query."""
        rule = self.rule.replace(stream=np.array([1, 1]) if len(self.rule.stream) else self.rule.stream)
        scratch, count = type(self)._new_scratch(self.state, rule, 1), min(_TRIALS, len(survey.probes))
        probes = Batch(queries=survey.probes, order=np.arange(count), excluded=survey.probe_slots, group=1)
        probes.pause_at, probes.cursor, probes.answers = _ENDLESS, np.zeros(1, np.int64), np.empty(count)
        type(self)._answer(probes, scratch)
        work = scratch.search.effort * costs.sketch_vector(batch)
        return costs.SEARCH + (work + scratch.search.rows_read * costs.row(rule.store, rule.kernel, batch)) / count
