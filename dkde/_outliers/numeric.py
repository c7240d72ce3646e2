"""The value and the rank coordinate of a column of numbers."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .._data.columns import RARE

# A column's spread leaves out the values that lie beyond its middle 80% by this many times the width of that range.
_FENCE = 2.0
# For normal values, that width is this many times their median distance from the centre.
_MIDDLE_IN_MEDIANS = 3.8
# The distance, in spreads, of a new value in a constant column, and the most that a rare label gets.
UNSEEN = 30.0
# Beyond this many spreads a coordinate grows only as a log, so that one wild cell does not hide all the others.
_KNEE = 8.0
# A column with very many distinct values keeps the ranks of only those next to this many evenly spaced scores.
_KNOTS = 512
# A column is skewed if its 95th percentile is this many times as far from its median as its 5th is.
_SKEWED = 1.5
# Its smallest values then score by their logs, down to this, unless it is discrete and 0 is within so many steps.
_LOWEST_SCORE, _FEW_STEPS = -7.0, 3
# The logs' scores are raised by this much, so that they take over only for values that are much too small.
_LOG_MARGIN = 1.5
# A value or a label is common if it has this many rows, and this share of them.
_FEWEST_COMMON, _COMMON_SHARE = 5, 0.003
# Sorted values and their rank coordinates, between which any other value is interpolated.
Ranks = tuple[np.ndarray, np.ndarray]


def compressed(distances: np.ndarray) -> np.ndarray:
    """Return distances in spreads as they are, except that large ones grow as a log."""
    return _KNEE * np.arcsinh(np.maximum(np.minimum(distances, 1e300), -1e300) / _KNEE)


@cache
def _normal_table() -> tuple[np.ndarray, np.ndarray]:
    scores = np.linspace(-7, 7, 2801)
    return np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in scores.tolist()]), scores


def are_common(counts: np.ndarray) -> np.ndarray:
    """Return a mask of the values or labels that are common, given the number of rows of each."""
    return counts >= max(_FEWEST_COMMON, _COMMON_SHARE * counts.sum())


class Numbers(NamedTuple):
    """The coordinates of a column of numbers. Its values are divided by `size` first, so that nothing overflows."""

    size: float  # negative for a column of negative values
    centre: float
    spread: float  # 0 for a constant column
    middle: float  # the width of the middle 80% of the values
    ranks: Ranks
    step: float  # in spreads, between neighbouring values of a discrete column; otherwise 0
    word_distance: float  # in spreads, for a word in place of a number

    @property
    def varies(self) -> bool:
        return self.spread > 0

    def coordinates(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the rank coordinates, with NaN where a number is missing."""
        values = numbers / self.size
        if not self.varies:
            distances = UNSEEN * (np.abs(values - self.centre) > 1e-12 * abs(self.centre))
            distances = np.where(np.isnan(values), np.nan, compressed(distances))
            return distances, distances
        return compressed((values - self.centre) / self.spread), np.interp(values, *self.ranks)


def _quantiles(values: np.ndarray, *shares: float) -> list[float]:
    """Return quantiles of sorted values. On a wide table, `numpy.quantile` would take most of the time."""
    places = [share * (len(values) - 1) for share in shares]
    pairs = [(values[math.floor(place)], values[math.ceil(place)], place % 1) for place in places]
    return [float(below + (above - below) * part) for below, above, part in pairs]


def _middle(values: np.ndarray) -> tuple[float, float]:
    """Return the ends of the middle 80% of sorted values.

    The lowest and the highest value are left out if most remain, since either may be a code such as -999 in many rows.
    """
    inner = values[values.searchsorted(values[0], "right") : values.searchsorted(values[-1])]
    values = inner if 2 * len(inner) > len(values) else values
    skipped = math.ceil(len(values) / 10) if len(values) > 4 else 0
    return float(values[skipped]), float(values[-1 - skipped])


def _spread(values: np.ndarray, low: float, centre: float, high: float) -> float:
    """Return the standard deviation of sorted values, without the far ones, or 0 if they differ only by rounding."""
    # Where most values are one, such as 0, the others are measured among themselves.
    others = np.sort(np.abs(values[values != centre] - centre))
    fence = _FENCE * max(high - low, _MIDDLE_IN_MEDIANS * others[(len(others) - 1) // 2] if len(others) else 0.0)
    offsets = values[(low - fence <= values) & (values <= high + fence)] - centre
    reach = max(-offsets[0], offsets[-1])
    return 0.0 if reach <= 1e-13 * abs(centre) else float(reach * (offsets / reach).std())


def _ranks(distinct: np.ndarray, counts: np.ndarray) -> Ranks:
    """Return the normal scores of the middle ranks of sorted values, each of which has so many rows."""
    scores = np.interp((counts.cumsum() - counts / 2) / counts.sum(), *_normal_table())
    if len(distinct) <= 2 * _KNOTS:
        return distinct, scores
    above = scores.searchsorted(np.linspace(-7, 7, _KNOTS))
    chosen = np.unique(np.r_[above - 1, above].clip(0, len(distinct) - 1))
    return distinct[chosen], scores[chosen]


def _with_log_tail(ranks: Ranks, values: np.ndarray, gap: float) -> Ranks:
    """Return the ranks of a skewed positive column with its lowest scores going on down, as the values' logs do.

    A price of 0.05 among prices of 10 to 2,000 is otherwise near the others, both in its value and in its rank.
    `gap` lies between neighbouring values of a discrete column, and is otherwise 0.
    """
    low, quarter, centre, high = _quantiles(values, 0.05, 0.25, 0.5, 0.95)
    if not (_FEW_STEPS * gap < low < quarter and high - centre > _SKEWED * (centre - low)):
        return ranks
    low_score, quarter_score = np.interp([0.05, 0.25], *_normal_table())
    scores = np.linspace(_LOWEST_SCORE, low_score, 32)
    tail = low * (low / quarter) ** ((low_score + _LOG_MARGIN - scores) / (quarter_score - low_score))
    knots = np.union1d(ranks[0], tail)
    return knots, np.minimum(np.interp(knots, *ranks), np.interp(knots, tail, scores, right=np.inf))


def fit_numbers(numbers: np.ndarray, word_count: int) -> Numbers:
    """Return the coordinates of a column that has at least one number, and so many words."""
    values = np.sort(numbers[~np.isnan(numbers)])
    size = float(max(-values[0], values[-1])) or 1.0
    size = -size if values[len(values) // 2] < 0 else size
    values = values / size if size > 0 else values[::-1] / size
    (centre,) = _quantiles(values, 0.5)
    low, high = _middle(values)
    spread = _spread(values, low, centre, high)

    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf))
    counts = np.diff(firsts, append=len(values))
    ranks = _ranks(values[firsts], counts)
    common_counts = counts[are_common(counts)]
    is_discrete = spread > 0 and len(common_counts) > 1 and 2 * common_counts.sum() > len(values)
    commonest = int(counts.argmax())
    gap = float(np.diff(values[firsts[max(commonest - 1, 0) : commonest + 2]]).min()) if is_discrete else 0.0
    # The ranks also jump beside a value that most rows have, such as a rainfall of 0.
    jump = float(np.diff(ranks[1]).max()) if spread and 2 * counts[commonest] > len(values) else 0.0
    step = max(gap / spread, jump) if spread else 0.0

    word_share = max(word_count / (len(values) + word_count), UNSEEN**-2)
    word_distance = max(word_share**-0.5 - RARE**-0.5, 0.0)
    return Numbers(size, centre, spread, high - low, _with_log_tail(ranks, values, gap), step, word_distance)
