"""A user's table as `Rows`, and the formats by which later rows are read in the same way."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data import columns, dates
from .._data.columns import Entry, Kind
from .._data.tables import json_name, table_names, table_parts, without_index
from .._options.checks import warn
from . import cells
from .cells import Cells

_CATEGORY_TYPES = "category", "Categorical", "Enum", "dictionary"

Warn = Callable[[str], None]


class Rows(NamedTuple):
    """The cells of a table, with one column for each entry of a column of vectors. `Cells` says what they hold."""

    numbers: Any  # (n, width) float64. A sparse table stays in CSR form until rows are taken from it
    words: np.ndarray  # (n, width) int64

    @classmethod
    def of_numbers(cls, numbers: Any) -> Rows:
        """Return rows that have no word, without taking memory for the words."""
        return cls(numbers, np.broadcast_to(np.int64(0), numbers.shape))

    @classmethod
    def stacked(cls, parts: Sequence[Rows]) -> Rows:
        numbers = np.vstack([part.numbers for part in parts])
        if any(part.words.any() for part in parts):
            return cls(numbers, np.vstack([part.words for part in parts]))
        return cls.of_numbers(numbers)

    @property
    def size(self) -> int:
        """How many rows there are."""
        return len(self.words)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.numbers, np.ndarray)

    def take(self, picked: np.ndarray | slice) -> Rows:
        """Return some of the rows, as dense arrays."""
        numbers = self.numbers[picked].toarray() if self.is_sparse else self.numbers[picked]
        return Rows(numbers, self.words[picked]) if any(self.words.strides) else Rows.of_numbers(numbers)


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


def _as_array(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(
            np.ma.getmaskarray(values), np.nan, array if array.dtype.kind in "biuf" else array.astype(object)
        )
    return array


def _require_table(values: Any, name: str, axes: tuple[int, ...]) -> None:
    if values.ndim not in axes or values.dtype.kind in "cV":
        raise ValueError(f"{name} has shape {values.shape} and dtype {values.dtype}; a table of rows is accepted")
    if 0 in values.shape:
        raise ValueError(f"{name} is empty; at least one row and one column are accepted")


def split_columns(data: Any, name: str) -> list[Column]:
    """Return the columns of a table or an array. Without names, they are called by their numbers."""
    data = without_index(data)
    names = table_names(data)
    parts = [data if hasattr(data, "dtype") else np.asarray(data)] if names is None else table_parts(data)
    found = []
    for part in parts or [np.empty(0)]:
        is_category = str(getattr(part, "dtype", getattr(part, "type", ""))).startswith(_CATEGORY_TYPES)
        values = np.array(part.to_pylist(), object) if is_category and hasattr(part, "to_pylist") else _as_array(part)
        _require_table(values, name, (1, 2))
        found += [(column, is_category) for column in (values.T if values.ndim == 2 else [values])]
    titles = names if names is not None and len(names) == len(found) else range(len(found))
    return [Column(json_name(title), *column) for title, column in zip(titles, found, strict=True)]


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


def _with_dates_read(entries: list[Entry], one: ColumnFormat, warn: Warn) -> tuple[list[Entry], ColumnFormat]:
    """Return a column's entries with its dates as seconds, and its format with any order of day and month they show."""
    if one.is_day_first is None:
        is_day_first, example = dates.day_order(entry for entry in entries if isinstance(entry, str))
        if example and is_day_first is None:
            warn(f"in column {one.name!r}, dates such as {example} were taken to have the month first")
        one = one._replace(is_day_first=is_day_first)
    return cells.with_dates_read(entries, bool(one.is_day_first)), one


def _read_text(
    texts: dict[int, np.ndarray], formats: list[ColumnFormat], warn: Warn
) -> dict[int, tuple[Cells, ColumnFormat]]:
    """Read the columns of numbers or dates that are held as text or as objects. They may share a decimal mark."""
    formats = list(formats)
    entries = {j: cells.with_truths_read(columns.tidy_column(values.tolist())) for j, values in texts.items()}
    for j in texts:
        if formats[j].has_dates:
            entries[j], formats[j] = _with_dates_read(entries[j], formats[j], warn)
    counts = {j: columns.count_marks(column) for j, column in entries.items()}
    found = {}
    for j, shown in columns.choose_marks(counts).items():
        one = formats[j]._replace(mark=formats[j].mark or shown)
        if one.mark is None and "," in (counts[j].ambiguous or ""):
            warn(f"in column {one.name!r}, the comma of {counts[j].ambiguous} was taken to mark thousands")
        read, unreadable = cells.read_numbers(entries[j], one.mark or ".")
        if unreadable:
            warn(
                f"column {one.name!r} holds {'dates' if one.has_dates else 'numbers'}, but has text such as "
                f"{columns.examples(unreadable)} in {unreadable.total():,} of {len(entries[j]):,} cells. Such a cell "
                "counts as missing, and makes its row odd if text is rare in that column"
            )
        found[j] = read, one
    return found


