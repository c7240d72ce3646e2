"""A mixture of normals, and how much of each point belongs to each of its components."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._options.matrices import ONE_THREAD
from .normal import Box, even_normals

# An *outlier* is a point that no component explains. A point starts to be one at the distance where the normal's tail
# holds as little mass as a one-dimensional normal has beyond this many standard deviations.
_OUTLIER_FROM = 4.1
# It is wholly an outlier at this many times that squared distance.
_OUTLIER_BY = 1.5
# A smaller share of a point is given to its other components, so that each point is stored only a few times.
_LEAST_SHARE = 0.02
# Quasi-random paths from which a component's moments inside the box are estimated.
_PATHS = 192
# Offsets from the means that are held at a time. They stay in the cache.
_OFFSETS = 2**16
# They are still taken for this many points at a time, or the calls would cost more than the sums.
_FEWEST_POINTS = 256


class Space(NamedTuple):
    """What is known of the columns before any component is, in free coordinates."""

    blur: np.ndarray  # (d,) the variance of a kernel that hides rounding and ties; often 0
    periods: np.ndarray  # (d,) 0 for a column that does not wrap
    box: Box
    is_legacy: bool = False  # as release 0.3 fitted it: no layer is sharpened, and there are fewer exterior points

    def offsets(self, columns: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return (k, d, n) offsets of (d, n) points from (k, d) means, the short way round."""
        offsets = columns - means[:, :, None]
        for j in self.periods.nonzero()[0]:
            offsets[:, j] -= self.periods[j] * np.rint(offsets[:, j] / self.periods[j])
        return offsets


class Inside(NamedTuple):
    """The mass and the moments of each component's normal once it is truncated to the box."""

    masses: np.ndarray  # (k,)
    means: np.ndarray  # (k, d)
    covariances: np.ndarray  # (k, d, d)


def _outlier_distance(dims: int) -> float:
    """Return the squared distance at which points start to be outliers: a Wilson-Hilferty chi-squared quantile."""
    ninth = 2 / (9 * dims)
    return max(dims * (1 - ninth + _OUTLIER_FROM * math.sqrt(ninth)) ** 3, 3.0 * dims)


