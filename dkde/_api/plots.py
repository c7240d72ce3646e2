"""Drawing a density with Matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.density import Density
from .extras import needing_extra
from .grids import as_axes, bulk_limits, density_on
from .summaries import exponential, log_levels

# The shares of the mass inside the contours, from the outermost.
_MASSES = np.array([0.99, 0.9, 0.75, 0.5, 0.25, 0.1])


def plot(density: Density, ax: Any, style: dict[str, Any]) -> Any:
    """Do what `DynamicKDE.plot` does."""
    dims, domain = density.contents.dims, density.domain
    if dims > 2:
        raise ValueError(f"plot needs 1 or 2 dimensions, not {dims}; take `marginal` of some columns first")
    with needing_extra("plot", "plot"):
        from matplotlib import colormaps
    density.require_points()
    logs = np.zeros(dims, bool) if domain is None else domain.log_scale
    axes = as_axes(None, None, lambda: bulk_limits(density), dims)
    axes = [np.geomspace(axis[0], axis[-1], len(axis)) if log else axis for axis, log in zip(axes, logs, strict=True)]
    values = density_on(density, axes)
    if dims == 2:
        levels = np.unique(exponential(log_levels(density, _MASSES)))
        levels = np.append(levels, 1.001 * max(levels[-1], values.max()))
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    if dims == 1:
        ax.plot(axes[0], values, **style)[0].sticky_edges.y.append(0)
        ax.update_datalim([(axes[0][0], 0)])
        ax.set_ylabel("density")
    else:
        if (
            "levels" not in style and "colors" not in style
        ):  # one step of colour a contour, however the levels are spaced
            palette = style.pop("cmap", None) or "Blues"
            palette = colormaps[palette] if isinstance(palette, str) else palette
            style["colors"] = palette(np.linspace(0.15, 0.95, len(levels) - 1))
        ax.contourf(*axes, values.T, **{"levels": levels} | style)
    for axis, log, name in zip("xy", logs, density.columns or [None] * dims, strict=False):
        ax.set(**({f"{axis}scale": "log"} if log else {}), **({} if name is None else {f"{axis}label": str(name)}))
    return ax
