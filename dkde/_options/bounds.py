"""A domain: bounds, periods and transforms, and the map to *free* coordinates, in which kernels are summed."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .transforms import LogScale, Transform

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
        for bound, inward, beyond in (self.low, 1, values < self.low), (self.high, -1, values > self.high):
            excess = inward * (bound - values[beyond])
            if self.periodic:
                folded[beyond] = (self.high if inward > 0 else self.low) - inward * (excess % self.width)
                continue
            if self.width < math.inf:
                excess %= 2 * self.width
                excess = np.minimum(excess, 2 * self.width - excess)
            folded[beyond] = bound + inward * excess
        return folded.clip(self.low, self.high, out=folded)


class Domain:
    """Where points may lie, and how their columns map to free coordinates. It never changes.

    Every estimate has one. Without bounds or transforms it is the *identity*, whose methods return their input.
    """

    def __init__(
        self, low: np.ndarray, high: np.ndarray, periodic: np.ndarray, transforms: dict[int, Transform]
    ) -> None:
        self.low = low  # (d,) in the user's units, and infinite on an open side
        self.high = high
        self.periodic = periodic  # (d,) bool
        self.transforms = transforms  # by column, in rising order
        free_low, free_high = low.copy(), high.copy()
        for j, transform in transforms.items():
            for ends in free_low, free_high:
                ends[j] = transform.to_free(ends[j]) if ends[j] > transform.lowest else -math.inf
        self.free_bounds = free_low, free_high
        bounded = np.flatnonzero(np.isfinite(free_low) | np.isfinite(free_high)).tolist()
        self.folds = [Fold(j, free_low.item(j), free_high.item(j), periodic.item(j)) for j in bounded]
        self.is_identity = not self.folds and not transforms

    @property
    def log_scale(self) -> np.ndarray:
        """A mask of the columns that are on a log scale."""
        return np.array([isinstance(self.transforms.get(j), LogScale) for j in range(len(self.low))])

    def checked(self) -> Domain:
        """Return the domain, or refuse it if its parts do not fit together."""
        low, high = self.free_bounds
        if not (low < high).all():
            raise ValueError("bounds leave a column no values; low < high, and 0 < high under log_scale, are accepted")
        wrong = self.periodic & ~np.isfinite(high - low)
        if wrong.any():
            raise ValueError(
                f"periodic has column {wrong.argmax()}, which needs two finite bounds; give its period in `bounds`"
            )
        return self

    def of_columns(self, columns: Sequence[int]) -> Domain:
        """Return the domain of some columns."""
        kept = list(columns)
        transforms = {place: self.transforms[j] for place, j in enumerate(kept) if j in self.transforms}
        return Domain(self.low[kept], self.high[kept], self.periodic[kept], transforms)

    def with_transforms(self, transforms: Mapping[int, Transform]) -> Domain:
        """Return the same domain with transforms for more of its columns."""
        if not transforms:
            return self
        return Domain(self.low, self.high, self.periodic, dict(sorted({**self.transforms, **transforms}.items())))

    def in_free_units(self) -> Domain:
        """Return the domain of the free coordinates, which has the same folds and no transform."""
        return Domain(*self.free_bounds, self.periodic, {})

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
        for j, transform in self.transforms.items():
            mask[:, j] |= points[:, j] <= transform.lowest
        return mask

    def contains(self, points: np.ndarray) -> bool:
        """Tell whether all of some points are inside the domain."""
        return self.is_identity or not self.outside(points).any()

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """Return float64 points that were float32, with those that float32 rounded past a bound put back on it."""
        if self.contains(points):
            return points
        low, high = self._bounds_as(np.float32)
        rounded = self.outside(points) & ((points == low) | (points == high))
        for j, transform in self.transforms.items():
            rounded[:, j] &= points[:, j] > transform.lowest
        return np.where(rounded, points.clip(self.low, self.high), points)

    def to_free(self, points: np.ndarray) -> np.ndarray:
        """Return the free coordinates of points inside the domain. They may be the same array.

        They are float64, except that the identity returns float32 points as they are, to save a copy.
        """
        if self.is_identity:
            return points
        free = points.astype(np.float64, copy=False)
        if self.transforms:
            columns = [self.transforms[j].to_free(one) if j in self.transforms else one for j, one in enumerate(free.T)]
            free = np.column_stack(columns) if len(columns) > 1 else columns[0][:, None]
        for fold in self.folds:
            values = free[:, fold.column]
            if len(values) and not fold.low <= values.min() <= values.max() <= fold.high:
                free = free.copy() if free is points else free
                free[:, fold.column] = fold.inside(values) if fold.periodic else values.clip(fold.low, fold.high)
        return free

    def checked_free(self, points: np.ndarray, name: str) -> np.ndarray:
        """Return the free coordinates of points that are to be stored, and refuse any that is outside the domain."""
        if not self.contains(points):
            row, column = np.argwhere(self.outside(points))[0]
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
        """Undo the transforms of free coordinates that are inside the box."""
        if self.is_identity:
            return free
        points = free.copy()
        for j, transform in self.transforms.items():
            points[:, j] = transform.from_free(points[:, j])
        return points.clip(self.low, self.high)

    def from_free(self, free: np.ndarray) -> np.ndarray:
        """Fold free coordinates into the box, and return them in the user's units."""
        folded = free.copy() if self.folds else free
        for fold in self.folds:
            folded[:, fold.column] = fold.inside(free[:, fold.column])
        return self.in_user_units(folded)

    def log_jacobians(self, points: np.ndarray) -> np.ndarray | float:
        """Return what to subtract from a free log density at points inside the domain, for one in the user's units."""
        total: np.ndarray | float = 0.0
        for j, transform in self.transforms.items():
            values = points[:, j].astype(np.float64, copy=False)
            total = total + np.log(
                transform.jacobian(values), out=np.zeros(len(values)), where=values > transform.lowest
            )
        return total

    def gradients_in_user_units(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Turn, in place, the gradients of a free log density into those of the log density in the user's units."""
        for j, transform in self.transforms.items():
            values = points[:, j]
            gradients[:, j] = (gradients[:, j] - transform.log_jacobian_gradient(values)) / transform.jacobian(values)
        return gradients


@cache
def identity_domain(dims: int) -> Domain:
    """Return the domain in which every column is unbounded and has no transform."""
    return Domain(np.full(dims, -np.inf), np.full(dims, np.inf), np.zeros(dims, bool), {})


def require_few_images(count: float) -> None:
    """Refuse a query that has too many images."""
    if count > MOST_IMAGES:
        raise TooManyImagesError(
            f"bounds give a query over {MOST_IMAGES:,} images within the kernel's reach; bound fewer columns, "
            "use a bandwidth that is smaller beside the box, or use the Gaussian kernel with no matrix"
        )
