"""`Look`: how a density is to be drawn."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._data.inputs import as_real

# Arguments of seaborn's `kdeplot` and of corner.py that have another name here, or no use.
_OTHERS = {
    "bw_adjust": "give `smoothing`",
    "bw_method": "give `smoothing`",
    "smooth": "give `smoothing`",
    "clip": "give `bounds`, or set the limits of the Axes",
    "cut": "give `bounds`, or set the limits of the Axes",
    "thresh": "give `mass`",
    "shade": "give `fill`",
    "gridsize": "leave it out, since the resolution follows the bandwidth",
    "cumulative": "draw `cdf` instead",
    "multiple": "groups are always drawn over each other",
    "common_grid": "leave it out, since each group has its own grid",
    "cbar": "a key names the contours",
    "truths": "draw them on the figure's `axes`",
    "figsize": "call `set_size_inches` on the figure",
    "vertical": "give `y` in place of `x`",
}
# Matplotlib's names for a style of one line, and for that of a set of contours.
LINE_STYLES = {"lw": "linewidths", "linewidth": "linewidths", "ls": "linestyles", "linestyle": "linestyles"}
# What Matplotlib's contours take, beside the properties of any collection.
_CONTOUR_ARGUMENTS = {
    "algorithm", "colorizer", "colors", "corner_mask", "data", "extend", "extent", "hatches", "levels", "locator",
    "nchunk", "negative_linestyles", "origin", "vmax", "vmin", "xunits", "yunits",
}  # fmt: skip


class Look(NamedTuple):
    """The checked arguments of a plot."""

    masses: np.ndarray | None  # falling, so that the outermost contour is first
    fill: bool | None
    style: dict[str, Any]  # for Matplotlib
    share: float = 1.0  # a curve is scaled to this area
    is_vertical: bool = False  # whether a curve's values run up the y axis
    has_key: bool = True


def as_look(mass: Any, fill: Any, style: dict[str, Any]) -> Look:
    """Check the arguments that every plot takes."""
    if not isinstance(fill, bool | np.bool_ | None):
        raise ValueError(f"fill is {fill!r}; True, False or None is accepted")
    for name in style.keys() & _OTHERS.keys():
        raise TypeError(f"{name} is not an argument of dkde's plots; {_OTHERS[name]}")
    masses = None
    if mass is not None:
        masses = as_real(mass, "mass").astype(np.float64)
        if masses.ndim > 1 or not masses.size or not ((masses > 0) & (masses < 1)).all():
            raise ValueError(f"mass is {masses.tolist()}; shares between 0 and 1, such as (0.68, 0.95), are accepted")
        if style.get("levels") is not None:
            raise ValueError("mass and levels both place the contours; one of them is accepted")
        masses = np.unique(masses)[::-1]
    given = {"color" if name == "c" else name: value for name, value in style.items() if value is not None}
    return Look(masses, None if fill is None else bool(fill), given)


def check_style(look: Look, dims: int) -> None:
    """Refuse, before anything is drawn, a style that Matplotlib would refuse part of the way through."""
    from matplotlib import colormaps, colors
    from matplotlib.collections import Collection
    from matplotlib.lines import Line2D

    style = look.style
    if dims == 1:
        if "levels" in style:
            raise ValueError("levels is for contours, and one column gives a curve; `mass` shades intervals of it")
        of_line = {name: value for name, value in style.items() if name not in ("scalex", "scaley", "data")}
        unknown = [name for name in of_line if not hasattr(Line2D, f"set_{name}")]
    else:
        of_line = {name: value for name, value in style.items() if name in ("color", "alpha", *LINE_STYLES)}
        unknown = [name for name in style.keys() - _CONTOUR_ARGUMENTS if not hasattr(Collection, f"set_{name}")]
    if unknown:
        drawn = "a line" if dims == 1 else "contours"
        raise TypeError(f"{unknown[0]} is neither an argument of this plot nor a style that Matplotlib has for {drawn}")
    Line2D([], []).set(**of_line)
    colormaps.get_cmap(style.get("cmap", "Blues"))
    colors.to_rgba_array(style.get("colors", "k"))


def percent(share: float, digits: int = 6) -> str:
    """Return a share as a percentage, with at most so many significant digits."""
    return f"{100 * share:.{digits}g}%"
