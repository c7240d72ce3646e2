"""Feeding queries to searches, from a batch that threads share."""

from __future__ import annotations

import math

import numpy as np

from ..machine import simd
from ..machine.compile import helper, inline
from ..machine.state import Doubles, Doubles2, Longs, State
from ..store import copy_query
from .lists import add_to_mean
from .search import begin, write_curve
from .state import Search


class Batch(State):
    """Queries, and where their answers go."""

    queries: Doubles2  # one beyond the store's limits gets NaN and ends the batch
    order: Longs  # the rows to answer, with similar queries next to each other
    excluded: Longs  # (queries,) a slot to leave out of each sum, or empty
    floors: Doubles  # (queries,) the lowest level of each search, or its fixed level; or empty
    log_slacks: Doubles  # (queries,) the log of the absolute error that each read of a lattice may have, or empty
    log_goals: Doubles  # (queries,) at which searches at fixed levels may stop; or empty
    log_guesses: Doubles  # (queries,) in place of `Rule.log_guess`; or empty
    first_number: int  # place of row 0 in the stream of fresh ranks, or 0 to take a place for each query
    group: int  # queries that a search takes at once
    pause_at: int  # a search takes no more groups once its counted work reaches this, so that Ctrl-C is seen
    cursor: Longs  # (1,) how much of `order` has been taken
    answers: Doubles  # (queries,)
    curves: Doubles2  # a row from `write_curve` for each query, or empty
    means: Doubles2  # (queries, columns) from a lattice, all 0 at first: of its values, or else gradients; or empty


def new_solo(dims: int) -> Batch:
    """Return a batch that is reused for single queries."""
    return Batch(
        queries=np.zeros((1, dims)),
        order=np.zeros(1, np.int64),
        group=1,
        pause_at=2**62,
        cursor=np.zeros(1, np.int64),
        answers=np.zeros(1),
    )


@helper
def take_group(search: Search, batch: Batch) -> np.ndarray:
    """Start the next group of a batch, and return its rows: none when the batch is used up or must pause."""
    stream = search.rule.stream
    store = search.rule.store
    if search.effort + search.rows_read * len(store.scale) // 4 >= batch.pause_at:
        return batch.order[:0]
    first = simd.fetch_add(batch.cursor, 0, batch.group)
    rows = batch.order[first : first + batch.group]
    search.first = first
    for q in range(len(rows)):
        row = rows[q]
        if not copy_query(store, batch.queries[row], search.queries[q]):
            batch.answers[row] = np.nan
            return batch.order[:0]
        excluded = batch.excluded[row] if len(batch.excluded) else -1
        number = simd.fetch_add(stream, 1, 1) if len(stream) and not batch.first_number else batch.first_number + row
        floor = batch.floors[row] if len(batch.floors) else -np.inf
        log_guess = batch.log_guesses[row] if len(batch.log_guesses) else search.rule.log_guess
        begin(search, q, excluded, floor, log_guess, number)
        if len(batch.log_goals):
            search.goals[q] = batch.log_goals[row]
    return rows


@inline
def deliver(search: Search, batch: Batch, rows: np.ndarray) -> None:
    """Copy out a finished group's answers."""
    for q in range(len(rows)):
        if not math.isnan(search.answers[q]):
            add_to_mean(search, q)
        batch.answers[rows[q]] = search.answers[q]
        if len(batch.curves):
            write_curve(search, q, batch.curves[rows[q]])
