"""Layout of the `cells` index.

Sixteen lanes make a block, sixteen blocks a bucket, and sixteen buckets a group. A *place* numbers a lane over the
whole index. Tops and boxes may be looser than the points under them, but never tighter.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import buffers
from ..machine.compile import inline
from ..machine.state import (
    Amount,
    Count,
    Indices,
    Indices2,
    Ints,
    Ints2,
    Longs,
    Shorts,
    Shorts2,
    Singles,
    Singles2,
    State,
    aligned,
)
from ..sampling.batch import Batch, new_solo
from ..sampling.state import Rule, Search, new_search
from ..sketches.sketch import Frame
from ..store import padded

LANES = 16
BUCKET = LANES * LANES
# Points in a newly built bucket: two free blocks absorb updates without a split.
FILL = BUCKET - 2 * LANES
# Boxes and splits use this many leading sketch coordinates.
BOXED = 16
# Sketches are read in *stages*, with a check for a lane within reach after each. The first has `BOXED` coordinates, and
# each later one doubles what has been read, up to this many: a block that lasts long tends to last longer.
_WIDEST_STAGE = 32
# Values of `Cells.axes` for the nodes that do not split on a coordinate.
LEAF = -1
BY_BOOST = -2
# Depths in the 16-way tree over the places.
GROUP_DEPTH, BUCKET_DEPTH, BLOCK_DEPTH, LANE_DEPTH = range(4)


@inline
def node_number(parent: int, depth: int) -> int:
    """Return a number that no other node has, for the parent of sixteen children at a depth."""
    return (LANE_DEPTH + 1) * parent + LANE_DEPTH - depth


class Cells(State):
    """The index."""

    frame: Frame
    key: int  # of the ranks in the boosts
    stages: Longs  # (stages + 1,) the first row of each. Row 0 of a stage is a squared norm, and the rest are pairs
    fine_stages: int  # how many stages have that layout. Each later one is a run of `Coarse`: a bias, and then quads
    sketches: Ints  # (stages, blocks, the stage's rows, LANES)
    boosts: Singles  # (places,) -inf in an empty lane
    slots: Indices  # (places,)
    places: Ints  # (store capacity,) a slot's place, or -1
    block_tops: Singles  # (blocks,) the largest boost in each
    bucket_tops: Singles
    group_tops: Singles
    box_dims: int
    block_boxes: Shorts  # (buckets, box_dims / 4, low and high, 2 pairs, LANES, 2)
    bucket_boxes: Shorts  # the same, one level up
    group_boxes: Shorts
    sizes: Ints  # (buckets,) points in each
    ends: Ints  # (buckets,) lanes from here on are empty
    tidy_ends: Ints  # (buckets,) a bucket is filled afresh when its end gets here; at most BUCKET
    leaves: Ints  # (buckets,) the tree node of each
    # The tree routes new points, and suggests where to look first. No bound depends on it. Node 0 is the root.
    axes: Ints  # (nodes,) a sketch coordinate, BY_BOOST or LEAF
    splits: Singles  # (nodes,) lower values go to child 0 and higher ones to child 1
    children: Ints2  # (nodes, 2) a leaf keeps its bucket in column 0
    parents: Ints
    free_buckets: Ints  # stacks, with their heights below
    free_nodes: Ints
    spare_buckets: Count
    spare_nodes: Count
    wear: Amount  # how far updates have taken the index from a fresh build, in points


@inline
def stage_at(cells: Cells, block: int, stage: int) -> int:
    """Return where one block's stage starts in `Cells.sketches`."""
    row = cells.stages[np.uint64(stage)]
    return row * len(cells.slots) + block * (cells.stages[np.uint64(stage + 1)] - row) * LANES


class Walk(State):
    """One thread's scratch for walking the index with a group of queries."""

    index: Cells
    search: Search
    solo: Batch
    share: int  # mask of the buckets, in every sixteen, that this walk visits
    sketches: Shorts2  # (queries, padded sketch dims)
    # (queries, rows + runs) the same as rows of one lane: minus the squared norm so far, and the pairs times -2.
    # A run has its bias and its quads, and after the last row what `SHIFT` adds to its dot products.
    words: Ints2
    listed: Indices2  # (3, padded queries) those that reach the group, and the bucket, at hand; row 0 is all that wait
    reached: Ints2  # (2, padded queries) for each in that row of `listed`, a mask of the children that it reaches
    times: Singles2  # (queries, 3 * LANES) arrival times of the groups, buckets and blocks at hand, for fresh ranks
    most_offers: int  # a query's offers are absorbed once it has this many
    most_held: int  # every query's are, once `held` reaches this
    most_pairings: int  # the pairings are sifted once there are this many
    held: Count  # offers made since every query's were last absorbed
    pairings: Count  # of a query with a block that it reaches, waiting in the next five arrays
    paired_queries: Indices
    paired_blocks: Indices
    paired_times: Singles  # for fresh ranks
    limits: Ints  # the largest squared sketch distance that matters in the block
    surpluses: Ints2  # (pairings, LANES) ``|s|**2 - 2 s.q`` over the stages read so far, less the limit
    near: Indices  # the pairings that still have a lane within reach
    by_block: Indices  # scratch for sorting those
    masks: Ints  # of lanes, for each of those
    lifts: Singles  # (pairings * LANES,) their boosts


