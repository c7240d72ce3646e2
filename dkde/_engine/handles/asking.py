"""Answering one query in the user's units, as `SingleEstimate.answer` does for many."""

from __future__ import annotations

import math

import numpy as np

from ..machine import simd
from ..machine.calls import call_at, raise_if
from ..machine.compile import entry, helper, inline
from ..machine.state import Doubles, Longs, State, address_in
from ..store import Store
from .gate import GRADIENT, LOGPDF, TO_PYTHON
from .images import Images, combine_columns, list_columns, put_nearest_first, reach_for
from .placing import Placing, to_free, to_row
from .reading import Reading, read


class Folding(State):
    """How a query's images are summed."""

    images: Images
    log_floor: float  # the least log mean kernel value that they are measured against
    log_slack: float  # of the share of the query's own sum by which they may err together
    sampled: int  # this many of the nearest may go to a method that is random, or has a floor
    product: int  # the address of `scan_products`, or 0 if that does not apply
    factor_cost: float  # of one image of one column, for each point in a product scan
    point_cost: float  # of each point in an ordinary scan
    search_cost: float  # of a query, unless a scan costs less
    image_cost: float  # beside that


class Asking(State):
    """One seat's scratch, for sums or for gradients."""

    store: Store
    placing: Placing
    folding: Folding  # not set unless the domain folds
    main: Reading
    exact: Reading  # for what `main` leaves
    exact_left: Longs  # (1,) how many more queries `exact` may take before Python is asked for a faster one
    sharp: float  # from here to twice `Placing.farthest`, whitening rounds a row too much
    log_normaliser: float
    point: Doubles  # (dims,)
    free: Doubles  # (dims,)
    slope: Doubles  # (dims,) the gradient of the last sum, in free coordinates; empty for sums


@helper
def _sum_at(asking: Asking, free: np.ndarray, log_slack: float, must_be_exact: bool) -> float:
    """Return the log sum at free coordinates, or NaN to leave the query to Python."""
    placing = asking.placing
    store = asking.store
    slope = asking.slope
    row = asking.main.solo.queries[0]
    size = to_row(placing, free, store.limits, row)
    if math.isnan(size) or asking.sharp < size < 2 * placing.farthest:
        return np.nan
    log_sum = np.nan if must_be_exact else read(asking.main, store, log_slack, slope)
    if math.isnan(log_sum) and simd.fetch_add(asking.exact_left, 0, -1) > 0:
        for j in range(len(row)):
            asking.exact.solo.queries[0, j] = row[j]
        log_sum = read(asking.exact, store, log_slack, slope)
    for j in range(len(slope) if len(placing.whitening) else 0):  # in place, since the matrix is triangular
        total = 0.0
        for i in range(j, len(slope)):
            total += slope[i] * placing.whitening[i, j]
        slope[j] = total
    return log_sum


@inline
def _by_products(asking: Asking, gradient: np.ndarray) -> float:
    scan = asking.folding.images.columns
    scan.stops[0] = asking.store.used
    raise_if(call_at(asking.folding.product, address_in(scan), 0)[1])
    for j in range(len(gradient)):
        gradient[j] = scan.means[0, j]
    return scan.log_sums[0]


@inline
def _most_worth_listing(asking: Asking, factors: int) -> int:
    """Return the number of images beyond which a product scan of so many factors costs less."""
    folding = asking.folding
    used = asking.store.used
    query_cost = min(folding.search_cost, used * folding.point_cost) + folding.image_cost
    worth = max(1 + used * folding.factor_cost * factors / query_cost, 4.0) if folding.product else np.inf
    return np.int64(min(worth, len(folding.images.squares)))


@helper
def _add_images(asking: Asking, log_sum: float, gradient: np.ndarray) -> float:
    """Add a query's other images to its log sum and its gradient. Return the log sum, or NaN."""
    folding = asking.folding
    images = folding.images
    log_total = asking.store.log_total
    reference = max(log_sum, folding.log_floor + log_total)
    reach = reach_for(images, reference - log_total)
    factors = list_columns(images, asking.free, reach)
    if factors < 0:
        return np.nan
    if factors == len(asking.free):
        return log_sum
    count = combine_columns(images, reach, _most_worth_listing(asking, factors))
    if count < 0:
        return _by_products(asking, gradient) if folding.product else np.nan
    put_nearest_first(images, count, folding.sampled)
    log_slack = reference + folding.log_slack - math.log(max(count - 1, 1))
    for rank in range(1, count):
        image = images.order[rank]
        added = _sum_at(asking, images.points[image], log_slack, rank >= folding.sampled)
        if math.isnan(added):
            return np.nan
        if added > -np.inf:
            log_sum = max(log_sum, added) + math.log1p(math.exp(-abs(log_sum - added)))
            share = math.exp(added - log_sum)
            for j in range(len(gradient)):
                gradient[j] = (1 - share) * gradient[j] + share * images.signs[image, j] * asking.slope[j]
    return log_sum


@entry
def answer(asking: Asking, job: int, point: Doubles, out: Doubles) -> int:
    """Write the answer at a point. Return 0, or `TO_PYTHON`."""
    placing = asking.placing
    gradient = out[: len(asking.slope)]
    log_sum = -np.inf
    for j in range(len(point)):
        asking.point[j] = point[j]
    if to_free(placing, asking.point, asking.free):
        log_sum = _sum_at(asking, asking.free, -np.inf, False)
        for j in range(len(gradient)):
            gradient[j] = asking.slope[j]
        if address_in(asking.folding) and not math.isnan(log_sum):
            log_sum = _add_images(asking, log_sum, gradient)
    if math.isnan(log_sum):
        return TO_PYTHON
    if job == GRADIENT:
        for j in range(len(gradient)):
            if log_sum == -np.inf:
                gradient[j] = 0.0
            elif placing.log_scale[j]:
                gradient[j] = (gradient[j] - 1) / asking.point[j]
        return 0
    log_mean = log_sum - asking.store.log_total
    out[0] = log_mean if address_in(asking.folding) else min(log_mean, 0.0)
    if job == LOGPDF and log_sum > -np.inf:
        out[0] -= asking.log_normaliser
        for j in range(len(point)):
            if placing.log_scale[j]:
                out[0] -= math.log(asking.point[j])
    return 0
