"""Turning what users pass into clean arrays, or into an error that says what to do."""

from __future__ import annotations

import datetime
import math
import numbers
import re
import sys
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .limits import require_memory, require_shape
from .tables import Columns, index_names, labels_of, offers, order_by_name, table_names, table_parts, without_index

# Two billion weights this large still have a finite sum.
MAX_WEIGHT = 1e298
# Below this size, the number of NumPy calls matters more than the work in them.
_SMALL = 2048
# Rows that are joined into one, since NumPy reduces short rows slowly.
_JOINED = 128
_TIMES = ". Turn times into numbers in a unit that you choose, as in (t - t.min()) / np.timedelta64(1, 'h')"
_TIME_TYPES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
# float32 in the name of a type, or of a list of it. Arrow calls it "float", and NumPy ">f4" if its bytes are swapped.
_SINGLE = re.compile(r"float32|\bfloat\b|[<>]f4", re.IGNORECASE)
# The start of the name of a type of dates or durations, in NumPy, pandas, Polars or Arrow.
_TIME = re.compile(r"date|time|duration|period", re.IGNORECASE)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    for kind in set(map(type, array.flat)):
        if kind.__name__ in ("NoneType", "NAType", "MaskedConstant"):
            place = next(i for i, value in enumerate(array.flat) if type(value) is kind)
            row = place // max(1, math.prod(array.shape[1:]))
            raise ValueError(f"{name} has a missing value in row {row}; only finite numbers are accepted")
        if issubclass(kind, list | tuple | np.ndarray):
            if array.ndim == 1 and all(isinstance(row, list | tuple | np.ndarray) for row in array):
                return as_real(list(array), name)  # a column of vectors
            raise ValueError(f"{name} has rows of different lengths; a rectangular array is accepted")
        if not issubclass(kind, numbers.Real | Decimal | np.bool_) or issubclass(kind, np.timedelta64):
            raise TypeError(
                f"{name} holds {kind.__name__} values; only real numbers are accepted"
                + _TIMES * issubclass(kind, _TIME_TYPES)
            )
    try:
        return array.astype(np.float64)
    except OverflowError:
        raise ValueError(f"{name} holds a number too large for float64; only finite numbers are accepted") from None


def as_real(value: Any, name: str) -> np.ndarray:
    """Return an array of real numbers, of any real dtype and layout. Nothing is copied unless it must be."""
    if type(value) is not np.ndarray:
        if table_names(value) is not None:
            parts = [as_real(part, name) for part in table_parts(value)] or [np.empty((len(value), 0))]
            return parts[0] if len(parts) == 1 and parts[0].ndim == 2 else np.column_stack(parts)
        is_arrow_array = offers(value, "null_count") and offers(value, "to_pylist")
        if is_arrow_array:  # whose `to_numpy` never copies
            if value.null_count:
                row = int(np.asarray(value.is_null()).argmax())
                raise ValueError(f"{name} has a missing value in row {row}; only finite numbers are accepted")
            value = np.asarray(value)
        for i, part in enumerate(value if isinstance(value, list | tuple) else [value]):
            if isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part):
                row = np.argwhere(np.atleast_1d(part.mask))[0, 0] if part is value else i
                raise ValueError(f"{name} has a masked value in row {row}; only finite numbers are accepted")
        try:
            value = np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
        except ValueError:
            raise ValueError(f"{name} has rows of different lengths; a rectangular array is accepted") from None
    if value.dtype.kind == "O":
        return _from_objects(value, name)
    if value.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} has dtype {value.dtype}; only real numbers are accepted{_TIMES * (value.dtype.kind in 'mM')}"
        )
    return value


def _column_types(value: Any) -> Any:
    """Return the types that an array or a table declares for its values."""
    if offers(value, "dtype"):
        return [value.dtype]
    if offers(value, "dtypes"):
        return value.dtypes
    if offers(value, "num_rows") and offers(value, "schema"):  # an Arrow table or record batch
        return value.schema.types
    return [value.type] if offers(value, "to_pylist") else []


def refuse_times(value: Any, name: str) -> None:
    """Refuse an array or a table with dates or durations, which scikit-learn would read in any unit."""
    for kind in _column_types(value):
        if _TIME.match(str(kind)):
            raise TypeError(f"{name} has dtype {kind}; only real numbers are accepted{_TIMES}")


