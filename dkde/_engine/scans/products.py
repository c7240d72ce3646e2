"""A scan of the Gaussian kernel in a box, as a product of one sum over images for each column."""

from __future__ import annotations

import math

import numpy as np

from ..machine import simd, vecmath
from ..machine.arrays import zeros
from ..machine.compile import entry, helper, inline
from ..machine.state import Doubles, Doubles2, Doubles3, Flags, Longs, Longs2, State
from ..store import Store

# Points handled together: their columns stay in the L1 cache.
_TILE = 128
# Points in a vector.
_LANES = 16
# A product of this many columns' sums cannot overflow.
_COLUMNS_A_LOG = 32


class ProductScan(State):
    """Queries with their images along each column. Arrays have one row for each query unless stated."""

    store: Store
    per_bandwidth: Doubles  # (dims,)
    wraps: Flags  # (dims,) whether a column is periodic. Otherwise a query is its own nearest image to each point
    rough: int  # whether float32 exponentials are good enough
    images: Doubles3  # (queries, dims, most)
    signs: Doubles3  # -1 for a mirror image
    counts: Longs2  # (queries, dims) of the images in use
    starts: Longs  # the slots from here
    stops: Longs  # up to here are summed,
    excluded: Longs  # but for this one
    log_sums: Doubles
    wants_gradients: int
    values: Doubles2  # (slots or more, columns), or empty
    means: Doubles2  # of the gradients or the values; or empty
    tasks: int


@inline
def _exp(scan: ProductScan, exponents: simd.Lanes) -> simd.Lanes:
    if scan.rough:
        return simd.convert(vecmath.exp(simd.convert(exponents, np.float32)), np.float64)
    return vecmath.exp(exponents)


@helper
def _tile_terms(
    scan: ProductScan, q: int, columns: np.ndarray, terms: np.ndarray, pulls: np.ndarray, like: np.ndarray
) -> None:
    """Write the log of each point's kernel value, summed over the query's images, and the gradient of that log.

    The sums over images are taken in the dtype of `like`.
    """
    images = scan.images[q]
    signs = scan.signs[q]
    dims = scan.store.dims
    for i in range(0, _TILE, _LANES):
        logs = simd.splat(0.0, _LANES)
        product = simd.splat(1.0, _LANES)
        for j in range(dims):
            values = simd.load(columns, j * _TILE + i, _LANES)
            scale = scan.per_bandwidth[j]
            count = scan.counts[q, j]
            pull = (values - images[j, 0]) * scale
            nearest = pull * pull
            total = simd.convert(simd.splat(1.0, _LANES), like.dtype)
            if scan.wraps[j]:
                for k in range(1, count):
                    gap = (values - images[j, np.uint64(k)]) * scale
                    nearest = simd.minimum(nearest, gap * gap)
                total = vecmath.exp(simd.convert(nearest - pull * pull, like.dtype) * 0.5)
                pull = pull * simd.convert(total, np.float64)
            for k in range(1, count):
                gap = (values - images[j, np.uint64(k)]) * scale
                factor = vecmath.exp(simd.convert(gap * gap - nearest, like.dtype) * -0.5)
                total = total + factor
                if scan.wants_gradients:
                    pull = simd.fma(simd.convert(factor, np.float64) * signs[j, k], gap, pull)
            if scan.wants_gradients:
                simd.store(pulls, j * _TILE + i, pull / simd.convert(total, np.float64))
            logs = simd.fma(nearest, -0.5, logs)
            product = product * simd.convert(total, np.float64)
            if j % _COLUMNS_A_LOG == _COLUMNS_A_LOG - 1 or j == dims - 1:
                logs = logs + vecmath.log(product)
                product = simd.splat(1.0, _LANES)
        simd.store(terms, i, logs)


@entry
def scan_products(scan: ProductScan, task: int) -> float:
    """Answer one task's share of the queries. Sums are kept relative to their largest term."""
    store = scan.store
    dims = scan.store.dims
    count = len(scan.log_sums)
    columns = zeros((dims, _TILE), np.float64)
    width = scan.means.shape[1]
    carried = zeros((width, _TILE), np.float64)  # each point's gradient or values
    terms = zeros(_TILE, np.float64)
    totals = zeros(count, np.float64)
    queries = range(count * task // scan.tasks, count * (task + 1) // scan.tasks)
    for q in queries:
        scan.log_sums[q] = -1e308
        for j in range(width):
            scan.means[q, j] = 0
    for first in range(0, store.used, _TILE):
        for i in range(min(_TILE, store.used - first)):
            for j in range(dims):
                at = (first + i) * dims + j
                columns[j, i] = store.single[at] if len(store.single) else store.double[at]
            for j in range(scan.values.shape[1]):
                carried[j, i] = scan.values[first + i, j]
        for q in queries:
            if first >= scan.stops[q] or first + _TILE <= scan.starts[q]:
                continue
            if scan.rough:
                _tile_terms(scan, q, columns, terms, carried, store.single)
            else:
                _tile_terms(scan, q, columns, terms, carried, store.double)
            top = scan.log_sums[q]
            for i in range(_TILE):
                counted = scan.starts[q] <= first + i < scan.stops[q] and first + i != scan.excluded[q]
                terms[i] = terms[i] + store.log_weights[first + i] if counted else -np.inf
                top = max(top, terms[i])
            rescale = math.exp(scan.log_sums[q] - top)
            added = simd.splat(0.0, _LANES)
            for i in range(0, _TILE, _LANES):
                shares = _exp(scan, simd.load(terms, i, _LANES) - top)
                simd.store(terms, i, shares)
                added = added + shares
            scan.log_sums[q] = top
            totals[q] = totals[q] * rescale + simd.total(added)
            for j in range(width):
                added = simd.splat(0.0, _LANES)
                for i in range(0, _TILE, _LANES):
                    added = simd.fma(simd.load(terms, i, _LANES), simd.load(carried, j * _TILE + i, _LANES), added)
                scan.means[q, j] = scan.means[q, j] * rescale + simd.total(added)
    for q in queries:
        scan.log_sums[q] += math.log(totals[q])
        for j in range(width if totals[q] else 0):
            scan.means[q, j] *= (scan.per_bandwidth[j] if scan.wants_gradients else 1.0) / totals[q]
    return 0.0
