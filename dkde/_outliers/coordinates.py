"""Turning rows into points whose coordinates all spread about equally, whatever their columns' units.

Each column gives a *value* coordinate, in spreads from its centre, and a *rank* coordinate, which is the normal score
of its rank. The first shows how far out a value is. The second shows the detail where a skewed column's values crowd
together. A column of labels has its label's rarity for both, and *code* coordinates that tell its common labels apart.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._data.columns import RARE, why_row_numbers
from .table import ColumnFormat, Rows, first_places

# A column's spread leaves out the values that lie beyond its middle 80% by this many times the width of that range.
_FENCE = 2.0
# For normal values, that width is this many times their median distance from the centre.
_MIDDLE_IN_MEDIANS = 3.8
# The distance, in spreads, of a new value in a constant column, and the most that a rare label gets.
_UNSEEN = 30.0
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
# A column of labels is taken for ids or free text if it has more distinct ones than this share of its cells,
_ID_SHARE = 0.9
# and more than this, since a stream's first few rows may well all differ.
_FEW_LABELS = 10
# A label needs this many rows to get a code. The rarer ones share the origin.
_FEWEST_CODED = 5
# Up to this many labels get one-hot codes. More get random directions in this many dimensions.
_CODE_LENGTH = 16
# A value or a label is common if it has `_FEWEST_CODED` rows and this share of them.
_COMMON_SHARE = 0.003

# Why a column that has no value is left out.
EMPTY = "it is empty"
# Sorted values and their rank coordinates, between which any other value is interpolated.
Ranks = tuple[np.ndarray, np.ndarray]


def compressed(distances: np.ndarray) -> np.ndarray:
    """Return distances in spreads as they are, except that large ones grow as a log."""
    return _KNEE * np.arcsinh(np.maximum(np.minimum(distances, 1e300), -1e300) / _KNEE)


@cache
def _normal_table() -> tuple[np.ndarray, np.ndarray]:
    scores = np.linspace(-7, 7, 2801)
    return np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in scores.tolist()]), scores


def _are_common(counts: np.ndarray) -> np.ndarray:
    return counts >= max(_FEWEST_CODED, _COMMON_SHARE * counts.sum())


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
            distances = _UNSEEN * (np.abs(values - self.centre) > 1e-12 * abs(self.centre))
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


def _fit_numbers(numbers: np.ndarray, word_count: int) -> Numbers:
    values = np.sort(numbers[~np.isnan(numbers)])
    size = float(max(-values[0], values[-1])) or 1.0
    size = -size if _quantiles(values, 0.5)[0] < 0 else size
    values = values / size if size > 0 else values[::-1] / size
    (centre,) = _quantiles(values, 0.5)
    low, high = _middle(values)
    spread = _spread(values, low, centre, high)

    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf))
    counts = np.diff(firsts, append=len(values))
    ranks = _ranks(values[firsts], counts)
    common_counts = counts[_are_common(counts)]
    is_discrete = spread > 0 and len(common_counts) > 1 and 2 * common_counts.sum() > len(values)
    commonest = int(counts.argmax())
    gap = float(np.diff(values[firsts[max(commonest - 1, 0) : commonest + 2]]).min()) if is_discrete else 0.0
    # The ranks also jump beside a value that most rows have, such as a rainfall of 0.
    jump = float(np.diff(ranks[1]).max()) if spread and 2 * counts[commonest] > len(values) else 0.0
    step = max(gap and gap / spread, jump)

    word_share = max(word_count / (len(values) + word_count), _UNSEEN**-2)
    word_distance = max(word_share**-0.5 - RARE**-0.5, 0.0)
    return Numbers(size, centre, spread, high - low, _with_log_tail(ranks, values, gap), step, word_distance)


def _label_keys(numbers: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an integer that stands for each cell's label, and a mask of the cells that have one."""
    is_word = words != 0
    return np.where(is_word, words, (numbers + 0.0).view(np.int64)), is_word | ~np.isnan(numbers)


