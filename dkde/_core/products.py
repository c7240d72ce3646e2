"""Folding the Gaussian kernel column by column, when it has no matrix.

Its sum over a query's images is then a product of one small sum for each column. That takes a scan, and its work grows
with the sum of the columns' images, where listing them would take their product.
"""

from __future__ import annotations

import numpy as np

from .._engine.machine.parallel import run, thread_count
from .._engine.scans.products import ProductScan, scan_products
from .._methods import costs
from .._methods.numpy_scanner import drop_unsummed
from .._methods.request import Answers, Request
from .._methods.small_jobs import affords
from .density import Density
from .images import Reaches

# Past this many images a query is never listed.
MOST_LISTED = 20_000
# Nats of the images' allowance that a product can spare, since it drops only a few images of each column.
_SPARED = 6.0
# Values held at a time.
_BLOCK = 2**18
# float32 exponentials are good to 1e-5, which is negligible from this `eps` on.
_SINGLE_EPS = 2e-3
# Pads a list of images: it is further from any point than a real image is, and its square is finite.
_NOWHERE = 1e152


def applies(density: Density) -> bool:
    """Tell whether a density's sum over images is a product."""
    return density.kernel.name == "gaussian" and density.bandwidth.whitening is None


def new_scan(density: Density, wants_gradients: bool) -> ProductScan:
    """Return a scan with no queries yet."""
    return ProductScan(
        store=density.contents.store,
        per_bandwidth=1 / density.bandwidth.spreads,
        rough=density.settings.eps >= _SINGLE_EPS,
        wants_gradients=wants_gradients,
        wraps=density.domain.periodic.astype(np.uint8),
    )


def where_cheaper(density: Density, counts: np.ndarray) -> np.ndarray:
    """Return the numbers of the queries for which a product costs less than their `counts` of images."""
    if not applies(density) or counts.max(initial=0) <= 4:
        return np.empty(0, np.intp)
    folds = len(density.folded_spreads)
    product_cost = density.contents.count * costs.PRODUCT_FACTOR * (density.dims + folds * counts ** (1 / folds))
    listing_cost = (counts - 1) * (density.planner.likely_cost() + costs.LISTED_IMAGE)
    return np.flatnonzero((listing_cost > product_cost) | (counts > MOST_LISTED))


def _column_images(density: Density, queries: np.ndarray, reaches: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Return (m, d, most) values and signs of each column's images, the query's own first, and (m, d) their counts."""
    counts = np.ones(queries.shape, np.int64)
    listed = []
    for fold, reach in zip(density.domain.folds, reaches, strict=True):
        images = fold.images(queries[:, fold.column], reach)
        counts[:, fold.column] += np.bincount(images.parents, minlength=len(queries))
        listed.append((fold.column, images))
    values = np.full((*queries.shape, counts.max()), np.inf)
    signs = np.ones((*queries.shape, counts.max()))
    values[:, :, 0] = queries
    for column, images in listed:
        order = np.argsort(images.parents, kind="stable")
        parents = images.parents[order]
        places = np.arange(1, len(parents) + 1) - parents.searchsorted(parents)
        values[parents, column, places], signs[parents, column, places] = images.values[order], images.signs[order]
    return values, signs, counts


def _numpy_scan(scan: ProductScan, density: Density, request: Request) -> None:
    """Fill in a product scan's answers in NumPy, for a small job."""
    contents = density.contents
    used = contents.store.used
    columns = contents.rows[:used].T
    step = _BLOCK // (used * scan.images.shape[1] * scan.images.shape[2]) + 1
    for first in range(0, len(scan.images), step):
        block = slice(first, first + step)
        gaps = (columns[:, None] - scan.images[block, :, :, None]) * scan.per_bandwidth[:, None, None]
        halves = np.square(gaps.clip(-_NOWHERE, _NOWHERE, out=gaps)) / 2
        nearest = halves.min(2)
        factors = np.exp(np.maximum(nearest[:, :, None] - halves, -100)) * (gaps > -_NOWHERE)
        totals = factors.sum(2)
        terms = (np.log(totals) - nearest).sum(1) + contents.store.log_weights[:used]
        drop_unsummed(terms, request, block)
        tops = terms.max(1)
        shares = np.exp(np.maximum(terms - np.maximum(tops, -1e308)[:, None], -100))
        scan.log_sums[block] = tops + np.log(shares.sum(1))
        if request.wants_gradients:
            pulls = (factors * gaps * scan.signs[block, :, :, None]).sum(2) / totals
            scan.means[block] = np.einsum("qjp,qp->qj", pulls, shares / shares.sum(1)[:, None]) * scan.per_bandwidth
        elif request.values is not None:
            scan.means[block] = shares @ request.values[:used] / shares.sum(1)[:, None]


def _compiled_scan(scan: ProductScan, request: Request) -> None:
    """Fill in a product scan's answers by the routine."""
    count = len(request.queries)
    used = scan.store.used
    ranges = np.tile(np.array([0, used], np.int64), (count, 1)) if request.ranges is None else request.ranges
    scan.starts, scan.stops = np.ascontiguousarray(ranges.T)
    scan.excluded = np.full(count, -1, np.int64) if request.excluded is None else request.excluded
    scan.tasks = thread_count(count > 1 and costs.is_long_scan(scan.store, used * count))
    run(scan_products, scan, range(scan.tasks))


def folded(density: Density, request: Request, picked: np.ndarray, reaches: Reaches) -> Answers:
    """Return the folded sums of some of a request's free queries."""
    store = density.contents.store
    folds = density.domain.folds
    along = [reaches.along(fold, _SPARED)[picked] * reaches.spreads[fold.column] for fold in folds]
    most = 1 + int(max(fold.image_counts(reach).max() for fold, reach in zip(folds, along, strict=True)))
    step = (
        int(min(costs.PER_CALL / (store.used * costs.PRODUCT_FACTOR), _BLOCK) / (most * density.dims + request.width))
        + 1
    )
    answers = request.take(picked).zero_answers()
    scan = new_scan(density, request.wants_gradients)
    if request.values is not None:
        scan.values = request.values
    for first in range(0, len(picked), step):
        block = slice(first, first + step)
        asked = request.take(picked[block])
        scan.images, scan.signs, scan.counts = _column_images(density, asked.queries, [one[block] for one in along])
        found = asked.zero_answers()
        scan.log_sums = found.logs
        if found.means is not None:
            scan.means = found.means
        if density.planner.is_small_job() and affords(
            (3 * scan.images.size + len(asked.queries) * request.width) * store.used
        ):
            _numpy_scan(scan, density, asked)
        else:
            _compiled_scan(scan, asked)
        answers.put(block, found)
    return answers
