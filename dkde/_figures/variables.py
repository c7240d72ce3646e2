"""Taking a figure's variables from a table, or as they are given. A missing value becomes NaN."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._data.tables import Columns, column_numbers, offers, table_names, without_index
from .._options.checks import warn

# A column with more values is seldom one of labels.
_MOST_GROUPS = 60


class Variable(NamedTuple):
    """One column of numbers."""

    name: Hashable | None
    values: np.ndarray  # float64
    is_date: bool = False  # the values are then Matplotlib's day numbers
    zone: datetime.tzinfo | None = None  # in which dates are shown

    @property
    def title(self) -> str:
        return "" if self.name is None else f"column {self.name}" if type(self.name) is int else str(self.name)


class Labels(NamedTuple):
    """The group of each row."""

    name: Hashable | None
    groups: list[Any]  # in the order of the legend. Some may have no row
    numbers: np.ndarray  # of each row's group, or -1


def _is_missing(value: Any) -> bool:
    """Tell whether a value is None, NaN, or pandas' NA or NaT."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _as_array(column: Any, argument: str) -> np.ndarray:
    """Return a column of any library as a NumPy array. Where it has gaps, that may be of objects."""
    if isinstance(column, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(column), np.array(None), column.data.astype(object))
    elif offers(column, "to_pylist") and column.null_count:  # Arrow
        values = np.array(column.to_pylist(), object)
    elif isinstance(column, list | tuple):
        values = np.array(column, object)  # or a NaN among words would become one
    else:
        values = np.asarray(column)
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if values.ndim != 1:
        raise ValueError(
            f"{argument} has shape {values.shape}; a column's name, or one value for each row, is accepted"
        )
    return values


def _as_numbers(name: Hashable | None, values: np.ndarray) -> Variable | None:
    """Return a column as numbers, or None if it holds anything else."""
    from matplotlib import dates

    if values.dtype.kind in "biuf":
        return Variable(name, values.astype(np.float64))
    if values.dtype.kind == "M":
        return Variable(name, np.where(np.isnat(values), np.nan, dates.date2num(values)), is_date=True)
    if values.dtype.kind != "O":
        return None
    is_there = np.array([not _is_missing(value) for value in values], bool)
    kinds = set(map(type, values[is_there]))
    is_date = bool(kinds) and all(issubclass(kind, datetime.date) for kind in kinds)
    if not is_date and not all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
        return None
    floats = np.full(len(values), np.nan)
    floats[is_there] = dates.date2num(values[is_there]) if is_date else values[is_there].astype(np.float64)
    return Variable(name, floats, is_date, getattr(values[is_there.argmax()], "tzinfo", None) if is_date else None)


def as_columns(data: Any) -> Any:
    """Return a short list of long arrays as a table of columns, as seaborn reads it, and anything else as it is."""
    is_list_of_columns = isinstance(data, list | tuple) and data and all(np.ndim(each) == 1 for each in data[:100])
    return dict(enumerate(data)) if is_list_of_columns and len(data) < max(map(len, data)) else data


