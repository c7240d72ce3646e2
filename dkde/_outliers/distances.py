"""The *soft distance* from a point to the fitted ones, at one scale.

It is ``h sqrt(1 - 2 log K)``, where K is the point's mean Gaussian kernel value at bandwidth h. Under a narrow kernel
that is about the distance to the nearest point. Under a wide one it is about the distance to the nearest large group.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._bandwidths.repeats import scrambled
from .._core.density import Density
from .._core.model import Model
from .._core.planner import Plan
from .._data.contents import Contents, Snapshot
from .._methods.request import Answers, Request, blank_values
from .._options.bandwidth import resolve
from .._options.bounds import identity_domain
from .._options.kernels import as_kernel
from .._options.settings import USUAL_DELTA, Settings
from .donors import Filled
from .relations import fit_stretch, least_stretched

# Up to this many points are summed exactly.
FEW_POINTS = 2048


class Scale(NamedTuple):
    """The settings of one scale."""

    width: float  # the bandwidth, in spreads for each column
    ridge: float  # the smaller it is, the more the relations among the columns count
    has_ranks: bool
    has_codes: bool
    most_points: float = math.inf  # about this many stand for more


def _new_density(
    snapshot: Snapshot, width: float, key: int, window: int | None = None, eps: float | None = None
) -> Density:
    """Return a density whose answers do not depend on how much it has been asked."""
    if eps is None:
        eps = 0.0 if len(snapshot.ids) <= FEW_POINTS else 0.1
    dims = snapshot.points.shape[1]
    settings = Settings(eps, USUAL_DELTA, 0.0, "auto", window)
    density = Density(
        Model(snapshot, resolve(width, dims), as_kernel("gaussian"), settings, key, identity_domain(dims))
    )
    if eps:
        density.planner.expect_many()
    return density


def restored_density(state: dict[str, Any]) -> Density:
    """Return the density in a pickled state."""
    density = _new_density(Snapshot(**state["snapshot"]), *state["density"])
    density.planner.plan = Plan(**state["plan"])
    return density


def answers_without(density: Density, request: Request, ids: np.ndarray) -> tuple[Answers, np.ndarray]:
    """Answer each query without the stored point that has its id. Also return a mask of the queries that had one."""
    if ids.max() < 0:
        return density.answer(request), np.zeros(len(ids), bool)
    ledger = density.contents.ledger
    answers = request.zero_answers()
    is_stored = ledger.stored_among(ids) & (density.contents.count > 1)
    slots = ledger.slots_of(ids[is_stored]).astype(np.int64)
    for picked, left_out in (is_stored, slots), (~is_stored, None):
        if picked.any():
            answers.put(picked, density.answer(request.take(picked)._replace(excluded=left_out)))
    return answers, is_stored


class Space(NamedTuple):
    """The coordinates that one scale uses, stretched, and in units that make a distance one for each column."""

    measured: int  # how many of the first coordinates it takes: the values, or the values and the ranks
    codes: tuple[int, int]  # where the code coordinates that it takes start and stop
    stretch: np.ndarray | None  # of the measured coordinates
    units: np.ndarray  # of each coordinate that it takes

    @classmethod
    def fit(cls, scale: Scale, fitted: Filled, columns: int, varying: int) -> Space:
        copies = 2 if scale.has_ranks else 1
        measured = copies * columns
        stop = fitted.points.shape[1] if scale.has_codes else 2 * columns
        stretch = fit_stretch(fitted.points[:, :measured], fitted.incomplete, scale.ridge)
        units = np.sqrt(varying * np.repeat([copies, 1], [measured, stop - 2 * columns]))
        return cls(measured, (2 * columns, stop), stretch, units)

    def placed(self, filled: Filled) -> np.ndarray:
        """Return points in this space. Their filled coordinates are first fitted to the relations."""
        measured = filled.points[:, : self.measured]
        if self.stretch is not None:
            rows = filled.incomplete
            if len(rows):
                donors = filled.donors[:, : self.measured]
                missing = filled.missing[rows, : self.measured]
                measured = measured.copy()
                measured[rows] = donors + least_stretched(measured[rows] - donors, missing, self.stretch)
            measured = measured @ self.stretch
        points = np.empty((len(measured), len(self.units)))
        points[:, : self.measured] = measured
        points[:, self.measured :] = filled.points[:, slice(*self.codes)]
        return np.divide(points, self.units, out=points)

    def squares(self, shifts: np.ndarray, coordinates: int) -> np.ndarray:
        """Divide the squared length of each shift in this space among all the coordinates."""
        squares = np.zeros((len(shifts), coordinates))
        measured = shifts[:, : self.measured]
        if self.stretch is None:
            squares[:, : self.measured] = measured**2
        else:
            unstretched = np.linalg.solve(self.stretch, measured.T).T
            squares[:, : self.measured] = np.maximum(unstretched * (measured @ self.stretch), 0)
        squares[:, slice(*self.codes)] = shifts[:, self.measured :] ** 2
        return squares


def _are_sampled(ids: np.ndarray, rate: float) -> np.ndarray | slice:
    """Choose a share of the ids by their hashes. Every n-th one could keep in step with a cycle in the rows."""
    return slice(None) if rate >= 1 else scrambled(ids.astype(np.uint64)) < rate * 2.0**64


class Distances:
    """Soft distances to some points, which are in a `Space` already. Their ids count up from 0."""

    def __init__(self, density: Density, rate: float) -> None:
        self.density = density
        self.width = float(density.bandwidth.value)
        self._rate = rate  # the share of the points that are stored

    @classmethod
    def to_points(
        cls, points: np.ndarray, weights: np.ndarray | None, scale: Scale, key: int, window: int | None = None
    ) -> Distances:
        rate = min(scale.most_points / len(points), 1.0)
        ids = np.arange(len(points), dtype=np.int64)
        chosen = _are_sampled(ids, rate)
        snapshot = Snapshot(points[chosen], ids[chosen], None if weights is None else weights[chosen], len(points))
        window = window and max(round(window * rate), len(snapshot.ids))
        return cls(_new_density(snapshot, scale.width, key, window), rate)

    def of(self, points: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Return each point's soft distance. The stored point with its id, if there is one, is left out."""
        log_means = answers_without(self.density, Request(points), ids)[0].logs - math.log(self.density.contents.total)
        log_means[log_means == -np.inf] = 0  # the point that was left out is the only one with any weight
        return self.width * np.sqrt(1 - 2 * np.minimum(log_means, 0))

    def mean_shifts(self, points: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Return each point's mean shift. The stored point with its id, if there is one, is left out."""
        contents = self.density.contents
        used = contents.store.used
        stored = blank_values(used, contents.dims)
        stored[:used] = contents.points[:used]
        return answers_without(self.density, Request(points, values=stored), ids)[0].means - points

    def insert(self, ids: np.ndarray, points: np.ndarray, weights: np.ndarray | None) -> None:
        """Store more points, whose ids go on from the last."""
        chosen = _are_sampled(ids, self._rate)
        if len(ids[chosen]):
            self.density.apply(
                Contents.insert, ids[chosen], points[chosen], None if weights is None else weights[chosen]
            )

    def state(self) -> dict[str, Any]:
        """Return the state as built-in values and arrays, for a pickle."""
        density = self.density
        return {
            "snapshot": density.contents.snapshot()._asdict(),
            "density": (self.width, density.key, density.settings.window, density.settings.eps),
            "plan": vars(density.plan),
            "rate": self._rate,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Distances:
        return cls(restored_density(state), state["rate"])
