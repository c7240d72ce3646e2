"""A slow and obvious kernel density estimate, in float64 and the log domain."""

import itertools
import math
from statistics import NormalDist

import mpmath
import numpy as np
from scipy import linalg
from scipy.integrate import quad
from scipy.special import logsumexp

KERNELS = ("gaussian", "exponential", "epanechnikov", "linear", "cosine", "tophat")


def log_kernel(kernel, t):
    t = np.asarray(t, float)
    if kernel == "gaussian":
        return -(t**2) / 2
    if kernel == "exponential":
        return -t
    shapes = {"epanechnikov": 1 - t**2, "linear": 1 - t, "cosine": np.cos(np.pi * t / 2), "tophat": np.ones_like(t)}
    with np.errstate(divide="ignore"):
        return np.log(kernel(t) if callable(kernel) else np.where(t < 1, shapes[kernel], 0))


def as_rows(points):
    points = np.asarray(points, float)
    return points.reshape(len(points), -1)


def distances(points, query, bandwidth):
    gaps = as_rows(points) - query
    if np.ndim(bandwidth) == 2:
        return np.sqrt(np.einsum("ij,ji->i", gaps, np.linalg.solve(bandwidth, gaps.T)))
    return np.sqrt(((gaps / bandwidth) ** 2).sum(1))


def log_query(points, queries, bandwidth, kernel="gaussian", weights=None):
    points, weights = as_rows(points), np.ones(len(points)) if weights is None else np.asarray(weights, float)
    with np.errstate(divide="ignore"):
        log_shares = np.log(weights) - np.log(weights.sum())
        terms = (log_kernel(kernel, distances(points, query, bandwidth)) + log_shares for query in as_rows(queries))
        return np.array([logsumexp(row) for row in terms])


def query(*args, **kwargs):
    return np.exp(log_query(*args, **kwargs))


def value_sums(points, queries, bandwidth, values, kernel="gaussian", weights=None):
    """Each query's averages of (n, k) values, or NaN where no point is in reach, and the log of its plain sum."""
    averages, logs = np.full((len(queries), values.shape[1]), np.nan), np.full(len(queries), -np.inf)
    with np.errstate(divide="ignore"):
        log_weights = np.log(np.ones(len(points)) if weights is None else weights)
    for i, query in enumerate(as_rows(queries)):
        terms = log_kernel(kernel, distances(points, query, bandwidth)) + log_weights
        if terms.max() > -np.inf:
            averages[i] = values[0] + np.average(values - values[0], 0, np.exp(terms - terms.max()))
            logs[i] = logsumexp(terms)
    return averages, logs


def local_linear(inputs, outputs, queries, widths, weights=1.0):
    """The height at each query of the plane that weighted least squares fits under a Gaussian kernel."""
    heights = []
    for query in queries:
        roots = np.sqrt(weights * np.exp(-(distances(inputs, query, widths) ** 2) / 2))[:, None]
        design = np.column_stack([np.ones(len(inputs)), inputs - query])
        heights.append(np.linalg.lstsq(design * roots, as_rows(outputs) * roots, rcond=None)[0][0])
    return np.array(heights)


def sampled_terms(points, query, bandwidth, kernel, weights, boosts, quota):
    """The estimator's definition, read off every point: the log of what each adds to the answer's sum."""
    values, grid = log_kernel(kernel, distances(points, query, bandwidth)), math.log(2) / 8
    terms, priorities = values + np.log(weights), values + boosts
    if terms.max() == -np.inf:
        return terms
    for step in itertools.count(math.floor(priorities.max() / grid), -1):
        level = step * grid
        is_sampled = priorities >= level
        if np.exp(np.maximum(terms[is_sampled] - level, 0)).sum() >= quota:
            return np.where(is_sampled, np.maximum(terms, level), -np.inf)


