"""`Sheet`, which every reader returns, and how rows of text become one."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._data import columns
from .._data.columns import Entry, Kind
from .layout import Layout, Rows, is_blank, kinds_of, padded, skip_rows
from .notes import Notes, counted
from .separators import shown
from .stacked import table_starts


class Overrides(NamedTuple):
    """What the user has said about a file. None leaves a choice to be guessed."""

    separator: str | None = None
    header: int | None = None  # its line, from 1; 0 for none
    encoding: str | None = None
    sheet: str | None = None  # its name in a workbook


class StoredNumber(str):
    """The text of a number that a workbook stores as such. Its decimal mark is a point, whatever text entries use."""


@dataclass
class Sheet:
    """A table that was read from a file: its rows as they were written, and its columns of numbers as floats.

    The dictionaries and the set refer to columns by position.
    """

    names: list[str]
    rows: Callable[[], Iterable[Sequence[Any]]]  # each call starts again from the first row
    count: int  # of rows
    numbers: dict[int, np.ndarray] = field(default_factory=dict)  # (count,), with NaN where an entry is not a number
    identifiers: dict[int, str] = field(default_factory=dict)  # why a column's numbers identify rather than measure
    warnings: dict[int, str] = field(default_factory=dict)  # to show if the column is used
    errors: dict[int, str] = field(default_factory=dict)  # to raise if the column is used
    unreadable: dict[int, list[str]] = field(default_factory=dict)  # the texts among a column's numbers
    categories: set[int] = field(default_factory=set)  # columns in `numbers` that are better read as labels
    vectors: dict[int, np.ndarray] = field(default_factory=dict)  # (count, length) for each column of lists


# The reasons in `Sheet.identifiers` for a column such as one of postal codes, and for a pandas index.
CODE = "it has leading zeros, as a code does"
INDEX = "it is the table's index"
# The names of the columns that the command adds, and those that a later run gives them.
_ADDED = re.compile(r"(outlier_(score|rank|column)|log_density)(_before(_\d+)?)?")


def is_comment(row: list[str], width: int) -> bool:
    """Tell whether a row among the data, in a table of `width` columns, is a comment.

    A row that starts with "#" may also be data, whose first entry is a colour such as "#ff0000" or an error such as
    "#N/A". It is kept if it starts with such an error. It is also kept if it has the table's width and holds a number,
    unless the "#" stands alone.
    """
    if not row[0].startswith(("#", "```")) or not columns.is_word(row[0]):
        return False
    if row[0].startswith("`"):  # the fence that closes a table which was copied from Markdown
        return row[0].strip() == "```" and is_blank(row[1:])
    return len(row) != width or row[0] == "#" or not any(map(columns.is_number, row))


def note_blank_rows(count: int, notes: Notes) -> None:
    """Warn that `count` blank rows were left out, if any were."""
    if count:
        notes.warn(f"left out {counted(count, 'row')} with only empty cells")


def body_rows(rows: Iterable[list[str]], layout: Layout, name: str, notes: Notes) -> Iterator[list[str]]:
    """Yield the rows of data below the header, each padded to the table's width.

    Blank rows and comments are left out, and are noted after the last row. Errors call the file by `name`.
    """
    width = len(layout.names)
    rows = iter(rows)
    skip_rows(rows, layout.skipped)
    blanks = comments = count = 0
    for row in rows:
        if is_blank(row):
            # A line such as ",," stands for a row without values, so the user hears of it. An empty line is only
            # spacing, and so is a line of spaces unless the table has a single column.
            if len(row) > 1 or len(row) == width:
                blanks += 1
        elif is_comment(row, width):
            comments += 1
        else:
            count += 1
            surplus = "".join(row[width:]).strip()
            if surplus and not surplus.startswith("#"):
                raise ValueError(
                    f"{name} has more than {width} cells in data row {count}; "
                    "quote text that holds the separator, or give --separator or --header"
                )
            yield padded(row, width)
    note_blank_rows(blanks, notes)
    if comments:
        notes.warn(f"left out {counted(comments, 'comment line')} among the rows")


def data_rows(rows: Rows, layout: Layout, name: str, notes: Notes) -> Rows:
    """Return the rows of data of the first table in `rows`, and note any other table below it."""
    filled = (i for i, row in enumerate(rows) if not is_blank(row))
    first = next(itertools.islice(filled, layout.skipped, None), len(rows))
    end = next((start for start in table_starts(rows) if start > first), len(rows))
    found = list(body_rows(itertools.islice(rows, end), layout, name, notes))
    if end < len(rows):
        start = ", ".join(filter(None, rows[end]))[:60]
        notes.warn(f"left out another table below, which starts with {start!r}; --header chooses it")
    return found


def added_columns(names: list[str]) -> list[int]:
    """Return the columns that an earlier run of the ``dkde`` command added.

    A user's own column may be called "log_density" too, so that name counts only among the last columns.
    """
    is_added = [bool(_ADDED.fullmatch(name)) for name in names]
    return [j for j, name in enumerate(names) if is_added[j] and (name.startswith("outlier") or all(is_added[j:]))]


def _guess_mark(
    sheet: Sheet, j: int, entries: list[Entry], example: str, separator: str, separator_is_given: bool
) -> str:
    """Guess the decimal mark of column `j` when nothing in the file shows it, and record a warning or an error.

    `example` is an ambiguous entry such as "1,234". A file that is split at semicolons usually has decimal commas.
    """
    about = f"in column {sheet.names[j]!r}, the {'comma' if ',' in example else 'point'} of {example}"
    if "," not in example:
        if separator == ";" or (separator == "\t" and any(str(entry).isdigit() for entry in entries)):
            sheet.warnings[j] = f"{about} was read as a decimal point; if it marks thousands, save the file without it"
        return "."
    meaning = "decimals" if separator == ";" else "thousands"
    if separator_is_given:
        sheet.warnings[j] = f"{about} was taken to mark {meaning}"
    else:
        sheet.errors[j] = (
            f"the file is ambiguous: {about} may mark decimals or thousands; "
            f"--separator {shown(separator)} takes it to mark {meaning}"
        )
    return "," if separator == ";" else "."


def add_numbers(sheet: Sheet, values: dict[int, Iterable[Any]], separator: str, separator_is_given: bool) -> None:
    """Parse columns of numbers that are written as text, given by position in `values`, and add them to a sheet."""
    tidy = {j: columns.tidy_column(column) for j, column in values.items()}
    counts = {j: columns.count_marks(entries) for j, entries in tidy.items()}
    added = added_columns(sheet.names)  # these have decimal points, whatever the user's columns have
    marks = columns.choose_marks({j: count for j, count in counts.items() if j not in added})
    marks |= columns.choose_marks({j: count for j, count in counts.items() if j in added})
    for j, entries in tidy.items():
        points, commas, ambiguous = counts[j]
        mark = marks[j]
        if points and commas:
            sheet.errors[j] = (
                f"the file is ambiguous: column {sheet.names[j]!r} has both points and commas, which may mark decimals "
                "or thousands; write them one way, or leave it out with --columns"
            )
        elif ambiguous and mark is None:
            mark = _guess_mark(sheet, j, entries, ambiguous, separator, separator_is_given)
        elif ambiguous and mark == "," and "." in ambiguous and not commas:
            sheet.warnings[j] = (
                f"in column {sheet.names[j]!r}, the point of {ambiguous} was taken to mark thousands, "
                "because other columns have decimal commas"
            )
        sheet.numbers[j], unreadable = columns.read_numbers(entries, mark or ".")
        if unreadable:
            sheet.unreadable[j] = list(unreadable)
        if columns.is_code(entries):
            sheet.identifiers[j] = CODE


def sheet_of(names: list[str], rows: Rows, separator: str, separator_is_given: bool) -> Sheet:
    """Return the sheet for rows of text, with its columns of numbers found and parsed."""
    sheet = Sheet(names, lambda: rows, len(rows))
    kinds = kinds_of(rows, len(names))
    sheet.categories = {j for j, kind in enumerate(kinds) if kind is Kind.NUMBERED_LABELS}
    values: dict[int, Iterable[Any]] = {
        j: [float(row[j]) if type(row[j]) is StoredNumber else row[j] for row in rows]
        for j, kind in enumerate(kinds)
        if kind.has_numbers
    }
    add_numbers(sheet, values, separator, separator_is_given)
    return sheet
