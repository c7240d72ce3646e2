"""The map from points, as users give them, to *rows*, as the engine reads them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._engine.handles.placing import Placing
from .._options.bandwidth import Bandwidth
from .._options.bounds import Domain
from .._options.matrices import thin_product
from .inputs import all_within, column_ranges

# Coordinates up to this many bandwidths give squared distances that cannot overflow.
_FARTHEST = 1e145
# Nor may a coordinate be larger than this.
_LARGEST = 1e306
# Whitening rounds a point by 1e-16 of its distance from the origin; at this distance that is 1e-5 bandwidths.
_FARTHEST_WHITENED = 1e11
# Rows within this many bandwidths of the origin, for each unit of relative error allowed, round too little to matter.
_SHARP = 2e14


class Coordinates:
    """A row is the point itself, unless a domain maps it or a matrix bandwidth whitens it about the middle of `points`.

    Points to be stored come in the user's units, and queries in the domain's free coordinates.
    """

    def __init__(
        self, bandwidth: Bandwidth, points: np.ndarray, domain: Domain, origin: np.ndarray | None = None
    ) -> None:
        """With an `origin`, only queries near it will be asked, so stored points may be far from it."""
        self.whitening = bandwidth.whitening
        self.origin = np.zeros(points.shape[1]) if origin is None else origin
        self.domain = domain
        self._local = origin is not None
        self.farthest = 0.0  # a bound on the stored whitened rows
        if self.whitening is not None and len(points) and origin is None:
            sample = points[:: len(points) // 64 + 1]
            if domain.contains(sample):  # else `to_rows` refuses them, and names the row
                self.origin = np.median(domain.to_free(sample).astype(np.float64, copy=False), 0)
        self.limits = _FARTHEST / np.maximum(bandwidth.scale, _FARTHEST / _LARGEST)
        self._least_limit = float(self.limits.min())

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """Return the rows of free points under a matrix bandwidth, unchecked."""
        assert self.whitening is not None
        with np.errstate(all="ignore"):
            return thin_product(points - self.origin, self.whitening.T)

    def to_rows(self, points: np.ndarray, name: str, stored: bool = False) -> np.ndarray:
        """Return the rows of points, after checking that distances to them cannot overflow."""
        if stored:
            points = self.domain.checked_free(points, name)
        rows = points
        reach = _FARTHEST
        limits = self.limits
        least = self._least_limit
        if self.whitening is not None:
            rows = self.whitened(points)
            if stored and not self._local:
                reach = least = _FARTHEST_WHITENED
                limits = self.stored_limits
        elif points.dtype == np.float32 and least > 1e39:
            return rows
        if not all_within(rows, least) and (far := ~(np.abs(rows) <= limits)).any():
            raise ValueError(
                f"{name} is too far out in row {np.argwhere(far)[0, 0]}; "
                f"coordinates up to {reach:g} bandwidths and up to {_LARGEST:g} are accepted"
            )
        if stored and self.whitening is not None:
            self.farthest = max(self.farthest, float(np.abs(rows).max(initial=0)))
        return rows

    @cached_property
    def placing(self) -> Placing:
        """The same map for handles. Its `farthest` is set each time that they are given it."""
        domain = self.domain
        return Placing(
            is_identity=domain.is_identity,
            low=np.array(domain.low, np.float64),
            high=np.array(domain.high, np.float64),
            free_low=np.array(domain.free_bounds[0], np.float64),
            free_high=np.array(domain.free_bounds[1], np.float64),
            periodic=domain.periodic.astype(np.uint8),
            log_scale=domain.log_scale.astype(np.uint8),
            origin=np.array(self.origin, np.float64),
            whitening=None if self.whitening is None else np.ascontiguousarray(self.whitening),
        )

    @property
    def stored_limits(self) -> np.ndarray:
        """The largest values that a stored row may have."""
        return self.limits if self.whitening is None or self._local else np.full(len(self.limits), _FARTHEST_WHITENED)

    def imprecise(self, eps: float) -> tuple[float, float]:
        """Return the sizes of a query's row between which whitening has rounded its neighbours too much for `eps`.

        Nearer in, rounding is small. Farther out there is no neighbour, and it is small beside the distances.
        """
        return _SHARP * max(eps / 100, 1e-10), 2 * self.farthest

    def gradients(self, by_rows: np.ndarray) -> np.ndarray:
        """Turn gradients with respect to rows into gradients with respect to points."""
        return by_rows if self.whitening is None else thin_product(by_rows, self.whitening)


def surely_storable(points: np.ndarray, bandwidth: Bandwidth, domain: Domain) -> bool:
    """Tell, from their ranges alone, that `Coordinates.to_rows` will accept some points."""
    ends = column_ranges(points)
    if not domain.contains(ends):
        return False
    wrapped = [end for fold in domain.folds if fold.periodic for end in (fold.low, fold.high)]
    size = float(np.abs(np.append(domain.to_free(ends), wrapped)).max())  # a value that wraps stays between its bounds
    if bandwidth.whitening is None:
        return size <= min(_FARTHEST / float(bandwidth.scale.max()), _LARGEST)
    return 2 * size * float(np.abs(bandwidth.whitening).sum()) <= _FARTHEST_WHITENED
