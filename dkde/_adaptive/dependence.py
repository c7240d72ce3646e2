"""How much each row depends on those before it, as the steps of a Markov chain do.

A sorted or a grouped table also has neighbours that are alike, but its order was made afterwards and its rows are still
independent. A chain differs from both: it *wanders* away from each row little by little, and in time forgets it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._bandwidths.moments import effective_size

# With fewer rows, a chain cannot be told from a table whose rows come in small groups, and the table is likelier.
_FEWEST_ROWS = 400
# The most columns that are looked at.
_MOST_COLUMNS = 32
# The rows at the top of a table in which dependence is first looked for.
_TOP = 2**15
# Values against which the others are ranked.
_RANKED_AGAINST = 2048
# A weaker autocorrelation than this costs under half of the rows, and is ignored.
_LEAST_CORRELATION = 0.33
# Nor does one count that is within this many standard errors of 0, so that independent rows never do.
_EVIDENCE = 6.0
# The most walkers that may take turns, as in the flattened output of an ensemble sampler.
_MOST_WALKERS = 2048
# A column whose steps go one way more often than this is sorted, as a whole or in pieces.
_SORTED = 0.85
# A chain of a given autocorrelation time gets a certain distance in so many moves.
_MOVES = 8
# A column must get this share of that distance. Within a group of a table, several moves get no further than one.
_WANDERING = 0.65
# If the root mean square of the moves is more than this many times their median, they are mostly jumps between groups.
_JUMPING = 5.0
# The autocorrelation has died once it is under this.
_DEAD = 0.05
# It must die within this share of the rows. If it does not, the column has a trend.
_LONGEST = 1 / 6
# If it then falls below this, the column goes round a cycle, such as the seasons.
_CYCLIC = -0.55


class Dependence(NamedTuple):
    """What the order of some rows says about them."""

    time: float  # the integrated autocorrelation time: so many rows are worth one independent row
    walkers: int  # so many chains take turns, a row each

    def effective_size(self, weights: np.ndarray) -> float:
        """Return how many independent rows of equal weight would give as precise a mean as these do.

        Uneven weights add to the mean's variance, and so does each row's likeness to its neighbours.
        """
        return 1 / (1 / effective_size(weights) + (self.time - 1) / len(weights))


INDEPENDENT = Dependence(1.0, 1)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return numbers that rise with some values and are about evenly spread, so that outliers count for little."""
    ordered = np.sort(
        np.random.default_rng(0).choice(values, _RANKED_AGAINST) if len(values) > _RANKED_AGAINST else values
    )
    return ordered.searchsorted(values).astype(np.float64)


def _autocorrelations(ranks: np.ndarray) -> np.ndarray:
    """Return the autocorrelation at each lag up to half of the length. It is 0 for a constant."""
    length = 2 ** int(np.ceil(np.log2(1.5 * len(ranks))))
    spectrum = np.fft.rfft(ranks - ranks.mean(), length)
    covariances = np.fft.irfft(spectrum.real**2 + spectrum.imag**2, length)[: len(ranks) // 2]
    return covariances / max(covariances[0], 1e-9)


def _walkers(values: np.ndarray) -> int:
    """Return the lag at which a column's values are most alike, or 0 if they are not much alike at any."""
    top = values[:_TOP]
    correlations = _autocorrelations(_ranks(top))[1 : min(_MOST_WALKERS, len(top) // 16) + 1]
    if correlations.max() < max(_LEAST_CORRELATION, _EVIDENCE / np.sqrt(len(top))):
        return 0
    return 1 if correlations[0] > 0.9 * correlations.max() else int(correlations.argmax()) + 1


def _wanders(ranks: np.ndarray, time: float) -> bool:
    """Tell whether a column gets about by small moves to and fro, as a chain of this autocorrelation time would."""
    visited = ranks[np.append(True, np.diff(ranks) != 0)]  # a chain may stay where it is for many steps
    moves = np.diff(visited)
    if len(moves) < _MOVES**2:
        return False
    usual = np.median(np.abs(moves))
    if np.sqrt(np.mean(moves**2)) > _JUMPING * usual:
        return False
    # The autocorrelation after k moves is about exp(-k * rate), and the squared distance grows as it falls.
    rate = 2 / (time * len(moves) / len(ranks))
    expected = usual * math.sqrt(math.expm1(-_MOVES * rate) / math.expm1(-rate))
    return bool(np.median(np.abs(visited[_MOVES:] - visited[:-_MOVES])) > _WANDERING * expected)


def _is_sorted(values: np.ndarray) -> bool:
    rises, falls = np.count_nonzero(values[1:] > values[:-1]), np.count_nonzero(values[1:] < values[:-1])
    return bool(max(rises, falls) >= _SORTED * (rises + falls))


def _column_dependence(values: np.ndarray) -> Dependence:
    walkers = _walkers(values)
    if not walkers:
        return INDEPENDENT
    in_turn = values[: len(values) // walkers * walkers].reshape(-1, walkers).T.ravel()
    if _is_sorted(in_turn):
        return INDEPENDENT
    ranks = _ranks(in_turn)
    correlations = _autocorrelations(ranks)
    dead = np.flatnonzero(correlations[: int(_LONGEST * len(ranks))] < _DEAD)
    if not len(dead) or correlations.min() < _CYCLIC:
        return INDEPENDENT
    time = 2 * float(correlations[: dead[0]].sum()) - 1
    return Dependence(time, walkers) if time > 1 and _wanders(ranks, time) else INDEPENDENT


def dependence_of(points: np.ndarray) -> Dependence:
    """Return the dependence of the column that is slowest to forget, for (n, d) points in the order that they came."""
    if len(points) < _FEWEST_ROWS:
        return INDEPENDENT
    return max(map(_column_dependence, points.T[:: -(-points.shape[1] // _MOST_COLUMNS)]))
