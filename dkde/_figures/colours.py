"""A colour for each group."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _by_default(groups: Sequence[Any], name: Hashable, ax: Axes | None) -> Any:
    """Return colours from Matplotlib's cycle, or the name of a colour map if that is too short.

    A group keeps its colour throughout a figure, as facets need, and takes none that a line on its own Axes has.
    """
    from matplotlib import colors, rcParams

    cycle = [colors.to_rgba(color) for color in rcParams["axes.prop_cycle"].by_key().get("color", [])]
    known = {} if ax is None else vars(ax.figure).setdefault("_dkde_colours", {}).setdefault(name, {})
    taken = {*known.values(), *(colors.to_rgba(line.get_color()) for line in (() if ax is None else ax.lines))}
    unused = [color for color in cycle if color not in taken]
    new = [group for group in groups if group not in known]
    if len(new) > len(unused):
        return cycle if len(groups) <= len(cycle) else "turbo"
    known.update(zip(new, unused, strict=False))
    return [known[group] for group in groups]


def _named(palette: Any, count: int) -> Any:
    """Return colours from a colour map or its name. A user who has imported seaborn may name one of its palettes."""
    from matplotlib import colormaps

    if isinstance(palette, str) and palette not in colormaps:
        try:
            return sys.modules["seaborn"].color_palette(palette, count)
        except (KeyError, ValueError):
            raise ValueError(f"palette is {palette!r}; a Matplotlib colour map, a list or a dict is accepted") from None
    shades = colormaps.get_cmap(palette)
    is_short_list = count <= shades.N <= 20  # such as "tab10", whose colours are meant to be taken in turn
    return shades(np.arange(count) if is_short_list else np.linspace(0, 1, count + 2)[1:-1])


def colours_for(groups: Sequence[Any], palette: Any, name: Hashable, ax: Axes | None) -> list[Any]:
    """Return a colour for each group of the column `name`: from a dict, a list, a colour map, or by default."""
    from matplotlib import colors

    count = len(groups)
    palette = _by_default(groups, name, ax) if palette is None else palette
    if isinstance(palette, Mapping):
        if lacking := [group for group in groups if group not in palette]:
            raise ValueError(f"palette has no colour for {lacking[0]!r}; a colour for each group is accepted")
        palette = [palette[group] for group in groups]
    elif isinstance(palette, str | colors.Colormap):
        palette = _named(palette, count)
    if not np.iterable(palette) or len(list(palette)) < count:
        raise ValueError(f"palette is {palette!r}; a colour for each of the {count} groups is accepted")
    return [colors.to_rgba(color) for color in list(palette)[:count]]
