"""Drawing a density with Matplotlib."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._options.bandwidth import resolve
from .._options.extras import needing_extra
from .._options.kernels import unit_variance_width
from .grids import cell_sizes
from .levels import free_spaced_axes, pictured_ranking, ranking_of_picture, sizes_that_resolve
from .limits import bulk_limits
from .pictures import density_on
from .source import Part, Source, exponential

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The shares of the mass inside the contours, from the outermost.
_MASSES = np.array([0.99, 0.9, 0.75, 0.5, 0.25, 0.1])
# The most nodes along an axis, by dimension: about the pixels of a figure.
_MOST_NODES = {1: 4096, 2: 512}
# A kernel whose standard deviation is under this many cells would fall between the nodes.
_NARROWEST = 0.4
# It is drawn with this many added, which makes a spot that can be seen.
_WIDENED = 1.0


def _widened(source: Source, axes: list[np.ndarray]) -> Source:
    """Return the source, or a copy of it whose kernels are wide enough for these axes."""
    cells = np.array(cell_sizes(source, axes)) * unit_variance_width(source.kernel, source.dims)

    def is_narrow(part: Part) -> bool:
        return bool((np.linalg.norm(part.bandwidth.to_units * cells, axis=0) * _NARROWEST > 1).any())

    def widen(part: Part) -> Part:
        value = part.bandwidth.value
        if part.bandwidth.whitening is None:
            return part._replace(bandwidth=resolve(np.hypot(part.bandwidth.spreads, _WIDENED * cells), source.dims))
        return part._replace(bandwidth=resolve(value + np.diag((_WIDENED * cells) ** 2), source.dims))

    if source.kernel.table is not None or not any(map(is_narrow, source.parts())):
        return source
    parts = [widen(part) if is_narrow(part) else part for part in source.parts()]
    drawn = copy.copy(source)
    vars(drawn).update(parts=lambda: parts, eps=source.eps or 1e-3, cache={})
    return drawn


def _contour_levels(source: Source, axes: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    ranking = pictured_ranking(source) or ranking_of_picture(axes, values)
    levels = np.unique(exponential(ranking.log_levels(_MASSES))) if len(ranking.logs) else np.ones(1)
    return np.append(levels, 1.001 * max(levels[-1], values.max()))


def plot(source: Source, ax: Axes | None, style: dict[str, Any]) -> Axes:
    """Do what `DynamicKDE.plot` does."""
    dims = source.dims
    if dims > 2:
        raise ValueError(f"plot needs 1 or 2 dimensions, not {dims}; take `marginal` of some columns first")
    with needing_extra("plot", "plot"):
        from matplotlib import colormaps
    limits = bulk_limits(source)
    sizes = sizes_that_resolve(source, limits, math.sqrt(2) * unit_variance_width(source.kernel, dims))
    axes = free_spaced_axes(source, [min(size, _MOST_NODES[dims]) for size in sizes], limits)
    drawn = _widened(source, axes)
    values = density_on(drawn, axes)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    if dims == 1:
        ax.plot(axes[0], values, **style)[0].sticky_edges.y.append(0)
        ax.update_datalim([(axes[0][0], 0)])
        ax.set_ylabel("density")
    else:
        levels = _contour_levels(drawn, axes, values)
        if "levels" not in style and "colors" not in style:  # one step of colour a contour, however they are spaced
            palette = style.pop("cmap", None) or "Blues"
            palette = colormaps[palette] if isinstance(palette, str) else palette
            style["colors"] = palette(np.linspace(0.15, 0.95, len(levels) - 1))
        ax.contourf(*axes, values.T, **{"levels": levels} | style)
    if source.domain:
        for j in source.domain.logged:
            (ax.set_xscale, ax.set_yscale)[j]("log")
    for set_label, name in zip((ax.set_xlabel, ax.set_ylabel), source.columns or (), strict=False):
        set_label(str(name), parse_math=False)
    return ax
