"""What `cells` and `lsh` share outside the engine: scratch, batches, traces and wear."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numba import types

from .._data.contents import Change, Contents
from .._engine.handles.reading import Reading, new_reading
from .._engine.machine.calls import address_of, unchecked
from .._engine.machine.parallel import run, thread_count
from .._engine.machine.state import State, aligned
from .._engine.moves import Move
from .._engine.sampling.averaging import Averager, add_list
from .._engine.sampling.batch import Batch
from .._engine.sampling.ranks import fill_boosts, take_numbers
from .._engine.sampling.state import EXACT, MERGED, SAMPLED, Rule, Search
from .._engine.scans.means import Means, finish, new_means
from .._engine.sketches.sketch import set_bandwidth
from .._engine.store import QUICK_EPS
from . import costs
from .guesses import Guesser
from .kind import Kind
from .method import BATCH, Method, Trace
from .problem import NO_STREAM, Problem
from .request import Answers, Report, Request, no_progress
from .search_rules import EXACT_DROP, Rules

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

# A smaller batch would not repay the NumPy calls that guess its queries' densities.
_GUESSED_BATCH = 128
# Changes that even the smallest index takes before it is rebuilt.
_LEAST_WEAR = 256
# The share of its lifetime at which a rebuild starts: by the end of it, drift can have added half to a query's work.
_WORN = 0.58
# Probes whose work is counted.
_TRIALS = 16
# Scratch for a group of queries is kept between calls if it lists no more points than this.
_KEPT_POINTS = 2**17
# A query's other arrays count as this many points.
_OTHER_ARRAYS = 500
# A rebuild scans for half of a survey's probes at a time, which would otherwise be its longest step.
_PROBES_A_STEP = 16
_ENDLESS = 2**62
# No rank is so small that it adds this many nats to a boost.
_MOST_RANK_NATS = 38.0
# A rebuild takes a step for every so many changes, and so ends within about a tenth of a turnover.
_CHANGES_A_STEP = 8
# The counted work of a step.
_STEP_WORK = 5e5
# Once built, it puts right so many slots for each that changes.
_CATCH_UP = 16


def boosts_of(contents: Contents, key: int, slots: np.ndarray) -> np.ndarray:
    """Return the boosts of slots under a key."""
    boosts = np.empty(len(slots), np.float32)
    fill_boosts(contents.store, key, slots, boosts)
    return boosts


def _joined(search: Search, means: Means, batch: Batch) -> Averager:
    """Make a search add its points to a batch's means. The caller must keep what is returned while the search runs."""
    averager = Averager(search=search, means=means, order=batch.order)
    search.averager = averager.address
    search.add_list = address_of(add_list, Averager._numba_type_, types.int64)
    return averager


