"""Queries over `cells`: boxes choose blocks, sketches choose lanes, and the estimator reads the rows.

A group of queries goes through the index together, bucket by bucket, so that each bucket is fetched once.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..batch import Batch, deliver, take_group
from ..machine import simd
from ..machine.compile import entry, helper, inline, merged, typed_integer
from ..machine.state import state_at
from ..ranks import draw_children
from ..search import absorb, end_pass, lend, reclaim
from ..sketch import sketch_limit, sketch_rows
from .state import BUCKET, LANES, OFFERS, QUEUE, STAGE, Cells, Walk

# int16 values in one stage of one block.
_STAGE_4, _STAGE_8, _STAGE_16 = (dims * LANES for dims in (4, 8, 16))
# An index with fewer places than this stays in the cache.
_CACHED = 2**17
# What a visit to a bucket costs beside its boxes, in cache misses and mispredicted branches.
_VISIT_EFFORT = 80
# A stage with more blocks left than this is read as a stream, which the CPU prefetches by itself.
_SPARSE = 10
# Depths in the 16-way tree over the places.
_GROUP_DEPTH, _BUCKET_DEPTH, _BLOCK_DEPTH, _LANE_DEPTH = map(typed_integer, range(4))


@inline
def _node_number(parent: int, depth: int) -> int:
    """Return a number that no other node has, for the parent of sixteen children at a depth."""
    return (_LANE_DEPTH + 1) * parent + _LANE_DEPTH - depth


@inline
def _box_gaps(boxes: np.ndarray, parent: int, dims: int, sketches: np.ndarray, q: int) -> Any:
    """Return the squared distances from a query's sketch to the boxes of a node's sixteen children."""
    squares, own = simd.splat(np.int32(0), LANES), q * sketches.shape[1]
    for j in range(0, dims, 4):
        at = (parent * dims + j) * 2 * LANES
        low, high = simd.load(boxes, at, _STAGE_4), simd.load(boxes, at + _STAGE_4, _STAGE_4)
        query = simd.load_pairs(sketches, own + j, low)
        squares = squares + simd.pair_squares(simd.minimum(simd.maximum(query, low), high) - query)
    return simd.convert(squares, np.float32)


@helper
def _filter(cells: Cells, walk: Walk, like: Any) -> None:
    """Add up sketch distances a stage at a time, and drop the blocks that have no lane left within reach.

    `like` is a vector with the size of one stage of one block.
    """
    points, sketches, sums, limits = cells.sketches, walk.sketches, walk.squares, walk.block_limits
    visitors, buckets, masks, dims, size = (
        walk.visitors,
        walk.buckets,
        walk.blocks,
        cells.frame.dims,
        cells.stage_dims * LANES,
    )
    count, alone, read = walk.queued, walk.search.size == 1, 0
    for start in range(0, dims, STAGE):
        before = read
        for visit in range(count):
            todo, kept = masks[visit], 0
            if not todo:
                continue
            read += simd.count_bits(todo)
            query = simd.load_pairs(sketches, visitors[visit] * sketches.shape[1] + start, like)
            first = (buckets[visit] * dims + start) * BUCKET
            coming = masks[visit + 1] if alone and not start and visit + 1 < count else 0
            next_first = buckets[visit + 1] * dims * BUCKET
            while todo:
                block = simd.lowest_bit(todo)
                todo &= todo - 1
                if coming:
                    simd.prefetch(points, next_first + simd.lowest_bit(coming) * size, like)
                    coming &= coming - 1
                squares = simd.pair_squares(simd.load_like(points, first + block * size, like) - query)
                if start:
                    squares = squares + simd.load(sums, visit * BUCKET + block * LANES, LANES)
                simd.store(sums, visit * BUCKET + block * LANES, squares)
                kept |= (simd.bits(squares <= limits[visit, np.uint64(block)]) != 0) << block
            masks[visit] = kept
            while coming:
                simd.prefetch(points, next_first + simd.lowest_bit(coming) * size, like)
                coming &= coming - 1
            if start + STAGE < dims and simd.count_bits(kept) <= _SPARSE:
                while kept:
                    simd.prefetch(points, first + STAGE * BUCKET + simd.lowest_bit(kept) * size, like)
                    kept &= kept - 1
        if read == before:
            break
    walk.search.effort += read * (cells.stage_dims // 2 + 2)


@helper
def _drain(cells: Cells, walk: Walk, last: bool) -> None:
    """Offer the estimator the queued lanes that are within reach now and were not in the pass before."""
    if cells.stage_dims == STAGE:
        _filter(cells, walk, simd.splat(np.int16(0), _STAGE_16))
    elif cells.stage_dims == 8:
        _filter(cells, walk, simd.splat(np.int16(0), _STAGE_8))
    else:
        _filter(cells, walk, simd.splat(np.int16(0), _STAGE_4))
    search, slots, boosts, frame, offered = walk.search, cells.slots, cells.boosts, cells.frame, walk.offered
    owners, offer_slots, offer_boosts = search.offer_owners, search.offer_slots, search.offer_boosts
    kernel, fresh, sums = search.rule.kernel, len(search.rule.stream), walk.squares
    if len(slots) > _CACHED:
        for visit in range(walk.queued):
            todo = walk.blocks[visit]
            while todo:
                first = walk.buckets[visit] * BUCKET + simd.lowest_bit(todo) * LANES
                simd.prefetch(boosts, first, 0)
                simd.prefetch(slots, first, 0)
                todo &= todo - 1
    for visit in range(walk.queued):
        todo, q = walk.blocks[visit], walk.visitors[visit]
        cut, old_cut = search.cuts[q], search.old_cuts[q]
        while todo:
            block = simd.lowest_bit(todo)
            todo &= todo - 1
            first = walk.buckets[visit] * BUCKET + block * LANES
            lifts = simd.load(boosts, first, LANES)
            if fresh:
                time, node = walk.block_times[visit, block], _node_number(first // LANES, _LANE_DEPTH)
                lifts = lifts + draw_children(search.keys[q], node, time, np.int64(1), walk.lifts, np.int64(0))
            squares = simd.convert(simd.load(sums, visit * BUCKET + block * LANES, LANES), np.float32)
            new = (squares <= sketch_limit(frame, kernel, lifts, cut)) & (
                squares > sketch_limit(frame, kernel, lifts, old_cut)
            )
            simd.store(owners, offered, simd.splat(q, LANES))
            simd.store_where(offer_slots, offered, simd.load(slots, first, LANES), new)
            simd.store_where(offer_boosts, offered, lifts, new)
            offered += simd.count_bits(simd.bits(new))
    if last or offered >= OFFERS:
        absorb(search, offered)
        offered = 0
    walk.queued, walk.offered = 0, offered


@inline
def _limits(cells: Cells, walk: Walk, q: int, tops: np.ndarray, parent: int, depth: int) -> Any:
    """Return the sketch limits of a node's sixteen children, which are at `depth`."""
    search, lifts = walk.search, simd.load(tops, parent * LANES, LANES)
    if len(search.rule.stream):
        time = walk.times[q, (depth - 1) * LANES + parent % LANES] if depth else np.float32(-1)
        size, at = BUCKET * LANES >> 4 * depth, (3 * q + depth) * LANES
        lifts = lifts + draw_children(search.keys[q], _node_number(parent, depth), time, size, walk.times, at)
    return sketch_limit(cells.frame, search.rule.kernel, lifts, search.cuts[q])


