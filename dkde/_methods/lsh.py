"""`lsh` as a method, and a forecast of its work."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import ClassVar, Self

import numpy as np

from .._data.contents import Change, Contents
from .._data.limits import require_memory
from .._engine.cells.state import FILL, LANES
from .._engine.lsh import build, nearby, recover
from .._engine.lsh.collision import digit_collision, widths_apart
from .._engine.lsh.state import DIGITS, ENTRY, HEAD, Tables, new_probe
from .._engine.lsh.update import move, refresh
from .._engine.sampling.state import Rule
from . import costs
from .index import Index, boosts_of
from .problem import Problem

# Widths suit queries this many nats sparser than the median, since a pass starts below its answer's level.
_MARGIN = 0.5
# Any key but the estimator's: a forecast must not depend on the real ranks.
_FORECAST_KEY = 1


def _reach(problem: Problem, quota: float, boost: float) -> float:
    """Return the distance, in bandwidths, within which a typical query samples points of this boost."""
    level = float(np.median(problem.survey().log_densities)) + problem.contents.log_total - math.log(quota) - _MARGIN
    return min(problem.kernel.reach(max(boost - level, 1.0)), 1e30)


class LshIndex(Index):
    """Tables of p-stable hashes."""

    name = "lsh"
    misses = True
    refusals: ClassVar = {
        "resample": "its hash tables miss the same points every time, and a query can be steered to them"
    }
    _search, _refresh, _move, _new_scratch = map(staticmethod, (recover.answer, refresh, move, new_probe))
    _add_nearby, _new_nearby_scratch = map(staticmethod, (nearby.add_nearby, nearby.new_collisions))

    @classmethod
    def forecast(cls, problem: Problem, batch: bool) -> float:
        if super().forecast(problem, batch) > problem.scanner.cost(batch):
            return math.inf
        return _work_if_below_cells(problem, cls.new_rule(problem), batch)

    @classmethod
    def memory(cls, contents: Contents) -> int:
        capacity = len(contents.weights)
        tables = build.table_count(contents.count)
        return capacity * 2 * (ENTRY + HEAD + 2) + tables * (5 * capacity + 16 * DIGITS * contents.dims)

    @classmethod
    def _new_state(cls, problem: Problem, work: float) -> Iterator[Tables | None]:
        contents = problem.contents
        survey = problem.survey()
        key = problem.key
        quota = problem.settings.quota(misses=True)
        slots = contents.weighty_slots()
        require_memory(cls.memory(contents), "the 'lsh' index", "use method='scan'")
        frame = survey.frame(ENTRY - 2)
        shells = build.cut_shells(boosts_of(contents, key, slots))
        reaches = [_reach(problem, quota, float(shell.top)) for shell in shells]
        distances = [math.sqrt(frame.gain * reach**2 + frame.slack) for reach in reaches]
        yield None
        tables = build.new_tables(contents.store, frame, key, shells, problem.settings.log_miss, distances)
        yield from build.fill(tables, contents.store, slots, work)
        yield tables

    def cost(self, batch: bool) -> float:
        """Return 0, which leaves the choice to the forecast. A trial would make it depend on the hashes."""
        return 0.0

    def follow(self, change: Change) -> bool:
        if change.halvings:
            build.lower_boosts(self.state, change.halvings * math.log(2))
        capacity = len(change.contents.weights)
        if capacity > len(self.state.entries):
            self._adopt(build.enlarge(self.state, capacity))
        return super().follow(change)

    def carry_over(self, problem: Problem) -> Self | None:
        if problem.compiled.width2 != self.problem.compiled.width2:
            return None
        other = super().carry_over(problem)
        if other is not None:
            other.state.log_miss = problem.settings.log_miss
        return other


def _work_if_below_cells(problem: Problem, rule: Rule, batch: bool) -> float:
    """Forecast the work of `lsh`, or return inf unless `cells` is likely to do more.

    That is so when a query reaches past the boxes, so that `cells` reads most blocks, and yet most points are far.
    """
    contents = problem.contents
    survey = problem.survey()
    log_miss = problem.settings.log_miss
    slots = contents.weighty_slots()
    count = len(slots)
    tables = build.table_count(len(slots))
    shells = build.cut_shells(boosts_of(contents, _FORECAST_KEY, slots))
    reaches = [_reach(problem, rule.quota, float(shell.top)) for shell in shells]
    # Boxes rule out more blocks as the reach shrinks beside the spread along the axes that are split. A block that is
    # read is dropped about when its axes so far put a typical point four times as far, squared, as the reach.
    split = survey.variances[: max(1, int(math.log2(count / FILL + 1)))].sum()
    blocks = count / LANES * (reaches[0] ** 2 / max(split, reaches[0] ** 2, 1e-300)) ** 2
    axes = LANES * (1 + np.searchsorted(2 * survey.variances.cumsum(), 3 * reaches[0] ** 2) // LANES)
    cells = blocks * min(axes, contents.dims) * 0.625 * costs.sketch_vector(batch)
    if cells < costs.SEARCH:
        return math.inf
    distances = np.sqrt(np.quantile(survey.squares, (np.arange(64) + 0.5) / 64) / rule.kernel.width2)
    sketched = distances * math.sqrt(survey.variances[: ENTRY - 2].sum() / max(survey.variances.sum(), 1e-300))
    reads = rows = 0.0
    for shell, reach in zip(shells, reaches, strict=True):
        apart = distances / reach * widths_apart(shell.digits, tables, log_miss)
        collisions = np.array([digit_collision(float(distance)) for distance in apart]) ** shell.digits
        listed = np.minimum(tables * collisions, 1)
        reads += shell.size * float(listed.mean())
        rows += shell.size * float((listed * (sketched < reach)).mean())  # those that a short sketch cannot rule out
    work = reads * (recover.SCATTERED_EFFORT + 1) * costs.sketch_vector(True) + tables * DIGITS * contents.dims / 8
    work += rows * costs.row(contents.store, rule.kernel, False)
    return costs.SEARCH + work if work < cells else math.inf
