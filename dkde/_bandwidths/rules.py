"""The rules that choose a bandwidth. None depends on the order of the rows or on a seed."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._core.density import Density
from .._core.folding import sum_over_images
from .._core.model import Model
from .._data.contents import Snapshot
from .._data.tables import Columns
from .._methods.request import Request
from .._options.bandwidth import resolve
from .._options.bounds import Domain, identity_domain
from .._options.kernels import AnyKernel, as_kernel, unit_variance_width
from .._options.settings import USUAL_DELTA, Settings
from .moments import apply_rule, moments, systematic_sample
from .plugin import plug_in
from .repeats import distinct_rows, row_hashes, scrambled
from .speckle import SUMMED, widening
from .ties import describe

RULES = ("auto", "scott", "silverman", "cv", "shared")
# Rows whose likelihoods "cv" averages, each against all the others.
_HELD_OUT = 2000
# Rows whose likelihoods "auto" averages when it refines its bandwidths.
_REFINED_ON = 400
# In few dimensions the likelihood is so flat that "cv" must score every row. These are the most rows that it takes. The
# Gaussian kernel, which the lattice serves, has a figure for each dimension. Other kernels have the one under 0.
_ALL_SCORED = {1: 500_000, 2: 200_000, 3: 50_000, 0: 20_000}
# A search doubles or halves at most this often.
_OCTAVES = 24
# It then narrows to this share of an octave.
_PRECISION = 0.03
# "auto" refines a common factor from this many varying columns on.
_REFINED = 3
# It applies the plug-in rule if there are at most this many. With more, it takes each column as normal.
_SHAPED = 16
# The share of the lowest likelihoods that "auto" takes for outliers.
_TRIMMED = 0.05
# A constant column gets a kernel of this share of its value.
SPIKE = 1e-3
# Under `full`, a bounded column keeps its own axis, and so its edges, unless it has a correlation above this.
_WEAK = 0.3


class Sample(NamedTuple):
    """The points that a rule is applied to, in free coordinates."""

    points: np.ndarray
    weights: np.ndarray | None
    counts: np.ndarray | None = None  # how often each row was seen

    @property
    def masses(self) -> np.ndarray:
        weights = np.ones(len(self.points)) if self.weights is None else self.weights / self.weights.max()
        return weights if self.counts is None else weights * self.counts

    def take(self, rows: np.ndarray) -> Sample:
        return Sample(self.points[rows], *(None if values is None else values[rows] for values in self[1:]))


def _shuffled(sample: Sample, distinct: bool) -> Snapshot:
    """Return the rows in an order that their values alone fix. With `distinct`, exact copies count as one row."""
    hashes = row_hashes(sample.points)
    masses = sample.masses
    order = np.lexsort((masses, hashes))
    copies = np.arange(len(order)) - hashes[order].searchsorted(hashes[order])
    order = order[copies == 0] if distinct else order[np.argsort(scrambled(hashes[order] + copies.astype(np.uint64)))]
    weights = masses[order] if np.ptp(masses) else None
    return Snapshot(sample.points[order], np.arange(len(order), dtype=np.int64), weights, len(order))


def _likelihoods(
    snapshot: Snapshot, count: int, kernel: AnyKernel, domain: Domain, settings: Settings
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """Pick about `count` rows to score. Return a function and the weights for averaging what it returns.

    The function takes a bandwidth, and returns those rows' leave-one-out log likelihoods.
    """
    weights = np.ones(len(snapshot.ids)) if snapshot.weights is None else snapshot.weights
    held = snapshot.ids
    shares = weights
    if len(held) > count:
        held, shares = systematic_sample(weights, count)
    free = domain.in_free_units()

    def likelihoods(value: np.ndarray) -> np.ndarray:
        bandwidth = resolve(value, len(value))
        # The estimator's own ranks must not choose its bandwidth, so this has its own key.
        density = Density(Model(snapshot, bandwidth, kernel, settings, 1, free))
        return (
            sum_over_images(density, Request(snapshot.points[held], held.astype(np.int64))).logs - bandwidth.log_volume
        )

    return likelihoods, shares


def _climb(score: Callable[[float], float], most: int, precision: float, tie: float) -> float | None:
    """Return where a score has a peak, in octaves from 0, or None if there is none within `most` octaves.

    It moves by whole octaves while that gains more than `tie`, and then by halving steps down to `precision`.
    """
    score = cache(score)
    best = 0.0
    width = 0.5
    while score(best) == -math.inf or max(score(best - 1), score(best + 1)) > score(best) + tie:
        best += -1 if score(best - 1) > score(best + 1) else 1
        if abs(best) > most:
            return None
    while width > precision:
        best = max((best, best - width, best + width), key=score)
        width = width / 2
    return best


def _cross_validate(sample: Sample, start: np.ndarray, kernel: AnyKernel, domain: Domain) -> np.ndarray:
    """Return the multiple of `start` with the best leave-one-out likelihood."""
    (points, ids, weights, _) = _shuffled(sample, False)
    dims = len(start)
    count = _HELD_OUT
    eps = 0.05
    used = len(ids)
    if dims <= 3:
        used = count = min(used, _ALL_SCORED[dims if kernel.name == "gaussian" else 0])
        eps = 1e-4
    snapshot = Snapshot(points[:used], ids[:used], None if weights is None else weights[:used], used)
    likelihoods, shares = _likelihoods(snapshot, count, kernel, domain, Settings(eps, USUAL_DELTA, 0.0, "auto", None))

    def mean_likelihood(octaves: float) -> float:
        return float(np.average(likelihoods(start * 2.0**octaves), weights=shares))

    octaves = _climb(mean_likelihood, _OCTAVES, _PRECISION, 1e-9)
    if octaves is None:
        raise ValueError(
            "bandwidth='cv' has no best value, which happens when nearly every point has an exact copy; "
            "give 'auto' or a numeric bandwidth"
        )
    return start * 2.0**octaves * (used / len(ids)) ** (1 / (dims + 4))


def _refined(sample: Sample, start: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the multiple of `start` with the best likelihood, leaving out outliers and exact copies."""
    snapshot = _shuffled(sample, True)
    if len(snapshot.ids) < 20:
        return start
    settings = Settings(0.1, USUAL_DELTA, 0.0, "scan" if len(snapshot.ids) > 5000 else "auto", None)
    likelihoods, shares = _likelihoods(
        snapshot, _REFINED_ON, as_kernel("gaussian"), identity_domain(snapshot.points.shape[1]), settings
    )

    def score(octaves: float) -> float:
        logs = likelihoods(np.maximum(start * 2.0**octaves, least))
        order = np.argsort(logs)
        kept = order[shares[order].cumsum() > _TRIMMED * shares.sum()]
        return float(np.average(logs[kept], weights=shares[kept]))

    return start * 2.0 ** (_climb(score, 12, 0.2, 1e-3) or 0.0)


