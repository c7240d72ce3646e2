"""`plot`: the densities of a table's groups, drawn over each other on one Axes."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._adaptive.smoothing import as_smoothing
from .._options.checks import warn
from .._options.hints import BoundsLike, ColumnChoice
from .._plots.canvas import Canvas
from .._plots.drawing import check_axes, draw, given_or_current, set_scales
from .._plots.look import Look, as_look, check_style
from ..adaptive import AdaptiveKDE
from .colours import colours_for
from .groups import Fit, Group, Rows, domain_of
from .spots import draw_spots, has_no_density
from .variables import Table, Variable, as_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The default contours of a corner plot, and of several groups. With more, the groups could not be told apart.
MASSES = (0.68, 0.95)
# A warning lists at most so many groups.
_LISTED = 5


class Trace(NamedTuple):
    """One density on an Axes."""

    rows: Rows
    group: Group
    columns: list[int]


def adaptive_fit(smoothing: Any) -> Fit:
    """Return what fits the densities of a figure. Its seed is fixed, so that the figure is the same each time."""
    return partial(AdaptiveKDE, smoothing=as_smoothing(smoothing), seed=0)


def _look_of(group: Group, look: Look, share: float) -> Look:
    """Return a figure's look with one group's colour and label, and the area that its curve should have."""
    style = dict(look.style)
    if group.color is not None:
        style["color"] = group.color
    if group.label is not None:
        style["label"] = group.label
    # The legend is made once, after all the groups.
    return look._replace(style=style, share=share, has_key=False)


def draw_traces(ax: Axes, traces: list[Trace], look: Look, common_norm: bool) -> list[Trace]:
    """Draw some densities without a legend, and return those that had too few rows."""
    canvas = Canvas.of(ax)
    drawable: list[Trace] = []
    skipped: list[Trace] = []
    for trace in traces:
        (drawable if trace.rows.is_drawable(trace.group, trace.columns) else skipped).append(trace)
    if len(drawable) > 1 and len(drawable[0].columns) == 2 and look.masses is None:
        look = look._replace(masses=np.array(MASSES[::-1]))
    totals = np.array([rows.weight_of(group, columns) for rows, group, columns in drawable])
    spots = []
    for (rows, group, columns), total in zip(drawable, totals, strict=True):
        for j, start in rows.window_starts(columns).items():
            canvas.window_starts.setdefault(1 if look.is_vertical else j, start)
        group_look = _look_of(group, look, total / totals.sum() if common_norm else 1.0)
        points, weights = rows.sample_of(group, columns)
        if has_no_density(points):
            set_scales(ax, group_look, rows.domain.log_scale[columns])
            spots.append((group_look, points, weights))
        else:
            rows.fitted(points, weights, columns)._summarise(draw, ax, group_look)
    # Stems come last, so that they can be as tall as the curves. With no curve, their height is their share.
    tallest = canvas.covered[:, 0 if look.is_vertical else 1].max(initial=0)
    for group_look, points, weights in spots:
        draw_spots(canvas, group_look, points, weights, tallest)
    return skipped


def warn_of_skipped(skipped: list[Trace]) -> None:
    """Say which groups are not drawn or, where there are none, which columns."""
    names = [
        repr(group.label) if group.label else " with ".join(repr(rows.variables[j].title or "data") for j in columns)
        for rows, group, columns in skipped
    ]
    names = list(dict.fromkeys(names))
    if names:
        more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
        warn(
            f"skipped {', '.join(names[:_LISTED])}{more}: the group is empty or has one row. A density needs two or "
            "more that have all of their values and some weight"
        )


def label_axis(axis: Any, variable: Variable) -> None:
    """Give an axis its variable's name, and show dates as dates."""
    if variable.title:
        axis.set_label_text(variable.title, parse_math=False)
    if variable.is_date:
        from matplotlib import dates

        axis.axis_date(variable.zone)
        axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator(), variable.zone))


def draw_overlay(ax: Axes, traces: list[Trace], look: Look, common_norm: bool, title: Any, legend: bool = True) -> None:
    """Draw some densities, and a legend with the `title` of their groups."""
    canvas = Canvas.of(ax)
    has_other_groups = bool(canvas.groups) and canvas.title != str(title)
    warn_of_skipped(draw_traces(ax, traces, look, common_norm))
    if title is not None or len(traces) > 1:
        canvas.title = "" if title is None or has_other_groups else str(title)
    if legend and (canvas.title is not None or canvas.keys):
        canvas.show_legend()