class Labels(NamedTuple):
    """The coordinates of a column of labels. Each array has one more entry than `keys`, for any unseen label."""

    keys: np.ndarray  # sorted
    rarities: np.ndarray  # in spreads: 0 for a label with an even share of the rows, and more for a rarer one
    code_numbers: np.ndarray  # the row of `codes` for each label
    codes: np.ndarray  # (common labels + 1, code length), with the origin last
    step: float  # the rarity of the rarest common label, and at least 1

    @property
    def varies(self) -> bool:
        return len(self.keys) > 1

    def coordinates(self, numbers: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the code coordinates, with NaN where a label is missing."""
        keys, is_given = _label_keys(numbers, words)
        places = self.keys.searchsorted(keys).clip(0, len(self.keys) - 1)
        places[self.keys[places] != keys] = -1
        values = np.where(is_given, compressed(self.rarities[places]), np.nan)
        return values, np.where(is_given[:, None], self.codes[self.code_numbers[places]], np.nan)


def _fit_labels(keys: np.ndarray, counts: np.ndarray) -> Labels:
    # An unseen label counts as a quarter of a row. Among many labels that are seen once, it is then hardly odd.
    rarities = np.minimum(np.sqrt(counts.mean() / np.append(counts, 0.25)) - 1, _UNSEEN)
    common = np.flatnonzero(counts >= _FEWEST_CODED)
    if len(common) <= _CODE_LENGTH:
        codes = np.eye(len(common) + 1, len(common))
    else:
        codes = np.random.default_rng(0).standard_normal((len(common) + 1, _CODE_LENGTH))
        codes /= np.linalg.norm(codes, axis=1, keepdims=True)
        codes[-1] = 0
    code_numbers = np.full(len(rarities), -1)
    code_numbers[common] = np.arange(len(common))
    return Labels(keys, rarities, code_numbers, codes, float(rarities[:-1][_are_common(counts)].max(initial=1)))


def fit_column(numbers: np.ndarray, words: np.ndarray, one: ColumnFormat) -> Numbers | Labels | str:
    """Return the coordinates of one column of `Rows`, or else the reason why it has none."""
    if one.why_unused:
        return one.why_unused
    keys, is_given = _label_keys(numbers, words)
    if not is_given.any():
        return EMPTY
    if not one.has_labels:
        if one.may_number_rows and (reason := why_row_numbers(str(one.name), numbers)):
            return reason
        return _fit_numbers(numbers, int(np.count_nonzero(words)))
    keys, counts = np.unique(keys[is_given], return_counts=True)
    if len(keys) > max(_ID_SHARE * counts.sum(), _FEW_LABELS):
        return "nearly every row has a label of its own, as in a column of ids or free text"
    return _fit_labels(keys, counts)


class Coordinates:
    """The coordinates of all the columns in use. A point lists all its values, then its ranks, and then its codes."""

    def __init__(self, columns: dict[int, Numbers | Labels], ignored: dict[int, str]) -> None:
        self.columns = columns  # by their places in `Rows`
        self.ignored = ignored  # why each column of the table that takes no part is left out
        self.places = np.array(list(columns), np.intp)
        self.varying = max(sum(column.varies for column in columns.values()), 1)
        self.word_distances = compressed(np.array([getattr(one, "word_distance", 0.0) for one in columns.values()]))
        steps = [column.step for column in columns.values() if column.varies] or [0.0]
        self.steps = compressed(np.array(steps)) / math.sqrt(self.varying)  # as distances between rows
        lengths = [column.codes.shape[1] if isinstance(column, Labels) else 0 for column in columns.values()]
        self.owners = np.r_[self.places, self.places, self.places.repeat(lengths)]  # the place of each coordinate

    @classmethod
    def fit(cls, rows: Rows, formats: list[ColumnFormat]) -> Coordinates:
        """Return the coordinates of some dense rows. Refuse them if no column is of use."""
        columns = {}
        ignored = {}
        for j, (one, first) in enumerate(zip(formats, first_places(formats).tolist(), strict=True)):
            places = range(first, first + one.width)
            found = [fit_column(rows.numbers[:, place], rows.words[:, place], one) for place in places]
            usable = {place: column for place, column in zip(places, found, strict=True) if not isinstance(column, str)}
            columns.update(usable)
            if not usable:
                ignored[j] = str(found[0])
        if not columns:
            raise ValueError(f"no column can be judged; column {formats[0].name!r} cannot because {ignored[0]}")
        return cls(columns, ignored)

    def points(self, rows: Rows) -> np.ndarray:
        """Return the points of some dense rows, with NaN in the coordinates of a missing cell."""
        count = len(self.columns)
        points = np.empty((len(self.owners), rows.size))
        next_code = 2 * count
        with np.errstate(over="ignore"):
            for j, (place, column) in enumerate(self.columns.items()):
                if isinstance(column, Numbers):
                    points[j], points[count + j] = column.coordinates(rows.numbers[:, place])
                else:
                    values, codes = column.coordinates(rows.numbers[:, place], rows.words[:, place])
                    points[j] = points[count + j] = values
                    points[next_code : next_code + codes.shape[1]] = codes.T
                    next_code += codes.shape[1]
        return points.T

    def differs_from(self, other: Coordinates, factor: float) -> bool:
        """Tell whether other columns are in use, or some column's spread differs by more than a factor.

        A column that is nearly all one value is not compared, since a single row can double its spread.
        """
        if self.columns.keys() != other.columns.keys():
            return True
        for one, two in zip(self.columns.values(), other.columns.values(), strict=True):
            if type(one) is not type(two):
                return True
            if isinstance(one, Numbers) and isinstance(two, Numbers) and (one.middle or two.middle):
                least, most = sorted([one.spread * abs(one.size), two.spread * abs(two.size)])
                if most > factor * least:
                    return True
        return False

    def state(self) -> dict[str, Any]:
        """Return the state as built-in values and arrays, for a pickle."""
        return {"columns": {place: one._asdict() for place, one in self.columns.items()}, "ignored": self.ignored}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Coordinates:
        columns = {place: Labels(**one) if "keys" in one else Numbers(**one) for place, one in state["columns"].items()}
        return cls(columns, state["ignored"])
