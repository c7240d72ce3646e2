"""A bandwidth, and the change of coordinates that it stands for."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .matrices import thin_product

_ACCEPTED = (
    "a positive number, one for each column, a covariance matrix, 'auto', 'scott', 'silverman', 'cv' or 'shared' is "
    "accepted"
)
_RANGE = 1e-305, 1e305
# A correlation matrix whose eigenvalues differ by more than this is singular up to rounding.
SINGULAR = 1e-13


class Bandwidth(NamedTuple):
    """A resolved bandwidth. With z a whitened difference, ``t**2 = sum((z * scale)**2) / width2``."""

    value: np.ndarray  # as given: of shape (), (d,) or (d, d)
    scale: np.ndarray
    width2: float
    log_volume: float  # the log of the volume, in the data's coordinates, of a unit cube in t
    colouring: np.ndarray | None  # lower Cholesky factor, for a matrix that is not diagonal
    whitening: np.ndarray | None  # its inverse

    @property
    def public(self) -> float | np.ndarray:
        """A copy of the value for users."""
        return self.value.copy() if self.value.ndim else float(self.value)

    @property
    def spreads(self) -> np.ndarray:
        """How far one bandwidth reaches along each column."""
        return np.sqrt(np.diag(self.value)) if self.value.ndim == 2 else np.full(len(self.scale), self.value)

    @property
    def to_units(self) -> np.ndarray:
        """The lower triangular matrix that turns a difference into bandwidths."""
        return np.diag(self.scale / math.sqrt(self.width2)) if self.whitening is None else self.whitening

    def times(self, factor: float) -> Bandwidth:
        """Return a bandwidth of the same shape that is so many times as wide."""
        return resolve(self.value * (factor * factor if self.value.ndim == 2 else factor), len(self.scale))

    def in_widths(self, offsets: np.ndarray) -> np.ndarray:
        """Turn offsets in the data's coordinates into offsets in t."""
        if self.whitening is None:
            return offsets * (self.scale / math.sqrt(self.width2))
        return thin_product(offsets, self.whitening.T)

    def from_widths(self, offsets: np.ndarray) -> np.ndarray:
        """Turn offsets in t into offsets in the data's coordinates."""
        if self.colouring is None:
            return offsets * (math.sqrt(self.width2) / self.scale)
        return thin_product(offsets, self.colouring.T)


def is_singular(covariance: np.ndarray) -> bool:
    """Tell whether a symmetric matrix fails to be positive definite by more than rounding, whatever its scales."""
    if not (np.diag(covariance) > 0).all():
        return True
    spreads = np.sqrt(np.diag(covariance))
    correlations = covariance / spreads / spreads[:, None]
    if np.abs(correlations).sum(1).max() < 1.99:  # every eigenvalue is then near 1, by Gershgorin's theorem
        return False
    eigenvalues = np.linalg.eigvalsh(correlations)
    return not eigenvalues[0] > SINGULAR * eigenvalues[-1]


def _from_matrix(value: np.ndarray) -> Bandwidth:
    spreads = np.sqrt(np.abs(np.diag(value)))
    if (np.abs(value - value.T) > 1e-6 * spreads * spreads[:, None]).any() or is_singular(value):
        raise ValueError(f"bandwidth is a matrix that is not symmetric and positive definite; {_ACCEPTED}")
    if np.count_nonzero(value) == len(value):
        return resolve(spreads, len(value))._replace(value=value)
    unit_factor = np.linalg.cholesky((value + (value.T - value) / 2) / spreads / spreads[:, None])
    colouring = spreads[:, None] * unit_factor
    whitening = np.linalg.inv(unit_factor) / spreads
    return Bandwidth(value, np.ones(len(value)), 1.0, float(np.log(np.diag(colouring)).sum()), colouring, whitening)


def resolve(bandwidth: Any, dims: int) -> Bandwidth:
    """Check a bandwidth that is a number or an array. Rules have been applied by now, so a string is refused."""
    if bandwidth is None or isinstance(bandwidth, str | bool):
        raise ValueError(f"bandwidth is {bandwidth!r}; {_ACCEPTED}")
    value = np.array(bandwidth, np.float64)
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
