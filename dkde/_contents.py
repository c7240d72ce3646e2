"""The stored points with their ids and weights: which slot each is in, and changes that apply whole or not at all."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from ._bandwidth import Bandwidth
from ._engine.ledger import find_ids
from ._engine.state import aligned
from ._engine.store import WIDE, Store, padded
from ._inputs import all_within, unknown_id
from ._limits import MAX_POINTS, require_memory, require_shape

# Coordinates up to this many bandwidths, and up to this size, give squared distances that cannot overflow.
_FARTHEST, _LARGEST = 1e145, 1e306
# Whitening rounds a point by 1e-16 of its distance from the origin; at this distance that is 1e-5 bandwidths.
_FARTHEST_WHITENED = 1e11
# Room beyond the first points, and the factor by which a full store grows.
_HEADROOM, _GROWTH = 1 / 32, 1.5
# The sum of the weights is taken afresh once its rounding error could reach this share of it.
_TOTAL_ERROR = 1e-12
_NO_SLOTS = np.empty(0, np.uint32)


class Snapshot(NamedTuple):
    """Contents without a layout, in id order."""

    points: np.ndarray
    ids: np.ndarray
    weights: np.ndarray | None  # None when all are 1
    next_id: int


class Contents:
    """Points in the slots of a `Store`.

    A ledger lists ids in rising order with their slots, and -1 for those since deleted. Each change is first worked
    out in full and then applied by plain assignments, which are repeated if they are interrupted.
    """

    def __init__(self, snapshot: Snapshot, bandwidth: Bandwidth, window: int | None, room: int = 0) -> None:
        points, ids, weights, self.next_id = snapshot
        self.count, self.dims = count, dims = points.shape
        self.bandwidth, self.window, self.dtype, self.version = bandwidth, window, points.dtype, 0
        capacity = min(max(room, count + int(count * _HEADROOM) + 16), window or MAX_POINTS)
        whitened = bandwidth.whitening is not None
        require_memory(capacity * (dims * (points.itemsize + 8 * whitened) + 48), "the store of points")
        flat = aligned(capacity * dims + WIDE, np.float64 if whitened else self.dtype)
        self.rows = flat[:-WIDE].reshape(capacity, dims)
        self.points = np.zeros((capacity, dims), self.dtype) if whitened else self.rows
        self.origin = np.median(points[:: count // 64 + 1].astype(np.float64), 0) if whitened and count else None
        self.weights = np.zeros(capacity)
        self.store = store = Store(
            dims=dims,
            used=count,
            log_weights=np.full(capacity, -np.inf),
            ids=np.zeros(capacity, np.int64),
            weighted=weights is not None,
            scale=np.append(bandwidth.scale, np.zeros(padded(dims) - dims)),
            limits=_FARTHEST / np.maximum(bandwidth.scale, _FARTHEST / _LARGEST),
            **{"single" if flat.dtype == np.float32 else "double": flat},
        )
        self._least_limit = float(store.limits.min())
        self.rows[:count] = self.to_rows(points, "data", stored=True)
        if whitened:
            self.points[:count] = points
        self.weights[:count] = 1 if weights is None else weights
        store.log_weights[:count], store.ids[:count] = 0 if weights is None else _log(weights), ids
        self._ledger_ids = np.zeros(capacity + capacity // 4 + 16, np.int64)
        self._ledger_slots = np.zeros(len(self._ledger_ids), np.int32)
        self._ledger_ids[:count], self._ledger_slots[:count] = ids, np.arange(count)
        self._first, self._end = 0, count
        self._free, self._spare = np.arange(capacity, dtype=np.uint32)[::-1].copy(), capacity - count
        self.total, self._total_error = 0.0, math.inf
        self._settle()

    @property
    def nbytes(self) -> int:
        arrays = [self.weights, self._ledger_ids, self._ledger_slots, self._free]
        return self.store.nbytes + sum(a.nbytes for a in arrays) + self.points.nbytes * (self.points is not self.rows)

    @property
    def is_plain_single(self) -> bool:
        """Whether rows are float32 under one scale, which is far enough from float32's limits."""
        scale = self.bandwidth.scale
        return self.rows.dtype == np.float32 and bool((scale == scale[0]).all() and 1e-12 < scale[0] < 1e12)

    def to_rows(self, points: np.ndarray, name: str, stored: bool = False, origin: Any = None) -> np.ndarray:
        """Return points in the store's coordinates, after checking that distances to them cannot overflow."""
        rows, whitening, reach = points, self.bandwidth.whitening, _FARTHEST
        limits, least = self.store.limits, self._least_limit
        if whitening is not None and len(points):
            with np.errstate(all="ignore"):
                rows = (points - (self.origin if origin is None else origin)) @ whitening.T
            if stored:
                reach = least = _FARTHEST_WHITENED
                limits = np.full(self.dims, least)
        elif points.dtype == np.float32 and least > 1e39:
            return rows
        if not all_within(rows, least) and (far := ~(np.abs(rows) <= limits)).any():
            raise ValueError(
                f"{name} is too far out in row {np.argwhere(far)[0, 0]}; "
                f"coordinates up to {reach:g} bandwidths and up to {_LARGEST:g} are accepted"
            )
        return rows

    def rescaled(self, bandwidth: Bandwidth) -> Contents:
        """Return contents over the same arrays for a bandwidth with the same `scale`. Use only one of the two."""
        other = copy.copy(self)
        other.bandwidth = bandwidth
        return other

    def slots(self) -> np.ndarray:
        """Return the slots of all the points, in id order."""
        listed = self._ledger_slots[self._first : self._end]
        return listed[listed >= 0].view(np.uint32)

    def weighty_slots(self) -> np.ndarray:
        """Return the slots of the points with a positive weight, in id order."""
        slots = self.slots()
        return slots[self.weights[slots] > 0] if self.store.weighted else slots

    def stored_among(self, ids: np.ndarray) -> np.ndarray:
        """Return a mask of the ids that are stored."""
        places = np.empty(len(ids), np.int64)
        find_ids(self._ledger_ids, self._ledger_slots, self._end, ids, places)
        return places >= 0

    def slots_between(self, start: int, stop: int) -> np.ndarray:
        """Return the slots of the points whose ids are in a range, in id order."""
        listed = self._ledger_slots[slice(*self._ledger_ids[: self._end].searchsorted([start, stop]))]
        return listed[listed >= 0].view(np.uint32)

    def slots_of(self, ids: np.ndarray) -> np.ndarray:
        """Return the slots of ids, or raise KeyError."""
        return self._ledger_slots[self._places(ids)].view(np.uint32)

    def _places(self, ids: np.ndarray) -> np.ndarray:
        places = np.empty(len(ids), np.int64)
        if not find_ids(self._ledger_ids, self._ledger_slots, self._end, ids, places):
            raise unknown_id(ids, places < 0)
        return places

    def snapshot(self, slots: np.ndarray | None = None) -> Snapshot:
        """Copy the contents out, or those in some slots."""
        slots = self.slots() if slots is None else slots
        weights = self.weights[slots] if self.store.weighted else None
        return Snapshot(self.points[slots], self.store.ids[slots], weights, self.next_id)

    def _settle(self) -> None:
        """Recompute what follows from the arrays."""
        store = self.store
        if self._total_error > _TOTAL_ERROR * self.total or not self.count:
            self.total, self._total_error = float(self.weights[: store.used].sum()), 0.0
        store.log_total = math.log(self.total) if self.total else -math.inf
        store.uniform = self.count == store.used and not store.weighted
        oldest = self._oldest(1)
        self._first = int(oldest[0]) if len(oldest) else self._end
        if self.total:
            store.anchor = self._ledger_slots[self._oldest(1, weighty=True)[0] if store.weighted else self._first]

    def _oldest(self, count: int, weighty: bool = False) -> np.ndarray:
        """Return the ledger places of the oldest points."""
        span = count + 8
        while True:
            slots = self._ledger_slots[self._first : min(self._first + span, self._end)]
            found = ((slots >= 0) & (self.weights[slots] > 0) if weighty else slots >= 0).nonzero()[0]
            if len(found) >= count or len(slots) < span:
                return found[:count] + self._first
            span *= 4

    def _apply(self, writes: list[tuple[np.ndarray, Any, Any]], **fields: Any) -> None:
        fields["version"] = self.version + 1

        def assign() -> None:
            for array, where, values in writes:
                array[where] = values
            for name, value in fields.items():
                setattr(self.store if name in ("used", "weighted") else self, name, value)
            if "count" in fields:
                self._settle()

        try:
            assign()
        except MemoryError:
            assign()
        except BaseException:
            assign()
            raise

    def _reallocate(self, room: int) -> None:
        """Move to a new store. The contents stay the same."""
        self.__dict__.update(
            Contents(self.snapshot(), self.bandwidth, self.window, room).__dict__, version=self.version + 1
        )

    def _writing(self, slots: np.ndarray, points: np.ndarray, rows: np.ndarray) -> list[tuple[np.ndarray, Any, Any]]:
        return [(self.rows, slots, rows)] + ([] if self.points is self.rows else [(self.points, slots, points)])

    def _weight_change(self, gone: np.ndarray, added: float) -> dict[str, float]:
        error = 2e-15 * (self.total + added) if self.store.weighted or added % 1 else 0.0
        return {
            "total": self.total - float(self.weights[gone].sum()) + added,
            "_total_error": self._total_error + error,
        }

    def update(self, ids: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Replace points. Return the slots that changed."""
        slots = self.slots_of(ids)
        self._apply(self._writing(slots, points, self.to_rows(points, "points", stored=True)))
        return slots

    def delete(self, ids: np.ndarray) -> np.ndarray:
        """Remove points. Return the slots that changed."""
        places = self._places(ids)
        slots, spare = self._ledger_slots[places].view(np.uint32), self._spare + len(ids)
        writes: list[tuple[np.ndarray, Any, Any]] = [
            (self._ledger_slots, places, -1),
            (self._free, slice(self._spare, spare), slots),
            (self.weights, slots, 0),
            (self.store.log_weights, slots, -np.inf),
        ]
        self._apply(writes, count=self.count - len(ids), _spare=spare, **self._weight_change(slots, 0.0))
        if 3 * self.count + 64 < self.store.used:  # scans read the free slots too
            try:
                self._reallocate(0)
            except MemoryError:
                return slots
        return slots

    def reserve(self, points: np.ndarray) -> tuple[int, Any]:
        """Check points and make room for them, so that `insert` cannot fail. Return the count and origin after it."""
        new = min(len(points), self.window or len(points))
        count = min(self.count + new, self.window or self.count + new)
        require_shape(count, self.dims, "the estimator")
        origin = self.origin if self.count or not new else points[-1].astype(np.float64)
        self.to_rows(points, "points", stored=True, origin=origin)
        if count > len(self.weights):
            self._reallocate(max(count + int(count * _HEADROOM), int(len(self.weights) * _GROWTH)))
            return self.reserve(points)
        if self._end + new >= len(self._ledger_ids):
            self._compact_ledger(new)
        return count, origin

    def insert(self, ids: np.ndarray, points: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Add points under rising ids, in the place of the oldest if the window is full. Return the changed slots."""
        if not len(ids):
            return _NO_SLOTS
        count, origin = self.reserve(points)
        kept = slice(-(self.window or len(ids)), None)
        ids, points, weights = ids[kept], points[kept], None if weights is None else weights[kept]
        evicted = self._oldest(self.count + len(ids) - count)
        gone, spare, end = (
            self._ledger_slots[evicted].view(np.uint32),
            self._spare - (count - self.count),
            self._end + len(ids),
        )
        slots = np.concatenate([gone, self._free[spare : self._spare][::-1]])
        writes = self._writing(slots, points, self.to_rows(points, "points", stored=True, origin=origin))
        writes += [
            (self._ledger_slots, evicted, -1),
            (self._ledger_slots, slice(self._end, end), slots),
            (self._ledger_ids, slice(self._end, end), ids),
            (self.store.ids, slots, ids),
            (self.weights, slots, 1 if weights is None else weights),
            (self.store.log_weights, slots, 0 if weights is None else _log(weights)),
        ]
        self._apply(
            writes,
            count=count,
            origin=origin,
            next_id=int(ids[-1]) + 1,
            used=max(self.store.used, int(slots.max()) + 1),
            weighted=self.store.weighted or weights is not None,
            _spare=spare,
            _end=end,
            **self._weight_change(gone, len(ids) if weights is None else float(weights.sum())),
        )
        return slots

    def _compact_ledger(self, room: int) -> None:
        slots, size = self.slots(), max(len(self._ledger_ids), self.count + room + 1)
        ledger_ids, ledger_slots = np.zeros(size, np.int64), np.zeros(size, np.int32)
        ledger_ids[: self.count], ledger_slots[: self.count] = self.store.ids[slots], slots
        self.__dict__.update(_ledger_ids=ledger_ids, _ledger_slots=ledger_slots, _first=0, _end=self.count)


def _log(weights: np.ndarray) -> np.ndarray:
    return np.log(weights, out=np.full(len(weights), -np.inf), where=weights > 0)
