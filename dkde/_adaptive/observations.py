"""The rows that a fit looks at, with weights that say how much evidence each one is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._bandwidths.moments import effective_size, systematic_sample
from .._bandwidths.repeats import distinct_rows
from .._bandwidths.rules import Sample
from .._bandwidths.ties import describe
from .._options.bounds import Domain
from .dependence import Dependence, dependence_of
from .em import least_size

# Cross-validation cuts the rows into this many splits, and holds out one at a time.
SPLITS = 4
# The most rows that a fit looks at.
_MOST_ROWS = 12_000
# A chain crosses a feature of the density several times while it forgets where it was. So in one autocorrelation time
# it gives this many observations.
_OBSERVATIONS_A_TIME = 3.0
# Of a chain, the fit looks at this many rows for each observation, since nearer neighbours add nothing.
_ROWS_AN_OBSERVATION = 8
# It looks at no fewer than this, which cost next to nothing.
_FEWEST_CHAIN_ROWS = 1000
# A chain is held out in blocks of this many autocorrelation times.
_TIMES_A_BLOCK = 4.0


class Observations(NamedTuple):
    """A shuffled sample of the points, which the fit uses in place of all of them."""

    points: np.ndarray
    weights: np.ndarray  # add up to the number of independent observations that these are worth
    splits: np.ndarray  # the split in which each is held out. Rows that are not independent share one
    thinning: float  # what all the points are worth, over what these are

    @property
    def size(self) -> float:
        return float(self.weights.sum())

    def take(self, rows: np.ndarray | slice) -> Observations:
        return Observations(self.points[rows], self.weights[rows], self.splits[rows], self.thinning)

    def first(self, count: int) -> Observations:
        """Return a smaller sample. Where the rows depend on each other, fewer of them may be worth as much."""
        rows = self.take(slice(count))
        return rows._replace(weights=rows.weights * (min(self.size, effective_size(rows.weights)) / rows.size))

    def independent(self) -> Observations:
        """Return only as many of the rows as they are worth."""
        return self.first(max(round(len(self.points) * self.size / effective_size(self.weights)), 2))


def _enough_for_components(dims: int) -> int:
    """Return the size below which doubts about independence do not take a fit."""
    return 2 * least_size(dims) + 1


def _by_priority(masses: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of at most `count` rows, and masses that stand for all rows. Every heavy row is kept."""
    if len(masses) <= count:
        return np.arange(len(masses)), masses
    priorities = masses / (1 - np.random.default_rng(0).random(len(masses)))
    threshold = np.partition(priorities, -count - 1)[-count - 1]
    chosen = np.flatnonzero(priorities > threshold)
    return chosen, np.maximum(masses[chosen], threshold)


def _of_table(points: np.ndarray, masses: np.ndarray) -> Observations:
    """Merge repeated records, and draw a sample if too many are left. The order of the rows does not matter."""
    rows, masses, times = distinct_rows(points, masses)
    if times.max() > 1:  # a record that is repeated very often must not make all the others count for nothing
        masses = masses * np.minimum(1, np.quantile(times, 0.99) / times)
    whole_size = effective_size(masses)
    chosen, masses = _by_priority(masses, _MOST_ROWS)
    order = np.random.default_rng(0).permutation(len(chosen))
    size = effective_size(masses)
    weights = masses[order] * (size / masses.sum())
    splits = np.arange(len(order)) % SPLITS
    return Observations(points[rows[chosen[order]]].astype(np.float64), weights, splits, max(whole_size / size, 1))


def _of_chain(points: np.ndarray, masses: np.ndarray, dependence: Dependence) -> Observations:
    """Take rows at even steps along a chain, and hold them out in blocks, so that none is scored by its neighbours."""
    count, dims = points.shape
    whole_size = dependence._replace(time=max(dependence.time / _OBSERVATIONS_A_TIME, 1)).effective_size(masses)
    whole_size = max(whole_size, min(effective_size(masses), _enough_for_components(dims)))
    in_turn = np.argsort(np.arange(count) % dependence.walkers, kind="stable")
    masses = masses[in_turn]
    places = np.arange(count)
    wanted = int(np.clip(_ROWS_AN_OBSERVATION * whole_size, _FEWEST_CHAIN_ROWS, _MOST_ROWS))
    if count > wanted:
        places, masses = systematic_sample(masses, wanted)
    size = min(whole_size, effective_size(masses))
    block = min(_TIMES_A_BLOCK * dependence.time, count / (2 * SPLITS))
    splits = (places // block).astype(np.intp) % SPLITS
    weights = masses * (size / masses.sum())
    rows = Observations(points[in_turn[places]].astype(np.float64), weights, splits, whole_size / size)
    return rows.take(np.random.default_rng(0).permutation(len(places)))


def _with_popular_values_discounted(rows: Observations, domain: Domain) -> Observations:
    """Count the rows for less if every column has values that are more popular than chance allows, as prices do."""
    dispersion = math.inf
    for j, values in enumerate(rows.points.T):
        column = describe(values, rows.weights, None, domain.transforms.get(j))
        dispersion = min(dispersion, column.dispersion)
        if dispersion == 1:
            return rows
    # Such a value may be one record that was repeated, or may have drawn independent ones from nearby. The rows would
    # count `dispersion` times less, or no less, and the fit goes halfway.
    discount = max(min(math.sqrt(dispersion), rows.size / _enough_for_components(rows.points.shape[1])), 1)
    # More rows make the same values more popular, and so add little.
    thinning = rows.thinning * discount / (1 + (discount - 1) * rows.thinning)
    splits = rows.splits
    if rows.points.shape[1] == 1:  # copies are held out together, so that a spike on their value gains nothing
        splits = (np.rint((values - np.median(column.values)) / column.step + 0.25) % SPLITS).astype(np.intp)
    return Observations(rows.points, rows.weights / discount, splits, thinning)


def observations(points: np.ndarray, weights: np.ndarray | None, domain: Domain) -> Observations:
    """Return what a fit should look at, given free points in the order that they came, and their positive weights."""
    masses = Sample(points, weights).masses
    dependence = dependence_of(points)
    if dependence.time > 1:
        return _of_chain(points, masses, dependence)
    return _with_popular_values_discounted(_of_table(points, masses), domain)
