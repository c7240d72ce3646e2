"""A Gaussian grid by binning: one pass over the points, and one small convolution along each axis.

Points go onto a mesh by cubic B-spline weights, and values are read from it by the same weights. The two add a known
variance, so the convolution between them is narrower by that much. docs/method.md derives the error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from numpy.typing import DTypeLike

from .._data.inputs import column_ranges
from .._engine.grids.bins import BAND_LANES, SPLINE, Binning, bin_points, multiply_band
from .._methods import costs, small_jobs
from .._options.matrices import ONE_THREAD
from .passes import NUMPY_BLOCK, Axis, Sums, Way, blocks, compiled_pass
from .source import Part

# The most nodes in a mesh, or in what is read from it on the way.
_MOST_NODES = 2**23
# Terms of the error's series that are bounded one by one.
_TERMS = 24
# The distances at which they are bounded, in bandwidths.
_DISTANCES = np.arange(0, 16, 1 / 64)
# Covers what a maximum over a fine mesh can miss.
_MESH_MARGIN = 1.02
# The widest step of a mesh, in bandwidths.
_WIDEST_STEP = 0.4
# The ratio of each narrower step to the last.
_NARROWER = 2 ** (-1 / 8)
# Rows of a convolution's result that one matrix product makes. With more, its matrix would be mostly zeros.
_BAND = 16
# A convolution is in float32, which is about twice as fast, if its rounding is under this share of the ripple.
_ROUNDING_SHARE = 0.06

# A function that returns the rows ``band[i] @ values[starts[i]:]``, given `values`, `starts` and `band`.
_Banded = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Design(NamedTuple):
    """A mesh's step and convolution. Along one axis a kernel value errs by `ripple` of itself, plus `excess`."""

    step: float  # in bandwidths
    taps: np.ndarray  # of the convolution, from -radius to radius
    ripple: float
    excess: float

    @property
    def radius(self) -> int:
        return len(self.taps) // 2


def _spline_weights(fractions: np.ndarray) -> np.ndarray:
    """Return (4, ...) weights of the nodes around places that are these fractions of a step past the second."""
    weights = np.empty((4, *fractions.shape), fractions.dtype)
    rest = 1 - fractions
    weights[0], weights[3] = rest * rest * rest / 6, fractions * fractions * fractions / 6
    weights[1] = 2 / 3 - fractions * fractions + 3 * weights[3]
    weights[2] = 2 / 3 - rest * rest + 3 * weights[0]
    return weights


@cache
def _series_terms() -> np.ndarray:
    """Return (terms, distances) bounds on the error's series at a step of one bandwidth. Term k grows as step**k."""
    fractions = np.linspace(0, 1, 129)
    orders = np.arange(_TERMS + 1)
    offsets = (np.arange(-1, 3)[:, None] - fractions) * math.sqrt(3)
    moments = np.einsum("nf,nfk->fk", _spline_weights(fractions), hermite_e.hermevander(offsets, _TERMS))
    one_spline = np.abs(moments).max(0) * 3.0 ** (-orders / 2) / np.append(1, orders[1:].cumprod(dtype=float))
    one_spline[1:4] = 0  # the spline's first three moments are the Gaussian's
    both_splines = np.convolve(one_spline, one_spline)[: _TERMS + 1] * (orders > 0)
    shapes = np.abs(hermite_e.hermevander(_DISTANCES, _TERMS)).T * np.exp(-(_DISTANCES**2) / 2)
    return _MESH_MARGIN * both_splines[:, None] * shapes


def excess_of(step: float, ripple: float) -> float:
    """Bound what the two splines add to the error of a kernel value, beyond `ripple` of that value."""
    errors = step ** np.arange(_TERMS + 1) @ _series_terms()
    deviation = step * math.sqrt(2 / 3)
    later_terms = 480 * deviation ** (_TERMS + 1) / (1 - deviation)
    return float(max((errors - ripple * np.exp(-(_DISTANCES**2) / 2)).max(), errors[-1])) + later_terms


@cache
def design(ripple: float, halvings: int) -> Design:
    """Return the widest step whose excess is at most ``2**-halvings``, half of it for cutting the convolution short."""
    step = _WIDEST_STEP
    allowed = 2.0**-halvings
    while excess_of(step, ripple) > allowed / 2:  # ends, since the excess falls as step**4
        step *= _NARROWER
    variance = 1 - 2 * step * step / 3
    radius = int(math.sqrt(2 * variance * math.log(2 / allowed / math.sqrt(variance))) / step)
    taps = np.exp(np.square(np.arange(-radius, radius + 1) * step) / (-2 * variance)) / math.sqrt(variance)
    return Design(step, taps, ripple, allowed)


class _Mesh(NamedTuple):
    """Where the bins lie. ``matrix @ (point - origin) - firsts`` is a point's place, counted from the second node."""

    origin: np.ndarray  # (dims,)
    matrix: np.ndarray  # (dims, dims) lower triangular
    firsts: np.ndarray  # (dims,)
    sizes: list[int]  # nodes along each axis


