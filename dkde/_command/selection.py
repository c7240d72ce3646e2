"""Choosing the columns and the rows of a sheet that are used."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from .._data.tables import Columns, column_numbers
from .notes import Notes
from .sheet import Sheet

# With fewer rows above it, a last row may equal their total by chance.
_FEWEST_TOTALLED = 5
# What the numbers of rows are called.
_ID_NAME = re.compile(
    r"(?i:row[ _.]?(names?|n[or]|num(ber)?|id)?|id|idx|index|no\.?|nr\.?|#|obs|serial|key|unnamed: \d+|level_0|\.{3}1"
    r"|.*[ _.-](id|no|nr)|id[ _.-].*)|.*[a-z]I[Dd]"
)
# A column whose spread is this many times every other's is named.
_SWAMPING = 100
# Rows from which spreads are told.
_LOOKED_AT = 10_000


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
    """Do the same for columns that must be numbers."""
    places = places_of(words, sheet.names, flag)
    if wrong := [sheet.names[j] for j in places if j not in sheet.numbers]:
        raise ValueError(f"{flag} has {wrong[0]!r}, which does not name one column of numbers")
    return places


def _why_no_measurement(sheet: Sheet, j: int) -> str | None:
    name = sheet.names[j]
    values = sheet.numbers[j]
    if j in sheet.labels:
        return sheet.labels[j]
    is_unnamed = name in ("", "__index_level_0__")
    if not (is_unnamed or _ID_NAME.fullmatch(name)) or (values[np.isfinite(values)] % 1).any():
        return None
    if is_unnamed:
        return "it has no name and looks like row numbers"
    return "it counts or names the rows" if len(np.unique(values)) >= len(values) - 1 else None


def default_columns(sheet: Sheet, notes: Notes, spared: list[int]) -> list[int]:
    """Return the columns of measurements. The others are named, but for the `spared`, which have another use."""
    filled = [j for j, values in sheet.numbers.items() if j not in spared and np.isfinite(values).mean() >= 0.5]
    labels = {j: reason for j in filled if (reason := _why_no_measurement(sheet, j))}
    used = [j for j in filled if j not in labels] or filled
    for j, name in enumerate(sheet.names):
        if j in spared or j in used:
            continue
        if j not in sheet.numbers:
            notes.tell(f"left out column {name!r}: it is not numbers, or it is empty")
        else:
            notes.warn(f"left out column {name!r}: {labels.get(j, 'most of its cells are empty')}; --columns overrules")
    return used


def check_columns(sheet: Sheet, used: list[int], notes: Notes) -> None:
    """Refuse, or tell the doubts about, how some columns were read."""
    for j in used:
        if j in sheet.refusals:
            raise ValueError(sheet.refusals[j])
        if j in sheet.doubts:
            notes.warn(sheet.doubts[j])


def _name_what_swamps(points: np.ndarray, names: list[str], notes: Notes) -> None:
    spreads = points[:: len(points) // _LOOKED_AT + 1].std(0, dtype=np.float64)
    if len(spreads) > 1 and spreads.max() > _SWAMPING * np.sort(spreads)[-2] > 0:
        notes.warn(
            f"column {names[spreads.argmax()]!r} spreads over {_SWAMPING} times as far as any other, and swamps them "
            "under a numeric --bandwidth; if it is a code, leave it out with --columns"
        )


def leave_out_total(points: np.ndarray, kept: np.ndarray, notes: Notes) -> None:
    """Unmark the last row if it is the total of the others."""
    if kept[-1] and kept.sum() > _FEWEST_TOTALLED and np.nan_to_num(points[-1]).any():
        totals = np.einsum("i,ij->j", kept[:-1], np.nan_to_num(points[:-1]) if np.isnan(points).any() else points[:-1])
        if np.allclose(totals, points[-1], 1e-4, 0):
            kept[-1] = False
            notes.warn("left out the last row: it is the total of the others")


def select(sheet: Sheet, chosen: str | None, weights: str | None, notes: Notes) -> Selection:
    """Return the points that `--columns` and `--weights` choose."""
    weighing = numbers_at(weights, sheet, "--weights") if weights else []
    if len(weighing) > 1:
        raise ValueError(f"--weights is {weights!r}; one column is accepted")
    used = numbers_at(chosen, sheet, "--columns") if chosen else default_columns(sheet, notes, weighing)
    if not used or not sheet.count:
        raise ValueError("the file has no column of numbers; if its cells were split wrongly, give --separator")
    check_columns(sheet, used + weighing, notes)
    kept = np.ones(sheet.count, bool)
    for j in used + weighing:
        rows = np.flatnonzero(~np.isfinite(sheet.numbers[j]))
        if len(rows):
            listed = ", ".join(map(str, rows[:5] + 1)) + (", ..." if len(rows) > 5 else "")
            notes.warn(f"left out {len(rows):,} of the data rows ({listed}): no number in column {sheet.names[j]!r}")
            kept[rows] = False
    points = np.column_stack([sheet.numbers[j] for j in used])
    names = [sheet.names[j] for j in used]
    leave_out_total(points, kept, notes)
    points = points if kept.all() else points[kept]
    if not chosen and len(points):
        _name_what_swamps(points, names, notes)
    return Selection(used, names, points, kept, sheet.numbers[weighing[0]][kept] if weighing else None)
