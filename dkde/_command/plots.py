"""The command's `--plot`. A failed run leaves an earlier picture whole."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from .._data.columns import is_missing, labels_spelled_alike
from .._figures.corners import draw_corner, figure_size
from .._figures.groups import Fit, Rows, domain_of
from .._figures.overlay import MASSES, Trace, draw_overlay, label_axis
from .._figures.variables import Labels, Table, Variable, label_of
from .._files.notes import Notes
from .._files.sheet import Sheet
from .._options.extras import needing_extra
from .._plots.look import as_look
from .._saving.files import replacing
from .selection import Selection, places_of

# A corner plot of more columns is too small to read.
_MOST_COLUMNS = 8


def _image_format(path: Path) -> str:
    return path.suffix[1:].lower() or "png"


def check_plot(path: Path, columns: int) -> None:
    """Refuse a plot that cannot be made, before any long work."""
    with needing_extra("plot", "--plot"):
        from matplotlib.backend_bases import FigureCanvasBase
    if columns > _MOST_COLUMNS:
        raise ValueError(
            f"--plot draws up to {_MOST_COLUMNS} columns, and {columns} are in use; choose some with --columns"
        )
    if _image_format(path) not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot has {path}; .png, .svg and .pdf are accepted")


def hue_column(word: str, sheet: Sheet) -> int:
    """Return the column that `--hue` names."""
    places = places_of(word, sheet.names, "--hue")
    if len(places) > 1:
        raise ValueError(f"--hue is {word!r}; one column is accepted")
    return places[0]


def read_groups(sheet: Sheet, j: int, kept: np.ndarray, notes: Notes) -> Labels:
    """Return the group that column `j` gives each row in the mask `kept`."""
    cells = ["" if row[j] is None else normalize("NFC", label_of(row[j]).strip()) for row in sheet.rows()]
    labels = np.array([None if _is_no_label(cell) else cell for cell in cells], object)[kept]
    order = None
    if j in sheet.numbers and j not in sheet.unreadable:
        # So that 10 comes after 9, and each is still spelled as it was.
        by_value = labels[np.argsort(sheet.numbers[j][kept], kind="stable")]
        order = [label for label in by_value if label is not None]
    groups = Table({sheet.names[j]: labels}).labels(sheet.names[j], order)
    if order is None and (alike := labels_spelled_alike(groups.groups)):
        notes.warn(f"column {sheet.names[j]!r} has both {alike[0]!r} and {alike[1]!r}, which are drawn as two groups")
    if unlabelled := np.count_nonzero(groups.numbers < 0):
        notes.warn(f"left {unlabelled:,} of the rows out of the plot: no label in column {sheet.names[j]!r}")
    return groups


def _is_no_label(cell: str) -> bool:
    """Tell whether a cell is missing. The word "none" is an ordinary label, as for a treatment."""
    return is_missing(cell) and cell.lower() != "none"


def write_plot(path: Path, selection: Selection, labels: Labels | None, domain: dict[str, Any], fit: Fit) -> None:
    """Draw curves for one column, contours for two, and a corner plot for more."""
    from matplotlib.figure import Figure

    variables = [Variable(None, values.astype(np.float64)) for values in selection.points.T]
    checked = domain_of(variables, Table(None), *map(domain.get, ("bounds", "periodic", "log_scale")))
    variables = [variable._replace(name=name) for variable, name in zip(variables, selection.names, strict=True)]
    rows = Rows(variables, selection.weights, checked, fit)
    look = as_look(MASSES if len(variables) > 2 else None, None, {})
    groups = rows.groups(labels, None, look)
    title = labels and labels.name
    columns = list(range(len(variables)))
    if not any(rows.is_drawable(group, columns) for group in groups):
        raise ValueError("there is nothing to draw: no group has two rows with some weight")
    if len(variables) > 2:
        figure = Figure(figure_size(len(variables)))
        draw_corner(figure, rows, groups, look, title)
    else:
        figure = Figure(layout="constrained")
        ax = figure.gca()
        for axis, variable in zip((ax.xaxis, ax.yaxis), variables, strict=False):
            label_axis(axis, variable)
        draw_overlay(ax, [Trace(rows, group, columns) for group in groups], look, True, title)
    with replacing(path) as file:
        figure.savefig(file, format=_image_format(path), dpi=150)
