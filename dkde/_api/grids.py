"""The density on a regular grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.density import Density
from .._core.domain import log_densities
from .._data.contents import Contents
from .._data.inputs import as_real
from .._data.limits import require_memory
from .._engine.store import MAX_POINTS
from .._options.checks import as_count
from .summaries import exponential

_DEFAULT_SIZES = {1: 1024, 2: 256, 3: 64}
# Points that stand for the data when limits are chosen, and those among which a high density is looked for.
_SAMPLE, _PEAK_SAMPLE = 20_000, 64
# Below this share of the peak, the error allowed stops shrinking.
_FLOOR = 1e-4
# Queries made at a time.
_BLOCK = 2**20


class Grid(NamedTuple):
    """A density on a regular grid.

    Attributes
    ----------
    axes : tuple of d ndarrays
    density : ndarray
        ``density[i, j]`` is at ``axes[0][i], axes[1][j]``. Matplotlib wants it transposed:
        ``plt.contourf(*grid.axes, grid.density.T)``.

    Examples
    --------
    >>> import dkde
    >>> axes, density = dkde.DynamicKDE([[0.0, 0.0]], 1.0).grid((3, 5), [(-1, 1), (-2, 2)])
    >>> axes[1], density.T.shape
    (array([-2., -1.,  0.,  1.,  2.]), (5, 3))
    """

    axes: tuple[np.ndarray, ...]
    density: np.ndarray


Grid.__module__ = "dkde"  # so that pickles name the public path


def typical_points(contents: Contents, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the free points that have weight with their shares, or a repeatable draw of `count` by weight."""
    slots = None if contents.store.uniform and contents.count > count else contents.weighty_slots()
    if slots is not None and len(slots) <= count:
        return contents.coordinates.to_free(contents.points[slots]), contents.weights[slots] / contents.total
    shares = None if slots is None else contents.weights[slots] / contents.total
    drawn = np.random.default_rng(0).choice(contents.count if slots is None else slots, count, p=shares)
    return contents.coordinates.to_free(contents.points[drawn]), np.full(count, 1 / count)


def bulk_limits(density: Density) -> np.ndarray:
    """Return (d, 2) limits around the points, but for those far outside the middle 98% of a column."""
    (points, shares), contents = typical_points(density.contents, _SAMPLE), density.contents
    trimmed = max(0.01, min(1.5 / len(points), 0.3)) if len(points) > 4 else 0.0  # a small set may have an outlier too
    limits = []
    for values, margin in zip(points.T, contents.bandwidth.spreads * min(density.kernel.reach(6.0), 8), strict=True):
        order = np.argsort(values)
        ends = shares[order].cumsum()
        low, high = values[order[ends.searchsorted([trimmed, (1 - trimmed) * ends[-1]])]]
        fence = (high - low) * (0.5 + 20 * (trimmed - 0.01)) + margin if trimmed else math.inf
        inside = values[(low - fence <= values) & (values <= high + fence)]
        limits.append((inside.min() - margin, inside.max() + margin))
    if (domain := density.domain) is None:
        return np.array(limits)
    box = np.array(domain.free_bounds)
    ends = np.where(domain.periodic, box, np.transpose(limits).clip(*box))
    return domain._replace(periodic=np.zeros_like(domain.periodic)).from_free(ends).T


def as_axes(size: Any, limits: Any, default: Callable[[], np.ndarray], dims: int) -> list[np.ndarray]:
    """Check the arguments of `grid`."""
    if dims > 3:
        raise ValueError(f"a grid needs at most 3 dimensions, not {dims}; take `marginal` of some columns first")
    sizes = [_DEFAULT_SIZES[dims] if size is None else size] * dims if np.ndim(size) == 0 else list(size)
    if len(sizes) != dims:
        raise ValueError(f"size has {len(sizes)} numbers; one, or one for each of the {dims} columns, is accepted")
    sizes = [as_count(own, "size", 2, MAX_POINTS) for own in sizes]
    require_memory(24 * math.prod(sizes), "the grid", "give a smaller size")
    ends = default() if limits is None else as_real(limits, "limits").astype(np.float64)
    if ends.shape not in ((2,), (dims, 2)) or not (np.isfinite(ends).all() and (ends[..., 0] < ends[..., 1]).all()):
        raise ValueError(f"limits is {ends.tolist()}; a finite (low, high), or one for each column, is accepted")
    return [
        np.linspace(own[0], own[1], count) for own, count in zip(np.broadcast_to(ends, (dims, 2)), sizes, strict=True)
    ]


def density_on(density: Density, axes: list[np.ndarray]) -> np.ndarray:
    """Return the density at every combination of some rising coordinates."""
    contents, settings, shape = density.contents, density.settings, [len(axis) for axis in axes]
    if not settings.exact:
        density.planner.expecting(math.prod(shape))  # so that it is kept, and shared with the densities below
        density = density.with_settings(min_density=0) if settings.min_density else density
    if not settings.exact and density.domain is None:
        density.rows(np.array([axis[[0, -1]] for axis in axes]).T)  # refuses limits that are too far out
        peak = density.log_sums(np.resize(typical_points(contents, _PEAK_SAMPLE)[0], (_PEAK_SAMPLE, len(axes)))).max()
        floor = _FLOOR * math.exp(peak - contents.log_total) / 2  # the estimate of the peak may be too high
        if (
            contents.points is contents.rows
            and (sums := density.planner.on_axes(axes, floor * contents.total)) is not None
        ):
            return exponential(sums - contents.log_total - density.log_normaliser)
        density = density.with_settings(min_density=floor)
    logs = np.empty(math.prod(shape))
    for first in range(0, len(logs), _BLOCK):
        places = np.unravel_index(np.arange(first, min(first + _BLOCK, len(logs))), shape)
        logs[first : first + _BLOCK] = log_densities(density, np.column_stack(list(map(np.take, axes, places))))
    return exponential(logs.reshape(shape))


def make_grid(density: Density, size: Any, limits: Any) -> Grid:
    """Do what `DynamicKDE.grid` does."""
    density.require_points()
    axes = as_axes(size, limits, lambda: bulk_limits(density), density.contents.dims)
    return Grid(tuple(axes), density_on(density, axes))
