"""Changing one point, as `Contents` does, while Python has lent its arrays.

A routine makes only the usual changes. One that needs more room, a new sum of the weights or a new store goes to
Python. So does any after the journal is full, which lets Python rebuild methods and see Ctrl-C.
"""

from __future__ import annotations

import math

import numpy as np

from ..machine.calls import call_with
from ..machine.compile import entry, helper, inline
from ..machine.state import Amount, Count, Doubles, Doubles2, Indices, Ints, Longs, Longs2, Singles2, State, address_in
from ..moves import BROKEN, FOLLOWED, Move
from ..store import Store, is_mostly_empty
from .gate import DELETE, INSERT, TO_PYTHON, UPDATE
from .placing import Placing, to_free, to_row

# Adding one weight to the total and taking one away rounds it by at most this share.
_ROUNDING = 2.3e-16


class Lease(State):
    """The arrays of `Contents` and of its `Ledger`, and copies of their numbers, which Python takes back."""

    store: Store
    placing: Placing
    limits: Doubles  # (dims,) of a stored row
    window: int  # or -1
    is_single: int  # whether points are rounded to float32
    single_points: Singles2  # (capacity, dims) the points, unless they are their own rows or are float64
    double_points: Doubles2  # the same, if they are float64
    weights: Doubles
    free_slots: Indices
    spare: Count
    count: Count
    next_id: Count
    total: Amount
    total_error: Amount
    most_error: float  # as a share of the total
    ids: Longs  # of the ledger
    slots: Ints
    first: Count
    first_weighty: Count
    end: Count
    weight_scale: float  # from a new point's weight to the one that is stored
    heaviest: float  # a heavier new point goes to Python
    # The journal: each change's slot, and what that held before.
    changed: Count
    changed_slots: Indices
    old_rows: Doubles2
    old_weights: Doubles
    move: Move
    followers: Longs2  # (methods, 3) the addresses of a method's `move` and of its state, and what it last returned
    targets: Longs2  # of the gate. They are cleared if a method falls behind
    point: Doubles  # (dims,) scratch
    free: Doubles
    row: Doubles


@helper
def _prepare_row(lease: Lease, point: np.ndarray) -> float:
    """Work out the point and the row to store. Return the row's size, or NaN if it is too far out."""
    for j in range(len(point)):
        lease.point[j] = np.float32(point[j]) if lease.is_single else point[j]
        if not abs(lease.point[j]) < np.inf:
            return np.nan
    if not to_free(lease.placing, lease.point, lease.free):
        raise ValueError(
            "point is outside the domain; values within the bounds, and positive on a log scale, are accepted"
        )
    return to_row(lease.placing, lease.free, lease.limits, lease.row)


@helper
def _place_of(lease: Lease, id_: int) -> int:
    """Return the place of an id in the ledger."""
    ids = lease.ids
    place = lease.end - 1 - (ids[lease.end - 1] - id_)  # right unless the later ids have gaps
    if not (0 <= place < lease.end and ids[place] == id_):
        place = 0
        stop = lease.end
        while place < stop:
            middle = (place + stop) // 2
            if ids[middle] < id_:
                place = middle + 1
            else:
                stop = middle
    if place == lease.end or ids[place] != id_ or lease.slots[place] < 0:
        raise KeyError("id is not stored; the id of a point that was inserted and is still there is accepted")
    return place


@helper
def _write_journal(lease: Lease, slot: int) -> None:
    store = lease.store
    entry_ = lease.changed
    lease.changed = entry_ + 1
    lease.changed_slots[entry_] = slot
    lease.old_weights[entry_] = lease.move.old_weights[0] = lease.weights[slot]
    for j in range(store.dims):
        at = slot * store.dims + j
        lease.old_rows[entry_, j] = lease.move.old_rows[0, j] = (
            store.single[at] if len(store.single) else store.double[at]
        )


@helper
def _write_row(lease: Lease, slot: int, size: float) -> None:
    store = lease.store
    for j in range(store.dims):
        if len(store.single):
            store.single[slot * store.dims + j] = lease.row[j]
        else:
            store.double[slot * store.dims + j] = lease.row[j]
        if len(lease.single_points):
            lease.single_points[slot, j] = lease.point[j]
        elif len(lease.double_points):
            lease.double_points[slot, j] = lease.point[j]
    if len(lease.placing.whitening):
        lease.placing.farthest = max(lease.placing.farthest, size)


