"""`Rows`: a figure's variables, their weights and their groups, from which its densities are fitted."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._api.arguments import as_domain
from .._api.estimator import Estimator
from .._data.inputs import as_weights
from .._data.tables import Columns
from .._options.bounds import Domain
from .._plots.look import Look
from .._plots.nodes import window_start
from .colours import colours_for
from .variables import Labels, Table, Variable, label_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Makes an estimator from points, with the keywords `weights`, `bounds`, `periodic` and `log_scale`.
Fit = Callable[..., Estimator]


class Group(NamedTuple):
    """Some of the rows, which are drawn in one colour."""

    label: str | None
    color: Any
    rows: np.ndarray  # a mask


def _chosen(choice: Any, unused: list[Any], count: int) -> Any:
    """Return the columns that `periodic` or `log_scale` chooses, without those that are not drawn."""
    if isinstance(choice, bool | np.bool_ | None):
        return choice
    listed = [choice] if isinstance(choice, str) or not np.iterable(choice) else list(choice)
    # seaborn takes a truth value for each axis.
    if listed and all(isinstance(entry, bool | np.bool_ | None) for entry in listed):
        return [j for j, entry in enumerate(listed[:count]) if entry]
    return [entry for entry in listed if entry not in unused]


def domain_of(variables: list[Variable], table: Table, bounds: Any, periodic: Any, log_scale: Any) -> Domain:
    """Check the arguments that make a domain. They may also name columns of the table that are not drawn."""
    count = len(variables)
    names = Columns([j if variable.name is None else variable.name for j, variable in enumerate(variables)], False)
    unused = [name for name in table.names if name not in names]
    if isinstance(bounds, Mapping):
        bounds = {name: pair for name, pair in bounds.items() if name not in unused}
    if isinstance(log_scale, numbers.Real) and log_scale == 10 and 10 not in table.names:  # seaborn takes a base
        log_scale = True
    return as_domain(bounds, _chosen(periodic, unused, count), _chosen(log_scale, unused, count), count, names)


class Rows:
    """A row takes part in each density for which it has all of its values."""

    def __init__(self, variables: list[Variable], weights: np.ndarray | None, domain: Domain, fit: Fit) -> None:
        self.variables = variables
        self.domain = domain
        self._fit = fit
        self._points = np.column_stack([variable.values for variable in variables])
        if weights is not None:
            weights = as_weights(np.nan_to_num(weights), len(weights))
        self._weights = np.ones(len(self._points)) if weights is None else weights
        self._is_weighted = weights is not None
        # Values that were float32 may have rounded past a bound.
        self._points = domain.snapped(self._points)
        for row, j in np.argwhere(domain.outside(self._points))[:1]:
            value = self._points[row, j]
            rule = (
                "positive values, for its log scale,"
                if value <= 0 and domain.log_scale[j]
                else "values within its bounds"
            )
            raise ValueError(f"{variables[j].title or 'data'} has {value:g} in row {row}; only {rule} are accepted")

    def groups(self, labels: Labels | None, palette: Any, look: Look, ax: Axes | None = None) -> list[Group]:
        """Return the groups that `labels` makes, or else all the rows as one. Their colours suit any `ax`."""
        if labels is None:
            label = look.style.get("label")
            return [Group(None if label is None else str(label), None, np.ones(len(self._points), bool))]
        for name in look.style.keys() & {"cmap", "colors"}:
            raise ValueError(f"{name} would give every group of hue the same colours; `palette` is accepted")
        colours = colours_for(labels.groups, palette, labels.name, ax)
        return [Group(label_of(group), colours[k], labels.numbers == k) for k, group in enumerate(labels.groups)]

    def _usable(self, group: Group, columns: list[int]) -> np.ndarray:
        return group.rows & (self._weights > 0) & ~np.isnan(self._points[:, columns]).any(1)

    def weight_of(self, group: Group, columns: list[int]) -> float:
        """Return the weight of a group's rows that have these columns, in a unit that cannot overflow."""
        return float((self._weights[self._usable(group, columns)] / self._weights.max()).sum())

    def sample_of(self, group: Group, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the points of a group's rows that have these columns, and their weights."""
        rows = self._usable(group, columns)
        return self._points[rows][:, columns], self._weights[rows]

    def is_drawable(self, group: Group, columns: list[int]) -> bool:
        return bool(np.count_nonzero(self._usable(group, columns)) >= 2)

    def window_starts(self, columns: list[int]) -> dict[int, float]:
        """Return where the frame of each periodic one of some columns starts, so that it suits all of the groups."""
        starts = {}
        for fold in self.domain.of_columns(columns).folds:
            j = columns[fold.column]
            if fold.periodic and not self.domain.log_scale[j]:
                is_there = ~np.isnan(self._points[:, j])
                starts[fold.column] = window_start(self._points[is_there, j], self._weights[is_there], fold)
        return starts

    def fitted(self, points: np.ndarray, weights: np.ndarray, columns: list[int]) -> Estimator:
        """Return the density of a group's points in some columns."""
        domain = self.domain.of_columns(columns)
        return self._fit(
            points,
            weights=weights if self._is_weighted else None,
            bounds=dict(enumerate(zip(domain.low.tolist(), domain.high.tolist(), strict=True))),
            periodic=np.flatnonzero(domain.periodic).tolist(),
            log_scale=np.flatnonzero(domain.log_scale).tolist(),
        )
