"""What a search estimates, and its scratch. The top of `search.py` defines the words."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from .. import buffers
from ..kernel import Kernel
from ..machine.compile import inline
from ..machine.state import Count, Doubles, Doubles2, Indices, Indices2, Longs, Singles, Singles2, State, aligned
from ..store import WIDE, Store, padded

# What a search returns: the estimator's answer, the exact sum, or the estimate at a level that it is given.
SAMPLED, EXACT, FIXED = range(3)
# Spacing of the levels: fine enough that stopping at one adds about 4% to the sample.
LEVEL_STEP = math.log(2) / 8
# The slot of an entry that stands for several points. No point has it, since slots are numbered in 31 bits.
MERGED = 2**32 - 1
# A list can overrun its room by less than one vector of points, and another vector pads it.
_OVERHANG = 16


class Rule(State):
    """What is estimated, and when to stop."""

    store: Store
    kernel: Kernel
    mode: int
    keeps_all: int  # whether an exact search keeps even the terms that are too small to change its sum
    quota: float
    quick: int  # whether `quick_distances` applies
    log_min_density: float
    log_guess: float  # log mean kernel value that a first pass is sized for, unless the batch has its own
    stream: Longs  # a secret key and a count of queries if each query draws fresh ranks; otherwise empty


class Search(State):
    """One thread's scratch for a group of queries. Arrays have one row per query unless stated."""

    rule: Rule
    size: Count  # queries in the group
    first: Count  # where the group starts in its batch's order
    patience: int  # a query that reads more rows than this is given up, and its answer is NaN
    most_passes: int  # a query that is still open after so many goes straight to its floor
    queries: Doubles2  # padded
    narrow: Singles2  # the queries in float32, from `narrow_query`
    excluded: Longs  # a slot to leave out, or -1
    keys: Longs  # of fresh ranks
    active: Indices  # the first `waiting` entries list the queries that need another pass
    waiting: Count
    levels: Doubles  # of this pass, and in the end of the answer
    floors: Doubles  # the answer's level is known to be at least this
    caps: Doubles  # the answer is cut down to this
    drops: Doubles
    passes: Longs  # made so far
    cuts: Singles  # the level, rounded down safely
    old_cuts: Singles  # the cuts of the pass before; inf in a first pass
    answers: Doubles  # log sums
    shifts: Doubles  # the terms that a query has taken off its list add up to ``totals * exp(shifts)``
    totals: Doubles
    goals: Doubles  # a search at a fixed level stops once its log estimate reaches this
    room: int  # a list with this many entries is full
    found: Longs  # how many entries are listed in the next three
    terms: Doubles2
    priorities: Doubles2
    slots: Indices2  # or MERGED
    values: Doubles  # one row of terms, from `exponentiate`
    offered: Longs  # how many points the index has put in the next two, for `absorb`
    offer_slots: Indices2
    offer_boosts: Singles2
    offer_values: Doubles  # one row of scratch for them
    touched: Longs  # most points read in any form in one pass
    reading: Longs  # points read in this pass
    evaluations: Longs  # rows read
    effort: Count  # running total of the vectors of sketch data read
    rows_read: Count  # running total
    merges: Count  # running total of the times that a full list needed a MERGED entry
    add_list: int  # address of the routine in `averaging.py`, if means are wanted; otherwise 0
    averager: int  # address of its first argument


def new_search(rule: Rule, size: int, offers: int) -> Search:
    """Allocate scratch for `size` queries and an index that offers up to `offers` points to each at a time."""
    room = buffers.LISTED_EXACT
    if rule.mode == SAMPLED:  # no point is listed twice, so a list with room for all of them never fills
        room = min(buffers.LISTED_PER_QUOTA * int(rule.quota), len(rule.store.ids)) + buffers.LISTED_SPARE
    search = Search(
        rule=rule,
        room=room,
        patience=2**62,
        most_passes=buffers.PASSES,
        queries=aligned((size, len(rule.store.scale)), np.float64),
        narrow=aligned((size, padded(rule.store.dims, WIDE)), np.float32),
        active=aligned(size, np.uint32),
        terms=np.empty((size, room + _OVERHANG)),
        priorities=np.empty((size, room + _OVERHANG)),
        slots=np.empty((size, room + _OVERHANG), np.uint32),
        values=aligned(room + _OVERHANG, np.float64),
        offer_slots=aligned((size, offers + 16), np.uint32),
        offer_boosts=aligned((size, offers + 16), np.float32),
        offer_values=aligned(offers + 16, np.float64),
    )
    for dtype, names in (
        (np.float64, "levels floors caps drops answers shifts totals goals"),
        (np.float32, "cuts old_cuts"),
        (np.int64, "excluded keys passes found offered touched reading evaluations"),
    ):
        for name in names.split():
            setattr(search, name, aligned(size, dtype))
    return search


@inline
def set_level(search: Search, q: int, level: float) -> None:
    """Set the level of a query's pass, and the float32 cut that the index prunes by."""
    search.levels[q] = level
    search.cuts[q] = level - 1e-4 - 1e-6 * abs(level) if level > -1e15 else -1e30


@register_jitable
def round_level(level: Any) -> Any:
    """Round a level down to a multiple of `LEVEL_STEP`. Python calls this too, with arrays."""
    return np.floor(level / LEVEL_STEP) * LEVEL_STEP
