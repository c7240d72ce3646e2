"""Reading the bulk of a text file through Arrow, when that must give what dkde's own rules would."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import cells
from .layout import LOOKED_AT, Rows
from .notes import Notes, counted
from .separators import SPACE
from .sheet import CODE, Sheet

_NULLS = sorted({form for word in cells.MISSING for form in (word, word.upper(), word.title())} | {"NaN", "<NA>"})


class Source(NamedTuple):
    """Where a table's data is."""

    path: Path
    encoding: str
    separator: str
    lines_above: int


def _may_be_code(column: list[str]) -> bool:
    """Tell whether a column's first cells are whole numbers that have leading zeros, or that may have some later."""
    given = [cell.strip() for cell in column if not cells.is_missing(cell)]
    if not all(map(str.isdigit, given)):
        return False
    has_fixed_width = len(set(map(len, given))) == 1 and len(given[0]) > 1
    return cells.is_code(given) or has_fixed_width


def _read_table(source: Source, types: dict[str, Any], mark: str) -> Any:
    from pyarrow import csv

    encoding = "utf8" if source.encoding == "utf-8-sig" else source.encoding
    with source.path.open("rb") as file:
        is_quoted = any(b'"' in piece for piece in iter(lambda: file.read(2**22), b""))
    return csv.read_csv(
        source.path.open("rb") if source.path.suffix in (".gz", ".bz2", ".lz4", ".zst") else source.path,
        csv.ReadOptions(skip_rows=source.lines_above, column_names=list(types), encoding=encoding),
        csv.ParseOptions(delimiter=source.separator, newlines_in_values=is_quoted),
        csv.ConvertOptions(column_types=types, null_values=_NULLS, decimal_point=mark),
    )


def read(source: Source, top: Sheet, sample: Rows, notes: Notes) -> Sheet | None:
    """Return the whole sheet whose first rows are `sample`, or None if Arrow is missing or cannot read it alike."""
    try:
        import pyarrow
        from pyarrow import compute
    except ImportError:
        return None
    marks = set().union(*(cells.decimal_marks([cells.tidied(row[j]) for row in sample]) for j in top.numbers))
    if top.doubts or top.refusals or not top.numbers or marks >= {",", "."} or not source.separator.isascii():
        return None
    as_text = {j for j in range(len(top.names)) if j not in top.numbers or _may_be_code([row[j] for row in sample])}
    types = {str(j): pyarrow.string() if j in as_text else pyarrow.float64() for j in range(len(top.names))}
    try:
        columns = _read_table(source, types, "," if "," in marks else ".").columns
        sheet = Sheet(top.names, top.rows, len(columns[0]), {})
        for j, column in enumerate(columns):
            if j in top.numbers and j in as_text:
                if compute.any(compute.match_substring_regex(column, r"^0\d+$")).as_py():
                    sheet.labels[j] = CODE
                column = compute.if_else(compute.is_in(column, pyarrow.array(_NULLS)), None, column).cast("float64")
            if j in top.numbers:
                sheet.numbers[j] = column.to_numpy()
                columns[j] = None
            elif cells.is_numeric(column.take(np.arange(0, len(column), len(column) // LOOKED_AT + 1)).to_pylist()):
                return None  # its numbers start further down
    except (pyarrow.ArrowException, UnicodeError):
        return None
    return _without_empty_rows(sheet, source, notes)


def _without_empty_rows(sheet: Sheet, source: Source, notes: Notes) -> Sheet | None:
    """Leave out the rows that have only separators. Arrow cannot tell those from rows of words for no value."""
    suspects = np.isnan(next(iter(sheet.numbers.values())))
    for values in sheet.numbers.values():
        if source.separator == SPACE and np.isnan(values).any():  # it may have been two spaces in a row
            return None
        suspects &= np.isnan(values)
    if not suspects.any():
        return sheet
    with source.path.open(encoding=source.encoding, errors="replace") as file:
        lines = [line for number, line in enumerate(file) if number >= source.lines_above and line != "\n"]
    if len(lines) != sheet.count or any(lines[row].startswith("#") for row in np.flatnonzero(suspects)):
        return None
    empty = [row for row in np.flatnonzero(suspects) if not lines[row].replace(source.separator, "").strip('" \t\n')]
    if empty:
        notes.warn(f"left out {counted(len(empty), 'row')} with only empty cells")
        sheet.numbers = {j: np.delete(values, empty) for j, values in sheet.numbers.items()}
        sheet.count -= len(empty)
    return sheet
