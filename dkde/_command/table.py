"""A user's file as a table: its header, its columns of numbers, and which of them are used."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._data.inputs import as_real
from .._data.limits import require_memory
from .._data.tables import Columns, column_numbers
from .._options.extras import needing_extra
from . import text
from .layout import cut_out_table, numeric_columns

# Bytes of memory for each byte of text, and for each cell of a Parquet file.
_FOR_TEXT, _FOR_CELL = 20, 100
# With fewer rows above it, a last row may equal their total by chance.
_FEWEST_TOTALLED = 5


class Sheet(NamedTuple):
    """A file's rows, with its columns of numbers by their place. NaN stands for a cell that is no number."""

    names: list[str]
    rows: Iterable[Sequence[Any]]
    numbers: dict[int, np.ndarray]


def _read_text(path: Path, notes: list[str], report: Callable[[str], None]) -> Sheet:
    require_memory(
        path.stat().st_size * _FOR_TEXT, str(path), "save the columns of numbers as .npy, or take fewer rows"
    )
    rows = text.rows_of(text.decode(path, notes), str(path), notes)
    if not rows:
        raise ValueError(f"{path} is empty")
    names = cut_out_table(rows, str(path), notes)
    columns = {j: [text.tidied(row[j]) for row in rows] for j in numeric_columns(rows, len(names))}
    marks = {j: text.decimal_marks(cells) for j, cells in columns.items()}
    everywhere, numbers = set().union(*marks.values()) - {"?"}, {}
    for j, cells in columns.items():
        report(f"reading column {names[j]!r}")
        own = marks[j] - {"?"} or everywhere
        if len(marks[j] - {"?"}) > 1 or ("?" in marks[j] and len(own) != 1 and any("," in cell for cell in cells)):
            example = next(cell for cell in cells if "," in cell)
            raise ValueError(
                f"{path} is ambiguous: in column {names[j]!r}, the comma of {example} may mark decimals or thousands"
            )
        numbers[j] = text.to_numbers(cells, "," if own == {","} else ".")
    return Sheet(names, rows, numbers)


def _read_parquet(path: Path) -> Sheet:
    with needing_extra("tables", "reading Parquet"):
        from pyarrow import parquet, types
    file = parquet.ParquetFile(path)
    require_memory(
        file.metadata.num_rows * file.metadata.num_columns * _FOR_CELL, str(path), "take fewer rows or columns"
    )
    table = file.read()
    kinds = types.is_integer, types.is_floating, types.is_decimal
    numeric = [j for j, column in enumerate(table.columns) if any(is_kind(column.type) for is_kind in kinds)]
    numbers = {j: np.asarray(table.column(j).cast("float64", safe=False)) for j in numeric}
    rows = (
        row for part in table.to_batches(2**16) for row in zip(*(own.to_pylist() for own in part.columns), strict=True)
    )
    return Sheet(table.column_names, rows, numbers)


def read_array(path: Path) -> np.ndarray | None:
    """Return the array in an ``.npy`` file, mapped; or None for a file of another kind."""
    with path.open("rb") as file:
        return np.load(path, mmap_mode="r") if file.read(6) == b"\x93NUMPY" else None


def read_sheet(path: Path, notes: list[str], report: Callable[[str], None]) -> Sheet:
    """Read a file of any kind, which its first bytes tell."""
    if (array := read_array(path)) is not None:
        if (array := as_real(array, str(path))).ndim not in (1, 2) or not array.size:
            raise ValueError(f"{path} has shape {array.shape}; (n, d) or (n,) is accepted")
        array = array.reshape(len(array), -1)
        require_memory(array.size * 24, str(path))
        return Sheet(list(map(str, range(array.shape[1]))), (row.tolist() for row in array), dict(enumerate(array.T)))
    with path.open("rb") as file:
        return _read_parquet(path) if file.read(4) == b"PAR1" else _read_text(path, notes, report)


def select(sheet: Sheet, chosen: str | None, notes: list[str]) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return the points, their columns' names, and a mask of the rows that they come from."""
    names, numbers = sheet.names, sheet.numbers
    if chosen:
        words = [word.strip() for word in ([chosen] if chosen in names else chosen.split(","))]
        given = [int(word) if word not in names and word.isdigit() else word for word in words]
        used = column_numbers(given, Columns(names, strict=False), len(names), "--columns")
        if wrong := [names[j] for j in used if j not in numbers or (names.count(names[j]) > 1 and names[j] in given)]:
            raise ValueError(f"--columns has {wrong[0]!r}, which does not name one column of numbers")
    else:
        reasons = {j: "it is not numbers" for j in range(len(names)) if j not in numbers}
        for j, values in numbers.items():
            if np.isfinite(values).mean() < 0.5:
                reasons[j] = "most of its cells are empty"
            elif names[j] in ("", "__index_level_0__") and len(numbers) > 1 and not (values % 1).any():
                reasons[j] = "it has no name and looks like row numbers"
        notes += (f"left out column {names[j]!r}: {reason}" for j, reason in sorted(reasons.items()))
        if not (used := [j for j in numbers if j not in reasons]):
            raise ValueError("the file has no column of numbers")
    points = np.column_stack([numbers[j] for j in used])
    kept = (finite := np.isfinite(points)).all(1)
    for place in np.flatnonzero(~finite.all(0)):
        rows = np.flatnonzero(~finite[:, place]) + 1
        listed = ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)
        notes.append(f"left out {len(rows):,} of the data rows ({listed}): no number in column {names[used[place]]!r}")
    others = points[:-1][kept[:-1]]
    if (
        kept[-1]
        and len(others) >= _FEWEST_TOTALLED
        and points[-1].any()
        and np.allclose(others.sum(0), points[-1], 1e-4, 0)
    ):
        kept[-1] = False
        notes.append("left out the last row: it is the total of the others")
    return points[kept], [names[j] for j in used], kept
