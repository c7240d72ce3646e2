"""Stored points drawn at random, with replacement. They depend on a key and the ids, and not on the layout."""

from __future__ import annotations

import numpy as np

from .._data.contents import Contents
from .._engine.sampling.ranks import hash_words

# Ids are drawn from the range of live ones. If under this share of the range is live, draw places in the ledger.
_DENSE = 1 / 16


def random_words(key: int, count: int) -> np.ndarray:
    """Return so many int64 of pseudo-random bits."""
    words = np.empty(count, np.int64)
    hash_words(key, words)
    return words


def draw_slots(contents: Contents, key: int, size: int) -> np.ndarray:
    """Return `size` slots, each equally likely. A larger draw under the same key starts with the same slots."""
    first = int(contents.store.ids[contents.store.anchor])
    span = contents.next_id - first
    tries = size
    slots = np.empty(0, np.uint32)
    while len(slots) < size:
        words = random_words(key, tries)
        if contents.count < _DENSE * span:
            slots = contents.slots()[words % contents.count]
        else:
            ids = first + words % span
            slots = contents.ledger.slots_of(ids[contents.ledger.stored_among(ids)])
        tries *= 2
    return slots[:size]


def population(contents: Contents) -> int:
    """Return how many points `draw_slots` chooses among: it skips weightless ones that are older than all others."""
    first = int(contents.store.ids[contents.store.anchor])
    if not contents.store.weighted or contents.count < _DENSE * (contents.next_id - first):
        return contents.count
    return contents.count - len(contents.ledger.between(0, first))
