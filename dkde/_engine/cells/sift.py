"""Sifting blocks by their sketches, in register tiles.

A squared distance between sketches is ``|s|**2 - 2 s.q + |q|**2``. All three are exact integers, so the sum is too. The
middle one is a small matrix product between a block's sixteen points and the query.

Each step first writes masks and then, in a loop of its own, packs the lists by them. A store whose address waits for
the arithmetic would hold up the loads of the next pairing.
"""

from __future__ import annotations

import numpy as np

from ..machine import simd
from ..machine.arrays import on_stack
from ..machine.compile import helper, inline
from ..machine.tiles import add_products
from ..sampling.ranks import draw_children
from ..sampling.search import absorb
from ..sketches.sketch import sketch_limit
from ..store import prefetch_row
from .runs import mark_far_by_bytes, sort_by_block
from .state import LANE_DEPTH, LANES, Cells, Walk, node_number, stage_at

# Pairings between the one that is read and the one that is prefetched.
_AHEAD = 6
_ALL = 2**LANES - 1


@helper
def pack_stage(
    cells: Cells, sketch: np.ndarray, stage: int, factor: int, out: np.ndarray, first: int, step: int
) -> int:
    """Write one stage's pairs, times a factor, to every `step`-th word after the first. Return its squared norm."""
    axis = 2 * (cells.stages[stage] - stage)
    norm = np.int64(0)
    for row in range(1, cells.stages[stage + 1] - cells.stages[stage]):
        even = np.int64(sketch[np.uint64(axis)])
        odd = np.int64(sketch[np.uint64(axis + 1)])
        out[np.uint64(first + row * step)] = factor * even & 0xFFFF | factor * odd << 16
        axis = axis + 2
        norm = norm + even * even + odd * odd
    return int(norm)


@inline
def _prefetch_rows(points: np.ndarray, at: int, rows: int) -> None:
    simd.prefetch(points, at, 0)
    for row in range(1, rows, 2):
        simd.prefetch(points, at + row * LANES, simd.splat(0.0, LANES))


@inline
def add_stage_products(
    sums: simd.Lanes, points: np.ndarray, at: int, words: np.ndarray, word: int, rows: int
) -> simd.Lanes:
    """Add the products of the pairs that follow a block's norms and a query's."""
    if rows == 17:
        return add_products(sums, points, at + LANES, words, word + 1, 16)
    if rows == 9:
        return add_products(sums, points, at + LANES, words, word + 1, 8)
    sums = add_products(sums, points, at + LANES, words, word + 1, 2)
    if rows > 3:
        sums = add_products(sums, points, at + 3 * LANES, words, word + 3, 2)
    return add_products(sums, points, at + 5 * LANES, words, word + 5, 2) if rows > 5 else sums


@inline
def _mark_far(cells: Cells, walk: Walk, count: int, stage: int, rows: int) -> None:
    """Read one more stage of the near pairings, and write the masks of their lanes that are out of reach."""
    points = cells.sketches
    words = walk.words
    blocks = walk.paired_blocks
    near = walk.near
    first = stage_at(cells, 0, stage)
    row = cells.stages[stage]
    fetched = on_stack(16, np.uint32)
    simd.store(fetched, 0, simd.splat(np.uint32(2**32 - 1), LANES))
    for pairing in near[: min(count, _AHEAD)]:
        _prefetch_rows(points, first + blocks[pairing] * rows * LANES, rows)
    for i in range(count):
        pairing = near[i]
        coming = blocks[near[np.uint64(i + _AHEAD)]]
        if fetched[coming % LANES] != coming:
            fetched[coming % LANES] = coming
            _prefetch_rows(points, first + coming * rows * LANES, rows)
        at = first + blocks[pairing] * rows * LANES
        word = walk.paired_queries[pairing] * words.shape[1] + row
        sums = simd.load(points, at, LANES)
        sums = sums + simd.load(walk.surpluses, pairing * LANES, LANES) if stage else sums - walk.limits[pairing]
        sums = add_stage_products(sums, points, at, words, word, rows)
        simd.store(walk.surpluses, pairing * LANES, sums)
        walk.masks[i] = simd.bits(sums > simd.total(simd.load(words, word, 1)))


