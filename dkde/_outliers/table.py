"""Reading a user's table into `Rows`, by the formats of its columns."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from .._data import columns, dates
from .._data.columns import Entry
from .._data.tables import json_name, table_names, table_parts, without_index
from .._options.checks import warn
from . import cells
from .cells import Cells
from .formats import Column, ColumnFormat, first_places, new_format
from .rows import Rows

_CATEGORY_TYPES = "category", "Categorical", "Enum", "dictionary"

Warn = Callable[[str], None]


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
