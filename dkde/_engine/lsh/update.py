"""Hashing points, and changing the tables in place: a log of changes, merged into one table at a time."""

from __future__ import annotations

import numpy as np

from .. import simd, vecmath
from ..compile import entry, helper, inline
from ..ranks import boost_of
from ..sketch import BATCH, copy_rows, place, project, sketch_rows, tile_for
from ..state import Indices, State
from ..store import Store
from .state import DIGITS, ENTRY, Tables

# The key of a slot that no table lists.
ABSENT = 2**32 - 1
# Wear from a point outside the frame's ball, where one change counts as 1.
_OUTSIDE_WEAR = 8.0


@inline
def key_digits(tables: Tables, projections: np.ndarray, at: int, table: int, shell: int) -> int:
    """Return a shell's digits in one table, for the row of `projections` that starts at offset `at`."""
    phases = simd.load(tables.phases, table * DIGITS, DIGITS)
    turns = simd.fma(simd.load(projections, at + table * DIGITS, DIGITS), 1 / tables.shell_widths[shell], phases) * 0.5
    return simd.bits(turns - vecmath.floor(turns) >= 0.5) >> DIGITS - tables.shell_digits[shell]


@helper
def hash_slots(tables: Tables, store: Store, slots: np.ndarray, keys: np.ndarray, column: int) -> int:
    """Write slots' entries, and their keys from a column of `keys` on. Return how many lay outside the ball."""
    rows, outside = np.zeros((min(BATCH, len(slots)), len(store.scale))), 0
    tile, sketches = tile_for(store, len(rows)), np.zeros((len(rows), ENTRY), np.int16)
    projections = np.zeros((len(tile), len(tables.phases)), np.float32)
    for first in range(0, len(slots), BATCH):
        some = slots[first : first + BATCH]
        copy_rows(store, some, rows)
        outside += sketch_rows(tables.frame, store, rows[: len(some)], sketches)
        place(tables.frame, store, rows, len(some), tile)
        project(tile, len(some), tables.directions, projections)
        for i in range(len(some)):
            boost, shell = boost_of(store, tables.key, np.int64(some[i])), 0
            simd.store(tables.entries, some[i] * ENTRY, simd.load(sketches, i * ENTRY, ENTRY))
            tables.boosts[some[i], ENTRY // 2 - 1] = boost
            while shell + 1 < len(tables.shell_floors) and boost >= tables.shell_floors[shell + 1]:
                shell += 1
            for table in range(len(keys)):
                digits = key_digits(tables, projections, i * projections.shape[1], table, shell)
                keys[table, column + first + i] = tables.shell_bases[shell] + digits if boost > -np.inf else ABSENT
            if boost > tables.shell_tops[shell]:
                tables.shell_tops[shell] = boost
    return outside


class Hashing(State):
    """Points to hash in parallel for a build, which has set the shells' tops already."""

    tables: Tables
    store: Store
    slots: Indices
    column: int
    tasks: int


@entry
def hash_share(job: Hashing, task: int) -> float:
    """Do one task's share, with the keys written over the tables. Return how many points lay outside the ball."""
    start, stop = len(job.slots) * task // job.tasks, len(job.slots) * (task + 1) // job.tasks
    return float(hash_slots(job.tables, job.store, job.slots[start:stop], job.tables.slots, job.column + start))


@entry
def sort_by_key(keys: np.ndarray, slots: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """Counting sort: list `slots` in `out` in key order, and write the CSR offsets."""
    for key in range(len(offsets)):
        offsets[key] = 0
    for key in keys:
        offsets[key] += 1
    for key in range(1, len(offsets)):
        offsets[key] += offsets[key - 1]
    for i in range(len(keys)):
        offsets[keys[i]] -= 1
        out[offsets[keys[i]]] = slots[i]


@helper
def _merge(tables: Tables, table: int) -> None:
    """Drop the logged slots from one table, and list them again under their newest keys."""
    offsets, slots, ring = tables.offsets[table], tables.slots[table], len(tables.log_slots)
    stale, count = np.zeros(len(tables.entries), np.uint8), 0
    new_keys, new_slots, arrivals = np.empty(ring, np.uint32), np.empty(ring, np.uint32), np.empty(ring, np.uint32)
    for number in range(tables.logged - 1, tables.merged[table] - 1, -1):
        slot, key = tables.log_slots[number % ring], tables.log_keys[table, number % ring]
        if not stale[slot] and key != ABSENT:
            new_keys[count], new_slots[count] = key, slot
            count += 1
        stale[slot] = 1
    arrival_offsets = np.empty(len(offsets), np.uint32)
    sort_by_key(new_keys[:count], new_slots, arrival_offsets, arrivals)
    start, kept = np.uint64(0), np.uint64(0)
    for key in range(1, len(offsets)):  # close the gaps, moving left
        stop = np.uint64(offsets[key])
        for i in range(start, stop):
            slot = slots[kept] = slots[i]
            kept += np.uint64(1) - np.uint64(stale[slot])
        start, offsets[key] = stop, kept
    for key in range(len(offsets) - 1, 0, -1):  # open room for the arrivals, moving right
        shift, more = arrival_offsets[key - 1], arrival_offsets[key]
        if more > shift:  # everything above this key has moved; `kept` is where the unmoved part ends
            for i in range(np.int64(kept) - 1, np.int64(offsets[key]) - 1, -1):
                slots[np.uint64(i + more)] = slots[np.uint64(i)]
            kept = np.uint64(offsets[key])
            for i in range(np.int64(shift), np.int64(more)):
                slots[offsets[key] + i] = arrivals[i]
        offsets[key] += more
    tables.merged[table] = tables.logged


@entry
def refresh(tables: Tables, store: Store, slots: np.ndarray) -> bool:
    """Bring slots up to date with the store. The ring has one equal stretch for each table, merged at its end."""
    stretch, done = len(tables.log_slots) // len(tables.merged), 0
    while done < len(slots):
        at = tables.logged % len(tables.log_slots)
        some = slots[done : done + stretch - at % stretch]
        tables.wear += len(some) + _OUTSIDE_WEAR * hash_slots(tables, store, some, tables.log_keys, at)
        for i in range(len(some)):
            tables.log_slots[at + i] = some[i]
        tables.logged += len(some)
        done += len(some)
        if tables.logged % stretch == 0:
            _merge(tables, at // stretch)
    return True
