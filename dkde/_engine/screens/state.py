"""What every screen is given."""

from __future__ import annotations

import numpy as np

from ..kernel import Kernel
from ..machine import simd
from ..machine.compile import helper, inline
from ..machine.state import Doubles, Doubles2, Flags, Longs, Singles2, State
from ..store import Store, copy_query

# Queries that a thread takes at once.
TAKEN = 32


class Screen(State):
    """Queries with their goals. A screen marks those whose sums it shows to be at least that high."""

    store: Store
    kernel: Kernel
    single: Singles2  # the queries, if they are float32; otherwise empty. They are within the store's limits
    double: Doubles2  # the same, if they are float64
    log_goals: Doubles  # (queries,) finite
    excluded: Longs  # (queries,) a slot to leave out of each sum, or empty
    todo: Longs  # the queries to try
    cursor: Longs  # (1,) how much of `todo` has been taken
    reached: Flags  # (queries,) the marks


@inline
def take_queries(screen: Screen) -> np.ndarray:
    """Return the numbers of the next few queries, or none at the end."""
    first = simd.fetch_add(screen.cursor, 0, TAKEN)
    return screen.todo[first : first + TAKEN]


@helper
def copy_row(screen: Screen, q: int, out: np.ndarray) -> None:
    """Copy a query into a padded float64 row."""
    if len(screen.single):
        copy_query(screen.store, screen.single[q], out)
    else:
        copy_query(screen.store, screen.double[q], out)


@inline
def excluded_slot(screen: Screen, q: int) -> int:
    return screen.excluded[q] if len(screen.excluded) else -1
