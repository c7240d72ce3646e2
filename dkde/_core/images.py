"""The *images* of a query: the places outside a domain that fold onto it. docs/method.md says which can be dropped."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._options.bounds import Domain, Fold, require_few_images
from .density import Density

# Values of images held at a time.
_BLOCK = 2**21
# Nats added to the reach, since many images are dropped and not one.
_CROWD = 12.0
# A query with more images than this is not worth listing without NumPy.
_FEW_IMAGES = 8


class Images(NamedTuple):
    """Points that fold onto some queries."""

    askers: np.ndarray  # the number of each one's query
    points: np.ndarray
    signs: np.ndarray  # -1 along the axes that are mirrored
    distances: np.ndarray  # from the box, in bandwidths


def log_dropped_share(density: Density) -> float:
    """Return the log of the share of a query's own sum below which an image is dropped."""
    settings = density.settings
    return math.log(1e-12 if settings.exact else min(settings.eps, 1e-3) / 100) - _CROWD


class Reaches:
    """How far from the box an image can matter, in bandwidths, for each of some queries."""

    def __init__(self, density: Density, log_sums: np.ndarray) -> None:
        kernel = density.kernel
        log_tolerance = log_dropped_share(density)
        self.spreads = density.bandwidth.spreads
        self.is_sheared = density.bandwidth.whitening is not None
        # Every point is in the box, so an image at t bandwidths from it adds at most the total weight times K(t).
        drops = np.minimum(density.contents.log_total - log_sums, 1e150) - log_tolerance
        self.overall = kernel.reaches(drops)
        # A query that is far from the points has a long reach. Yet an image that lies much further from each point
        # than the query does adds little beside it. `_margins` is how much further, squared.
        self._margins = None if self.is_sheared else kernel.squared_margins(self.overall, -log_tolerance)

    def along(self, fold: Fold, spared: float = 0.0) -> np.ndarray:
        """Return the reaches along one column. For the Gaussian, some nats of the allowance may be `spared`."""
        width = fold.width / self.spreads[fold.column]
        reaches = self.overall
        if self._margins is not None and width < 1e150:
            reaches = np.minimum(reaches, np.sqrt(width * width + self._margins))
        # Under a slack that is far above the total weight, no image matters and the reach is 0 already.
        return np.sqrt(np.maximum(reaches * reaches - 2 * spared, 0)) if spared else reaches


def _grown(images: Images, fold: Fold, reaches: Reaches, along: np.ndarray) -> Images:
    """Add, to some points, their images along one more column."""
    column = fold.column
    spread = reaches.spreads[fold.column]
    room = along[images.askers]
    if not reaches.is_sheared:  # then distances along different columns add up
        left = np.square(reaches.overall[images.askers]) - np.square(images.distances)
        room = np.minimum(room, np.sqrt(np.maximum(left, 0)))
    new = fold.images(images.points[:, column], room * spread)
    points, signs = images.points[new.parents], images.signs[new.parents]
    points[:, column] = new.values
    signs[:, column] = new.signs
    combine = np.maximum if reaches.is_sheared else np.hypot
    added = images.askers[new.parents], points, signs, combine(images.distances[new.parents], new.distances / spread)
    return Images(*map(np.concatenate, zip(images, added, strict=True)))


def likely_counts(domain: Domain, queries: np.ndarray, reaches: Reaches) -> np.ndarray:
    """Return about how many places each query is summed at. It is 1 only for a query that has no other image."""
    counts = np.ones(len(queries))
    for fold in domain.folds:
        values = queries[:, fold.column]
        reach = reaches.along(fold) * reaches.spreads[fold.column]
        factors = 1.0 + (values - fold.low <= reach) + (fold.high - values <= reach)
        if reach.max(initial=0) > fold.width:
            factors += 2 * (reach // fold.width)
        counts = np.minimum(counts * factors, 1e200)
    return counts


def other_images(domain: Domain, queries: np.ndarray, reaches: Reaches, counts: np.ndarray) -> Iterator[Images]:
    """Yield, in blocks, the images of the queries whose `counts` are over 1, but for those queries themselves."""
    todo = np.flatnonzero(counts > 1)
    along = [reaches.along(fold) for fold in domain.folds]
    block_numbers = np.minimum(counts[todo] * queries.shape[1], _BLOCK).cumsum() // _BLOCK
    if len(todo):
        for askers in np.split(todo, np.flatnonzero(np.diff(block_numbers)) + 1):
            images = Images(askers, queries[askers], np.ones((len(askers), queries.shape[1])), np.zeros(len(askers)))
            for fold, reach in zip(domain.folds, along, strict=True):
                most = fold.image_counts(reach[askers] * reaches.spreads[fold.column]).max()
                require_few_images(len(images.askers) * most / len(askers) / 4)
                images = _grown(images, fold, reaches, reach)
            yield Images(*(field[len(askers) :] for field in images))


def few_images(density: Density, query: list[float], log_sum: float) -> list[list[float]] | None:
    """List one query's other images without NumPy, or return None if it has many."""
    reach = density.kernel.reach(min(density.contents.log_total - log_sum, 1e150) - log_dropped_share(density))
    images = [query]
    for (column, low, high, periodic), spread in zip(density.domain.folds, density.folded_spreads, strict=True):
        above_low = query[column] - low
        below_high = high - query[column]
        room = reach * spread
        if room >= high - low:
            return None
        values = []
        if above_low <= room:
            values.append(high + above_low if periodic else low - above_low)
        if below_high <= room:
            values.append(low - below_high if periodic else high + below_high)
        if values:
            images += [[*image[:column], value, *image[column + 1 :]] for value in values for image in images]
            if len(images) > _FEW_IMAGES + 1:
                return None
    return images[1:]
