"""Drawing the density of one column: a curve, its shaded intervals, and stems for its atoms."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.atoms import Atoms, find_atoms
from .._summaries.grid_values import density_on
from .._summaries.levels import order_nodes
from .._summaries.source import Source
from .canvas import GREY, Canvas
from .look import Look, percent
from .nodes import Picture, per_log_unit, picture_of
from .stems import arrange_stems, draw_stem

# The opacity of the area under a curve.
_FILL = 0.25
# The opacity that each shaded interval adds.
_SHADE = 0.2
# An atom is drawn as a stem if it would add a spike of this share of the curve's peak.
_SPIKE = 0.25
# A stem is as tall as its bar would be in a histogram of so many bins.
_BINS = 25
# It may pass the highest peak by this factor, which leaves room for two labels.
_TALLEST = 1.18


def _curve_and_stems(source: Source, window_starts: dict[int, float]) -> tuple[Picture, Atoms]:
    """Return the atoms that would flatten the curve, if any, and the picture of the other points' share of the mass."""
    points, weights = source.stored_points()
    atoms = find_atoms(points[:, 0], weights)
    if len(atoms.values):
        others = ~np.isin(points[:, 0], atoms.values)
        rest = source.over(points[others], None if weights is None else weights[others])
        share = max(1 - atoms.shares.sum(), 0)
        picture = picture_of(rest, window_starts)
        at_atoms = [atoms.values]
        spikes = (density_on(source, at_atoms) - share * density_on(rest, at_atoms)) * per_log_unit(source, at_atoms)
        if spikes.max() > _SPIKE * share * picture.heights.max():
            return picture._replace(densities=share * picture.densities, heights=share * picture.heights), atoms
    return picture_of(source, window_starts), Atoms(np.empty(0), np.empty(0))


def _above(nodes: np.ndarray, heights: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a curve with new nodes where it crosses a level, and a mask of the nodes that are not below it."""
    after = np.flatnonzero(np.diff(heights >= level)) + 1
    along = (level - heights[after - 1]) / (heights[after] - heights[after - 1])
    crossings = nodes[after - 1] + along * (nodes[after] - nodes[after - 1])
    heights = np.insert(heights, after, level)
    return np.insert(nodes, after, crossings), heights, heights >= level


def _shade_intervals(canvas: Canvas, look: Look, picture: Picture, in_stems: float, color: Any) -> None:
    """Shade where the curve is highest, for each share of the mass. The stems count towards every share."""
    from matplotlib.patches import Polygon

    assert look.masses is not None
    shade = canvas.ax.fill_betweenx if look.is_vertical else canvas.ax.fill_between
    ordering = order_nodes(picture.axes, picture.densities, picture.heights)
    for mass in look.masses[look.masses > in_stems] if len(ordering.logs) else ():
        level = np.exp(ordering.log_levels(np.array([mass - in_stems]))).item()
        nodes, heights, is_inside = _above(picture.axes[0], picture.heights, level)
        shade(nodes, 0, look.share * heights, where=is_inside, color=color, alpha=_SHADE, linewidth=0)

    def samples(color: Any) -> list[Any]:
        return [
            Polygon(np.empty((0, 2)), color=color, alpha=1 - (1 - _SHADE) ** (k + 1), linewidth=0, label=percent(mass))
            for k, mass in enumerate(look.masses.tolist())  # type: ignore[union-attr]
        ][::-1]

    canvas.add_key(("intervals", *look.masses.tolist()), samples(color), samples(GREY))


def draw_curve(source: Source, canvas: Canvas, look: Look, window_starts: dict[int, float]) -> None:
    """Draw the density of one column."""
    ax = canvas.ax
    picture, atoms = _curve_and_stems(source, window_starts)
    nodes, heights = picture.axes[0], look.share * picture.heights
    step = -1 if look.is_vertical else 1  # through a pair of a value and a density, to get x and y
    style = dict(look.style)
    opacity = style.pop("alpha", _FILL) if look.fill else _FILL
    (line,) = ax.plot(*(nodes, heights)[::step], **style)
    (line.sticky_edges.x if look.is_vertical else line.sticky_edges.y).append(0)
    ax.update_datalim([(nodes[0], 0)[::step]])
    color = line.get_color()
    if look.fill:
        (ax.fill_betweenx if look.is_vertical else ax.fill_between)(nodes, heights, color=color, alpha=opacity, lw=0)
    if look.masses is not None:
        _shade_intervals(canvas, look, picture, float(atoms.shares.sum()), color)
    is_log = bool(source.domain.log_scale[0])
    bin_width = np.ptp(np.log10(nodes[[0, -1]]) if is_log else nodes[[0, -1]]) / _BINS
    canvas.tallest_stem = max(canvas.tallest_stem, _TALLEST * heights.max())
    for value, share in zip(atoms.values.tolist(), atoms.shares.tolist(), strict=True):
        if 0 in window_starts:
            value = window_starts[0] + (value - window_starts[0]) % source.domain.folds[0].width
        draw_stem(canvas, look, value, look.share * share / bin_width, share, color, may_be_cut=True)
    arrange_stems(canvas)
    if "label" in style:
        from matplotlib import colors, patches

        area = patches.Patch(facecolor=colors.to_rgba(color, opacity), edgecolor=color, linewidth=line.get_linewidth())
        canvas.groups[str(style["label"])] = area if look.fill else line
    seen = np.flatnonzero(heights > 0.01 * heights.max())
    for part in 1, 0.5, 0:  # the area under the curve, and not only its line
        canvas.cover(*(nodes[seen], part * heights[seen])[::step])
    (ax.set_ylabel, ax.set_xlabel)[look.is_vertical]("density per log₁₀ unit" if is_log else "density")
