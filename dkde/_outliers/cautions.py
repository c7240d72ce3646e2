"""Warnings of whatever takes no part in the scores, or swamps them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from .._bandwidths.dead import about_dead_columns, dead_columns
from .._options.checks import warn
from .coordinates import Coordinates
from .formats import ColumnFormat, first_places
from .numeric import Numbers
from .rows import Rows
from .table import Warn

# The most columns that one warning names.
_NAMED = 10
# A column swamps the others if most of a call's rows are this many spreads out in it,
_FAR = 1e4
# which is judged from at least and at most so many rows.
_FEWEST_ROWS, _MOST_ROWS = 10, 100


def _name_at(place: int, formats: list[ColumnFormat]) -> Hashable:
    """Return the name of a column of `Rows`. An entry of a column of vectors also has its number."""
    firsts = first_places(formats)
    j = int(firsts.searchsorted(place, "right")) - 1
    return f"{formats[j].name}[{place - firsts[j]}]" if formats[j].length else formats[j].name


def of_fit(coordinates: Coordinates, formats: list[ColumnFormat], before: Coordinates | None, warn: Warn) -> None:
    """Warn of the columns that are left out and of dead ones, unless that was so in the coordinates `before`."""
    by_reason = defaultdict(list)
    for j, reason in coordinates.ignored.items():
        if before is None or j not in before.ignored:
            by_reason[reason].append(repr(formats[j].name))
    for reason, names in by_reason.items():
        listed = ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")
        warn(
            f"left out column {listed}: {reason}"
            if len(names) == 1
            else f"left out columns {listed}. Of each, {reason}"
        )
    if before is None:
        sizes = [
            abs(one.size) if isinstance(one, Numbers) and one.varies else 0.0 for one in coordinates.columns.values()
        ]
        if len(dead := coordinates.places[dead_columns(np.array(sizes))]):
            warn(about_dead_columns([_name_at(place, formats) for place in dead.tolist()]))


def of_empty_rows(rows: Rows, coordinates: Coordinates, warn: Warn = warn) -> None:
    """Warn of rows that have nothing in any column in use."""
    if rows.is_sparse:
        return
    empty = np.arange(rows.size)
    for place in coordinates.places.tolist():
        empty = empty[np.isnan(rows.numbers[empty, place]) & (rows.words[empty, place] == 0)]
        if not len(empty):
            return
    warn(f"{len(empty):,} of {rows.size:,} rows, such as row {empty[0]}, have no value, and get a middling score")


def of_swamping_columns(rows: Rows, coordinates: Coordinates, formats: list[ColumnFormat]) -> None:
    """Warn if most of the rows are so far from the fitted ones in some column that the others cannot count."""
    if rows.size < _FEWEST_ROWS:
        return
    numeric = {place: one for place, one in coordinates.columns.items() if isinstance(one, Numbers)}
    sizes, centres, spreads = (
        np.array([(one.size, one.centre, one.spread) for one in numeric.values()]).reshape(-1, 3).T
    )
    numbers = rows.take(slice(0, None, rows.size // _MOST_ROWS + 1)).numbers[:, list(numeric)]
    with np.errstate(over="ignore"):
        is_far = np.abs(numbers / sizes - centres) > _FAR * spreads + 1e-12 * np.abs(centres)
    swamping = np.flatnonzero(is_far.mean(0) > 0.5)
    if len(swamping):
        name = _name_at(list(numeric)[swamping[0]], formats)
        warn(
            f"in column {name!r}, most of these rows are far from every fitted one, so that column decides their "
            "scores; it may have another unit now, or may have been constant when it was fitted"
        )
