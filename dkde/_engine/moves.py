"""Replacing one point within the compiled call that updates an index."""

from __future__ import annotations

import numpy as np

from .machine import simd
from .machine.compile import helper
from .machine.state import Doubles, Indices, State
from .store import Store

# What an index's `move` returns: it did nothing, it must be built again, or it is up to date.
DECLINED, BROKEN, FOLLOWED = range(-1, 2)
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


class Move(State):
    """A point that is to take another's slot."""

    store: Store
    point: Doubles  # (dims,) unchecked
    slots: Indices  # (1,) the slot, once the point is in it
    most_wear: float  # of an index that accepts the move


@helper
def write_point(job: Move, slot: int) -> bool:
    """Write the point to a slot of the store, or return False if the store cannot hold it."""
    store = job.store
    point = job.point
    valid = True
    largest = _LARGEST_SINGLE if len(store.single) else np.inf
    simd.prefetch(store.ids, slot, 0)
    simd.prefetch(store.log_weights, slot, 0)
    for j in range(store.dims):
        valid &= abs(point[j]) <= min(store.limits[j], largest)
    for j in range(store.dims * valid):
        if len(store.single):
            store.single[np.uint64(slot * store.dims + j)] = point[j]
        else:
            store.double[np.uint64(slot * store.dims + j)] = point[j]
    job.slots[0] = slot
    return valid
