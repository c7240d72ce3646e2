"""Queries over `cells`: boxes choose blocks, sketches choose lanes, and the estimator reads the rows.

A group of queries goes through the index together, bucket by bucket, so that each bucket is fetched once.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import simd
from ..batch import Batch, deliver, take_group
from ..compile import entry, helper, inline, merged
from ..estimator import absorb, advance
from ..ranks import draw_children
from ..sketch import sketch_limit, sketch_rows
from .state import BUCKET, LANES, QUEUE, Cells, Walk

# int16 values in one vector: a pair of coordinates for each lane.
_PAIR = 2 * LANES
# Coordinates added to a block's distances between two checks for a lane that is still within its limit.
_STAGE = 16
# Blocks requested ahead of the one being read.
_AHEAD = 6


@inline
def _box_gaps(boxes: np.ndarray, index: int, dims: int, sketches: np.ndarray, q: int) -> Any:
    """Return the squared distances from a query's sketch to sixteen boxes."""
    squares, at, own = simd.splat(np.int32(0), LANES), index * dims * _PAIR, q * sketches.shape[1]
    for j in range(0, dims, 2):
        query = simd.load_pair(sketches, own + j)
        low, high = simd.load(boxes, at + j * _PAIR, _PAIR), simd.load(boxes, at + (j + 1) * _PAIR, _PAIR)
        squares = squares + simd.pair_squares(simd.minimum(simd.maximum(query, low), high) - query)
    return simd.convert(squares, np.float32)


@inline
def _add_squares(squares: Any, blocks: np.ndarray, at: int, sketches: np.ndarray, own: int, dims: int) -> Any:
    for j in range(0, dims, 2):
        gaps = simd.load(blocks, at + j * LANES, _PAIR) - simd.load_pair(sketches, own + j)
        squares = squares + simd.pair_squares(gaps)
    return squares


