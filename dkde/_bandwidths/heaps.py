"""*Heaping*: some of a column's values were rounded to a coarser step than the rest, as ages are to fives and tens.

The multiples of that step are then the teeth of a comb. To test a step, the values are sorted into classes by their
remainders. A class runs across the whole column, so a smooth density gives all classes about the same count, and only
heaping lets one stand out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

# The steps that are tried are the distances from the commonest value to so many of the next.
_CANDIDATES = 16
# A value that is seen less often than this is no tooth.
_LEAST_TIMES = 4
# Remainders that agree to this share of the step are one class.
_CLASSES = 1200
# The teeth must lead every other class by this many standard deviations of a Poisson count.
_EVIDENCE = 2.5
# They must also be this many times as heavy. In a long column, popular values can give a smaller lead by luck.
_LEAD = 1.25
# The fewest teeth of like height that make a comb. Fewer are spikes, which no wider kernel would hide.
_FEWEST_TEETH = 2.5
# A ripple of this share of the density cannot be seen, however many rows there are.
_UNSEEN = 0.005


class Heaps(NamedTuple):
    """The teeth of a comb are at ``origin + k * step``."""

    origin: float
    step: float
    steps_to_hide: float  # the width of the narrowest Gaussian that smooths the comb away, as a share of the step


def _heaped_share(offsets: np.ndarray, times: np.ndarray, step: float) -> float:
    """Return the share of the rows that were rounded to a step, given the values' offsets from a tooth; or else 0."""
    classes = np.rint(offsets / step % 1 * _CLASSES).astype(np.intp) % _CLASSES
    teeth = np.sort(
        np.bincount(np.unique(np.rint(offsets[classes == 0] / step), return_inverse=True)[1], times[classes == 0])
    )
    rival = np.bincount(classes, times, _CLASSES)[1:].max()
    if len(teeth) < _FEWEST_TEETH:
        return 0.0
    teeth[-1] = teeth[-2]  # so that one spike proves nothing
    total = teeth.sum()
    # The class of the commonest value leads even without heaping, by up to half of that value's count.
    lead = total - teeth[-1] / 2 - rival
    is_comb = (
        lead > _EVIDENCE * math.sqrt(total + rival)
        and total > _LEAD * rival
        and total**2 >= _FEWEST_TEETH * (teeth @ teeth)
    )
    return (total - rival) / times.sum() if is_comb else 0.0


def _steps_to_hide(share: float, size: float) -> float:
    """Return the bandwidth, in steps, that leaves of a comb only a ripple that is lost in the noise of `size` rows.

    A Gaussian of h steps leaves a ripple of ``2 * share * exp(-2 * (pi * h)**2)`` times the density.
    """
    allowed = max(_UNSEEN, 1 / math.sqrt(size))
    return math.sqrt(math.log(max(2 * share / allowed, 1)) / 2) / math.pi


def find_heaps(values: np.ndarray, times: np.ndarray) -> Heaps | None:
    """Return the comb that takes the widest kernel to hide, given rising values and how often each was seen."""
    popular = np.flatnonzero(times >= _LEAST_TIMES)
    if len(popular) < _FEWEST_TEETH:
        return None
    commonest, *others = popular[np.argsort(-times[popular], kind="stable")[: _CANDIDATES + 1]]
    with np.errstate(over="ignore"):
        offsets = values - values[commonest]
    steps = np.unique(np.abs(offsets[others]))
    near = np.abs(offsets) < 1e9 * steps[0]  # a remainder has no digits left at a fill value
    combs = [
        Heaps(
            values.item(commonest), step, _steps_to_hide(_heaped_share(offsets[near], times[near], step), times.sum())
        )
        for step in steps[steps > 1.5 * np.diff(values).min()].tolist()
    ]
    widest = max(combs, key=lambda comb: comb.step * comb.steps_to_hide, default=None)
    return widest if widest and widest.steps_to_hide else None