class Index(Kind):
    """A structure that finds candidates, with the `Rule` that stops a search.

    Subclasses build `state` and name their routines.
    """

    moves = True
    _search: ClassVar[Any]
    _refresh: ClassVar[Any]
    _move: ClassVar[Any]
    _new_scratch: ClassVar[Any]
    _add_nearby: ClassVar[Any]
    _new_nearby_scratch: ClassVar[Any]

    def __init__(self, problem: Problem, state: Any) -> None:
        self.problem = problem
        self.rule = self.new_rule(problem)
        self.rules = Rules(problem, self.rule, self.misses)
        self._lifetime = max(problem.contents.count, _LEAST_WEAR)
        self._most_wear = _WORN * self._lifetime
        self._guesser = Guesser(problem, self.rule.quota)
        self._adopt(state)
        self._refresh_step = max(1, int(costs.PER_CALL / costs.changed_point(problem.contents.store)))

    @classmethod
    @abstractmethod
    def _new_state(cls, problem: Problem, work: float) -> Iterator[Any]:
        """Yield None after each step of about this much work, and at last the state."""

    @classmethod
    def build(cls, problem: Problem) -> Method:
        *_, state = cls._new_state(problem, costs.PER_CALL)
        index = cls(problem, state)
        index._calibrate()
        return index

    @classmethod
    def survey_in_steps(cls, problem: Problem) -> Iterator[None]:
        survey = problem.survey()
        yield
        while survey.probe(_PROBES_A_STEP):
            yield
        for figure in "squares", "variances":
            getattr(survey, figure)
            yield

    @classmethod
    def build_in_steps(cls, problem: Problem) -> Generator[None, Change, Method]:
        """Build from rows that may change meanwhile, and then put right the slots that did."""
        steps = cls._new_state(problem, _STEP_WORK)
        state = None
        credit = 0.0
        changed = bytearray()
        while state is None:
            change = yield
            changed += change.slots.tobytes()
            credit += len(change.slots) / _CHANGES_A_STEP
            while credit >= 1 and (state := next(steps)) is None:
                credit -= 1
        index = cls(problem, state)
        stale = np.unique(np.frombuffer(changed, np.uint32))
        while True:
            batch, stale = np.split(stale, [_CATCH_UP * len(change.slots)])
            if not index.follow(change._replace(slots=batch[: index._lifetime // 3])):
                return cls.build(problem)
            stale = np.append(batch[index._lifetime // 3 :], stale)
            if not len(stale):
                index._calibrate()
                return index
            change = yield
            if not index.follow(change):
                return cls.build(problem)

    def _calibrate(self) -> None:
        """Tune a new index by trial searches. It must have caught up: a search needs each boost to suit its weight."""

    @classmethod
    def new_rule(cls, problem: Problem) -> Rule:
        settings = problem.settings
        exact = problem.settings.exact
        return Rule(
            store=problem.contents.store,
            kernel=problem.compiled,
            mode=EXACT if exact else SAMPLED,
            quick=settings.eps >= QUICK_EPS and not problem.compiled.bounded and problem.contents.has_float32_rows,
            quota=1 if exact else settings.quota(cls.misses),
            log_min_density=-math.inf if exact else settings.log_min_density,
            log_guess=problem.survey().log_guess,
            stream=NO_STREAM if exact else problem.stream,
        )

    @classmethod
    def forecast(cls, problem: Problem, batch: bool) -> float:
        """Count only the rows that any index must read."""
        survey = problem.survey()
        contents = problem.contents
        if problem.settings.exact:
            rows = survey.share_within(EXACT_DROP) * contents.count
        else:
            quota = problem.settings.quota()
            rows = quota if survey.share_within(0.0) * contents.count > quota else 0
        return rows * costs.row(contents.store, problem.compiled, batch)

    def carry_over(self, problem: Problem) -> Self | None:
        other = copy.copy(self)
        other.problem = problem
        other.rule = self.new_rule(problem)
        other.rules = Rules(problem, other.rule, self.misses)
        other._guesser = Guesser(problem, other.rule.quota)
        other._adopt(self.state.replace(frame=self.state.frame.replace()))
        set_bandwidth(other.state.frame, problem.compiled)
        return other

    def reading(self, wants_gradients: bool) -> Reading:
        dims = self.problem.contents.dims
        rule = (
            self.rules.for_means(Request(np.empty((1, dims)), wants_gradients=True)) if wants_gradients else self.rule
        )
        if rule is None:
            return self.problem.scanner.reading(wants_gradients)
        scratch = self._new_scratch(self.state, rule, 1)
        solo = scratch.solo
        if self.rule.mode == EXACT and not rule.keeps_all:
            solo.floors = np.empty(1)
        if not wants_gradients:
            return new_reading(self._search, solo, scratch)
        means = new_means(rule.store, rule.kernel, None, aligned((1, dims), np.float64))
        return new_reading(self._search, solo, scratch, _joined(scratch.search, means, solo), means=means)

    def mover(self) -> tuple[Dispatcher, State]:
        return self._move, self.state

    @property
    def nbytes(self) -> int:
        return self.state.nbytes + self.state.frame.nbytes

    @property
    def rough_cost(self) -> float:
        return costs.SEARCH + self.rule.quota * costs.row(self.rule.store, self.rule.kernel, True)

    @property
    def worn(self) -> bool:
        return self.state.wear > self._most_wear

    @property
    def highest_boost(self) -> float:
        return self.problem.contents.log_total + _MOST_RANK_NATS

    def typical_cost(self, batch: bool) -> float:
        return self._tried_costs.get(batch) or Index.cost(self, batch)

    def near_finder(self) -> tuple[Dispatcher, Callable[[], State]]:
        return self._add_nearby, partial(self._new_nearby_scratch, self.state)

    def follow(self, change: Change) -> bool:
        slots = change.slots
        if 3 * len(slots) > self._lifetime:
            return False
        step = self._refresh_step
        if len(slots) <= step:
            return self._refresh(self.state, self.rule.store, slots)
        pieces = (slots[first : first + step] for first in range(0, len(slots), step))
        return all(self._refresh(self.state, self.rule.store, piece) for piece in pieces)

    def _adopt(self, state: Any) -> None:
        """Take a state, with no idle scratch yet. That is listed by rule, and by group size or minus team size."""
        self.state = state
        self._idle = defaultdict[tuple[Rule, int], list[Any]](list)
        self._tried_costs: dict[bool, float] = {}  # by whether they are for a batch

    def move(self, slot: int) -> int:
        routine, job = self._mover
        return routine(self.state, job, slot)

    @cached_property
    def _mover(self) -> tuple[Any, Move]:
        job = Move(store=self.rule.store, slots=np.empty(1, np.uint32))
        job.most_wear = self._most_wear
        return unchecked(self._move, self.state, job, 0), job

    @cached_property
    def _search_quickly(self) -> Any:
        scratch = self.scratch()
        return unchecked(self._search, scratch.solo, scratch)

    def scratch(self, size: int = 1, rule: Rule | None = None) -> Any:
        """Take scratch for so many queries at once, from the idle ones if there is any."""
        rule = rule or self.rule
        try:
            return self._idle[rule, size].pop()
        except IndexError:
            return self._new_scratch(self.state, rule, size)

    def answer_one(self, query: np.ndarray, log_slack: float = -math.inf) -> float:
        scratch = self.scratch()
        solo = scratch.solo
        solo.queries[0] = query
        solo.cursor[0] = 0
        answer = self._search_quickly(solo, scratch)
        self._idle[self.rule, 1].append(scratch)
        return answer

    def _arrange(self, queries: np.ndarray, rule: Rule) -> tuple[np.ndarray, int]:
        """Return the order to answer a batch in, and how many queries to take at once."""
        return np.arange(len(queries), dtype=np.int64), 1

    def answer(self, request: Request) -> Answers:
        scanner = self.problem.scanner
        is_pooled = request.log_thresholds is not None and self.rule.mode == SAMPLED
        rule = self.rules.fixed if is_pooled else self.rules.of(request)
        if rule is None:
            return scanner.answer(request)
        answers = request.zero_answers()
        means = None if answers.means is None else new_means(rule.store, rule.kernel, request.values, answers.means)
        floors = request.log_thresholds if is_pooled else self.rules.floors(request, rule)
        patience = request.most_rows or self._patience(request, rule)
        batch = Batch(queries=request.queries, excluded=request.excluded, floors=floors, log_goals=request.log_goals)
        answers = answers._replace(logs=self._run(batch, rule, request.report, patience, means)[0])
        if means:
            finish(means)
        return answers if is_pooled else answers.complete(request, scanner.answer)

    def _patience(self, request: Request, rule: Rule) -> float:
        """Return how many rows a search may read before it gives up, and leaves its query to the scan.

        "auto" chose the index by its probes, and a batch may be unlike them.
        """
        scanner = self.problem.scanner
        is_scan_slow = self.rule.mode == EXACT and request.log_slacks is not None
        if is_scan_slow or len(request.queries) < BATCH or self.problem.settings.method != "auto":
            return _ENDLESS
        scan = scanner.means.cost(request) if request.width else scanner.cost(True)
        return max(2 * scan / costs.row(rule.store, rule.kernel, True), 16 * rule.quota)

    def curves(self, queries: np.ndarray, quota: float, floors: np.ndarray, steps: int) -> tuple[np.ndarray, int]:
        """Search down to a quota or to floors. Return the rows of `write_curve`, and the rows of points read."""
        batch = Batch(queries=queries, floors=floors, curves=np.empty((len(queries), steps + 1)))
        rule = self.rule.replace(quota=quota, log_min_density=-math.inf)
        _, rows_read = self._run(batch, rule, no_progress, _ENDLESS)
        return batch.curves, rows_read

    def _guess(self, batch: Batch, rule: Rule) -> None:
        """Give each query of a batch its own first guess, where that pays."""
        guesses = self._guesser.log_guesses(batch.queries, rule.log_guess)
        if guesses is not None:
            batch.log_guesses = guesses

    def _run(
        self, batch: Batch, rule: Rule, report: Report, patience: float, means: Means | None = None
    ) -> tuple[np.ndarray, int]:
        queries = batch.queries
        rows_read = 0
        batch.order, batch.group = self._arrange(queries, rule)
        if len(queries) >= _GUESSED_BATCH and rule.log_guess > -math.inf:
            self._guess(batch, rule)
        batch.first_number = take_numbers(rule.stream, len(queries))
        batch.pause_at = int(costs.PER_CALL)
        batch.cursor = np.zeros(1, np.int64)
        batch.answers = np.full(len(queries), np.nan)  # a query that is out of range leaves its group unanswered
        tasks = thread_count(len(queries) >= costs.SERIAL_SEARCHES)
        listed = rule.quota if rule.mode == SAMPLED else 0
        is_lasting = not hasattr(batch, "curves")  # whose rule is made for one call
        kept = is_lasting and (batch.group == 1 or batch.group * (listed + _OTHER_ARRAYS) <= _KEPT_POINTS)
        size = 1 << (batch.group - 1).bit_length()
        scratches = [
            self.scratch(size, rule) if kept else self._new_scratch(self.state, rule, batch.group) for _ in range(tasks)
        ]
        averagers = [_joined(scratch.search, means, batch) for scratch in scratches if means]
        while (done := int(batch.cursor[0])) < len(queries):
            for scratch in scratches:
                scratch.search.effort = 0
                scratch.search.rows_read = 0
                scratch.search.patience = patience
            run(self._search, batch, scratches)
            report(min(int(batch.cursor[0]), len(queries)) - done)
            rows_read += sum(scratch.search.rows_read for scratch in scratches)
        for averager in averagers:
            averager.search.add_list = 0
        if kept:
            for scratch in scratches:
                scratch.search.patience = _ENDLESS
            self._idle[rule, size] += scratches
        return batch.answers, rows_read

    def trace(self, query: np.ndarray) -> Trace:
        scratch = self.scratch()
        scratch.solo.queries[0] = query
        scratch.solo.cursor[0] = 0
        answer = self._search(scratch.solo, scratch)
        search = scratch.search
        found = slice(search.found[0])
        slots = search.slots[0, found][search.priorities[0, found] >= search.levels[0]]
        if self.rule.mode == EXACT or MERGED in slots:  # the search has summed points without keeping them
            slots = self.problem.contents.weighty_slots()
        trace = Trace(answer, slots, int(search.touched[0]), int(search.evaluations[0]))
        self._idle[self.rule, 1].append(scratch)
        return trace

    def cost(self, batch: bool) -> float:
        survey = self.problem.survey()
        rule = self.rule.replace(stream=np.ones(2, np.int64) if len(self.rule.stream) else self.rule.stream)
        scratch = self._new_scratch(self.state, rule, 1)
        count = min(_TRIALS, len(survey.probes))
        probes = Batch(
            queries=survey.probes, order=np.arange(count, dtype=np.int64), excluded=survey.probe_slots, group=1
        )
        if batch:
            self._guess(probes, rule)
        probes.pause_at = _ENDLESS
        probes.cursor = np.zeros(1, np.int64)
        probes.answers = np.empty(count)
        self._search(probes, scratch)
        work = scratch.search.effort * costs.sketch_vector(batch)
        work += scratch.search.rows_read * costs.row(rule.store, rule.kernel, batch)
        self._tried_costs[batch] = costs.SEARCH + work / count
        return self._tried_costs[batch]
