"""`corner`: every column of a table and every pair of them, in a triangle of panels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._options.hints import BoundsLike, ColumnChoice
from .._plots.canvas import LEGEND_ROWS, Canvas, as_text
from .._plots.drawing import check_axes
from .._plots.look import LINE_STYLES, Look, as_look, check_style
from .groups import Group, Rows, domain_of
from .overlay import MASSES, Trace, adaptive_fit, draw_traces, label_axis, warn_of_skipped
from .variables import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The side of a panel, in inches.
_PANEL = 2.0
# The room for the labels, in inches.
_LABELS = 0.9
# The room on the other two sides.
_EDGE = 0.2
# The gap between panels, as a share of one.
_GAP = 0.06
# The sides of the smallest and the largest figure.
_SIDES = 4.0, 20.0
# A column's axis reaches this share further on each side than what is drawn.
_MARGIN = 0.05
# The most gaps between the ticks of an axis.
_TICKS = 4


def figure_size(count: int) -> tuple[float, float]:
    """Return the size in inches of a corner plot of so many columns."""
    side = float(np.clip(_PANEL * count + _LABELS, *_SIDES))
    return side, side


def _new_panels(figure: Figure, count: int) -> dict[tuple[int, int], Axes]:
    """Return the panels by their row and column. Those in one column share x, and the contours in one row share y."""
    labels, edge = _LABELS / figure.get_size_inches(), _EDGE / figure.get_size_inches()
    grid = figure.add_gridspec(
        count, count, left=labels[0], bottom=labels[1], right=1 - edge[0], top=1 - edge[1], wspace=_GAP, hspace=_GAP
    )
    panels: dict[tuple[int, int], Axes] = {}
    for row in range(count):
        for column in range(row + 1):
            share_y = panels.get((row, 0)) if column < row else None
            panels[row, column] = figure.add_subplot(
                grid[row, column], sharex=panels.get((column, column)), sharey=share_y
            )
    return panels


def _limits(rows: Rows, j: int, drawn: np.ndarray) -> np.ndarray:
    """Return limits for a column's axes, a little beyond the values at which anything is `drawn`."""
    is_log = rows.domain.log_scale[j]
    ends = np.array([drawn.min(), drawn.max()])
    ends = np.log(ends) if is_log else ends
    ends = ends + (np.ptp(ends) or abs(ends[0]) or 1) * np.array([-_MARGIN, _MARGIN])
    ends = np.exp(ends) if is_log else ends
    is_past_bounds = drawn.min() < rows.domain.low[j] or drawn.max() > rows.domain.high[j]  # as on a circle
    return ends if is_past_bounds else ends.clip(rows.domain.low[j], rows.domain.high[j])


def _tidy_axes(panels: dict[tuple[int, int], Axes], rows: Rows) -> None:
    """Give each column one range in all its panels, and leave ticks and labels only on the outer edges."""
    from matplotlib import ticker

    last = len(rows.variables) - 1
    for j, variable in enumerate(rows.variables):
        axes = [(panels[row, j], 0) for row in range(j, last + 1)] + [(panels[j, column], 1) for column in range(j)]
        drawn = np.concatenate([Canvas.of(ax).covered[:, place] for ax, place in axes])
        for ax, place in axes:
            axis = (ax.xaxis, ax.yaxis)[place]
            if len(drawn):
                (ax.set_xlim, ax.set_ylim)[place](*_limits(rows, j, drawn))
            if isinstance(axis.get_major_formatter(), ticker.ScalarFormatter) and not variable.is_date:
                axis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}"))  # there is no room for an offset
                axis.set_major_locator(ticker.MaxNLocator(_TICKS, steps=[1, 2, 4, 5, 10], min_n_ticks=3))
        label_axis(panels[last, j].xaxis, variable)
        if j:
            label_axis(panels[j, 0].yaxis, variable)
    for (row, column), ax in panels.items():
        ax.tick_params(which="both", labelbottom=row == last, labelleft=column == 0 < row, labelsize="small")
        ax.tick_params(which="both", labelrotation=45, direction="in")
        ax.xaxis.get_offset_text().set_visible(row == last)  # which dates have
        ax.yaxis.get_offset_text().set_visible(False)
        if row == column:
            ax.set(yticks=[], ylabel="")


