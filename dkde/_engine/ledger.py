"""Finding ids in the ledger, which lists them in rising order."""

from __future__ import annotations

import numpy as np

from .machine.compile import entry


@entry
def find_ids(listed_ids: np.ndarray, listed_slots: np.ndarray, end: int, ids: np.ndarray, out: np.ndarray) -> bool:
    """Write each id's place among the first `end` entries to `out`, or -1. Return whether all of them are stored."""
    complete = True
    for i in range(len(ids)):
        low, high = 0, end
        guess = end - 1 - (listed_ids[end - 1] - ids[i])  # right unless a later id has left the ledger
        if 0 <= guess < end and listed_ids[guess] == ids[i]:
            low = high = guess
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if listed_ids[middle] < ids[i] else (low, middle)
        stored = low < end and listed_ids[low] == ids[i] and listed_slots[low] >= 0
        out[i] = low if stored else -1
        complete &= stored
    return complete
