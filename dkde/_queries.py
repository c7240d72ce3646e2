"""The queries that `DynamicKDE` and `RobustKDE` share."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import _handles
from ._engine.kernel import log_kernel
from ._engine.terms import distances_to, log_sum_gradient
from ._estimator import Estimator
from ._inputs import Seed, as_count, as_generator, as_points
from ._kernels import draw_offsets, log_normaliser
from ._limits import MAX_POINTS, require_memory
from ._methods.method import NO_EXCLUSIONS
from ._planner import BATCH
from ._progress import progress_bar

_PLAIN = np.dtype(np.float64), np.dtype(np.float32)
_LEVELS = 64
# Values that `leave_one_out` copies at a time.
_BLOCK = 2**22


class Explanation(NamedTuple):
    """The work behind some queries. For one query the first axis of each array is left out.

    Attributes
    ----------
    method : str
        The method that answered.
    points_touched : ndarray of shape (m,)
        Points read in any form, sketches included.
    kernel_evaluations : ndarray of shape (m,)
        Points whose full row was read and whose kernel value was computed.
    level_counts : ndarray of shape (m, 64)
        Points that make up the answer, by the paper's weight level: column r counts kernel values in
        ``(2**-(r + 1), 2**-r]``, and the last column also counts all smaller positive ones.

    Examples
    --------
    >>> import dkde
    >>> dkde.DynamicKDE([0.0, 0.1, 1.5], 1.0).explain(0.0).level_counts[:3]
    array([2, 1, 0])
    """

    method: str
    points_touched: Any
    kernel_evaluations: Any
    level_counts: np.ndarray


class Queries(Estimator):
    """An estimator that can be queried. Private methods expect the caller to hold the read lock."""

    def _require_points(self) -> None:
        if not self._contents.total:
            state = "holds only points of zero weight" if len(self) else "is empty"
            raise ValueError(f"the estimator {state}, so it has no density; insert a point with a positive weight")

    def _rows(self, queries: ArrayLike) -> tuple[np.ndarray, bool]:
        points, single = as_points(queries, "Q", self.dims, np.float64, self._columns)
        self._require_points()
        return self._contents.to_rows(points, "Q"), single

    def _log_normaliser(self) -> float:
        return log_normaliser(self._planner.kernel, self.dims) + self._contents.bandwidth.log_volume

    def _log_values(self, queries: Any, normalised: bool, progress: bool) -> Any:
        """Return log mean kernel values, or log densities."""
        planner = self._planner
        contents, offset = planner.contents, self._log_normaliser() if normalised else 0.0
        if contents.dims == 1:
            row = np.array([queries]) if isinstance(queries, float) else None
        elif type(queries) is np.ndarray and queries.shape == (contents.dims,) and queries.dtype in _PLAIN:
            row = queries.astype(np.float64) if contents.points is contents.rows else None
        else:
            row = None
        if row is not None and contents.total and not math.isnan(log_sum := planner.one(row)):
            return min(log_sum - contents.store.log_total, 0.0) - offset
        rows, single = self._rows(queries)
        if single:
            return min(planner.one(rows[0]) - contents.store.log_total, 0.0) - offset
        with progress_bar(progress, len(rows)) as advance:
            log_sums = planner.many(rows, NO_EXCLUSIONS, advance) if len(rows) else np.empty(0)
        return np.minimum(log_sums - contents.store.log_total, 0.0) - offset

    def query(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the weighted mean kernel value, which lies in [0, 1].

        Parameters
        ----------
        Q : array-like of shape (m, d), or one point
            When d is 1, shape (m,) is m points and a scalar is one.
        progress : bool, default False
            Show a progress bar. Needs tqdm.

        Returns
        -------
        ndarray of shape (m,), or float

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0, 3.0], 1.0, kernel="linear").query([0.5, 1.5])
        array([0.25, 0.  ])
        """
        return exponential(self._lock.read(self._log_values, Q, False, progress))

    def pdf(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the density, which integrates to 1. Arguments and shapes are as in `query`.

        Examples
        --------
        >>> import dkde
        >>> round(dkde.DynamicKDE([0.0], 1.0).pdf(0.0), 6)
        0.398942
        """
        return exponential(self._lock.read(self._log_values, Q, True, progress))

    def logpdf(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the log density, which stays right where `pdf` underflows. Arguments are as in `query`.

        Examples
        --------
        >>> import dkde
        >>> round(dkde.DynamicKDE([0.0], 1.0).logpdf(100.0), 3)
        -5000.919
        """
        return self._lock.read(self._log_values, Q, True, progress)

    def leave_one_out(self, *, progress: bool = False) -> np.ndarray:
        """Return each stored point's log density under the others, in the order of `ids`. Outliers score low.

        Parameters
        ----------
        progress : bool, default False

        Returns
        -------
        ndarray of shape (n,)

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0, 0.1, 0.2, 50.0], 1.0).leave_one_out().round(1).tolist()
        [-1.3, -1.3, -1.3, -1242.0]
        """
        return self._lock.read(self._leave_one_out, progress)

    def _leave_one_out(self, progress: bool) -> np.ndarray:
        contents, slots = self._contents, self._contents.slots().astype(np.int64)
        weights, step, offset = contents.weights[slots], _BLOCK // self.dims, self._log_normaliser()
        if np.count_nonzero(weights) < 2:
            raise ValueError("leave_one_out needs at least two points with a positive weight; insert more")
        others = contents.total - weights
        others[weights.argmax()] = np.delete(weights, weights.argmax()).sum()  # the only one that can cancel
        log_sums = np.empty(len(slots))
        with progress_bar(progress, len(slots), "point") as advance:
            for first in range(0, len(slots), step):
                some = slots[first : first + step]
                log_sums[first : first + step] = self._planner.many(
                    contents.rows[some].astype(np.float64), some, advance
                )
        return np.minimum(log_sums - np.log(others), 0.0) - offset

    def gradient(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the gradient of `logpdf`.

        For the Gaussian and exponential kernels it comes from the sample behind the density, and its
        root-mean-square error is about ``eps / 2.5`` times the spread of the points' own gradients. With other
        kernels, or ``eps=0``, it is exact. It ignores `min_density`, and is zero outside the support.

        Parameters
        ----------
        Q : array-like of shape (m, d), or one point
        progress : bool, default False

        Returns
        -------
        ndarray of shape (m, d), or (d,)

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([[1.0, 2.0]], 0.5).gradient([0.0, 0.0])
        array([4., 8.])
        """
        return self._lock.read(self._gradient, Q, progress)

    def _gradient(self, queries: ArrayLike, progress: bool) -> np.ndarray:
        (rows, single), planner, store = self._rows(queries), self._planner, self._contents.store
        out = np.zeros(rows.shape)
        with progress_bar(progress, len(rows)) as advance:
            for row, gradient in zip(rows, out, strict=True):
                (trace,) = planner.traces(row, False, True)[1]
                gradient[:] = log_sum_gradient(store, planner.compiled, row, trace.slots, trace.level, trace.log_sum)
                advance(1)
        whitening = self._contents.bandwidth.whitening
        out = out if whitening is None else out @ whitening
        return out[0] if single else out

    def explain(self, Q: ArrayLike) -> Explanation:
        """Answer queries as `query` would, and report the work instead of the answers.

        Parameters
        ----------
        Q : array-like of shape (m, d), or one point

        Returns
        -------
        Explanation

        Examples
        --------
        >>> import dkde
        >>> work = dkde.DynamicKDE([0.0, 1.0, 2.0], 1.0).explain(0.5)
        >>> work.method, work.points_touched
        ('scan', 3)
        """
        return self._lock.read(self._explain, Q)

    def _explain(self, queries: ArrayLike) -> Explanation:
        (rows, single), planner = self._rows(queries), self._planner
        name, work, levels = self.method, np.zeros((2, len(rows)), np.int64), np.zeros((len(rows), _LEVELS), np.int64)
        for i, row in enumerate(rows):
            name, traces = planner.traces(row, len(rows) >= BATCH, False)
            for trace in traces:
                values = distances_to(self._contents.store, row, trace.slots)
                log_kernel(planner.compiled, values, len(trace.slots))
                halvings = values[:-8][values[:-8] > -np.inf] / -math.log(2)
                levels[i] += np.bincount(np.clip(halvings, 0, _LEVELS - 1).astype(int), minlength=_LEVELS)
                work[:, i] += trace.touched, trace.evaluations
        touched, evaluations = work[:, 0].tolist() if single else work
        return Explanation(name, touched, evaluations, levels[0] if single else levels)

    def sample(self, size: int = 1, seed: Seed = None) -> np.ndarray:
        """Draw from the density.

        Parameters
        ----------
        size : int, default 1
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray of shape (size, d)

        Examples
        --------
        >>> import dkde
        >>> draws = dkde.DynamicKDE([10.0], 1.0, kernel="epanechnikov").sample(100, seed=0)
        >>> draws.shape, bool(abs(draws - 10).max() < 1)
        ((100, 1), True)
        """
        count, rng = as_count(size, "size", 0, MAX_POINTS), as_generator(seed)
        require_memory(count * (self.dims + 1) * 24, "the sample", "draw fewer at a time")

        def draw() -> np.ndarray:
            self._require_points()
            contents = self._contents
            offsets = contents.bandwidth.stretch(draw_offsets(self._planner.kernel, rng, count, self.dims))
            slots = contents.slots()
            shares = contents.weights[slots] / contents.total if contents.store.weighted else None
            return contents.points[rng.choice(slots, count, p=shares)] + offsets

        return self._lock.read(draw)

    def handle(self) -> Any:
        """Return a handle for `dkde.jit`. It stops working when the estimator changes; take a new one then.

        Examples
        --------
        >>> import dkde, dkde.jit, numpy as np
        >>> dkde.jit.query(dkde.DynamicKDE([[0.0, 0.0]], 1.0).handle(), np.zeros(2))
        1.0
        """

        def make() -> Any:
            self._require_points()
            try:
                offset = self._log_normaliser()
            except ValueError:
                offset = math.nan
            return _handles.new_handle(self._planner.for_handle(), self._contents, offset, self._gate)

        return self._lock.read(make)


def exponential(logs: Any) -> Any:
    """Return a float or an array out of the log domain, with no warning at either end."""
    if isinstance(logs, float):
        return math.exp(logs) if logs < 709.78 else math.inf
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(logs)
