"""Ticks for a periodic axis that runs past its bounds. Import this only once Matplotlib is known to be there."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import ticker

from .._options.bounds import Fold


class WrappedLocator(ticker.AutoLocator):
    """Puts ticks where the value that lies within the bounds is a round number."""

    def __init__(self, fold: Fold) -> None:
        super().__init__()
        self._fold = fold

    def tick_values(self, vmin: float, vmax: float) -> Any:
        fold = self._fold
        first, last = sorted((vmin, vmax))
        usual = np.asarray(super().tick_values(first, last))
        step = usual[1] - usual[0]
        if step > fold.width:
            return usual
        ticks: list[float] = []
        for turn in range(math.floor((first - fold.low) / fold.width), math.floor((last - fold.low) / fold.width) + 1):
            low, high = np.clip(np.array([first, last]) - turn * fold.width, fold.low, fold.high)
            for multiple in range(math.ceil(low / step), math.floor(high / step) + 1):
                place = multiple * step + turn * fold.width
                if not ticks or place > ticks[-1] + 0.7 * step:  # the two bounds are one place
                    ticks.append(place)
        return np.array(ticks)


class WrappedFormatter(ticker.Formatter):
    """Labels a place with the value that lies within the bounds."""

    def __init__(self, fold: Fold) -> None:
        self._fold = fold

    def __call__(self, x: float, pos: int | None = None) -> str:
        value = self._fold.inside(np.array([x], np.float64)).item()
        return self.fix_minus(f"{0 if abs(value) < 1e-12 * self._fold.width else value:.10g}")
