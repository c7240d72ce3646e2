"""Means over the points that a search has listed.

A search calls `add_list` by its address. So a search that takes no means compiles none of this.
"""

from __future__ import annotations

import numpy as np

from ..machine.arrays import on_stack
from ..machine.compile import entry
from ..machine.state import Longs, State
from ..scans.means import PADDED_RUN, RUN, Means, add_points, add_terms, needs_derivatives
from ..scans.scan import SHARP_EXPONENT, largest_of
from .state import EXACT, MERGED, Search


class Averager(State):
    """Joins one search to the means of a batch."""

    search: Search
    means: Means
    order: Longs  # of the batch


@entry
def add_list(averager: Averager, q: int) -> float:
    """Add points to the mean of a search's query: its final sample, or all that any other search has listed.

    A sample with a MERGED entry no longer says where all its points are. Its answer becomes NaN, to ask for a scan.
    """
    search = averager.search
    means = averager.means
    number = averager.order[search.first + q]
    level = -np.inf if search.rule.mode == EXACT else search.levels[q]
    slots = on_stack(PADDED_RUN, np.uint32)
    terms = on_stack(PADDED_RUN, np.float64)
    for first in range(0, search.found[q], RUN):
        count = 0
        is_merged = False
        for i in range(first, min(first + RUN, search.found[q])):
            is_sampled = search.priorities[q, i] >= level
            slots[count], terms[count] = search.slots[q, i], max(search.terms[q, i], level)
            is_merged |= is_sampled & (search.slots[q, i] == MERGED)
            count += is_sampled
        if is_merged:
            search.answers[q] = np.nan
            break
        # Huge log terms have lost their weights to rounding, and must be worked out again.
        if needs_derivatives(means) or largest_of(terms, count) < -SHARP_EXPONENT:
            add_points(means, number, search.queries[q], slots[:count], level, np.int64(-1))
        else:
            add_terms(means, number, search.queries[q], slots[:count], 0.0, terms, terms)
    return 0.0
