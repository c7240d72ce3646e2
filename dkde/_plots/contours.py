"""Drawing the density of two columns as contours that hold given shares of the mass."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._options.checks import warn
from .._summaries.levels import MISSED, drawn_ordering, grid_ordering, order_nodes
from .._summaries.source import Source, exponential
from .canvas import GREY, Canvas
from .look import LINE_STYLES, Look, percent
from .nodes import Picture, per_log_unit, picture_of

# The shares of the mass inside the contours, from the outermost, unless the user lists others.
_MASSES = np.array([0.99, 0.9, 0.75, 0.5, 0.25, 0.1])
# The range of a colour map that the contours use, from the outermost. It leaves out its white and its black.
_SHADES = 0.15, 0.95
# With so few contours or fewer, a narrower range looks calmer.
_FEW = 3
_FEW_SHADES = 0.3, 0.75
# The range of opacities of the contours in one colour, through which other densities can be seen.
_OPACITIES = 0.18, 0.55
# Few lines differ in their dashes, from the innermost.
_DASHES = "-", "--", ":"
# The widths of the lines, from the outermost.
_LINE_WIDTHS = 0.9, 1.7
# The width of the line round a contour that can be seen through.
_OUTLINE = 0.8
# The nodes place the contours if they miss under this share of the mass that the outermost leaves out.
_MISSED_SHARE = 0.25
# So many nodes stand for the area that a legend should not hide.
_COVERING = 5000


def _levels(source: Source, picture: Picture, masses: np.ndarray) -> np.ndarray:
    """Return the heights whose contours hold some shares of the mass. They are equal where the density is flat."""
    # The fine grid behind `levels` makes the contours agree with that call. Without one, use the nodes being drawn.
    is_as_asked = picture.source is source and not source.domain.log_scale.any()
    if is_as_asked and masses[0] <= 1 - MISSED and (ordering := grid_ordering(source)) is not None:
        return exponential(ordering.log_levels(masses))
    ordering = order_nodes(picture.axes, picture.densities, picture.heights)
    if not len(ordering.logs):  # no node has any density, so any level will do
        return np.ones(len(masses))
    shown = ordering.masses[-1]
    if abs(shown - 1) <= _MISSED_SHARE * (1 - masses[0]):
        return exponential(ordering.log_levels(masses))
    # Some of the mass is beyond the frame, and the nodes cannot say how dense it is. Draws can, if they are of the
    # density that is drawn.
    true_levels = exponential(drawn_ordering(source, partial(per_log_unit, source)).log_levels(masses))
    if picture.source is source or true_levels[-1] < picture.heights.max():
        return true_levels
    return exponential(ordering.log_levels(masses * min(shown, 1)))


def _colours(count: int, palette: Any, color: Any, is_filled: bool) -> np.ndarray:
    """Return (count, 4) colours from the outermost contour in: steps along a colour map, or else of one colour."""
    from matplotlib import colormaps, colors

    def steps(low: float, high: float) -> np.ndarray:
        return np.linspace(low, high, count) if count > 1 else np.array([(low + high) / 2])

    if palette is not None:
        low, high = _SHADES if count > _FEW else _FEW_SHADES
        return colormaps.get_cmap(palette)(steps(low if is_filled else max(low, 0.45), high))
    return colors.to_rgba_array(color, steps(*_OPACITIES) if is_filled else np.ones(count))


def _lines(count: int) -> dict[str, list[Any]]:
    """Return a width and dashes for each contour line, from the outermost, by which a key can tell them apart."""
    dashes = list(_DASHES[:count][::-1]) if count <= _FEW else ["-"] * count
    widths = np.linspace(_LINE_WIDTHS[1], _LINE_WIDTHS[0] if count <= _FEW else _LINE_WIDTHS[0] / 2, count)[::-1]
    return {"linewidths": widths.tolist(), "linestyles": dashes}


def _sample(colour: Any, label: str, is_filled: bool, width: float = 1.5, dashes: Any = "-") -> Any:
    """Return an artist that draws nothing, and stands for a contour in a legend."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Polygon

    if is_filled:
        return Polygon(np.empty((0, 2)), facecolor=colour, linewidth=0, label=label)
    return Line2D([], [], color=colour, linewidth=width, linestyle=dashes, label=label)


