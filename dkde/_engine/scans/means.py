"""Means weighted by a query's terms, over a list of points: of the points' values, or of their own gradients.

The gradient of a log sum is the mean of the gradients of its log terms. A scan and a search both add points here.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernel import GAUSSIAN, Kernel, log_kernel, log_kernel_and_derivatives
from ..machine import simd, vecmath
from ..machine.arrays import on_stack, zeros
from ..machine.compile import entry, helper, inline
from ..machine.state import Doubles, Doubles2, Indices, Longs, State
from ..store import STEP, Store, copy_query, read, squared_distances
from .scan import largest_of

# A term this far below the largest is dropped. It is far inside any error bound, and its products could be subnormal,
# which is slow.
NEGLIGIBLE_SHARE = 1e-26
# Points whose terms are held at a time.
RUN = 512
# The length of an array that holds them, with room for a whole vector after the last.
PADDED_RUN = RUN + 8


class Means(State):
    """What is averaged, and each query's running mean. Its terms so far add up to ``totals * exp(bases + shifts)``.

    A far query's exponents are so large that adding a log weight would change nothing. So the largest log kernel value,
    the *base*, is kept apart from everything else.
    """

    store: Store
    kernel: Kernel
    values: Doubles2  # (slots + STEP, columns); or empty, to average gradients
    # (queries, columns) the means, all 0 at first. Gradients are in scaled coordinates until `finish`, since in the
    # rows' own those of far points could overflow.
    out: Doubles2
    bases: Doubles  # (queries,)
    shifts: Doubles  # (queries,)
    totals: Doubles  # (queries,) all 0 at first


def new_means(store: Store, kernel: Kernel, values: np.ndarray | None, out: np.ndarray) -> Means:
    """Return running means of no points yet."""
    bases, shifts = np.full((2, len(out)), -np.inf)
    return Means(
        store=store, kernel=kernel, values=values, out=out, bases=bases, shifts=shifts, totals=np.zeros(len(out))
    )


def finish(means: Means) -> None:
    """Put the means in the rows' units, once every point has been added."""
    if not hasattr(means, "values"):
        with np.errstate(over="ignore", under="ignore"):
            np.multiply(means.out, means.store.scale[: means.store.dims], out=means.out)


@inline
def needs_derivatives(means: Means) -> bool:
    """Tell whether each point needs the derivative of its log kernel value. The Gaussian's is a constant."""
    return len(means.values) == 0 and means.kernel.code != GAUSSIAN


@inline
def _weighted_sum(means: Means, row: np.ndarray, slots: np.ndarray, shares: np.ndarray, column: int) -> simd.Lanes:
    """Return the weighted sums of `STEP` columns: of the values, or of the scaled gaps to a padded row."""
    store = means.store
    even = odd = simd.splat(0.0, STEP)  # two chains hide the latency of the addition
    if len(means.values):
        for i in range(len(slots)):
            values = simd.load(means.values, slots[i] * means.values.shape[1] + column, STEP)
            even, odd = odd, simd.fma(values, shares[i], even)
        return even + odd
    query = simd.load(row, column, STEP)
    scale = simd.load(store.scale, column, STEP)
    for i in range(len(slots)):
        even, odd = odd, simd.fma((query - read(store, slots[i] * store.dims + column)) * scale, shares[i], even)
    return even + odd


@helper
def add_terms(
    means: Means, q: int, row: np.ndarray, slots: np.ndarray, base: float, terms: np.ndarray, derivatives: np.ndarray
) -> None:
    """Add up to `RUN` points to the mean of query `q`, which lies at a padded row.

    `terms` has their log terms less `base`, and is overwritten. `derivatives` is read only if they are needed.
    """
    count = len(slots)
    top = largest_of(terms, count)
    if top == -np.inf:
        return
    new_base = max(means.bases[q], base)
    old_shift = means.shifts[q] + (means.bases[q] - new_base)
    shift = max(old_shift, top + (base - new_base))
    sums = simd.splat(0.0, 8)
    for i in range(0, count, 8):
        shares = vecmath.exp(simd.load(terms, i, 8) + (base - new_base) - shift)
        shares = simd.where(shares > NEGLIGIBLE_SHARE, shares, 0.0)
        sums = sums + shares
        simd.store(terms, i, shares * simd.load(derivatives, i, 8) if needs_derivatives(means) else shares)
    old_total = means.totals[q] * math.exp(old_shift - shift)
    total = old_total + simd.total(sums)
    means.bases[q], means.shifts[q], means.totals[q] = new_base, shift, total
    factor = 1.0 if len(means.values) else 2.0 if needs_derivatives(means) else -1 / means.kernel.width2
    out = means.out[q]
    added = on_stack(STEP, np.float64)
    for column in range(0, len(out), STEP):
        simd.store(added, 0, _weighted_sum(means, row, slots, terms, column) * (factor / total))
        for lane in range(min(STEP, len(out) - column)):
            out[column + lane] = out[column + lane] * (old_total / total) + added[lane]


@helper
def add_points(means: Means, q: int, row: np.ndarray, slots: np.ndarray, level: float, excluded: int) -> None:
    """Add up to `RUN` points, but for one slot, to the mean of query `q`. No term counts as less than `level`."""
    store = means.store
    count = len(slots)
    terms = on_stack(PADDED_RUN, np.float64)
    derivatives = on_stack(PADDED_RUN, np.float64)
    simd.store(terms, count, simd.splat(0.0, 8))
    squared_distances(store, row, slots, terms)
    if needs_derivatives(means):
        log_kernel_and_derivatives(means.kernel, terms, derivatives, count)
    else:
        log_kernel(means.kernel, terms, count)
    if excluded >= 0 or not store.uniform:
        for i in range(count):
            if slots[i] == excluded or store.log_weights[slots[i]] == -np.inf:
                terms[i] = -np.inf
    base = largest_of(terms, count)
    if base == -np.inf:
        return
    for i in range(count):
        log_weight = store.log_weights[slots[i]] if store.weighted else 0.0
        terms[i] = max(terms[i] - base + log_weight, level - base)
    add_terms(means, q, row, slots, base, terms, derivatives)


class MeanScan(State):
    """Queries whose means come from all of some slots."""

    means: Means
    slots: Indices
    queries: Doubles2
    excluded: Longs  # (queries,) a slot to leave out of each mean, or empty
    tasks: int


@entry
def scan_means(scan: MeanScan, task: int) -> float:
    """Answer one task's share of the queries, a query at a time and by differences."""
    means = scan.means
    row = zeros(len(means.store.scale), np.float64)
    for q in range(task, len(scan.queries), scan.tasks):
        copy_query(means.store, scan.queries[q], row)
        excluded = scan.excluded[q] if len(scan.excluded) else -1
        for first in range(0, len(scan.slots), RUN):
            add_points(means, q, row, scan.slots[first : first + RUN], -np.inf, excluded)
    return 0.0
