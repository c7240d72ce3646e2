"""Means weighted by the terms, over every point, for queries in the lanes of panels.

As in the plain scan, one matrix product gives the exponents of a tile of points. A second one multiplies their
exponentials by the points' values. For the Gaussian kernel's gradient, the values are the points' coordinates.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernel import log_kernel, log_kernel_and_derivatives
from ..machine import simd, vecmath
from ..machine.arrays import zeros
from ..machine.compile import entry, helper, inline
from ..machine.state import Doubles2, State
from .means import NEGLIGIBLE_SHARE
from .panels import ROWS, multiply, panel_zeros, row_products
from .scan import TILE, DoublePanelScan, SinglePanelScan, add_biases, differences, drop_excluded, fill_tile, slot_at


class _MeanFields(State):
    """What a `PanelScan` needs in order to take means. Its tasks share out the panels, and its `out` has one row."""

    values: Doubles2  # (slots or more, columns); or empty, to average gradients
    means: Doubles2  # (queries, columns)


class SingleMeanScan(SinglePanelScan, _MeanFields):
    pass


class DoubleMeanScan(DoublePanelScan, _MeanFields):
    pass


MeanPanelScan = SingleMeanScan | DoubleMeanScan


def mean_scratch_size(panels: np.ndarray) -> int:
    """Return the length of the row of scratch that one task of `scan_mean_panels` needs."""
    return 2 * TILE * panels.shape[2]


@helper
def _fill_columns(scan: MeanPanelScan, first: int, count: int, tile: np.ndarray, columns: np.ndarray) -> None:
    """Write what a tile's points carry, a column to a row: their values, or else their coordinates."""
    width = scan.means.shape[1]
    for i in range(count):
        if len(scan.values):
            slot = slot_at(scan, first + i)
            for c in range(width):
                columns[c, i] = scan.values[slot, c]
        else:
            for c in range(width):
                columns[c, i] = tile[i, c]


@inline
def _add_rescaled(sums: np.ndarray, at: int, rescale: simd.Lanes, added: simd.Lanes) -> None:
    simd.store(sums, at, simd.fma(simd.load_like(sums, at, rescale), rescale, simd.convert(added, np.float64)))


@inline
def _exponentiate(terms: np.ndarray, count: int, top: simd.Lanes, lanes: int) -> simd.Lanes:
    """Replace a tile's exponents by their exponentials relative to `top`, and return the sum of those."""
    added = simd.zeros_like(top)
    for i in range(count):
        shares = vecmath.exp(simd.load_like(terms, i * lanes, top) - top)
        shares = simd.where(shares > NEGLIGIBLE_SHARE, shares, 0.0)
        simd.store(terms, i * lanes, shares)
        added = added + shares
    return added


@inline
def _add_columns(columns: np.ndarray, terms: np.ndarray, rescale: simd.Lanes, sums: np.ndarray) -> None:
    """Add the products of (columns, points) values and (points, lanes) terms to (columns, lanes) sums."""
    lanes = terms.shape[1]
    for c in range(0, len(columns), ROWS):
        first, second, third, fourth = row_products(columns, c, terms)
        _add_rescaled(sums, c * lanes, rescale, first)
        _add_rescaled(sums, (c + 1) * lanes, rescale, second)
        _add_rescaled(sums, (c + 2) * lanes, rescale, third)
        _add_rescaled(sums, (c + 3) * lanes, rescale, fourth)


@inline
def _add_pulls(
    scan: MeanPanelScan, tile: np.ndarray, panel: np.ndarray, pulls: np.ndarray, rescale: simd.Lanes, sums: np.ndarray
) -> None:
    """Add each query's scaled gaps to a tile's points, times (points, lanes) pulls, to (dims, lanes) sums."""
    dims, lanes = panel.shape
    for j in range(dims):
        added = panel_zeros(panel)
        query = simd.load_like(panel, j * lanes, added)
        for i in range(len(pulls)):
            gaps = (query - tile[i, j]) * scan.store.scale[j]
            added = simd.fma(gaps, simd.load_like(pulls, i * lanes, added), added)
        _add_rescaled(sums, j * lanes, rescale, added)


