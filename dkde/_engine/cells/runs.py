"""Sifting blocks by the runs of their sketches, in byte tiles of sixteen points by four queries."""

from __future__ import annotations

import numpy as np

from ..machine import simd
from ..machine.arrays import on_stack
from ..machine.compile import helper, inline
from ..machine.tiles import add_byte_products, byte_dots
from .state import LANES, Cells, Walk, stage_at

# Queries in a tile: on AVX2, their sums fill half of the registers.
_SHARING = 4
# Pairings between the one that is read and the one whose block is prefetched.
_AHEAD = 4


@helper
def sort_by_block(walk: Walk, count: int) -> None:
    """Put the near pairings that share a block side by side. Those of one bucket are already together."""
    near = walk.near
    blocks = walk.paired_blocks
    places = on_stack(LANES, np.int32)
    if count < _SHARING or walk.search.waiting < _SHARING:
        return
    simd.store(places, 0, simd.splat(np.int32(0), LANES))
    for i in range(count):
        walk.by_block[i] = near[i]
        places[blocks[near[i]] % LANES] += 1
    before = 0
    for lane in range(LANES):
        places[lane], before = before, before + places[lane]
    for pairing in walk.by_block[:count]:
        lane = blocks[pairing] % LANES
        near[np.uint32(places[lane])] = pairing
        places[lane] += 1


@inline
def _words_of(walk: Walk, i: int) -> int:
    """Return where the words of a near pairing's query start."""
    return np.int64(walk.paired_queries[walk.near[np.uint64(i)]]) * walk.words.shape[1]


@inline
def _word(walk: Walk, at: int) -> int:
    return simd.total(simd.load(walk.words, at, 1))


@inline
def _finish(cells: Cells, walk: Walk, i: int, stage: int, biases: simd.Lanes, sums: simd.Lanes) -> None:
    """Add a run's bound to a near pairing's surpluses, and write its mask of the lanes that are out of reach."""
    run = np.uint64(stage - cells.fine_stages)
    first = _words_of(walk, i)
    pairing = walk.near[np.uint64(i)]
    dots = byte_dots(sums, _word(walk, first + cells.stages[np.uint64(len(cells.stages) - 1)] + np.int64(run)))
    bounds = biases + _word(walk, first + cells.stages[np.uint64(stage)]) - dots * (2 * cells.frame.coarse.factors[run])
    # A bound must never fall from one stage to the next, since a later pass takes the last for the largest.
    surpluses = simd.load(walk.surpluses, pairing * LANES, LANES) + simd.maximum(bounds, 0)
    simd.store(walk.surpluses, pairing * LANES, surpluses)
    allowed = _word(walk, first + cells.stages[np.uint64(cells.fine_stages - 1)])
    walk.masks[np.uint64(i)] = simd.bits(surpluses > allowed)


@helper
def mark_far_by_bytes(cells: Cells, walk: Walk, count: int, stage: int) -> None:
    """Read one more run of the near pairings, and write the masks of their lanes that are out of reach."""
    points = cells.sketches
    words = walk.words
    blocks = walk.paired_blocks
    near = walk.near
    first_row = cells.stages[stage]
    first = stage_at(cells, 0, stage)
    rows = cells.stages[stage + 1] - first_row
    i = 0
    while i < count:
        block = blocks[near[np.uint64(i)]]
        at = first + block * rows * LANES
        coming = first + blocks[near[np.uint64(i + _AHEAD)]] * rows * LANES
        biases = simd.load(points, at, LANES)
        a = simd.splat(np.int32(0), LANES)
        b = c = d = a
        last = i + _SHARING - 1
        if last < count and blocks[near[np.uint64(last)]] == block and _is_one_block(walk, i, block):
            word_a = _words_of(walk, i) + first_row
            word_b = _words_of(walk, i + 1) + first_row
            word_c = _words_of(walk, i + 2) + first_row
            word_d = _words_of(walk, last) + first_row
            for row in range(1, rows):
                simd.prefetch(points, coming + row * LANES, 0)
                quads = simd.load(points, at + row * LANES, LANES)
                a = add_byte_products(a, quads, simd.load(words, word_a + row, 1))
                b = add_byte_products(b, quads, simd.load(words, word_b + row, 1))
                c = add_byte_products(c, quads, simd.load(words, word_c + row, 1))
                d = add_byte_products(d, quads, simd.load(words, word_d + row, 1))
            _finish(cells, walk, i + 1, stage, biases, b)
            _finish(cells, walk, i + 2, stage, biases, c)
            _finish(cells, walk, last, stage, biases, d)
        else:
            word_a = _words_of(walk, i) + first_row
            last = i
            simd.prefetch(points, coming, 0)
            for row in range(1, rows):
                simd.prefetch(points, coming + row * LANES, 0)
                a = add_byte_products(a, simd.load(points, at + row * LANES, LANES), simd.load(words, word_a + row, 1))
        _finish(cells, walk, i, stage, biases, a)
        i = last + 1


@inline
def _is_one_block(walk: Walk, i: int, block: int) -> bool:
    blocks = walk.paired_blocks
    near = walk.near
    return (blocks[near[np.uint64(i + 1)]] == block) & (blocks[near[np.uint64(i + 2)]] == block)
