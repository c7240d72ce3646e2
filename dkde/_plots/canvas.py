"""`Canvas`: what has been drawn on one Axes, so that several densities share its colours, its key and its frame."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._options.bounds import Fold

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend
    from matplotlib.lines import Line2D
    from matplotlib.text import Annotation

# Where a legend may go, best first, with the corner of the Axes that it takes.
_CORNERS = {"upper right": (1, 1), "upper left": (0, 1), "lower right": (1, 0), "lower left": (0, 0)}
# The gap around a legend, as a share of the Axes.
_GAP = 0.04
# An axis may grow by this factor to make room for a legend.
_MOST_GROWTH = 1.35
# A key that was not asked for takes at most this share of the Axes.
_LARGEST_KEY = 0.16
# A longer legend is set in columns.
LEGEND_ROWS = 16
# The colour of a key that stands for several densities.
GREY = "0.3"


def as_text(legend: Legend, labels: Sequence[str]) -> Legend:
    """Write labels into a legend as they are. Matplotlib would read dollars as mathematics, and hide some labels."""
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    legend.get_title().set_parse_math(False)
    return legend


class Stem(NamedTuple):
    """A single value that has been drawn as a line."""

    line: Line2D
    label: Annotation
    value: float
    share: float  # of its density's mass
    height: float  # before it is cut short
    may_be_cut: bool
    is_vertical: bool  # whether the values run along the y axis


class Canvas:
    """It is kept on the Axes, and starts afresh when those are cleared."""

    def __init__(self, ax: Axes) -> None:
        self.ax = ax
        self.window_starts: dict[int, float] = {}  # where the frame of a periodic axis starts. The x axis is 0
        self.stems: list[Stem] = []
        self.tallest_stem = 0.0  # the height at which stems are cut short
        self.contour_sets = 0
        self.groups: dict[str, Artist] = {}  # a sample of each labelled density, for the legend
        self.title: str | None = None  # of the groups
        self.key_title: str | None = None  # stands in for that
        self.keys: dict[Hashable, list[Artist]] = {}  # labelled samples for each way in which shares have been drawn
        self._covered: list[np.ndarray] = []  # (n, 2) places that a legend should not hide
        self._legend: Legend | None = None
        self._background = ax.patch

    def __reduce__(self) -> tuple[Any, ...]:
        """Become None in a pickled figure, which then opens without this class."""
        return type(None), ()

    @classmethod
    def of(cls, ax: Axes) -> Canvas:
        canvas = getattr(ax, "_dkde_canvas", None)
        if canvas is None or canvas._background is not ax.patch:  # clearing makes a new background
            canvas = vars(ax)["_dkde_canvas"] = cls(ax)
        return canvas

    def cover(self, x: np.ndarray, y: np.ndarray) -> None:
        """Note some places where a density has been drawn."""
        self._covered.append(np.column_stack([x, y]))

    @property
    def covered(self) -> np.ndarray:
        along_stems = [np.linspace(*np.asarray(stem.line.get_xydata())) for stem in self.stems]
        return np.vstack([np.empty((0, 2)), *self._covered, *along_stems])

    def wrap_labels(self, axis: int, fold: Fold) -> None:
        """Label an axis that runs past the bounds of a periodic column with the values that lie within them."""
        from .circles import WrappedFormatter, WrappedLocator

        (self.ax.xaxis, self.ax.yaxis)[axis].set(
            major_locator=WrappedLocator(fold), major_formatter=WrappedFormatter(fold)
        )

    def add_key(self, way: Hashable, samples: list[Artist], grey_samples: list[Artist]) -> None:
        """Name the shares of the mass that a density shows. Densities that show them in one way share a grey key."""
        for sample in self.keys.get(way, ()):
            sample.remove()
        self.keys[way] = [self.ax.add_artist(sample) for sample in (grey_samples if way in self.keys else samples)]

    def _free_a_corner(self, size: np.ndarray) -> str:
        """Return the corner where a legend of this size hides least. An axis is extended a little if that frees one."""
        ax = self.ax
        ax.autoscale_view()
        to_axes = ax.transScale + ax.transLimits
        places = to_axes.transform(self.covered)
        if (other := ax.get_legend()) is not None:  # the user's, which counts as a great many places
            box = other.get_window_extent().transformed(ax.transAxes.inverted())
            places = np.vstack([places, np.tile(box.corners(), (len(places) + 1, 1))])
        may_grow = ax.get_autoscalex_on(), ax.get_autoscaley_on()
        options = []
        for rank, (name, corner) in enumerate(_CORNERS.items()):
            gaps = np.abs(places - corner)
            hidden = (gaps < size).all(1).sum()
            options.append((hidden, 1.0, rank, name, 0))
            for axis in 0, 1:
                nearest = gaps[gaps[:, 1 - axis] < size[1 - axis], axis].min(initial=1)
                growth = (1 - nearest) / max(1 - size[axis], 1e-9)
                is_at_bound = nearest < 0.01  # or at the foot of the curves. Nothing lies beyond either
                if hidden and may_grow[axis] and growth <= _MOST_GROWTH and not is_at_bound:
                    options.append((0, growth, rank, name, axis))
        _, growth, _, name, axis = min(options)
        if growth > 1:
            reached = np.full(2, 0.5)
            reached[axis] = growth if _CORNERS[name][axis] else 1 - growth
            ax.update_datalim([to_axes.inverted().transform(reached)], updatex=axis == 0, updatey=axis == 1)
            ax.autoscale_view()
        return name

    def _facets(self) -> set[Axes]:
        """Return the other Axes that share both of their axes with this one."""
        ax = self.ax
        return set(ax.get_shared_x_axes().get_siblings(ax)) & set(ax.get_shared_y_axes().get_siblings(ax)) - {ax}

    def _is_keyed_nearby(self) -> bool:
        """Tell whether another facet already shows the same key, and there are no groups to name."""
        others = map(Canvas.of, self._facets()) if self.title is None else ()
        return any(other._legend is not None and other.keys.keys() == self.keys.keys() for other in others)

    def entries(self) -> tuple[list[Artist], list[str]]:
        """Return the samples and labels of the groups, and then of the key."""
        samples = [sample for key in self.keys.values() for sample in key]
        return [*self.groups.values(), *samples], [*self.groups, *(str(sample.get_label()) for sample in samples)]

    def show_legend(self, is_asked_for: bool = True) -> None:
        """Show the groups and the key. A legend that the user has made is left as it is.

        A key that was not asked for is left out of a panel that is too small for it.
        """
        from matplotlib.legend import Legend

        ax = self.ax
        samples, labels = self.entries()
        is_main = ax.get_legend() in (None, self._legend)
        if self.title is None and self.keys and self._facets():
            # A grid of facets makes one legend for its groups, and takes away those of its Axes. The key must stay.
            samples, labels, is_main = (
                samples[len(self.groups) :],
                labels[len(self.groups) :],
                is_main and not self.groups,
            )
        if not samples or self._is_keyed_nearby():
            return
        if self._legend is not None and (self._legend is ax.get_legend() or self._legend in ax.artists):
            self._legend.remove()

        def legend_at(corner: str) -> Legend:
            title = self.title or self.key_title
            options: dict[str, Any] = {"loc": corner, "title": title, "fontsize": "small", "title_fontsize": "small"}
            options |= {"handlelength": 1.4, "handletextpad": 0.5, "labelspacing": 0.25}
            options["ncols"] = -(-len(samples) // LEGEND_ROWS)
            blanks = [" "] * len(samples)
            made = ax.legend(samples, blanks, **options) if is_main else Legend(ax, samples, blanks, **options)
            if not is_main:
                ax.add_artist(made)
            return as_text(made, labels)

        measured = legend_at("upper right")
        size = np.divide(measured.get_window_extent().size, ax.bbox.size) + _GAP
        measured.remove()
        self._legend = legend_at(self._free_a_corner(size)) if is_asked_for or size.prod() < _LARGEST_KEY else None
