"""`Regression`: a local fit that follows its rows, and chooses its scales and widths again as they change."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._options.settings import USUAL_DELTA, Settings
from .local import LocalFit, Smoother
from .rows import Rows, Scales, joined, observations, scales_of
from .widths import choose_widths

# The scales and widths are chosen again once the new rows are this share of those that they were chosen on.
_RENEWAL = 0.5


class Options(NamedTuple):
    """What the user has fixed."""

    widths: np.ndarray | None  # (d,), or None to choose them
    degree: int
    eps: float
    window: int | None
    key: int  # of the ranks

    @property
    def settings(self) -> Settings:
        return Settings(self.eps, USUAL_DELTA, 0.0, "auto", self.window)

    def newest(self, rows: Rows) -> Rows:
        """Return the rows that fit in the window."""
        return rows.take(slice(-self.window, None)) if self.window else rows


def _smoother_for(rows: Rows, options: Options) -> Smoother:
    observed = observations(rows)
    scales = scales_of(observed)
    widths = choose_widths(observed, scales, options.degree) if options.widths is None else options.widths
    return Smoother(widths, options.degree, scales).with_trend(observed)


class Regression:
    """The rows in the window, and the fit to them. A call that is refused changes nothing."""

    def __init__(self, rows: Rows, options: Options) -> None:
        self.options = options
        self._renew([rows], len(rows.weights))

    def _renew(self, batches: list[Rows], seen: int) -> None:
        rows = joined([self.options.newest(joined(batches))])  # a copy that holds on to no older row
        self._start(rows, _smoother_for(rows, self.options), seen, _RENEWAL * len(rows.weights))

    def _start(self, rows: Rows, smoother: Smoother, seen: int, rows_until_renewal: float) -> None:
        self.fit = LocalFit(rows, smoother, self.options.settings, self.options.key, seen)
        self._batches = [rows]  # the oldest may have left the window
        self._rows_until_renewal = rows_until_renewal

    def add(self, rows: Rows) -> None:
        """Add rows, in the place of the oldest if the window is full."""
        count = len(rows.weights)
        if count >= self._rows_until_renewal:
            self._renew([*self._batches, rows], self.fit.density.contents.next_id + count)
        elif count:
            self.fit.add(rows)
            self._batches.append(joined([rows]))
            self._rows_until_renewal -= count

    def state(self) -> dict[str, Any]:
        """Return plain values from which `from_state` makes the same fit."""
        smoother = self.fit.smoother
        return {
            "options": self.options._asdict(),
            "rows": self.options.newest(joined(self._batches))._asdict(),
            "scales": smoother.scales._asdict(),
            "widths": smoother.widths,
            "trend": smoother.trend,
            "seen": self.fit.density.contents.next_id,
            "rows_until_renewal": self._rows_until_renewal,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Regression:
        regression = cls.__new__(cls)
        regression.options = Options(**state["options"])
        smoother = Smoother(state["widths"], regression.options.degree, Scales(**state["scales"]), state["trend"])
        regression._start(Rows(**state["rows"]), smoother, state["seen"], state["rows_until_renewal"])
        return regression
