"""``--outliers``: scoring a sheet's rows, and showing the oddest."""

from __future__ import annotations

import importlib.util
from pathlib import Path

import numpy as np

from .._api.progress import progress_bar
from .._outliers.cells import MOST_LABELS, Labels, label_numbers
from .._outliers.detector import Detector
from .notes import Notes
from .outputs import write_rows
from .selection import check_columns, default_columns, leave_out_total, places_of
from .sheet import Sheet

_SHOWN = 10
# Text names the rows, and is no category, if its labels are more than this share of them.
_NAMING = 0.3


def _categories(sheet: Sheet, wanted: list[int]) -> dict[int, tuple[np.ndarray, dict[str, int]]]:
    """Return the label numbers and the labels of those columns of text that have few of them."""
    texts = np.array([[row[j] for j in wanted] for row in sheet.rows()], object) if wanted else np.empty((0, 0))
    found = {}
    for j, column in zip(wanted, texts.T, strict=True):
        known: dict[str, int] = {}
        numbers = label_numbers(column, known, True)
        if 0 < len(known) <= min(MOST_LABELS, max(_NAMING * sheet.count, 2)):
            found[j] = numbers, known
    return found


def _read(sheet: Sheet, chosen: str | None, spared: list[int], notes: Notes) -> tuple[list[int], np.ndarray, Labels]:
    """Return the columns to judge by, their cells and their labels."""
    used = places_of(chosen, sheet.names, "--columns") if chosen else list(range(len(sheet.names)))
    categories = _categories(sheet, [j for j in used if j not in sheet.numbers])
    if not chosen:
        used = sorted([*default_columns(sheet, notes, [*spared, *categories]), *categories])
    elif wrong := [sheet.names[j] for j in used if j not in sheet.numbers and j not in categories]:
        raise ValueError(f"--columns has {wrong[0]!r}; numbers, or text with a few different values, are accepted")
    if not used or not sheet.count:
        raise ValueError("the file has no column to judge by; if its cells were split wrongly, give --separator")
    check_columns(sheet, used, notes)
    cells = np.column_stack([categories[j][0] if j in categories else sheet.numbers[j] for j in used]).astype(float)
    infinite = np.isinf(cells)
    if infinite.any():
        notes.warn(f"took {infinite.sum():,} infinite cells as missing")
        cells[infinite] = np.nan
    return used, cells, [categories[j][1] if j in categories else None for j in used]


def find_outliers(path: Path, sheet: Sheet, chosen: str | None, spared: list[int], notes: Notes, is_long: bool) -> None:
    """Write the rows with their scores, ranks and oddest columns, and print the oddest rows."""
    used, cells, labels = _read(sheet, chosen, spared, notes)
    kept = ~np.isnan(cells).all(1)
    names = [sheet.names[j] for j in used]
    if not kept.all():
        notes.warn(f"left out {np.count_nonzero(~kept):,} of the data rows: they have nothing in the columns in use")
    leave_out_total(cells[:, [known is None for known in labels]], kept, notes)
    cells = cells[kept]
    notes.tell(f"judging {len(cells):,} rows by the columns {', '.join(names)}")
    notes.show()
    if len(cells) < 2:
        raise ValueError("fewer than two rows have anything in those columns")
    with progress_bar(is_long and importlib.util.find_spec("tqdm") is not None, 2 * len(cells), "row") as report:
        detector = Detector(cells, labels, False, None, np.random.default_rng(0), report)
        blamed = detector.judge.contributions(cells, report).argmax(1)
    scores = detector.recent
    order = np.argsort(-detector.recent, kind="stable")
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(1, len(order) + 1)
    added = {"outlier_score": scores.tolist(), "outlier_rank": ranks.tolist()}
    write_rows(path, sheet, kept, added | {"outlier_column": [names[j] for j in blamed.tolist()]})
    print(f"wrote {path}; the oddest rows are:\n{'rank':>6}{'row':>10}{'score':>8}  mostly for")
    for row, number in zip(order[:_SHOWN], np.flatnonzero(kept)[order[:_SHOWN]] + 1, strict=True):
        value = cells[row, blamed[row]]
        known = labels[blamed[row]]
        shown = f"{value:.6g}" if known is None else repr(list(known)[int(value)])
        print(f"{ranks[row]:>6}{number:>10}{scores[row]:>8.2f}  {names[blamed[row]]} = {shown}")
