"""`Detector`: it keeps the rows seen so far, a `Scorer` fitted to them, and recent scores for the threshold."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._methods.request import Report, no_progress
from .._options.checks import warn
from . import cautions
from .coordinates import EMPTY, Coordinates
from .formats import ColumnFormat, first_places, following
from .rows import Rows
from .scorer import MOST_SCORES, Scorer
from .table import Warn, read_table
from .thresholds import MARGIN, threshold

# Without a window, at most this many rows are kept, by `is_clean`. Clean rows are judged by their nearest neighbours.
_MOST_ROWS = {False: 2**14, True: 2**17}
# A table with more columns than this keeps fewer rows in proportion, down to the second figure.
_WIDE, _FEWEST_KEPT = 512, 256
# The scorer is fitted again when the new rows number this share of the fitted ones.
_REFIT_SHARE = 0.5
# Each time that this share of the rows is new, the threshold is worked out again and a window is checked for a change.
_CHECKED_SHARE = 0.02
# A window has changed if a column's spread is this many times larger or smaller than at the last fit.
_CHANGED_SPREAD = 1.5
# A stream has also changed if the new rows that outscore 99% of the fitted ones number this share of them, and ten.
_SURPRISES_SHARE, _FEWEST_SURPRISES = 0.05, 10
# A recent score is outdated if it is this many times the same row's score after a new fit.
_OUTDATED = 2.0


class Detector:
    """The implementation behind `outlier_scores`, `OutlierDetector` and the command. Odder rows score higher.

    `rows` and `formats` are what `read_table` returns. `is_clean` says that the rows hold no outliers.
    """

    def __init__(
        self,
        rows: Rows,
        formats: list[ColumnFormat],
        is_clean: bool,
        window: int | None,
        rng: np.random.Generator,
        report: Report = no_progress,
        warn: Warn = warn,
    ) -> None:
        self.formats = formats
        self._is_clean = is_clean
        self._window = window
        self._rng = rng
        self._rate = 1.0  # the probability that a new row is kept
        rows = rows if window is None else rows.take(slice(-window, None))
        kept = self._sampled(rows)
        scores = self._fit(kept, kept if rows.is_sparse else rows)
        if is_clean or len(scores) == rows.size:
            report(rows.size)
        else:
            scores = self.scorer.scores(rows, report)
        self._restart(scores)
        cautions.of_fit(self.scorer.coordinates, self.formats, None, warn)
        cautions.of_empty_rows(rows, self.scorer.coordinates, warn)

    def _sampled(self, rows: Rows) -> Rows:
        """Return a dense copy of the rows that are kept: all of a window, and otherwise a sample if they are many."""
        width = rows.words.shape[1]
        most = max(_MOST_ROWS[self._is_clean] * _WIDE // max(width, _WIDE), _FEWEST_KEPT)
        if self._window is not None or rows.size <= most:
            return rows.take(np.arange(rows.size))
        self._rate *= most / rows.size
        return rows.take(self._rng.choice(rows.size, most, replace=False))

    def _fit(self, kept: Rows, described: Rows) -> np.ndarray:
        """Fit the `kept` rows, in coordinates that suit the `described` ones, and return their scores."""
        self.formats = following(self.formats, described)
        coordinates = Coordinates.fit(described, self.formats)
        self.scorer, scores = Scorer.fit(kept, coordinates, self._is_clean, self._window, self._rng)
        self._rows = [kept]
        self._fitted = kept.size
        self._new = 0
        self._surprising = float(np.quantile(self._known(scores), 0.99)) * (1 + MARGIN)
        self._surprises = 0
        return scores

    def _restart(self, scores: np.ndarray) -> None:
        """Replace the recent scores, which set the threshold."""
        self._recent = scores
        self._thresholds: dict[float | str, float] = {}
        self._unchecked = 0

    def _known(self, scores: np.ndarray) -> np.ndarray:
        """Return the scores of the rows that have a value. Those without one must not shift a quantile."""
        known = scores[~np.isnan(scores)]
        return known if len(known) else np.array([self.scorer.typical_score])

    @property
    def fitted_scores(self) -> np.ndarray:
        """Straight after the fit of mixed rows, the scores of all of them, or of those in the window."""
        return np.nan_to_num(self._recent, nan=self.scorer.typical_score)

    @property
    def names(self) -> list[Hashable]:
        """The names of the columns, or their numbers."""
        return [one.name for one in self.formats]

    @property
    def ignored(self) -> list[int]:
        """The numbers of the columns that take no part."""
        return list(self.scorer.coordinates.ignored)

    def threshold(self, contamination: float | str) -> float:
        """Return the score above which a row is flagged."""
        if contamination not in self._thresholds:
            scores = self._known(self._recent)
            self._thresholds[contamination] = threshold(scores, contamination, self.scorer.step_score, self._is_clean)
        return self._thresholds[contamination]

    def _latest(self, new: Rows) -> Rows:
        """Return the kept rows with some new ones, without any that would have left the window."""
        rows = Rows.stacked([*self._rows, new])
        return rows if self._window is None else rows.take(slice(-self._window, None))

    def _has_changed(self, rows: Rows) -> bool:
        """Tell whether the latest rows need other coordinates than the fitted ones. Refuse them if they have none."""
        coordinates = Coordinates.fit(rows, following(self.formats, rows))
        return coordinates.differs_from(self.scorer.coordinates, _CHANGED_SPREAD)

    def with_rows(self, data: Any, name: str) -> Detector:
        """Return the detector with more rows, to use in place of this one. Refused rows leave this one as it was."""
        empty = [j for j, reason in self.scorer.coordinates.ignored.items() if reason == EMPTY]
        rows, formats = read_table(data, name, self.formats, empty)
        grown = copy.copy(self)
        grown.formats = formats
        grown._rng = restored_generator(self._rng.bit_generator.state)
        picked = np.flatnonzero(grown._rng.random(rows.size) < self._rate) if self._rate < 1 else np.arange(rows.size)
        if len(picked):
            grown._add(rows.take(picked[-(self._window or len(picked)) :]))
        if grown.scorer is not self.scorer:
            cautions.of_fit(grown.scorer.coordinates, grown.formats, self.scorer.coordinates, warn)
        return grown

    def _add(self, rows: Rows) -> None:
        """Add dense rows. Each is scored before it is stored, so that the threshold reflects how unseen rows score."""
        is_refit_due = self._new + rows.size >= _REFIT_SHARE * self._fitted
        is_check_due = self._unchecked + rows.size >= _CHECKED_SHARE * self._fitted
        is_sliding = self._fitted == self._window and rows.size < self._fitted
        has_changed = self._window and (is_refit_due or is_check_due) and self._has_changed(self._latest(rows))
        if has_changed or (is_refit_due and not is_sliding):  # earlier scores then say little of later ones
            self._restart(self._fit_again(self._latest(rows)))
            return

        arrivals = self.scorer.arrivals(rows)
        kept = min(self._window or MOST_SCORES, MOST_SCORES)
        self._recent = np.concatenate([self._recent[-kept:], arrivals.scores])[-kept:]
        self._new += rows.size
        self._surprises += int(np.count_nonzero(arrivals.scores > self._surprising))
        if is_refit_due or self._surprises >= max(_SURPRISES_SHARE * self._fitted, _FEWEST_SURPRISES):
            scores = self._fit_again(self._latest(rows))
            # The first rows of a new kind were odd when they came. Now that it is usual, they must not raise the bar.
            self._restart(np.where(self._recent > _OUTDATED * scores, scores, self._recent) if is_sliding else scores)
            return

        self.scorer.store(arrivals)
        self._rows.append(rows)
        self._unchecked += rows.size
        if is_check_due:  # the same scores, with the thresholds forgotten
            self._restart(self._recent)

    def _fit_again(self, rows: Rows) -> np.ndarray:
        kept = self._sampled(rows)
        return self._fit(kept, kept)

    def _read(self, data: Any, name: str) -> Rows:
        """Read rows that are to be scored but not added, in the formats of the fitted columns."""
        rows = read_table(data, name, self.formats)[0]
        cautions.of_empty_rows(rows, self.scorer.coordinates)
        cautions.of_swamping_columns(rows, self.scorer.coordinates, self.formats)
        return rows

    def scores(self, data: Any, name: str) -> np.ndarray:
        """Return the scores of a table's rows."""
        return np.nan_to_num(self.scorer.scores(self._read(data, name)), nan=self.scorer.typical_score)

    def contributions(self, data: Any, name: str) -> np.ndarray:
        """Return each column's share of what makes each row of a table odd."""
        return self.contributions_of(self._read(data, name))

    def contributions_of(self, rows: Rows, report: Report = no_progress) -> np.ndarray:
        """Return each column's share of what makes each row odd. A column of vectors has one share."""
        return np.add.reduceat(self.scorer.contributions(rows, report), first_places(self.formats), axis=1)

    def state(self) -> dict[str, Any]:
        """Return the state as built-in values and arrays, for a pickle."""
        rows = Rows.stacked(self._rows)
        return {
            "formats": [one._asdict() for one in self.formats],
            "is_clean": self._is_clean,
            "window": self._window,
            "rng": self._rng.bit_generator.state,
            "numbers": rows.numbers,
            "words": rows.words if rows.words.any() else None,
            "counts": (self._rate, self._fitted, self._new, self._unchecked, self._surprising, self._surprises),
            "recent": self._recent,
            "thresholds": self._thresholds,
            "scorer": self.scorer.state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Detector:
        self = object.__new__(cls)
        self.formats = [ColumnFormat(**one) for one in state["formats"]]
        self._is_clean = state["is_clean"]
        self._window = state["window"]
        self._rng = restored_generator(state["rng"])
        numbers, words = state["numbers"], state["words"]
        self._rows = [Rows.of_numbers(numbers) if words is None else Rows(numbers, words)]
        self._rate, self._fitted, self._new, self._unchecked, self._surprising, self._surprises = state["counts"]
        self._recent = state["recent"]
        self._thresholds = dict(state["thresholds"])
        self.scorer = Scorer.from_state(state["scorer"])
        return self


def restored_generator(state: Mapping[str, Any]) -> np.random.Generator:
    """Return a generator in a pickled state."""
    rng = np.random.Generator(np.random.PCG64())
    rng.bit_generator.state = state
    return rng