def draw_corner(figure: Figure, rows: Rows, groups: list[Group], look: Look, title: Any) -> dict[tuple[int, int], Axes]:
    """Draw a corner plot on an empty figure, and return its panels by row and column."""
    count = len(rows.variables)
    panels = _new_panels(figure, count)
    curve_style = {name: look.style[name] for name in look.style.keys() & {"color", "label", *LINE_STYLES}}
    skipped: list[Trace] = []
    for (row, column), ax in panels.items():
        traces = [Trace(rows, group, sorted({column, row})) for group in groups]
        curve = Look(look.masses if count == 1 else None, None, curve_style)
        skipped += draw_traces(ax, traces, curve if row == column else look, common_norm=False)
    warn_of_skipped(skipped)
    _tidy_axes(panels, rows)
    figure.align_labels()
    # The legend is that of the panel which shows the most.
    canvases = [Canvas.of(ax) for ax in panels.values()]
    samples, labels = max((canvas.entries() for canvas in canvases), key=lambda entries: len(entries[0]))
    if samples:
        title = None if title is None else str(title)
        as_text(
            figure.legend(
                samples,
                [" "] * len(samples),
                loc="upper right",
                title=title,
                frameon=False,
                ncols=-(-len(samples) // LEGEND_ROWS),
            ),
            labels,
        )
    return panels


def corner(
    data: Any,
    *,
    columns: Sequence[Any] | None = None,
    weights: Any = None,
    mass: ArrayLike = MASSES,
    hue: Any = None,
    fill: bool | None = None,
    smoothing: float = 1.0,
    bounds: BoundsLike = None,
    periodic: ColumnChoice = None,
    log_scale: ColumnChoice = None,
    labels: Sequence[str] | None = None,
    hue_order: Any = None,
    palette: Any = None,
    **style: Any,
) -> Figure:
    """Draw the density of every column, and below those the contours of every pair. Needs the extra ``plot``.

    Each panel has an `AdaptiveKDE` of its own, fitted to the rows that have its columns. Keep a Markov chain's rows in
    their order, so that the fit can allow for their dependence.

    Parameters
    ----------
    data : DataFrame, dict of columns, or array of shape (n, d)
        An array of shape (steps, walkers, d) is the output of an ensemble sampler.
    columns : list of names or numbers, optional
        By default, all the columns of numbers but `weights` and `hue`.
    weights, hue, hue_order, palette
        As in `dkde.plot`. Every curve has an area of 1.
    mass : float or array-like, default (0.68, 0.95)
        The shares of the mass inside the contours.
    fill : bool, optional
        By default, the contours are filled.
    smoothing, bounds, periodic, log_scale
        As in `AdaptiveKDE`. A list has an entry for each column that is drawn, and a dict names them.
    labels : list of str, optional
        A label for each column that is drawn, in place of its name. Matplotlib reads mathematics in these.
    **style
        For the contours, as in `AdaptiveKDE.plot`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure of pyplot. Its `axes` are the panels, row by row.

    Examples
    --------
    >>> import dkde, numpy as np, matplotlib.pyplot as plt
    >>> figure = dkde.corner(np.random.default_rng(0).normal(size=(200, 2)), labels=["a", "b"])
    >>> len(figure.axes), figure.axes[1].get_xlabel(), figure.axes[1].get_ylabel()
    (3, 'a', 'b')
    >>> plt.close(figure)
    """
    check_axes(None)
    if style.get("levels") is not None:
        raise TypeError("levels is not an argument of corner; give the shares inside the contours as `mass`")
    look = as_look(mass, fill, style)
    check_style(look, 2)
    fit = adaptive_fit(smoothing)
    if isinstance(data, np.ndarray) and data.ndim == 3:
        data = data.reshape(-1, data.shape[2])
    table = Table(data)
    if columns is None:
        variables = table.all_numbers([hue, weights])
    else:
        names = [columns] if table.is_name(columns) else list(columns)
        places = [table.place_of(name, "columns") for name in names]
        if not places or len(set(places)) < len(places):
            raise ValueError(f"columns is {names}; one column or more, each listed once, is accepted")
        variables = [table.numbers(name, "columns") for name in names]
    if labels is not None and (isinstance(labels, str) or len(labels) != len(variables)):
        raise ValueError(f"labels is {labels!r}; one for each of the {len(variables)} columns is accepted")
    row_weights = None if weights is None else table.numbers(weights, "weights").values
    rows = Rows(variables, row_weights, domain_of(variables, table, bounds, periodic, log_scale), fit)
    hues = None if hue is None else table.labels(hue, hue_order)
    groups = rows.groups(hues, palette, look)
    if not any(rows.is_drawable(group, [j]) for group in groups for j in range(len(variables))):
        raise ValueError("no group of data has two rows with a value and some weight; a density needs two or more")

    from matplotlib import pyplot

    figure = pyplot.figure(figsize=figure_size(len(variables)))
    try:
        panels = draw_corner(figure, rows, groups, look, hues and hues.name)
    except BaseException:
        pyplot.close(figure)
        raise
    for j, label in enumerate(() if labels is None else labels):
        panels[len(variables) - 1, j].set_xlabel(label, parse_math=True)
        if j:
            panels[j, 0].set_ylabel(label, parse_math=True)
    return figure
