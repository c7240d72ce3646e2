"""Choosing the columns and the rows of a sheet that are used."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.columns import examples, is_missing, is_quantity, why_not_numbers, why_row_numbers
from .._data.tables import Columns, column_numbers
from .._files.notes import Notes
from .._files.sheet import Sheet, added_columns

# With fewer rows above it, a last row may equal their total by chance.
_FEWEST_TOTALLED = 5
# Usual names for a column of dates.
_DATE_NAME = re.compile(r"date|day|time|when|created|updated|datum|fecha", re.IGNORECASE)
# A spreadsheet's day numbers for 1950 and 2050.
_DAYS = 18_264, 54_789
# A column whose spread is this many times that of every other gets a warning.
_DOMINANT_SPREAD = 100
# About how many rows the spreads are estimated from.
_LOOKED_AT = 10_000
# Rows that are enough to show what a column looks like.
_TOP = 20


class Selection(NamedTuple):
    """The part of a sheet that is used."""

    columns: list[int]
    names: list[str]
    points: np.ndarray
    kept: np.ndarray  # a mask of the rows that the points come from
    weights: np.ndarray | None


def places_of(words: str, names: list[str], flag: str) -> list[int]:
    """Return the columns that a flag lists, by name or else by number."""
    listed = [word.strip() for word in ([words] if words in names else words.split(","))]
    listed = [word if word in names else word.lstrip("# ") for word in listed]
    given = [int(word) if word not in names and word.isdecimal() else word for word in listed]
    if repeated := [word for word in listed if names.count(word) > 1]:
        raise ValueError(f"{flag} has {repeated[0]!r}, which does not name one column of numbers")
    return column_numbers(given, Columns(names, strict=False), len(names), flag)


def numbers_at(words: str, sheet: Sheet, flag: str) -> list[int]:
    """Return the columns that a flag lists, and refuse any that does not hold numbers."""
    places = places_of(words, sheet.names, flag)
    if wrong := [sheet.names[j] for j in places if j not in sheet.numbers]:
        raise ValueError(f"{flag} has {wrong[0]!r}, which does not name one column of numbers")
    return places


def _why_identifier(sheet: Sheet, j: int) -> str | None:
    """Return why a column of numbers identifies rows rather than measuring them, or None if it is a measurement."""
    return sheet.identifiers.get(j) or why_row_numbers(sheet.names[j], sheet.numbers[j])


def _note_text_column(sheet: Sheet, j: int, top: list[Sequence[Any]], notes: Notes) -> None:
    """Note that a column of text is left out, with a warning if it holds numbers with units. `top` is a few rows."""
    filled = [row[j] for row in top if isinstance(row[j], str) and not is_missing(row[j])]
    quantities = list(filter(is_quantity, filled))
    if 2 * len(quantities) > len(filled):
        notes.warn(f"left out column {sheet.names[j]!r}: {why_not_numbers(quantities[0])}")
    else:
        notes.tell(f"left out column {sheet.names[j]!r}: it is not numbers, or it is empty")


def default_columns(sheet: Sheet, notes: Notes, reserved: list[int]) -> list[int]:
    """Return the columns to use when ``--columns`` is not given, and note why each other column is left out.

    The `reserved` columns have another use, such as weights, and are left out without a note. A density needs complete
    rows, so columns that are mostly empty are left out too.
    """
    shares = {j: np.isfinite(values).mean() for j, values in sheet.numbers.items() if j not in reserved}
    usable = [j for j, share in shares.items() if share > 0]
    reasons = {j: reason for j in usable if (reason := _why_identifier(sheet, j))}
    measured = [j for j in usable if j not in reasons]
    reasons |= {j: f"most of its cells have no number{_text_in(sheet, j)}" for j in measured if shares[j] < 0.5}
    added = added_columns(sheet.names)
    reasons |= dict.fromkeys(added, "dkde wrote it")
    used = [j for j in sorted(usable) if j not in reasons]
    used = used or [j for j in measured if j not in added] or sorted(usable)
    left_out = [j for j in range(len(sheet.names)) if j not in reserved and j not in used]
    top = list(itertools.islice(sheet.rows(), _TOP)) if set(left_out) - set(reasons) else []
    for j in left_out:
        if j in reasons:
            notes.warn(f"left out column {sheet.names[j]!r}: {reasons[j]}; --columns overrules")
        else:
            _note_text_column(sheet, j, top, notes)
    return used


def _text_in(sheet: Sheet, j: int) -> str:
    return f" (it has text such as {examples(sheet.unreadable[j])})" if j in sheet.unreadable else ""


def note_missing(sheet: Sheet, j: int, outcome: str, notes: Notes) -> np.ndarray:
    """Return the rows that have no finite number in column `j`, and warn. `outcome` says what became of them."""
    rows = np.flatnonzero(~np.isfinite(sheet.numbers[j]))
    if len(rows):
        listed = ", ".join(map(str, rows[:5] + 1)) + (", ..." if len(rows) > 5 else "")
        notes.warn(
            f"{outcome} {len(rows):,} of the data rows ({listed}): "
            f"no number in column {sheet.names[j]!r}{_text_in(sheet, j)}"
        )
    return rows


def _may_be_dates(name: str, values: np.ndarray) -> bool:
    """Tell whether a column looks like a spreadsheet's day numbers: by its name, or by being whole and in order."""
    if not _DAYS[0] <= np.fmax.reduce(values[:_TOP]) <= _DAYS[1]:
        return False
    values = values[np.isfinite(values)]
    is_in_order = (
        len(values) > _TOP and not (values % 1).any() and values[0] < values[-1] and (np.diff(values) >= 0).all()
    )
    return _DAYS[0] <= values.min() and values.max() <= _DAYS[1] and bool(_DATE_NAME.search(name) or is_in_order)