def sampled_log_query(points, queries, bandwidth, kernel, weights, boosts, quota):
    """The answers that some ranks define. One term more or less changes an answer by at least about 1 / quota."""
    terms = (sampled_terms(points, query, bandwidth, kernel, weights, boosts, quota) for query in as_rows(queries))
    return np.array([np.logaddexp.reduce(row[row > -np.inf]) for row in terms]) - math.log(weights.sum())


def log_normaliser(kernel, bandwidth, dims):
    end = 1 if kernel in KERNELS[2:] else np.inf
    radial = quad(lambda t: np.exp(log_kernel(kernel, t)) * t ** (dims - 1), 0, end, epsabs=0, epsrel=1e-12)[0]
    volume = np.linalg.det(bandwidth) ** 0.5 if np.ndim(bandwidth) == 2 else np.prod(np.broadcast_to(bandwidth, dims))
    return math.log(radial * volume * 2 * math.pi ** (dims / 2) / math.gamma(dims / 2))


def logpdf(points, queries, bandwidth, kernel="gaussian", weights=None):
    dims = as_rows(points).shape[1]
    return log_query(points, queries, bandwidth, kernel, weights) - log_normaliser(kernel, bandwidth, dims)


def leave_one_out(points, bandwidth, kernel="gaussian", weights=None):
    points, weights = as_rows(points), np.ones(len(points)) if weights is None else np.asarray(weights, float)
    sums = [
        log_query(np.delete(points, i, 0), points[i : i + 1], bandwidth, kernel, np.delete(weights, i))[0]
        for i in range(len(points))
    ]
    return np.array(sums) - log_normaliser(kernel, bandwidth, points.shape[1])


def relative_errors(log_answers, log_truth):
    """Signed; zero where both are -inf."""
    log_answers, log_truth = np.broadcast_arrays(log_answers, log_truth)
    return np.expm1(np.subtract(log_answers, log_truth, out=np.zeros(log_truth.shape), where=log_answers != log_truth))


def _precise_log_kernel(kernel, t):
    if kernel in KERNELS[:2]:
        return -(t**2) / 2 if kernel == "gaussian" else -t
    shapes = {"epanechnikov": 1 - t**2, "linear": 1 - t, "cosine": mpmath.cos(mpmath.pi * t / 2), "tophat": 1}
    return mpmath.log(shapes[kernel]) if t < 1 else -mpmath.inf


@mpmath.workdps(400)
def precise(points, query, bandwidth, kernel="gaussian", weights=None):
    """The log mean kernel value in 400 digits, and for the first two kernels its gradient and that gradient's scale."""
    points, weights = as_rows(points), np.ones(len(points)) if weights is None else weights
    if np.ndim(bandwidth) == 2:
        spreads = mpmath.diag([mpmath.sqrt(value) for value in np.diag(bandwidth).tolist()]) ** -1
        inverse = spreads * (spreads * mpmath.matrix(np.asarray(bandwidth).tolist()) * spreads) ** -1 * spreads
    else:
        inverse = mpmath.diag([mpmath.mpf(h) ** -2 for h in np.broadcast_to(bandwidth, points.shape[1]).tolist()])
    terms, slopes = [], []
    for point, weight in zip(points.tolist(), np.asarray(weights, float).tolist(), strict=True):
        gap = mpmath.matrix(point) - mpmath.matrix(np.ravel(query).tolist())
        t = mpmath.sqrt((gap.T * inverse * gap)[0])
        terms.append(_precise_log_kernel(kernel, t) + mpmath.log(weight))
        slopes.append(inverse * gap / (t if kernel == "exponential" and t else 1))
    if (top := max(terms)) == -mpmath.inf:
        return -math.inf, np.zeros(points.shape[1]), 0.0
    shares = [mpmath.exp(term - top) if term - top > -2000 else 0 for term in terms]
    gradient = sum((slope * share for share, slope in zip(shares, slopes, strict=True)), slopes[0] * 0) / sum(shares)
    squares = sum(mpmath.norm(slope) ** 2 * share for share, slope in zip(shares, slopes, strict=True))
    scale = mpmath.sqrt(squares / sum(shares)) + mpmath.sqrt(inverse[0, 0]) / 100
    log_mean = top + mpmath.log(sum(shares) / mpmath.fsum(np.asarray(weights, float).tolist()))
    return float(log_mean), np.array([float(value) for value in gradient]), float(scale)


