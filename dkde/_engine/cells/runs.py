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
# For one run: the rows of a query's words that hold its bias, its shift and its limit, and the factor on a dot product.
Terms = tuple[int, int, int, np.int32]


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
def _terms_of(cells: Cells, stage: int) -> Terms:
    run = stage - cells.fine_stages
    stages = cells.stages
    factor = np.int32(2 * cells.frame.coarse.factors[run])
    return stages[stage], stages[len(stages) - 1] + run, stages[cells.fine_stages - 1], factor


@inline
def _finish(walk: Walk, i: int, first: int, terms: Terms, biases: simd.Lanes, sums: simd.Lanes) -> None:
    """Add a run's bound to a near pairing's surpluses, and write its mask of the lanes that are out of reach.

    The words of its query start at `first`.
    """
    bias_row, shift_row, limit_row, factor = terms
    pairing = walk.near[np.uint64(i)]
    dots = byte_dots(sums, _word(walk, first + shift_row))
    bounds = biases + _word(walk, first + bias_row) - dots * factor
    allowed = _word(walk, first + limit_row)
    # A bound must never fall from one stage to the next, since a later pass takes the last for the largest.
    surpluses = simd.load(walk.surpluses, pairing * LANES, LANES) + simd.maximum(bounds, 0)
    simd.store(walk.surpluses, pairing * LANES, surpluses)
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
    terms = _terms_of(cells, stage)
    i = 0
    while i < count:
        block = blocks[near[np.uint64(i)]]
        at = first + block * rows * LANES
        coming = first + blocks[near[np.uint64(i + _AHEAD)]] * rows * LANES
        biases = simd.load(points, at, LANES)
        a = simd.splat(np.int32(0), LANES)
        b = c = d = a
        words_a = _words_of(walk, i)
        last = i + _SHARING - 1
        if last < count and blocks[near[np.uint64(last)]] == block and _is_one_block(walk, i, block):
            words_b = _words_of(walk, i + 1)
            words_c = _words_of(walk, i + 2)
            words_d = _words_of(walk, last)
            for row in range(1, rows):
                simd.prefetch(points, coming + row * LANES, 0)
                quads = simd.load(points, at + row * LANES, LANES)
                a = add_byte_products(a, quads, simd.load(words, words_a + first_row + row, 1))
                b = add_byte_products(b, quads, simd.load(words, words_b + first_row + row, 1))
                c = add_byte_products(c, quads, simd.load(words, words_c + first_row + row, 1))
                d = add_byte_products(d, quads, simd.load(words, words_d + first_row + row, 1))
            _finish(walk, i + 1, words_b, terms, biases, b)
            _finish(walk, i + 2, words_c, terms, biases, c)
            _finish(walk, last, words_d, terms, biases, d)
        else:
            last = i
            simd.prefetch(points, coming, 0)
            for row in range(1, rows):
                simd.prefetch(points, coming + row * LANES, 0)
                quads = simd.load(points, at + row * LANES, LANES)
                a = add_byte_products(a, quads, simd.load(words, words_a + first_row + row, 1))
        _finish(walk, i, words_a, terms, biases, a)
        i = last + 1


@inline
def _is_one_block(walk: Walk, i: int, block: int) -> bool:
    blocks = walk.paired_blocks
    near = walk.near
    return (blocks[near[np.uint64(i + 1)]] == block) & (blocks[near[np.uint64(i + 2)]] == block)
