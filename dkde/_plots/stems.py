"""Stems: single values that hold much of the mass, each with a label that gives its share."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from .canvas import Canvas, Stem
from .look import Look, percent

# The distance between the labels of stems at one value, in points.
_LINE_SPACING = 11
# The gap between a stem and its label, in points.
_GAP = 7
# A stem that is further right than this share of the Axes has its label on the left.
_RIGHT = 0.7


def draw_stem(
    canvas: Canvas, look: Look, value: float, height: float, share: float, color: Any, *, may_be_cut: bool = False
) -> Any:
    """Add a stem and its label, and return the line. `arrange_stems` then puts them in place."""
    ax = canvas.ax
    (line,) = ax.plot([], [], color=color, marker="o", markevery=[1], markersize=5)
    (line.sticky_edges.x if look.is_vertical else line.sticky_edges.y).append(0)
    label = ax.annotate(
        f"{percent(share, 2 if share < 0.99 else 4)} at {value:.6g}",
        (0, 0),
        (0, 0),
        textcoords="offset points",
        va="center",
        color=line.get_color(),
        fontsize="small",
    )
    canvas.stems.append(Stem(line, label, value, share, height, may_be_cut, look.is_vertical))
    return line


def _drawn_height(stem: Stem, canvas: Canvas) -> float:
    return min(stem.height, canvas.tallest_stem) if stem.may_be_cut else stem.height


def _top_of(stem: Stem, canvas: Canvas) -> tuple[float, float]:
    height = _drawn_height(stem, canvas)
    return (height, stem.value) if stem.is_vertical else (stem.value, height)


def arrange_stems(canvas: Canvas) -> None:
    """Cut all the stems at one height, and stack the labels of each value, with the tallest stem's on top.

    Each new density can raise that height and move the axes, so the earlier stems are placed again too.
    """
    ax = canvas.ax
    by_value = defaultdict(list)
    for stem in canvas.stems:
        ends = np.array([(0, stem.value) if stem.is_vertical else (stem.value, 0), _top_of(stem, canvas)])
        stem.line.set_data(*ends.T)
        ax.update_datalim(ends)
        by_value[stem.value].append(stem)
    if by_value:
        ax.autoscale_view()
    for stems in by_value.values():
        stems.sort(key=lambda stem: (_drawn_height(stem, canvas), stem.share), reverse=True)
        top = _top_of(stems[0], canvas)
        is_on_right = (ax.transScale + ax.transLimits).transform(top)[0] > _RIGHT
        # The labels hang from the top of an upright stem, and stand above one that lies on its side.
        rise = _GAP + _LINE_SPACING * (len(stems) - 1) if stems[0].is_vertical else 0
        for rank, stem in enumerate(stems):
            stem.label.xy = top
            stem.label.xyann = -_GAP if is_on_right else _GAP, rise - _LINE_SPACING * rank
            stem.label.set_horizontalalignment("right" if is_on_right else "left")
