"""Kernel sums over every listed point.

Each routine fills ``out[part, query]`` with the log of the weighted sum over one *part*: a run of `span` points from
`slots`, or of slot numbers when `slots` is empty. Sums are kept relative to their largest term, so tails are right.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernel import Kernel, log_kernel
from ..machine import simd, vecmath
from ..machine.arrays import on_stack, zeros
from ..machine.compile import entry, helper, inline
from ..machine.state import Doubles, Doubles2, Doubles3, Indices, Longs, Singles2, Singles3, State
from ..store import STEP, WIDE, Store, copy_query, narrow_query, quick_distances, read, squared_distances
from .panels import multiply, panel_zeros

# Points handled between two rescalings of a sum; their exponents for one panel stay in the L1 cache.
TILE = 64
# Points whose terms are held at a time.
_RUN = 512
# The length of the array that holds them, with room for a whole vector after the last.
_PADDED_RUN = 512 + 16
# Fewer points than this are summed in float64 whatever the error allowed, since that costs next to nothing.
SMALL_SCAN = 1024
# A log weight that is added to an exponent of up to this size is rounded by under 1e-12.
SHARP_EXPONENT = 4000.0
# Stands for the log of zero in a dot product, where an infinity would make a NaN.
_NEGLIGIBLE = -1e30
# However many terms lie this many nats from the largest, they add under 1e-16 to it.
_LOST = -60.0


class Scan(State):
    """What one scan reads."""

    store: Store
    kernel: Kernel
    slots: Indices
    count: int  # points in all the parts together
    span: int
    excluded: Longs  # (queries,) a slot to leave out of each sum, or empty
    quick: float  # float32 is exact enough for sums down to this many nats below the total weight; 0 for none
    tasks: int
    queries: Doubles2
    out: Doubles2  # (parts, queries)


class PanelScan(Scan):
    """A scan with the queries in the lanes of panels. Its results are relative to the total weight.

    In the dot-product form the kernel is Gaussian, the queries are centred and scaled, and each result still lacks
    minus half its query's squared norm. It can exclude slots only when `slots` is empty.
    """

    centre: Doubles  # (padded dims,) origin of the dot-product form; empty selects the difference form
    skips: int  # whether to test for terms that are too small to count, which pays only if nearly all are
    doubles: Doubles2  # `scratch` again, in the difference form


class SinglePanelScan(PanelScan):
    panels: Singles3
    scratch: Singles2  # (tasks, scratch_size)


class DoublePanelScan(PanelScan):
    panels: Doubles3
    scratch: Doubles2


@inline
def slot_at(scan: Scan, position: int) -> int:
    return scan.slots[position] if len(scan.slots) else position


@inline
def largest_of(values: np.ndarray, count: int) -> float:
    """Return the largest of `count` values. Overwrites the 8 values after them with -inf."""
    top = simd.splat(-np.inf, 8)
    simd.store(values, count, top)
    for i in range(0, count, 8):
        top = simd.maximum(top, simd.load(values, i, 8))
    return simd.largest(top)


@helper
def log_sum(values: np.ndarray, count: int) -> float:
    """Return the log of the sum of the exponentials of `count` values. Overwrites the 8 values after them."""
    shift = largest_of(values, count)
    sums = simd.splat(0.0, 8)
    if shift == -np.inf:
        return shift
    for i in range(0, count, 8):
        sums = sums + vecmath.exp(simd.load(values, i, 8) - shift)
    return shift + math.log(simd.total(sums))


@helper
def _rough_log_sum(values: np.ndarray, count: int) -> float:
    """Return the log of the sum of the exponentials of `count` values, to six digits. Overwrites the 16 after them."""
    top = simd.splat(-np.inf, 16)
    sums = simd.splat(np.float32(0), 16)
    simd.store(values, count, top)
    for i in range(0, count, 16):
        top = simd.maximum(top, simd.load(values, i, 16))
    shift = max(simd.largest(top), -1e308)
    for i in range(0, count, 16):
        sums = sums + vecmath.exp(simd.convert(simd.load(values, i, 16) - shift, np.float32))
    return shift + math.log(np.float64(simd.total(sums)))


@inline
def add_log_term(shift: float, total: float, term: float) -> tuple[float, float]:
    """Add ``exp(term)`` to the sum ``total * exp(shift)``, and return the new shift and total. Start from -inf and 0.

    A running sum that is kept as one logarithm rounds at every step, and so can lose many small terms altogether.
    """
    if term > shift:
        return term, total * math.exp(shift - term) + 1
    return shift, total + math.exp(term - shift) if term > -np.inf else total


@entry
def scan_rows(scan: Scan, query: Doubles, excluded: int, start: int, stop: int) -> float:
    """Sum over a range of positions for one query, by differences. A query beyond the limits gives NaN."""
    store = scan.store
    log_weights = scan.store.log_weights
    width2 = scan.kernel.width2
    row = zeros(len(store.scale), np.float64)
    narrow = zeros((store.dims + WIDE - 1) // WIDE * WIDE, np.float32)
    slots = on_stack(_RUN, np.uint32)
    values = on_stack(_PADDED_RUN, np.float64)
    if not copy_query(store, query, row):
        return np.nan
    narrow_query(store, width2, row, narrow)
    quick = scan.quick > 0 and store.used >= SMALL_SCAN and not math.isnan(narrow[0])
    shift, total = -np.inf, 0.0
    first = start
    while first < stop:
        count = min(_RUN, stop - first)
        aligned = 0
        if len(scan.slots):
            slots = scan.slots[first : first + count]
        else:
            aligned = count // 8 * 8
            for i in range(0, _RUN, 16):
                simd.store(slots, i, simd.convert(simd.lane_numbers() + (first + i), np.uint32))
        if quick:
            quick_distances(store, np.inf, row, narrow, slots[:count], values)
        else:
            squared_distances(store, row, slots[:count], values)
        log_kernel(scan.kernel, values, count)
        if not store.uniform:
            for i in range(0, aligned, 8):
                simd.store(values, i, simd.load(values, i, 8) + simd.load(log_weights, first + i, 8))
            for i in range(aligned, count):
                values[i] += log_weights[slots[i]]
        if excluded >= 0:
            for i in range(count):
                values[i] = -np.inf if slots[i] == excluded else values[i]
        shift, total = add_log_term(shift, total, _rough_log_sum(values, count) if quick else log_sum(values, count))
        first += _RUN
        # float32 errs by a share of each exponent, and only exponents near the sum's own matter.
        if first >= stop and quick and not shift + math.log(total) - store.log_total > -scan.quick:
            first = start
            quick = False
            shift, total = -np.inf, 0.0
    return shift + math.log(total)


@entry
def scan_each(scan: Scan, task: int) -> float:
    """Sum one task's share of the parts, a query at a time."""
    out = scan.out
    for part in range(len(out) * task // scan.tasks, len(out) * (task + 1) // scan.tasks):
        stop = min(scan.count, (part + 1) * scan.span)
        for q in range(len(scan.queries)):
            excluded = scan.excluded[q] if len(scan.excluded) else -1
            out[part, q] = scan_rows(scan, scan.queries[q], excluded, part * scan.span, stop)
    return 0.0


class RangeScan(State):
    """Queries that each sum their own range of slots."""

    scan: Scan
    tasks: int
    queries: Doubles2
    out: Doubles
    starts: Longs
    stops: Longs


@entry
def scan_ranges(ranges: RangeScan, task: int) -> float:
    """Answer one task's share of the queries."""
    for q in range(task, len(ranges.queries), ranges.tasks):
        ranges.out[q] = scan_rows(ranges.scan, ranges.queries[q], -1, ranges.starts[q], ranges.stops[q])
    return 0.0


@helper
def fill_tile(scan: PanelScan, first: int, count: int, tile: np.ndarray, biases: np.ndarray) -> None:
    """Copy rows into a tile, centred and scaled for the dot-product form, with the part of each exponent they fix."""
    store = scan.store
    centre = scan.centre
    scale = scan.store.scale
    width = tile.shape[1]
    unit = 1 / math.sqrt(scan.kernel.width2)
    for i in range(count):
        slot = slot_at(scan, first + i)
        norms = simd.splat(0.0, STEP)
        for j in range(0, width, STEP):
            values = read(store, slot * store.dims + j)
            if len(centre):
                values = (values - simd.load(centre, j, STEP)) * simd.load(scale, j, STEP) * unit
                norms = simd.fma(values, values, norms)
            simd.store(tile, i * width + j, simd.convert(values, tile.dtype))
        bias = store.log_weights[slot] - store.log_total - 0.5 * simd.total(norms)
        if len(centre) and bias < _NEGLIGIBLE:
            bias = _NEGLIGIBLE
            for j in range(width):
                tile[i, j] = 0
        biases[i] = bias


@helper
def differences(scan: Scan, tile: np.ndarray, count: int, panel: np.ndarray, out: np.ndarray) -> None:
    """Write the squared distance of each pair, from differences."""
    scale = scan.store.scale
    dims, lanes = panel.shape
    for i in range(count):
        squares = panel_zeros(panel)
        for j in range(dims):
            gap = (simd.load_like(panel, j * lanes, squares) - tile[i, j]) * scale[j]
            squares = simd.fma(gap, gap, squares)
        simd.store(out, i * lanes, squares)


@inline
def drop_excluded(scan: Scan, at: int, lanes: int, first: int, count: int, exponents: np.ndarray) -> None:
    """Set to -inf the exponents that the panel of queries from `at` leaves out of the tile of slots from `first`."""
    for q in range(at, min(at + lanes, len(scan.excluded))):
        if 0 <= scan.excluded[q] - first < count:
            exponents[(scan.excluded[q] - first) * lanes + q - at] = -np.inf


@inline
def add_biases(exponents: np.ndarray, biases: np.ndarray, count: int, top: simd.Lanes, lanes: int) -> simd.Lanes:
    """Complete a tile's exponents, and return the largest of them and `top`."""
    for i in range(count):
        exponent = simd.load_like(exponents, i * lanes, top) + biases[i]
        simd.store(exponents, i * lanes, exponent)
        top = simd.maximum(top, exponent)
    return top


@inline
def _accumulate(
    scan: PanelScan,
    exponents: np.ndarray,
    biases: np.ndarray,
    count: int,
    shift: simd.Lanes,
    sums: simd.Lanes,
    lanes: int,
) -> simd.Lanes:
    """Add a tile's terms to sums that are relative to `shift`. Return the new shift and sums."""
    top = add_biases(exponents, biases, count, shift, lanes)
    added = simd.zeros_like(top)
    for i in range(count):
        gaps = simd.load_like(exponents, i * lanes, top) - top
        if not scan.skips or simd.bits(gaps > _LOST):
            added = added + vecmath.exp(gaps)
    return top, simd.fma(sums, simd.convert(vecmath.exp(shift - top), np.float64), simd.convert(added, np.float64))


@entry
def scan_panels(scan: SinglePanelScan | DoublePanelScan, task: int) -> float:
    """Sum one task's share of the parts, a panel of queries at a time."""
    panels = scan.panels
    scratch = scan.scratch
    out = scan.out
    tasks = scan.tasks
    lanes = panels.shape[2]
    width = len(scan.store.scale)
    like = panel_zeros(panels)
    room = scratch[task]
    columns = len(panels) * lanes
    exponents = room[: TILE * lanes]
    biases = room[TILE * lanes : TILE * (lanes + 1)]
    tile = zeros((TILE, width), panels.dtype)
    shifts = room[TILE * (lanes + 1) :]
    sums = zeros(columns, np.float64)
    for part in range(len(out) * task // tasks, len(out) * (task + 1) // tasks):
        for q in range(columns):
            shifts[q] = np.finfo(panels.dtype).min
            sums[q] = 0
        stop = min(scan.count, (part + 1) * scan.span)
        for first in range(part * scan.span, stop, TILE):
            count = min(TILE, stop - first)
            fill_tile(scan, first, count, tile, biases)
            for panel in range(len(panels)):
                at = panel * lanes
                if len(scan.centre):
                    multiply(tile, count, panels[panel], exponents, 0, lanes)
                else:
                    differences(scan, tile, count, panels[panel], exponents)
                    log_kernel(scan.kernel, scan.doubles[task], count * lanes)
                drop_excluded(scan, at, lanes, first, count, exponents)
                shift = simd.load_like(shifts, at, like)
                total = simd.load_like(sums, at, like)
                shift, total = _accumulate(scan, exponents, biases, count, shift, total, lanes)
                simd.store(shifts, at, shift)
                simd.store(sums, at, total)
        for q in range(out.shape[1]):
            out[part, q] = shifts[q] + math.log(sums[q])
    return 0.0


def scratch_size(panels: np.ndarray) -> int:
    """Return the length of the row of scratch that one task of `scan_panels` needs."""
    return TILE * (panels.shape[2] + 1) + len(panels) * panels.shape[2]
