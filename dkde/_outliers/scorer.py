"""`Scorer`: a density of the usual rows, in standardised coordinates, that gives any row an outlier score.

The *usual* rows are those that the others are compared with: all of them if the data is clean, and otherwise those
where the density is highest. A row's *oddness* is a soft squared distance to them, ``-2 h² log(mean kernel value)``,
plus its violations of their linear relations. Its score is ``sqrt(oddness / columns)``, so the unit of a score is one
column's spread.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._bandwidths.repeats import row_hashes
from .._core.density import Density
from .._core.model import Model
from .._core.planner import Plan
from .._data.contents import Contents, Snapshot
from .._methods.request import Report, Request, no_progress
from .._options.bandwidth import resolve
from .._options.bounds import identity_domain
from .._options.kernels import as_kernel
from .._options.settings import Settings
from .relations import Relations, fit_relations
from .scales import Scales, fit_scales
from .table import Labels


class Tuning(NamedTuple):
    """The settings that depend on whether the fitted rows may hold outliers."""

    width: float  # the bandwidth, as a multiple of the square root of the number of columns
    knee: float  # coordinates grow only as a log beyond this many spreads
    usual: float  # the share of the rows that count as usual


# If the fitted rows are clean, a row near any of them is normal, so the kernel is narrow.
CLEAN = Tuning(0.05, 4.0, 1.0)
# Otherwise a cluster of outliers would make its members look normal. A wide kernel over the denser rows prevents that.
MIXED = Tuning(0.28, 16.0, 0.7)
# The width of the kernel that finds the denser rows.
_FIRST_WIDTH = 0.4
# The most points that are sampled to find the denser rows.
_FIRST_POINTS = 2048
# Up to this many points are summed exactly.
_FEW_POINTS = 2048
# Mean-shift steps that move a missing coordinate towards its likeliest value.
_CLIMBS = 3
# Fitted rows are imputed in this many splits, each from the others, so that no row attracts itself.
_SPLITS = 4
# Duplicates count as common in a table whose share of distinct rows is below this.
_DISTINCT = 0.95
# Coordinates that are scored at a time, which bounds the memory.
_BLOCK = 2**19


def _density(
    snapshot: Snapshot, width: float, key: int, window: int | None = None, eps: float | None = None
) -> Density:
    """Return a density whose answers do not depend on how much it has been asked."""
    if eps is None:
        eps = 0.0 if len(snapshot.ids) <= _FEW_POINTS else 0.1
    bandwidth = resolve(width, snapshot.points.shape[1])
    settings = Settings(eps, 0.05, 0.0, "auto", window)
    density = Density(
        Model(snapshot, bandwidth, as_kernel("gaussian"), settings, key, identity_domain(snapshot.points.shape[1]))
    )
    if eps:
        density.planner.expect_many()
    return density


def _numbered(points: np.ndarray, weights: np.ndarray | None = None) -> Snapshot:
    return Snapshot(points, np.arange(len(points), dtype=np.int64), weights, len(points))


def _gradients(density: Density, points: np.ndarray) -> np.ndarray:
    gradients = density.answer(Request(points, wants_gradients=True, needs_float64=True)).means
    assert gradients is not None
    return gradients


def _climbed(density: Density, points: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Move the coordinates that were missing to where the density is highest, by mean shift."""
    rows = np.flatnonzero(missing.any(1))
    if len(rows):
        points = points.copy()
        for _ in range(_CLIMBS):
            points[rows] += _gradients(density, points[rows]) * density.bandwidth.value**2 * missing[rows]
    return points


def _denser(points: np.ndarray, share: float, width: float, rng: np.random.Generator) -> np.ndarray:
    """Return a mask of the `share` of the points that have the highest density under a kernel of this width."""
    if share == 1 or len(points) < 4:
        return np.ones(len(points), bool)
    chosen = rng.permutation(len(points))[:_FIRST_POINTS]
    sums = _density(_numbered(points[chosen]), width, 1).answer(Request(points)).logs
    sums = np.exp(sums) - np.isin(np.arange(len(points)), chosen)  # less each one's own term
    return sums >= np.quantile(sums, 1 - share) - 1e-9


