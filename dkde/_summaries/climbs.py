"""Climbing a Gaussian density: mean shift, with steps that lengthen where the ground is flat.

Climbers stand in free coordinates and climb the density in the user's units. Lengths are in kernel widths.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._options.bandwidth import Bandwidth
from .._options.matrices import thin_product
from .source import Source

# A step that is longer than the mean shift is at most this long, so that it does not jump a valley.
_LONGEST = 0.5
# Climbers stay this share of a kernel's width inside a bound. The gradient across a reflecting bound is always 0.
_MARGIN = 1e-6


class Climbed(NamedTuple):
    """Where climbers ended."""

    places: np.ndarray
    logs: np.ndarray  # of the density there
    arrivals: np.ndarray  # what `has_arrived` gave for each, or -1


class Ground:
    """A density as climbers see it."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._wrapping = [fold for fold in source.domain.folds if fold.periodic]
        self.margins = _MARGIN * np.min([part.bandwidth.spreads for part in source.parts()], axis=0)
        self.low, self.high = np.outer([-np.inf, np.inf], np.ones(source.dims))
        for fold in source.domain.folds:
            if not fold.periodic:
                margin = min(self.margins[fold.column], _MARGIN * fold.width)
                self.low[fold.column], self.high[fold.column] = fold.low + margin, fold.high - margin
        for j, transform in source.domain.transforms.items():  # a long step must not overflow in the user's units
            lowest, highest = transform.to_free(np.array([max(-1e300, transform.lowest + 5e-324), 1e305]))
            self.low[j], self.high[j] = max(self.low[j], lowest), min(self.high[j], highest)

    def kept_inside(self, places: np.ndarray) -> np.ndarray:
        places = places.clip(self.low, self.high)
        for fold in self._wrapping:
            places[:, fold.column] = fold.inside(places[:, fold.column])
        return places

    def offsets(self, places: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Return differences, the short way round."""
        offsets = places - origins
        for fold in self._wrapping:
            offsets[:, fold.column] -= fold.width * np.rint(offsets[:, fold.column] / fold.width)
        return offsets

    def gradients(self, places: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
        """Return log densities, and their gradients in free coordinates. A part that leads out of a bound is 0."""
        domain = self.source.domain
        points = domain.in_user_units(places)
        logs, gradients = self.source.gradients(points, eps)
        for j, transform in domain.transforms.items():
            gradients[:, j] *= transform.jacobian(points[:, j])
        gradients[((places <= self.low) & (gradients < 0)) | ((places >= self.high) & (gradients > 0))] = 0
        return logs, gradients

    def by_kernel(
        self, places: np.ndarray, vectors: np.ndarray, apply: Callable[[Bandwidth, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Map vectors by the kernel that is typical of each one's place."""
        kernels, numbers = self.source.local_kernels(places)
        if len(kernels) == 1:
            return apply(kernels[0], vectors)
        mapped = np.empty(vectors.shape)
        for number in np.unique(numbers):
            mapped[numbers == number] = apply(kernels[number], vectors[numbers == number])
        return mapped

    def distances(self, places: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Return how far places are from one origin, in the widths of its kernel."""
        kernels, numbers = self.source.local_kernels(origin[None])
        return lengths(kernels[numbers[0]].in_widths(self.offsets(places, origin)))


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def _mean_shifts(kernel: Bandwidth, gradients: np.ndarray) -> np.ndarray:
    if kernel.colouring is None:
        return kernel.from_widths(kernel.from_widths(gradients))
    return kernel.from_widths(thin_product(gradients, kernel.colouring))


def climb(
    ground: Ground,
    starts: np.ndarray,
    eps: float,
    tolerance: float,
    most_steps: int,
    has_arrived: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Climbed:
    """Climb until the mean shift is under a tolerance, or `has_arrived` gives a place a number of 0 or more."""
    places = ground.kept_inside(starts)
    logs, gradients = ground.gradients(places, eps)
    ends = Climbed(places, logs, np.full(len(places), -1))
    todo = np.arange(len(places))
    gains = np.ones(len(places))  # a step is this many mean shifts
    for _ in range(most_steps):
        shifts = ground.by_kernel(places, gradients, _mean_shifts) * (gradients != 0)
        squares = np.einsum("ij,ij->i", shifts, gradients)  # of the shifts' lengths
        sizes = np.sqrt(squares.clip(1e-300))
        gains = np.minimum(gains, np.maximum(_LONGEST / sizes, 1))
        going = (sizes > tolerance) & (gains * sizes > tolerance / 1000)
        if has_arrived is not None:
            slowing = np.flatnonzero(~going | (gains * sizes < 0.99 * _LONGEST))
            ends.arrivals[todo[slowing]] = has_arrived(places[slowing])
            going &= ends.arrivals[todo] < 0
        if not going.all():
            kept = np.flatnonzero(going)
            todo, places, logs, gradients = todo[kept], places[kept], logs[kept], gradients[kept]
            shifts, squares, gains = shifts[kept], squares[kept], gains[kept]
        if not len(todo):
            break
        tried = ground.kept_inside(places + gains[:, None] * shifts)
        new_logs, new_gradients = ground.gradients(tried, eps)
        rose = new_logs >= logs - (2 * eps + 1e-9)
        # The gradient's fall along a step tells how long the next should be (Barzilai and Borwein).
        falls = np.einsum("ij,ij->i", shifts, gradients - new_gradients)
        gains = np.where(rose, gains * squares / np.maximum(falls, 1e-9 * squares), gains / 3)
        places = np.where(rose[:, None], tried, places)
        gradients = np.where(rose[:, None], new_gradients, gradients)
        logs = np.where(rose, new_logs, logs)
        ends.places[todo] = places
        ends.logs[todo] = logs
    return ends
