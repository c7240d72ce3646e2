"""Drawing a density of one or two columns, with its scales and labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._options.extras import needing_extra
from .._summaries.source import Source
from .canvas import Canvas
from .contours import draw_contours
from .curves import draw_curve
from .look import Look, check_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def check_axes(ax: Any) -> None:
    """Refuse to go on without Matplotlib, or with anything but Axes or None to draw on."""
    with needing_extra("plot", "plot"):
        from matplotlib.axes import Axes
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax is a {type(ax).__name__}; one Matplotlib Axes, or None for the current one, is accepted")


def given_or_current(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def _places(look: Look, dims: int) -> list[int]:
    """Return the axis of each column, where x is 0."""
    return [1] if look.is_vertical else list(range(dims))


def set_scales(ax: Axes, look: Look, log_scale: np.ndarray) -> None:
    """Give a log axis to each column in a mask."""
    for place, is_log in zip(_places(look, len(log_scale)), log_scale, strict=True):
        if is_log:
            (ax.set_xscale, ax.set_yscale)[place]("log")


def draw(source: Source, ax: Axes | None, look: Look) -> Axes:
    """Draw a curve for one column or contours for two, and return the Axes."""
    if source.dims > 2:
        raise ValueError(
            f"plot needs 1 or 2 dimensions, not {source.dims}; take `marginal` of some columns, or use dkde.corner"
        )
    check_axes(ax)
    check_style(look, source.dims)
    ax = given_or_current(ax)
    canvas = Canvas.of(ax)
    places = _places(look, source.dims)
    set_scales(ax, look, source.domain.log_scale)
    circles = [fold for fold in source.domain.folds if fold.periodic]
    starts = {}
    for fold in circles:
        if ax.name != "rectilinear":  # as on a polar plot or a map, which wraps by itself
            starts[fold.column] = fold.low
        elif places[fold.column] in canvas.window_starts:
            starts[fold.column] = canvas.window_starts[places[fold.column]]
    (draw_curve if source.dims == 1 else draw_contours)(source, canvas, look, starts)
    for fold in circles:
        if fold.column in starts:
            canvas.window_starts[places[fold.column]] = starts[fold.column]
            if starts[fold.column] != fold.low:
                canvas.wrap_labels(places[fold.column], fold)
    for place, name in zip(places, source.columns or (), strict=False):
        (ax.set_xlabel, ax.set_ylabel)[place](str(name), parse_math=False)
    if look.has_key and canvas.keys:
        canvas.show_legend(is_asked_for=look.masses is not None or bool(canvas.groups))
    return ax
