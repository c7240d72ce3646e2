"""Where the bulk of a density lies."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .._options.bounds import Domain
from .._options.transforms import log_scales
from .source import Part, Source

# Points that stand for a large part. One is taken from each of so many equal shares of the weight, at a place that
# moves on by the golden ratio, so that no period in the rows' order can hide from them.
_SAMPLE = 2048
_PLACES = (np.arange(_SAMPLE) + np.arange(_SAMPLE) * (math.sqrt(5) - 1) / 2 % 1 * 0.98 + 0.01) / _SAMPLE
# Weights that are added up together, so that only the runs that are chosen from need running sums.
_RUN = 32
# The share of the mass at each end that may be outliers.
_TRIMMED = 0.01
# In a small set, a point with a smaller share of the mass need not be shown.
_FAINT = 1e-3


def free_values(domain: Domain, column: int, values: np.ndarray) -> np.ndarray:
    """Return one column's values through its transform, with -inf for those below its range. Nothing is folded."""
    transform = domain.transforms.get(column)
    if transform is None:
        return values
    free = np.full(len(values), -np.inf)
    inside = values > transform.lowest
    free[inside] = transform.to_free(values[inside])
    return free


def _by_weight(weights: np.ndarray) -> np.ndarray:
    """Return the numbers of a sample of points, each as often as its weight warrants."""
    if len(weights) < _RUN * _SAMPLE // 2:
        ends = weights.cumsum()
        return ends.searchsorted(_PLACES * ends[-1])
    runs = weights[: len(weights) // _RUN * _RUN].reshape(-1, _RUN)
    totals = np.append(np.einsum("ij->i", runs), weights[runs.size :])  # the last few points are runs of their own
    ends = totals.cumsum()
    wanted = _PLACES[::3] * ends[-1]
    chosen = ends.searchsorted(wanted)
    inside = np.ascontiguousarray(runs.take(np.minimum(chosen, len(runs) - 1), 0).T)
    for earlier, later in itertools.pairwise(inside):  # NumPy's own running sums are slow along a short axis
        later += earlier
    rest = np.clip(wanted - ends[chosen] + totals[chosen], 5e-324, inside[-1])
    return np.where(chosen < len(runs), chosen * _RUN + (inside < rest).sum(0), chosen - len(runs) + runs.size)


def _typical_of(part: Part) -> tuple[np.ndarray, np.ndarray | None]:
    points = part.points
    weights = part.weights
    if len(points) > _SAMPLE:
        chosen = (_PLACES * len(points)).astype(np.intp) if weights is None else _by_weight(weights)
        return points.take(chosen, 0).astype(np.float64, copy=False), None
    if weights is None:
        return points.astype(np.float64, copy=False), None
    return points[weights > 0].astype(np.float64), weights[weights > 0] / part.total


def typical_points(source: Source) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a repeatable sample of the parts' free points, and their shares of the mass unless those are equal."""
    parts = source.parts()
    samples = [_typical_of(part) for part in parts]
    if len(parts) == 1:
        return samples[0]
    shares = [
        part.share * (np.full(len(points), 1 / len(points)) if weights is None else weights)
        for part, (points, weights) in zip(parts, samples, strict=True)
    ]
    return np.vstack([points for points, _ in samples]), np.concatenate(shares)


def typical_draws(source: Source) -> np.ndarray:
    """Return a repeatable sample of the density, in the user's units."""
    rng = np.random.default_rng(0)
    first, *others = source.parts()
    domain = source.domain
    if others or len(source.folds) < len(domain.folds):
        return source.draw(_SAMPLE, rng)
    points, weights = _typical_of(first)  # a source's own draws may pass over all of its points
    free = first._replace(points=points, weights=weights).draw(source.kernel, _SAMPLE, rng)
    return domain.from_free(free)


def _fenced(values: np.ndarray, shares: np.ndarray | None, trimmed: float, margin: float) -> tuple[float, float]:
    """Return limits around some values, but for those that are far beyond all except a `trimmed` share at each end."""
    if shares is None:
        values = np.sort(values)
        first = math.ceil(trimmed * len(values)) - 1
        last = math.ceil((1 - trimmed) * len(values)) - 1
    else:
        order = np.argsort(values)
        values = values[order]
        ends = shares[order].cumsum()
        first, last = ends.searchsorted([trimmed * ends[-1], (1 - trimmed) * ends[-1]])
    low, high = float(values[first]), float(values[last])
    fence = (high - low) * 0.5 * (trimmed / _TRIMMED) ** 1.25 + margin  # the more mass is at stake, the further out
    lowest = values[values.searchsorted(low - fence)]
    highest = values[values.searchsorted(high + fence, "right") - 1]
    return lowest - margin, highest + margin


def bulk_of(values: np.ndarray, shares: np.ndarray | None, margin: float) -> tuple[float, float]:
    """Return limits around some values, but for those far outside their middle 98%."""
    if len(values) <= 4:
        return values.min() - margin, values.max() + margin
    trimmed = max(_TRIMMED, min(1.5 / len(values), 0.3))  # a small set may have an outlier too
    low, high = _fenced(values, shares, trimmed, margin)
    if shares is None or trimmed == _TRIMMED:
        return low, high
    # Trimming by weight can drop many light points where it meant to drop one, so trim by count too and show both.
    others = bulk_of(values[shares >= min(_FAINT, shares.max())], None, margin)
    return min(low, others[0]), max(high, others[1])


def bulk_limits(source: Source, widening: float = 0.0, is_for_free_nodes: bool = False) -> np.ndarray:
    """Return (d, 2) limits around the bulk of a density, in the user's units.

    Where they are found from draws, they are moved out by a share `widening` of their width. A transform that was
    fitted draws in a long tail, but only nodes that are evenly spaced in free coordinates can afford to follow it.
    """
    domain = source.domain
    if len(source.parts()) == 1 and len(domain.transforms) == domain.log_scale.sum():
        points, shares = typical_points(source)
        margins = min(source.kernel.reach(6.0), 8) * source.parts()[0].bandwidth.spreads
        widening = 0.0
    else:  # kernels of many sizes have no one margin, and draws have their own
        if not is_for_free_nodes:
            domain = Domain(domain.low, domain.high, domain.periodic, log_scales(domain.log_scale))
        points = domain.to_free(source.draw(4 * _SAMPLE, np.random.default_rng(0)))
        shares = None
        margins = np.zeros(source.dims)
    limits = np.array(
        [bulk_of(values, shares, margin) for values, margin in zip(points.T, margins.tolist(), strict=True)]
    )
    if widening:
        limits += np.diff(limits) * [-widening, widening]
    for column, low, high, periodic in domain.folds:
        first, last = limits[column]
        near = 0.02 * (last - first)  # a grid that nearly reaches a bound should show it
        limits[column] = (
            low if periodic or first < low + near else first,
            high if periodic or last > high - near else last,
        )
    return domain.in_user_units(limits.T).T
