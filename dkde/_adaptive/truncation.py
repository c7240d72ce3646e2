"""The step of EM for normals that a box truncates. No formula gives the best ones, so they are moved towards them."""

from __future__ import annotations

import math

import numpy as np

from .components import Components
from .normal import mass_below

# A normal's variance may be this many times that of its points.
_WIDEST = 6.0
# A flat density needs a far wider one, and so does an exponential edge.
_WIDEST_IF_FLAT = 200.0
# Points are flat in a column if their standard deviation is this share of its width. A uniform density has 0.29.
_FLAT = 0.24
# So many limits are tried between the widest and 1.
_LIMITS = 32
# A normal must keep this much of its mass inside the box. So far out, its tail is nearly exponential.
_LEAST_INSIDE = 0.003
# In a corner it may keep less: this, to the power of the root of the number of bounded columns.
_LEAST_INSIDE_A_COLUMN = 0.02
# A step that makes a normal worse is tried again at a shorter length, and after the last the normal stays. Far out,
# its tail is like an exponential, whose moments move so much faster that a whole step overshoots.
_LENGTHS = 1.0, 0.3


def _natural(seen: Components, means: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the natural parameters of normals, in units in which those of the moments `seen` are 1 and 0."""
    to_units = seen.whitenings
    precisions = np.linalg.inv(to_units @ covariances @ to_units.swapaxes(1, 2))
    return precisions, precisions @ to_units @ (means - seen.means)[:, :, None]


def _widest(seen: Components) -> np.ndarray:
    """Return how many times its points' variance each normal may have.

    In a corner, a wide normal that slopes would spend on one column all the mass that it may put outside, and be stuck.
    Flat ones may be wide there, but less so in many columns, so that about as much of them is inside.
    """
    columns, low, high = seen.space.box
    is_flat = (np.sqrt(np.diagonal(seen.covariances, 0, 1, 2)[:, columns]) > _FLAT * (high - low)).all(1)
    return np.where(is_flat | (len(columns) == 1), max(_WIDEST_IF_FLAT ** min(2 / len(columns), 1), _WIDEST), _WIDEST)


def _within_limits(seen: Components, precisions: np.ndarray, pulls: np.ndarray) -> Components:
    """Return the normals with some natural parameters, each narrowed until enough of it is inside the box."""
    box = seen.space.box
    bounded = len(box.columns)
    least_inside = min(_LEAST_INSIDE, _LEAST_INSIDE_A_COLUMN ** math.sqrt(bounded))
    limits = _widest(seen)[:, None] ** np.linspace(1, 0, _LIMITS)  # on a variance
    values, axes = np.linalg.eigh(precisions)
    variances = 1 / values[:, None].clip(1 / limits[:, :, None], 1)  # (k, limits, d) along the axes
    to_free = seen.factors @ axes
    means = seen.means[:, None] + (variances * (pulls.swapaxes(1, 2) @ axes)) @ to_free.swapaxes(1, 2)
    means[:, -1] = seen.means  # the last resort, which has the moments that were seen
    deviations = np.sqrt(variances @ np.square(to_free).swapaxes(1, 2))
    # The mass inside each bound alone is quick to find, and rules out most of the limits that are too wide.
    low, high = ((ends - means[:, :, box.columns]) / deviations[:, :, box.columns] for ends in (box.low, box.high))
    chosen = ((mass_below(high) - mass_below(low)).min(2) >= least_inside).argmax(1)
    numbers = np.arange(len(seen))
    while True:  # each turn moves some normal on, and none passes the last limit
        covariances = (to_free * variances[numbers, chosen][:, None]) @ to_free.swapaxes(1, 2)
        moved = Components(seen.space, seen.shares, means[numbers, chosen], covariances)
        is_outside = (moved.inside.masses < least_inside) & (chosen < _LIMITS - 1)
        if not is_outside.any():
            return moved
        first_to_bind = (limits >= 0.99 * variances[numbers, chosen].max(1, keepdims=True)).sum(1)
        chosen = np.where(is_outside, np.clip(first_to_bind, chosen + 1, _LIMITS - 1), chosen)


def _likelihoods(normals: Components, seen: Components) -> np.ndarray:
    """Return the mean log density that each truncated normal gives to points with the moments `seen`."""
    offsets = normals.whitenings @ (seen.means - normals.means)[:, :, None]
    squares = np.square(offsets).sum((1, 2)) + np.square(normals.whitenings @ seen.factors).sum((1, 2))
    return -squares / 2 - normals.log_volumes - np.log(normals.inside.masses + 1e-300)


def truncated_towards(old: Components, seen: Components) -> Components:
    """Move normals so that their moments, once they are truncated to the box, come nearer to those that were seen.

    The step is in natural parameters, in which it would be exact if nothing were cut. No normal is made worse.
    """
    _, cut_means, cut_covariances = old.inside
    precisions, pulls = _natural(seen, old.means, old.covariances)
    cut_precisions, cut_pulls = _natural(seen, cut_means, cut_covariances)
    before = _likelihoods(old, seen)
    means, covariances = old.means.copy(), old.covariances.copy()
    is_left = np.ones(len(old), bool)
    for length in _LENGTHS:
        moved = _within_limits(
            seen, precisions + length * (np.eye(old.dims) - cut_precisions), pulls - length * cut_pulls
        )
        is_better = is_left & (_likelihoods(moved, seen) >= before)
        if is_better.all():
            return moved
        means[is_better], covariances[is_better] = moved.means[is_better], moved.covariances[is_better]
        is_left &= ~is_better
        if not is_left.any():
            break
    return Components(old.space, seen.shares, means, covariances)