@helper
def _sift_stage(cells: Cells, walk: Walk, count: int, stage: int) -> int:
    """Read one more stage of the near pairings, and return how many are still near."""
    rows = cells.stages[stage + 1] - cells.stages[stage]
    kept = 0
    if stage >= cells.fine_stages:
        mark_far_by_bytes(cells, walk, count, stage)
    elif rows == 17:  # each shape gets a loop of its own, in which the compiler removes the tests of the shape
        _mark_far(cells, walk, count, max(stage, 1), 17)
    elif stage:
        _mark_far(cells, walk, count, stage, 9)
    elif rows == 9:
        _mark_far(cells, walk, count, 0, 9)
    else:
        _mark_far(cells, walk, count, 0, min(rows, 7))
    simd.store(walk.masks, count, simd.splat(np.int32(_ALL), LANES))
    for i in range(0, count, LANES):
        still = simd.bits(simd.load(walk.masks, i, LANES) < _ALL)
        simd.store_where(walk.near, kept, simd.load(walk.near, i, LANES), still)
        kept += simd.count_bits(still)
    walk.search.effort += count * (rows + 2)
    return kept


@helper
def _mark_new(cells: Cells, walk: Walk, near: np.ndarray) -> None:
    """Write the boosts of some pairings, and the masks of the lanes that are within reach now and were not before."""
    search = walk.search
    kernel = walk.search.rule.kernel
    blocks = walk.paired_blocks
    last = np.uint64(cells.stages[cells.fine_stages - 1])
    for pairing in near:
        simd.prefetch(cells.boosts, blocks[pairing] * LANES, 0)
        simd.prefetch(cells.slots, blocks[pairing] * LANES, 0)
    for i, pairing in enumerate(near):
        q = walk.paired_queries[pairing]
        lifts = simd.load(cells.boosts, blocks[pairing] * LANES, LANES)
        if len(search.rule.stream):
            node = node_number(np.int64(blocks[pairing]), LANE_DEPTH)
            time = walk.paired_times[pairing]
            lifts = lifts + draw_children(search.keys[q], node, time, 1, walk.lifts, i * LANES)
        rest = walk.limits[pairing] - walk.words[q, last]
        squares = simd.convert(simd.load(walk.surpluses, pairing * LANES, LANES) + rest, np.float32)
        new = squares <= sketch_limit(cells.frame, kernel, lifts, search.cuts[q])
        old_limits = sketch_limit(cells.frame, kernel, lifts, search.old_cuts[q])
        walk.masks[np.uint64(i)] = simd.bits(new & (squares > old_limits))
        simd.store(walk.lifts, i * LANES, lifts)


@helper
def _offer(cells: Cells, walk: Walk, near: np.ndarray) -> None:
    """Offer the estimator the lanes that `_mark_new` has marked."""
    search = walk.search
    store = walk.search.rule.store
    held = 0
    for i, pairing in enumerate(near):
        q = walk.paired_queries[pairing]
        place = walk.paired_blocks[pairing] * LANES
        lanes = walk.masks[np.uint64(i)]
        prefetch_row(store, cells.slots[np.uint64(place + simd.lowest_bit(lanes | 1 << LANES - 1))])
        at = q * search.offer_slots.shape[1] + search.offered[q]
        simd.store_where(search.offer_slots, at, simd.load(cells.slots, place, LANES), lanes)
        simd.store_where(search.offer_boosts, at, simd.load(walk.lifts, i * LANES, LANES), lanes)
        search.offered[q] += simd.count_bits(lanes)
        held += simd.count_bits(lanes)
        if search.offered[q] >= walk.most_offers:
            absorb(search, np.int64(q))
    walk.held += held


@helper
def sift(cells: Cells, walk: Walk, last: bool) -> None:
    """Sift the waiting pairings. Unless this is the `last` time in a pass, offers may be held back."""
    search = walk.search
    count = walk.pairings
    for i in range(0, count, LANES):
        simd.store(walk.near, i, simd.convert(simd.lane_numbers() + i, np.uint32))
    for stage in range(len(cells.stages) - 1):
        if count:
            if stage == cells.fine_stages:
                sort_by_block(walk, count)
            count = _sift_stage(cells, walk, count, stage)
    _mark_new(cells, walk, walk.near[:count])
    _offer(cells, walk, walk.near[:count])
    walk.pairings = 0
    if last or walk.held >= walk.most_held:
        for q in search.active[: search.waiting]:
            if search.offered[q]:
                absorb(search, np.int64(q))
        walk.held = 0
