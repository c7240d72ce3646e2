"""Which `Rule` an index follows for each kind of request, and at which levels its searches may stop."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._engine.sampling.lists import EXACT_SHARE
from .._engine.sampling.state import EXACT, FIXED, SAMPLED, Rule, round_level
from . import costs
from .problem import NO_STREAM, Problem
from .request import Request

# An exact search reads points down to about this many nats below the mean kernel value.
EXACT_DROP = 29.0
# The quota of a rough sum. A sample would often tie with a whole number, and rounding would then decide the level.
_ROUGH_QUOTA = 25.4


class Rules:
    """The rule for plain sums, and those that follow from it. Each is made once, since scratch is kept for each."""

    def __init__(self, problem: Problem, plain: Rule, misses: bool) -> None:
        self._problem = problem
        self.plain = plain
        self._misses = misses
        self._mean_rules: dict[bool, Rule | None] = {}  # by whether they are for gradients

    def of(self, request: Request) -> Rule | None:
        """Return the rule for a request whose sums are not pooled, or None if the scan should answer it."""
        if request.log_goals is not None:
            return self.fixed
        if request.width:
            return self.for_means(request)
        if request.is_rough and self.plain.mode == SAMPLED:
            return self._rough
        return self._tail if request.needs_tails else self.plain

    @cached_property
    def _tail(self) -> Rule:
        return self.plain.replace(log_min_density=-math.inf)

    @cached_property
    def fixed(self) -> Rule:
        return self._tail.replace(mode=FIXED, log_guess=-math.inf)

    @cached_property
    def _rough(self) -> Rule:
        return self._tail.replace(quota=_ROUGH_QUOTA)

    def for_means(self, request: Request) -> Rule | None:
        """Return the rule for a request's means, or None if the scan should give them."""
        if request.wants_gradients not in self._mean_rules:
            self._mean_rules[request.wants_gradients] = self._mean_rule(request.wants_gradients)
        rule = self._mean_rules[request.wants_gradients]
        if rule and rule.mode != self.plain.mode and self._exact_cost > self._problem.scanner.means.cost(request):
            return None
        return rule

    def _mean_rule(self, wants_gradients: bool) -> Rule | None:
        """Return the rule for means of gradients or of values, or None if only the scan can give them."""
        rule = self._tail
        if not wants_gradients and rule.mode == SAMPLED:
            quota = self._problem.settings.value_quota(self._misses)
            return None if quota is None else rule.replace(quota=quota)
        if not (wants_gradients and rule.kernel.bounded):
            return rule
        # Near the edge of a bounded kernel the gradient of log K is unbounded, so a sample by weight says little about
        # it, and even a vanishing term counts. One pass at the lowest level finds just the points in reach.
        if self._misses:
            return None
        has_edge = self._problem.kernel.has_edge
        log_guess = -math.inf if has_edge else rule.log_guess - EXACT_DROP
        return rule.replace(mode=EXACT, keeps_all=has_edge, quota=1, quick=0, stream=NO_STREAM, log_guess=log_guess)

    @cached_property
    def _exact_cost(self) -> float:
        """The work of a typical exact search, as the points were when this was first asked."""
        rows = self._problem.survey().share_within(EXACT_DROP) * self._problem.contents.count
        return costs.SEARCH + rows * costs.row(self.plain.store, self.plain.kernel, True)

    def floors(self, request: Request, rule: Rule) -> np.ndarray | None:
        """Return the levels that a request's goals fix, or those below which its slacks let an exact search stop."""
        log_count = math.log(self._problem.contents.count)
        if request.log_goals is not None:
            if self.plain.mode == EXACT:  # which has no ranks, so that just the terms below these are left out
                return request.log_goals + (math.log(EXACT_SHARE) - log_count)
            return round_level(request.log_goals - math.log(rule.quota))
        if request.log_slacks is None or self.plain.mode != EXACT or rule.keeps_all:
            return None
        return request.log_slacks - log_count  # all the terms below these add up to less than the slack