@helper
def _write_panel(scan: MeanPanelScan, panel: int, shifts: np.ndarray, totals: np.ndarray, sums: np.ndarray) -> None:
    """Turn one panel's sums into its queries' log sums and means."""
    lanes = len(totals)
    unit = 1 / math.sqrt(scan.kernel.width2)
    for lane in range(min(lanes, len(scan.means) - panel * lanes)):
        q = panel * lanes + lane
        scan.out[0, q] = shifts[lane] + math.log(totals[lane])
        per_total = 1 / totals[lane] if totals[lane] else 0.0
        for c in range(scan.means.shape[1]):
            mean = sums[c, lane] * per_total
            if len(scan.values):
                scan.means[q, c] = mean
            elif len(scan.centre):
                scan.means[q, c] = (mean - scan.panels[panel, c, lane]) * unit * scan.store.scale[c]
            else:
                scan.means[q, c] = 2 * mean * scan.store.scale[c]


@entry
def scan_mean_panels(scan: MeanPanelScan, task: int) -> float:
    """Answer one task's share of the panels."""
    panels = scan.panels
    lanes = panels.shape[2]
    start = len(panels) * task // scan.tasks
    share = len(panels) * (task + 1) // scan.tasks - start
    width = (scan.means.shape[1] + ROWS - 1) // ROWS * ROWS
    takes_pulls = len(scan.values) == 0 and len(scan.centre) == 0
    like = panel_zeros(panels)
    terms = scan.scratch[task][: TILE * lanes].reshape(TILE, lanes)
    derivatives = scan.scratch[task][TILE * lanes :]
    biases = zeros(TILE, panels.dtype)
    tile = zeros((TILE, len(scan.store.scale)), panels.dtype)
    columns = zeros((width, TILE), panels.dtype)
    shifts = zeros((share, lanes), panels.dtype)
    totals = zeros((share, lanes), np.float64)
    sums = zeros((share, width, lanes), np.float64)
    for p in range(share):
        simd.store(shifts, p * lanes, like + np.finfo(panels.dtype).min)
    for first in range(0, scan.count, TILE):
        count = min(TILE, scan.count - first)
        fill_tile(scan, first, count, tile, biases)
        if not takes_pulls:
            _fill_columns(scan, first, count, tile, columns)
        for p in range(share):
            panel = panels[start + p]
            if len(scan.centre):
                multiply(tile, count, panel, terms, 0, lanes)
            else:
                differences(scan, tile, count, panel, terms)
                squares = scan.doubles[task]
                if takes_pulls:
                    log_kernel_and_derivatives(scan.kernel, squares, squares[TILE * lanes :], count * lanes)
                else:
                    log_kernel(scan.kernel, squares, count * lanes)
            drop_excluded(scan, (start + p) * lanes, lanes, first, count, scan.scratch[task])
            shift = simd.load_like(shifts, p * lanes, like)
            top = add_biases(terms, biases, count, shift, lanes)
            rescale = simd.convert(vecmath.exp(shift - top), np.float64)
            simd.store(shifts, p * lanes, top)
            _add_rescaled(totals, p * lanes, rescale, _exponentiate(terms, count, top, lanes))
            if takes_pulls:
                for at in range(0, count * lanes, lanes):
                    simd.store(terms, at, simd.load_like(terms, at, like) * simd.load_like(derivatives, at, like))
                _add_pulls(scan, tile, panel, terms[:count], rescale, sums[p])
            else:
                _add_columns(columns, terms[:count], rescale, sums[p])
    for p in range(share):
        _write_panel(scan, start + p, shifts[p], totals[p], sums[p])
    return 0.0
