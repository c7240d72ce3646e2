"""The scan in plain NumPy, for jobs that are over before compiled code would have loaded."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from .._engine import kernel as codes
from .method import NO_EXCLUSIONS, Report
from .scanner import Scanner

# Values held at a time, and what a call costs beside them, counted in values.
_BLOCK, _CALL = 2**15, 4000
# A term this far below the largest changes no digit, and lower ones are slow to exponentiate.
_NEGLIGIBLE = -100.0


def _log_kernel(code: int, squares: np.ndarray, width2: float) -> np.ndarray:
    """Be the twin of `log_kernel`, for the named kernels."""
    if code == codes.GAUSSIAN:
        return squares * (-0.5 / width2)
    t, height = np.sqrt(squares / width2), np.maximum(width2 - squares, 0) / width2
    if code == codes.EXPONENTIAL:
        return -t
    if code == codes.TOPHAT:
        return np.log(np.sign(height))
    height = height if code == codes.EPANECHNIKOV else height / (1 + t)
    return np.log(np.sin(height * (np.pi / 2)) if code == codes.COSINE else height)


class PlainScanner(Scanner):
    """Exact sums, until this process has spent on them about what loading the compiled scan would cost."""

    values_left: ClassVar[float] = 1e8

    def _affords(self, queries: int) -> bool:
        work = queries * self.store.used * (self.store.dims + 2) + _CALL
        if work > PlainScanner.values_left or self.kernel.code == codes.TABLE:
            return False
        PlainScanner.values_left -= work
        return True

    def _sums(self, queries: np.ndarray, excluded: np.ndarray) -> np.ndarray:
        store, sums = self.store, np.empty(len(queries))
        columns, scale = self.contents.rows[: store.used].T.astype(np.float64, order="C"), store.scale[: store.dims]
        step = _BLOCK // (store.used * store.dims) + 1
        with np.errstate(all="ignore"):
            for some in (slice(first, first + step) for first in range(0, len(queries), step)):
                gaps = np.subtract(queries[some].T[:, :, None], columns[:, None], order="C")
                gaps *= scale[:, None, None]
                terms = _log_kernel(self.kernel.code, np.einsum("ijk,ijk->jk", gaps, gaps), self.kernel.width2)
                terms += store.log_weights[: store.used]
                if len(excluded):
                    terms[np.arange(len(terms)), excluded[some]] = -np.inf
                tops = terms.max(1)
                terms -= np.maximum(tops, -1e308)[:, None]
                np.maximum(terms, _NEGLIGIBLE, out=terms)
                sums[some] = tops + np.log(np.exp(terms, out=terms).sum(1))
        return sums

    def one(self, query: np.ndarray) -> float:
        if not self._affords(1):
            return super().one(query)
        return self._sums(query[None], NO_EXCLUSIONS).item() if (np.abs(query) <= self.store.limits).all() else math.nan

    def many(self, queries: np.ndarray, excluded: np.ndarray, report: Report) -> np.ndarray:
        if not self._affords(len(queries)):
            return super().many(queries, excluded, report)
        sums = self._sums(queries, excluded)
        report(len(queries))
        return sums
