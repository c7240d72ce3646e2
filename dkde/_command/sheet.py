"""A user's file as a table, and how rows of text become one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from . import cells
from .layout import Layout, Rows, numeric_columns, padded
from .notes import Notes, counted
from .separators import shown


class Reading(NamedTuple):
    """The flags that overrule guesses."""

    separator: str | None = None
    header: int | None = None  # its line, from 1; 0 for none
    encoding: str | None = None


@dataclass
class Sheet:
    """A file's rows, with its columns of numbers by their place. NaN stands for a cell that is no number."""

    names: list[str]
    rows: Callable[[], Iterable[Sequence[Any]]]  # goes through them anew
    count: int
    numbers: dict[int, np.ndarray]
    labels: dict[int, str] = field(default_factory=dict)  # why a column of numbers is no measurement
    doubts: dict[int, str] = field(default_factory=dict)  # what to say if a column is used
    refusals: dict[int, str] = field(default_factory=dict)  # why a column cannot be used


CODE = "it has leading zeros, as a code does"


class BodyRows:
    """Passes on the rows of data, all of one length, and counts those that are left out."""

    def __init__(self, layout: Layout, name: str) -> None:
        self._width = len(layout.names)
        self._skipped = layout.skipped
        self._name = name
        self.empty = self.comments = 0

    def _is_comment(self, row: list[str]) -> bool:
        if not row[0].startswith("#") or not cells.is_word(row[0]):
            return False
        return len(row) != self._width or row[0] == "#" or not any(map(cells.is_number, row))

    def of(self, rows: Iterable[list[str]]) -> Iterator[list[str]]:
        above = self._skipped
        count = 0
        for row in rows:
            if not (row and (row[0].strip() or "".join(row).strip())):
                self.empty += bool(row) and not above and (len(row) > 1 or self._width == 1)
            elif above:
                above -= 1
            elif self._is_comment(row):
                self.comments += 1
            else:
                count += 1
                rest = "".join(row[self._width :]).strip()
                if rest and not rest.startswith("#"):
                    raise ValueError(
                        f"{self._name} has more than {self._width} cells in data row {count}; "
                        "quote text that holds the separator, or give --separator or --header"
                    )
                yield padded(row, self._width)

    def report(self, notes: Notes) -> None:
        if self.empty:
            notes.warn(f"left out {counted(self.empty, 'row')} with only empty cells")
        if self.comments:
            notes.warn(f"left out {counted(self.comments, 'comment line')} among the rows")


def _settle_mark(sheet: Sheet, j: int, column: list[str], separator: str, is_given: bool) -> str:
    """Return the decimal mark of a column whose cells could all have either, and record the doubt."""
    example = next(cell for cell in column if cells.decimal_marks([cell]) == {"?"})
    about = f"in column {sheet.names[j]!r}, the {'comma' if ',' in example else 'point'} of {example}"
    if "," not in example:
        if separator == ";" or (separator == "\t" and any(cell.isdigit() for cell in column)):
            sheet.doubts[j] = f"{about} was read as a decimal point; if it marks thousands, save the file without it"
        return "."
    meaning = "decimals" if separator == ";" else "thousands"
    if is_given:
        sheet.doubts[j] = f"{about} was taken to mark {meaning}"
    else:
        sheet.refusals[j] = (
            f"the file is ambiguous: {about} may mark decimals or thousands; "
            f"--separator {shown(separator)} takes it to mark {meaning}"
        )
    return "," if separator == ";" else "."


def sheet_of(names: list[str], rows: Rows, separator: str, is_given: bool) -> Sheet:
    """Find and read the columns of numbers. `is_given` says whether the user named the separator."""
    sheet = Sheet(names, lambda: rows, len(rows), {})
    columns = {j: [cells.tidied(row[j]) for row in rows] for j in numeric_columns(rows, len(names))}
    marks = {j: cells.decimal_marks(column) for j, column in columns.items()}
    everywhere = set().union(*marks.values()) - {"?"}
    for j, column in columns.items():
        known = marks[j] - {"?"}
        if len(known) > 1:
            sheet.refusals[j] = (
                f"the file is ambiguous: column {names[j]!r} has both points and commas, which may mark decimals or "
                "thousands; write them one way, or leave it out with --columns"
            )
        elif "?" in marks[j]:
            known = known or everywhere
            if len(known) != 1:
                known = {_settle_mark(sheet, j, column, separator, is_given)}
        sheet.numbers[j] = cells.to_numbers(column, "," if known == {","} else ".")
        if cells.is_code(column):
            sheet.labels[j] = CODE
    return sheet
