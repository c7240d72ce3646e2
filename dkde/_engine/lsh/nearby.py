"""Proposing the points of `lsh` that are near a query, for a screen.

A step takes points that share the query's whole key, table by table, unless their sketches show that they add little.
"""

from __future__ import annotations

import math

import numpy as np

from ..machine import simd
from ..machine.arrays import zeros
from ..machine.compile import entry, helper
from ..machine.state import Count, Indices, Shorts2, Singles2, State, aligned
from ..screens.near import MOST_STEPS, STEP_POINTS, Near, goes_on, share_of_goal
from ..screens.state import copy_row, take_queries
from ..sketches.sketch import place, project, sketch_limit, sketch_rows, tile_for
from .recover import entry_square
from .state import ENTRY, Tables
from .update import key_digits

# The tables that a step may go through.
_TABLES = 3
# The entries that are read under one key.
_LONGEST = 128
# A point is passed over if its kernel value is surely this many nats under the goal, in units of the mean weight.
_LITTLE = math.log(STEP_POINTS * MOST_STEPS)
# Points that a query may list.
_ROOM = STEP_POINTS * MOST_STEPS


class Collisions(State):
    """One thread's scratch for one query."""

    index: Tables
    sketch: Shorts2  # (1, ENTRY)
    projections: Singles2  # (4, tables * DIGITS) the first row is the query's
    listed: Count
    slots: Indices  # the points found so far, each once


def new_collisions(tables: Tables) -> Collisions:
    return Collisions(
        index=tables,
        sketch=aligned((1, ENTRY), np.int16),
        projections=aligned((4, len(tables.phases)), np.float32),
        slots=aligned(_ROOM + 16, np.uint32),
    )


@helper
def _list_once(found: Collisions, slot: np.uint32) -> None:
    """List a point unless it is listed already. Once there is no room, no step would get to it."""
    is_new = found.listed < _ROOM
    for i in range(0, found.listed, 16):
        is_same = (simd.load(found.slots, i, 16) == slot) & (simd.lane_numbers() < found.listed - i)
        is_new &= simd.bits(is_same) == 0
    found.slots[found.listed] = slot
    found.listed += is_new


@helper
def _list_collisions(found: Collisions, table: int, limit: float) -> None:
    """List the points that share the query's key in a table, and whose squared sketch distance is within a limit."""
    tables = found.index
    query = simd.load(found.sketch, 0, ENTRY)
    for shell in range(len(tables.shell_floors)):
        key = tables.shell_bases[shell] + key_digits(tables, found.projections, 0, table, shell)
        slots = tables.slots[table][tables.offsets[table, key] : tables.offsets[table, key + 1]][:_LONGEST]
        for slot in slots:
            simd.prefetch(tables.entries, slot * ENTRY, query)
        for slot in slots:
            if entry_square(tables.entries, slot, query) <= limit:
                _list_once(found, slot)


@entry
def add_nearby(near: Near, found: Collisions) -> float:
    """Screen queries by their near points, until none is left."""
    screen = near.screen
    store = screen.store
    tables = found.index
    row = zeros((1, len(store.scale)), np.float64)
    tile = tile_for(store, 1)
    log_weights = simd.splat(np.float32(store.log_total - math.log(store.used)), 16)
    while True:
        queries = take_queries(screen)
        if not len(queries):
            return 0.0
        for q in queries:
            copy_row(screen, q, row[0])
            sketch_rows(tables.frame, store, row, found.sketch)
            place(tables.frame, store, row, 1, tile)
            project(tile, 1, tables.directions, found.projections)
            limit = simd.largest(sketch_limit(tables.frame, screen.kernel, log_weights, screen.log_goals[q] - _LITTLE))
            found.listed = done = table = 0
            total = 0.0
            for step in range(near.most_steps):
                last_table = min(table + _TABLES, len(tables.offsets))
                while table < last_table and found.listed - done < STEP_POINTS:
                    _list_collisions(found, table, limit)
                    table += 1
                slots = found.slots[done : min(done + STEP_POINTS, found.listed)]
                gain = share_of_goal(screen, q, row[0], slots)
                total += gain
                done += len(slots)
                if not goes_on(near, q, step + 1, total, gain):
                    break
