"""The ledger: which slot holds each id, and which points are the oldest."""

from __future__ import annotations

import numpy as np

from .._engine.ledger import find_ids
from .inputs import unknown_id


class Ledger:
    """Lists ids in rising order at the *places* from `first` to `end`, with their slots: -1 for those since deleted."""

    def __init__(self, ids: np.ndarray, slots: np.ndarray, size: int) -> None:
        self.ids, self.slots = np.zeros(size, np.int64), np.zeros(size, np.int32)
        self.ids[: len(ids)], self.slots[: len(ids)] = ids, slots
        self.first, self.end = 0, len(ids)

    def between(self, start: int, stop: int) -> np.ndarray:
        """Return the slots of the points whose ids are in a range, in id order."""
        listed = self.slots[slice(*self.ids[: self.end].searchsorted([start, stop]))]
        return listed[listed >= 0].view(np.uint32)

    def stored_among(self, ids: np.ndarray) -> np.ndarray:
        """Return a mask of the ids that are stored."""
        places = np.empty(len(ids), np.int64)
        find_ids(self.ids, self.slots, self.end, ids, places)
        return places >= 0

    def places_of(self, ids: np.ndarray) -> np.ndarray:
        """Return the places of ids, or raise KeyError."""
        places = np.empty(len(ids), np.int64)
        if not find_ids(self.ids, self.slots, self.end, ids, places):
            raise unknown_id(ids, places < 0)
        return places

    def slots_of(self, ids: np.ndarray) -> np.ndarray:
        """Return the slots of ids, or raise KeyError."""
        return self.slots[self.places_of(ids)].view(np.uint32)

    def oldest(self, count: int, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the places of the oldest points; given each slot's weight, of the oldest with a positive one."""
        span = count + 8
        while True:
            slots = self.slots[self.first : min(self.first + span, self.end)]
            found = (slots >= 0 if weights is None else (slots >= 0) & (weights[slots] > 0)).nonzero()[0]
            if len(found) >= count or len(slots) < span:
                return found[:count] + self.first
            span *= 4
