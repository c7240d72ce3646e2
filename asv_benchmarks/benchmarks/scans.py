"""The scan that a careful NumPy user would write. It does not import dkde, so a peer's own environment can load it."""

from __future__ import annotations

import numpy as np


class NumpyScan:
    """Mean Gaussian kernel values, by float32 matrix products over blocks that fit the cache."""

    def __init__(self, points: np.ndarray, bandwidth: float) -> None:
        self._centre, self._unit = points.mean(0), np.float32(1 / bandwidth)
        self._rows = (points - self._centre) * self._unit
        self._halves = np.einsum("ij,ij->i", self._rows, self._rows) / 2

    def query(self, queries: np.ndarray) -> np.ndarray:
        own, sums = (queries - self._centre) * self._unit, np.zeros(len(queries))
        own_halves = np.einsum("ij,ij->i", own, own)[:, None] / 2
        step = max(1024, 200_000 // len(queries))  # a few queries need longer blocks, or Python's time would count
        for first in range(0, len(self._rows), step):
            exponents = own @ self._rows[first : first + step].T
            exponents -= self._halves[first : first + step]
            exponents -= own_halves
            sums += np.exp(exponents.clip(-80, None, exponents), exponents).sum(1)
        count = len(self._rows)
        return np.where(sums > 1e-33 * count, sums / count, 0)  # below that, the clip is all there is

    def update(self, row: int, point: np.ndarray) -> None:
        self._rows[row] = (point - self._centre) * self._unit
        self._halves[row] = self._rows[row] @ self._rows[row] / 2
