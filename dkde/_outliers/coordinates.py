"""Turning rows into points whose coordinates all spread about equally, whatever their columns' units.

Each column gives a *value* coordinate, in spreads from its centre, and a *rank* coordinate, which is the normal score
of its rank. The first shows how far out a value is. The second shows the detail where a skewed column's values crowd
together. A column of labels has its label's rarity for both, and *code* coordinates that tell its common labels apart.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._data.columns import why_row_numbers
from .formats import ColumnFormat, first_places
from .labels import Labels, fit_labels, label_keys
from .numeric import Numbers, compressed, fit_numbers
from .rows import Rows

# A column of labels is taken for ids or free text if it has more distinct ones than this share of its cells,
_ID_SHARE = 0.9
# and more than this, since a stream's first few rows may well all differ.
_FEW_LABELS = 10

# Why a column that has no value is left out.
EMPTY = "it is empty"


def why_unused(numbers: np.ndarray, words: np.ndarray, one: ColumnFormat) -> str | None:
    """Return why one column of `Rows` has no coordinates, or None if it has."""
    if one.why_unused:
        return one.why_unused
    keys, is_given = label_keys(numbers, words)
    if not is_given.any():
        return EMPTY
    if not one.has_labels:
        return why_row_numbers(str(one.name), numbers) if one.may_number_rows else None
    if len(np.unique(keys[is_given])) > max(_ID_SHARE * is_given.sum(), _FEW_LABELS):
        return "nearly every row has a label of its own, as in a column of ids or free text"
    return None


def _fit_column(numbers: np.ndarray, words: np.ndarray, one: ColumnFormat) -> Numbers | Labels:
    if not one.has_labels:
        return fit_numbers(numbers, int(np.count_nonzero(words)))
    keys, is_given = label_keys(numbers, words)
    return fit_labels(*np.unique(keys[is_given], return_counts=True))


class Coordinates:
    """The coordinates of all the columns in use. A point lists all its values, then its ranks, and then its codes."""

    def __init__(self, columns: dict[int, Numbers | Labels], ignored: dict[int, str]) -> None:
        self.columns = columns  # by their places in `Rows`
        self.ignored = ignored  # why each column of the table that takes no part is left out
        self.places = np.array(list(columns), np.intp)
        self.varying = max(sum(column.varies for column in columns.values()), 1)
        self.word_distances = compressed(np.array([getattr(one, "word_distance", 0.0) for one in columns.values()]))
        steps = [column.step for column in columns.values() if column.varies] or [0.0]
        self.steps = compressed(np.array(steps)) / math.sqrt(self.varying)  # as distances between rows
        lengths = [column.codes.shape[1] if isinstance(column, Labels) else 0 for column in columns.values()]
        self.owners = np.r_[self.places, self.places, self.places.repeat(lengths)]  # the place of each coordinate

    @classmethod
    def fit(cls, rows: Rows, formats: list[ColumnFormat]) -> Coordinates:
        """Return the coordinates of some dense rows. Refuse them if no column is of use."""
        columns: dict[int, Numbers | Labels] = {}
        ignored = {}
        for j, (one, first) in enumerate(zip(formats, first_places(formats).tolist(), strict=True)):
            cells = {p: (rows.numbers[:, p], rows.words[:, p]) for p in range(first, first + one.width)}
            reasons = {place: why_unused(*cells[place], one) for place in cells}
            columns |= {place: _fit_column(*cells[place], one) for place in cells if not reasons[place]}
            if all(reasons.values()):
                ignored[j] = str(reasons[first])
        if not columns:
            # With nothing else to judge by, numbers that looked like ids or codes must be what the user meant.
            as_numbers = [
                one._replace(has_labels=False, may_number_rows=False)
                if np.isfinite(rows.numbers[:, first]).any()
                else one
                for one, first in zip(formats, first_places(formats).tolist(), strict=True)
            ]
            if as_numbers != formats:
                return cls.fit(rows, as_numbers)
            raise ValueError(f"no column can be judged; column {formats[0].name!r} cannot because {ignored[0]}")
        return cls(columns, ignored)

    def points(self, rows: Rows) -> np.ndarray:
        """Return the points of some dense rows, with NaN in the coordinates of a missing cell."""
        count = len(self.columns)
        points = np.empty((len(self.owners), rows.size))
        next_code = 2 * count
        with np.errstate(over="ignore"):
            for j, (place, column) in enumerate(self.columns.items()):
                if isinstance(column, Numbers):
                    points[j], points[count + j] = column.coordinates(rows.numbers[:, place])
                else:
                    values, codes = column.coordinates(rows.numbers[:, place], rows.words[:, place])
                    points[j] = points[count + j] = values
                    points[next_code : next_code + codes.shape[1]] = codes.T
                    next_code += codes.shape[1]
        return points.T

    def differs_from(self, other: Coordinates, factor: float) -> bool:
        """Tell whether other columns are in use, or some column's spread differs by more than a factor.

        A column that is nearly all one value is not compared, since a single row can double its spread.
        """
        if self.columns.keys() != other.columns.keys():
            return True
        for one, two in zip(self.columns.values(), other.columns.values(), strict=True):
            if type(one) is not type(two):
                return True
            if isinstance(one, Numbers) and isinstance(two, Numbers) and (one.middle or two.middle):
                least, most = sorted([one.spread * abs(one.size), two.spread * abs(two.size)])
                if most > factor * least:
                    return True
        return False

    def state(self) -> dict[str, Any]:
        """Return the state as built-in values and arrays, for a pickle."""
        return {"columns": {place: one._asdict() for place, one in self.columns.items()}, "ignored": self.ignored}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Coordinates:
        columns = {place: Labels(**one) if "keys" in one else Numbers(**one) for place, one in state["columns"].items()}
        return cls(columns, state["ignored"])