def _images_along(value, low, high, periodic, reach):
    """Every image of one free value within reach of its bounds."""
    if math.isinf(high - low):
        return [value, *(2 * bound - value for bound in (low, high) if math.isfinite(bound))]
    period = (high - low) * (1 if periodic else 2)
    turns = range(-math.ceil(reach / period) - 2, math.ceil(reach / period) + 3)
    firsts = [low + (value - low) % period] if periodic else [value, 2 * low - value]
    images = [first + turn * period for first in firsts for turn in turns]
    return [image for image in images if low - reach <= image <= high + reach]


def folded_pdf(points, queries, bandwidth, kernel="gaussian", weights=None, bounds=None, periodic=(), log_scale=()):
    """The density in a domain. `bounds` has a pair for each column, and the last two list columns' numbers."""
    points, queries = as_rows(points).copy(), as_rows(queries)
    dims, logged = points.shape[1], list(log_scale)
    ends = np.array([(-np.inf, np.inf)] * dims)
    for j, pair in enumerate(bounds or ()):
        ends[j] = [default if end is None else end for default, end in zip(ends[j], pair, strict=True)]
    spreads = np.sqrt(np.diag(bandwidth)) if np.ndim(bandwidth) == 2 else np.broadcast_to(bandwidth, dims)
    reaches = spreads * {"gaussian": 12, "exponential": 30}.get(kernel, 1)
    with np.errstate(divide="ignore"):
        free_ends = np.array([np.log(pair.clip(0)) if j in logged else pair for j, pair in enumerate(ends)])
    points[:, logged] = np.log(points[:, logged])
    for j in periodic:
        points[:, j] = free_ends[j, 0] + (points[:, j] - free_ends[j, 0]) % np.ptp(free_ends[j])
    densities = np.zeros(len(queries))
    for i, place in enumerate(queries):
        inside = all(j in periodic or ends[j, 0] <= place[j] <= ends[j, 1] for j in range(dims))
        if inside and (place[logged] > 0).all():
            free = [math.log(value) if j in logged else value for j, value in enumerate(place)]
            columns = [_images_along(free[j], *free_ends[j], j in periodic, reaches[j]) for j in range(dims)]
            images = np.array(list(itertools.product(*columns)))
            densities[i] = query(points, images, bandwidth, kernel, weights).sum() / place[logged].prod()
    return densities / math.exp(log_normaliser(kernel, bandwidth, dims))


def _sharpening(covariance, blur):
    """The map that leaves, along each axis, the larger of the blur's share of the variance and the rest's."""
    shares, axes = linalg.eigh(np.diag(blur), covariance)
    return np.linalg.inv(axes.T) @ np.diag(np.sqrt(np.minimum(np.maximum(shares, 1 - shares), 1))) @ axes.T


