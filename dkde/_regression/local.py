"""`LocalFit`: kernel regression at given widths. Each point carries its moments as values, and a density averages them.

All moments are averaged under the same terms, so a fit is a weighted least-squares one even where those are sampled.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._core.density import Density
from .._core.model import Model
from .._data.contents import LATEST_IDS, Contents, Snapshot
from .._data.inputs import all_within
from .._engine.regression import fit_planes
from .._methods.request import Request, blank_values
from .._options.bandwidth import resolve
from .._options.bounds import identity_domain
from .._options.kernels import as_kernel
from .._options.settings import Settings
from .rows import Rows, Scales

# At a width of this many spreads a column changes no kernel value, so the kernel does without it. It keeps its slope.
FLAT = 1e7
# At this many it loses its slope too.
UNUSED = 1e14
# A slope fades where the weighted sum of squares along it, in observations times squared widths, falls under about a
# quarter of this. One close pair of points then cannot tilt the plane by much.
_RIDGE = 0.5
# A column whose width is over this many spreads is as good as flat.
_WIDE = 20.0
# Observations that the trend is fitted to.
_TREND_ROWS = 5000
# Inputs and outputs may be this many spreads from their middle, so that sums of their products are finite.
_FARTHEST = 1e100
# Means that are held at a time, unless the points' own moments are more.
_BLOCK = 2**23


class Smoother(NamedTuple):
    """All that fixes a fit, but for its rows."""

    widths: np.ndarray  # (d,) in the inputs' units
    degree: int
    scales: Scales
    # (sloped columns, k) the slopes that a fit falls back on, in `places` and spreads of the outputs. None is all 0.
    trend: np.ndarray | None = None

    @property
    def local(self) -> np.ndarray:
        """The numbers of the columns that the kernel reads."""
        return np.flatnonzero(self.widths / self.scales.spreads < FLAT / 10)

    @property
    def sloped(self) -> np.ndarray:
        """The numbers of the columns that have a slope."""
        return np.flatnonzero((self.widths / self.scales.spreads < UNUSED / 10) & (self.degree > 0))

    @property
    def moment_count(self) -> int:
        slopes = len(self.sloped)
        return slopes * (slopes + 3) // 2 + len(self.scales.output_centres) * (slopes + 1)

    def points(self, inputs: np.ndarray) -> np.ndarray:
        """Return the points that the kernel sees, in widths. If it reads no column, they are all at 0."""
        local = self.local
        if not len(local):
            return np.zeros((len(inputs), 1))
        return _standardised(inputs[:, local], self.scales.centres[local], self.widths[local], "X")

    def places(self, inputs: np.ndarray) -> np.ndarray:
        """Return the columns that have a slope, each in units of how far the points of one fit spread along it."""
        sloped = self.sloped
        units = np.minimum(self.widths, self.scales.spreads)[sloped]
        return _standardised(inputs[:, sloped], self.scales.centres[sloped], units, "X")

    def _outputs(self, rows: Rows) -> np.ndarray:
        return _standardised(rows.outputs, self.scales.output_centres, self.scales.output_spreads, "y")

    def with_trend(self, observed: Rows) -> Smoother:
        """Return a smoother whose wide columns fall back on the slopes of one plane through some shuffled observations.

        Their slopes do not rest on near rows alone, so those should not be lost where the rows are few.
        """
        is_wide = (self.widths / self.scales.spreads)[self.sloped] > _WIDE
        if not is_wide.any():
            return self
        rows = observed.take(slice(_TREND_ROWS))
        weights = rows.weights / rows.weights.sum()
        places = self.places(rows.inputs)
        places -= weights @ places
        weighted = places.T * weights
        covariance = weighted @ places
        covariance += np.diag(_RIDGE * self.scales.unit_weight / rows.weights.sum() + 1e-12 * covariance.diagonal())
        return self._replace(trend=np.linalg.solve(covariance, weighted @ self._outputs(rows)) * is_wide[:, None])

    def moments(self, rows: Rows) -> np.ndarray:
        """Return each row's moments in the order that `fit_planes` reads them, as the values of a request."""
        places = self.places(rows.inputs)
        outputs = self._outputs(rows)
        if self.trend is not None:
            outputs -= places @ self.trend
        values = blank_values(len(places), self.moment_count)
        moments = values[: len(places)]
        at = slopes = places.shape[1]
        moments[:, :slopes] = places
        for i in range(slopes):
            np.multiply(places[:, : i + 1], places[:, i : i + 1], out=moments[:, at : at + i + 1])
            at += i + 1
        for output in outputs.T:
            moments[:, at] = output
            np.multiply(places, output[:, None], out=moments[:, at + 1 : at + 1 + slopes])
            at += 1 + slopes
        return values


