"""`plot`: the densities of a table's groups, drawn over each other on one Axes."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._adaptive.shape import as_smoothing
from .._options.hints import BoundsLike, ColumnChoice
from .._plots.canvas import Canvas
from .._plots.curves import draw_stem
from .._plots.drawing import check_axes, draw, given_or_current
from .._plots.look import Look, as_look
from ..adaptive import AdaptiveKDE
from .groups import Fit, Group, Rows, colours_for, domain_of, warn_of_skipped
from .variables import Table, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Several groups get only these contours by default, so that they can be told apart.
_MASSES_OF_GROUPS = np.array([0.95, 0.68])


class Layer(NamedTuple):
    """One density on an Axes."""

    rows: Rows
    group: Group
    columns: list[int]


def adaptive_fit(smoothing: Any) -> Fit:
    """Return what fits the densities of a figure. Its seed is fixed, so that the figure is the same each time."""
    return partial(AdaptiveKDE, smoothing=as_smoothing(smoothing), seed=0)


def draw_layers(ax: Axes, layers: list[Layer], look: Look, common_norm: bool) -> list[str | None]:
    """Draw some densities without a legend, and return the labels of those that had too few rows."""
    canvas = Canvas.of(ax)
    drawable = [layer for layer in layers if layer.rows.is_drawable(layer.group, layer.columns)]
    if len(drawable) > 1 and len(drawable[0].columns) == 2 and look.masses is None:
        look = look._replace(masses=_MASSES_OF_GROUPS)
    weights = np.array([rows.weight_of(group, columns) for rows, group, columns in drawable])
    constants = []
    for (rows, group, columns), weight in zip(drawable, weights, strict=True):
        for j, start in rows.window_starts(columns).items():
            canvas.window_starts.setdefault(1 if look.is_vertical else j, start)
        given = {name: value for name, value in (("color", group.color), ("label", group.label)) if value is not None}
        if len(columns) == 1 and (value := rows.only_value(group, columns[0])) is not None:
            constants.append((value, given))
            continue
        share = weight / weights.sum() if common_norm else 1.0
        rows.fitted(group, columns)._summarise(
            draw, ax, look._replace(style=look.style | given, share=share, has_key=False)
        )
    # A group with one value has no curve. Its stem is as tall as the others' curves.
    height = canvas.covered[:, 0 if look.is_vertical else 1].max(initial=0) or 1.0
    for value, given in constants:
        line = draw_stem(canvas, look, value, height, 1.0, given.get("color"))
        if "label" in given:
            line.set_label(given["label"])
            canvas.groups[given["label"]] = line
    return [layer.group.label for layer in layers if not layer.rows.is_drawable(layer.group, layer.columns)]


def label_axis(axis: Any, variable: Variable) -> None:
    """Give an axis its variable's name, and show dates as dates."""
    if variable.title:
        axis.set_label_text(variable.title, parse_math=False)
    if variable.is_date:
        from matplotlib import dates

        axis.axis_date()
        axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))


def draw_overlay(ax: Axes, layers: list[Layer], look: Look, common_norm: bool, title: Any, legend: bool = True) -> None:
    """Draw some densities, and a legend with the `title` of their groups."""
    skipped = draw_layers(ax, layers, look, common_norm)
    warn_of_skipped(skipped)
    canvas = Canvas.of(ax)
    if title is not None:
        canvas.title = str(title)
    if legend and (len(layers) > 1 or title is not None or canvas.keys):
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
    with a missing value are left out. A group that is left with fewer than two is skipped, with a warning.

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
    table = Table(data)
    is_wide = x is None and y is None
    if is_wide:
        variables = table.all_numbers([hue, weights])
    else:
        variables = [table.numbers(given, name) for name, given in (("x", x), ("y", y)) if given is not None]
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
        layers = []
        for variable, color in zip(variables, colours_for([each.name for each in variables], palette), strict=True):
            rows = rows_of([variable])
            layers.append(Layer(rows, rows.groups(None, None, color, variable.title)[0], [0]))
        if len({bool(layer.rows.domain.log_scale[0]) for layer in layers}) > 1:
            raise ValueError("log_scale names only some of the columns, which share one axis; True is accepted")
    else:
        rows = rows_of(variables)
        groups = rows.groups(labels, palette, look.style.get("color"), look.style.get("label"))
        layers = [Layer(rows, group, list(range(len(variables)))) for group in groups]
        for axis, variable in zip(axes, variables, strict=True):
            label_axis(axis, variable)
    draw_overlay(ax, layers, look, common_norm, labels and labels.name, legend)
    return ax
