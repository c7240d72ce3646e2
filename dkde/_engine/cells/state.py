"""Layout of the `cells` index.

Sixteen lanes make a block, sixteen blocks a bucket, and sixteen buckets a group. A *place* numbers a lane over the
whole index. Tops and boxes may be looser than the points under them, but never tighter.
"""

from __future__ import annotations

import numpy as np

from ..batch import Batch, new_solo
from ..estimator import Rule, Search, new_search
from ..sketch import Frame
from ..state import Indices, Indices2, Ints, Ints2, Longs, Shorts, Shorts2, Singles, Singles2, State, aligned
from ..store import padded

LANES = 16
BUCKET = LANES * LANES
# Points in a newly built bucket: two free blocks absorb updates without a split.
FILL = BUCKET - 2 * LANES
# Sketch coordinates that boxes and splits use. Later ones vary too little to separate buckets.
BOX_DIMS = 32
# Blocks filtered together: enough to prefetch far ahead, few enough for the L1 cache.
QUEUE = 128
# Values of `Cells.axes` for the nodes that do not split on a coordinate.
LEAF, BY_BOOST = -1, -2


class Cells(State):
    """The index."""

    frame: Frame
    key: int  # of the ranks in the boosts
    sketches: Shorts  # (blocks, frame.dims / 2, LANES, 2): one vector holds a pair of coordinates of a block
    boosts: Singles  # (places,) -inf in an empty lane
    slots: Indices  # (places,)
    places: Ints  # (store capacity,) a slot's place, or -1
    block_tops: Singles  # (blocks,) the largest boost in each
    bucket_tops: Singles
    group_tops: Singles
    box_dims: int
    bucket_boxes: Shorts  # (groups, box_dims / 2, low and high, LANES, 2)
    group_boxes: Shorts  # the same, one level up
    sizes: Ints  # (buckets,) points in each
    ends: Ints  # (buckets,) lanes from here on are empty
    leaves: Ints  # (buckets,) the tree node of each
    # The tree routes new points; queries never read it. Node 0 is the root.
    axes: Ints  # (nodes,) a sketch coordinate, BY_BOOST or LEAF
    splits: Singles  # (nodes,) lower values go to child 0 and higher ones to child 1
    children: Ints2  # (nodes, 2) a leaf keeps its bucket in column 0
    parents: Ints
    free_buckets: Ints  # stacks, with their heights below
    free_nodes: Ints
    spare_buckets: int
    spare_nodes: int
    wear: float  # how far updates have taken the index from a fresh build, in points


class Walk(State):
    """One thread's scratch for walking the index with a group of queries."""

    index: Cells
    search: Search
    solo: Batch
    sketches: Shorts2  # (queries, padded sketch dims)
    near_groups: Longs  # (queries,) masks over the sixteen groups at hand
    near_buckets: Longs  # (queries,) masks over the group at hand
    listed: Indices  # (queries,) those with a bucket in the group at hand
    gaps: Singles2  # (queries, LANES) squared sketch distances to its buckets
    times: Singles2  # (queries, 3 * LANES) arrival times of the groups, buckets and blocks at hand, for fresh ranks
    queued: int  # blocks waiting in the arrays below
    items: Indices2  # (QUEUE + LANES, 2) query and block
    item_times: Singles
    item_boosts: Singles2  # (QUEUE + LANES, LANES)
    item_limits: Singles2
    item_squares: Ints2
    alive: Indices


def new_cells(frame: Frame, key: int, buckets: int, capacity: int) -> Cells:
    """Allocate an index with no buckets in use and no tree."""
    buckets = padded(buckets, LANES)
    groups, box_dims = padded(buckets // LANES, LANES), min(frame.dims, BOX_DIMS)
    return Cells(
        frame=frame,
        key=key,
        sketches=aligned(buckets * BUCKET * frame.dims, np.int16),
        boosts=aligned(buckets * BUCKET, np.float32, -np.inf),
        slots=aligned(buckets * BUCKET, np.uint32),
        places=np.full(capacity, -1, np.int32),
        block_tops=aligned(buckets * LANES, np.float32, -np.inf),
        bucket_tops=aligned(buckets, np.float32, -np.inf),
        group_tops=aligned(groups, np.float32, -np.inf),
        box_dims=box_dims,
        bucket_boxes=aligned(buckets * 2 * box_dims, np.int16),
        group_boxes=aligned(groups * 2 * box_dims, np.int16),
        sizes=np.zeros(buckets, np.int32),
        ends=np.zeros(buckets, np.int32),
        leaves=np.zeros(buckets, np.int32),
        axes=np.full(2 * buckets, LEAF, np.int32),
        splits=np.zeros(2 * buckets, np.float32),
        children=np.zeros((2 * buckets, 2), np.int32),
        parents=np.full(2 * buckets, -1, np.int32),
        free_buckets=np.arange(buckets, dtype=np.int32)[::-1].copy(),
        free_nodes=np.arange(2 * buckets, dtype=np.int32)[::-1].copy(),
        spare_buckets=buckets,
        spare_nodes=2 * buckets,
    )


def new_walk(cells: Cells, rule: Rule, size: int) -> Walk:
    """Allocate scratch for `size` queries."""
    room = QUEUE + LANES
    return Walk(
        index=cells,
        solo=new_solo(rule.store.dims),
        search=new_search(rule, size, room * LANES),
        sketches=aligned((size, padded(cells.frame.dims, LANES)), np.int16),
        near_groups=np.zeros(size, np.int64),
        near_buckets=np.zeros(size, np.int64),
        listed=np.zeros(size, np.uint32),
        gaps=aligned((size, LANES), np.float32),
        times=aligned((size, 3 * LANES), np.float32),
        items=np.zeros((room, 2), np.uint32),
        item_times=np.zeros(room, np.float32),
        item_boosts=aligned((room, LANES), np.float32),
        item_limits=aligned((room, LANES), np.float32),
        item_squares=aligned((room, LANES), np.int32),
        alive=np.zeros(room, np.uint32),
    )
