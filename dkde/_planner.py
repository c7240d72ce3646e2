"""Choosing a method by counted work, building its index, and keeping that index in step with the contents."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._contents import Contents
from ._engine.estimator import EXACT, SAMPLED, Rule
from ._engine.ranks import UNRANKED
from ._engine.store import QUICK_EPS
from ._kernels import AnyKernel
from ._methods import costs
from ._methods.cells import CellsIndex
from ._methods.index import Index
from ._methods.lsh import LshIndex, beats_cells
from ._methods.method import Advance, Method, Trace, no_progress
from ._methods.sampler import Sampler
from ._methods.scanner import Scanner
from ._methods.survey import Survey
from ._settings import Settings

# From this many queries on, a call is a batch, which may have another best method.
BATCH = 16
NO_STREAM = np.empty(0, np.int64)
# An exact search reads points down to about this many nats below the mean kernel value.
_EXACT_DROP = 29.0


@dataclass
class Plan:
    """The choices that `auto` has made. They are saved, because the answers depend on them."""

    choices: dict[bool, str] = field(default_factory=dict)  # by whether the call is a batch
    changes_left: int = 0  # until they are made again


class Planner:
    """Answers queries over some contents.

    `stream` is as in `Rule`, `lock` guards building an index, and a `peer` over the same contents shares its survey.
    """

    def __init__(
        self,
        contents: Contents,
        kernel: AnyKernel,
        settings: Settings,
        key: int,
        lock: Any,
        stream: np.ndarray = NO_STREAM,
        peer: Planner | None = None,
    ) -> None:
        self.contents, self.kernel, self.settings, self.key, self.stream = contents, kernel, settings, key, stream
        self.compiled, self.plan, self._lock = kernel.compile(contents.bandwidth.width2), Plan(), lock
        self._peer = peer
        self._scanned = 0.0  # work that exact scans have done and an index might have saved
        self._reset()

    def _reset(self) -> None:
        version, self._version = self.contents.version, -1
        self._scanner = Scanner(self.contents, self.compiled, self.settings.eps)
        self._indexes: dict[str, Index] = {}
        self._methods: dict[bool, Method] = {}
        self._survey: Survey | None = None
        self._version = version

    def inherit(self, other: Planner) -> None:
        """Take over the indexes of a planner for the same store, where they suit these settings."""
        if other._version == self._version and other.settings.exact == self.settings.exact and self.contents.total:
            rules = {name: self._rule(name) for name in other._indexes}
            for name, index in other._indexes.items():
                if name == "cells" or other.compiled.width2 == self.compiled.width2:
                    self._indexes[name] = index.with_rule(self.contents, rules[name], self.settings)

    @property
    def nbytes(self) -> int:
        methods: set[Method] = {*self._indexes.values(), *self._methods.values()}
        return self.compiled.nbytes + sum(method.nbytes for method in methods)

    def method(self, batch: bool) -> Method:
        """Return the method for a kind of call, building what it needs."""
        if self._version == self.contents.version and (method := self._methods.get(batch)):
            return method
        with self._lock.building:
            if self._version != self.contents.version:
                self._reset()
            if batch not in self._methods:
                if self.settings.method == "auto" and self.settings.exact and not self._index_is_due():
                    return self._scanner
                self._methods[batch] = self._provide(self._choose(batch))
            return self._methods[batch]

    def scan_cost(self, batch: bool) -> float:
        """Return the counted work of scanning for one query."""
        return Scanner(self.contents, self.compiled, self.settings.eps).cost(batch)

    def prepare(self) -> None:
        """Build a forced method's index now, so that a refusal comes at once."""
        if self.settings.method != "auto" and self.contents.total:
            self.method(False)

    def one(self, query: np.ndarray) -> float:
        method = self.method(False)
        if method is self._scanner and not self._methods:
            self._scanned += self._scanner.cost(False)
        return method.one(query)

    def many(self, queries: np.ndarray, excluded: np.ndarray, advance: Advance) -> np.ndarray:
        batch = len(queries) >= BATCH
        self._scanned += len(queries) * self._scanner.cost(batch)
        method = self.method(batch)
        if not (batch and isinstance(method, Index) and self.settings.method == "auto"):
            return method.many(queries, excluded, advance)
        # The probes may be unlike these queries. Give up on any that costs much more than its scan would.
        rows = 2 * self._scanner.cost(True) / costs.row(self.contents.store, self.compiled, True)
        answers = method.many(queries, excluded, advance, max(rows, 16 * method.rule.quota))
        if (hard := np.isnan(answers)).any():
            answers[hard] = self._scanner.many(
                queries[hard], excluded[hard] if len(excluded) else excluded, no_progress
            )
        return answers

    def for_handle(self) -> Scanner | Index:
        """Return the method that compiled code uses, which is there for many single queries."""
        self._scanned = math.inf
        method = self.method(False)
        return method if isinstance(method, Index) else self._scanner

    def traces(self, query: np.ndarray, batch: bool, for_gradient: bool) -> tuple[str, list[Trace]]:
        """Answer one query, and return the method's name and what each copy of the estimator did."""
        method = self.method(batch)
        # Near the edge of a support the slope of log K is unbounded, so a sample by weight says little about it.
        if for_gradient and (self.compiled.bounded or method.name == "sample"):
            method = self._scanner
        return method.name, [method.trace(query, not for_gradient)]

    def follow(self, slots: np.ndarray) -> None:
        """Catch up with one change of the contents. Whatever is left unfinished is rebuilt by the next query."""
        contents, plan, in_use = self.contents, self.plan, self._methods
        current = self._version + 1 == contents.version and self._scanner.store is contents.store
        self._version, self._survey = -1, None
        plan.changes_left -= len(slots)
        if plan.changes_left < 0 and plan.choices:
            plan.choices, current, self._scanned = {}, False, 0.0
        try:
            for index in self._indexes.values():
                current = current and index.refresh(slots)
            if current:
                self._version = contents.version
                return
            self._reset()
            for batch in in_use if contents.total else []:
                self.method(batch)
        except MemoryError:
            self._version = -1

    def _surveyed(self) -> Survey:
        owner = self._peer or self
        if owner._survey is None or owner._survey.version != self.contents.version:
            owner._survey = Survey(self.contents, self.compiled)
        return owner._survey

    def _rule(self, name: str) -> Rule:
        exact = self.settings.exact
        return Rule(
            store=self.contents.store,
            kernel=self.compiled,
            mode=EXACT if exact else SAMPLED,
            quick=self.settings.eps >= QUICK_EPS and not self.compiled.bounded and self.contents.is_plain_single,
            quota=1 if exact else self.settings.quota(misses=name == "lsh"),
            log_min_density=-math.inf if exact else self.settings.log_min_density,
            log_guess=self._surveyed().log_guess,
            stream=NO_STREAM if exact else self.stream,
        )

    def _provide(self, name: str) -> Method:
        if name == "sample":
            return Sampler(self._scanner, self.settings, self.key)
        return self._scanner if name == "scan" else self._index(name)

    def _index(self, name: str) -> Index:
        if name not in self._indexes:
            survey, rule = self._surveyed(), self._rule(name)
            if name == "lsh":
                self._indexes[name] = LshIndex(
                    self.contents, survey, rule, self.key, self.kernel, self.settings.log_miss
                )
            else:
                ranked = not (self.settings.exact or len(self.stream))
                self._indexes[name] = CellsIndex(self.contents, survey, rule, self.key if ranked else UNRANKED)
        return self._indexes[name]

    def _index_is_due(self) -> bool:
        """Exact answers are the same either way, so scan until that has cost more than trying an index would."""
        return self._scanned > 2 * (1e7 + self.contents.count * costs.build_point(self.contents.store))

    def _choose(self, batch: bool) -> str:
        asked, plan = self.settings.method, self.plan
        if asked != "auto":
            return "scan" if self.settings.exact and asked != "cells" else asked
        if batch not in plan.choices:
            try:
                choice = self._cheapest(batch)
            except MemoryError:
                choice = "scan"
            if not plan.choices:
                plan.changes_left = self.contents.count * 3 // 4
            plan.choices[batch] = choice
            self._indexes = {name: index for name, index in self._indexes.items() if name in plan.choices.values()}
        return plan.choices[batch]

    def _cheapest(self, batch: bool) -> str:
        contents, settings = self.contents, self.settings
        scan, row = self._scanner.cost(batch), costs.row(contents.store, self.compiled, batch)
        if scan < 2 * costs.SEARCH:
            return "scan"
        survey = self._surveyed()
        if settings.exact:
            if survey.share_within(_EXACT_DROP) * contents.count * row > scan:
                return "scan"
        elif survey.share_within(0.0) * contents.count > (quota := settings.quota()) and quota * row > scan:
            return "scan"
        elif (
            not len(self.stream)
            and beats_cells(contents, survey, self._rule("lsh"), self.kernel, settings.log_miss, batch) < scan
        ):
            return "lsh"
        return "cells" if self._index("cells").trial(survey, batch) < scan else "scan"
