"""Reading Parquet files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._data import columns
from .._data.columns import Kind
from .._data.limits import require_memory
from .._data.tables import index_names
from .._options.extras import needing_extra
from .sheet import INDEX, Overrides, Sheet, add_numbers

# Bytes of memory for each entry of the table.
_MEMORY_PER_ENTRY = 100
# Rows that are turned into Python's objects at a time, which bounds the memory that they take.
_BATCH = 2**12


def _without_nanoseconds(kind: Any, as_text: bool) -> Any:
    """Return an Arrow type with each time in nanoseconds, however deeply nested, changed to microseconds or to text."""
    import pyarrow
    from pyarrow import types

    def changed(field: Any) -> Any:
        return field.with_type(_without_nanoseconds(field.type, as_text))

    if getattr(kind, "unit", None) == "ns":
        if as_text:
            return pyarrow.string()
        if types.is_timestamp(kind):
            return pyarrow.timestamp("us", kind.tz)
        return pyarrow.duration("us") if types.is_duration(kind) else pyarrow.time64("us")
    if types.is_struct(kind):
        return pyarrow.struct([changed(field) for field in kind])
    if types.is_map(kind):
        return pyarrow.map_(changed(kind.key_field), changed(kind.item_field))
    if types.is_list(kind):
        return pyarrow.list_(changed(kind.value_field))
    if types.is_large_list(kind):
        return pyarrow.large_list(changed(kind.value_field))
    if types.is_fixed_size_list(kind):
        return pyarrow.list_(changed(kind.value_field), kind.list_size)
    return kind


def _for_python(column: Any) -> Any:
    """Return a column whose values Python's own types can hold. Times that are too fine or too far off become text."""
    import pyarrow
    from pyarrow import compute, types

    if isinstance(column.type, pyarrow.FixedShapeTensorType):
        column = column.cast(column.type.storage_type)
    try:
        column = column.cast(_without_nanoseconds(column.type, False))
    except pyarrow.ArrowInvalid:  # digits would be lost
        return column.cast(_without_nanoseconds(column.type, True))
    try:
        if types.is_timestamp(column.type) or types.is_date(column.type):
            compute.min_max(column).as_py()
    except OverflowError:  # a year after 9999, as databases write for "never"
        return column.cast("string")
    return column


def _read_table(path: Path, name: str) -> tuple[Any, list[str]]:
    """Return a file's Arrow table, and the names of the columns that hold its pandas index."""
    with needing_extra("tables", "reading Parquet"):
        import pyarrow
        from pyarrow import parquet
    try:
        file = parquet.ParquetFile(path)
        entries = file.metadata.num_rows * file.metadata.num_columns
        require_memory(entries * _MEMORY_PER_ENTRY, name, "take fewer rows or columns")
        table = file.read(use_pandas_metadata=True)
    except MemoryError:
        raise
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{name} is a damaged Parquet file, or one that Arrow cannot read: {error}") from None
    index_columns = index_names(table)
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):  # pandas stores a range by its ends
        if isinstance(index, dict) and index.get("name") is not None and index.get("kind") == "range":
            values = np.arange(index["start"], index["stop"], index["step"])
            if len(values) == table.num_rows:
                table = table.append_column(str(index["name"]), pyarrow.array(values))
                index_columns = [str(index["name"])]
    return table, index_columns


def read_parquet(path: Path, name: str, overrides: Overrides) -> Sheet:
    """Read a Parquet file. Errors call it by `name`."""
    table, index_columns = _read_table(path, name)
    from pyarrow import types

    written = [_for_python(column) for column in table.columns]

    def rows() -> Iterator[tuple[Any, ...]]:
        for first in range(0, table.num_rows, _BATCH):
            yield from zip(*(column.slice(first, _BATCH).to_pylist() for column in written), strict=True)

    sheet = Sheet(table.column_names, rows, table.num_rows)
    sampled = np.arange(0, sheet.count, columns.sampling_step(sheet.count))
    texts: dict[int, Iterable[Any]] = {}
    for j, column in enumerate(written):
        if any(is_kind(column.type) for is_kind in (types.is_integer, types.is_floating, types.is_decimal)):
            sheet.numbers[j] = np.asarray(column.cast("float64", safe=False))
        elif types.is_nested(column.type):
            is_vectors = columns.kind_of(column.take(sampled).to_pylist()) is Kind.VECTORS
            if is_vectors and columns.kind_of(lists := column.to_numpy()) is Kind.VECTORS:
                sheet.vectors[j] = columns.read_vectors(lists, None, f"column {sheet.names[j]!r}")
        elif str(table.field(j).type) in ("string", "large_string", "string_view"):
            sample = column.cast("large_string").take(sampled).to_pylist()
            kind = columns.kind_of(sample)
            if kind is Kind.NUMBERED_LABELS:
                sheet.categories.add(j)
            if kind.has_numbers:
                texts[j] = column.to_pylist()
                if all(entry.isdigit() for entry in sample if entry):
                    sheet.identifiers[j] = "its digits are stored as text, as a code's are"
    add_numbers(sheet, texts, overrides.separator or ",", bool(overrides.separator))
    sheet.numbers = dict(sorted(sheet.numbers.items()))
    sheet.identifiers |= {j: INDEX for j in sheet.numbers if sheet.names[j] in index_columns}
    return sheet
