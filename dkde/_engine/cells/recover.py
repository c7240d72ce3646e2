"""Queries over `cells`: boxes choose blocks, `sift` chooses lanes, and the estimator reads the rows.

A group of queries goes through the index together, bucket by bucket, so that each bucket is fetched once.
"""

from __future__ import annotations

import numpy as np

from ..machine import simd
from ..machine.arrays import on_stack
from ..machine.compile import entry, helper, inline
from ..machine.state import Longs, state_at
from ..machine.tiles import load_pairs, pair_squares
from ..sampling.batch import Batch, deliver, take_group
from ..sampling.ranks import draw_children
from ..sampling.search import end_pass, lend, reclaim
from ..sketches.coarse import SHIFT, pack_run
from ..sketches.sketch import RADIUS, sketch_limit, sketch_rows
from .sift import pack_stage, sift
from .state import BLOCK_DEPTH, BUCKET, BUCKET_DEPTH, GROUP_DEPTH, LANES, Cells, Walk, node_number

# int16 values in four coordinates of sixteen boxes' corners.
_CORNERS = 4 * LANES
_BOX_LINES = 2 * _CORNERS  # low and high
# What a visit to a bucket costs beside its boxes, in cache misses and mispredicted branches.
_VISIT_EFFORT = 40
# No squared sketch distance is larger, and with this as the limit no surplus overflows.
_ANY_SQUARE = 4.2 * RADIUS**2


@inline
def box_gaps(boxes: np.ndarray, parent: int, dims: int, sketches: np.ndarray, q: int) -> simd.Lanes:
    """Return the squared distances from a query's sketch to the boxes of a node's sixteen children."""
    squares = simd.splat(np.int32(0), LANES)
    first = q * sketches.shape[1]
    for j in range(0, dims, 4):
        at = (parent * dims + j) * 2 * LANES
        low = simd.load(boxes, at, _CORNERS)
        high = simd.load(boxes, at + _CORNERS, _CORNERS)
        query = load_pairs(sketches, first + j, low)
        squares = squares + pair_squares(simd.minimum(simd.maximum(query, low), high) - query)
    return simd.convert(squares, np.float32)


@inline
def _limits(cells: Cells, walk: Walk, q: int, tops: np.ndarray, parent: int, depth: int) -> simd.Lanes:
    """Return the sketch limits of a node's sixteen children, which are at `depth`."""
    search = walk.search
    lifts = simd.load(tops, parent * LANES, LANES)
    if len(search.rule.stream):
        time = walk.times[q, (depth - 1) * LANES + parent % LANES] if depth else np.float32(-1)
        size = BUCKET * LANES >> 4 * depth
        at = (3 * q + depth) * LANES
        lifts = lifts + draw_children(search.keys[q], node_number(parent, depth), time, size, walk.times, at)
    return sketch_limit(cells.frame, search.rule.kernel, lifts, search.cuts[q])


@helper
def _reach(cells: Cells, walk: Walk, count: int, parent: int, depth: int) -> int:
    """Return a mask of the children of a node, which are buckets or groups of them, that any listed query reaches."""
    boxes, tops = (cells.bucket_boxes, cells.bucket_tops) if depth else (cells.group_boxes, cells.group_tops)
    listed = walk.listed[depth]
    reached = walk.reached[depth]
    wanted = 0
    for i in range(count):
        q = listed[i]
        squares = box_gaps(boxes, parent, cells.box_dims, walk.sketches, q)
        mask = simd.bits(squares <= _limits(cells, walk, q, tops, parent, depth))
        reached[i] = mask
        wanted = wanted | mask
    simd.store(reached, count, simd.splat(np.int32(0), LANES))
    walk.search.effort += count * (cells.box_dims + 4)
    return wanted


@inline
def _narrow(walk: Walk, count: int, child: int, depth: int) -> int:
    """List, one depth down, the queries that reach a child. Return how many they are."""
    kept = 0
    room = walk.listed.shape[1]
    for i in range(depth * room, depth * room + count, LANES):
        reaches = simd.bits((simd.load(walk.reached, i, LANES) & (1 << child)) > 0)
        simd.store_where(walk.listed, (depth + 1) * room + kept, simd.load(walk.listed, i, LANES), reaches)
        kept += simd.count_bits(reaches)
    return kept


