"""A domain: bounds, periods and log scales, and the map to *free* coordinates, in which kernels are summed."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

# A query is summed over at most this many images, and at most this many columns may reflect or wrap.
MOST_IMAGES, MOST_FOLDED = 1_000_000, 12


class Domain(NamedTuple):
    """Arrays of shape (d,). Bounds are in the user's units, and infinite on an open side."""

    low: np.ndarray
    high: np.ndarray
    periodic: np.ndarray
    log_scale: np.ndarray

    @property
    def free_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            low, high = (np.where(self.log_scale, np.log(np.maximum(own, 0)), own) for own in (self.low, self.high))
        return low, high

    @property
    def folded(self) -> np.ndarray:
        """The numbers of the columns that reflect or wrap."""
        return np.flatnonzero(np.isfinite(self.free_bounds).any(0))

    def checked(self) -> Domain | None:
        """Refuse a domain whose parts do not fit together. Return None for one that leaves every column free."""
        low, high = self.free_bounds
        if (wrong := self.periodic & ~np.isfinite(high - low)).any():
            raise ValueError(
                f"periodic has column {wrong.argmax()}, which needs two finite bounds; give its period in `bounds`"
            )
        if not (low < high).all():
            raise ValueError("bounds leave a column no values; low < high, and 0 < high under log_scale, are accepted")
        if len(self.folded) > MOST_FOLDED:
            raise ValueError(
                f"bounds has {len(self.folded)} columns, and each multiplies the work; {MOST_FOLDED} are accepted"
            )
        return self.of_columns(slice(None))

    def of_columns(self, columns: Any) -> Domain | None:
        """Return the domain of some columns, or None if they are all free."""
        own = Domain(*(part[columns] for part in self))
        return own if len(own.folded) or own.log_scale.any() else None

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Return a mask of the values outside the domain. A bound rounds as the points have, so it may be met."""
        with np.errstate(over="ignore"):
            low, high = self.low.astype(points.dtype), self.high.astype(points.dtype)
        return ((points < low) | (points > high)) & ~self.periodic | (points <= 0) & self.log_scale

    def to_free(self, points: np.ndarray) -> np.ndarray:
        """Return the free coordinates of points inside the domain."""
        free, (low, high), wraps = points.astype(np.float64), self.free_bounds, self.periodic
        free[:, self.log_scale] = np.log(free[:, self.log_scale])
        own, start, stop = free[:, wraps], low[wraps], high[wraps]
        free[:, wraps] = np.where((start <= own) & (own < stop), own, start + (own - start) % (stop - start))
        return free.clip(low, high)

    def checked_free(self, points: np.ndarray, name: str) -> np.ndarray:
        """Do the same for points that are to be stored, or refuse them."""
        if (outside := self.outside(points)).any():
            row, column = np.argwhere(outside)[0]
            value, bounds = points[row, column], (self.low[column].item(), self.high[column].item())
            rule = (
                "positive values, for its log scale,"
                if value <= 0 and self.log_scale[column]
                else f"values within {bounds}"
            )
            raise ValueError(f"{name} has {value} in row {row}, column {column}; only {rule} are accepted")
        return self.to_free(points)

    def from_free(self, free: np.ndarray) -> np.ndarray:
        """Fold free coordinates into the box, and return them in the user's units."""
        points, (low, high) = free.copy(), self.free_bounds
        for j in self.folded:
            values, width = points[:, j], high[j] - low[j]
            if self.periodic[j]:
                values[:] = low[j] + (values - low[j]) % width
            elif width < math.inf:
                values[:] = high[j] - np.abs((values - low[j]) % (2 * width) - width)
            else:
                values[:] = np.where(values < low[j], 2 * low[j] - values, np.minimum(values, 2 * high[j] - values))
        with np.errstate(over="ignore"):
            points[:, self.log_scale] = np.exp(points[:, self.log_scale])
        return points.clip(self.low, self.high)

    def images(self, column: int, values: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Return (m, k) free values that fold onto some inside the box, and (k,) signs: -1 for a mirror image.

        They include all those within `reach` of the box. The values themselves come first.
        """
        low, high = (own[column] for own in self.free_bounds)
        edge, signs = low if low > -math.inf else high, np.array([1.0] if self.periodic[column] else [1.0, -1.0])
        first = np.column_stack([values, edge + (edge - values)][: len(signs)])
        if high - low == math.inf:
            return first, signs
        period = (high - low) * len(signs)
        turns = np.arange(2 * math.ceil(min(reach / period, MOST_IMAGES)) + 3)
        shifts = (turns + 1) // 2 * (-1) ** turns * period
        require_few_images(len(shifts))
        return (first[:, None, :] + shifts[:, None]).reshape(len(values), len(shifts) * len(signs)), np.tile(
            signs, len(shifts)
        )


def require_few_images(count: float) -> None:
    """Refuse a query that has too many images."""
    if count > MOST_IMAGES:
        raise ValueError(
            f"bounds give a query over {MOST_IMAGES:,} images within the kernel's reach; "
            "bound fewer columns, or use a bandwidth that is smaller beside the box"
        )