def _mesh(part: Part, axes: list[Axis], plan: Design) -> _Mesh | None:
    """Return a mesh for the points that can reach the axes, or None if it would be too large."""
    ends = np.array([(axis.nodes[0], axis.nodes[-1]) for axis in axes])
    origin = ends[:, 0]
    matrix = part.bandwidth.to_units / plan.step
    spans = matrix * (ends[:, 1] - origin)
    low = np.minimum(spans, 0).sum(1) - (plan.radius + 4)
    high = np.maximum(spans, 0).sum(1) + (plan.radius + 4)
    if math.prod((high - low).tolist()) > 20 * len(part.points) + 4096:  # the points may cover much less
        sampled = column_ranges((part.points[:: len(part.points) // 1000 + 1] - origin) @ matrix.T).clip(low, high)
        if math.prod(np.ptp(sampled, axis=0).tolist()) > _MOST_NODES:
            return None
        places = column_ranges((part.points - origin) @ matrix.T)
        low = np.clip(places[0] - 1, low, high)
        high = np.clip(places[1] + 1, low, high)
    lengths = (high - low + 5).tolist()
    if not math.prod(lengths) <= _MOST_NODES or np.abs(low).max() > 1e7:  # further out, places would round
        return None
    return _Mesh(origin, matrix, np.floor(low), [int(length) for length in lengths])


def _numpy_bins(part: Part, mesh: _Mesh) -> np.ndarray:
    """Share each point's weight among the nodes around it, in NumPy, and return the flattened bins."""
    origin, matrix, firsts, sizes = mesh
    bins = np.zeros(math.prod(sizes))
    for points, weights in blocks(part, NUMPY_BLOCK / 4 ** len(sizes)):
        places = (matrix @ (points - origin).T if len(sizes) > 1 else (points.T - origin) * matrix) - firsts[:, None]
        inside = ((places >= 0) & (places < np.subtract(sizes, 3)[:, None])).all(0)
        if not inside.all():
            places = places[:, inside]
            weights = None if weights is None else weights[inside]
        corners = 0
        offsets = np.zeros(1, np.intp)
        shares = None if weights is None else weights[None]
        for along, size in zip(places, sizes, strict=True):
            wholes = along.astype(np.intp)
            corners = corners * size + wholes
            offsets = (offsets[:, None] * size + np.arange(4)).ravel()
            new = _spline_weights(along - wholes)
            shares = new if shares is None else (shares[:, None] * new).reshape(len(offsets), -1)
        for offset, row in zip(offsets, shares, strict=True):  # type: ignore[arg-type]
            np.add.at(bins[offset:], corners, row)
    return bins


def _compiled_bins(part: Part, mesh: _Mesh) -> np.ndarray:
    """Share each point's weight among the nodes around it, in compiled code, and return the flattened bins."""
    job = Binning(origin=mesh.origin.copy(), matrix=mesh.matrix, firsts=mesh.firsts, spline=SPLINE)
    job.sizes = np.array(mesh.sizes, np.int64)
    return compiled_pass(bin_points, job, part, 4 ** len(mesh.sizes) * costs.BIN_SHARE, math.prod(mesh.sizes))


def _numpy_banded(values: np.ndarray, starts: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Return rows ``band[i] @ values[starts[i]:]``, for starts that never fall. Rows beyond `values` count as 0."""
    width = band.shape[1]
    out = np.zeros((len(starts), values.shape[1]), values.dtype)
    band = np.broadcast_to(band, (len(starts), width))
    reached = np.flatnonzero((starts > -width) & (starts < len(values)))
    for first in reached[::_BAND].tolist():
        block = slice(first, min(first + _BAND, reached[-1] + 1))
        low = int(starts[first])
        high = int(starts[block.stop - 1]) + width
        matrix = np.zeros((block.stop - first, high - low), values.dtype)
        matrix[np.arange(len(matrix))[:, None], (starts[block] - low)[:, None] + np.arange(width)] = band[block]
        step = ONE_THREAD // matrix.size + 1
        for column in range(0, values.shape[1], step):
            columns = slice(column, column + step)
            rows = values[max(low, 0) : high, columns]
            np.matmul(matrix[:, max(-low, 0) : len(values) - low], rows, out=out[block, columns])
    return out


def _compiled_banded(values: np.ndarray, starts: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Return rows ``band[i] @ values[starts[i]:]`` from a routine, where it can serve them.

    BLAS is slow on such thin products. A whole grid of two columns takes about 1.5 times as long with it.
    """
    if values.dtype != np.float32 or values.shape[1] < BAND_LANES:
        return _numpy_banded(values, starts, band)
    out = np.empty((len(starts) + 3, values.shape[1]), np.float32)
    multiply_band(np.ascontiguousarray(values), starts.astype(np.int64), np.ascontiguousarray(band, np.float32), out)
    return out[:-3]


def _split(places: np.ndarray, size: int, margin: int, dtype: DTypeLike = np.float64) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of each place's four nodes, and their weights. Far places move to the margin's edge."""
    places = places.clip(-margin, size + margin - 4)
    wholes = np.floor(places)
    return wholes.astype(np.intp), _spline_weights((places - wholes).astype(dtype, copy=False))


def _read_straight(values: np.ndarray, places: np.ndarray, plan: Design, banded: _Banded) -> np.ndarray:
    """Convolve (nodes, rest) values along the nodes and read them at some rising places, as (places, rest)."""
    starts, weights = _split(places, len(values), plan.radius + 4)
    shifted = np.zeros((4, len(plan.taps) + 3))
    for node in range(4):
        shifted[node, node : node + len(plan.taps)] = plan.taps
    return banded(values, starts - plan.radius, weights.T @ shifted)


def _read_sheared(values: np.ndarray, places: np.ndarray, plan: Design, banded: _Banded) -> np.ndarray:
    """Convolve (nodes, rest, done) values along the nodes and read them at (done, count) places.

    Under a matrix bandwidth, each line that has been read already has places of its own. The result is
    (rest, done, count).
    """
    (size, rest, done) = values.shape
    margin = plan.radius + 4
    nodes = np.arange(-margin, size + margin)
    starts, shares = _split(places, size, margin, values.dtype)
    smooth = banded(values.reshape(size, -1), nodes - plan.radius, plan.taps[None]).reshape(-1, rest, done)
    lines = np.ascontiguousarray(smooth.transpose(1, 2, 0)).reshape(rest, -1)
    firsts = starts + (np.arange(done) * len(nodes) + margin)[:, None]
    return np.asarray(sum(lines[:, node:].take(firsts, 1) * weights for node, weights in enumerate(shares)))


def _read_line(values: np.ndarray, places: np.ndarray, plan: Design) -> np.ndarray:
    """Convolve the bins of one column, and read them at some places."""
    margin = plan.radius + 4
    starts, weights = _split(places, len(values), margin)
    smooth = np.zeros(len(values) + 2 * margin)
    smooth[4:-4] = np.convolve(values, plan.taps)
    return np.einsum("ij,ij->j", smooth[starts + np.arange(margin, margin + 4)[:, None]], weights)


def _sums(part: Part, axes: list[Axis], plan: Design, mesh: _Mesh) -> Sums:
    origin, matrix, firsts, sizes = mesh
    count, dims = part.points.shape
    in_numpy = small_jobs.is_small_grid(count, 2 * count * 4**dims, bin_points)
    values = _numpy_bins(part, mesh) if in_numpy else _compiled_bins(part, mesh)
    banded = _numpy_banded if in_numpy else _compiled_banded
    is_sheared = part.bandwidth.whitening is not None
    rounding = dims * (len(plan.taps) + 10) * 2.0**-24  # of sums of positive float32 terms
    is_single = dims > 1 and rounding <= _ROUNDING_SHARE * dims * plan.ripple
    values = np.multiply(values, 1 / part.total, out=np.empty(len(values), np.float32) if is_single else values)
    gaps = [axis.nodes - start for axis, start in zip(axes, origin, strict=True)]
    for j, axis in enumerate(axes):  # each turn replaces the first axis of `values` by a last one
        places = matrix[j, j] * gaps[j] - firsts[j]
        if dims == 1:
            values = axis.fold(_read_line(values, places, plan), 0)
        elif is_sheared and j:
            shifts = np.reshape(sum(matrix[j, k] * gap for k, gap in enumerate(np.ix_(*gaps[:j]))), (-1, 1))
            values = _read_sheared(values.reshape(sizes[j], -1, len(shifts)), places + shifts, plan, banded)
        else:
            values = _read_straight(values.reshape(sizes[j], -1), places, plan, banded)
            values = (values if is_sheared else axis.fold(values, 0)).T
    values = values.reshape([len(axis.nodes) if is_sheared else axis.size for axis in axes])
    for j, axis in enumerate(axes if is_sheared else ()):
        values = axis.fold(values, j)
    relative = (1 + plan.ripple) ** dims - 1 + rounding * is_single
    return Sums(values.astype(np.float64, order="C"), relative, 1.1 * dims * plan.excess)


def by_bins(part: Part, axes: list[Axis], relative: float, absolute: float) -> Way | None:
    """Return the way by bins to a grid with at most about these errors, unless its mesh would be too large."""
    dims = len(axes)
    plan = design(relative / dims, math.ceil(-math.log2(absolute / (1.1 * dims))))
    mesh = _mesh(part, axes, plan)
    if mesh is None:
        return None
    counts = [len(axis.nodes) for axis in axes]
    margins = 2 * plan.radius * (part.bandwidth.whitening is not None)
    held = [math.prod(counts[:j]) * (mesh.sizes[j] + margins) * math.prod(mesh.sizes[j + 1 :]) for j in range(dims)]
    if max(held) > 2 * _MOST_NODES:
        return None
    cost = len(part.points) * 4**dims * costs.BIN_SHARE * (1 + (held[0] > 2**21)) + sum(held) * costs.BIN_NODE
    return Way(cost, partial(_sums, part, axes, plan, mesh))
