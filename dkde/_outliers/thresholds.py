"""The score above which a row is flagged."""

from __future__ import annotations

import math

import numpy as np

# Scores that differ by less than this share are tied.
_TIED = 1e-6
# A threshold that spares the highest score lies above it by this share, which covers rounding.
MARGIN = 1e-3
# A row can stand apart only if it outscores the 90th percentile by this many times that one's lead over the median,
_LEAST_LEADS = 2.5
# and by this many steps in a discrete column, each of which leaves a gap in the scores too,
_STEPS = 1.5
# and only among this share of the rows that score highest.
_MOST_APART = 0.1
# A gap in the sorted scores counts if it is this share of the way from the median up to it,
_GAP_SHARE = 0.5
# and this share of the span of so many scores below it. A tail that goes on smoothly seldom has such a gap.
_SPAN_SHARE, _SPANNED = 0.7, 20
# With no gap, the tail is taken to go on for this many times its length from the 90th to the 99.5th percentile.
_TAIL_LENGTHS = 2.5
# Outliers may fill that stretch, so it also ends after this many times its length from the 75th to the 95th. Even
# Cauchy's tail, once it has been compressed, is nearly all shorter.
_BULK_LENGTHS = 10.0


def _middle_of_gap(scores: np.ndarray, least: float, step: float) -> float:
    """Return the middle of the lowest gap in sorted scores that ends above `least` and exceeds `step`, or else inf."""
    places = np.arange(1, len(scores))[-math.ceil(_MOST_APART * len(scores)) :]
    upper, lower = scores[places], scores[places - 1]
    spans = lower - scores[np.maximum(places - 1 - _SPANNED, places // 2)]
    needed = np.maximum(np.maximum(_GAP_SHARE * (lower - np.median(scores)), _SPAN_SHARE * spans), step)
    gaps = np.flatnonzero((upper - lower > needed) & (upper > least))
    return (lower[gaps[0]] + upper[gaps[0]]) / 2 if len(gaps) else math.inf


def _automatic(scores: np.ndarray, step_score: float, is_clean: bool) -> float:
    """Return the score above which a row stands clearly apart from the rows with these scores."""
    scores = np.sort(scores)
    median, usual = np.quantile(scores, [0.5, 0.9], method="lower")
    step = _STEPS * step_score
    least = usual * (1 + MARGIN) + max(_LEAST_LEADS * (usual - median), step)
    in_gap = math.inf if is_clean else _middle_of_gap(scores, least, step)
    quartile, ninetieth, shoulder, top = np.quantile(scores[scores < in_gap], [0.75, 0.9, 0.95, 0.995])
    past_tail = top + _TAIL_LENGTHS * (top - ninetieth)
    past_bulk = math.inf if is_clean else shoulder + _BULK_LENGTHS * max(shoulder - quartile, step_score)
    return float(max(min(in_gap, past_tail, past_bulk), least))


def threshold(scores: np.ndarray, contamination: float | str, step_score: float, is_clean: bool) -> float:
    """Return the threshold that flags a share of these scores, or under ``"auto"`` those that stand apart.

    Rows that tie at the share are all flagged or all spared, whichever comes nearer to it. They are always flagged if
    they stand apart. The threshold then lies midway to the next score, so that rounding cannot split them. `step_score`
    is what one step in a discrete column adds to a score. If the rows are clean, no gap among them sets any apart.
    """
    if contamination == "auto":
        return _automatic(scores, step_score, is_clean)
    share = float(contamination)
    quantile = float(np.quantile(scores, 1 - share))
    lower = scores[scores < quantile * (1 - _TIED)]
    higher = scores[scores > quantile * (1 + _TIED)]
    tied = len(scores) - len(lower) - len(higher)
    if tied < 2:
        return quantile
    is_nearer = len(higher) + tied / 2 < share * len(scores)
    if len(lower) and (is_nearer or quantile > _automatic(scores, step_score, is_clean)):
        return (float(lower.max()) + quantile) / 2
    return (quantile + float(higher.min())) / 2 if len(higher) else quantile * (1 + MARGIN)