def read_columns(
    table: list[Column], formats: list[ColumnFormat], warn: Warn = warn
) -> list[tuple[Cells, ColumnFormat]]:
    """Return each column's cells, and its format with whatever these cells have settled."""
    found = {}
    for j, (column, one) in enumerate(zip(table, formats, strict=True)):
        if one.why_unused:
            found[j] = Cells(np.full(len(column.values), np.nan)), one
        elif one.length:
            found[j] = Cells(columns.read_vectors(column.values, one.length, f"column {column.name!r}")), one
        elif (numbers := columns.stored_numbers(column.values)) is not None:
            found[j] = Cells(numbers), one
        elif one.has_labels:
            found[j] = cells.read_labels(column.values.tolist()), one
    found |= _read_text({j: column.values for j, column in enumerate(table) if j not in found}, formats, warn)
    return [found[j] for j in range(len(table))]


def as_rows(read: list[tuple[Cells, ColumnFormat]]) -> Rows:
    """Put columns side by side."""
    formats = [one for _, one in read]
    shape = len(read[0][0].numbers), sum(one.width for one in formats)
    rows = Rows.of_numbers(np.empty(shape, order="F"))
    if any(column.words is not None for column, _ in read):
        rows = rows._replace(words=np.zeros(shape, np.int64, order="F"))
    for (column, one), place in zip(read, first_places(formats).tolist(), strict=True):
        rows.numbers[:, place : place + one.width] = column.numbers.reshape(shape[0], -1)
        if column.words is not None:
            rows.words[:, place] = column.words
    return rows


def require_width(found: int, fitted: int, name: str) -> None:
    """Refuse a table whose number of columns is not the fitted one."""
    if found != fitted:
        raise ValueError(f"{name} has {found} columns; the {fitted} that were fitted are accepted")


def require_finite(numbers: Any, name: str) -> None:
    """Refuse an infinite cell in a dense or a CSR table."""
    is_dense = isinstance(numbers, np.ndarray)
    infinite = np.argwhere(np.isinf(numbers if is_dense else numbers.data))
    if len(infinite):
        first = infinite[0]
        row, place = (
            first if is_dense else (numbers.indptr.searchsorted(first[0], "right") - 1, numbers.indices[first[0]])
        )
        raise ValueError(f"{name} has inf in row {row}, column {place}; numbers, text and missing cells are accepted")


def _table_format(column: Column, before: ColumnFormat | None) -> ColumnFormat:
    """Return a new format for a column of a table in memory. It must fill as many columns as the one `before`."""
    one = new_format(column)
    one = one._replace(may_number_rows=isinstance(one.name, str) and not one.has_dates and not one.length)
    return one if before is None or one.width == before.width else before


def read_table(
    data: Any, name: str, formats: list[ColumnFormat] | None = None, empty: Collection[int] = ()
) -> tuple[Rows, list[ColumnFormat]]:
    """Read a table by the `formats` of earlier rows, or by new ones. Also return them as these rows leave them.

    The columns that are numbered in `empty` have no value among the earlier rows, so they get new formats.
    """
    if hasattr(type(data), "tocsr"):
        _require_table(data, name, (2,))
        rows = Rows.of_numbers(data.tocsr().astype(np.float64))
        formats = formats or [ColumnFormat(j) for j in range(data.shape[1])]
        require_width(data.shape[1], sum(one.width for one in formats), name)
    else:
        table = split_columns(data, name)
        formats = formats or [_table_format(column, None) for column in table]
        require_width(len(table), len(formats), name)
        formats = [_table_format(table[j], one) if j in empty else one for j, one in enumerate(formats)]
        read = read_columns(table, formats)
        rows, formats = as_rows(read), [one for _, one in read]
    require_finite(rows.numbers, name)
    return rows, formats


def _are_numbers(numbers: np.ndarray, words: np.ndarray) -> bool:
    """Tell whether a column's words are rare, or stand for missing values among many different numbers."""
    if len(words) <= columns.RARE * (len(words) + len(numbers)):
        return True
    other_words = len(words) - np.unique(words, return_counts=True)[1].max()
    return len(np.unique(numbers)) > max(columns.FEW_VALUES, len(numbers) / 2) and len(numbers) > other_words


def following(formats: list[ColumnFormat], rows: Rows) -> list[ColumnFormat]:
    """Return the formats with each column as numbers or as labels, where some dense rows leave no doubt which it is."""
    has_words = np.count_nonzero(rows.words, axis=0)
    found = []
    for one, place in zip(formats, first_places(formats).tolist(), strict=True):
        if not one.is_category and (one.has_labels or has_words[place]):
            numbers, words = rows.numbers[:, place], rows.words[:, place]
            numbers, words = numbers[~np.isnan(numbers)], words[words != 0]
            if not len(numbers):
                one = one._replace(has_labels=True)
            elif one.has_labels and _are_numbers(numbers, words):
                one = one._replace(has_labels=False)
        found.append(one)
    return found
