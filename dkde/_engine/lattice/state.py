"""Layout of the lattice.

Along each axis, four *nodes* make a *quad* and four quads make a *block*. Only the blocks near points are stored. A
point or a query has a *stencil* of whole quads around it. Axes are numbered 0 to 2, and with fewer dimensions the first
are unused.
"""

from __future__ import annotations

import math

import numpy as np

from ..machine.state import Amount, Count, Doubles, Doubles2, Flags, Ints, Longs, Longs2, State, aligned

QUAD = 4
SIDE = QUAD * QUAD
# The most quads that a stencil has along an axis.
MOST_QUADS = 9
# The most blocks that it then meets along one.
SPAN = 3
# Points that have the same stencil are added in *runs* of up to this many, whose factors stay in the L1 cache.
RUN = 24
# A node's position is exact up to this number. Farther points are left out, and queries past half of it are not
# answered.
LAST_NODE = 2.0**44


class Lattice(State):
    """Sums of ``weight * unit * exp(-|point - node|**2)``, with distances in bandwidths."""

    dims: int
    quads: int  # in a stencil, along each axis
    spacings: Doubles  # (3,) between nodes, in the rows' units. Each has eight significant bits
    per_spacing: Doubles  # (3,) their inverses
    per_bandwidth: Doubles  # (3,)
    steps: Doubles  # (3,) between nodes, in bandwidths
    bends: Doubles2  # (3, 2 * QUAD) exp(-(k * step)**2) over a quad, then the next quad's over those
    curvatures: Doubles  # (3,) exp(-32 * step**2)
    node_weight: float  # of the quadrature: it turns a sum over nodes into a sum of kernel values
    unit: float  # a power of two that brings the weights near 1
    size: int  # nodes in a block
    table: Longs2  # (a power of two, 4) a block's three coordinates and 1 + its number; 0 if free. At most half full
    blocks: Count  # in use
    most_blocks: int
    added: Doubles  # (most_blocks, quads of each axis, nodes of each axis) over all points ever inserted
    columns: int  # of values. For each, `added` has one more *layer* of nodes, with the weights times its values
    stride: int  # between the starts of two layers
    removed: Doubles  # sums over the points since deleted, kept apart so that rounding can be bounded; or empty
    terms: Longs  # (most_blocks,) at least how many runs have been added to any one node
    spent: Amount  # the sum of the deleted weights, times `unit`
    changes: Count  # since `terms` was last looked at
    loose: Flags  # (store capacity,) whether a slot's point found no room for its blocks, and is in no node
    loose_counts: Ints  # (a power of two,) loose points, by the hash of the block that they lie in
    loose_total: Count


class Stencil(State):
    """One thread's scratch for the stencil at hand."""

    point: Doubles  # (3,)
    firsts: Longs  # (3,) the first quad
    opened: Longs  # (3,) the first quad of the stencil that `starts` and `places` describe
    lanes: Longs  # (QUAD,) their numbers
    weights: Doubles  # (RUN,)
    exponents: Doubles  # (RUN, dims, 2) of the first factor and of its ratio to the next; last axis first
    seeds: Doubles  # their exponentials
    factors: Doubles  # (RUN, 3, MOST_QUADS, QUAD) exp(-gap**2), for each point of a run
    slots: Longs  # (RUN,) of the points of a run
    unscaled: Doubles  # (RUN, MOST_QUADS, QUAD) their last axis's factors, while `factors` has them times values
    planes: Doubles  # (RUN, SIDE) products of two axes' factors
    starts: Longs  # (SPAN**3,) where each block that it meets starts in `Lattice.added`; minus a block if it has none
    places: Longs2  # (6, MOST_QUADS) each quad's share of an index into `starts`, then of an offset within a block
    terms: Count  # the most of any of those blocks


def new_stencil() -> Stencil:
    """Allocate scratch."""
    return Stencil(
        point=aligned(3, np.float64),
        opened=aligned(3, np.int64),
        firsts=aligned(3, np.int64),
        lanes=np.arange(QUAD, dtype=np.int64),
        weights=aligned(RUN, np.float64),
        exponents=aligned(RUN * 6, np.float64),
        seeds=aligned(RUN * 6, np.float64),
        factors=aligned(RUN * 3 * MOST_QUADS * QUAD, np.float64),
        slots=aligned(RUN, np.int64),
        unscaled=aligned(RUN * MOST_QUADS * QUAD, np.float64),
        planes=aligned(RUN * SIDE, np.float64),
        starts=aligned(SPAN**3, np.int64),
        places=aligned((6, MOST_QUADS), np.int64),
    )


def new_lattice(widths: np.ndarray, step: float, quads: int, total: float, most_blocks: int, capacity: int) -> Lattice:
    """Allocate an empty lattice with no nodes yet, for bandwidths in the rows' units and a step in bandwidths."""
    dims = len(widths)
    widths = np.append(np.ones(3 - len(widths)), widths)
    fractions, exponents = np.frexp(step * widths)
    spacings = np.ldexp(np.floor(fractions * 256) / 256, exponents)
    lanes = np.arange(QUAD)
    return Lattice(
        dims=dims,
        quads=quads,
        spacings=spacings,
        per_spacing=1 / spacings,
        per_bandwidth=1 / widths,
        steps=spacings / widths,
        bends=np.exp(-np.outer((spacings / widths) ** 2, np.append(lanes**2, (lanes + QUAD) ** 2 - lanes**2))),
        curvatures=np.exp(-32 * (spacings / widths) ** 2),
        node_weight=np.prod((spacings / widths)[3 - dims :] / math.sqrt(math.pi / 2)),
        unit=2.0 ** -max(math.frexp(total)[1], -1000),
        size=SIDE**dims,
        table=np.zeros((2 << most_blocks.bit_length(), 4), np.int64),
        most_blocks=most_blocks,
        loose=np.zeros(capacity, np.uint8),
        loose_counts=np.zeros(1 << capacity.bit_length(), np.int32),
    )
