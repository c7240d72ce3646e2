"""The one estimator, which every index serves.

A point's *term* is the log of its weight times its kernel value, and its *priority* is its log kernel value plus its
boost. At a log threshold T, a *level*, the estimate is the sum of ``exp(max(term, T))`` over the points with a priority
of at least T. The answer is the estimate at the highest level, among the multiples of `LEVEL_STEP`, where it is at
least ``quota * exp(T)``.

A search makes passes at falling levels. In each, an index offers every point that may have a priority at or above the
level and that it has not offered before. The answer depends on the points and their ranks, not on the index, the
passes or the room in a query's list of points: see `lists.py`.

A search may instead be given a *fixed* level, and then makes just one pass. That serves sums which share a level, and
sums that are only compared with a *goal*. Those stop as soon as they reach it.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernel import log_kernel
from ..machine import simd
from ..machine.compile import helper, inline
from ..scans.scan import add_log_term
from ..store import narrow_query, quick_distances, quick_range, squared_distances
from .lists import collapse, estimate, exponentiate, highest_level, make_room, tally
from .ranks import hash_word
from .state import FIXED, LEVEL_STEP, SAMPLED, Search, round_level, set_level

# A pass that finds fewer points than this says too little about the density.
_RELIABLE = 10.0
# The level of the next pass is then set to find about this many.
_PILOT = 32.0
# Nats by which the level falls after an empty pass. They are tripled each time.
_FIRST_DROP = 3.0
# Past this many, the level falls to its floor.
_LAST_DROP = 1000.0
# No log mean kernel value passes 0. A first guess may be a few nats above it, but from inf or NaN no level could fall.
_HIGHEST_GUESS = 10.0
# If a left-out point has this share of the weight, the weight of the others has too much rounding error to set a floor.
HEAVY_SHARE = 0.999


@helper
def begin(search: Search, q: int, excluded: int, floor: float, log_guess: float, number: int) -> None:
    """Start the query in row `q`, the `number`-th of the stream. Its level never goes below `floor`."""
    rule = search.rule
    per_quota = rule.store.log_total - math.log(rule.quota)
    log_floor = rule.log_min_density
    if excluded >= 0:  # `min_density` is a share of the weight of the others
        share = math.exp(rule.store.log_weights[excluded] - rule.store.log_total)
        log_floor += math.log1p(-share) if share < HEAVY_SHARE else -np.inf
    floor = max(floor, round_level(log_floor + per_quota))
    search.size = search.waiting = q + 1
    search.active[q] = q
    search.excluded[q] = excluded
    search.floors[q] = floor
    search.caps[q] = search.goals[q] = np.inf
    search.drops[q] = _FIRST_DROP
    search.shifts[q], search.totals[q] = -np.inf, 0.0
    search.old_cuts[q] = np.inf
    search.passes[q] = search.found[q] = search.offered[q] = 0
    search.touched[q] = search.reading[q] = search.evaluations[q] = 0
    if rule.quick:
        narrow_query(rule.store, rule.kernel.width2, search.queries[q], search.narrow[q])
    if len(rule.stream):
        search.keys[q] = hash_word(rule.stream[0], number)
    log_guess = log_guess if log_guess < _HIGHEST_GUESS else _HIGHEST_GUESS
    set_level(search, q, max(floor, round_level(log_guess + per_quota)))


@helper
def absorb(search: Search, q: int) -> None:
    """Evaluate the kernel at the points offered to a query, and list those that can matter."""
    store = search.rule.store
    count = search.offered[q]
    values = search.offer_values
    slots = search.offer_slots[q]
    boosts = search.offer_boosts[q]
    if search.rule.quick:
        farthest = quick_range(store, search.rule.kernel.width2)
        quick_distances(store, farthest, search.queries[q], search.narrow[q], slots[:count], values)
    else:
        squared_distances(store, search.queries[q], slots[:count], values)
    log_kernel(search.rule.kernel, values, count)
    simd.store(values, count, simd.splat(np.nan, 8))  # passes no test
    terms = search.terms[q]
    priorities = search.priorities[q]
    listed = search.slots[q]
    found = search.found[q]
    for first in range(0, count, 8):
        offered = simd.load(slots, first, 8)
        term = simd.load(values, first, 8)
        priority = term + simd.convert(simd.load(boosts, first, 8), np.float64)
        if store.weighted:
            term = term + simd.gather(store.log_weights, simd.where(term == term, offered, 0))
        priority = simd.maximum(priority, term)
        kept = simd.bits(priority >= max(search.floors[q], -1e308)) & ~simd.bits(offered == search.excluded[q])
        simd.store_where(terms, found, term, kept)
        simd.store_where(priorities, found, priority, kept)
        simd.store_where(listed, found, offered, kept)
        found += simd.count_bits(kept)
        if found >= search.room:
            search.found[q] = found
            make_room(search, q)
            found = search.found[q]
    search.found[q] = found
    search.offered[q] = 0
    search.evaluations[q] += count
    search.rows_read += count
    if search.goals[q] < np.inf:
        tally(search, q)
    if search.evaluations[q] > search.patience:
        search.cuts[q] = np.inf


@helper
def write_curve(search: Search, q: int, out: np.ndarray) -> None:
    """Write a finished query's level, then its log estimate at that level and at each one above it."""
    shift = exponentiate(search, q)
    out[0] = search.levels[q]
    for step in range(len(out) - 1):
        out[step + 1] = estimate(search, q, search.levels[q] + step * LEVEL_STEP, shift) if search.found[q] else -np.inf