def check_columns(sheet: Sheet, used: list[int], notes: Notes) -> None:
    """Raise the errors and add the warnings that reading recorded for the `used` columns, and warn of likely dates."""
    for j in used:
        if j in sheet.errors:
            raise ValueError(sheet.errors[j])
        if j in sheet.warnings:
            notes.warn(sheet.warnings[j])
        if _may_be_dates(sheet.names[j], sheet.numbers[j]):
            notes.warn(
                f"column {sheet.names[j]!r} was used as numbers, and may be dates that a spreadsheet saved as day "
                "numbers; --columns can leave it out"
            )


def _warn_of_dominant_column(points: np.ndarray, names: list[str], notes: Notes) -> None:
    spreads = points[:: len(points) // _LOOKED_AT + 1].std(0, dtype=np.float64)
    if len(spreads) > 1 and spreads.max() > _DOMINANT_SPREAD * np.sort(spreads)[-2] > 0:
        notes.warn(
            f"column {names[spreads.argmax()]!r} spreads over {_DOMINANT_SPREAD} times as far as any other, "
            "and swamps them under a numeric --bandwidth; if it is a code, leave it out with --columns"
        )


def leave_out_total(points: np.ndarray, kept: np.ndarray, notes: Notes) -> None:
    """Clear the last row in the mask `kept` if that row is the total of the others."""
    if kept[-1] and kept.sum() > _FEWEST_TOTALLED and np.nan_to_num(points[-1]).any():
        totals = np.einsum("i,ij->j", kept[:-1], np.nan_to_num(points[:-1]) if np.isnan(points).any() else points[:-1])
        if np.allclose(totals, points[-1], 1e-4, 0):
            kept[-1] = False
            notes.warn("left out the last row: it is the total of the others")


def select(
    sheet: Sheet, chosen: str | None, weights: str | None, notes: Notes, reserved: Sequence[int] = ()
) -> Selection:
    """Return the points that `--columns` and `--weights` choose. The `reserved` columns are not used by default."""
    weight_columns = numbers_at(weights, sheet, "--weights") if weights else []
    if len(weight_columns) > 1:
        raise ValueError(f"--weights is {weights!r}; one column is accepted")
    used = (
        numbers_at(chosen, sheet, "--columns")
        if chosen
        else default_columns(sheet, notes, [*weight_columns, *reserved])
    )
    if not used:
        raise ValueError("the file has no column of numbers; if its cells were split wrongly, give --separator")
    check_columns(sheet, used + weight_columns, notes)
    kept = np.ones(sheet.count, bool)
    for j in used + weight_columns:
        kept[note_missing(sheet, j, "left out", notes)] = False
    points = np.column_stack([sheet.numbers[j] for j in used])
    names = [sheet.names[j] for j in used]
    leave_out_total(points, kept, notes)
    points = points if kept.all() else points[kept]
    if not chosen and len(points):
        _warn_of_dominant_column(points, names, notes)
    return Selection(used, names, points, kept, sheet.numbers[weight_columns[0]][kept] if weight_columns else None)
