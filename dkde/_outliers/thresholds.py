"""The score above which a row is flagged."""

from __future__ import annotations

import math

import numpy as np

# Scores that differ by less than this share are tied.
_TIED = 1e-6
# At most this share of the rows can stand apart, above a gap in the sorted scores.
_MOST_APART = 0.1
# The gap must be this share of the score below it,
_SCORE_SHARE = 0.3
# and this many times what a score rises by one step in a discrete column,
_STEPS = 1.0
# and this share of the span of so many scores below it. An exponential tail then has one false flag in about six tables.
_SPAN_SHARE, _SPANNED = 0.7, 20
# With no gap, the tail of the scores is measured between these two quantiles,
_TAIL = 0.9, 0.99
# and is taken to go on for this many times that length. That covers Cauchy's tail, once it has been compressed.
_TAIL_LENGTHS = 4.0
# No row stands apart unless it scores this much more than such steps. The usual rows score up to 1.
_LEAST = 1.5


def automatic_threshold(scores: np.ndarray, step_score: float) -> float:
    """Return the score above which a row stands clearly apart from the rows with these scores."""
    scores = np.sort(scores)
    least = _LEAST + _STEPS * step_score
    places = np.arange(1, len(scores))[-math.ceil(_MOST_APART * len(scores)) :]
    upper, lower = scores[places], scores[places - 1]
    spans = lower - scores[np.maximum(places - 1 - _SPANNED, places // 2)]
    needed = np.maximum(np.maximum(_SCORE_SHARE * lower, _SPAN_SHARE * spans), _STEPS * step_score)
    gaps = np.flatnonzero((upper - lower > needed) & (upper > least))
    in_gap = (lower[gaps[0]] + upper[gaps[0]]) / 2 if len(gaps) else np.inf
    low, high = np.quantile(scores[scores < in_gap], _TAIL)
    return float(max(min(high + _TAIL_LENGTHS * (high - low), in_gap), least))


def threshold(scores: np.ndarray, contamination: float | str, step_score: float) -> float:
    """Return the threshold that flags a share of these scores, or under ``"auto"`` those that stand apart.

    Rows that tie at the share are all flagged or all spared, whichever comes nearer to it. They are always flagged if
    they stand apart. The threshold then lies midway to the next score, so that rounding cannot split them.
    """
    if contamination == "auto":
        return automatic_threshold(scores, step_score)
    share = float(contamination)
    quantile = float(np.quantile(scores, 1 - share))
    lower = scores[scores < quantile * (1 - _TIED)]
    higher = scores[scores > quantile * (1 + _TIED)]
    tied = len(scores) - len(lower) - len(higher)
    if tied < 2:
        return quantile
    is_nearer = len(higher) + tied / 2 < share * len(scores)
    if len(lower) and (is_nearer or quantile > automatic_threshold(scores, step_score)):
        return (float(lower.max()) + quantile) / 2
    return (quantile + float(higher.min())) / 2 if len(higher) else quantile * (1 + 1e-3)
