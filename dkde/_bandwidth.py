"""Bandwidths: the rules that choose one, and the change of coordinates that each kind stands for."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ._inputs import as_real

RULES = ("scott", "silverman", "cv")
_ACCEPTED = "a positive number, one for each dimension, a covariance matrix, 'scott', 'silverman' or 'cv' is accepted"
_RANGE = 1e-305, 1e305
# A correlation matrix whose eigenvalues differ by more than this is singular up to rounding.
SINGULAR = 1e-13
# Values read at once by a rule, to keep its float64 copies small.
_BLOCK = 2**18


class Bandwidth(NamedTuple):
    """A resolved bandwidth. With z a whitened difference, ``t**2 = sum((z * scale)**2) / width2``."""

    value: np.ndarray  # as given: of shape (), (d,) or (d, d)
    scale: np.ndarray
    width2: float
    log_volume: float  # of the image of the unit cube in t
    colouring: np.ndarray | None  # lower Cholesky factor, for a matrix that is not diagonal
    whitening: np.ndarray | None  # its inverse

    @property
    def public(self) -> float | np.ndarray:
        """A copy of the value for users."""
        return self.value.copy() if self.value.ndim else float(self.value)

    def stretch(self, offsets: np.ndarray) -> np.ndarray:
        """Turn offsets in t into offsets in the data's coordinates."""
        return offsets * (math.sqrt(self.width2) / self.scale) if self.colouring is None else offsets @ self.colouring.T


def is_singular(covariance: np.ndarray) -> bool:
    """Tell whether a symmetric matrix fails to be positive definite by more than rounding, whatever its scales."""
    if not (np.diag(covariance) > 0).all():
        return True
    spreads = np.sqrt(np.diag(covariance))
    eigenvalues = np.linalg.eigvalsh(covariance / spreads / spreads[:, None])
    return not eigenvalues[0] > SINGULAR * eigenvalues[-1]


def _from_matrix(value: np.ndarray) -> Bandwidth:
    spreads = np.sqrt(np.abs(np.diag(value)))
    if (np.abs(value - value.T) > 1e-6 * spreads * spreads[:, None]).any() or is_singular(value):
        raise ValueError(f"bandwidth is a matrix that is not symmetric and positive definite; {_ACCEPTED}")
    if np.count_nonzero(value) == len(value):
        return resolve(spreads, len(value))._replace(value=value)
    unit_factor = np.linalg.cholesky((value + (value.T - value) / 2) / spreads / spreads[:, None])
    colouring, whitening = spreads[:, None] * unit_factor, np.linalg.inv(unit_factor) / spreads
    return Bandwidth(value, np.ones(len(value)), 1.0, float(np.log(np.diag(colouring)).sum()), colouring, whitening)


def resolve(bandwidth: Any, dims: int) -> Bandwidth:
    """Check a numeric bandwidth."""
    if bandwidth is None or isinstance(bandwidth, str | bool):
        raise ValueError(f"bandwidth is {bandwidth!r}; {_ACCEPTED}")
    value = np.array(as_real(bandwidth, "bandwidth"), np.float64)
    if value.shape not in ((), (dims,), (dims, dims)):
        raise ValueError(f"bandwidth has shape {value.shape} for {dims} dimensions; {_ACCEPTED}")
    if value.ndim == 2 and np.isfinite(value).all():
        return _from_matrix(value)
    least, most = float(value.min()), float(value.max())
    if not _RANGE[0] <= least <= most <= _RANGE[1]:
        raise ValueError(f"bandwidth is {value}, outside {_RANGE[0]:g} to {_RANGE[1]:g}; {_ACCEPTED}")
    if least < most:
        return Bandwidth(value, 1 / value, 1.0, float(np.log(value).sum()), None, None)
    # A power of two scales without rounding, so a point exactly one bandwidth away is exactly on a kernel's edge.
    fraction, exponent = math.frexp(least)
    return Bandwidth(value, np.full(dims, 2.0**-exponent), fraction**2, dims * math.log(least), None, None)


class Moments(NamedTuple):
    """What a rule needs from weighted points. `combine` merges those of several sets."""

    total: float  # of the weights
    concentration: float  # sum of the squared shares of the weight: 1 / effective size
    mean: np.ndarray
    spread: np.ndarray  # root of the weighted mean squared deviation


def _root_mean_square(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    size = np.abs(values).max(0)
    return size * np.sqrt(shares @ np.square(values / np.where(size > 0, size, 1)))


def combine(parts: list[Moments]) -> Moments:
    """Return the moments of a union."""
    totals, concentrations, means, spreads = (np.array(column) for column in zip(*parts, strict=True))
    shares = totals / totals.sum()
    mean = means[0] + shares @ (means - means[0])
    spread = _root_mean_square(np.hypot(spreads, means - mean), shares)
    return Moments(totals.sum(), shares**2 @ concentrations, mean, spread)


def moments(points: np.ndarray, weights: np.ndarray | None) -> list[Moments]:
    """Return the moments of blocks of the points that have weight."""
    parts, step = [], max(1, _BLOCK // points.shape[1])
    for start in range(0, len(points), step):
        block = points[start : start + step].astype(np.float64)
        own = np.ones(len(block)) if weights is None else weights[start : start + step]
        block, own = block[own > 0], own[own > 0]
        if len(own):
            shares = own / own.sum()
            offsets = block - block[shares.argmax()]  # so that equal values have no spread at all
            centre = shares @ offsets
            spread = _root_mean_square(offsets - centre, shares)
            parts.append(Moments(own.sum(), float(shares @ shares), block[shares.argmax()] + centre, spread))
    return parts


def apply_rule(rule: str, parts: list[Moments], columns: list[Any] | None = None) -> np.ndarray:
    """Return Scott's or Silverman's bandwidth for each column."""
    if not parts:
        raise ValueError(f"bandwidth={rule!r} needs data with some weight; give a numeric bandwidth for an empty start")
    _, concentration, _, spread = combine(parts)
    if not (spread > 0).all():
        column = int(spread.argmin())
        raise ValueError(
            f"bandwidth={rule!r} needs spread in every column, and column {columns[column] if columns else column!r} "
            "has none; give a numeric bandwidth"
        )
    if concentration > 1 - 1e-12:
        raise ValueError(f"bandwidth={rule!r} needs more than one point's worth of weight; give a numeric bandwidth")
    size = (len(spread) + 2) / 4 / concentration if rule == "silverman" else 1 / concentration
    return spread / math.sqrt(1 - concentration) * size ** (-1 / (len(spread) + 4))
