"""The stored points with their weights, and changes that apply whole or not at all."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engine.handles.lease import Lease
from .._engine.machine.state import aligned, enlarged
from .._engine.store import MAX_POINTS, WIDE, Store, is_mostly_empty, padded
from .._options.bandwidth import Bandwidth
from .._options.bounds import Domain
from .coordinates import Coordinates
from .ids import Ledger
from .limits import require_memory, require_shape

# Room beyond the first points, as a share of them.
_HEADROOM = 1 / 32
# The factor by which a full store grows.
_GROWTH = 1.5
# A ledger that has filled once gets at least this many spare places.
_SPARE_PLACES = 1024
# The sum of the weights is taken afresh once its rounding error could reach this share of it.
_TOTAL_ERROR = 1e-12
# The share of that sum which is allowed for the rounding of one change.
_SUM_ROUNDING = 2e-15
# A scalar bandwidth may move by this factor from the one that the store was scaled for and keep its indexes.
_RESCALE = 4.0
FLOAT_DTYPES = np.dtype(np.float64), np.dtype(np.float32)
_READY_TYPES = np.ndarray, np.float64, np.float32
# Up to this many values, Python takes a norm faster than NumPy does.
_FEW_DIMS = 32
# A weight that halvings leave below this share of the largest counts as 0.
_LIGHTEST = 1e-150
_Write = tuple[np.ndarray, Any, Any]  # an array, where in it, and the values


class Snapshot(NamedTuple):
    """Contents without a layout, in id order."""

    points: np.ndarray
    ids: np.ndarray  # or `LATEST_IDS`, until the points are stored
    weights: np.ndarray | None  # None when all are 1
    next_id: int


# Stands for the ids just below `next_id`, one for each point.
LATEST_IDS = np.empty(0, np.int64)


def private_copy(snapshot: Snapshot) -> Snapshot:
    """Return a snapshot that shares no memory with a user's arrays."""
    points, ids, weights, next_id = snapshot
    _require_room(len(points), points.shape[1], points.dtype, True)
    weights = None if weights is None else np.array(weights)
    return Snapshot(np.array(points, order="C"), ids if ids is LATEST_IDS else np.array(ids), weights, next_id)


class Change(NamedTuple):
    """What one call did to some slots. An empty slot has weight 0."""

    contents: Contents
    slots: np.ndarray
    old_rows: np.ndarray
    old_weights: np.ndarray
    halvings: int = 0  # of every weight, just before. `old_weights` has had them