def _widened(sample: Sample, widths: np.ndarray) -> np.ndarray:
    """Return two columns' bandwidths, made wider if they would draw speckle."""
    count = len(sample.points)
    if count < 20:
        return widths
    chosen = sample.take(np.random.default_rng(0).choice(count, min(count, SUMMED), replace=False))
    thinning = (count / len(chosen.points)) ** (1 / 6)  # fewer points need a wider kernel
    return widths * widening(chosen.points / (widths * thinning), chosen.masses)


def _without_repeats(sample: Sample) -> Sample:
    """Return the rows in an order that their values fix. A repeated record counts once, with its mean weight."""
    rows, masses, times = distinct_rows(sample.points, sample.masses)
    if sample.counts is not None or len(rows) < 2:
        return sample.take(np.lexsort((sample.masses, *sample.points.T)))
    return Sample(sample.points[rows], masses / times)


def automatic(sample: Sample, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's bandwidth for a Gaussian kernel, and the least bandwidth that would hide its rounding."""
    varying = np.flatnonzero(sample.points.min(0) < sample.points.max(0))
    dims = len(varying)
    sizes = np.abs(sample.points[0].astype(float))
    widths = SPIKE * np.where(sizes > 1e-290, sizes, 1.0)
    if dims:  # beside columns that vary, a whole number may be a flag or a count that has not moved yet
        widths = np.where((sizes % 1 == 0) | (sizes < 1e-90), np.maximum(1.0, 1e-9 * sizes), widths)
    least = np.zeros(len(widths))
    if dims < len(widths):
        sample = sample._replace(points=sample.points[:, varying])
    if dims > 1:
        sample = _without_repeats(sample)
    weights = np.ones(len(sample.points)) if sample.weights is None else sample.weights
    low, high = domain.free_bounds
    for j, values in zip(varying.tolist(), sample.points.T, strict=True):
        column = describe(values.astype(np.float64), weights, sample.counts, domain.transforms.get(j))
        wraps = bool(domain.periodic[j])
        alone = plug_in(column, low[j], high[j], wraps) if dims <= _SHAPED else column.normal_bandwidth()
        # From the best rate and constant in one dimension to those in `dims`.
        widths[j] = alone * (0.75 * column.size) ** 0.2 / ((dims + 2) / 4 * column.size) ** (1 / (dims + 4))
        least[j] = column.least
    if dims >= _REFINED:
        widths[varying] = _refined(sample, widths[varying], least[varying])
    elif dims == 2:
        widths[varying] = _widened(sample, np.maximum(widths, least)[varying])
    return np.maximum(widths, least), least


def _shared(sample: Sample, domain: Domain) -> float:
    """Return one bandwidth for a Gaussian kernel, for columns that share a unit."""
    varying = np.flatnonzero(sample.points.min(0) < sample.points.max(0))
    dims = len(varying)
    if dims < 2:
        widths = automatic(sample, domain)[0]
        return float(widths[varying[0]] if dims else widths.max())
    sample = _without_repeats(sample._replace(points=sample.points[:, varying]))
    gaps = np.abs(sample.points - np.median(sample.points, axis=0), dtype=np.float64)
    distances = np.hypot.reduce(gaps[:: len(gaps) // _HELD_OUT + 1], axis=1)
    spread = float(np.median(distances[distances > 0]) if distances.any() else gaps.max()) / math.sqrt(dims)
    start = np.full(dims, spread * len(gaps) ** (-1 / (dims + 4)))
    least = 0.0
    if dims <= _SHAPED:  # as under "auto", the kernel must hide the columns' rounding
        weights = np.ones(len(gaps)) if sample.weights is None else sample.weights
        columns = zip(sample.points.T.astype(np.float64), map(domain.transforms.get, varying.tolist()), strict=True)
        least = min(describe(values, weights, sample.counts, transform).least for values, transform in columns)
    return max(float(_refined(sample, start, np.full(dims, least))[0]), least)


def _matrix(
    rule: str, sample: Sample, kernel: AnyKernel, domain: Domain, widths: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Return a bandwidth matrix: divide the columns by their `widths`, and apply a rule along the principal axes."""
    middle = np.median(sample.points, axis=0)
    masses = sample.masses
    scaled = (sample.points - middle) / widths
    if rule == "auto":  # outliers do not choose the axes
        sizes = np.abs(scaled).max(1)
        masses = masses * (sizes <= 3 * np.quantile(sizes, 0.9))
    covariance = np.cov(scaled.T, aweights=masses, ddof=0)
    kept = np.zeros(len(widths), bool)
    if rule == "auto":
        spreads = np.sqrt(np.diag(covariance))
        is_alone = (np.abs(covariance) > _WEAK * np.outer(spreads, spreads)).sum(1) <= 1
        kept = is_alone & np.isfinite(domain.free_bounds).any(0)
    low, high = np.where(kept, (domain.free_bounds - middle) / widths, [[-np.inf], [np.inf]])
    box = Domain(low, high, domain.periodic & kept, {})
    axes = np.eye(len(widths))
    turned = np.ix_(~kept, ~kept)
    axes[turned] = np.linalg.eigh(covariance[turned])[1]
    along = choose(rule, sample._replace(points=scaled @ axes), kernel, box, None)
    matrix = (axes * np.maximum(along, 1e-5 * along.max()) ** 2) @ axes.T * widths * widths[:, None]
    return (matrix + matrix.T) / 2 + np.diag(least**2)


def choose(
    rule: str, sample: Sample, kernel: AnyKernel, domain: Domain, columns: Columns | None, full: bool = False
) -> Any:
    """Return a rule's bandwidth: a value for each column, one for all under "shared", or with `full` a matrix."""
    dims = sample.points.shape[1]
    least = np.zeros(dims)
    if len(sample.points) and not (weighty := sample.masses > 0).all():
        sample = sample.take(np.flatnonzero(weighty))
    if rule == "shared" and len(sample.points) > 1:
        width = _shared(sample, domain) * unit_variance_width(kernel, dims)
        return np.eye(dims) * width**2 if full else np.float64(width)
    if rule == "auto" and len(sample.points) > 1:
        widths, least = np.multiply(automatic(sample, domain), unit_variance_width(kernel, dims))
    else:
        widths = apply_rule(rule, moments(*sample), columns)
    if full and dims > 1:
        return _matrix(rule, sample, kernel, domain, widths, least)
    widths = _cross_validate(sample, widths, kernel, domain) if rule == "cv" else widths
    return np.diag(widths**2) if full else widths
