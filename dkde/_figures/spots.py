"""Drawing a group that has no density to speak of, because a column of it has only one value, or very few."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._plots.canvas import Canvas
from .._plots.look import Look
from .._plots.stems import arrange_stems, draw_stem

# A column with at most this many values, such as a flag, is drawn as stems.
_FEW_VALUES = 3
# They must be seen this often on average, or else they are only a small sample.
_LEAST_TIMES = 4


def has_no_density(points: np.ndarray) -> bool:
    """Tell whether (n, 1) points have very few values, or (n, 2) points lie on a line along an axis."""
    if (points.min(0) == points.max(0)).any():
        return True
    if points.shape[1] > 1 or len(np.unique(points[:100])) > _FEW_VALUES:
        return False
    count = len(np.unique(points))
    return count <= _FEW_VALUES and len(points) >= _LEAST_TIMES * count


def draw_spots(canvas: Canvas, look: Look, points: np.ndarray, weights: np.ndarray, tallest: float) -> None:
    """Draw stems for one column, of which the heaviest is as tall as `tallest`, and dots for two."""
    color: Any = look.style.get("color")
    if points.shape[1] == 1:
        values, numbers = np.unique(points[:, 0], return_inverse=True)
        shares = np.bincount(numbers, weights / weights.max())
        shares = shares / shares.sum()
        for value, share in zip(values.tolist(), shares.tolist(), strict=True):
            line = draw_stem(canvas, look, value, share * (tallest / shares.max() or 1), share, color)
            color = line.get_color()
        arrange_stems(canvas)
    else:
        x, y = np.unique(points, axis=0).T
        (line,) = canvas.ax.plot(x, y, "o", color=color, markersize=4)
        canvas.cover(x, y)
    if "label" in look.style:
        line.set_label(look.style["label"])
        canvas.groups[look.style["label"]] = line