def _standardised(values: np.ndarray, centres: np.ndarray, units: np.ndarray, name: str) -> np.ndarray:
    with np.errstate(all="ignore"):
        scaled = np.ascontiguousarray((values - centres) / units)
    if not all_within(scaled, _FARTHEST):
        raise ValueError(
            f"{name} has a value that is over {_FARTHEST:g} spreads or bandwidths from the middle of its column; "
            "nearer ones are accepted"
        )
    return scaled


class LocalFit:
    """A density over the inputs, and the moments of the point in each of its slots."""

    def __init__(self, rows: Rows, smoother: Smoother, settings: Settings, key: int, next_id: int) -> None:
        """The rows get the ids just below `next_id`, which with `key` fix their ranks."""
        self.smoother = smoother
        self._moments = smoother.moments(rows)
        points = smoother.points(rows.inputs)
        dims = points.shape[1]
        snapshot = Snapshot(points, LATEST_IDS, rows.weights_or_none, next_id)
        model = Model(snapshot, resolve(1.0, dims), as_kernel("gaussian"), settings, key, identity_domain(dims))
        self.density = Density(model)

    def add(self, rows: Rows) -> None:
        """Insert rows. They must all fit in the window, where they take the slots of the oldest."""
        count = len(rows.weights)
        moments = self.smoother.moments(rows)
        points = self.smoother.points(rows.inputs)
        contents = self.density.contents
        contents.reserve(points)
        if len(contents.weights) + len(moments) - count > len(self._moments):
            longer = blank_values(len(contents.weights), moments.shape[1])
            longer[: len(self._moments)] = self._moments
            self._moments = longer
        ids = contents.next_ids(count)
        try:
            self.density.apply(Contents.insert, ids, points, rows.weights_or_none)
        finally:
            if contents.next_id > ids[0]:  # the points are in, even if Ctrl-C stopped an index from following them
                self._moments[contents.ledger.slots_of(ids)] = moments[:count]

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        """Return (m, k) predictions."""
        step = max(_BLOCK // self.smoother.moment_count, self.density.contents.count)
        return np.vstack([self._heights(inputs[first : first + step], None) for first in range(0, len(inputs), step)])

    def leave_one_out(self, inputs: np.ndarray) -> np.ndarray:
        """Predict each of the first rows, whose inputs are given, from all the other rows. None may have been added."""
        return self._heights(inputs, np.arange(len(inputs), dtype=np.int64))

    def _heights(self, inputs: np.ndarray, excluded: np.ndarray | None) -> np.ndarray:
        smoother = self.smoother
        scales = smoother.scales
        request = Request(smoother.points(inputs), excluded, values=self._moments, needs_float64=True)
        logs, means = self.density.answer(request)
        ridges = np.exp(np.minimum(math.log(_RIDGE) + math.log(scales.unit_weight) - logs, 600))
        heights = np.empty((len(inputs), len(scales.output_centres)))
        places = smoother.places(inputs)
        fit_planes(means, places, ridges, heights)
        if smoother.trend is not None:
            heights += places @ smoother.trend
        return heights * scales.output_spreads + scales.output_centres
