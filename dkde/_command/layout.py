"""Finding the table among rows of text: its width, any titles, its header, and its columns of numbers."""

from __future__ import annotations

import statistics
from collections.abc import Iterable

from . import text

Rows = list[list[str]]
# Rows from which the header and the kind of each column are told, and those that count as the top of a file.
_LOOKED_AT, _TOP = 1000, 20
# The most lines that are taken for titles merely because they are short.
_MOST_TITLES = 5


def _given(cells: Iterable[str]) -> list[str]:
    return [cell for cell in cells if cell.strip().lower() not in text.MISSING]


def _is_numeric(cells: Iterable[str]) -> bool:
    given = _given(cells)
    return 2 * sum(map(text.is_number, given)) > len(given)


def numeric_columns(rows: Rows, width: int) -> list[int]:
    """Return the columns that are mostly numbers, judged on rows from throughout."""
    some = rows[:: len(rows) // _LOOKED_AT + 1]
    return [j for j in range(width) if _is_numeric(row[j] for row in some)]


def _width(rows: Rows) -> int:
    """Return the commonest length of a row, or that of a longer header: trailing empty cells may be left off."""
    usual = statistics.mode(map(len, rows[:_LOOKED_AT][::-1]))
    headers = (row for row in rows[:_TOP] if all(cell.strip() and not text.is_number(cell) for cell in row))
    return max([usual, *map(len, headers)]) if usual > 1 else usual


def _has_default_names(rows: Rows, width: int) -> bool:
    """Tell whether the first row is the column numbers that pandas writes, and unlike the rows under it."""
    counts = [cell for cell in rows[0] if cell] == list(map(str, range(width - (not rows[0][0]))))
    return width > 1 and counts and not all(cell.isdigit() for row in rows[1:] for cell in row)


def _first_data_row(rows: Rows, width: int, numeric: list[int]) -> int:
    def is_data(row: list[str]) -> bool:
        cells = _given(row[j] for j in numeric)
        return _is_numeric(cells) or (not cells and width == 1)

    first = next((i for i, row in enumerate(rows[:_LOOKED_AT]) if is_data(row)), 1)
    while first > 1 and any(text.is_number(rows[first - 1][j]) for j in numeric) and all(rows[first - 2]):
        first -= 1  # a row with a bad cell, under a header
    return first + (first < len(rows) and _has_default_names(rows[first : first + _TOP], width))


def _header_among(above: Rows, numeric: list[int]) -> int | None:
    """Return the last of the rows above the data that names most columns of numbers, unless that is a title."""
    for i, row in reversed(list(enumerate(above))):
        cells = [row[j] for j in numeric]
        if not numeric or (2 * sum(bool(cell.strip()) for cell in cells) > len(cells) and _given(cells)):
            return i if len(row) == 1 or any(cell.strip() for cell in row[1:]) else None
    return None


def cut_out_table(rows: Rows, name: str, notes: list[str]) -> list[str]:
    """Leave only the rows of data, all of one length, and return the columns' names."""
    width = _width(rows)
    short = next((i for i, row in enumerate(rows) if len(row) >= width), 0)
    if short <= _MOST_TITLES and not any(all(map(text.is_number, row)) for row in rows[:short]):
        rows[:short] = [[",".join(row)] for row in rows[:short]]  # a title may hold a comma and a year
    longer = [i for i, row in enumerate(rows) if any(cell.strip() for cell in row[width:])]
    for row in rows:
        row[width:] = []
        row += [""] * (width - len(row))
    numeric = numeric_columns(rows[min(len(rows), _LOOKED_AT) // 2 : _LOOKED_AT], width)
    first = _first_data_row(rows, width, numeric)
    header = _header_among(rows[:first], numeric)
    names, dropped = ([str(j) for j in range(width)], first) if header is None else (rows[header], header + 1)
    if wrong := [i + 1 - dropped for i in longer if i >= dropped]:
        raise ValueError(
            f"{name} has more than {width} cells in data row {wrong[0]}; quote text that holds the separator"
        )
    if titles := dropped - (header is not None):
        notes.append(f"skipped {titles} line{'s' * (titles > 1)} above the table")
    del rows[:dropped]
    return [own.strip() for own in names]
