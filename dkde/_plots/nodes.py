"""The nodes at which a density is drawn, and its values there."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._options.bandwidth import resolve
from .._options.bounds import Fold
from .._options.kernels import unit_variance_width
from .._summaries.grid_values import density_on
from .._summaries.grids import widest_spacings
from .._summaries.levels import free_spaced_axes, sizes_that_resolve
from .._summaries.limits import bulk_limits, bulk_of, typical_draws
from .._summaries.source import Part, Source

# The most nodes along an axis, by dimension: about the pixels of a figure.
_MOST_NODES = {1: 4096, 2: 512}
# A kernel whose standard deviation is under this many node spacings could fall between the nodes, and not be seen.
_NARROWEST = 0.4
# Such a kernel is blurred by a standard deviation of this many spacings, which makes a spot that can be seen.
_BLUR = 1.0
# A frame that was found from draws is widened on each side by this share, so that no tail or spot ends at its edge.
_MARGIN = 0.04
# A circle is cut into so many arcs, to find where it is emptiest.
_ARCS = 24
# A frame leaves the bounds only for points that leave a run of so many arcs nearly empty.
_EMPTY_ARCS = 8
# Nearly empty is to hold under this share of the mass.
_NEARLY_EMPTY = 0.005


class Picture(NamedTuple):
    """A density at the nodes of a figure."""

    source: Source  # what is drawn: the density itself, unless some of its kernels had to be widened
    axes: list[np.ndarray]
    densities: np.ndarray  # in the user's units
    heights: np.ndarray  # as they are drawn: along a log axis, for each unit of log10


def window_start(values: np.ndarray, weights: np.ndarray | None, fold: Fold) -> float:
    """Return where the frame of a periodic column starts: at its lower bound, unless that cuts a cluster in two."""
    masses = np.histogram(fold.inside(values), _ARCS, (fold.low, fold.high), weights=weights)[0]
    few = _NEARLY_EMPTY * masses.sum()
    in_runs = sum(np.roll(masses, -k) for k in range(_EMPTY_ARCS))  # by the first arc of each run
    if min(masses[0], masses[-1]) <= few or np.min(in_runs) > few:
        return fold.low
    # Of the emptiest runs, take the one furthest from the bounds.
    middles = (np.flatnonzero(in_runs == np.min(in_runs)) + _EMPTY_ARCS // 2) % _ARCS
    return fold.low + middles.item(np.abs(middles - _ARCS / 2).argmin()) * fold.width / _ARCS


def _limits(source: Source, window_starts: dict[int, float]) -> np.ndarray:
    """Return the (d, 2) limits of the frame. `window_starts` gains the periodic columns that it does not have."""
    domain = source.domain
    limits = bulk_limits(source, _MARGIN)
    circles = [fold for fold in domain.folds if fold.periodic and not domain.log_scale[fold.column]]
    draws = typical_draws(source) if circles else None
    for fold in circles:
        assert draws is not None
        values = draws[:, fold.column]
        start = window_starts.setdefault(fold.column, window_start(values, None, fold))
        if start != fold.low:
            unwrapped = start + (values - start) % fold.width
            margin = 0.2 * float(np.ptp(np.quantile(unwrapped, [0.01, 0.99])))
            window = start, start + fold.width
            limits[fold.column] = np.clip(bulk_of(unwrapped, None, margin), *window) if margin else window
    return limits


def _widened(source: Source, axes: list[np.ndarray]) -> Source:
    """Return the density to draw on these axes: the source itself, unless some kernels are too narrow to be seen.

    A figure has only so many nodes. Points that are spread over thousands of bandwidths would mostly lie between them,
    and the plot would be blank. So the parts with such kernels get wider ones.
    """
    # For each column, the bandwidth at which the kernel's standard deviation would be one spacing.
    one_spacing = widest_spacings(source, axes) * unit_variance_width(source.kernel, source.dims)
    blur = _BLUR * one_spacing

    def is_narrow(part: Part) -> bool:
        spacings_in_deviations = np.linalg.norm(part.bandwidth.to_units * one_spacing, axis=0)
        return bool((spacings_in_deviations * _NARROWEST > 1).any())

    def widen(part: Part) -> Part:
        # Blurring adds variances. A matrix bandwidth holds variances, and any other holds their square roots.
        if part.bandwidth.whitening is None:
            return part._replace(bandwidth=resolve(np.hypot(part.bandwidth.spreads, blur), source.dims))
        return part._replace(bandwidth=resolve(part.bandwidth.value + np.diag(blur**2), source.dims))

    is_callable = source.kernel.table is not None  # its grid is made of queries, which know only the true bandwidth
    if is_callable or not any(map(is_narrow, source.parts())):
        return source
    return source.with_parts([widen(part) if is_narrow(part) else part for part in source.parts()])


def per_log_unit(source: Source, columns: list[np.ndarray]) -> np.ndarray | float:
    """Return the factor that turns a density into one for each unit of log10, in the columns with a log scale."""
    factor: np.ndarray | float = 1.0
    for j in np.flatnonzero(source.domain.log_scale):
        factor = factor * columns[j] * math.log(10)
    return factor


def picture_of(source: Source, window_starts: dict[int, float]) -> Picture:
    """Return a density at nodes that are evenly spaced in free coordinates, and show its bulk."""
    limits = _limits(source, window_starts)
    sizes = sizes_that_resolve(source, limits, math.sqrt(2) * unit_variance_width(source.kernel, source.dims))
    axes = free_spaced_axes(source, [min(size, _MOST_NODES[source.dims]) for size in sizes], limits)
    drawn = _widened(source, axes)
    densities = density_on(drawn, axes)
    return Picture(drawn, axes, densities, densities * per_log_unit(source, list(np.ix_(*axes))))
