"""`Scorer`: a row's outlier score, from its soft distances to the fitted rows at a wide and at a narrow scale.

The wide scale finds rows that are far from every large group. The narrow one finds rows that lie in a gap: beside
their group, off a trend, or against a relation. Each distance is divided by a high quantile of the fitted rows' own, so
about nine ordinary rows in ten score under 1. The package's docstring has the whole rule.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._bandwidths.repeats import row_hashes, scrambled
from .._methods.request import Report, no_progress
from .coordinates import Coordinates
from .distances import FEW_POINTS, Distances, Scale, Space
from .donors import MOST_DONORS, Filled, filled
from .rows import Rows

# The wide and the narrow scale for fitted rows that may hold outliers, and for clean ones. The widths and the ridges
# gave the best mean ROC-AUC on the tables that docs/performance.md names. A narrow scale among mixed rows has no
# ranks, which would close the gaps between groups. A wide kernel reaches so many rows that a sample of them serves.
_MIXED_SCALES = (
    Scale(width=0.42, ridge=0.2, has_ranks=True, has_codes=False, most_points=4096),
    Scale(width=0.02, ridge=0.03, has_ranks=False, has_codes=True),
)
_CLEAN_SCALES = (
    Scale(width=0.2, ridge=1.0, has_ranks=True, has_codes=True, most_points=4096),
    Scale(width=0.05, ridge=0.03, has_ranks=True, has_codes=True),
)
# The quantiles of the fitted rows' wide and narrow distances that count as 1.
_USUAL = 0.9, 0.97
# The width that finds the usual rows. Under a narrower one, a few equal rows in many dimensions would be the densest.
_WIDEST = 1.0
# Rows that tie with a quantile but for rounding lie within it.
_ROUNDING = 1 + 1e-9
# The narrow distance varies much more. Among mixed rows it is raised to this power before they are compared.
_NARROW_POWER = 0.6
# The weight of an empty row, and the least of a usual one. It is not 0, so that the weights always have a sum.
_TINY_WEIGHT = 1e-250
# Copies count as common in a table whose share of distinct rows is below this.
_DISTINCT = 0.95
# In naming a column, a squared coordinate counts up to this, which is five spreads.
_MOST_SUSPECT = 25.0
# The most fitted rows whose scores are worked out at a fit.
MOST_SCORES = 2**14
# Coordinates that are scored at a time, which bounds the memory.
_BLOCK = 2**19


class _Placed(NamedTuple):
    """Rows that are ready to be measured."""

    filled: Filled
    points: list[np.ndarray]  # in the wide and in the narrow space
    hashes: np.ndarray
    gap_shares: np.ndarray  # the share of each row's columns that have no value
    word_squares: np.ndarray  # (n, columns): what each word among numbers adds to its row's squared distances


class Arrivals(NamedTuple):
    """New rows that have been scored."""

    scores: np.ndarray
    placed: _Placed
    wide_distances: np.ndarray


def _weights(placed: _Placed, wide: np.ndarray | None) -> list[np.ndarray | None]:
    """Return the rows' weights at each scale, or None for all 1. Empty rows all lie at one donor, and get none."""
    has_values = placed.gap_shares < 1
    plain = None if has_values.all() else np.where(has_values, 1.0, _TINY_WEIGHT)
    return [plain if wide is None else np.where(has_values, wide, _TINY_WEIGHT), plain]


