"""A domain: bounds, periods and log scales, and the map to *free* coordinates, in which kernels are summed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A query is summed over at most this many images.
MOST_IMAGES = 1_000_000


class TooManyImagesError(ValueError):
    """A kernel reaches across a box so often that a query cannot be folded."""


class ColumnImages(NamedTuple):
    """Free values outside one column's bounds that fold onto values inside."""

    parents: np.ndarray  # which of the values inside each one folds onto
    values: np.ndarray
    signs: np.ndarray  # -1 for a mirror image
    distances: np.ndarray  # from the nearer bound


class Fold(NamedTuple):
    """One column that reflects or wraps, with its free bounds. An open side is infinite."""

    column: int
    low: float
    high: float
    periodic: bool

    @property
    def width(self) -> float:
        return self.high - self.low

    def image_counts(self, reaches: np.ndarray) -> np.ndarray:
        """Bound how many images of a value lie within each reach of the box."""
        return np.ones(len(reaches)) if self.width == math.inf else 2 * (reaches // self.width + 1)

    def images(self, values: np.ndarray, reaches: np.ndarray | float) -> ColumnImages:
        """Return the images of values inside the box that lie within their reach of it.

        Beyond each bound there is one in every *turn*, a copy of the box. Each is measured from its own bound, so that
        a far bound on the other side costs no digits.
        """
        turns = 1 if self.width == math.inf else float(np.max(reaches, initial=0)) // self.width + 1
        require_few_images(2 * turns)
        above_low = values - self.low
        below_high = self.high - values
        found = []
        for bound, outward, near, far in (self.low, -1, above_low, below_high), (self.high, 1, below_high, above_low):
            if math.isinf(bound):
                continue
            mirrored = (np.arange(turns) % 2 == 0) & (not self.periodic)
            distances = far if self.periodic else near
            if turns > 1:
                distances = np.where(mirrored[:, None], near, far) + np.arange(turns)[:, None] * self.width
            kept = np.flatnonzero(distances <= reaches)
            turn, parents = np.divmod(kept, len(values)) if turns > 1 else (np.zeros_like(kept), kept)
            distances = distances.take(kept)
            signs = np.where(mirrored, -1.0, 1.0)[turn]
            found.append(ColumnImages(parents, bound + outward * distances, signs, distances))
        return found[0] if len(found) == 1 else ColumnImages(*map(np.concatenate, zip(*found, strict=True)))

    def inside(self, values: np.ndarray) -> np.ndarray:
        """Fold free values into the box. Those already there keep all their digits."""
        folded = values.copy()
        for bound, inward, strays in (self.low, 1, values < self.low), (self.high, -1, values > self.high):
            excess = inward * (bound - values[strays])
            if self.periodic:
                folded[strays] = (self.high if inward > 0 else self.low) - inward * (excess % self.width)
                continue
            if self.width < math.inf:
                excess %= 2 * self.width
                excess = np.minimum(excess, 2 * self.width - excess)
            folded[strays] = bound + inward * excess
        return folded.clip(self.low, self.high, out=folded)


class Domain:
    """Arrays of shape (d,), which never change. Bounds are in the user's units, and infinite on an open side."""

    def __init__(self, low: np.ndarray, high: np.ndarray, periodic: np.ndarray, log_scale: np.ndarray) -> None:
        self.low = low
        self.high = high
        self.periodic = periodic
        self.log_scale = log_scale
        self.logged: list[int] = np.flatnonzero(log_scale).tolist()
        free_low, free_high = low.tolist(), high.tolist()
        for j in self.logged:
            free_low[j], free_high[j] = _log(free_low[j]), _log(free_high[j])
        self.free_bounds = np.array(free_low), np.array(free_high)
        columns = map(Fold, range(len(low)), free_low, free_high, periodic.tolist())
        self.folds = [fold for fold in columns if math.isfinite(fold.low) or math.isfinite(fold.high)]

    def checked(self) -> Domain | None:
        """Refuse a domain whose parts do not fit together. Return None for one that leaves every column free."""
        low, high = self.free_bounds
        if not (low < high).all():
            raise ValueError("bounds leave a column no values; low < high, and 0 < high under log_scale, are accepted")
        wrong = self.periodic & ~np.isfinite(high - low)
        if wrong.any():
            raise ValueError(
                f"periodic has column {wrong.argmax()}, which needs two finite bounds; give its period in `bounds`"
            )
        return self if self.folds or self.logged else None

    def of_columns(self, columns: Sequence[int]) -> Domain | None:
        """Return the domain of some columns, or None if they are all free."""
        return Domain(*(part[list(columns)] for part in (self.low, self.high, self.periodic, self.log_scale))).checked()

    def in_free_units(self) -> Domain | None:
        """Return the domain of the free coordinates."""
        return Domain(*self.free_bounds, self.periodic, np.zeros_like(self.log_scale)).checked()

    def _bounds_as(self, dtype: np.dtype | type) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(over="ignore"):
            return self.low.astype(dtype), self.high.astype(dtype)

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Return a mask of the values outside the domain. A bound rounds as the points have, so it may be met."""
        low, high = (self.low, self.high) if points.dtype == np.float64 else self._bounds_as(points.dtype)
        mask = np.zeros(points.shape, bool)
        for fold in self.folds:
            if not fold.periodic:
                values = points[:, fold.column]
                mask[:, fold.column] = (values < low[fold.column]) | (values > high[fold.column])
        for j in self.logged:
            mask[:, j] |= points[:, j] <= 0
        return mask

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """Return float64 points that were float32, with those that float32 rounded past a bound put back on it."""
        low, high = self._bounds_as(np.float32)
        rounded = self.outside(points) & ((points == low) | (points == high)) & ~((points <= 0) & self.log_scale)
        return np.where(rounded, points.clip(self.low, self.high), points) if rounded.any() else points

    def to_free(self, points: np.ndarray) -> np.ndarray:
        """Return the free coordinates of points inside the domain. They may be the same array."""
        free = points.astype(np.float64, copy=False)
        if len(self.logged) == len(self.low):
            free = np.log(free)
        elif self.logged:
            free = free.copy()
            free[:, self.logged] = np.log(free[:, self.logged])
        for fold in self.folds:
            values = free[:, fold.column]
            if len(values) and not fold.low <= values.min() <= values.max() <= fold.high:
                free = free.copy() if free is points else free
                free[:, fold.column] = fold.inside(values) if fold.periodic else values.clip(fold.low, fold.high)
        return free

    def checked_free(self, points: np.ndarray, name: str) -> np.ndarray:
        """Do the same for points that are to be stored, or refuse them."""
        outside = self.outside(points)
        if outside.any():
            row, column = np.argwhere(outside)[0]
            value = points[row, column]
            bounds = (self.low[column].item(), self.high[column].item())
            rule = (
                "positive values, for its log scale,"
                if value <= 0 and self.log_scale[column]
                else f"values within {bounds}"
            )
            raise ValueError(f"{name} has {value} in row {row}, column {column}; only {rule} are accepted")
        return self.to_free(points)

    def in_user_units(self, free: np.ndarray) -> np.ndarray:
        """Undo the log scales of free coordinates that are inside the box."""
        points = free.copy()
        with np.errstate(over="ignore"):
            points[:, self.logged] = np.exp(points[:, self.logged])
        return points.clip(self.low, self.high)

    def from_free(self, free: np.ndarray) -> np.ndarray:
        """Fold free coordinates into the box, and return them in the user's units."""
        folded = free.copy()
        for fold in self.folds:
            folded[:, fold.column] = fold.inside(free[:, fold.column])
        return self.in_user_units(folded)

    def log_stretches(self, points: np.ndarray) -> np.ndarray | float:
        """Return what to subtract from a free log density, to have one in the user's units."""
        if not self.logged:
            return 0.0
        values = points[:, self.logged].astype(np.float64, copy=False)
        return np.log(values, out=np.zeros_like(values), where=values > 0).sum(1)

    def slopes_in_user_units(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn, in place, the gradients of a free log density into those of the user's."""
        slopes[:, self.logged] = (slopes[:, self.logged] - 1) / points[:, self.logged]
        return slopes


def _log(bound: float) -> float:
    return float(np.log(bound)) if bound > 0 else -math.inf


def require_few_images(count: float) -> None:
    """Refuse a query that has too many images."""
    if count > MOST_IMAGES:
        raise TooManyImagesError(
            f"bounds give a query over {MOST_IMAGES:,} images within the kernel's reach; bound fewer columns, "
            "use a bandwidth that is smaller beside the box, or use the Gaussian kernel with no matrix"
        )
