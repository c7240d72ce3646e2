"""A user's table as numbers. A missing cell becomes NaN, and a text or category value becomes its label's number."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .._data.tables import table_names, table_parts, without_index

# A column with more labels than this holds names or free text, which say nothing about oddness.
MOST_LABELS = 50
# A column of text is numbers if this share of its filled cells is. The others then count as missing.
_MOSTLY = 0.9
_MISSING = frozenset(["", "nan", "NaN", "None", "<NA>", "NaT", "NA", "N/A", "null", "--"])
_CATEGORY_TYPES = "category", "Categorical", "Enum", "dictionary"

# For each column, the numbers of its labels, or None if it holds numbers.
Labels = list[dict[str, int] | None]


class _Column(NamedTuple):
    values: np.ndarray
    is_category: bool  # by its type, even if its labels are numbers


def _plain(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(
            np.ma.getmaskarray(values), np.nan, array if array.dtype.kind in "biuf" else array.astype(object)
        )
    return array


def _columns(data: Any, name: str) -> list[_Column]:
    data = without_index(data)
    if table_names(data) is not None:
        parts = table_parts(data)
    elif hasattr(data, "dtype"):
        parts = [data]
    else:
        parts = [np.asarray(data)]
    found = []
    for part in parts:
        is_category = str(getattr(part, "dtype", getattr(part, "type", ""))).startswith(_CATEGORY_TYPES)
        values = np.array(part.to_pylist(), object) if is_category and hasattr(part, "to_pylist") else _plain(part)
        if values.ndim not in (1, 2) or values.dtype.kind in "cV":
            raise ValueError(f"{name} has shape {values.shape} and dtype {values.dtype}; a table of rows is accepted")
        found += [_Column(column, is_category) for column in (values.T if values.ndim == 2 else [values])]
    if not found or not len(found[0].values):
        raise ValueError(f"{name} is empty; at least one row and one column are accepted")
    return found


def _text(value: Any) -> str:
    """Return a cell's label. 1 and 1.0 are one, since a missing cell turns a column of integers into floats."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()


def _number(value: Any) -> float:
    try:
        return value.timestamp() if hasattr(value, "timestamp") else float(value)
    except (TypeError, ValueError):
        return float(value.toordinal()) * 86400 if type(value).__name__ == "date" else math.nan


def _numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "mM":
        return (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")
    if values.dtype.kind in "biuf":
        return values
    return np.array([_number(value) for value in values.tolist()])


def _is_numbers(column: _Column) -> bool:
    if column.is_category or column.values.dtype.kind in "biufmM":
        return not column.is_category
    spread = column.values[:: len(column.values) // 2000 + 1].tolist()
    filled = [value for value in spread if _text(value) not in _MISSING]
    return sum(not math.isnan(_number(value)) for value in filled) >= _MOSTLY * len(filled)


def label_numbers(values: np.ndarray, known: dict[str, int], learns: bool) -> np.ndarray:
    """Return the numbers of labels. Those that are not learned, or come after too many, share the next number."""
    texts = [value if type(value) is str else _text(value) for value in values.tolist()]
    codes: dict[str, float] = dict.fromkeys(texts, math.nan)
    for text in sorted(codes):
        label = text.strip()
        if label not in _MISSING:
            if learns and len(known) <= MOST_LABELS:
                known.setdefault(label, len(known))
            codes[text] = known.get(label, len(known))
    return np.array([codes[text] for text in texts], np.float64)


def read_cells(
    data: Any, name: str, labels: Labels | None = None, learns: bool = True, unseen: Collection[int] = ()
) -> tuple[np.ndarray, Labels]:
    """Return (n, columns) numbers, and the labels that are known now. Those that were given are not changed.

    The `unseen` columns have had no value yet, so these rows decide whether they are numbers.
    """
    columns = _columns(data, name)
    if labels is None:
        labels = [None if _is_numbers(column) else {} for column in columns]
    elif len(columns) != len(labels):
        raise ValueError(f"{name} has {len(columns)} columns; the {len(labels)} that were fitted are accepted")
    labels = [None if known is None else dict(known) for known in labels]
    for j in unseen:
        if labels[j] is None and not _is_numbers(columns[j]):
            labels[j] = {}
    cells = np.empty((len(columns[0].values), len(columns)))
    for j, (column, known) in enumerate(zip(columns, labels, strict=True)):
        cells[:, j] = _numbers(column.values) if known is None else label_numbers(column.values, known, learns)
    infinite = np.isinf(cells)
    if infinite.any():
        row, place = np.argwhere(infinite)[0]
        raise ValueError(f"{name} has inf in row {row}, column {place}; numbers, text and missing cells are accepted")
    return cells, labels