@helper
def _change_weight(lease: Lease, slot: int, weight: float) -> bool:
    """Start the change of a slot's weight. Return False, with nothing done, if the total must be summed afresh."""
    store = lease.store
    total = lease.total - lease.weights[slot] + weight
    error = lease.total_error + (_ROUNDING * (lease.total + weight) if store.weighted else 0.0)
    if not (0 < total < np.inf and error <= lease.most_error * total):
        return False
    _write_journal(lease, slot)
    lease.weights[slot] = weight
    store.log_weights[slot] = 0.0 if weight == 1 else math.log(weight)
    lease.total, lease.total_error = total, error
    store.log_total = math.log(total)
    return True


@helper
def _settle(lease: Lease) -> None:
    """Recompute what follows from the arrays. The loops end, since the total is positive."""
    store = lease.store
    slots = lease.slots
    store.uniform = lease.count == store.used and not store.weighted
    while slots[lease.first] < 0:
        lease.first += 1
    place = max(lease.first, lease.first_weighty)
    while slots[place] < 0 or (store.weighted and not lease.weights[slots[place]]):
        place += 1
    lease.first_weighty = place
    store.anchor = slots[place]


@inline
def _insert(lease: Lease, weight: float, size: float) -> int:
    """Add the prepared point, and return its slot, or -1."""
    store = lease.store
    evicts = lease.count == lease.window
    stored = weight * lease.weight_scale
    has_room = (evicts or lease.spare > 0) and lease.end + 1 < len(lease.ids)
    if not (has_room and 0 <= weight <= lease.heaviest and (stored == 1 or store.weighted)):
        return -1
    slot = np.int64(lease.slots[lease.first]) if evicts else np.int64(lease.free_slots[lease.spare - 1])
    if not _change_weight(lease, slot, stored):
        return -1
    if evicts:
        lease.slots[lease.first] = -1
    else:
        lease.count += 1
        lease.spare -= 1
    lease.ids[lease.end] = store.ids[slot] = lease.next_id
    lease.slots[lease.end] = slot
    lease.end += 1
    lease.next_id += 1
    store.used = max(store.used, slot + 1)
    _write_row(lease, slot, size)
    _settle(lease)
    return slot


@inline
def _delete(lease: Lease, place: int) -> int:
    """Remove the point at a place in the ledger, and return its slot, or -1."""
    slot = np.int64(lease.slots[place])
    if is_mostly_empty(lease.count - 1, lease.store.used) or not _change_weight(lease, slot, 0.0):
        return -1
    lease.slots[place] = -1
    lease.free_slots[lease.spare] = slot
    lease.spare += 1
    lease.count -= 1
    _settle(lease)
    return slot


@inline
def _follow(lease: Lease, slot: int) -> None:
    """Bring the methods that handles read up to date. If one falls behind, the next call goes to Python."""
    followers = lease.followers
    for i in range(len(followers)):
        result, error = call_with(followers[i, 0], (followers[i, 1], address_in(lease.move), slot))
        followers[i, 2] = BROKEN if error else result
        if followers[i, 2] != FOLLOWED:
            for row in range(len(lease.targets)):
                lease.targets[row, 0] = 0


@entry
def apply_change(lease: Lease, job: int, id_: int, weight: float, point: Doubles) -> int:
    """Make a change whole and return the point's id, or do nothing and return `TO_PYTHON`."""
    size = 0.0 if job == DELETE else _prepare_row(lease, point)
    place = 0 if job == INSERT else _place_of(lease, id_)
    if math.isnan(size) or lease.changed == len(lease.changed_slots):
        return TO_PYTHON
    if job == UPDATE:
        slot = np.int64(lease.slots[place])
        _write_journal(lease, slot)
        _write_row(lease, slot, size)
    else:
        slot = _insert(lease, weight, size) if job == INSERT else _delete(lease, place)
    if slot < 0:
        return TO_PYTHON
    _follow(lease, slot)
    return lease.store.ids[slot]
