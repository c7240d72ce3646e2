"""Finding a *dead* column: one that holds only rounding error, among many that share a scale, as in embeddings.

A rule gives it a width as tiny as its values, so the slightest noise in a query's coordinate decides that query.
"""

from __future__ import annotations

import numpy as np

# With fewer columns, they may well be measurements in different units.
FEWEST_COLUMNS = 8
# The columns share a scale if this share of their sizes are within this factor of the median one.
_MOST, _ALIKE = 0.7, 100
# A dead column's size is under this share of the median one, which is far less than float32 can add to the others.
_DEAD = 1e-9


def dead_columns(sizes: np.ndarray) -> np.ndarray:
    """Return the numbers of the dead columns, given each column's largest absolute value, or 0 if it is constant."""
    varying = sizes[sizes > 0]
    if len(varying) < FEWEST_COLUMNS:
        return np.empty(0, np.intp)
    median = np.quantile(varying, 0.5, method="higher")
    share_a_scale = np.mean((varying / _ALIKE < median) & (median / _ALIKE < varying)) >= _MOST
    return np.flatnonzero((sizes > 0) & (sizes < _DEAD * median) & share_a_scale)


def about_dead_columns(names: list[object]) -> str:
    """Return the warning for the dead columns with these names."""
    others = f", as are those of {len(names) - 1:,} more" if len(names) > 1 else ""
    return (
        f"the values of column {names[0]!r} are under a billionth of the usual column's{others}. It gets a scale of "
        "its own, so any noise in it will swamp the rest; if it holds only rounding error, leave it out"
    )