def plot(
    data: Any = None,
    *,
    x: Any = None,
    y: Any = None,
    hue: Any = None,
    weights: Any = None,
    ax: Axes | None = None,
    mass: ArrayLike | None = None,
    fill: bool | None = None,
    smoothing: float = 1.0,
    bounds: BoundsLike = None,
    periodic: ColumnChoice = None,
    log_scale: ColumnChoice = None,
    common_norm: bool = True,
    hue_order: Any = None,
    palette: Any = None,
    legend: bool = True,
    **style: Any,
) -> Axes:
    """Fit an `AdaptiveKDE` to each group of a table's rows, and draw them all. Needs the extra ``plot``.

    The arguments follow seaborn's ``kdeplot``, so ``FacetGrid.map_dataframe(dkde.plot, x=...)`` gives facets. Rows
    with a missing value are left out. A group that is left with fewer than two is skipped, with a warning. One
    that has at most three different values is drawn as stems. There may be up to 60 groups. `x` and `y` may be
    dates, and infinite values are left out with a warning.

    Parameters
    ----------
    data : DataFrame, dict of columns, or array of shape (n,) or (n, d), optional
        Without `x` and `y`, each of its columns of numbers gets a curve.
    x, y : column name or array-like of shape (n,), optional
        One of them gives curves along that axis, and both give contours.
    hue : column name or array-like of shape (n,), optional
        The group of each row.
    weights : column name or array-like of shape (n,), optional
    ax : matplotlib.axes.Axes, optional
        By default, the current one.
    mass, fill
        As in `AdaptiveKDE.plot`. Each contour holds a share of its own group. For several groups those are 68% and 95%
        by default.
    smoothing, bounds, periodic, log_scale
        As in `AdaptiveKDE`. A log scale that `ax` already has is followed.
    common_norm : bool, default True
        Scale each curve to its group's share of the weight. Otherwise each has an area of 1.
    hue_order : list, optional
        The groups to draw, in order.
    palette : list or dict of colours, or a Matplotlib colour map or its name, optional
    legend : bool, default True
        Name the groups and the shares of the mass.
    **style
        As in `AdaptiveKDE.plot`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import dkde, matplotlib.figure
    >>> table = {"length": [3.1, 2.4, 2.9, 5.0, 5.6, 4.7], "kind": ["ant"] * 3 + ["bee"] * 3}
    >>> ax = dkde.plot(table, x="length", hue="kind", ax=matplotlib.figure.Figure().gca())
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['ant', 'bee']
    """
    check_axes(ax)
    look = as_look(mass, fill, style)._replace(is_vertical=x is None and y is not None)
    fit = adaptive_fit(smoothing)
    if data is None and x is None and y is None:
        raise ValueError("there is nothing to draw; give `data`, or values as `x` or `y`")
    is_wide = x is None and y is None
    table = Table(as_columns(data) if is_wide else data)
    if is_wide:
        variables = table.all_numbers([hue, weights], may_differ_in_length=hue is None and weights is None)
    else:
        variables = [table.numbers(given, name) for name, given in (("x", x), ("y", y)) if given is not None]
    check_style(look, 1 if is_wide else len(variables))
    row_weights = None if weights is None else table.numbers(weights, "weights").values
    labels = None if hue is None else table.labels(hue, hue_order)
    ax = given_or_current(ax)
    axes = [ax.yaxis] if look.is_vertical else [ax.xaxis] if is_wide or y is None else [ax.xaxis, ax.yaxis]
    if log_scale is None:
        log_scale = [axis.get_scale() == "log" for axis in axes]

    def rows_of(variables: list[Variable]) -> Rows:
        return Rows(variables, row_weights, domain_of(variables, table, bounds, periodic, log_scale), fit)

    if is_wide and len(variables) > 1:
        if labels is not None:
            raise ValueError("hue needs `x` or `y`, since data has several columns and each would get a colour")
        colours = colours_for([variable.name for variable in variables], palette, None, ax)
        traces = [
            Trace(rows_of([variable]), Group(variable.title, color, np.ones(len(variable.values), bool)), [0])
            for variable, color in zip(variables, colours, strict=True)
        ]
        if len({bool(trace.rows.domain.log_scale[0]) for trace in traces}) > 1:
            raise ValueError("log_scale names only some of the columns, which share one axis; True is accepted")
    else:
        rows = rows_of(variables)
        traces = [Trace(rows, group, list(range(len(variables)))) for group in rows.groups(labels, palette, look, ax)]
        for axis, variable in zip(axes, variables, strict=True):
            label_axis(axis, variable)
    draw_overlay(ax, traces, look, common_norm, labels and labels.name, legend)
    return ax
