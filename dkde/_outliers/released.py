"""A detector that release 0.3 pickled. It reads and scores rows as that release did, and never fits anything.

It has one density of the *usual* rows. A score is ``sqrt((-2 h² log K + B) / d)``, where K is the row's mean kernel
value, B is how far it violates the linear relations among the columns, and d is the number of columns that vary.
"""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from .._bandwidths.repeats import row_hashes
from .._data import columns
from .._methods.request import Request
from . import cells
from .detector import Detector, restored_generator
from .distances import answers_without, restored_density
from .formats import Column, new_format
from .rows import Rows
from .table import as_rows, read_table, require_finite, require_width, split_columns
from .thresholds import threshold

# These values are that release's, and must not change.
_NO_LABEL = frozenset(["", "--", "NA", "N/A", "<NA>", "nan", "NaN", "NaT", "None", "null"])
_MOST_LABELS = 50  # with more, a column was left out and its later labels were not recorded
_UNSEEN = 30.0  # the distance of a new value in a constant column
_CLIPPED = 6.0  # spreads, for imputing
_SWEEPS = 4  # Gauss-Seidel sweeps that impute missing coordinates from the relations
_CLIMBS = 3  # mean-shift steps that then move them to their likeliest values
_BLOCK = 2**19  # coordinates that are scored at a time


def _number(value: Any) -> float | None:
    try:
        return value.timestamp() if hasattr(value, "timestamp") else float(value)
    except (TypeError, ValueError):
        return float(value.toordinal()) * 86400 if type(value).__name__ == "date" else None


def _read_column(values: np.ndarray, labels: dict[str, int] | None) -> np.ndarray:
    if labels is None:
        numbers = columns.stored_numbers(values)
        return np.array([_number(value) for value in values.tolist()], np.float64) if numbers is None else numbers
    texts = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v).strip() for v in values.tolist()]
    return np.array([np.nan if text in _NO_LABEL else labels.get(text, len(labels)) for text in texts])


def _todays_cells(values: np.ndarray, labels: dict[str, int] | None, later: Column) -> cells.Cells:
    """Return a stored column as it would be read now. `later` is that column in some new rows."""
    if labels is not None and len(labels) > _MOST_LABELS:
        return cells.Cells(np.full(len(values), np.nan))
    if labels is not None:
        texts = [*sorted(labels, key=labels.__getitem__), ""]
        return cells.read_labels(texts[int(number)] for number in np.nan_to_num(values, nan=-1).tolist())
    if any(type(value) is datetime.date for value in later.values[:1000]):  # these were counted from the year 1
        return cells.Cells(values - 86400 * datetime.date(1970, 1, 1).toordinal())
    return cells.Cells(values)


