"""Choosing a method by counted work, building it, and keeping it in step with the contents."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._data.contents import Change
from .._engine.machine.forks import BUILDING, new_lock
from .._engine.moves import DECLINED, FOLLOWED
from .._methods import METHODS, costs, small_jobs
from .._methods.kind import Kind
from .._methods.method import BATCH, Method, Trace
from .._methods.problem import Problem
from .._methods.request import Answers, Request
from .._methods.screening import surely_reached
from .._options.kernels import AnyKernel
from .._options.settings import Settings
from .choosing import choose_now
from .rebuild import Rebuild

# "auto" chooses again after this share of the points has changed.
_CHANGES_A_CHOICE = 0.75
# Up to this many queries cost less one by one than the setting up of a batch does.
_ONE_BY_ONE = 4
# For each method that followed a change as it was made, the part that is left, or None if it must be built again.
Left = Mapping[Method, Change | None]
NONE_FOLLOWED: Left = {}


@dataclass
class Plan:
    """The choices that `auto` has made. They are saved, because the answers depend on them."""

    choices: dict[bool, str] = field(default_factory=dict)  # by whether the call is a batch
    changes_left: int = 0  # until they are made again


def usable(name: str, settings: Settings, strategy: str | None) -> bool:
    """Tell whether a method can keep the guarantee of these settings."""
    kind = METHODS[name]
    return (kind.exact or not settings.exact) and strategy not in kind.refusals


def serving(names: Iterable[str], settings: Settings, strategy: str | None, kernel: AnyKernel, dims: int) -> list[str]:
    """Return those of some methods that are usable, and that suit a kernel in this many dimensions."""
    return [name for name in names if usable(name, settings, strategy) and not METHODS[name].unsuited(kernel, dims)]


class Planner:
    """Answers queries over a problem. Many threads may ask at once: the first builds what they need."""

    copies: int | None = None  # that vote on each answer

    def __init__(self, problem: Problem, allowed: Callable[[type[Kind]], bool] = lambda kind: True) -> None:
        """Under "auto", only the `allowed` methods are tried."""
        self.problem = problem
        self.contents = problem.contents
        self.plan = Plan()
        asked = problem.settings.method
        shape = (problem.kernel, problem.contents.dims)
        if asked != "auto" and (reason := METHODS[asked].unsuited(*shape)):
            raise ValueError(f"method {asked!r} cannot be used: {reason}; 'auto' and 'cells' are accepted")
        strategy = "resample" if len(problem.stream) else None
        names = serving(METHODS, problem.settings, strategy, *shape)
        self._kinds = [METHODS[name] for name in names if allowed(METHODS[name])]
        self._backup: Planner | None = None
        self._scanned = 0.0  # work that exact scans have done and an index might have saved
        self.building = new_lock(BUILDING)
        self._reset()

    def _reset(self) -> None:
        version = self.contents.version
        self._version = -1
        self.problem.reset()
        self._built: dict[str, Method] = {}  # by name
        self._chosen: dict[bool, Method] = {}  # by whether the call is a batch
        self._rebuild: Rebuild | None = None
        self._version = version

    def inherit(self, other: Planner) -> None:
        """Take over what a planner for the same store has built, where it suits these settings."""
        alike = other.problem.settings.exact == self.problem.settings.exact
        if alike or not self.problem.settings.exact:  # many rough sums are no sign that many exact ones will follow
            self._scanned = other._scanned
        if other._version == self._version and alike and self.contents.total:
            carried = {
                name: method.carry_over(self.problem)
                for name, method in other._built.items()
                if isinstance(method, Kind)
            }
            self._built = {name: method for name, method in carried.items() if method}

    @property
    def nbytes(self) -> int:
        backup = self._backup.nbytes if self._backup else 0
        return self.problem.compiled.nbytes + backup + sum(method.nbytes for method in self._built.values())

    def method(self, batch: bool) -> Method:
        """Return the method for a kind of call, building what it needs."""
        batch = batch or self.problem.is_pooled
        if self._version == self.contents.version and (method := self._chosen.get(batch)):
            return method
        with self.building:
            if self._version != self.contents.version:
                self._reset()
            if batch not in self._chosen:
                if self.is_small_job():
                    return self.problem.numpy_scanner()
                if self._scans_for_now():
                    return self.problem.scanner
                self._chosen[batch] = self._build(self._choose(batch))
            return self._chosen[batch]

    def prepare(self) -> None:
        """Build a forced method now, so that a refusal comes at once."""
        if self.problem.settings.method != "auto" and self.contents.total:
            self.method(False)

    def answer(self, request: Request) -> Answers:
        """Answer a request by the method that suits it, and what that leaves by the backup."""
        count = len(request.queries)
        if not count:
            return request.zero_answers()
        if request.needs_scan:
            return (self.problem.numpy_scanner() if self.is_small_job() else self.problem.scanner).answer(request)
        if request.deterministic and not self._is_deterministic(count):
            return self.backup().answer(request)
        if count <= _ONE_BY_ONE and request.is_simple:
            request.report(count)
            slacks = [-math.inf] * count if request.log_slacks is None else request.log_slacks.tolist()
            return Answers(np.array(list(map(partial(Planner.answer_one, self), request.queries, slacks))))
        method = self.expecting(max(count, BATCH * request.is_rest_of_batch))
        answers = method.answer(request)
        return answers.complete(request, lambda left: self.backup().answer(left)) if method.partial else answers

    def answer_one(self, query: np.ndarray, log_slack: float = -math.inf) -> float:
        """Answer one query without the overhead of a request. A query beyond the store's limits gets no answer."""
        if self._version != self.contents.version or not (method := self._chosen.get(False)):
            if not self._chosen:
                self._scanned += self.problem.scanner.cost(False) + costs.SEARCH
            method = self.method(False)
        answer = method.answer_one(query, log_slack)
        return self.backup().answer_one(query) if method.partial and math.isnan(answer) else answer

    def surely_reached(self, request: Request) -> np.ndarray:
        """Return a mask of the queries whose sums a screen shows to reach their goals. They may be float32."""
        count = len(request.queries)
        if not (count and self.has_screens(count)):
            return np.zeros(count, bool)
        may_sample = not (self.problem.settings.exact or self.copies)
        return surely_reached(self.problem, self.method(count >= BATCH), request, may_sample)

    def has_screens(self, queries: int) -> bool:
        """Count so many queries as work done, and tell whether screens could save any. A lattice is as fast as they."""
        return not (self.expecting(queries).partial or self.is_small_job())

    def highest_pooled_boost(self) -> float | None:
        """Return a bound on the points' boosts if its sums are pooled and sampled, and otherwise None."""
        if not self.problem.is_pooled or self.problem.settings.exact:
            return None
        return self.method(True).highest_boost

    def is_quick_alone(self) -> bool:
        """Tell whether a single query is known to be answered too soon for a screen to pay."""
        method = self._chosen.get(False)
        if method is None or method.misses or self._version != self.contents.version:
            return False  # with misses, the bound needs a choice of route that reads no hashes
        return method.partial or method.typical_cost(False) < costs.LEAST_SCREENED

    def likely_cost(self) -> float:
        """Return about what a query of a batch costs now, without building anything."""
        method = self._chosen.get(True) or self._chosen.get(False)
        scan = self.problem.scanner.cost(True)
        return scan if method is None else min(scan, method.rough_cost)

    def expecting(self, queries: int) -> Method:
        """Count so many queries as work done, and return their method, which is built if that now pays."""
        self._scanned += queries * self.problem.scanner.cost(queries >= BATCH)
        return self.method(queries >= BATCH)

    def _is_deterministic(self, queries: int) -> bool:
        """Tell whether a call with this many queries would get answers that are deterministic and have no floor."""
        settings = self.problem.settings
        if settings.exact:
            return True
        if self.copies or settings.min_density:
            return False
        self.expecting(queries)
        method = self._chosen.get(queries >= BATCH)  # while there is none, the call itself may build a random one
        return method is not None and not method.random

    def backup(self) -> Planner:
        """Return the planner for what a partial method leaves. It is exact, so the whole stays deterministic."""
        with self.building:
            if self._backup is None:
                settings = dataclasses.replace(self.problem.settings, eps=0, method="auto")
                problem = dataclasses.replace(self.problem, settings=settings, has_far_queries=True)
                self._backup = Planner(problem, allowed=lambda kind: not kind.partial)
        return self._backup

    def expect_many(self) -> None:
        """Choose and build at the next query, without first waiting to see whether the job is small."""
        self._scanned = math.inf

    def for_handle(self) -> Method:
        """Return the method that compiled code uses, which is there for many single queries."""
        self.expect_many()
        return self.method(False)

    def backup_for_handle(self, is_wanted: bool) -> Method | None:
        """Return the backup's method for compiled code, if it `is_wanted` or is being kept up to date anyway."""
        if is_wanted or (self._backup and False in self._backup._chosen):
            return self.backup().for_handle()
        return None

    def traces(self, query: np.ndarray, batch: bool) -> tuple[str, list[Trace]]:
        """Answer one query, and return the method's name and what each copy of it did."""
        method = self.method(batch)
        trace = method.trace(query)
        if math.isnan(trace.log_sum):
            return self.backup().traces(query, batch)
        return method.name, [trace]

    def follow(self, change: Change, left: Left = NONE_FOLLOWED) -> None:
        """Catch up with one change of the contents. Whatever is left unfinished is rebuilt by the next query."""
        contents = self.contents
        plan = self.plan
        in_use = self._chosen
        current = self._version + 1 == contents.version and self.problem.scanner.store is contents.store
        self._version = -1
        worn = False
        self.problem.forget_survey()
        if self._backup:
            self._backup.follow(change, left)
        plan.changes_left -= len(change.slots)
        due = plan.changes_left < 0 and bool(plan.choices)
        try:
            for method in self._built.values():
                part = left.get(method, change)
                current = current and part is not None and method.follow(part)
                worn = worn or method.worn
            if current and contents.total and (in_use or not due):
                if self._rebuild or due or worn:
                    self._step_rebuild(change)
                self._version = contents.version
                return
            if due:
                plan.choices = {}
                self._scanned = 0.0
            if contents.total:
                for batch in in_use:
                    self.method(batch)
        except MemoryError:  # the change is made, so this call must not fail; the next query tries again
            self._version = -1

    def can_move(self) -> bool:
        """Tell whether the next change of one slot concerns only methods that have `Method.move`."""
        plan = self.plan
        if self._backup or self._rebuild or self.copies or (plan.choices and plan.changes_left < 1):
            return False
        for method in self._built.values():
            if not method.moves:
                return False
        return self._version == self.contents.version and bool(self._built)

    def move(self, slot: int) -> bool:
        """Follow a change of one slot that `can_move` allowed, in one compiled call a method, or return False."""
        result = None
        for method in self._built.values():
            is_first = result is None
            result = method.move(slot)
            if result == DECLINED:
                if is_first:
                    return False
                with contextlib.suppress(MemoryError):
                    result = FOLLOWED if method.follow(self.contents.change_of(slot)) else result
            if result != FOLLOWED:
                break
        self.problem.forget_survey()
        self.plan.changes_left -= 1
        self._version += result == FOLLOWED
        return True

    def _step_rebuild(self, change: Change) -> None:
        """Take a step towards new methods, while the old ones go on answering."""
        if self._rebuild is None or not self._rebuild.keeps_up(change):
            self._rebuild = Rebuild(self.problem, self._kinds, {batch: old.name for batch, old in self._chosen.items()})
        elif self._rebuild.step(change):
            done = self._rebuild
            self._rebuild = None
            self.problem = done.problem
            self._built = {name: method for name, method in done.built.items() if name in done.choices.values()}
            self._chosen = {batch: self._built.get(name, self.problem.scanner) for batch, name in done.choices.items()}
            if self.problem.settings.method == "auto":
                self.plan.changes_left = int(self.contents.count * _CHANGES_A_CHOICE)
                self.plan.choices = done.choices

    def _build(self, name: str) -> Method:
        method = self._built.get(name) or METHODS[name].build(self.problem)
        if method is not self.problem.scanner:
            self._built[name] = method
        return method

    def is_small_job(self) -> bool:
        """Tell whether so little has been asked of so few points that nothing is worth building or compiling yet."""
        undecided = self.problem.settings.method == "auto" and not self.plan.choices
        return undecided and small_jobs.may_be_small_scan(self.contents.count, self._scanned)

    def _scans_for_now(self) -> bool:
        """Exact answers are the same either way, so scan until that has cost more than trying another method would."""
        if self.problem.settings.method != "auto" or not self.problem.settings.exact:
            return False
        return self._scanned <= 2 * min(kind.build_cost(self.problem) for kind in self._kinds)

    def _choose(self, batch: bool) -> str:
        settings = self.problem.settings
        plan = self.plan
        scan = self.problem.scanner.name
        if settings.method != "auto":
            return settings.method if usable(settings.method, settings, None) else scan
        if batch not in plan.choices:
            try:
                choice = choose_now(self.problem, self._kinds, batch, self._build)
            except MemoryError:  # a scan needs none
                choice = scan
            if not plan.choices:
                plan.changes_left = int(self.contents.count * _CHANGES_A_CHOICE)
            plan.choices[batch] = choice
            self._built = {name: method for name, method in self._built.items() if name in plan.choices.values()}
        return plan.choices[batch]
