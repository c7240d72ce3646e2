"""A query's list of the points that it has found: the estimate that they give, and what to do when the list is full.

The top of `search.py` defines terms, priorities, levels and the quota.
"""

from __future__ import annotations

import math

import numpy as np

from ..machine import simd, vecmath
from ..machine.calls import call_at, raise_if
from ..machine.compile import helper, inline
from ..scans.scan import add_log_term, log_sum
from .state import FIXED, LEVEL_STEP, MERGED, SAMPLED, Search, round_level, set_level

# An exact search leaves out terms that together are below this share of the sum.
EXACT_SHARE = 1e-12
# No rank lifts a point's priority this many levels above its term.
_MOST_LIFT = 1024


@helper
def exponentiate(search: Search, q: int) -> float:
    """Fill `values` with ``exp(term - shift)`` for a query's terms, and return the shift.

    The shift is the largest term. A MERGED entry's term can exceed its priority, and then the priority is used instead.
    """
    terms = search.terms
    values = search.values
    count = search.found[q]
    row = q * search.terms.shape[1]
    top = simd.splat(-np.inf, 8)
    simd.store(terms, row + count, top)
    simd.store(search.priorities, row + count, top)
    for i in range(0, count, 8):
        top = simd.maximum(top, simd.minimum(simd.load(terms, row + i, 8), simd.load(search.priorities, row + i, 8)))
    shift = simd.largest(top)
    for i in range(0, count, 8):
        simd.store(values, i, vecmath.exp(simd.load(terms, row + i, 8) - shift))
    return shift


@helper
def estimate(search: Search, q: int, level: float, shift: float) -> float:
    """Return the log of the estimate at a level, from the points found. `shift` comes from `exponentiate`."""
    priorities = search.priorities
    values = search.values
    row = q * search.terms.shape[1]
    top = max(level, shift)
    factor = math.exp(shift - top)
    least = math.exp(level - top)
    sums = simd.splat(0.0, 8)
    for i in range(0, search.found[q], 8):
        counted = simd.maximum(simd.load(values, i, 8) * factor, least)
        sums = sums + simd.where(simd.load(priorities, row + i, 8) >= level, counted, 0.0)
    return top + math.log(simd.total(sums))


@helper
def highest_level(search: Search, q: int, shift: float) -> float:
    """Return the highest level at which the points found so far fill the quota."""
    log_quota = math.log(search.rule.quota)
    base = min(round_level(shift - log_quota), shift - log_quota)  # here the largest term fills it alone
    tries = 0
    low, high = 0.0, float(_MOST_LIFT)  # steps above `base`
    guess = np.floor((search.levels[q] - base) / LEVEL_STEP + 0.5)
    while high - low > 1:  # ends, since `step` is a whole number strictly between the two, even if `guess` is NaN
        step = min(guess, high - 1) if guess > low else low + 1
        level = base + step * LEVEL_STEP
        surplus = estimate(search, q, level, shift) - level - log_quota
        low, high = (step, high) if surplus >= 0 else (low, step)
        tries += 1
        guess = step + np.floor(surplus / LEVEL_STEP)
        if tries > 5 or not abs(surplus) < 100:
            guess = np.floor((low + high) / 2)
    return base + low * LEVEL_STEP


@inline
def add_to_mean(search: Search, q: int) -> None:
    """Add a query's listed points to its mean, if means are wanted."""
    if search.add_list:
        raise_if(call_at(search.add_list, search.averager, q)[1])


@helper
def _add_up(search: Search, q: int) -> float:
    """Empty a query's list into its running sum, and return the log of that."""
    add_to_mean(search, q)
    listed = log_sum(search.terms[q], search.found[q])
    search.shifts[q], search.totals[q] = add_log_term(search.shifts[q], search.totals[q], listed)
    search.found[q] = 0
    return search.shifts[q] + math.log(search.totals[q])


@helper
def collapse(search: Search, q: int) -> float:
    """Add up an exact query's list, raise its floor to suit, and return the log of its sum so far."""
    so_far = _add_up(search, q)
    if not search.rule.keeps_all:
        search.floors[q] = max(search.floors[q], so_far + math.log(EXACT_SHARE / search.rule.store.used))
    return so_far


@helper
def tally(search: Search, q: int) -> float:
    """Add up the list of a query at a fixed level, and return its log estimate so far. At the goal, end its pass."""
    terms = search.terms[q]
    for i in range(0, search.found[q], 8):
        simd.store(terms, i, simd.maximum(simd.load(terms, i, 8), search.levels[q]))
    so_far = _add_up(search, q)
    if so_far >= search.goals[q]:
        search.cuts[q] = np.inf
    return so_far


@helper
def _keep_from(search: Search, q: int, level: float) -> None:
    """Take the entries whose priority is under a level off a query's list."""
    terms = search.terms[q]
    priorities = search.priorities[q]
    slots = search.slots[q]
    kept = 0
    for i in range(search.found[q]):
        terms[kept], priorities[kept], slots[kept] = terms[i], priorities[i], slots[i]
        kept += priorities[i] >= level
    search.found[q] = kept


@helper
def _merge_lowest(search: Search, q: int) -> None:
    """Shorten a list whose priorities all reach its floor, by the entries that do not reach the next level.

    Those count at the floor and at no other level that can still be the answer's, so one entry with their sum at the
    floor stands for them exactly. This leaves at most ``ceil(quota)`` entries, or else raises the floor by one level.
    """
    terms = search.terms[q]
    priorities = search.priorities[q]
    floor = search.floors[q]
    step = max(LEVEL_STEP, abs(floor) * 2.0**-50)  # a huge level would swallow a step
    next_level = floor + step
    count = 0
    for i in range(search.found[q]):
        if priorities[i] < next_level:
            search.values[count] = max(terms[i], floor)
            count += 1
    _keep_from(search, q, next_level)
    kept = search.found[q]
    if kept >= search.rule.quota:  # the next level fills the quota, which only rounding hides from `highest_level`
        search.floors[q] = next_level
        return
    terms[kept] = log_sum(search.values, count)
    priorities[kept] = floor + step / 2  # clear of both levels, however they are rounded
    search.slots[q, kept] = MERGED
    search.found[q] = kept + 1
    search.merges += 1


@helper
def make_room(search: Search, q: int) -> None:
    """Shorten a query's full list, without changing its estimate at any level that can still be the answer's.

    A sampled query raises its floor as far as its points allow, and forgets those below it. That frees little when
    many points have nearly one priority, as equal rows do, and then those are merged.
    """
    if search.rule.mode == SAMPLED:
        quota = search.rule.quota
        if search.room <= quota + 1:
            raise RuntimeError("a search's list of points is too short for its quota; please report this fault of dkde")
        search.floors[q] = max(search.floors[q], highest_level(search, q, exponentiate(search, q)))
        _keep_from(search, q, search.floors[q])
        rounds = 0  # each leaves few enough entries, or raises the floor one level towards the highest priority
        while search.found[q] > (quota + 1 + search.room) / 2:
            if rounds == _MOST_LIFT:
                raise RuntimeError("an index is out of step with its points' weights; please report this fault of dkde")
            _merge_lowest(search, q)
            rounds += 1
    elif search.rule.mode == FIXED:
        tally(search, q)
    else:
        collapse(search, q)
    if search.floors[q] > search.levels[q]:
        set_level(search, q, search.floors[q])