class ReleasedDetector:
    """The calls of `Detector` that `OutlierDetector` makes, over the pickled state."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._state = {name: value for name, value in state.items() if name != "version"}
        self.names = None  # of the columns, which that release did not record
        self._labels = state["labels"]
        judge = state["judge"]
        self._knee = judge["mode"]["knee"]
        self._scales = judge["scales"]
        self._relations = judge["relations"]
        self._ids = judge["ids"] or {}
        self._density = restored_density(judge)

    def state(self) -> dict[str, Any]:
        return self._state

    @property
    def ignored(self) -> list[int]:
        return sorted(set(range(len(self._labels))) - set(self._scales["columns"].tolist()))

    def threshold(self, contamination: float | str) -> float:
        recent = self._state["recent"]
        if isinstance(contamination, str):
            return threshold(recent, contamination, 0.0, self._state["is_clean"])
        return self._state["quantiles"].get(1 - contamination) or float(np.quantile(recent, 1 - contamination))

    def _columns(self, data: Any, name: str) -> list[Column]:
        table = split_columns(data.toarray() if hasattr(type(data), "tocsr") else data, name)
        require_width(len(table), len(self._labels), name)
        return table

    def _read(self, data: Any, name: str) -> list[np.ndarray]:
        """Return a table's values in blocks of rows. A label is its number."""
        pairs = zip(self._columns(data, name), self._labels, strict=True)
        values = np.column_stack([_read_column(column.values, labels) for column, labels in pairs]).astype(np.float64)
        require_finite(values, name)
        step = _BLOCK // self._density.dims + 256
        return [values[first : first + step] for first in range(0, len(values), step)]

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """Return the rows' points. A coordinate's label is -1 for numbers, and -2 for all unseen labels."""
        labels, centres, spreads = (self._scales[field] for field in ("labels", "centres", "spreads"))
        values = values.take(self._scales["columns"], 1)
        with np.errstate(all="ignore"):
            points = (values / 2 - centres / 2) / (spreads / 2)
            points = np.where(spreads == 0, _UNSEEN * (np.abs(values - centres) > 1e-12 * np.abs(centres)), points)
            points = np.where(
                labels == -1, points, np.where(labels >= 0, values == labels, values >= centres) / spreads
            )
        points[np.isnan(values)] = np.nan
        return self._knee * np.arcsinh(points.clip(-1e300, 1e300) / self._knee)

    def _mean_shifts(self, points: np.ndarray) -> np.ndarray:
        gradients = self._density.answer(Request(points, wants_gradients=True, needs_float64=True)).means
        return gradients * self._density.bandwidth.value**2

    def _points(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' complete points, and a mask of the coordinates that were missing."""
        points = self._scaled(values)
        missing = np.isnan(points)
        rows = np.flatnonzero(missing.any(1))
        if len(rows):
            mean, axes = self._relations["mean"], self._relations["axes"]
            precision = axes @ axes.T
            gaps = missing[rows]
            offsets = np.where(gaps, 0, (points[rows] - mean).clip(-_CLIPPED, _CLIPPED))
            for _ in range(_SWEEPS):
                for j in np.flatnonzero(gaps.any(0)):
                    offsets[gaps[:, j], j] -= offsets[gaps[:, j]] @ precision[j] / precision[j, j]
            points[rows] = np.where(gaps, offsets + mean, points[rows])
            for _ in range(_CLIMBS):
                points[rows] += self._mean_shifts(points[rows]) * gaps
        return points, missing

    def _violations(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the thin axes, and the squared distance by which each point passes the limit of each."""
        mean, axes, thinness, limits = (self._relations[field] for field in ("mean", "axes", "thinness", "limits"))
        thin = thinness > 0
        excess = np.abs((points - mean) @ axes[:, thin]) - limits[thin]
        return axes[:, thin], np.square(np.maximum(excess, 0)) * thinness[thin]

    def scores(self, data: Any, name: str) -> np.ndarray:
        density = self._density
        scales = self._scales
        varying = max(len(np.unique(scales["columns"][(scales["spreads"] > 0) & (scales["labels"] != -2)])), 1)
        scores = []
        for values in self._read(data, name):
            points = self._points(values)[0]
            ids = np.array([self._ids.get(key, -1) for key in row_hashes(values).tolist()], np.int64)
            sums, is_stored = answers_without(density, Request(points), np.where(density.contents.total > 1.5, ids, -1))
            log_means = np.minimum(sums.logs - np.log(density.contents.total - is_stored), 0)
            oddness = -2 * density.bandwidth.value**2 * log_means + self._violations(points)[1].sum(1)
            scores.append(np.sqrt(oddness / varying))
        return np.concatenate(scores)

    def contributions(self, data: Any, name: str) -> np.ndarray:
        """Return shares of the squared mean shift, plus each column's part in any violations."""
        found = []
        for values in self._read(data, name):
            points, missing = self._points(values)
            offsets = points - self._relations["mean"]
            amounts = np.square(self._mean_shifts(points)) + 1e-12 * np.square(offsets) + 1e-300
            axes, violations = self._violations(points)
            for axis, squares in zip(axes.T, violations.T, strict=True):
                rows = np.flatnonzero(squares)
                pushes = np.maximum(offsets[rows] * axis * np.sign(offsets[rows] @ axis)[:, None], 0)
                amounts[rows] += pushes * (squares[rows] / pushes.sum(1))[:, None]
            shares = np.zeros(values.shape)
            np.add.at(shares.T, self._scales["columns"], (amounts * ~missing).T)
            shares[~shares.any(1)] = 1
            found.append(shares / shares.sum(1, keepdims=True))
        return np.vstack(found)

    def with_rows(self, data: Any, name: str) -> Detector:
        """Return a new detector, fitted to the stored rows and these."""
        state = self._state
        read = []
        for values, labels, later in zip(state["rows"].T, self._labels, self._columns(data, name), strict=True):
            one = new_format(later)._replace(has_labels=labels is not None, length=None, why_unused=None)
            read.append((_todays_cells(values, labels, later), one))
        rows, formats = read_table(data, name, [one for _, one in read])
        rows = Rows.stacked([as_rows(read), rows.take(slice(None))])
        return Detector(rows, formats, state["is_clean"], state["window"], restored_generator(state["rng"]))


def detector_from_state(state: dict[str, Any]) -> Detector | ReleasedDetector:
    """Return the detector in a pickle of any release."""
    return ReleasedDetector(state) if "judge" in state else Detector.from_state(state)
