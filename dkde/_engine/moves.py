"""What a method needs to follow the change of one slot in a single compiled call."""

from __future__ import annotations

from .machine.state import Doubles, Doubles2, Indices, State
from .store import Store

# What a method's `move` returns: it did nothing, it must be built again, or it is up to date.
DECLINED, BROKEN, FOLLOWED = range(-1, 2)


class Move(State):
    """Scratch for following one slot, whose new point is already in the store."""

    store: Store
    slots: Indices  # (1,) the slot, as the routines for batches take it
    old_rows: Doubles2  # (1, dims) what it held before. Only a lattice needs these two
    old_weights: Doubles  # (1,)
    most_wear: float  # of an index that accepts the move