def has_single(value: Any) -> bool:
    """Tell whether an array or a table holds float32 values, which may have rounded past a bound.

    Where no type is declared, as in a list or in a pandas column of vectors, the first row stands for all.
    """
    if type(value) is np.ndarray and value.dtype.kind != "O":
        return value.dtype.char == "f"
    if isinstance(value, list | tuple):
        is_row = len(value) and isinstance(value[0], numbers.Real)
        return np.float32 in map(type, value) if is_row else any(map(has_single, value[:1]))
    names = [str(kind) for kind in _column_types(value)]
    if any(map(_SINGLE.search, names)):
        return True
    return "object" in names and any(map(has_single, np.atleast_1d(value)[:1].flat))


def all_within(array: np.ndarray, limit: float) -> bool:
    """Tell whether every value is at most `limit` in magnitude. NaN is not."""
    if array.size < _SMALL and math.sqrt(np.vdot(array, array)) <= limit:  # one call, where calls are the cost
        return True
    return not array.size or (-limit <= float(array.min()) and float(array.max()) <= limit)


def column_ranges(points: np.ndarray) -> np.ndarray:
    """Return the (2, d) minima and maxima of the columns. NumPy reduces short rows slowly, so they are joined."""
    count, dims = points.shape
    if dims == 1:
        return np.array([[points.min()], [points.max()]])
    if count > _SMALL and points.flags.c_contiguous:
        joined = points[: count - count % _JOINED].reshape(-1, _JOINED * dims)
        points = np.vstack([joined.min(0).reshape(-1, dims), joined.max(0).reshape(-1, dims), points[-_JOINED:]])
    return np.array([points.min(0), points.max(0)])


def _clean(array: np.ndarray, dtype: DTypeLike, name: str, any_layout: bool = False) -> np.ndarray:
    if array.dtype != dtype or not (any_layout or array.flags.carray):
        require_memory(array.size * np.dtype(dtype).itemsize, name)
        with np.errstate(over="ignore"):
            array = np.array(array, dtype, order="C")
    if not all_within(array, sys.float_info.max):
        row, *others = np.argwhere(~np.isfinite(array))[0]
        column = f", column {others[0]}" if array.ndim == 2 and array.shape[1] > 1 else ""
        raise ValueError(
            f"{name} has NaN, inf or a value too large for {array.dtype} in row {row}{column}; "
            "only finite numbers are accepted, so drop or fill any missing cells"
        )
    return array


def as_data(data: Any, name: str = "data", copied: bool = True) -> np.ndarray:
    """Return an estimator's first points, as (n, d) float32 or float64. The result may be a view of `data`.

    `copied` says that the caller will copy them. Data whose copy cannot fit in memory is then refused at once.
    """
    array = as_real(without_index(data), name)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(f"{name} has shape {array.shape}; (n, d) with d of at least 1, or (n,), is accepted")
    require_shape(len(array), array.shape[1], name)
    dtype = np.dtype(np.float32 if array.dtype.str[1:] == "f4" else np.float64)
    if copied:
        require_memory(array.size * dtype.itemsize, name)
    return _clean(array, dtype, name, any_layout=True)


