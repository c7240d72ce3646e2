"""Feeding queries to a search: one at a time, or from a batch that threads share."""

from __future__ import annotations

import numpy as np

from . import simd
from .compile import helper
from .estimator import Search, begin
from .ranks import take_numbers
from .state import Doubles, Doubles2, Longs, State
from .store import copy_query


class Batch(State):
    """Queries, and where their answers go."""

    queries: Doubles2
    order: Longs  # the rows to answer, with similar queries next to each other
    excluded: Longs  # (queries,) a slot to leave out of each sum, or empty
    floors: Doubles  # (queries,) lowest levels, or empty
    first_number: int  # place of row 0 in the stream of fresh ranks
    group: int  # queries that a search takes at once
    pause_at: int  # a search takes no more groups once its counted work reaches this, so that Ctrl-C is seen
    cursor: Longs  # (1,) how much of `order` has been taken
    answers: Doubles  # (queries,)


@helper
def take_one(search: Search, query: np.ndarray) -> bool:
    """Start a single query. Return whether it is within the store's limits."""
    if not copy_query(search.rule.store, query, search.queries[0]):
        return False
    begin(search, np.int64(0), np.int64(-1), -np.inf, take_numbers(search.rule.stream, np.int64(1)))
    return True


@helper
def take_group(search: Search, batch: Batch) -> np.ndarray:
    """Start the next group of a batch, and return its rows: none when the batch is used up or must pause."""
    if search.effort + search.rows_read * len(search.rule.store.scale) // 4 >= batch.pause_at:
        return batch.order[:0]
    first = simd.fetch_add(batch.cursor, 0, batch.group)
    rows = batch.order[first : first + batch.group]
    for q in range(len(rows)):
        row = rows[q]
        copy_query(search.rule.store, batch.queries[row], search.queries[q])
        excluded = batch.excluded[row] if len(batch.excluded) else -1
        begin(search, q, excluded, batch.floors[row] if len(batch.floors) else -np.inf, batch.first_number + row)
    return rows


@helper
def deliver(search: Search, batch: Batch, rows: np.ndarray) -> None:
    """Copy out a finished group's answers."""
    for q in range(len(rows)):
        batch.answers[rows[q]] = search.answers[q]
