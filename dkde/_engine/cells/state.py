"""Layout of the `cells` index.

Sixteen lanes make a block, sixteen blocks a bucket, and sixteen buckets a group. A *place* numbers a lane over the
whole index. Tops and boxes may be looser than the points under them, but never tighter.
"""

from __future__ import annotations

import numpy as np

from ..batch import Batch, new_solo
from ..machine.state import Indices, Ints, Ints2, Longs, Shorts, Shorts2, Singles, Singles2, State, aligned
from ..search import Rule, Search, new_search
from ..sketch import Frame
from ..store import padded

LANES = 16
BUCKET = LANES * LANES
# Points in a newly built bucket: two free blocks absorb updates without a split.
FILL = BUCKET - 2 * LANES
# Sketch coordinates read between two checks for a lane within reach. Boxes and splits use the first stage alone.
STAGE = 16
# Visits to buckets that are filtered together: enough to prefetch ahead, few enough for the L1 cache.
QUEUE = 16
# Offers that are held back until there are this many, so that rows can be prefetched.
OFFERS = 128
# Values of `Cells.axes` for the nodes that do not split on a coordinate.
LEAF, BY_BOOST = -1, -2


class Cells(State):
    """The index."""

    frame: Frame
    key: int  # of the ranks in the boosts
    sketches: Shorts  # (buckets, stages, blocks, stage_dims / 2, LANES, 2)
    boosts: Singles  # (places,) -inf in an empty lane
    slots: Indices  # (places,)
    places: Ints  # (store capacity,) a slot's place, or -1
    block_tops: Singles  # (blocks,) the largest boost in each
    bucket_tops: Singles
    group_tops: Singles
    stage_dims: int
    block_boxes: Shorts  # (buckets, stage_dims / 4, low and high, 2 pairs, LANES, 2)
    bucket_boxes: Shorts  # the same, one level up
    group_boxes: Shorts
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
    share: int  # mask of the groups, in every sixteen, that this walk visits
    sketches: Shorts2  # (queries, padded sketch dims)
    near_groups: Longs  # (queries,) masks over the sixteen groups at hand
    near_buckets: Longs  # (queries,) masks over the group at hand
    listed: Indices  # (queries,) those with a bucket in the group at hand
    times: Singles2  # (queries, 3 * LANES) arrival times of the groups, buckets and blocks at hand, for fresh ranks
    offered: int  # offers held back
    queued: int  # visits waiting in the arrays below
    visitors: Indices  # (QUEUE + 1,) the query
    buckets: Indices
    blocks: Longs  # mask of those still within reach
    block_times: Singles2  # (QUEUE, LANES)
    block_limits: Ints2  # (QUEUE, LANES) the largest squared sketch distance that matters in each block
    squares: Ints2  # (QUEUE, BUCKET) squared sketch distances over the stages read so far
    lifts: Singles  # (LANES,) one block's boosts


def new_cells(frame: Frame, key: int, buckets: int, capacity: int) -> Cells:
    """Allocate an index with no buckets in use and no tree."""
    buckets = padded(buckets, LANES)
    groups, stage_dims = padded(buckets // LANES, LANES), min(frame.dims, STAGE)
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
        stage_dims=stage_dims,
        block_boxes=aligned(buckets * LANES * 2 * stage_dims, np.int16),
        bucket_boxes=aligned(buckets * 2 * stage_dims, np.int16),
        group_boxes=aligned(groups * 2 * stage_dims, np.int16),
        sizes=aligned(buckets, np.int32),
        ends=aligned(buckets, np.int32),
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
    return Walk(
        index=cells,
        share=-1,
        solo=new_solo(rule.store.dims),
        search=new_search(rule, size, QUEUE * BUCKET + OFFERS + LANES),
        sketches=aligned((size, padded(cells.frame.dims, LANES)), np.int16),
        near_groups=aligned(size, np.int64),
        near_buckets=aligned(size, np.int64),
        listed=aligned(size, np.uint32),
        times=aligned((size, 3 * LANES), np.float32),
        visitors=aligned(QUEUE + 1, np.uint32),
        buckets=aligned(QUEUE + 1, np.uint32),
        blocks=aligned(QUEUE + 1, np.int64),
        block_times=aligned((QUEUE, LANES), np.float32),
        block_limits=aligned((QUEUE, LANES), np.int32),
        squares=aligned((QUEUE, BUCKET), np.int32),
        lifts=aligned(LANES, np.float32),
    )
