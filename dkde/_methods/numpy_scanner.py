"""The scan in NumPy, for small jobs."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._engine import kernel as codes
from .._engine.scans.mean_panels import scan_mean_panels
from . import small_jobs
from .request import Answers, Request
from .scanner import Scanner

# Values held at a time.
_BLOCK = 2**15
# A term this far below the largest changes no digit, and lower ones are slow to exponentiate.
_NEGLIGIBLE = -100.0


def numpy_log_kernel(code: int, squares: np.ndarray, width2: float) -> np.ndarray:
    """Return the log of a named kernel at squared distances. It may overwrite `squares`, and divide by zero."""
    if code == codes.TABLE:
        raise ValueError("a callable kernel has no form in NumPy")
    if code == codes.GAUSSIAN:
        return np.multiply(squares, -0.5 / width2, out=squares)
    t = np.sqrt(squares / width2)
    height = np.maximum(width2 - squares, 0) / width2
    if code == codes.EXPONENTIAL:
        return -t
    if code == codes.TOPHAT:
        return np.log(np.sign(height))
    height = height if code == codes.EPANECHNIKOV else height / (1 + t)
    return np.log(np.sin(height * (np.pi / 2)) if code == codes.COSINE else height)


def _log_derivatives(code: int, squares: np.ndarray, width2: float) -> np.ndarray | float:
    """Return the derivative of the log of a named kernel with respect to the squared distance."""
    if code in (codes.GAUSSIAN, codes.TOPHAT):
        return -0.5 / width2 if code == codes.GAUSSIAN else 0.0
    t = np.sqrt(squares / width2)
    if code == codes.EXPONENTIAL:
        return np.where(t > 0, -1 / (2 * t * width2), 0)
    if code == codes.COSINE:
        in_t = -np.pi / 2 * np.tan(np.pi / 2 * t)
    else:
        in_t = -1 / (1 - t) if code == codes.LINEAR else -2 * t / (1 - t * t)
    return np.where((t > 0) & (t < 1), in_t / (2 * t * width2), 0)


class NumpyScanner(Scanner):
    """Exact sums in NumPy while the budget for small jobs lasts, and then by the compiled scan."""

    def _affords(self, queries: int, width: int = 0) -> bool:
        pair = self.store.dims + 2.0
        pair = 2 * pair + width / 8 if width else pair  # columns go through one matrix product
        return self.kernel.code != codes.TABLE and small_jobs.affords(queries * self.store.used * pair)

    def _blocks(self, queries: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield blocks of queries, with (d, queries, points) scaled gaps and (queries, points) squared distances."""
        store = self.store
        radius = self.kernel.radius
        columns = self.contents.rows[: store.used].T.astype(np.float64, order="C")
        scale = store.scale[: store.dims]
        step = _BLOCK // (store.used * store.dims) + 1
        is_scaled = bool((scale != 1).any())
        for first in range(0, len(queries), step):
            block = slice(first, first + step)
            gaps = np.subtract(queries[block].T[:, :, None], columns[:, None], order="C")
            if is_scaled:
                gaps *= scale[:, None, None]
            squares = np.einsum("ijk,ijk->jk", gaps, gaps)
            if radius:
                squares = np.square(2 * radius * np.arcsin(np.minimum(np.sqrt(squares) / (2 * radius), 1)))
            yield block, gaps, squares

    def answer(self, request: Request) -> Answers:
        count = len(request.queries)
        has_routine = request.width and small_jobs.is_loaded(scan_mean_panels)
        if has_routine or not self._affords(count, request.width):
            return super().answer(request)
        with np.errstate(all="ignore"):
            answers = self._numpy_means(request) if request.width else self._numpy_sums(request)
        request.report(count)
        return answers

    def answer_one(self, query: np.ndarray, log_slack: float = -math.inf) -> float:
        if not self._affords(1):
            return super().answer_one(query)
        if not (np.abs(query) <= self.store.limits).all():
            return math.nan
        with np.errstate(all="ignore"):
            return self._numpy_sums(Request(query[None])).logs.item()

    def _numpy_sums(self, request: Request) -> Answers:
        store = self.store
        logs = np.empty(len(request.queries))
        for block, _, squares in self._blocks(request.queries):
            terms = numpy_log_kernel(self.kernel.code, squares, self.kernel.width2)
            if not store.uniform:
                terms += store.log_weights[: store.used]
            drop_unsummed(terms, request, block)
            tops = terms.max(1)
            terms -= np.maximum(tops, -1e308)[:, None]
            np.maximum(terms, _NEGLIGIBLE, out=terms)
            logs[block] = tops + np.log(np.exp(terms, out=terms).sum(1))
        return Answers(logs)

    def _numpy_means(self, request: Request) -> Answers:
        queries = request.queries
        store = self.store
        code = self.kernel.code
        width2 = self.kernel.width2
        log_weights = store.log_weights[: store.used]
        logs = np.empty(len(queries))
        means = np.empty((len(queries), request.width))
        for block, gaps, squares in self._blocks(queries):
            derivatives = 2 * _log_derivatives(code, squares, width2) if request.values is None else 0.0
            terms = np.where(log_weights > -np.inf, numpy_log_kernel(code, squares, width2), -np.inf)
            drop_unsummed(terms, request, block)
            nearest = terms.max(1)  # beside a huge exponent, the weights would round away
            terms = terms - np.maximum(nearest, -1e308)[:, None] + log_weights
            tops = np.maximum(terms.max(1), -1e308)
            terms -= tops[:, None]
            shares = np.exp(np.maximum(terms, _NEGLIGIBLE)) * (terms > _NEGLIGIBLE)
            totals = np.maximum(shares.sum(1), 1)
            logs[block] = nearest + tops + np.log(totals)
            if request.values is None:
                sums = np.einsum("jqp,qp->qj", gaps, shares * derivatives) * store.scale[: store.dims]
            else:
                sums = shares @ request.values[: store.used]
            means[block] = sums / totals[:, None]
        return Answers(logs, means)


def drop_unsummed(terms: np.ndarray, request: Request, block: slice) -> None:
    """Set to -inf, among the (queries, slots) log terms of a block of queries, those that the request leaves out."""
    if request.excluded is not None:
        terms[np.arange(len(terms)), request.excluded[block]] = -np.inf
    if request.ranges is not None:
        slots = np.arange(terms.shape[1])
        terms[(slots < request.ranges[block, :1]) | (slots >= request.ranges[block, 1:])] = -np.inf