def blend_logpdf(kde, queries, weights=None, points=None, shape=None):
    """The exact sum of an `AdaptiveKDE`'s parts, rebuilt from its points and its shape.

    It has no bounds, periods or log scales, and a smoothing of 1.
    """
    points, shape, terms = (kde.points() if points is None else points).astype(float), shape or kde._estimate.shape, []
    weights, components = np.ones(len(points)) if weights is None else weights, shape.components
    queries, log_slopes = np.array(queries, float).reshape(-1, points.shape[1]), 0.0
    for j, (centre, scale) in shape.transforms.items():
        log_slopes = log_slopes - np.log((queries[:, j] - centre) ** 2 + scale**2) / 2
        for rows in points, queries:
            rows[:, j] = np.arcsinh((rows[:, j] - centre) / scale)
    squares = components.safe_squares(points)
    shares = components.memberships(squares) if len(components) else squares
    common = shape.shares[:, -1] @ shares if len(components) else np.ones(len(points))
    parts = [
        (points, common, shape.common_bandwidth),
        (points, np.maximum(1 - shares.sum(0) - 1e-12, 0) * bool(len(components)), shape.outlier_bandwidth),
    ]
    for k, (mean, covariance) in enumerate(zip(components.means, components.covariances, strict=True)):
        sharpening = _sharpening(covariance, components.space.blur)
        for width, share in zip(shape.widths[k], shape.shares[k], strict=False):
            pull = np.sqrt(max(1 - width**2, 0))
            kernel = sharpening @ (width**2 * covariance + pull**2 * np.diag(components.space.blur)) @ sharpening.T
            parts.append((mean + pull * (points - mean) @ sharpening.T, share * shares[k], kernel))
    for centres, masses, bandwidth in parts:
        if (masses := masses * weights).any():
            share = np.log(masses.sum() / weights.sum())
            terms.append(share + logpdf(centres[masses > 0], queries, bandwidth, weights=masses[masses > 0]))
    return np.logaddexp.reduce(terms) + log_slopes


def _outlier_coordinates(fitted, rows):
    """Return the value and the rank coordinates of continuous columns that are not both skewed and of one sign."""
    values, ranks = [], []
    for column, asked in zip(fitted.T, rows.T, strict=True):
        inner, centre = np.sort(column)[1:-1], np.median(column)
        low, high = inner[math.ceil(len(inner) / 10)], inner[-1 - math.ceil(len(inner) / 10)]
        fence = 2 * max(high - low, 3.8 * np.quantile(np.abs(column - centre), 0.5, method="lower"))
        spread = column[(low - fence <= column) & (column <= high + fence)].std()
        values.append(8 * np.arcsinh((asked - centre) / spread / 8))
        normal_scores = [NormalDist().inv_cdf((i + 0.5) / len(column)) for i in range(len(column))]
        ranks.append(np.interp(asked, np.sort(column), normal_scores))
    return np.transpose(values), np.transpose(values + ranks)


def _soft_distances(points, count, ridge, width, weights):
    """Return each point's soft distance to the first `count` points, leaving itself out."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points[:count].clip(-6, 6).T)))
    points = points @ axes * np.sqrt((1 + ridge) / (np.minimum(variances, 1) + ridge))
    logs = -((points[:, None] - points[:count]) ** 2).mean(2) / (2 * width**2)
    logs[range(count), range(count)] = -np.inf
    with np.errstate(divide="ignore"):
        return width * np.sqrt(1 - 2 * np.logaddexp.reduce(logs + np.log(weights / weights.sum()), axis=1))


def outlier_scores(rows):
    values, both = _outlier_coordinates(rows, rows)
    ones = np.ones(len(rows))
    wide, widest = (_soft_distances(both, len(rows), 0.2, width, ones) for width in (0.42, 1))
    weights = np.exp(-0.5 * (wide / 0.42) ** 2) * (widest <= np.quantile(widest, 0.9))
    wide = _soft_distances(both, len(rows), 0.2, 0.42, weights)
    narrow = _soft_distances(values, len(rows), 0.03, 0.02, ones)
    return np.maximum(wide / np.quantile(wide, 0.9), (narrow / np.quantile(narrow, 0.97)) ** 0.6)


def novelty_scores(fitted, rows):
    count = len(fitted)
    both = _outlier_coordinates(fitted, np.vstack([fitted, rows]))[1]
    wide, narrow = (_soft_distances(both, count, *scale, np.ones(count)) for scale in ((1, 0.2), (0.03, 0.05)))
    return np.sqrt(wide / np.quantile(wide[:count], 0.9) * narrow / np.quantile(narrow[:count], 0.97))[count:]