class Contents:
    """Points in the slots of a `Store`.

    Each change is first worked out in full and then applied by plain assignments, which are repeated if they are
    interrupted. `version` counts the changes. A delete that leaves the store mostly empty moves to a new one.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        bandwidth: Bandwidth,
        window: int | None,
        domain: Domain,
        origin: np.ndarray | None = None,
    ) -> None:
        points, ids, weights, self.next_id = snapshot
        self.count, self.dims = count, dims = points.shape
        self.bandwidth = bandwidth
        self.window = window
        self.dtype = points.dtype
        self.version = 0
        capacity = min(count + int(count * _HEADROOM) + 16, window or MAX_POINTS)
        self.domain = domain
        mapped = bandwidth.whitening is not None or not domain.is_identity
        _require_room(capacity, dims, self.dtype, mapped)
        flat = aligned(capacity * dims + WIDE, np.float64 if mapped else self.dtype)
        self.rows = flat[:-WIDE].reshape(capacity, dims)
        self.weights = np.zeros(capacity)
        self.points = np.zeros((capacity, dims), self.dtype) if mapped else self.rows
        self.coordinates = Coordinates(bandwidth, points, domain, origin)
        point_shape = (dims,) if dims > 1 else ()
        self._point_shape = None if mapped else point_shape
        self._ready_norm = min(float(self.coordinates.limits.min()), float(np.finfo(self.dtype).max))
        self.store = store = Store(
            dims=dims,
            used=count,
            log_weights=np.zeros(capacity),
            ids=np.zeros(capacity, np.int64),
            weighted=weights is not None,
            scale=np.append(bandwidth.scale, np.zeros(padded(dims) - dims)),
            limits=self.coordinates.limits,
            **{"single" if flat.dtype == np.float32 else "double": flat},
        )
        self.rows[:count] = self.coordinates.to_rows(points, "data", stored=True)
        if mapped:
            self.points[:count] = points
        self.weights[:count] = 1 if weights is None else weights
        store.ids[:count] = np.arange(self.next_id - count, self.next_id) if ids is LATEST_IDS else ids
        store.log_weights[count:] = -np.inf
        if weights is not None:
            store.log_weights[:count] = log_weights(weights)
            store.anchor = int((weights > 0).argmax()) if count else 0
        self._ledger: Ledger | None = None
        self._free = np.empty(capacity, np.uint32)
        self._spare = capacity - count
        self._free[: self._spare] = np.arange(capacity - 1, count - 1, -1)
        self.total = float(count if weights is None else weights.sum())
        self._total_error = 0.0
        self._settle()

    @property
    def ledger(self) -> Ledger:
        """Made when it is first needed, which is before any change: until then, slots are in id order."""
        if self._ledger is None:
            size = len(self.weights) + len(self.weights) // 4 + 16
            self._ledger = Ledger(self.store.ids[: self.count], np.arange(self.count, dtype=np.int32), size)
        return self._ledger

    @property
    def nbytes(self) -> int:
        arrays = [self.weights, self._free, *((self._ledger.ids, self._ledger.slots) if self._ledger else ())]
        return self.store.nbytes + sum(a.nbytes for a in arrays) + self.points.nbytes * (self.points is not self.rows)

    @property
    def has_float32_rows(self) -> bool:
        """Whether rows are float32 under one scale, which is far enough from float32's limits."""
        scale = self.bandwidth.scale
        return self.rows.dtype == np.float32 and bool((scale == scale[0]).all() and 1e-12 < scale[0] < 1e12)

    def with_bandwidth(self, bandwidth: Bandwidth) -> Contents:
        """Return the same points under another bandwidth, over the same arrays if it is near. Use only one after."""
        if bandwidth is self.bandwidth:
            return self
        old = self.bandwidth
        ratio = float(self.bandwidth.scale[0] / bandwidth.scale[0])
        near = bandwidth.whitening is None and old.whitening is None and 1 / _RESCALE <= ratio <= _RESCALE
        if not (near and math.frexp(ratio)[0] == 0.5 and (old.scale == ratio * bandwidth.scale).all()):
            return Contents(self.snapshot(), bandwidth, self.window, self.domain)
        other = copy.copy(self)
        other.bandwidth = bandwidth._replace(scale=old.scale, width2=bandwidth.width2 * ratio**2)
        return other

    def slots(self) -> np.ndarray:
        """Return the slots of all the points, in id order."""
        return self._ledger.between(0, 2**63 - 1) if self._ledger else np.arange(self.count, dtype=np.uint32)

    def places_in_id_order(self) -> np.ndarray | slice:
        """Return an index that takes the points, in id order, from an array with a row for each slot."""
        return self.slots() if self._ledger else slice(self.count)

    def weighty_slots(self) -> np.ndarray:
        """Return the slots of the points with a positive weight, in id order."""
        slots = self.slots()
        return slots[self.weights[slots] > 0] if self.store.weighted else slots

    def snapshot(self, slots: np.ndarray | None = None) -> Snapshot:
        """Copy the contents out, or those in some slots."""
        slots = self.slots() if slots is None else slots
        weights = self.weights[slots] if self.store.weighted else None
        return Snapshot(self.points[slots], self.store.ids[slots], weights, self.next_id)

    def next_ids(self, count: int) -> np.ndarray:
        """Return the ids that the next points will have."""
        return self.next_id + np.arange(count, dtype=np.int64)

    def evicted_by(self, count: int) -> np.ndarray:
        """Return the slots of the points that the window will drop for so many new ones, oldest first."""
        excess = self.count + count - (self.window or self.count + count)
        return self.ledger.slots[self.ledger.oldest(max(excess, 0))]

    def require_points(self) -> None:
        """Refuse to go on if no point has weight."""
        if not self.total:
            state = "holds only points of zero weight" if self.count else "is empty"
            raise ValueError(f"the estimator {state}, so it has no density; insert a point with a positive weight")

    def query_rows(self, queries: np.ndarray) -> np.ndarray:
        """Return (m, d) free queries as the methods take them."""
        self.require_points()
        return np.require(self.coordinates.to_rows(queries, "Q"), np.float64, ["C", "A", "W"])

    def _settle(self) -> None:
        """Recompute what follows from the arrays."""
        store = self.store
        if self._total_error > _TOTAL_ERROR * self.total or not self.count:
            self.total = float(self.weights[: store.used].sum())
            self._total_error = 0.0
        store.log_total = self.log_total = math.log(self.total) if self.total else -math.inf
        store.uniform = self.count == store.used and not store.weighted
        self._find_oldest()

    def _find_oldest(self) -> None:
        store = self.store
        ledger = self._ledger
        if ledger is None:
            return
        ledger.first = ledger.next_oldest() if self.count else ledger.end
        if self.total:
            ledger.first_weighty = ledger.next_oldest(self.weights) if store.weighted else ledger.first
            store.anchor = ledger.slot_at(ledger.first_weighty)

    def _apply(self, slots: np.ndarray, writes: list[_Write], fields: dict[Any, dict[str, Any]]) -> Change:
        """Make some writes to arrays and set some fields of their owners, which together change `slots`."""
        change = Change(self, slots, self.rows.take(slots, 0), self.weights.take(slots))
        version = self.version + 1
        _whole(self._assign, version, writes, fields)
        return change

    def _assign(self, version: int, writes: list[_Write], fields: dict[Any, dict[str, Any]]) -> None:
        self.version = version
        for array, where, values in writes:
            array[where] = values
        for owner, changed in fields.items():
            for name, value in changed.items():
                setattr(owner, name, value)
        if fields:
            self._settle()

    def start_over(self, snapshot: Snapshot) -> None:
        """Move to a new store with no gaps, which holds these points."""
        moved = Contents(snapshot, self.bandwidth, self.window, self.domain)
        self.__dict__.update(moved.__dict__, version=self.version + 1)

    def _grow(self, capacity: int) -> None:
        """Make room by plain copies. Slots keep their numbers, so indexes stay valid."""
        store = self.store
        old = len(self.weights)
        mapped = self.points is not self.rows
        _require_room(capacity, self.dims, self.dtype, mapped)
        flat = aligned(capacity * self.dims + WIDE, self.rows.dtype)
        rows = flat[:-WIDE].reshape(capacity, self.dims)
        rows[:old] = self.rows
        free = np.concatenate([np.arange(capacity - 1, old - 1, -1, dtype=np.uint32), self._free])
        changed = {"rows": rows, "points": enlarged(self.points, capacity) if mapped else rows, "_free": free}
        changed |= {"weights": enlarged(self.weights, capacity), "_spare": self._spare + capacity - old}
        stored = {"ids": enlarged(store.ids, capacity), "log_weights": enlarged(store.log_weights, capacity, -np.inf)}
        stored["single" if flat.dtype == np.float32 else "double"] = flat
        _whole(self._assign, self.version, [], {self: changed, store: stored})

    def _writing(self, slots: np.ndarray, points: np.ndarray, coordinates: Coordinates) -> list[_Write]:
        rows = self.rows, slots, coordinates.to_rows(points, "points", stored=True)
        return [rows] if self.points is self.rows else [rows, (self.points, slots, points)]

    def _weight_change(self, gone: float, added: float, is_weighted: bool = False) -> dict[str, Any]:
        error = _SUM_ROUNDING * (self.total + added) if is_weighted or self.store.weighted or added % 1 else 0.0
        return {"total": self.total - float(gone) + added, "_total_error": self._total_error + error}

    def update(self, ids: np.ndarray, points: np.ndarray | None, weights: np.ndarray | None = None) -> Change:
        """Replace points, their weights, or both."""
        ledger = self.ledger
        places = ledger.places_of(ids)
        slots = ledger.slots[places].view(np.uint32)
        writes = [] if points is None else self._writing(slots, points, self.coordinates)
        if weights is None or not len(ids):
            return self._apply(slots, writes, {})
        writes += [(self.weights, slots, weights), (self.store.log_weights, slots, log_weights(weights))]
        fields: dict[Any, dict[str, Any]] = {
            self: self._weight_change(self.weights[slots].sum(), float(weights.sum()), is_weighted=True),
            self.store: {"weighted": True},
            ledger: {"first_weighty": min(ledger.first_weighty, int(places.min()))},
        }
        return self._apply(slots, writes, fields)

    def delete(self, ids: np.ndarray) -> Change:
        """Remove points."""
        places = self.ledger.places_of(ids)
        slots = self.ledger.slots[places].view(np.uint32)
        spare = self._spare + len(ids)
        writes: list[_Write] = [
            (self.ledger.slots, places, -1),
            (self._free, slice(self._spare, spare), slots),
            (self.weights, slots, 0),
            (self.store.log_weights, slots, -np.inf),
        ]
        changed = self._weight_change(self.weights[slots].sum(), 0.0)
        changed = {"count": self.count - len(ids), "_spare": spare} | changed
        change = self._apply(slots, writes, {self: changed})
        if is_mostly_empty(self.count, self.store.used):
            with contextlib.suppress(MemoryError):
                self.start_over(self.snapshot())
        return change

    def reserve(self, points: np.ndarray) -> tuple[int, Coordinates]:
        """Check points and make room, so that `insert` cannot fail. Return the count and coordinates after it."""
        new = min(len(points), self.window or len(points))
        ledger = self.ledger
        count = min(self.count + new, self.window or self.count + new)
        require_shape(count, self.dims, "the estimator")
        coordinates = self.coordinates if self.count else Coordinates(self.bandwidth, points[-1:], self.domain)
        coordinates.to_rows(points, "points", stored=True)
        if count > len(self.weights):
            wanted = max(count + int(count * _HEADROOM), int(len(self.weights) * _GROWTH))
            self._grow(min(wanted, self.window or MAX_POINTS))
        if ledger.end + new >= len(ledger.ids):
            slots = self.slots()
            size = self.count + new + max(len(self.weights) // 4, _SPARE_PLACES)
            self._ledger = Ledger(self.store.ids[slots], slots, size)
        return count, coordinates

    def insert(self, ids: np.ndarray, points: np.ndarray, weights: np.ndarray | None) -> Change | None:
        """Add points under rising ids, in the place of the oldest if the window is full."""
        if not len(ids):
            return None
        (count, coordinates) = self.reserve(points)
        kept = slice(-(self.window or len(ids)), None)
        ids = ids[kept]
        points = points[kept]
        weights = None if weights is None else weights[kept]
        store = self.store
        ledger = self.ledger
        spare = self._spare - (count - self.count)
        evicted = ledger.oldest(self.count + len(ids) - count)
        places = slice(ledger.end, ledger.end + len(ids))
        gone = ledger.slots[evicted].view(np.uint32)
        slots = np.concatenate([gone, self._free[spare : self._spare][::-1]])
        writes = self._writing(slots, points, coordinates)
        writes += [
            (ledger.slots, evicted, -1),
            (ledger.slots, places, slots),
            (ledger.ids, places, ids),
            (store.ids, slots, ids),
            (self.weights, slots, 1 if weights is None else weights),
            (store.log_weights, slots, 0 if weights is None else log_weights(weights)),
        ]
        changed = {"count": count, "coordinates": coordinates, "next_id": int(ids[-1]) + 1, "_spare": spare}
        changed |= self._weight_change(self.weights[gone].sum(), len(ids) if weights is None else float(weights.sum()))
        stored = {"used": max(store.used, int(slots.max()) + 1), "weighted": store.weighted or weights is not None}
        return self._apply(slots, writes, {self: changed, store: stored, ledger: {"end": places.stop}})

    # For one point, the calls above spend twenty microseconds in NumPy. Those below make the same changes with
    # scalars, for a point that `is_ready`.

    def is_ready(self, point: Any) -> bool:
        """Tell whether an argument is one valid point that is its own row."""
        if not (type(point) in _READY_TYPES and point.shape == self._point_shape and point.dtype in FLOAT_DTYPES):
            return False
        norm = math.hypot(*point.tolist()) if 1 < self.dims <= _FEW_DIMS else math.sqrt(np.vdot(point, point))
        return norm <= self._ready_norm

    def change_of(self, slot: int) -> Change:
        """Return a change whose old values are what a slot holds now."""
        there = slice(slot, slot + 1)
        return Change(self, np.array([slot], np.uint32), self.rows[there].copy(), self.weights[there].copy())

    def update_one(self, slot: int, point: np.ndarray) -> None:
        """Replace the point in a slot."""
        self.version += 1
        self.rows[slot] = point

    def next_slot(self, weight: float) -> int:
        """Return the slot of the next point, or -1 if `insert` must first make room or allow this weight."""
        ledger = self.ledger
        if (weight != 1 and not self.store.weighted) or ledger.end + 1 >= len(ledger.ids):
            return -1
        if self.count == self.window:
            return ledger.slot_at(ledger.first)
        return self._free.item(self._spare - 1) if self._spare else -1

    def insert_one(self, slot: int, point: np.ndarray, weight: float) -> None:
        """Add a point with a positive weight in the `next_slot`."""
        ledger = self.ledger
        evicts = self.count == self.window
        gone = self.weights.item(slot)
        changed: dict[str, Any] = {} if gone == weight else self._weight_change(gone, weight)
        if not evicts:
            changed["count"], changed["_spare"] = self.count + 1, self._spare - 1
        entry = ledger.end, self.next_id, slot, ledger.first if evicts else -1
        _whole(self._put, self.version + 1, entry, point, weight, changed)

    def _put(
        self, version: int, entry: tuple[int, ...], point: np.ndarray, weight: float, changed: dict[str, Any]
    ) -> None:
        store = self.store
        _, id_, slot, _ = entry
        self.version = version
        self.next_id = id_ + 1
        self.ledger.put(*entry)
        store.ids[slot] = id_
        self.rows[slot] = point
        if changed:
            vars(self).update(changed)
            self.weights[slot] = weight
            store.log_weights[slot] = math.log(weight)
            store.used = max(store.used, slot + 1)
            self._settle()
        else:
            self._find_oldest()

    def lend(self, room: int) -> Lease:
        """Let routines make so many changes. Nothing else may use these contents until `take_back` has the lease."""
        ledger = self.ledger
        is_single = self.dtype == np.float32
        lease = Lease(
            store=self.store,
            placing=self.coordinates.placing,
            limits=self.coordinates.stored_limits,
            window=self.window or -1,
            is_single=is_single,
            weights=self.weights,
            free_slots=self._free,
            spare=self._spare,
            count=self.count,
            next_id=self.next_id,
            total=self.total,
            total_error=self._total_error,
            most_error=_TOTAL_ERROR,
            ids=ledger.ids,
            slots=ledger.slots,
            first=ledger.first,
            first_weighty=ledger.first_weighty,
            end=ledger.end,
            changed_slots=np.empty(room, np.uint32),
            old_rows=np.empty((room, self.dims)),
            old_weights=np.empty(room),
        )
        lease.point, lease.free, lease.row = np.empty((3, self.dims))
        if self.points is not self.rows:
            setattr(lease, "single_points" if is_single else "double_points", self.points)
        return lease

    def take_back(self, lease: Lease) -> Change:
        """Take over the numbers of a lease, and return all that it changed. This may be repeated."""
        # A sum that is taken afresh is rounded too.
        error = lease.total_error + _SUM_ROUNDING * lease.total * self.store.weighted
        fields: dict[Any, dict[str, Any]] = {
            self: {"count": lease.count, "next_id": lease.next_id, "_spare": lease.spare}
            | {"total": lease.total, "_total_error": error},
            self.ledger: {"first": lease.first, "first_weighty": lease.first_weighty, "end": lease.end},
            self.coordinates: {"farthest": lease.placing.farthest},
        }
        slots, firsts = np.unique(lease.changed_slots[: lease.changed], return_index=True)
        _whole(self._assign, self.version + 1, [], fields)
        return Change(self, slots, lease.old_rows[firsts], lease.old_weights[firsts])

    def halve_weights(self, times: int) -> Change:
        """Divide every weight by ``2**times``. The change lists only the slots whose weight has become 0."""
        weights = self.weights
        with np.errstate(under="ignore"):
            scaled = np.ldexp(weights, -times)
        scaled[scaled < _LIGHTEST * scaled.max()] = 0
        slots = np.flatnonzero((weights > 0) & (scaled == 0)).astype(np.uint32)
        writes: list[_Write] = [
            (weights, slice(None), scaled),
            (self.store.log_weights, slice(None), log_weights(scaled)),
        ]
        fields: dict[Any, dict[str, Any]] = {
            self: {"_total_error": math.inf, "_ledger": self.ledger},
            self.store: {"weighted": True},
        }
        change = self._apply(slots, writes, fields)
        return change._replace(old_weights=np.ldexp(change.old_weights, -times), halvings=times)


def _whole(assign: Callable[..., None], *arguments: Any) -> None:
    """Make some assignments, and make them again if they are interrupted."""
    try:
        assign(*arguments)
    except BaseException as error:
        assign(*arguments)
        if not isinstance(error, MemoryError):
            raise


def _require_room(capacity: int, dims: int, dtype: np.dtype, mapped: bool) -> None:
    require_memory(capacity * (dims * (dtype.itemsize + 8 * mapped) + 48), "the store of points")


def log_weights(weights: np.ndarray) -> np.ndarray:
    """Return logs, with -inf for a weight of 0."""
    return np.log(weights, out=np.full(len(weights), -np.inf), where=weights > 0)