def stage_rows(run_starts: Sequence[int]) -> np.ndarray:
    """Return `Cells.stages` for sketches whose runs start here. The first start is the length of the lead."""
    starts = [0]
    lead = run_starts[0]
    while starts[-1] < lead:
        starts.append(min(starts[-1] + min(max(starts[-1], BOXED), _WIDEST_STAGE), lead))
    return np.cumsum([0, *(np.diff(starts) // 2 + 1), *(np.diff(run_starts) // 4 + 1)], dtype=np.int64)


def new_cells(frame: Frame, key: int, buckets: int, capacity: int) -> Cells:
    """Allocate an index with no buckets in use and no tree."""
    buckets = padded(buckets, LANES)
    stages = stage_rows(frame.coarse.starts.tolist())
    groups = padded(buckets // LANES, LANES)
    box_dims = min(frame.dims, BOXED)
    return Cells(
        frame=frame,
        key=key,
        stages=stages,
        fine_stages=len(stages) - len(frame.coarse.starts),
        sketches=aligned(buckets * BUCKET * int(stages[-1]), np.int32),
        boosts=aligned(buckets * BUCKET, np.float32, -np.inf),
        slots=aligned(buckets * BUCKET, np.uint32),
        places=np.full(capacity, -1, np.int32),
        block_tops=aligned(buckets * LANES, np.float32, -np.inf),
        bucket_tops=aligned(buckets, np.float32, -np.inf),
        group_tops=aligned(groups, np.float32, -np.inf),
        box_dims=box_dims,
        block_boxes=aligned(buckets * LANES * 2 * box_dims, np.int16),
        bucket_boxes=aligned(buckets * 2 * box_dims, np.int16),
        group_boxes=aligned(groups * 2 * box_dims, np.int16),
        sizes=aligned(buckets, np.int32),
        ends=aligned(buckets, np.int32),
        tidy_ends=aligned(buckets, np.int32),
        leaves=aligned(buckets, np.int32),
        axes=np.full(2 * buckets, LEAF, np.int32),
        splits=aligned(2 * buckets, np.float32),
        children=aligned((2 * buckets, 2), np.int32),
        parents=np.full(2 * buckets, -1, np.int32),
        free_buckets=np.arange(buckets, dtype=np.int32)[::-1].copy(),
        free_nodes=np.arange(2 * buckets, dtype=np.int32)[::-1].copy(),
        spare_buckets=buckets,
        spare_nodes=2 * buckets,
    )


def new_walk(cells: Cells, rule: Rule, size: int) -> Walk:
    """Allocate scratch for `size` queries."""
    room = padded(size, LANES) + LANES
    pairings = buffers.PAIRINGS + BUCKET + 2 * LANES  # one more visit adds at most BUCKET of them
    return Walk(
        index=cells,
        share=-1,
        solo=new_solo(rule.store.dims),
        search=new_search(rule, size, buffers.OFFERS + LANES),
        most_offers=buffers.OFFERS,
        most_held=buffers.HELD_VALUES // rule.store.dims,
        most_pairings=buffers.PAIRINGS,
        sketches=aligned((size, cells.frame.width), np.int16),
        words=aligned((size, int(cells.stages[-1]) + len(cells.frame.coarse.scales)), np.int32),
        listed=aligned((3, room), np.uint32),
        reached=aligned((2, room), np.int32),
        times=aligned((size, 3 * LANES), np.float32),
        paired_queries=aligned(pairings, np.uint32),
        paired_blocks=aligned(pairings, np.uint32),
        paired_times=aligned(pairings, np.float32),
        limits=aligned(pairings, np.int32),
        surpluses=aligned((pairings, LANES), np.int32),
        near=aligned(pairings, np.uint32),
        by_block=aligned(pairings, np.uint32),
        masks=aligned(pairings, np.int32),
        lifts=aligned(pairings * LANES, np.float32),
    )