@helper
def _set_limits(cells: Cells, walk: Walk) -> None:
    """Give each queued lane its boost and the squared sketch distance that it must stay within."""
    search, items, boosts, frame = walk.search, walk.items, cells.boosts, cells.frame
    kernel, fresh, cuts = search.rule.kernel, len(search.rule.stream), search.cuts
    for item in range(walk.queued):
        q, block = items[item, 0], items[item, 1]
        lifts = simd.load(boosts, block * LANES, LANES)
        if fresh:
            lifts = lifts + draw_children(
                search.keys[q], 4 * block, walk.item_times[item], 1, walk.item_limits, item * LANES
            )
        simd.store(walk.item_boosts, item * LANES, lifts)
        simd.store(walk.item_limits, item * LANES, sketch_limit(frame, kernel, lifts, cuts[q]))
        simd.store(walk.item_squares, item * LANES, simd.splat(np.int32(0), LANES))
        walk.alive[item] = item
        search.reading[q] += min(LANES, cells.ends[block // LANES] - block % LANES * LANES)


@helper
def _filter(cells: Cells, walk: Walk) -> int:
    """Add up sketch distances a stage at a time, dropping blocks with no lane in reach. Return how many are left."""
    blocks, sketches, items, alive = cells.sketches, walk.sketches, walk.items, walk.alive
    limits, sums, dims, count = walk.item_limits, walk.item_squares, cells.frame.dims, walk.queued
    for start in range(0, dims, _STAGE):
        length, kept = min(_STAGE, dims - start), 0
        walk.search.effort += count * (length // 2 + 2)
        for position in range(-_AHEAD, count):
            if position + _AHEAD < count:
                coming = (items[alive[np.uint64(position + _AHEAD)], 1] * dims + start) * LANES
                for j in range(0, length, 2):
                    simd.prefetch(blocks, coming + j * LANES)
            if position < 0:
                continue
            item = alive[position]
            at, own = (items[item, 1] * dims + start) * LANES, items[item, 0] * sketches.shape[1] + start
            squares = simd.load(sums, item * LANES, LANES)
            if length == _STAGE:  # a constant length unrolls
                squares = _add_squares(squares, blocks, at, sketches, own, np.int64(_STAGE))
            else:
                squares = _add_squares(squares, blocks, at, sketches, own, length)
            simd.store(sums, item * LANES, squares)
            alive[np.uint64(kept)] = item
            kept += simd.bits(simd.convert(squares, np.float32) <= simd.load(limits, item * LANES, LANES)) != 0
        count = kept
        if not count:
            break
    return count


@helper
def _drain(cells: Cells, walk: Walk) -> None:
    """Offer the estimator the queued lanes that are within reach now and were not in the pass before."""
    search, items, slots, boosts, offered = walk.search, walk.items, cells.slots, walk.item_boosts, np.uint64(0)
    owners, offer_slots, offer_boosts = search.offer_owners, search.offer_slots, search.offer_boosts
    _set_limits(cells, walk)
    survivors = _filter(cells, walk)
    for position in range(survivors):
        simd.prefetch(slots, items[walk.alive[position], 1] * LANES)
    for position in range(survivors):
        item = walk.alive[position]
        q, first = items[item, 0], items[item, 1] * LANES
        squares = simd.convert(simd.load(walk.item_squares, item * LANES, LANES), np.float32)
        before = sketch_limit(
            cells.frame, search.rule.kernel, simd.load(boosts, item * LANES, LANES), search.old_cuts[q]
        )
        lanes = simd.bits((squares <= simd.load(walk.item_limits, item * LANES, LANES)) & (squares > before))
        while lanes:
            lane = simd.lowest_bit(lanes)
            owners[offered], offer_slots[offered], offer_boosts[offered] = q, slots[first + lane], boosts[item, lane]
            offered += np.uint64(1)
            lanes &= lanes - 1
    walk.queued = 0
    absorb(search, np.int64(offered))


@inline
def _limits(cells: Cells, walk: Walk, q: int, tops: np.ndarray, parent: int, depth: int) -> Any:
    """Return the sketch limits of a node's sixteen children: groups at depth 0, buckets at 1, blocks at 2."""
    search, lifts = walk.search, simd.load(tops, parent * LANES, LANES)
    if len(search.rule.stream):
        time = walk.times[q, (depth - 1) * LANES + parent % LANES] if depth else np.float32(-1)
        size, at = BUCKET * LANES >> 4 * depth, (3 * q + depth) * LANES
        lifts = lifts + draw_children(search.keys[q], 4 * parent + 3 - depth, time, size, walk.times, at)
    return sketch_limit(cells.frame, search.rule.kernel, lifts, search.cuts[q])


@merged
def _visit_group(cells: Cells, walk: Walk, group: int) -> None:
    """Queue the blocks of one group that are within reach of each waiting query."""
    search, listed, near, gaps, items = walk.search, walk.listed, walk.near_buckets, walk.gaps, walk.items
    count, wanted = 0, 0
    for position in range(search.waiting):
        q = np.int64(search.active[position])
        if walk.near_groups[q] >> group % LANES & 1:
            squares = _box_gaps(cells.bucket_boxes, group, cells.box_dims, walk.sketches, q)
            simd.store(gaps, q * LANES, squares)
            near[q] = simd.bits(squares <= _limits(cells, walk, q, cells.bucket_tops, group, np.int64(1)))
            listed[count] = q
            count += near[q] != 0
            wanted |= near[q]
            search.effort += cells.box_dims + 4
    while wanted:
        lane = simd.lowest_bit(wanted)
        bucket = group * LANES + lane
        wanted &= wanted - 1
        for position in range(count):
            q = np.int64(listed[position])
            if near[q] >> lane & 1:
                blocks = simd.bits(_limits(cells, walk, q, cells.block_tops, bucket, np.int64(2)) >= gaps[q, lane])
                queued = np.uint64(walk.queued)
                while blocks:
                    block = simd.lowest_bit(blocks)
                    items[queued, 0], items[queued, 1] = q, bucket * LANES + block
                    walk.item_times[queued] = walk.times[q, 2 * LANES + block]
                    simd.prefetch(cells.boosts, bucket * BUCKET + block * LANES)
                    queued += np.uint64(1)
                    blocks &= blocks - 1
                walk.queued = queued
                if queued >= QUEUE:
                    _drain(cells, walk)


@merged
def _answer_group(cells: Cells, walk: Walk) -> None:
    """Make passes until every query that has been started is answered."""
    search = walk.search
    sketch_rows(cells.frame, search.rule.store, search.queries[: search.size], walk.sketches)
    while search.waiting:
        for top in range(len(cells.group_tops) // LANES):
            wanted = 0
            for position in range(search.waiting):
                q = np.int64(search.active[position])
                squares = _box_gaps(cells.group_boxes, top, cells.box_dims, walk.sketches, q)
                walk.near_groups[q] = simd.bits(squares <= _limits(cells, walk, q, cells.group_tops, top, np.int64(0)))
                wanted |= walk.near_groups[q]
            while wanted:
                _visit_group(cells, walk, top * LANES + simd.lowest_bit(wanted))
                wanted &= wanted - 1
        _drain(cells, walk)
        advance(search)


@entry
def answer(batch: Batch, walk: Walk) -> float:
    """Answer groups from a batch until none is left. Return the answer in row 0."""
    while True:
        rows = take_group(walk.search, batch)
        if not len(rows):
            return batch.answers[0]
        _answer_group(walk.index, walk)
        deliver(walk.search, batch, rows)
