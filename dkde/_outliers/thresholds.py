"""The score above which a row is flagged."""

from __future__ import annotations

import numpy as np

# Scores that differ by less than this share are tied.
_TIED = 1e-6
# Rows stand apart if their scores are this many times all the lower ones,
_GAP = 2.0
# and if they are at most this share of the rows.
_MOST_APART = 0.1
# The tail of the other scores is measured between these two quantiles,
_TAIL = 0.9, 0.99
# and is taken to go on for this many times that length. That covers Cauchy's tail, once it has been compressed.
_TAIL_LENGTHS = 4.0
# No row stands apart unless its score is this many times that of one step in a discrete column.
_STEPS = 2.0


def automatic_threshold(scores: np.ndarray, step_score: float) -> float:
    """Return the score above which a row stands clearly apart from the rows with these scores."""
    scores = np.sort(scores)
    least = _STEPS * max(step_score, 1.0)
    first = len(scores) - max(int(_MOST_APART * len(scores)), 1)
    lower, upper = scores[max(first - 1, 0) : -1], scores[max(first, 1) :]
    gaps = np.flatnonzero((upper > _GAP * lower) & (upper > least))
    below_gap = np.inf
    if len(gaps):
        below_gap = np.sqrt(lower[gaps[0]] * upper[gaps[0]])
    low, high = np.quantile(scores[scores < below_gap], _TAIL)
    return float(max(min(high + _TAIL_LENGTHS * (high - low), below_gap), least))


def threshold(scores: np.ndarray, contamination: float | str, step_score: float) -> float:
    """Return the threshold that flags a share of these scores, or under ``"auto"`` those that stand apart.

    Rows that tie at the share are all flagged or all spared, whichever comes nearer to it. They are always flagged if
    they stand apart. The threshold then lies midway to the next score, so that rounding cannot split them.
    """
    if isinstance(contamination, str):
        return automatic_threshold(scores, step_score)
    quantile = float(np.quantile(scores, 1 - contamination))
    lower = scores[scores < quantile * (1 - _TIED)]
    higher = scores[scores > quantile * (1 + _TIED)]
    tied = len(scores) - len(lower) - len(higher)
    if tied < 2:
        return quantile
    is_nearer = len(higher) + tied / 2 < contamination * len(scores)
    if len(lower) and (is_nearer or quantile > automatic_threshold(scores, step_score)):
        return (float(lower.max()) + quantile) / 2
    return (quantile + float(higher.min())) / 2 if len(higher) else quantile * (1 + 1e-3)
