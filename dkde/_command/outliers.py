"""``--outliers``: scoring a sheet's rows, and showing the oddest."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._api.progress import progress_bar
from .._data import columns
from .._files.notes import Notes
from .._files.sheet import INDEX, Sheet, added_columns
from .._options.extras import can_import
from .._outliers.cells import Cells, word_hash
from .._outliers.coordinates import why_unused
from .._outliers.detector import Detector
from .._outliers.formats import Column, ColumnFormat, following, new_format
from .._outliers.table import as_rows, read_columns
from .outputs import write_rows
from .selection import check_columns, leave_out_total, note_missing, places_of

_SHOWN = 10


class _Column(NamedTuple):
    """A column that the rows may be scored by."""

    cells: Cells
    format: ColumnFormat
    entries: np.ndarray | None = None  # as the file has them, unless they are all numbers

    def shown(self, row: int) -> str:
        """Return a row's entry, as it is printed after the column's name."""
        if self.format.length:
            return ""
        number = self.cells.numbers[row]
        is_number = not (self.format.has_labels or self.format.has_dates or np.isnan(number))
        return f" = {number:.6g}" if self.entries is None or is_number else f" = {str(self.entries[row])!r}"

    def why_unused(self) -> str | None:
        """Return why the detector would leave the column out, or None if it would not."""
        if self.format.length:
            return None
        rows = as_rows([(self.cells, self.format)])
        rows.numbers[np.isinf(rows.numbers)] = np.nan
        return why_unused(rows.numbers[:, 0], rows.words[:, 0], following([self.format], rows)[0])


def _entries(sheet: Sheet, wanted: list[int]) -> dict[int, np.ndarray]:
    """Return some columns as the file has them."""
    rows = [[row[j] for j in wanted] for row in sheet.rows()] if wanted else []
    return {j: np.fromiter((row[place] for row in rows), object, len(rows)) for place, j in enumerate(wanted)}


def _numbers_column(sheet: Sheet, j: int, entries: np.ndarray | None) -> _Column:
    """Return a column that the file's reader has read as numbers. `entries` are given if there is text among them."""
    numbers = sheet.numbers[j]
    words = None
    if entries is not None:
        words = np.zeros(len(numbers), np.int64)
        for row in np.flatnonzero(np.isnan(numbers)).tolist():
            text = columns.tidied(str(entries[row]))
            words[row] = 0 if columns.is_missing(text) else word_hash(text)
    return _Column(Cells(numbers, words), ColumnFormat(sheet.names[j]), entries)


def _read(sheet: Sheet, wanted: list[int], codes_are_numbers: bool, notes: Notes) -> dict[int, _Column]:
    """Read some columns, keyed by position. Labels, dates and codes are read just as `outlier_scores` reads them."""
    codes = set() if codes_are_numbers else {j for j, reason in sheet.identifiers.items() if reason != INDEX}
    numeric = sheet.numbers.keys() - sheet.categories - codes
    texts = [j for j in wanted if j not in numeric and j not in sheet.vectors]
    entries = _entries(sheet, [j for j in wanted if j in texts or j in sheet.unreadable])
    table = [Column(sheet.names[j], entries[j]) for j in texts]
    read = read_columns(table, [new_format(column) for column in table], notes.warn)
    found = {j: _Column(*column, entries[j]) for j, column in zip(texts, read, strict=True)}
    for j in wanted:
        if j in sheet.vectors:
            found[j] = _Column(Cells(sheet.vectors[j]), ColumnFormat(sheet.names[j], length=sheet.vectors[j].shape[1]))
        elif j in numeric:
            found[j] = _numbers_column(sheet, j, entries.get(j))
    return {j: found[j] for j in wanted}


def _reasons(read: dict[int, _Column]) -> dict[int, str]:
    """Return why each of the columns that cannot be used is left out."""
    return {j: reason for j, column in read.items() if (reason := column.why_unused())}


def _optional_columns(sheet: Sheet) -> dict[int, str]:
    """Return why each of the columns that only ``--columns`` brings in is left out."""
    reasons = {j: columns.why_row_numbers(sheet.names[j], values) for j, values in sheet.numbers.items()}
    reasons |= {j: reason for j, reason in sheet.identifiers.items() if reason == INDEX}
    reasons |= dict.fromkeys(added_columns(sheet.names), "dkde wrote it")
    return {j: reason for j, reason in reasons.items() if reason and np.isfinite(sheet.numbers.get(j, 0)).any()}