@merged
def _visit_group(cells: Cells, walk: Walk, group: int) -> None:
    """Queue the blocks of one group that are within reach of each waiting query."""
    search, listed, near = walk.search, walk.listed, walk.near_buckets
    count, wanted = 0, 0
    for position in range(search.waiting):
        q = np.int64(search.active[position])
        if walk.near_groups[q] >> group % LANES & 1:
            squares = _box_gaps(cells.bucket_boxes, group, cells.stage_dims, walk.sketches, q)
            near[q] = simd.bits(squares <= _limits(cells, walk, q, cells.bucket_tops, group, _BUCKET_DEPTH))
            listed[count] = q
            count += near[q] != 0
            wanted |= near[q]
            search.effort += cells.stage_dims + 4
    coming, box_size = wanted, 2 * LANES * cells.stage_dims
    while coming:
        bucket = group * LANES + simd.lowest_bit(coming)
        coming &= coming - 1
        simd.prefetch(cells.block_tops, bucket * LANES, 0)
        for at in range(bucket * box_size, (bucket + 1) * box_size, _STAGE_8):
            simd.prefetch(cells.block_boxes, at, simd.splat(np.int16(0), _STAGE_8))
    while wanted:
        lane = simd.lowest_bit(wanted)
        bucket = group * LANES + lane
        wanted &= wanted - 1
        for position in range(count):
            q = np.int64(listed[position])
            if near[q] >> lane & 1:
                limits, visit = _limits(cells, walk, q, cells.block_tops, bucket, _BLOCK_DEPTH), np.uint64(walk.queued)
                blocks = simd.bits(_box_gaps(cells.block_boxes, bucket, cells.stage_dims, walk.sketches, q) <= limits)
                walk.visitors[visit], walk.buckets[visit], walk.blocks[visit] = q, bucket, blocks
                simd.store(
                    walk.block_limits,
                    walk.queued * LANES,
                    simd.convert(simd.minimum(limits * (1 + 1e-6), 2e9), np.int32),
                )
                if len(search.rule.stream):
                    simd.store(
                        walk.block_times,
                        walk.queued * LANES,
                        simd.load(walk.times, (3 * q + _BLOCK_DEPTH) * LANES, LANES),
                    )
                search.reading[q] += min(LANES * simd.count_bits(blocks), cells.sizes[bucket])
                search.effort += cells.stage_dims + _VISIT_EFFORT
                walk.queued += blocks != 0
                if walk.queued == QUEUE:
                    _drain(cells, walk, np.bool_(False))


