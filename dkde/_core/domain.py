"""A density folded into its domain: the sum of the free density over a query's images. No method knows of this."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._methods.method import NO_EXCLUSIONS, Report, exclusions, no_progress
from .._options.bounds import Domain, require_few_images
from .density import Density

# Images held at a time.
_BLOCK = 2**21
# Nats added to the reach, since many images are dropped and not one.
_CROWD = 12.0


class Images(NamedTuple):
    """Points that fold onto some queries, each query's nearest first."""

    owners: np.ndarray
    points: np.ndarray
    signs: np.ndarray  # -1 along the axes that are mirrored


def _images(density: Density, domain: Domain, queries: np.ndarray, log_sums: np.ndarray) -> Iterator[Images]:
    """Yield, in blocks, the other images of queries that can add to their own `log_sums`."""
    contents, (low, high) = density.contents, domain.free_bounds
    tolerance = 1e-12 if density.settings.exact else min(density.settings.eps, 1e-3) / 100
    # Every point is in the box, so an image at t bandwidths from it adds at most the total weight times K(t).
    drops = np.minimum(contents.log_total - log_sums, 1e150) - math.log(tolerance) + _CROWD
    drops, spreads = np.exp2(np.ceil(4 * np.log2(drops)) / 4), contents.bandwidth.spreads  # in a few classes
    combine = np.hypot if contents.bandwidth.whitening is None else np.maximum
    for drop in np.unique(drops):
        reach, todo, step = density.kernel.reach(float(drop)), np.flatnonzero(drops == drop), 1
        while len(todo):
            owners, todo, most = todo[:step], todo[step:], 1.0
            points, signs, distances = queries[owners], np.ones((len(owners), contents.dims)), np.zeros(len(owners))
            is_query, taken = np.ones(len(owners), bool), len(owners)
            for j in domain.folded:
                count = len(domain.images(j, points[:0, j], reach * spreads[j])[1]) * len(points)
                require_few_images(count / taken / 4)
                values, mirrored = domain.images(j, points[:, j], reach * spreads[j])
                apart = combine(distances[:, None], np.maximum(low[j] - values, values - high[j]).clip(0) / spreads[j])
                kept, which = np.nonzero(apart <= reach)
                owners, points, signs, distances = owners[kept], points[kept], signs[kept], apart[kept, which]
                points[:, j], signs[:, j], is_query = (
                    values[kept, which],
                    mirrored[which],
                    is_query[kept] & (which == 0),
                )
                most = max(most, count / taken)
            order = np.lexsort((distances, owners))
            order, step = order[~is_query[order]], max(1, min(8 * step, int(_BLOCK / most / contents.dims)))
            yield Images(owners[order], points[order], signs[order])


def _image_sums(density: Density, images: Images, excluded: np.ndarray) -> np.ndarray:
    owners, sums = images.owners, np.empty(len(images.owners))
    far = np.arange(1, len(owners) + 1) - owners.searchsorted(owners) >= density.sampled_images
    for some, exact in (~far, False), (far, True):
        sums[some] = density.log_sums(images.points[some], exclusions(excluded, owners[some]), exact=exact)
    return sums


def folded_sums(
    density: Density, points: np.ndarray, excluded: np.ndarray = NO_EXCLUSIONS, report: Report = no_progress
) -> np.ndarray:
    """Do as `Density.log_sums` does, for points in the user's units."""
    if (domain := density.domain) is None:
        return density.log_sums(points.astype(np.float64, copy=False), excluded, report)
    inside, sums = np.flatnonzero(~domain.outside(points).any(1)), np.full(len(points), -np.inf)
    queries, excluded = domain.to_free(points[inside]), exclusions(excluded, inside)
    own = density.log_sums(queries, excluded, report)
    report(len(points) - len(queries))
    for images in _images(density, domain, queries, own.copy()):
        np.logaddexp.at(own, images.owners, _image_sums(density, images, excluded))
    sums[inside] = own
    return sums


def finished_logs(density: Density, points: np.ndarray, log_means: np.ndarray, normalised: bool) -> np.ndarray:
    """Turn log mean kernel values at some points into what users get: the same, or log densities."""
    if density.domain is None:
        log_means = np.minimum(log_means, 0.0)
    elif normalised:
        stretched = points[:, density.domain.log_scale].astype(np.float64)
        log_means = log_means - np.log(stretched, out=np.zeros_like(stretched), where=stretched > 0).sum(1)
    return log_means - density.log_normaliser if normalised else log_means


def log_densities(
    density: Density, points: np.ndarray, normalised: bool = True, report: Report = no_progress
) -> np.ndarray:
    """Return log densities, or log mean kernel values, at (m, d) points in the user's units."""
    return finished_logs(
        density, points, folded_sums(density, points, report=report) - density.contents.log_total, normalised
    )


def with_images(density: Density, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the free queries that answering some points takes, and which point each is for."""
    if (domain := density.domain) is None:
        return points, np.arange(len(points))
    inside = np.flatnonzero(~domain.outside(points).any(1))
    queries = domain.to_free(points[inside])
    blocks = list(_images(density, domain, queries, density.log_sums(queries)))
    owners = np.concatenate([inside, *(inside[images.owners] for images in blocks)])
    return np.vstack([queries, *(images.points for images in blocks)]), owners


def folded_gradients(density: Density, points: np.ndarray, report: Report) -> np.ndarray:
    """Return the gradients of the log density at points in the user's units. Outside the domain they are 0."""
    if (domain := density.domain) is None:
        return density.gradients(points, report)
    inside, slopes = ~domain.outside(points).any(1), np.zeros(points.shape)
    queries = domain.to_free(points[inside])
    sums, own = density.log_sums(queries), density.gradients(queries, report)
    for images in _images(density, domain, queries, sums.copy()):
        before, added = sums.copy(), _image_sums(density, images, NO_EXCLUSIONS)
        np.logaddexp.at(sums, images.owners, added)
        totals = np.maximum(sums, -1e308)
        own *= np.exp(before - totals)[:, None]
        shares = np.exp(added - totals[images.owners])
        np.add.at(own, images.owners, shares[:, None] * images.signs * density.gradients(images.points))
    own[:, domain.log_scale] = (own[:, domain.log_scale] - 1) / points[inside][:, domain.log_scale]
    slopes[inside] = np.where(sums[:, None] > -np.inf, own, 0)
    return slopes