@helper
def _visit(cells: Cells, walk: Walk, bucket: int, queries: np.ndarray) -> None:
    """Pair up to sixteen queries with the blocks of a bucket that they reach, and sift those once enough wait."""
    search = walk.search
    masks = on_stack(LANES, np.int64)
    limits = on_stack(BUCKET, np.int32)
    for i, q in enumerate(queries):
        block_limits = _limits(cells, walk, q, cells.block_tops, bucket, BLOCK_DEPTH)
        squares = box_gaps(cells.block_boxes, bucket, cells.box_dims, walk.sketches, q)
        masks[np.uint64(i)] = simd.bits(squares <= block_limits)
        simd.store(limits, i * LANES, simd.convert(simd.minimum(block_limits * (1 + 1e-6), _ANY_SQUARE), np.int32))
    blocks = simd.convert(simd.lane_numbers() + bucket * LANES, np.uint32)
    paired = walk.pairings
    for i, q in enumerate(queries):
        mask = masks[np.uint64(i)]
        simd.store(walk.paired_queries, paired, simd.splat(q, LANES))
        simd.store_where(walk.paired_blocks, paired, blocks, mask)
        simd.store_where(walk.limits, paired, simd.load(limits, i * LANES, LANES), mask)
        if len(search.rule.stream):
            simd.store_where(walk.paired_times, paired, simd.load(walk.times[q], BLOCK_DEPTH * LANES, LANES), mask)
        search.reading[q] += min(LANES * simd.count_bits(mask), cells.sizes[bucket])
        paired += simd.count_bits(mask)
    walk.pairings = paired
    if paired >= walk.most_pairings:
        sift(cells, walk, False)
    search.effort += len(queries) * (cells.box_dims + _VISIT_EFFORT)


@helper
def _visit_group(cells: Cells, walk: Walk, count: int, group: int) -> None:
    coming = wanted = _reach(cells, walk, count, group, BUCKET_DEPTH) & walk.share
    box_size = 2 * LANES * cells.box_dims
    while coming:
        bucket = group * LANES + simd.lowest_bit(coming)
        coming &= coming - 1
        simd.prefetch(cells.block_tops, bucket * LANES, 0)
        for at in range(bucket * box_size, (bucket + 1) * box_size, _BOX_LINES):
            simd.prefetch(cells.block_boxes, at, simd.splat(np.int16(0), _BOX_LINES))
    while wanted:
        child = simd.lowest_bit(wanted)
        visitors = walk.listed[BLOCK_DEPTH][: _narrow(walk, count, child, BUCKET_DEPTH)]
        for first in range(0, len(visitors), LANES):
            _visit(cells, walk, group * LANES + child, visitors[first : first + LANES])
        wanted &= wanted - 1


@helper
def _sweep(cells: Cells, walk: Walk) -> None:
    waiting = walk.search.waiting
    for i in range(waiting):
        walk.listed[GROUP_DEPTH, i] = walk.search.active[i]
    # A build puts the highest boosts last. If a pass is far too low, they show that before most points are read.
    for top in range(len(cells.group_tops) // LANES - 1, -1, -1):
        wanted = _reach(cells, walk, waiting, top, GROUP_DEPTH)
        while wanted:
            child = simd.highest_bit(wanted)
            _visit_group(cells, walk, _narrow(walk, waiting, child, GROUP_DEPTH), top * LANES + child)
            wanted ^= 1 << child
    sift(cells, walk, True)


@entry
def sweep(cells: Cells, walk: Walk) -> float:
    """Make one pass over this walk's share of the buckets. Routines call the helper directly, which compiles less."""
    _sweep(cells, walk)
    return 0.0


@helper
def _sketch_queries(walk: Walk) -> None:
    cells = walk.index
    search = walk.search
    coarse = walk.index.frame.coarse
    sketch_rows(cells.frame, search.rule.store, search.queries[: search.size], walk.sketches)
    for q in range(search.size):
        norm = 0
        for stage in range(cells.fine_stages):
            norm += pack_stage(cells, walk.sketches[q], stage, -2, walk.words[q], cells.stages[stage], 1)
            walk.words[q, cells.stages[stage]] = -norm
        for run in range(len(coarse.scales)):
            total = pack_run(coarse, walk.sketches[q], run, 0, walk.words[q], cells.stages[cells.fine_stages + run], 1)
            walk.words[q, cells.stages[len(cells.stages) - 1] + run] = SHIFT * total


@entry
def answer(batch: Batch, walk: Walk) -> float:
    """Answer a batch's queries, a group at a time, until none is left. Return the answer in row 0."""
    search = walk.search
    while True:
        rows = take_group(search, batch)
        if not len(rows):
            return batch.answers[0]
        _sketch_queries(walk)
        while search.waiting:  # `end_pass` says why this ends
            _sweep(walk.index, walk)
            end_pass(search)
        deliver(search, batch, rows)


@entry
def between_sweeps(lead: Walk, team: Longs) -> bool:
    """Start or advance the query in `lead.solo`, which the walks at the `team` addresses share.

    Return whether they must sweep again; if not, the answer is in `lead.solo`.
    """
    search = lead.search
    solo = lead.solo
    if solo.cursor[0]:
        for address in team:
            reclaim(search, state_at(address, lead).search)
        end_pass(search)
        solo.answers[0] = search.answers[0]
    elif len(take_group(search, solo)):
        _sketch_queries(lead)
    if search.waiting:
        for address in team:
            other = state_at(address, lead)
            lend(search, other.search)
            for j in range(0, lead.sketches.shape[1], LANES):
                simd.store(other.sketches, j, simd.load(lead.sketches, j, LANES))
            for row in range(lead.words.shape[1]):
                other.words[0, row] = lead.words[0, row]
    return search.waiting > 0
