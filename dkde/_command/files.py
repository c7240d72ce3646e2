"""Opening a user's file of any kind, which its first bytes tell."""

from __future__ import annotations

import contextlib
import datetime
import gzip
import shutil
import sys
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._data.inputs import as_real
from .._data.limits import require_memory
from .._data.tables import index_names
from .._options.extras import needing_extra
from .._saving.files import is_stream
from .delimited import read_delimited
from .layout import find_layout
from .notes import Notes
from .sheet import BodyRows, Reading, Sheet, sheet_of

# Bytes of memory for each cell of a Parquet file.
_FOR_CELL = 100
# Bytes of memory for each byte of a workbook.
_FOR_WORKBOOK = 50
_STANDARD_INPUT = Path("-")


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(6)


@contextlib.contextmanager
def plain_file(path: Path) -> Iterator[Path]:
    """Yield a file that can be read more than once: the same, or a copy of a pipe's content, with no gzip."""
    with contextlib.ExitStack() as stack:

        def copy(source: IO[bytes] | gzip.GzipFile) -> Path:
            target = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))) / "table"
            with target.open("wb") as file:
                shutil.copyfileobj(source, file)
            return target

        name = str(path)
        plain = path
        if path == _STANDARD_INPUT or is_stream(path):
            plain = copy(sys.stdin.buffer if path == _STANDARD_INPUT else stack.enter_context(path.open("rb")))
        if _start_of(plain).startswith(b"\x1f\x8b"):
            try:
                plain = copy(stack.enter_context(gzip.open(plain)))
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise ValueError(f"{name} is a damaged gzip file: {error}") from None
        yield plain


def read_array(path: Path) -> np.ndarray | None:
    """Return the array in an ``.npy`` file, mapped; or None for a file of another kind."""
    return np.load(path, mmap_mode="r") if _start_of(path) == b"\x93NUMPY" else None


def _sheet_of_array(array: np.ndarray, name: str) -> Sheet:
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; (n, d) or (n,) is accepted")
    array = array.reshape(len(array), -1)
    require_memory(array.size * 24, name)
    names = list(map(str, range(array.shape[1])))
    return Sheet(names, lambda: (row.tolist() for row in array), len(array), dict(enumerate(array.T)))


def _read_parquet(path: Path, name: str) -> Sheet:
    with needing_extra("tables", "reading Parquet"):
        import pyarrow
        from pyarrow import parquet, types
    file = parquet.ParquetFile(path)
    require_memory(file.metadata.num_rows * file.metadata.num_columns * _FOR_CELL, name, "take fewer rows or columns")
    table = file.read(use_pandas_metadata=True)
    labels = index_names(table)
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):  # pandas stores a range by its ends
        if isinstance(index, dict) and index.get("name") is not None and index.get("kind") == "range":
            values = np.arange(index["start"], index["stop"], index["step"])
            if len(values) == table.num_rows:
                table = table.append_column(str(index["name"]), pyarrow.array(values))
                labels = [str(index["name"])]

    def rows() -> Iterator[tuple[Any, ...]]:
        for batch in table.to_batches(2**16):
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)

    sheet = Sheet(table.column_names, rows, table.num_rows, {})
    for j, column in enumerate(table.columns):
        if any(is_kind(column.type) for is_kind in (types.is_integer, types.is_floating, types.is_decimal)):
            sheet.numbers[j] = np.asarray(column.cast("float64", safe=False))
            if table.column_names[j] in labels:
                sheet.labels[j] = "it is the table's index"
    return sheet


def _as_cell(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)


def _read_workbook(path: Path, name: str, reading: Reading, notes: Notes) -> Sheet:
    with needing_extra("tables", "reading .xlsx"):
        import openpyxl
    require_memory(path.stat().st_size * _FOR_WORKBOOK, name, "save it as CSV or Parquet")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # of styles that openpyxl does not know
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError, ValueError):
            raise ValueError(f"{name} is an archive or a workbook other than .xlsx; save it as CSV or .xlsx") from None
        for page in sorted(book.worksheets, key=lambda page: page.sheet_state != "visible"):
            page.reset_dimensions()  # some programs write wrong ones
            rows = [list(map(_as_cell, row)) for row in page.iter_rows(min_row=reading.header or 1, values_only=True)]
            if used := sorted({j for row in rows for j, cell in enumerate(row) if cell}):
                break
        else:
            raise ValueError(f"{name} is empty")
    if len(book.worksheets) > 1:
        notes.warn(f"read the sheet {page.title!r}, the first of {len(book.worksheets)} that is not empty")
    rows = [[row[j] if j < len(row) else "" for j in range(used[0], used[-1] + 1)] for row in rows]
    while not any(rows[-1]):
        rows.pop()
    has_header = None if reading.header is None else bool(reading.header)
    layout = find_layout([row for row in rows if "".join(row).strip()], has_header, notes)
    body = BodyRows(layout, name)
    sheet = sheet_of(layout.names, list(body.of(rows)), ",", False)
    body.report(notes)
    return sheet


def read_sheet(path: Path, name: str, reading: Reading, notes: Notes) -> Sheet:
    """Read a plain file. Errors call it by `name`."""
    start = _start_of(path)
    array = read_array(path)
    if array is not None:
        return _sheet_of_array(as_real(array, name), name)
    if start.startswith(b"PAR1"):
        return _read_parquet(path, name)
    if start.startswith(b"PK\x03\x04"):
        return _read_workbook(path, name, reading, notes)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or a locked workbook; save it as CSV or .xlsx")
    return read_delimited(path, name, reading, notes)
