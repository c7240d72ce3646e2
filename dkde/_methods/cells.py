"""`cells` as a method."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._data.contents import Change, Contents
from .._data.limits import TooLargeError, require_memory
from .._engine.cells import nearby, recover
from .._engine.cells.build import buckets_for, enlarge, lower_boosts, plant
from .._engine.cells.state import BUCKET, LANES, Cells, new_cells, new_walk, stage_rows
from .._engine.cells.update import home_buckets, move, refresh
from .._engine.machine.calls import unchecked
from .._engine.machine.parallel import run, thread_count
from .._engine.sampling.ranks import UNRANKED
from .._engine.sampling.state import SAMPLED, Rule
from .._engine.sketches.sketch import Sketching, sketch_share
from .._engine.store import padded
from . import costs
from .index import Index, boosts_of
from .problem import Problem
from .survey import MOST_AXES, MOST_FLAT_AXES

# Bytes of found points that a group of queries may hold, for each byte of one stored row: groups pay when rows
# and sketches are large, and cost cache when they are small.
_GROUP_BYTES = 2**15
_LARGEST_GROUP = 512
# The number of groups is a multiple of this, so that threads finish together.
_EVEN_GROUPS = 4
# A batch up to this size goes a query at a time, in scratch that is kept.
_SMALL_BATCH = 128
# A single query is shared among threads above this much counted work.
_SHARED_WORK = 80_000
# That needs at least this many points.
_SHARED_POINTS = 16 * BUCKET
# The most threads that share it.
_MOST_SHARES = 4
# Places are numbered in 31 bits.
_MOST_PLACES = 2**31 - 1


def _require_numbers(buckets: int) -> None:
    """Refuse an index with more places than can be numbered."""
    places = padded(buckets, LANES) * BUCKET
    if places > _MOST_PLACES:
        raise TooLargeError(
            f"the 'cells' index needs {places:,} places and can number {_MOST_PLACES:,}; use method='scan'"
        )


class _Team:
    """Scratch for threads that share each pass of one query, by taking the buckets in turn."""

    def __init__(self, cells: Cells, rule: Rule, tasks: int) -> None:
        self._cells = cells
        self._walks = [new_walk(cells, rule, 1) for _ in range(tasks)]
        for task, walk in enumerate(self._walks):
            walk.share = sum(1 << lane for lane in range(task, LANES, tasks))
        self._others = np.array([walk.address for walk in self._walks[1:]], np.int64)
        self._advance = unchecked(recover.between_sweeps, self._walks[0], self._others)

    def answer(self, query: np.ndarray) -> float:
        lead = self._walks[0]
        solo = lead.solo
        solo.queries[0] = query
        solo.cursor[0] = 0
        while self._advance(lead, self._others):
            run(recover.sweep, self._cells, self._walks)
        return solo.answers.item()


class CellsIndex(Index):
    """Buckets of sketches under bounding boxes."""

    name = "cells"
    exact = True
    _search, _refresh, _move, _new_scratch = map(staticmethod, (recover.answer, refresh, move, new_walk))
    _add_nearby, _new_nearby_scratch = map(staticmethod, (nearby.add_nearby, nearby.new_frontier))
    _heavy = False  # whether a single query is long enough to share among threads

    @classmethod
    def memory(cls, contents: Contents) -> int:
        places = padded(buckets_for(len(contents.weights)), LANES) * BUCKET
        axes = min(padded(contents.dims, 4), MOST_AXES)
        if contents.dims > 2 * MOST_AXES:  # flat data may take more room than that in bytes
            axes = min(padded(contents.dims // 2, 4), MOST_FLAT_AXES // 2)
        return places * (4 * int(stage_rows([axes])[-1]) + 20)

    @classmethod
    def build_cost(cls, problem: Problem) -> float:
        return costs.SURVEY + problem.contents.count * costs.build_point(problem.contents.store)

    @classmethod
    def _new_state(cls, problem: Problem, work: float) -> Iterator[Cells | None]:
        contents = problem.contents
        frame = problem.survey().frame()
        yield None
        key = UNRANKED if problem.settings.exact or len(problem.stream) else problem.key
        slots = contents.weighty_slots()
        capacity = len(contents.weights)
        places = padded(buckets_for(capacity), LANES) * BUCKET
        require_memory((places + len(slots)) * (2 * frame.dims + 32), "the 'cells' index", "use method='scan'")
        _require_numbers(buckets_for(capacity))
        sketches = np.empty((len(slots), frame.width), np.int16)
        boosts = boosts_of(contents, key, slots)
        step = int(work / (50 + contents.dims * (1 + frame.dims / 20))) + 1
        for piece in (slice(first, first + step) for first in range(0, len(slots), step)):
            yield None
            tasks = thread_count(len(slots) > step)
            job = Sketching(frame=frame, store=contents.store, slots=slots[piece], out=sketches[piece], tasks=tasks)
            run(sketch_share, job, range(tasks))
        yield None
        cells = new_cells(frame, key, buckets_for(capacity), capacity)
        yield from plant(cells, sketches, boosts, slots)
        yield cells

    def _calibrate(self) -> None:
        self._heavy = len(self.problem.survey().slots) > _SHARED_POINTS and self.cost(False) > _SHARED_WORK

    @property
    def highest_boost(self) -> float:
        return float(self.state.group_tops.max())

    def follow(self, change: Change) -> bool:
        cells = self.state
        capacity = len(change.contents.weights)
        if change.halvings:
            lower_boosts(cells, change.halvings * math.log(2))
        crowded = cells.spare_buckets < 2
        if crowded or capacity > len(cells.places):
            buckets = len(cells.sizes)
            if crowded:
                buckets += buckets // 8 + LANES
            _require_numbers(buckets)
            self._adopt(enlarge(cells, buckets, capacity))
        return Index.follow(self, change)

    def answer_one(self, query: np.ndarray, log_slack: float = -math.inf) -> float:
        """Answer on the calling thread, or share each pass among threads if a query is long enough to pay for that."""
        if not self._heavy or (tasks := min(thread_count(), _MOST_SHARES)) == 1:
            return Index.answer_one(self, query)
        try:
            team = self._idle[self.rule, -tasks].pop()
        except IndexError:
            team = _Team(self.state, self.rule, tasks)
        answer = team.answer(query)
        self._idle[self.rule, -tasks].append(team)
        return answer

    def _arrange(self, queries: np.ndarray, rule: Rule) -> tuple[np.ndarray, int]:
        homes = np.empty(len(queries), np.int64)
        home_buckets(self.state, rule.store, queries, homes)
        found_bytes = 40 * rule.quota if rule.mode == SAMPLED else 10_000
        most = max(1, min(_GROUP_BYTES * 4 * self.problem.contents.dims / found_bytes, _LARGEST_GROUP))
        if len(queries) <= _SMALL_BATCH and not self._heavy:
            most = 1
        groups = padded(math.ceil(len(queries) / most), _EVEN_GROUPS)
        return np.argsort(homes, kind="stable"), math.ceil(len(queries) / groups)