def as_points(
    value: Any, name: str, dims: int, dtype: DTypeLike, columns: Columns | None = None, stacked: bool = False
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return points as an (m, dims) array, and the shape that their results should have.

    That shape is () for a single point and (m,) for a batch. With `stacked`, it may have any number of axes.
    """
    if offers(value, "column_names"):  # an estimator that release 0.2 saved may have the index among its columns
        has_index = len(value.column_names) == dims and (columns is None or set(index_names(value)) <= set(columns))
        value = value if has_index else without_index(value)
    array = as_real(value, name)
    if columns is not None and (array.ndim > 1 or dims > 1):
        order = order_by_name(labels_of(value), columns, name)
        if order:
            array = array[..., order]
    if array.ndim < 2 and (dims == 1 or not array.size):
        array = array.reshape(*array.shape, dims)
    if array.shape[-1:] != (dims,) or (array.ndim > 2 and not stacked):
        rows = "..." if stacked else "m"
        accepted = f"({rows}, {dims}) or ({dims},)" if dims > 1 else f"({rows}, 1), (m,) or a scalar"
        raise ValueError(f"{name} has shape {array.shape}; {accepted} is accepted")
    shape = array.shape[:-1]
    require_shape(math.prod(shape), dims, name)
    return _clean(array.reshape(-1, dims), dtype, name), shape


def as_weights(weights: Any, count: int, name: str = "weights") -> np.ndarray | None:
    """Return one float64 weight for each of `count` points, or None if none were given."""
    if weights is None:
        return None
    array = as_real(weights, name)
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} has shape {array.shape}; one weight for each of the {count} points is accepted")
    is_ready = array.dtype == np.float64 and array.ndim and array.flags.carray
    array = array if is_ready else _clean(np.broadcast_to(array, (count,)), np.float64, name)
    if count and not 0 <= array.min() <= array.max() <= MAX_WEIGHT:
        _clean(array, np.float64, name)  # refuses NaN and inf
        row = ((array < 0) | (array > MAX_WEIGHT)).argmax()
        is_signed = name == "weights" and array[row] < 0
        advice = ". For a sum with signed weights, give them to `kernel_sum` as values" if is_signed else ""
        raise ValueError(f"{name} has {array[row]} in row {row}; weights from 0 to {MAX_WEIGHT:g} are accepted{advice}")
    return array


def as_values(values: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return values as an (n, k) float64 array, and the shape of one point's: () or (k,)."""
    array = as_real(without_index(values), "values")
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        raise ValueError(f"values has shape {array.shape}; (n,) or (n, k), with a row for each point, is accepted")
    return _clean(array[:, None] if array.ndim == 1 else array, np.float64, "values", any_layout=True), array.shape[1:]


def as_log_levels(level: Any, shape: tuple[int, ...], is_log: bool) -> np.ndarray:
    """Return the log of a level for each query, whose results have this shape. A level under 0 gives -inf."""
    if level is None:
        raise TypeError("level is None; a number, or one for each query, is accepted")
    array = as_real(level, "level")
    if array.dtype == bool:
        raise TypeError("level has dtype bool; only real numbers are accepted")
    if array.shape not in ((), shape):
        accepted = f"one number, or one for each query in shape {shape}," if shape else "one number"
        raise ValueError(f"level has shape {array.shape}; {accepted} is accepted")
    levels = array.astype(np.float64).reshape(-1)
    if np.isnan(levels).any():
        where = f"has NaN in row {np.argwhere(np.isnan(array))[0, 0]}" if array.ndim else "is NaN"
        raise ValueError(f"level {where}; any other number is accepted")
    with np.errstate(divide="ignore"):
        return np.broadcast_to(levels if is_log else np.log(levels.clip(0)), math.prod(shape))


def as_ids(ids: Any, distinct: bool = True) -> tuple[np.ndarray, bool]:
    """Return int64 ids, and whether the caller gave a single one."""
    if type(ids) is int and 0 <= ids < 2**63:
        return np.array([ids], np.int64), True
    if np.ma.is_masked(ids):
        raise ValueError("ids has a masked value; only integers are accepted")
    if isinstance(ids, set | frozenset | range):
        ids = list(ids)
    listed = isinstance(ids, list | tuple | int)
    array = np.asarray(ids, dtype=object if listed else None)  # a list may hide a bool or a huge number
    if array.ndim > 1:
        raise ValueError(f"ids has shape {array.shape}; one id or a flat list of them is accepted")
    for kind in set(map(type, array.flat)) if array.dtype == object else [array.dtype.type] * bool(array.size):
        if not issubclass(kind, numbers.Integral) or issubclass(kind, bool | np.timedelta64):
            raise TypeError(f"ids holds {kind.__name__} values; only integers are accepted")
    flat = array.reshape(-1)
    if flat.size and not 0 <= flat.min() <= flat.max() < 2**63:
        raise unknown_id(flat, (flat < 0) | (flat > 2**63 - 1))
    flat = flat.astype(np.int64)
    if distinct and len(flat) > 1:
        _refuse_repeats(flat)
    return flat, array.ndim == 0


def _refuse_repeats(ids: np.ndarray) -> None:
    ordered = np.sort(ids)
    is_repeat = np.diff(ordered) == 0
    if is_repeat.any():
        repeated = ordered[is_repeat.argmax()]
        row = np.flatnonzero(ids == repeated)[1]
        raise ValueError(f"ids has {repeated} again in row {row}; each id is accepted once")


def require_one_each(ids: np.ndarray, points: np.ndarray) -> None:
    """Refuse an update whose ids and points differ in number."""
    if len(ids) != len(points):
        raise ValueError(f"points has {len(points)} rows for {len(ids)} ids; one point for each id is accepted")


def unknown_id(ids: np.ndarray, unknown: np.ndarray) -> KeyError:
    """Return the error for the first id that the mask `unknown` marks."""
    row = unknown.argmax()
    return KeyError(f"ids has {ids[row]} in row {row}, which is not stored; the ids in `.ids` are accepted")


def shaped(values: np.ndarray, shape: tuple[int, ...]) -> Any:
    """Reshape one result per point to the shape that `as_points` returned. A single point gets a Python number."""
    return values.reshape(shape) if shape else values.item()
