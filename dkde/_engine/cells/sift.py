"""Sifting blocks by their sketches, in register tiles.

A squared distance between sketches is ``|s|**2 - 2 s.q + |q|**2``. All three are exact integers, so the sum is too, and
the middle one is a small matrix product between a block's sixteen points and the queries that reach it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..machine import simd
from ..machine.compile import helper, inline
from ..machine.tiles import add_products
from ..ranks import draw_children
from ..search import absorb
from ..sketch import sketch_limit
from .state import BUCKET, LANE_DEPTH, LANES, OFFERS, Cells, Walk, node_number

# Queries in a tile: with AVX2, their sums fill half of the registers.
_TILE = 4
# Pairings between the one that is read and the one that is prefetched.
_AHEAD = 5


@inline
def stage_at(cells: Cells, block: int, row: int, rows: int) -> int:
    """Return where one block's stage is in `Cells.sketches`, given the stage's first row and its number of rows."""
    return ((block >> 4) * cells.rows + row) * BUCKET + (block & LANES - 1) * rows * LANES


@helper
def pack_sketch(
    cells: Cells, sketch: np.ndarray, factor: int, out: np.ndarray, first: int, step: int, stage: int
) -> None:
    """Write one stage of a sketch to every `step`-th word: its squared norm, then its pairs times a factor."""
    axis, norm = 2 * (cells.stages[stage] - stage), 0
    for row in range(1, cells.stages[stage + 1] - cells.stages[stage]):
        even, odd = np.int64(sketch[np.uint64(axis)]), np.int64(sketch[np.uint64(axis + 1)])
        out[np.uint64(first + row * step)] = factor * even & 0xFFFF | factor * odd << 16
        axis, norm = axis + 2, norm + int(even * even + odd * odd)
    out[np.uint64(first)] = norm


@inline
def _begin(walk: Walk, i: int, row: int, norms: Any) -> tuple[Any, int, int]:
    """Return a pairing's squares with this stage's two norms added, where its query's pairs are, and its visit."""
    visit = walk.paired_visits[np.uint64(i)]
    q = walk.visitors[visit]
    squares = norms + walk.words[q, np.uint64(row)]
    if row:
        squares = squares + simd.load(walk.squares, i * LANES, LANES)
    return squares, np.int64(q) * walk.words.shape[1] + row + 1, visit


@inline
def _keep(walk: Walk, kept: int, block: int, visit: int, squares: Any) -> int:
    """List a pairing at `kept`, and count it if one of its lanes is still within reach."""
    at = np.uint64(kept)
    walk.paired_blocks[at], walk.paired_visits[at] = block, visit
    simd.store(walk.squares, kept * LANES, squares)
    return kept + (simd.bits(squares > walk.block_limits[visit, np.uint64(block & LANES - 1)]) != 2**LANES - 1)


@helper
def _sift_stage(cells: Cells, walk: Walk, row: int, rows: int) -> None:
    points, words, blocks, count = cells.sketches, walk.words, walk.paired_blocks, walk.pairings
    i = kept = 0
    while i < count:
        block = np.int64(blocks[np.uint64(i)])
        at, coming = (
            stage_at(cells, block, row, rows),
            stage_at(cells, np.int64(blocks[np.uint64(i + _AHEAD)]), row, rows),
        )
        norms = simd.load(points, at, LANES)
        simd.prefetch(points, coming, 0)
        a, own_a, visit_a = _begin(walk, i, row, norms)
        if (
            i + _TILE <= count
            and blocks[np.uint64(i + _TILE - 1)] == block
            and blocks[np.uint64(i + 1)] == block == blocks[np.uint64(i + 2)]
        ):
            b, own_b, visit_b = _begin(walk, i + 1, row, norms)
            c, own_c, visit_c = _begin(walk, i + 2, row, norms)
            d, own_d, visit_d = _begin(walk, i + 3, row, norms)
            for step in range(0, rows - 1, 2):
                simd.prefetch(points, coming + (step + 1) * LANES, simd.splat(0.0, LANES))
                a, b, c, d = add_products((a, b, c, d), points, at + LANES, words, (own_a, own_b, own_c, own_d), step)
            kept = _keep(walk, _keep(walk, kept, block, visit_a, a), block, visit_b, b)
            kept = _keep(walk, _keep(walk, kept, block, visit_c, c), block, visit_d, d)
            i += _TILE
        else:
            for step in range(0, rows - 1, 2):
                simd.prefetch(points, coming + (step + 1) * LANES, simd.splat(0.0, LANES))
                (a,) = add_products((a,), points, at + LANES, words, (own_a,), step)
            kept = _keep(walk, kept, block, visit_a, a)
            i += 1
    walk.search.effort += count * (rows + 2)
    walk.pairings = kept


@helper
def _offer(cells: Cells, walk: Walk) -> None:
    """Offer the estimator the lanes that are within reach now and were not in the pass before."""
    search, slots, boosts, frame, offered = walk.search, cells.slots, cells.boosts, cells.frame, walk.offered
    owners, offer_slots, offer_boosts = search.offer_owners, search.offer_slots, search.offer_boosts
    kernel, fresh, blocks = search.rule.kernel, len(search.rule.stream), walk.paired_blocks
    for i in range(walk.pairings):
        simd.prefetch(boosts, blocks[i] * LANES, 0)
        simd.prefetch(slots, blocks[i] * LANES, 0)
    for i in range(walk.pairings):
        block, visit = np.int64(blocks[i]), walk.paired_visits[i]
        q, lifts = walk.visitors[visit], simd.load(boosts, block * LANES, LANES)
        if fresh:
            time, node = walk.block_times[visit, block % LANES], node_number(block, LANE_DEPTH)
            lifts = lifts + draw_children(search.keys[q], node, time, 1, walk.lifts, 0)
        squares = simd.convert(simd.load(walk.squares, i * LANES, LANES), np.float32)
        new = squares <= sketch_limit(frame, kernel, lifts, search.cuts[q])
        new = new & (squares > sketch_limit(frame, kernel, lifts, search.old_cuts[q]))
        simd.store(owners, offered, simd.splat(q, LANES))
        simd.store_where(offer_slots, offered, simd.load(slots, block * LANES, LANES), new)
        simd.store_where(offer_boosts, offered, lifts, new)
        offered += simd.count_bits(simd.bits(new))
    walk.offered = offered


@helper
def sift(cells: Cells, walk: Walk, last: bool) -> None:
    """Work off the waiting pairings. Unless this is the `last` time in a pass, a few offers may be held back."""
    for stage in range(len(cells.stages) - 1):
        row = cells.stages[stage]
        rows = cells.stages[stage + 1] - row
        for i in range(min(walk.pairings, _AHEAD)):
            at = stage_at(cells, np.int64(walk.paired_blocks[i]), row, rows)
            for line in range(rows):
                simd.prefetch(cells.sketches, at + line * LANES, 0)
        _sift_stage(cells, walk, row, rows)
    _offer(cells, walk)
    if last or walk.offered >= OFFERS:
        absorb(walk.search, walk.offered)
        walk.offered = 0
    walk.visits = walk.pairings = 0
