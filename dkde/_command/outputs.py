"""Writing scores. A failed run leaves an earlier output whole."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from .._data.columns import is_number
from .._files.sheet import Sheet
from .._saving.files import replacing


def _as_text(entry: Any) -> Any:
    """Keep a spreadsheet from running an entry as a formula."""
    risky = isinstance(entry, str) and entry.lstrip().startswith(("=", "+", "-", "@")) and not is_number(entry)
    return f"'{entry}" if risky and entry.strip() != "-" else entry


def _names_beside(names: list[str], added: Collection[str]) -> list[str]:
    """Rename the columns that have a new column's name: to "x_before" or, if that is taken, "x_before_2" and so on."""
    renamed = list(names)
    for j, name in enumerate(names):
        if name in added:
            endings = itertools.chain(["_before"], (f"_before_{count}" for count in itertools.count(2)))
            renamed[j] = next(name + ending for ending in endings if name + ending not in renamed)
    return renamed


def write_rows(path: Path, sheet: Sheet, kept: np.ndarray, added: dict[str, list[Any]]) -> None:
    """Write the rows in order, with new last columns that have a value for each row that was kept."""
    names = _names_beside(sheet.names, added)
    values = zip(*added.values(), strict=True)
    blanks = [None] * len(added)
    with replacing(path) as file:
        stream = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(stream)
        writer.writerow([*map(_as_text, names), *added])
        for row, is_kept in zip(sheet.rows(), kept.tolist(), strict=True):
            writer.writerow(map(_as_text, [*row, *(next(values) if is_kept else blanks)]))
        stream.detach()
