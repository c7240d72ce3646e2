"""What an index needs to follow the change of one slot in a single compiled call."""

from __future__ import annotations

from .machine.state import Indices, State
from .store import Store

# What an index's `move` returns: it did nothing, it must be built again, or it is up to date.
DECLINED, BROKEN, FOLLOWED = range(-1, 2)


class Move(State):
    """Scratch for following one slot, whose new point is already in the store."""

    store: Store
    slots: Indices  # (1,) the slot, as the routines for batches take it
    most_wear: float  # of an index that accepts the move
