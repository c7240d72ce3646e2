"""Screening: finding the queries whose sums surely reach their goals, for a small share of what the sums would cost.

One screen adds up points near the query, and another tests a random sample. Where neither can serve, a third adds up
some of the stored points. Counted work decides how long each goes on, and affects only speed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._engine.machine.parallel import run, thread_count
from .._engine.machine.state import State
from .._engine.screens.bets import place_bets
from .._engine.screens.near import MOST_STEPS, STEP_POINTS, Near
from .._engine.screens.state import TAKEN, Screen
from . import costs
from .bets import SampleTest
from .method import BATCH, Method
from .problem import Problem
from .request import Request

# A screen is tried if it costs under this share of the sums that it could save. A dearer one must show that it pays.
_CHEAP = 0.04
# A query may spend this share of its sum's cost on a screen that pays.
_DEAREST = 0.4
# A sum that is far above its goal is cheaper than a typical one. Settling it saves about this share of that cost.
_SAVED = 0.4
# A large batch first tries near points for this many of its queries.
_TRIAL = 128
# A scan adds up one point in each of these numbers, in turn. They are odd, since `rarest` leaves out every other
# point, or every fourth.
_STRIDES = (63, 7)


def surely_reached(problem: Problem, method: Method, request: Request, may_sample: bool) -> np.ndarray:
    """Return a mask of the queries whose sums are shown to reach their goals. `method` would answer the others."""
    count = len(request.queries)
    sum_cost = method.typical_cost(count >= BATCH)
    if count * sum_cost < costs.LEAST_SCREENED:
        return np.zeros(count, bool)
    screening = _Screening(problem, request, sum_cost)
    if may_sample:
        test = SampleTest(problem, screening.screen)
        screening.play(test, most_rounds=1)
        screening.add_near_points(method)
        screening.play(test)
    elif method is problem.scanner:
        screening.add_some_points()
    else:
        screening.add_near_points(method)
    return screening.screen.reached.view(bool)


class _Screening:
    """The queries of one request, with a mark on those that are settled."""

    def __init__(self, problem: Problem, request: Request, sum_cost: float) -> None:
        queries = request.queries
        self._problem = problem
        self._request = request
        self._sum_cost = sum_cost
        self._left = np.arange(len(queries), dtype=np.int64)
        self._spent_on_bets = 0.0  # by a query that is still left, as a share of the cost of its sum
        self._settled_by_bets = 0.0  # the share of the queries in the last round
        self.screen = Screen(
            store=problem.contents.store,
            kernel=problem.compiled,
            log_goals=request.log_goals,
            excluded=request.excluded,
            cursor=np.zeros(1, np.int64),
            reached=np.zeros(len(queries), np.uint8),
            **{"single" if queries.dtype == np.float32 else "double": queries},
        )

    def _run(self, routine: Any, job: State, new_task: Callable[[int], Any], todo: np.ndarray, cost: float) -> float:
        """Run a screen that costs so much a query over some queries. Return the share of them that it settles."""
        screen = self.screen
        is_long = len(todo) > TAKEN and len(todo) * cost >= costs.SERIAL_SCREEN
        tasks = [new_task(number) for number in range(thread_count(is_long))]
        step = int(costs.PER_CALL / cost) + TAKEN
        for first in range(0, len(todo), step):
            screen.todo = todo[first : first + step]
            screen.cursor[0] = 0
            run(routine, job, tasks)
        return self._drop_settled() / len(todo)

    def _drop_settled(self) -> int:
        """Forget the queries that have been marked since the last time, and return how many they are."""
        count = len(self._left)
        self._left = self._left[self.screen.reached[self._left] == 0]
        return count - len(self._left)

    def play(self, test: SampleTest, most_rounds: float = math.inf) -> None:
        """Play rounds of the sample test while they are cheap, or are likely to save more than they cost."""
        store = self.screen.store
        while test.rounds < most_rounds and len(self._left):  # ends, since every round adds to what is spent
            cost = test.size * costs.bet_draw(store, self.screen.kernel)
            setting_up = costs.SCREEN_CALL + test.size * costs.drawn_point(store)
            price = (cost + setting_up / len(self._left)) / self._sum_cost
            if self._spent_on_bets + price > (_DEAREST if price < _SAVED * self._settled_by_bets else _CHEAP):
                return
            self._spent_on_bets += price
            self._settled_by_bets = self._run(place_bets, test.next_round(), int, self._left, cost)

    def add_near_points(self, method: Method) -> None:
        """Settle the queries whose near points reach their goals, if the method can find such points."""
        finder = method.near_finder()
        step_cost = costs.NEAR_STEP + STEP_POINTS * costs.row(self.screen.store, self.screen.kernel, False)
        steps_a_sum = self._sum_cost / step_cost
        most_steps = min(int(_DEAREST * steps_a_sum), MOST_STEPS)
        if finder is None or not len(self._left) or not most_steps:
            return
        routine, new_scratch = finder
        near = Near(screen=self.screen, least_steps=min(int(_CHEAP * steps_a_sum), most_steps // 4))
        near.most_steps = most_steps

        def screen(todo: np.ndarray) -> float:
            return self._run(routine, near, lambda _: new_scratch(), todo, most_steps * step_cost)

        if len(self._left) >= 8 * _TRIAL:
            tried = self._left[:: len(self._left) // _TRIAL].copy()
            near.steps = steps = np.zeros(1, np.int64)
            if _SAVED * screen(tried) * steps_a_sum < steps[0] / len(tried) or not len(self._left):
                return
            near.steps = steps[:0]
        screen(self._left)

    def add_some_points(self) -> None:
        """Settle the queries for which a part of the scan reaches their goals."""
        scanner = self._problem.scanner
        log_margin = math.log1p(max(self._problem.settings.eps, 1e-9))  # more than the scan's rounding
        for stride in _STRIDES:
            count = len(self._left)
            if count * self._sum_cost * _CHEAP < costs.SCREEN_CALL:
                return
            asked = self._request.take(self._left)
            slots = np.arange(0, self.screen.store.used, stride, dtype=np.uint32)
            if asked.excluded is not None:  # a fast scan of some slots must be the same for every query
                slots = slots[~np.isin(slots, asked.excluded)]
            if not len(slots):
                return
            asked = Request(asked.queries.astype(np.float64, copy=False))
            sums = asked.in_blocks(scanner.step(self._sum_cost / stride), partial(scanner.sums, slots=slots))
            self.screen.reached[self._left] = sums.logs - log_margin >= self.screen.log_goals[self._left]
            if self._drop_settled() < count * _CHEAP:
                return