def _draw_at_levels(canvas: Canvas, picture: Picture, style: dict[str, Any], color: Any, is_filled: bool) -> None:
    """Draw at the user's own `levels`, which are Matplotlib's: heights, or how many of those."""
    levels = style["levels"]
    peak = picture.heights.max()
    if np.ndim(levels) and np.size(levels) and not (np.min(levels) < peak and np.max(levels) > picture.heights.min()):
        warn(
            f"levels {np.asarray(levels).tolist()} draw nothing, since they are densities and these run from "
            f"{picture.heights.min():.3g} to {peak:.3g}; for contours that hold shares of the mass, give `mass`"
        )
    if color is not None and "cmap" not in style and "colors" not in style:
        from matplotlib import colors, ticker

        if not np.ndim(levels):  # leave out the band from 0, which would cover the other densities
            style = style | {"levels": ticker.MaxNLocator(levels + 1).tick_values(0, peak)[1:]}
        ramp = colors.LinearSegmentedColormap.from_list("ramp", _colours(2, None, color, is_filled))
        style = style | {"cmap": ramp}
    (canvas.ax.contourf if is_filled else canvas.ax.contour)(*picture.axes, picture.heights.T, **style)


def _draw_masses(
    canvas: Canvas,
    picture: Picture,
    levels: np.ndarray,
    labels: list[str],
    style: dict[str, Any],
    color: Any,
    is_filled: bool,
) -> None:
    """Draw a contour at each rising level, and add the key that names them."""
    from matplotlib import colors

    ax = canvas.ax
    count = len(levels)
    palette = style.pop("cmap", "Blues" if color is None else None)
    is_see_through = palette is None and "colors" not in style
    shades = (
        colors.to_rgba_array(style.pop("colors")) if "colors" in style else _colours(count, palette, color, is_filled)
    )
    shades = np.resize(shades, (count, 4))
    if "alpha" in style:
        shades[:, 3] *= style.pop("alpha") / shades[:, 3].max()
    lines = _lines(count)
    given_lines = {name: style.pop(name) for name in lines if name in style}
    for name, value in given_lines.items():
        lines[name] = (list(value) * count)[:count] if isinstance(value, list | np.ndarray) else [value] * count
    if is_filled:
        # Matplotlib leaves unfilled what is above the last level, so end just above the peak.
        top = 1.001 * max(levels[-1], picture.heights.max())
        ax.contourf(*picture.axes, picture.heights.T, levels=np.append(levels, top), colors=shades, **style)
    if levels[0] < picture.heights.max() and (is_see_through or given_lines or not is_filled):
        outline = lines if not is_filled else {"linewidths": _OUTLINE, "linestyles": "-"} | given_lines
        solid = np.column_stack([shades[:, :3], np.ones(count)]) if is_filled else shades
        ax.contour(*picture.axes, picture.heights.T, levels=levels, colors=solid, **outline, **style)

    def samples(shades: np.ndarray) -> list[Any]:
        entries = zip(shades, labels, lines["linewidths"], lines["linestyles"], strict=True)
        return [_sample(shade, label, is_filled, width, dashes) for shade, label, width, dashes in entries][::-1]

    canvas.add_key((is_filled, *labels), samples(shades), samples(_colours(count, None, GREY, is_filled)))


def draw_contours(source: Source, canvas: Canvas, look: Look, window_starts: dict[int, float]) -> None:
    """Draw the density of two columns.

    The first density on an Axes is in shades of blue. One with a colour or a label, and every later one, is in a single
    colour through which the others can be seen.
    """
    from matplotlib import colormaps, colors

    style = {LINE_STYLES.get(name, name): value for name, value in look.style.items()}
    label = style.pop("label", None)
    color = style.pop("color", None)
    if color is None and (label is not None or canvas.contour_sets):
        color = f"C{canvas.contour_sets}"
    is_filled = look.fill is not False
    typical = (
        colormaps.get_cmap(style["cmap"])(0.7)
        if "cmap" in style
        else colors.to_rgba_array(style.get("colors", "C0" if color is None else color))[-1]
    )
    picture = picture_of(source, window_starts)
    if label is not None:
        shade = colors.to_rgba(typical, _OPACITIES[1] if is_filled else 1)
        canvas.groups[str(label)] = canvas.ax.add_artist(_sample(shade, str(label), is_filled))
    if "levels" in style:
        _draw_at_levels(canvas, picture, style, color, is_filled)
    else:
        masses = _MASSES if look.masses is None else look.masses
        # Matplotlib refuses equal levels. Of the shares that have one level, its contour holds the largest.
        levels, firsts = np.unique(_levels(source, picture, masses), return_index=True)
        labels = [percent(mass) for mass in masses[firsts]]
        _draw_masses(canvas, picture, levels, labels, style, color, is_filled)
        rows, columns = np.nonzero(picture.heights >= levels[0])
        every = len(rows) // _COVERING + 1
        canvas.cover(picture.axes[0][rows[::every]], picture.axes[1][columns[::every]])
        if source.domain.log_scale.any():
            canvas.key_title = "on log axes"
    canvas.contour_sets += 1
