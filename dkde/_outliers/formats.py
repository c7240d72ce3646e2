"""How each column is read: as numbers, labels, dates or vectors. The first rows decide, and later ones may overrule."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._data import columns
from .._data.columns import Kind
from . import cells
from .rows import Rows


class ColumnFormat(NamedTuple):
    """How a column is read. The first rows decide it, and later ones may settle what those left open."""

    name: Hashable
    has_labels: bool = False
    is_category: bool = False  # its labels stay labels even if they are all numbers
    has_dates: bool = False
    length: int | None = None  # of each vector, in a column of vectors
    mark: str | None = None  # the decimal mark, once some text has shown it
    is_day_first: bool | None = None  # in dates such as 3/4/2024, once some text has shown it
    may_number_rows: bool = False  # it is left out if its name and its values say that it does
    why_unused: str | None = None  # set if the column is never read

    @property
    def width(self) -> int:
        """How many columns of `Rows` it fills."""
        return self.length or 1


def first_places(formats: list[ColumnFormat]) -> np.ndarray:
    """Return where each column of the table starts in its `Rows`."""
    return np.cumsum([0, *(one.width for one in formats[:-1])])


class Column(NamedTuple):
    """A column as the user gave it."""

    name: Hashable
    values: np.ndarray
    is_category: bool = False  # by its type


def _sample(values: np.ndarray) -> list[Any]:
    """Return entries from throughout a column. If those are all missing, as alternate rows may be, look further."""
    sample = values[:: columns.sampling_step(len(values))].tolist()
    if len(sample) == len(values) or columns.kind_of(sample) is not Kind.EMPTY:
        return sample
    filled = [value for value in values.tolist() if not columns.is_missing(str(value))]
    return filled[:: columns.sampling_step(len(filled))] or sample


def new_format(column: Column) -> ColumnFormat:
    """Decide how a column is read, from entries throughout it."""
    name, values, is_category = column
    if values.dtype.kind in "mM":
        return ColumnFormat(name, has_dates=True)
    if values.dtype.kind in "biuf":
        return ColumnFormat(name, has_labels=is_category, is_category=is_category)
    sample = _sample(values)
    if cells.are_dates(sample):
        return ColumnFormat(name, has_dates=True)
    kind = columns.kind_of(sample)
    if is_category or (kind.has_numbers and cells.are_codes(sample)):
        return ColumnFormat(name, has_labels=True, is_category=True)
    if kind is Kind.VECTORS and (length := columns.vector_length(values)):
        return ColumnFormat(name, length=length)
    if kind in (Kind.NUMBERS, Kind.EMPTY):
        return ColumnFormat(name)
    if example := cells.shared_unit(sample):
        return ColumnFormat(name, why_unused=columns.why_not_numbers(example))
    return ColumnFormat(name, has_labels=True)


def _are_numbers(numbers: np.ndarray, words: np.ndarray) -> bool:
    """Tell whether a column's words are rare, or stand for missing values among many different numbers."""
    if len(words) <= columns.RARE * (len(words) + len(numbers)):
        return True
    other_words = len(words) - int(np.unique(words, return_counts=True)[1].max())
    return len(np.unique(numbers)) > max(columns.FEW_VALUES, len(numbers) / 2) and len(numbers) > other_words


def following(formats: list[ColumnFormat], rows: Rows) -> list[ColumnFormat]:
    """Return the formats with each column as numbers or as labels, where some dense rows leave no doubt which it is."""
    word_counts = np.count_nonzero(rows.words, axis=0)
    found = []
    for one, place in zip(formats, first_places(formats).tolist(), strict=True):
        if not one.is_category and (one.has_labels or word_counts[place]):
            numbers, words = rows.numbers[:, place], rows.words[:, place]
            numbers, words = numbers[~np.isnan(numbers)], words[words != 0]
            if not len(numbers):
                one = one._replace(has_labels=True)
            elif one.has_labels and _are_numbers(numbers, words):
                one = one._replace(has_labels=False)
        found.append(one)
    return found