class Scorer:
    """Scores rows against the usual ones. Other rows are stored with zero weight, so that they count in a window."""

    def __init__(
        self, tuning: Tuning, scales: Scales, relations: Relations, density: Density, ids: dict[int, int] | None
    ) -> None:
        self.tuning = tuning
        self.scales = scales
        self.relations = relations
        self.density = density
        self._ids = ids  # each usual row's id by its hash, to leave it out of its own score; None to leave it in

    @classmethod
    def fit(
        cls, values: np.ndarray, labels: Labels, tuning: Tuning, window: int | None, rng: np.random.Generator
    ) -> Scorer:
        scales = fit_scales(values, labels)
        given = scales.points(values, tuning.knee)
        unit = math.sqrt(max(scales.varying, 1))
        key = int(rng.integers(1, 2**63))
        relations = fit_relations(given)
        missing = np.isnan(given)
        usual = _denser(relations.imputed(given), tuning.usual, _FIRST_WIDTH * unit, rng)
        if not usual.all():
            relations = fit_relations(given[usual])
        points = relations.imputed(given)
        splits = np.arange(len(values)) % _SPLITS
        for split in range(_SPLITS if missing.any() and usual.sum() >= 4 * _SPLITS else 0):
            others = _density(_numbered(points[usual & (splits != split)]), tuning.width * unit, key)
            points[splits == split] = _climbed(others, points[splits == split], missing[splits == split])
        if window is None:
            values, points, usual = values[usual], points[usual], usual[usual]
        density = _density(_numbered(points, None if usual.all() else usual * 1.0), tuning.width * unit, key, window)
        # Where copies are common, a clean row that equals a fitted one is likely to be new, and not that one again.
        has_copies = tuning == CLEAN and len(np.unique(row_hashes(values))) < _DISTINCT * len(values)
        scorer = cls(tuning, scales, relations, density, None if has_copies else {})
        scorer._remember(values[usual], np.flatnonzero(usual))
        return scorer

    def _remember(self, values: np.ndarray, ids: np.ndarray) -> None:
        if self._ids is not None:
            self._ids.update(zip(row_hashes(values).tolist(), ids.tolist(), strict=True))

    def _blocks(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield blocks of rows, with their complete points and a mask of the coordinates that were missing."""
        step = _BLOCK // self.density.dims + 256
        for first in range(0, len(values), step):
            given = self.scales.points(values[first : first + step], self.tuning.knee)
            missing = np.isnan(given)
            yield slice(first, first + step), _climbed(self.density, self.relations.imputed(given), missing), missing

    def _scores(self, points: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Score points that have no missing coordinate. If a point's id is stored, that stored point is left out."""
        contents = self.density.contents
        sums = np.empty(len(points))
        is_stored = contents.ledger.stored_among(ids) & (contents.total > 1.5)
        slots = contents.ledger.slots_of(ids[is_stored]).astype(np.int64)
        for rows, left_out in (is_stored, slots), (~is_stored, None):
            if rows.any():
                sums[rows] = self.density.answer(Request(points[rows], left_out)).logs
        log_means = np.minimum(sums - np.log(contents.total - is_stored), 0)
        oddness = -2 * self.density.bandwidth.value**2 * log_means + self.relations.violations(points).sum(1)
        return np.sqrt(oddness / max(self.scales.varying, 1))

    def _copies(self, values: np.ndarray) -> np.ndarray:
        """Return the id of the usual row that equals each of these rows, or -1."""
        if self._ids is None:
            return np.full(len(values), -1, np.int64)
        return np.array([self._ids.get(key, -1) for key in row_hashes(values).tolist()], np.int64)

    def scores(self, values: np.ndarray, report: Report = no_progress) -> np.ndarray:
        """Return the outlier score of each row."""
        scores = np.empty(len(values))
        for block, points, _ in self._blocks(values):
            scores[block] = self._scores(points, self._copies(values[block]))
            report(len(points))
        return scores

    def scores_as_if_new(self, ids: np.ndarray) -> np.ndarray:
        """Score stored rows, each against the others."""
        contents = self.density.contents
        return self._scores(contents.points[contents.ledger.slots_of(ids)], ids)

    def add(self, values: np.ndarray, usual_up_to: float) -> np.ndarray:
        """Score new rows and then store them. Those that score over `usual_up_to` get zero weight."""
        points = np.vstack([points for _, points, _ in self._blocks(values)])
        scores = self._scores(points, self._copies(values))
        ids = self.density.contents.next_id + np.arange(len(values))
        usual = scores <= usual_up_to
        self.density.apply(Contents.insert, ids, points, None if usual.all() else usual * 1.0)
        self._remember(values[usual], ids[usual])
        return scores

    def contributions(self, values: np.ndarray, report: Report = no_progress) -> np.ndarray:
        """Return each column's share of each row's oddness.

        A column's part is the square of its mean-shift step towards the usual rows, plus its part in any violations.
        """
        shares = np.zeros(values.shape)
        width = self.density.bandwidth.value
        for block, points, missing in self._blocks(values):
            amounts = np.square(_gradients(self.density, points) * width**2)
            amounts = amounts + self.relations.contributions(points)
            # A fitted row may need no step. What sets it apart from the mean then decides.
            amounts = (amounts + 1e-12 * np.square(points - self.relations.mean) + 1e-300) * ~missing
            np.add.at(shares[block].T, self.scales.columns, amounts.T)
            report(len(points))
        shares[~shares.any(1)] = 1
        return shares / shares.sum(1, keepdims=True)

    def state(self) -> dict[str, Any]:
        """Return the state as built-in values and arrays, for a pickle."""
        density = self.density
        plan = self.density.plan
        return {
            "mode": self.tuning._asdict(),
            "scales": self.scales._asdict(),
            "relations": self.relations._asdict(),
            "snapshot": density.contents.snapshot()._asdict(),
            "density": (float(density.bandwidth.value), density.key, density.settings.window, density.settings.eps),
            "plan": vars(plan),
            "ids": self._ids,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Scorer:
        density = _density(Snapshot(**state["snapshot"]), *state["density"])
        density.planner.plan = Plan(**state["plan"])
        parts = Tuning(**state["mode"]), Scales(**state["scales"]), Relations(**state["relations"])
        return cls(*parts, density, copy.copy(state["ids"]))