class Scorer:
    """Scores rows against the fitted ones, and against any that are added later. A row with no value scores NaN."""

    def __init__(self, coordinates: Coordinates, is_clean: bool, donors: np.ndarray, spaces: list[Space]) -> None:
        self.coordinates = coordinates
        self._is_clean = is_clean
        self._donors = donors
        self._spaces = spaces
        self._distances: list[Distances] = []
        self._ids: dict[int, int] | None = None  # each stored row's id by its hash, to leave it out of its own score
        self._next_id = 0
        self._usual = np.ones(2)  # the wide and the narrow distance that count as 1
        self._typical = np.ones(2)  # their medians

    @classmethod
    def fit(
        cls, rows: Rows, coordinates: Coordinates, is_clean: bool, window: int | None, rng: np.random.Generator
    ) -> tuple[Scorer, np.ndarray]:
        """Fit dense rows. Also return the scores of the last `MOST_SCORES` of them, each against the others."""
        scales = _CLEAN_SCALES if is_clean else _MIXED_SCALES
        key = int(rng.integers(1, 2**63))
        order = rng.permutation(rows.size)
        given = coordinates.points(rows)
        donors = given[np.sort(order[:MOST_DONORS])]
        fitted = filled(given, donors)
        spaces = [Space.fit(scale, fitted, len(coordinates.columns), coordinates.varying) for scale in scales]
        self = cls(coordinates, is_clean, donors, spaces)
        placed = self._placed(rows, fitted)

        has_values = placed.gap_shares < 1
        wide = None
        if not is_clean and has_values.any():
            pilot = order[has_values[order]][:FEW_POINTS]
            wide = _pilot_weights(placed.points[0], pilot, scales[0])
        for points, scale, weights in zip(placed.points, scales, _weights(placed, wide), strict=True):
            self._distances.append(Distances.to_points(points, weights, scale, key, window))
        # Where copies are common, a clean row that equals a fitted one is likely to be new, and not that one again.
        if not is_clean or len(np.unique(placed.hashes)) >= _DISTINCT * rows.size:
            self._ids = dict(zip(placed.hashes.tolist(), range(rows.size), strict=True))
        self._next_id = rows.size

        ids = np.arange(rows.size)[-MOST_SCORES:]
        if len(ids) < rows.size:
            placed = self._placed(rows.take(ids))
        distances = self._measured(placed, ids if is_clean else self._ids_of(placed))
        self._calibrate(distances[:, placed.gap_shares < 1] if (placed.gap_shares < 1).any() else distances)
        return self, self._scores(placed, distances)

    def _calibrate(self, distances: np.ndarray) -> None:
        """Set the scale of the scores by the fitted rows' own distances."""
        self._usual = np.array([np.quantile(one, share) for one, share in zip(distances, _USUAL, strict=True)])
        # If every column is discrete, most rows have a copy. One that has none, but is one step away, is in no gap.
        self._usual[1] = max(self._usual[1], self.coordinates.steps.min())
        self._typical = np.median(distances, axis=1)

    def _placed(self, rows: Rows, fitted: Filled | None = None) -> _Placed:
        coordinates = self.coordinates
        fitted = fitted or filled(coordinates.points(rows), self._donors)
        words = rows.words[:, coordinates.places]
        hashes = row_hashes(rows.numbers[:, coordinates.places])
        if words.any():
            hashes += scrambled(words.view(np.uint64) * np.arange(1, 2 * words.shape[1], 2, dtype=np.uint64)).sum(1)
        return _Placed(
            fitted,
            [space.placed(fitted) for space in self._spaces],
            hashes,
            fitted.missing[:, : len(coordinates.columns)].mean(1),
            (words != 0) * (coordinates.word_distances**2 / coordinates.varying),
        )

    def _blocks(self, rows: Rows) -> Iterator[tuple[slice, _Placed]]:
        step = _BLOCK // len(self.coordinates.owners) + 256
        for first in range(0, rows.size, step):
            block = slice(first, first + step)
            yield block, self._placed(rows.take(block))

    def _ids_of(self, placed: _Placed) -> np.ndarray:
        """Return the id of the stored row that equals each of these rows, or -1."""
        ids = self._ids or {}
        return np.array([ids.get(key, -1) for key in placed.hashes.tolist()], np.int64)

    def _measured(self, placed: _Placed, ids: np.ndarray) -> np.ndarray:
        """Return the wide and the narrow distances, with shape (2, n)."""
        return np.array([one.of(points, ids) for one, points in zip(self._distances, placed.points, strict=True)])

    def _terms(self, distances: np.ndarray) -> np.ndarray:
        """Return the wide and the narrow distances on a common scale."""
        return (distances / self._usual[:, None]) ** [[1.0], [1.0 if self._is_clean else _NARROW_POWER]]

    def _combined(self, distances: np.ndarray) -> np.ndarray:
        terms = self._terms(distances)
        return np.sqrt(terms.prod(0)) if self._is_clean else terms.max(0)

    def _scores(self, placed: _Placed, distances: np.ndarray) -> np.ndarray:
        # A filled cell agrees with its donor by construction, which must not make its row look especially normal.
        shares = placed.gap_shares
        blended = (1 - shares) * distances + shares * self._typical[:, None]
        distances = np.where(shares < 1, np.maximum(distances, blended), blended)
        added = placed.word_squares.sum(1)
        return np.where((shares < 1) | (added > 0), self._combined(np.sqrt(distances**2 + added)), np.nan)

    @property
    def typical_score(self) -> float:
        """The score of a row at the median distances."""
        return self._combined(self._typical[:, None]).item()

    @property
    def step_score(self) -> float:
        """How much a typical row's score rises if it moves by one step in the coarsest column, to rows like it."""
        wide = self._typical[0] + np.array([0, self.coordinates.steps.max()])
        before, after = self._combined(np.array([wide, self._typical[[1, 1]]]))
        return float(after - before)

    def scores(self, rows: Rows, report: Report = no_progress) -> np.ndarray:
        """Return the outlier score of each row."""
        scores = np.empty(rows.size)
        for block, placed in self._blocks(rows):
            scores[block] = self._scores(placed, self._measured(placed, self._ids_of(placed)))
            report(len(placed.hashes))
        return scores

    def arrivals(self, rows: Rows) -> Arrivals:
        """Score some dense rows that may then be stored."""
        placed = self._placed(rows)
        distances = self._measured(placed, self._ids_of(placed))
        return Arrivals(self._scores(placed, distances), placed, distances[0])

    def store(self, arrivals: Arrivals) -> None:
        """Let later rows be compared with these too."""
        placed = arrivals.placed
        width = self._distances[0].width
        distances = arrivals.wide_distances
        wide = None if self._is_clean else _wide_weights(distances, width, distances <= self._usual[0] * _ROUNDING)
        ids = self._next_id + np.arange(len(placed.hashes))
        self._next_id += len(ids)
        for one, points, weights in zip(self._distances, placed.points, _weights(placed, wide), strict=True):
            one.insert(ids, points, weights)
        if self._ids is not None:
            self._ids.update(zip(placed.hashes.tolist(), ids.tolist(), strict=True))

    def contributions(self, rows: Rows, report: Report = no_progress) -> np.ndarray:
        """Return each column's share of each row's oddness.

        That is its share of the squared mean shift, at the scale that finds the row odder. In many
        dimensions the nearest rows differ a little in every column, so a value counts more the further out it lies.
        """
        shares = np.zeros(rows.words.shape)
        coordinates = self.coordinates
        for block, placed in self._blocks(rows):
            ids = self._ids_of(placed)
            deciding = self._terms(self._measured(placed, ids)).argmax(0)
            # A row may have no shift. What sets it apart from the centre then decides.
            squares = 1e-12 * placed.filled.points**2 + 1e-300
            for scale, (space, one) in enumerate(zip(self._spaces, self._distances, strict=True)):
                if (chosen := deciding == scale).any():
                    shifts = one.mean_shifts(placed.points[scale][chosen], ids[chosen])
                    squares[chosen] += space.squares(shifts, squares.shape[1])
            squares *= 1 + np.minimum(placed.filled.points**2, _MOST_SUSPECT)
            np.add.at(shares[block].T, coordinates.owners, (squares * ~placed.filled.missing).T)
            shares[block, coordinates.places] += placed.word_squares
            report(len(ids))
        shares[np.flatnonzero(~shares.any(1))[:, None], coordinates.places] = 1  # an empty row blames all alike
        return shares / shares.sum(1, keepdims=True)

    def state(self) -> dict[str, Any]:
        """Return the state as built-in values and arrays, for a pickle."""
        return {
            "coordinates": self.coordinates.state(),
            "is_clean": self._is_clean,
            "donors": self._donors,
            "spaces": [space._asdict() for space in self._spaces],
            "distances": [one.state() for one in self._distances],
            "ids": self._ids,
            "next_id": self._next_id,
            "quantiles": (self._usual, self._typical),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Scorer:
        spaces = [Space(**space) for space in state["spaces"]]
        self = cls(Coordinates.from_state(state["coordinates"]), state["is_clean"], state["donors"], spaces)
        self._distances = [Distances.from_state(one) for one in state["distances"]]
        self._ids = None if state["ids"] is None else dict(state["ids"])
        self._next_id = state["next_id"]
        self._usual, self._typical = state["quantiles"]
        return self


def _wide_weights(distances: np.ndarray, width: float, are_usual: np.ndarray) -> np.ndarray:
    """Return the weights of mixed rows at the wide scale: their densities, or 0 for any that is not a usual row."""
    return np.maximum(np.exp(-0.5 * (distances / width) ** 2), _TINY_WEIGHT) * are_usual


def _pilot_weights(points: np.ndarray, pilot: np.ndarray, scale: Scale) -> np.ndarray:
    """Return the wide weights of points, by their distances to those that are numbered in `pilot`.

    The farthest tenth are not usual, so outliers that lie together do not hide each other. A larger group keeps a core.
    """
    ids = np.full(len(points), -1)
    ids[pilot] = np.arange(len(pilot))
    wide, widest = (
        Distances.to_points(points[pilot], None, one, 1).of(points, ids)
        for one in (scale, scale._replace(width=_WIDEST))
    )
    return _wide_weights(wide, scale.width, widest <= np.quantile(widest[pilot], _USUAL[0]) * _ROUNDING)
