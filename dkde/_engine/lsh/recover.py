"""Queries over `lsh`: the paper's Recover, shell by shell."""

from __future__ import annotations

import math

import numpy as np

from ..machine import simd
from ..machine.compile import entry, helper, inline
from ..machine.tiles import load_pairs, pair_squares
from ..sampling.batch import Batch, deliver, take_group
from ..sampling.search import absorb, end_pass
from ..sketches.sketch import place, project, sketch_limit, sketch_rows, tile_for
from .collision import choose_probe
from .state import ENTRY, HEAD, Probe, Tables
from .update import key_digits

# Entries requested ahead of the one being read.
_AHEAD = 24
# A read that costs a cache miss, in the vectors that `Search.effort` counts.
SCATTERED_EFFORT = 6
# When the tables list more than this share of the slots, reading every head in order is cheaper.
_HEADS_SHARE = 0.25
_HEAD_VALUES = 16 * HEAD


@inline
def entry_square(entries: np.ndarray, slot: int, query: simd.Lanes) -> int:
    """Return the squared distance from a slot's sketch to a query's. The last pair of an entry is its boost."""
    pairs = pair_squares(simd.load(entries, slot * ENTRY, ENTRY) - query)
    return simd.total(simd.where(simd.lane_numbers() < ENTRY // 2 - 1, pairs, 0))


@helper
def _drain(tables: Tables, probe: Probe) -> None:
    """Offer the estimator the queued slots that are within reach by their sketches and new to this query."""
    search = probe.search
    entries = tables.entries
    queue = probe.queue
    count = probe.queued
    offered = 0
    squares = probe.squares
    boosts = search.offer_boosts[0]
    all_boosts = tables.boosts
    query = simd.load(probe.sketch, 0, ENTRY)
    for i in range(count):
        simd.prefetch(entries, queue[min(i + _AHEAD, count - 1)] * ENTRY, query)
        squares[i] = entry_square(entries, queue[i], query)
        boosts[i] = all_boosts[queue[i], ENTRY // 2 - 1]
    for first in range(0, count, 16):
        limits = sketch_limit(tables.frame, search.rule.kernel, simd.load(boosts, first, 16), search.cuts[0])
        lanes = simd.bits(simd.convert(simd.load(squares, first, 16), np.float32) <= limits)
        lanes &= (1 << min(16, count - first)) - 1
        while lanes:
            i = first + simd.lowest_bit(lanes)
            word = queue[i] >> 6
            bit = 1 << (queue[i] & 63)
            search.offer_slots[0, offered] = queue[i]
            boosts[offered] = boosts[i]
            offered += probe.offered[word] & bit == 0
            probe.offered[word] |= bit
            lanes &= lanes - 1
    search.reading[0] += count
    search.effort += SCATTERED_EFFORT * count
    probe.queued = 0
    search.offered[0] = offered
    absorb(search, 0)


@helper
def _enqueue(tables: Tables, probe: Probe, slots: np.ndarray) -> None:
    """Queue the slots that this pass has not read yet."""
    seen = probe.seen
    queue = probe.queue
    done = 0
    probe.search.effort += len(slots)
    while done < len(slots):
        queued = np.uint64(probe.queued)
        piece = slots[done : done + probe.room - probe.queued]
        for slot in piece:
            word = np.uint64(slot) >> np.uint64(6)
            bit = 1 << (slot & 63)
            queue[queued] = slot
            queued += np.uint64(seen[word] & bit == 0)
            seen[word] |= bit
        probe.queued = queued
        done += len(piece)
        if probe.queued == probe.room:
            _drain(tables, probe)


@helper
def _list_ranges(tables: Tables, probe: Probe, shell: int, distance: float, first: int) -> tuple[int, int]:
    """List, from row `first` on, a shell's runs that collide with the query, or the whole shell if that is less.

    Return how many rows are now in use, and how many slots were added.
    """
    offsets = tables.offsets
    ranges = probe.ranges
    base = tables.shell_bases[shell]
    digits = tables.shell_digits[shell]
    prefix, count = choose_probe(distance / tables.shell_widths[shell], digits, len(offsets), tables.log_miss)
    start = offsets[0, base]
    stop = offsets[0, tables.shell_bases[shell + 1]]
    listed = 0
    rest = digits - prefix
    for table in range(count):
        key = base + (key_digits(tables, probe.projections, 0, table, shell) >> rest << rest)
        low = offsets[table, key]
        high = offsets[table, key + (1 << rest)]
        ranges[first + table, 0], ranges[first + table, 1], ranges[first + table, 2] = table, low, high
        listed += np.int64(high) - np.int64(low)
    if prefix == 0 or listed > 2 * (np.int64(stop) - np.int64(start)):  # a repeat costs under half of a new read
        ranges[first, 1] = start
        ranges[first, 2] = stop
        count = 1
        listed = np.int64(stop) - np.int64(start)
    return first + count, listed


@helper
def _read_heads(tables: Tables, probe: Probe) -> None:
    """Queue every slot whose head is within reach."""
    search = probe.search
    heads = tables.heads
    boosts = tables.head_boosts
    queue = probe.queue
    query = load_pairs(probe.sketch, 0, simd.splat(np.int16(0), _HEAD_VALUES))
    queued = 0
    cut = search.cuts[0]
    used = search.rule.store.used
    for first in range(0, used, 16):
        squares = simd.convert(pair_squares(simd.load(heads, first * HEAD, _HEAD_VALUES) - query), np.float32)
        near = simd.bits(squares <= sketch_limit(tables.frame, search.rule.kernel, simd.load(boosts, first, 16), cut))
        simd.store_where(queue, queued, simd.convert(simd.lane_numbers() + first, np.uint32), near)
        queued += simd.count_bits(near)
        if queued >= probe.room:
            probe.queued, queued = queued, 0
            _drain(tables, probe)
            cut = search.cuts[0]
    probe.queued = queued
    _drain(tables, probe)
    search.reading[0] = used
    search.effort += used * (HEAD // 2 + 2) // 16


@helper
def _clear(words: np.ndarray) -> None:
    for i in range(len(words)):
        words[i] = 0


@helper
def _answer_group(tables: Tables, probe: Probe) -> None:
    """Make passes until the query that has been started is answered."""
    search = probe.search
    store = probe.search.rule.store
    limits = probe.limits
    tile = tile_for(store, 1)
    sketch_rows(tables.frame, store, search.queries, probe.sketch)
    place(tables.frame, store, search.queries, 1, tile)
    project(tile, 1, tables.directions, probe.projections)
    while search.waiting:  # `end_pass` says why this ends
        if search.old_cuts[0] == np.inf:
            _clear(probe.offered)
        tops = simd.load(tables.shell_tops, 0, 16)
        runs = 0
        listed = min(tables.logged, len(tables.log_slots))
        simd.store(limits, 0, sketch_limit(tables.frame, search.rule.kernel, tops, search.cuts[0]))
        for shell in range(len(tables.shell_floors) - 1, -1, -1):
            if limits[shell] >= 0:
                runs, more = _list_ranges(tables, probe, shell, math.sqrt(np.float64(limits[shell])), runs)
                listed += more
        if listed > _HEADS_SHARE * store.used:
            _read_heads(tables, probe)
        else:
            _clear(probe.seen)
            for run in range(runs):
                coming = probe.ranges[min(run + 8, runs - 1)]
                listed = probe.ranges[run]
                simd.prefetch(tables.slots, coming[0] * tables.slots.shape[1] + coming[1], 0)
                _enqueue(tables, probe, tables.slots[listed[0]][listed[1] : listed[2]])
            _enqueue(tables, probe, tables.log_slots[: tables.logged])
            _drain(tables, probe)
        end_pass(search)


@entry
def answer(batch: Batch, probe: Probe) -> float:
    """Answer a batch's queries until none is left. Return the answer in row 0."""
    while True:
        rows = take_group(probe.search, batch)
        if not len(rows):
            return batch.answers[0]
        _answer_group(probe.index, probe)
        deliver(probe.search, batch, rows)