@entry
def sweep(cells: Cells, walk: Walk) -> float:
    """Make one pass over this walk's share of the groups."""
    search = walk.search
    for top in range(len(cells.group_tops) // LANES):
        wanted = 0
        for position in range(search.waiting):
            q = np.int64(search.active[position])
            squares = _box_gaps(cells.group_boxes, top, cells.stage_dims, walk.sketches, q)
            walk.near_groups[q] = simd.bits(squares <= _limits(cells, walk, q, cells.group_tops, top, _GROUP_DEPTH))
            wanted |= walk.near_groups[q] & walk.share
        while wanted:
            _visit_group(cells, walk, top * LANES + simd.lowest_bit(wanted))
            wanted &= wanted - 1
    _drain(cells, walk, np.bool_(True))
    return 0.0


@entry
def answer(batch: Batch, walk: Walk) -> float:
    """Answer groups from a batch until none is left. Return the answer in row 0."""
    search = walk.search
    while True:
        rows = take_group(search, batch)
        if not len(rows):
            return batch.answers[0]
        sketch_rows(walk.index.frame, search.rule.store, search.queries[: search.size], walk.sketches)
        while search.waiting:  # `end_pass` says why this ends
            sweep(walk.index, walk)
            end_pass(search)
        deliver(search, batch, rows)


@entry
def between_sweeps(lead: Walk, team: np.ndarray) -> bool:
    """Start or advance the query in `lead.solo`, which the walks at the `team` addresses share.

    Return whether they must sweep again; if not, the answer is in `lead.solo`.
    """
    search, solo = lead.search, lead.solo
    if solo.cursor[0]:
        for address in team:
            reclaim(search, state_at(address, lead).search)
        end_pass(search)
        solo.answers[0] = search.answers[0]
    elif len(take_group(search, solo)):
        sketch_rows(lead.index.frame, search.rule.store, search.queries, lead.sketches)
    if search.waiting:
        for address in team:
            other = state_at(address, lead)
            lend(search, other.search)
            for j in range(0, lead.sketches.shape[1], LANES):
                simd.store(other.sketches, j, simd.load(lead.sketches, j, LANES))
    return search.waiting > 0