@helper
def lend(search: Search, other: Search) -> None:
    """Let another search share the next pass of a single query."""
    for j in range(search.rule.store.dims):
        other.queries[0, j] = search.queries[0, j]
    begin(other, 0, search.excluded[0], search.floors[0], 0.0, 0)
    other.keys[0], other.old_cuts[0], other.floors[0] = search.keys[0], search.old_cuts[0], search.floors[0]
    set_level(other, 0, search.levels[0])


@helper
def reclaim(search: Search, other: Search) -> None:
    """Take over the points that another search found while it shared a pass of a single query."""
    search.floors[0] = max(search.floors[0], other.floors[0])
    summed = other.shifts[0] + math.log(other.totals[0])
    search.shifts[0], search.totals[0] = add_log_term(search.shifts[0], search.totals[0], summed)
    for i in range(other.found[0]):
        at = search.found[0]
        search.terms[0, at], search.priorities[0, at] = other.terms[0, i], other.priorities[0, i]
        search.slots[0, at] = other.slots[0, i]
        search.found[0] = at + 1
        if at + 1 >= search.room:
            make_room(search, 0)


@helper
def _anchor_term(search: Search, q: int) -> float:
    """Return the term of one fixed point: a finite lower bound on the sum."""
    store = search.rule.store
    values = search.offer_values
    search.offer_slots[q, 0] = store.anchor
    squared_distances(store, search.queries[q], search.offer_slots[q][:1], values)
    log_kernel(search.rule.kernel, values, 1)
    return values[0] + store.log_weights[store.anchor]


@inline
def _after_empty_pass(search: Search, q: int) -> float:
    drop = search.drops[q]
    search.drops[q] = 3 * drop
    return search.levels[q] - drop if drop < _LAST_DROP else -np.inf


@helper
def _next_sampled(search: Search, q: int) -> float:
    """Return the level of the next pass, or NaN after writing the answer."""
    level = search.levels[q]
    quota = search.rule.quota
    known = search.floors[q]
    answer = -np.inf
    count = 0.0
    if search.found[q]:
        shift = exponentiate(search, q)
        known = max(known, highest_level(search, q, shift))
        if known >= level - 1e-9:
            answer = estimate(search, q, known, shift)
        else:
            count = math.exp(estimate(search, q, level, shift) - level)
    if known < level - 1e-9:
        search.floors[q] = known
        if count >= _RELIABLE:
            target = level + math.log((count - 1.3 * math.sqrt(count)) / quota)
        else:
            target = level + math.log(count / _PILOT) if count else _after_empty_pass(search, q)
        target = round_level(min(target, level - LEVEL_STEP / 2))
        margin = LEVEL_STEP if count >= _RELIABLE else 1.0
        return known if known > target - margin else target
    if answer == -np.inf and known > -np.inf and search.rule.log_min_density > -np.inf and search.caps[q] == np.inf:
        # Nothing was sampled above the floor that `min_density` sets. Any answer below the floor is as good as zero,
        # so find a positive one if there is any: the log of zero is kept for queries outside the support.
        search.caps[q] = known
        if search.rule.kernel.bounded or search.excluded[q] == search.rule.store.anchor:
            search.floors[q] = -np.inf
            search.cuts[q] = np.inf
            return -np.inf
        answer = _anchor_term(search, q)
    search.levels[q] = known
    search.answers[q] = min(answer, search.caps[q])
    return np.nan


@helper
def end_pass(search: Search) -> None:
    """End a pass: answer the queries that are complete, and set the next level of the others.

    Every search ends. A pass at a query's floor answers it, floors fall at most once, and passes are counted.
    """
    waiting = 0
    for position in range(search.waiting):
        q = np.int64(search.active[position])
        search.touched[q] = max(search.touched[q], search.reading[q], search.evaluations[q])
        search.reading[q] = 0
        if search.evaluations[q] > search.patience:
            level = search.answers[q] = np.nan
        elif search.rule.mode == SAMPLED:
            level = _next_sampled(search, q)
        elif search.rule.mode == FIXED:
            search.answers[q] = tally(search, q)
            level = np.nan
        else:
            search.answers[q] = collapse(search, q)
            level = search.floors[q] if search.floors[q] > -np.inf else _after_empty_pass(search, q)
            level = level if search.floors[q] < search.levels[q] else np.nan
        search.passes[q] += 1
        if not math.isnan(level):
            if search.passes[q] >= search.most_passes or not level < search.levels[q]:  # a huge level swallows a step
                level = search.floors[q]
            search.old_cuts[q] = search.cuts[q]
            set_level(search, q, level)
            search.active[waiting] = q
            waiting += 1
    search.waiting = waiting