def _chosen(sheet: Sheet, chosen: str | None, reserved: list[int], notes: Notes) -> dict[int, _Column]:
    """Return the columns that the rows are scored by, and note why each other column is left out."""
    everything = [j for j in range(len(sheet.names)) if j not in reserved]
    # A code that the flag names is a number, as it is for the command's other outputs.
    read = _read(sheet, places_of(chosen, sheet.names, "--columns") if chosen else everything, bool(chosen), notes)
    reasons = _reasons(read)
    if reasons.keys() == read.keys():  # with nothing else to judge by, codes count as numbers
        read = _read(sheet, list(read), True, notes)
        reasons = _reasons(read)
    if chosen and reasons:
        j = min(reasons)
        raise ValueError(f"--columns has {sheet.names[j]!r}, which cannot be judged by: {reasons[j]}")
    optional = {} if chosen else _optional_columns(sheet)
    if read.keys() - reasons.keys() - optional.keys():
        reasons = {j: f"{reason}; --columns overrules" for j, reason in optional.items() if j in read} | reasons
    for j in sorted(reasons):
        notes.warn(f"left out column {sheet.names[j]!r}: {reasons[j]}")
    return {j: column for j, column in read.items() if j not in reasons}


def _note_doubts(sheet: Sheet, read: dict[int, _Column], notes: Notes) -> None:
    """Warn of gaps and guesses in the columns of numbers, and of labels that may be one label spelled in two ways."""
    # These are the columns that the file's reader parsed, and so the ones that it recorded its guesses for.
    numeric = [j for j, column in read.items() if column.cells.numbers is sheet.numbers.get(j)]
    check_columns(sheet, numeric, notes)
    for j, column in read.items():
        if j in numeric:
            note_missing(sheet, j, "ignored a missing cell in", notes)
        elif column.format.has_labels and column.entries is not None:
            labels = filter(None, map(columns.as_label, sorted(set(map(str, column.entries)))))
            if pair := columns.labels_spelled_alike(label for label in labels if not columns.is_number(label)):
                notes.warn(f"column {sheet.names[j]!r} has both {pair[0]!r} and {pair[1]!r}, which count as two labels")


def find_outliers(
    path: Path, sheet: Sheet, chosen: str | None, reserved: list[int], notes: Notes, is_long: bool
) -> None:
    """Write the rows with their scores, ranks and oddest columns, and print the oddest rows."""
    read = _chosen(sheet, chosen, reserved, notes)
    if not read:
        raise ValueError("the file has no column to judge by; if its cells were split wrongly, give --separator")
    _note_doubts(sheet, read, notes)
    names = [sheet.names[j] for j in read]
    used = list(read.values())
    formats = [column.format for column in used]
    rows = as_rows([(column.cells, column.format) for column in used])
    infinite = np.isinf(rows.numbers)
    if infinite.any():
        notes.warn(f"took {infinite.sum():,} infinite cells as missing")
        rows.numbers[infinite] = np.nan
    kept = ~np.isnan(rows.numbers).all(1) | rows.words.any(1)
    if not kept.all():
        notes.warn(f"left out {np.count_nonzero(~kept):,} of the data rows: they have nothing in the columns in use")
    is_summable = [not (one.has_labels or one.has_dates) for one in formats for _ in range(one.width)]
    leave_out_total(rows.numbers[:, is_summable], kept, notes)
    rows = rows.take(kept)
    notes.tell(f"judging {rows.size:,} rows by the columns {', '.join(names)}")
    notes.show()
    if rows.size < 2:
        raise ValueError("fewer than two rows have anything in those columns")
    with progress_bar(is_long and can_import("tqdm.auto"), 2 * rows.size, "row") as report:
        detector = Detector(rows, formats, False, None, np.random.default_rng(0), report, notes.warn)
        top_columns = detector.contributions_of(rows, report).argmax(1)
    notes.show()
    scores = detector.fitted_scores
    order = np.argsort(-scores, kind="stable")
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(1, len(order) + 1)
    added = {"outlier_score": scores.tolist(), "outlier_rank": ranks.tolist()}
    write_rows(path, sheet, kept, added | {"outlier_column": [names[j] for j in top_columns.tolist()]})
    print(f"wrote {path}; the oddest rows are:\n{'rank':>6}{'row':>10}{'score':>8}  mostly for")
    for row, place in zip(order[:_SHOWN], np.flatnonzero(kept)[order[:_SHOWN]], strict=True):
        j = top_columns[row]
        print(f"{ranks[row]:>6}{place + 1:>10}{scores[row]:>8.2f}  {names[j]}{used[j].shown(place)}")