class Table:
    """The columns of the argument `data`, by name. Those of an array are named by their numbers."""

    def __init__(self, data: Any) -> None:
        data = without_index(data.collect() if offers(data, "collect_schema") and offers(data, "collect") else data)
        self._index: Any = data.index if offers(data, "iloc") else None
        self._count: int | None = None  # of the rows, once any variable has been taken
        if data is None:
            names, self._columns = [], []
        elif isinstance(data, Mapping):
            names, self._columns = list(data), list(data.values())
        elif (listed := table_names(data)) is not None:
            names = listed
            self._columns = [
                data.iloc[:, j] if offers(data, "iloc") else data[name]
                for j, name in enumerate(data.columns if offers(data, "to_numpy") else names)
            ]
        elif np.ndim(data) == 1 and not getattr(getattr(data, "dtype", None), "names", None):
            names, self._columns = [getattr(data, "name", None) or None], [data]
        else:
            array = np.asanyarray(data)
            if array.dtype.names:
                names, self._columns = list(array.dtype.names), [array[name] for name in array.dtype.names]
            elif array.ndim == 2:
                names, self._columns = list(range(array.shape[1])), list(array.T)
            else:
                raise ValueError(
                    f"data is a {type(data).__name__} of shape {array.shape}; "
                    "a table, or an array of shape (n,) or (n, d), is accepted"
                )
        self.names = Columns(names, strict=False) if names != [None] else names

    def place_of(self, name: Any, argument: str) -> int:
        """Return the number of a column that is given by its name or else by its number."""
        if not self.names:
            raise ValueError(f"{argument} is {name!r}, but there is no `data` with such a column; give the values")
        if self.names.count(name) > 1:
            raise ValueError(f"{argument} is {name!r}, and data has two columns of that name; column names must differ")
        return column_numbers([name], Columns(self.names, strict=False), len(self.names), argument)[0]

    def is_name(self, given: Any) -> bool:
        """Tell whether an argument names a column, and does not hold its values."""
        return isinstance(given, str) or not np.iterable(given) or (type(given) is tuple and given in self.names)

    def _is_level_of_index(self, given: Any) -> bool:
        return isinstance(given, str) and given not in self.names and given in getattr(self._index, "names", ())

    def _taken(self, given: Any, argument: str) -> tuple[Hashable | None, Any, np.ndarray]:
        """Return a variable's name, its column as the user has it, and its values."""
        if self._is_level_of_index(given):
            name, column = given, self._index.get_level_values(given)
        elif self.is_name(given):
            place = self.place_of(given, argument)
            name, column = self.names[place], self._columns[place]
        else:
            name, column = getattr(given, "name", None) or None, given
        if offers(column, "iloc"):  # pandas matches rows by their labels
            self._index = column.index if self._index is None else self._index
            if column.index.is_unique and not column.index.equals(self._index) and self._index.isin(column.index).all():
                column = column.reindex(self._index)
        values = _as_array(column, argument)
        self._count = len(values) if self._count is None else self._count
        if len(values) != self._count:
            raise ValueError(
                f"{argument} has {len(values):,} values; one for each of the {self._count:,} rows is accepted"
            )
        return name, column, values

    def numbers(self, given: Any, argument: str) -> Variable:
        """Return a column of numbers or dates, given by its name or its values."""
        name, _, values = self._taken(given, argument)
        variable = _as_numbers(name, values)
        described = argument if name is None or argument.startswith("data") else f"{argument} (the column {name!r})"
        if values.dtype.kind == "m":
            raise TypeError(f"{described} has durations; divide them by a unit, such as one hour, to get numbers")
        if variable is None:
            others = [
                value for value in values[:1000].tolist() if not (_is_missing(value) or isinstance(value, numbers.Real))
            ]
            example = f", such as {others[0]!r}" if others else ""
            raise TypeError(f"{described} has values that are not numbers{example}; labels are accepted as `hue`")
        if infinite := np.count_nonzero(np.isinf(variable.values)):
            warn(f"{described} is infinite in {infinite:,} of the rows, which are left out")
            variable.values[np.isinf(variable.values)] = np.nan
        return variable

    def all_numbers(self, reserved: list[Any], may_differ_in_length: bool = False) -> list[Variable]:
        """Return every column of numbers, but those that the arguments in `reserved` name."""
        names = [given for given in reserved if given is not None and self.is_name(given)]
        taken = {self.place_of(name, "hue or weights") for name in names if not self._is_level_of_index(name)}
        variables = []
        for j, (name, column) in enumerate(zip(self.names, self._columns, strict=True)):
            is_category = str(getattr(column, "dtype", "")) == "category"
            variable = None if j in taken or is_category else _as_numbers(name, _as_array(column, "data"))
            if variable is not None and (len(self.names) == 1 or not variable.is_date):
                table = Table(None) if may_differ_in_length else self
                variables.append(
                    table.numbers(column, "data" if name is None else f"data[{name!r}]")._replace(name=name)
                )
        if not variables:
            raise ValueError("data has no column of numbers; a table or an array that has one is accepted")
        return variables

    def labels(self, given: Any, order: Any) -> Labels:
        """Return the groups of `hue`. By default categories keep their order, numbers rise, and words come as met."""
        name, column, values = self._taken(given, "hue")
        if values.dtype.kind == "M":
            values = np.where(np.isnat(values), np.array(None), np.datetime_as_string(values, "auto"))
        entries = values.tolist()
        met = [value for value in dict.fromkeys(entries) if not _is_missing(value)]
        if order is not None:
            if isinstance(order, str) or not np.iterable(order):
                raise ValueError(f"hue_order is {order!r}; a list of some values of hue is accepted")
            groups = list(dict.fromkeys(order))
        elif (
            (categories := getattr(getattr(column, "dtype", None), "categories", None)) is not None
            and np.iterable(categories)
            and set(met) <= set(categories)
        ):
            groups = list(categories)
        else:
            groups = sorted(met) if all(isinstance(value, numbers.Real) for value in met) else met
        if len(groups) > _MOST_GROUPS:
            raise ValueError(
                f"hue{'' if name is None else f' (the column {name!r})'} has {len(groups):,} different values, "
                f"and so many groups cannot be told apart; up to {_MOST_GROUPS} are accepted"
            )
        places = {group: number for number, group in enumerate(groups)}
        return Labels(name, groups, np.array([places.get(value, -1) for value in entries], np.intp))


def label_of(group: Any) -> str:
    """Return a group's name for a legend. A gap in a column of whole numbers makes them floats, which is not shown."""
    return f"{group:.0f}" if isinstance(group, float) and math.isfinite(group) and group.is_integer() else str(group)