class Components:
    """Normals with (k,) shares of the mass inside the box, (k, d) means and (k, d, d) covariances. Never changed."""

    def __init__(self, space: Space, shares: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> None:
        self.space = space
        self.shares = shares
        self.means = means
        self.covariances = covariances
        self.dims = means.shape[1]
        spreads = np.sqrt(np.diagonal(covariances, 0, 1, 2))
        unit_factors = np.linalg.cholesky(covariances / spreads[:, :, None] / spreads[:, None])
        self.factors = unit_factors * spreads[:, :, None]
        self.whitenings = np.linalg.inv(unit_factors) / spreads[:, None]
        self.log_volumes = np.log(np.diagonal(self.factors, 0, 1, 2) * math.sqrt(2 * math.pi)).sum(1)

    def __len__(self) -> int:
        return len(self.shares)

    def take(self, chosen: np.ndarray | list[int]) -> Components:
        return Components(self.space, self.shares[chosen], self.means[chosen], self.covariances[chosen])

    @cached_property
    def inside(self) -> Inside:
        box = self.space.box
        cut = box.columns
        if not len(cut):
            return Inside(np.ones(len(self)), self.means, self.covariances)
        factors = np.linalg.cholesky(self.covariances[:, cut][:, :, cut])
        draws, weights = box.paths(self.means[:, cut], factors, _PATHS)
        masses = weights.mean(1)
        shares = (weights / (weights.sum(1, keepdims=True) + 1e-300))[:, None]
        centres = (draws * shares).sum(2, keepdims=True)
        scatters = ((draws - centres) * shares) @ (draws - centres).swapaxes(1, 2)
        # So few paths miss a little of the tails, even far from any edge.
        uncut = even_normals(_PATHS, len(cut))
        scatters += (np.eye(len(cut)) - uncut @ uncut.T / _PATHS) * masses[:, None, None] ** 2
        # The regression of every column on the draws carries the truncation over to the columns that are not cut.
        coefficients = np.linalg.solve(factors, self.covariances[:, cut]).swapaxes(1, 2)
        lost = coefficients @ (np.eye(len(cut)) - scatters) @ coefficients.swapaxes(1, 2)
        return Inside(masses, self.means + (coefficients @ centres)[:, :, 0], self.covariances - lost)

    @cached_property
    def log_heights(self) -> np.ndarray:
        """The log density that each component has at its mean."""
        return np.log(self.shares / self.inside.masses) - self.log_volumes

    @cached_property
    def _blur_costs(self) -> np.ndarray:
        """How much blurring a point lowers its expected log likelihood under each component.

        A component includes the blur, which limits that. Only an atom's is narrower, and it is charged no more.
        """
        if not self.space.blur.any():
            return np.zeros(len(self))
        return np.minimum(np.square(self.whitenings).sum(1) @ self.space.blur, self.dims) / 2

    @cached_property
    def sharpenings(self) -> np.ndarray | None:
        """The (k, d, d) maps that draw each component in to the spread that it would have without the blur, or None.

        Along an axis where the blur is a share b of the variance, 1 - b of it is kept, but never less than b.
        """
        if self.space.is_legacy or not self.space.blur.any():
            return None
        shares, axes = np.linalg.eigh((self.whitenings * self.space.blur) @ self.whitenings.swapaxes(1, 2))
        kept = np.maximum(1 - shares, shares).clip(0, 1)
        return self.factors @ (axes * np.sqrt(kept)[:, None]) @ axes.swapaxes(1, 2) @ self.whitenings

    def sharpened(self) -> Components:
        """Return the mixture that the widest layers make."""
        if self.sharpenings is None:
            return self
        covariances = self.sharpenings @ self.covariances @ self.sharpenings.swapaxes(1, 2)
        return Components(self.space._replace(blur=np.zeros(self.dims)), self.shares, self.means, covariances)

    def squares(self, offsets: np.ndarray) -> np.ndarray:
        """Return the (k, n) squared Mahalanobis distances of (k, d, n) offsets."""
        whitened = self.whitenings * offsets if self.dims == 1 else self.whitenings @ offsets
        return np.einsum("kjn,kjn->kn", whitened, whitened)

    def log_terms(self, squares: np.ndarray) -> np.ndarray:
        """Return the (k, n) logs of what each component adds to the likelihood of some blurred points."""
        terms = squares * -0.5
        terms += (self.log_heights - self._blur_costs)[:, None]
        return terms

    def responsibilities(self, squares: np.ndarray, dtype: DTypeLike = np.float64) -> tuple[np.ndarray, np.ndarray]:
        """Return the (k, n) responsibilities for some points, and the points' log likelihoods once they are blurred.

        With float32 for the responsibilities, it is several times as fast and still good enough for a fit.
        """
        terms = self.log_terms(squares)
        tops = terms.max(0)
        terms -= tops
        terms = np.maximum(terms, -40, out=terms).astype(dtype, copy=False)
        np.exp(terms, out=terms)
        totals = terms.sum(0)
        terms *= 1 / totals
        return terms, tops + np.log(totals)

    def explained(self, squares: np.ndarray) -> np.ndarray:
        """Return the share of each point that the components explain: 1 near any of them, and 0 for an outlier."""
        return ((_OUTLIER_BY - squares.min(0) / _outlier_distance(self.dims)) / (_OUTLIER_BY - 1)).clip(0, 1)

    def safe_squares(self, points: np.ndarray) -> np.ndarray:
        """Return the (k, n) squared Mahalanobis distances of (n, d) points, capped so that all are finite."""
        squares = np.empty((len(self), len(points)))
        step = max(min(ONE_THREAD // self.dims**2, _OFFSETS // (self.means.size or 1)), _FEWEST_POINTS)
        with np.errstate(all="ignore"):
            for first in range(0, len(points), step):
                columns = np.ascontiguousarray(points[first : first + step].T)
                squares[:, first : first + step] = self.squares(self.space.offsets(columns, self.means))
        return np.fmin(squares, 1e300, out=squares)

    def memberships(self, squares: np.ndarray) -> np.ndarray:
        """Return the (k, n) shares under which points are stored. The rest of a point is stored as an outlier."""
        shares = self.responsibilities(squares)[0]
        shares *= squares < _OUTLIER_BY * _outlier_distance(self.dims)
        shares *= shares >= _LEAST_SHARE * shares.max(0)
        shares *= self.explained(squares) / np.maximum(shares.sum(0), 1e-300)
        return shares
