"""`Estimator`: the public calls that every estimator has. Each checks its arguments, takes the lock and delegates."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.estimate import leave_one_out
from .._core.streams import score_and_insert
from .._data.contents import FLOAT_DTYPES, Contents, Snapshot
from .._data.inputs import as_ids, as_points, as_weights, has_single, require_one_each, shaped
from .._methods.request import Request
from .._saving import archive
from .._saving.archive import Arrays
from .._saving.formats import Saved, decode
from .._summaries.source import densities_from
from .handles import Handles
from .locks import ReadWriteLock
from .progress import progress_bar
from .summaries import E, SummaryMethods

_ONE_ID = int, np.int64


class Estimator(SummaryMethods[E]):
    """An `Estimate` under a lock. A subclass makes the estimate, and says how it is saved."""

    def _open(self, estimate: E) -> None:
        self._lock = ReadWriteLock()
        self._handles: Handles | None = None  # made with the first handle
        self._estimate = estimate

    @abstractmethod
    def _members(self) -> Arrays:
        """Return the members of the estimator's archive."""

    @abstractmethod
    def _restore(self, saved: Saved) -> None:
        """Become what an archive holds."""

    def _after_change(self, count: int) -> None:
        """Take note that so many points have been inserted, replaced or deleted."""

    @property
    def _contents(self) -> Contents:
        return self._estimate.contents

    def _snapshot(self) -> Snapshot:
        return self._lock.read(lambda: self._contents.snapshot())

    def __len__(self) -> int:
        lease = self._handles.lease if self._handles else None
        return lease.count if lease else self._contents.count

    def _describe(self) -> dict[str, Any]:
        domain = {name: getattr(self, name) for name in ("bounds", "periodic", "log_scale")}
        settings = vars(self._estimate.settings) | domain
        shown = {name: repr(value) for name, value in settings.items() if value or name == "eps"}
        return {"n": len(self), "d": self.dims} | shown

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in self._describe().items())})"

    @property
    def dims(self) -> int:
        """The number of dimensions."""
        return self._estimate.dims

    @property
    def eps(self) -> float:
        """The relative error allowed."""
        return self._estimate.settings.eps

    @property
    def delta(self) -> float:
        """The probability allowed for a larger error."""
        return self._estimate.settings.delta

    @property
    def window(self) -> int | None:
        """The most points that are kept."""
        return self._estimate.settings.window

    @property
    def bounds(self) -> Any:
        """``(low, high)`` when d is 1, or else a pair for each column. None is an open side, or no bounds at all."""
        domain = self._estimate.domain
        if not np.isfinite([domain.low, domain.high]).any():
            return None
        ends = np.column_stack([domain.low, domain.high]).tolist()
        pairs = [tuple(end if math.isfinite(end) else None for end in pair) for pair in ends]
        return pairs[0] if self.dims == 1 else tuple(pairs)

    def _columns_where(self, mask: np.ndarray) -> Any:
        if not mask.any():
            return None
        return bool(mask.all()) or tuple(itertools.compress(self._estimate.columns or range(self.dims), mask))

    @property
    def periodic(self) -> Any:
        """The columns that wrap at their bounds: True for all, or None."""
        return self._columns_where(self._estimate.domain.periodic)

    @property
    def log_scale(self) -> Any:
        """The columns that are smoothed in their natural log: True for all, or None."""
        return self._columns_where(self._estimate.domain.log_scale)

    @property
    def nbytes(self) -> int:
        """Bytes held by the points and the indexes built so far."""
        return self._lock.read(lambda: self._estimate.nbytes)

    @property
    def ids(self) -> np.ndarray:
        """The stored points' ids, in rising order."""
        return self._lock.read(lambda: self._contents.store.ids[self._contents.slots()])

    def points(self, ids: ArrayLike | None = None) -> np.ndarray:
        """Return a copy of stored points.

        Parameters
        ----------
        ids : int or array of int, optional
            By default, every point in the order of `ids`.

        Returns
        -------
        ndarray
            Of shape (m, d), or (d,) for one id.

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([[0, 1], [2, 3]], 1.0).points(1)
        array([2., 3.])
        """
        if ids is None:
            return self._lock.read(lambda: self._contents.points[self._contents.slots()])
        wanted, single = as_ids(ids, distinct=False)
        points = self._lock.read(lambda: self._contents.points[self._contents.ledger.slots_of(wanted)])
        return points[0] if single else points

    def _as_points(
        self, value: ArrayLike, name: str, may_be_single: bool = False
    ) -> tuple[np.ndarray, tuple[int, ...]]:
        """Check queries, which are named "Q", or points to store. Return (m, d) points and the answers' shape.

        Queries become float64, unless they `may_be_single` and need no domain.
        """
        estimate = self._estimate
        is_asked = name == "Q"
        dtype = np.float64 if is_asked else estimate.dtype
        if may_be_single and type(value) is np.ndarray and value.dtype == np.float32 and estimate.domain.is_identity:
            dtype = value.dtype
        points, shape = as_points(value, name, estimate.dims, dtype, estimate.columns, is_asked)
        return self._snapped(points, value), shape

    def _snapped(self, points: np.ndarray, value: ArrayLike) -> np.ndarray:
        """Put back on a bound the float64 points that rounded past it while they were float32."""
        estimate = self._estimate
        if estimate.domain.folds and points.dtype == np.float64 and (estimate.dtype == np.float32 or has_single(value)):
            return estimate.domain.snapped(points)
        return points

    # Queries

    def _log_values(self, Q: ArrayLike, normalised: bool, progress: bool) -> Any:
        """Return log densities, or log mean kernel values. The caller holds a lock."""
        estimate = self._estimate
        point = None
        if estimate.dims == 1:
            if type(Q) is np.ndarray and Q.shape == (1,) and Q.dtype == np.float64:  # as optimisers pass it
                return np.array([self._log_values(Q.item(), normalised, progress)])
            point = np.array([Q]) if isinstance(Q, float) else None
        elif type(Q) is np.ndarray and Q.shape == (estimate.dims,) and Q.dtype in FLOAT_DTYPES:
            point = Q.astype(np.float64)
        # One point of floats skips the checks. A bad one gets no answer, and is then refused below.
        if point is not None and not math.isnan(answer := estimate.answer_one(point, normalised)):
            return answer
        queries, shape = self._as_points(Q, "Q")
        if point is None and not shape and not math.isnan(answer := estimate.answer_one(queries[0].copy(), normalised)):
            return answer
        with progress_bar(progress, len(queries)) as report:
            return shaped(estimate.answer(Request(queries, report=report), normalised).logs, shape)

    def pdf(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the density, which integrates to 1.

        In many dimensions it can be too large for float64. It is then inf, with a warning; use `logpdf`.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (..., d), or one point
            When d is 1, shape (m,) is m points and a scalar is one.
        progress : bool, default False
            Show a progress bar. Needs tqdm.

        Returns
        -------
        ndarray of shape (m,) or (...), or float

        Examples
        --------
        >>> import dkde
        >>> round(dkde.DynamicKDE([0.0], 1.0).pdf(0.0), 6)
        0.398942
        """
        return densities_from(self._lock.read(self._log_values, Q, True, progress))

    def logpdf(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the log density, which stays right where `pdf` underflows or overflows.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (..., d), or one point
        progress : bool, default False

        Returns
        -------
        ndarray of shape (m,) or (...), or float

        Examples
        --------
        >>> import dkde
        >>> round(dkde.DynamicKDE([0.0], 1.0).logpdf(100.0), 3)
        -5000.919
        """
        return self._lock.read(self._log_values, Q, True, progress)

    def leave_one_out(self, *, progress: bool = False) -> np.ndarray:
        """Return each stored point's log density under the others, in the order of `ids`. Outliers score low.

        The bandwidth, or the fit of an `AdaptiveKDE`, stays the one that all the points chose.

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
        with progress_bar(progress, len(self), "point") as report:
            return self._lock.read(lambda: leave_one_out(self._estimate, report))

    def gradient(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the gradient of `logpdf`.

        For the Gaussian and exponential kernels it comes from the sample behind the density. Its root-mean-square
        error is then about ``eps / sqrt(2 * log(2 / delta))`` times the spread of the points' own gradients, which is
        measured and not proved. From ``method="grid"`` it errs by under 0.02 per bandwidth.
        With other kernels, or ``eps=0``, it is exact; a callable's is that of its table. It ignores `min_density`,
        and is zero outside the support.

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
        queries, shape = self._as_points(Q, "Q")
        with progress_bar(progress, len(queries)) as report:
            request = Request(queries, wants_gradients=True, report=report)
            gradients = self._lock.read(lambda: self._estimate.answer(request, normalised=False)).means
        assert gradients is not None
        return gradients.reshape(*shape, self.dims)

    # Changes

    def _change(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """End the handles, and call something that changes the points. The caller holds the write lock."""
        if self._handles and self._handles.are_live:
            return self._handles.change(0, self._estimate.contents, work, *arguments)
        return work(*arguments)

    def _insert(self, points: Any, weights: ArrayLike | None, is_ready: bool = False) -> Any:
        estimate = self._estimate
        contents = estimate.contents
        first = contents.next_id
        if (is_ready or (weights is None and contents.is_ready(points))) and estimate.insert_one(points):
            return first
        rows, shape = self._as_points(points, "points")
        ids = contents.next_ids(len(rows))
        estimate.insert(rows, estimate.stored_weights(rows, as_weights(weights, len(rows))))
        self._after_change(len(rows))
        return ids if shape else first

    def _score_and_insert(self, points: ArrayLike, weights: ArrayLike | None) -> Any:
        estimate = self._estimate
        if weights is None and estimate.contents.total and estimate.contents.is_ready(points):
            score = self._log_values(points, True, False)
            self._insert(points, None, is_ready=True)
            return score
        queries, shape = as_points(points, "points", self.dims, np.float64, estimate.columns)
        queries = self._snapped(queries, points)
        rows = as_points(queries, "points", self.dims, estimate.dtype)[0]
        stored = estimate.stored_weights(rows, as_weights(weights, len(rows)))
        scores = score_and_insert(estimate, queries, rows, stored)
        self._after_change(len(rows))
        return scores if shape else scores.item()

    def _update(self, ids: Any, points: Any, weights: ArrayLike | None) -> None:
        estimate = self._estimate
        is_one_point = weights is None and type(ids) in _ONE_ID and estimate.contents.is_ready(points)
        if is_one_point and estimate.update_one(int(ids), points):
            return
        if points is None and weights is None:
            raise TypeError("update has nothing to replace; give points, weights or both")
        wanted = as_ids(ids)[0]
        rows = None
        if points is not None:
            rows = self._as_points(points, "points")[0]
            require_one_each(wanted, rows)
        estimate.update(wanted, rows, as_weights(weights, len(wanted)))
        self._after_change(len(wanted))

    def _delete(self, ids: np.ndarray) -> None:
        self._estimate.delete(ids)
        self._after_change(len(ids))

    def insert(self, points: ArrayLike, weights: ArrayLike | None = None) -> Any:
        """Add points. With a window, the oldest make room for them.

        Parameters
        ----------
        points : array-like of shape (m, d), or one point
        weights : float or array-like of shape (m,), default 1

        Returns
        -------
        ndarray of int64, or int
            The new ids. An id is never used again.

        Examples
        --------
        >>> import dkde
        >>> kde = dkde.DynamicKDE([0.0, 1.0], 1.0, window=3)
        >>> kde.insert([2.0, 3.0]), kde.ids
        (array([2, 3]), array([1, 2, 3]))
        """
        return self._lock.write(self._change, self._insert, points, weights)

    def score_and_insert(self, points: ArrayLike, weights: ArrayLike | None = None) -> Any:
        """For each row in order, take its `logpdf` and then insert it, at the speed of a batch.

        A row that meets an empty set scores ``-inf``. A bad row changes nothing, and Ctrl-C keeps a prefix of the rows.
        An `AdaptiveKDE` scores all the rows under its present fit, and is fitted again afterwards if that is due.

        Parameters
        ----------
        points : array-like of shape (m, d), or one point
        weights : float or array-like of shape (m,), default 1

        Returns
        -------
        ndarray of shape (m,), or float

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0], 1.0, window=1).score_and_insert([10.0, 10.0]).round(1).tolist()
        [-50.9, -0.9]
        """
        return self._lock.write(self._change, self._score_and_insert, points, weights)

    def update(self, ids: ArrayLike, points: ArrayLike | None = None, weights: ArrayLike | None = None) -> None:
        """Replace points, their weights, or both. They keep their ids, and whatever is not given.

        Parameters
        ----------
        ids : int or array of int
        points : array-like of shape (m, d), or one point, optional
        weights : float or array-like of shape (m,), optional
            They count as those of points inserted now would, so no earlier `decay` applies to them.

        Examples
        --------
        >>> import dkde
        >>> kde = dkde.DynamicKDE([[0, 0], [5, 5]], 1.0)
        >>> kde.update(0, weights=3)
        >>> round(kde.query([0, 0]), 2)
        0.75
        >>> kde.update(1, [0, 0])
        >>> kde.query([0, 0])
        1.0
        """
        self._lock.write(self._change, self._update, ids, points, weights)

    def delete(self, ids: ArrayLike) -> None:
        """Remove points.

        Parameters
        ----------
        ids : int or array of int

        Examples
        --------
        >>> import dkde
        >>> kde = dkde.DynamicKDE([0.0, 1.0, 2.0], 1.0)
        >>> kde.delete([0, 2])
        >>> kde.ids
        array([1])
        """
        self._lock.write(self._change, self._delete, as_ids(ids)[0])

    # Saving

    def __getstate__(self) -> Arrays:
        return self._lock.read(self._members)

    def __setstate__(self, members: Arrays) -> None:
        with archive.reporting_damage("the pickle"):
            self._restore(decode(members, "the pickle"))

    def save(self, path: archive.Path) -> None:
        """Write the estimator to one ``.npz`` file at exactly this path, atomically. `dkde.load` opens it.

        Parameters
        ----------
        path : str or path-like

        Examples
        --------
        >>> import dkde, os, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dkde.DynamicKDE([0.0, 1.0], 1.0).save(os.path.join(folder, "kde.npz"))
        ...     len(dkde.load(os.path.join(folder, "kde.npz")))
        2
        """
        archive.write(path, self.__getstate__())
