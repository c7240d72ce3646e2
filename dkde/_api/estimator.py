"""`Estimator`: the public calls that every estimator has. Each checks its arguments, takes the lock and delegates."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._core.estimate import Estimate, leave_one_out
from .._core.streams import score_and_insert
from .._data.contents import FLOAT_DTYPES, Contents, Snapshot
from .._data.inputs import as_ids, as_points, as_weights, has_single, require_one_each, shaped
from .._engine.store import MAX_POINTS
from .._methods.request import Request
from .._options.checks import Seed, as_count, as_generator
from .._plots.drawing import draw
from .._plots.look import as_look
from .._saving import archive
from .._saving.archive import Arrays
from .._saving.formats import Saved, decode
from .._summaries import peaks, tails
from .._summaries.grids import Grid, make_grid
from .._summaries.intervals import intervals
from .._summaries.levels import log_levels
from .._summaries.source import Source, densities_from
from .arguments import as_shares
from .handles import Handles
from .locks import ReadWriteLock
from .progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

E = TypeVar("E", bound=Estimate)
T = TypeVar("T")
_ONE_ID = int, np.int64


class Estimator(Generic[E]):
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

    def _as_points(self, value: ArrayLike, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
        """Check queries, which are named "Q", or points to store. Return (m, d) points and the answers' shape."""
        estimate = self._estimate
        is_asked = name == "Q"
        dtype = np.float64 if is_asked else estimate.dtype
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

    # Summaries

    def _summarise(self, summary: Callable[..., T], *arguments: Any) -> T:
        """Call ``summary(source, *arguments)`` under the read lock."""
        return self._lock.read(lambda: summary(Source(self._estimate), *arguments))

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
        count = as_count(size, "size", 0, MAX_POINTS)
        rng = as_generator(seed)
        return self._summarise(lambda source: source.draw(count, rng))

    def grid(self, size: int | Sequence[int] | None = None, limits: ArrayLike | None = None) -> Grid:
        """Return the density on a regular grid, in up to three dimensions.

        Each value errs by at most ``eps * max(true, 1e-4 * peak)``, and for the Gaussian kernel by at most 0.1% (1% in
        three dimensions) wherever the density is over a thousandth of its peak. A node that one pass over the points
        cannot certify is asked for as a query, and keeps these bounds with probability ``1 - delta``. It warns if the
        nodes are so far apart that a sum over them misses most of the mass, or counts half as much again.

        Parameters
        ----------
        size : int or d ints, optional
            Points along each axis. By default 1024, 256 or 64, in one, two or three dimensions.
        limits : (low, high) or d such pairs, optional
            By default they show the bulk of the density, and leave out far outliers.

        Returns
        -------
        Grid

        Examples
        --------
        >>> import dkde
        >>> grid = dkde.DynamicKDE([0.0], 1.0).grid(3, (-1, 1))
        >>> grid.axes[0], grid.density.round(3)
        (array([-1.,  0.,  1.]), array([0.242, 0.399, 0.242]))
        """
        return self._summarise(make_grid, size, limits)

    def plot(
        self, ax: Axes | None = None, *, mass: ArrayLike | None = None, fill: bool | None = None, **style: Any
    ) -> Axes:
        """Draw a curve when d is 1, or contours when d is 2. Needs the extra ``plot``.

        Along a log scale it draws the density for each unit of log10, so that equal masses look equal. A single value
        that holds much of a curve's mass is drawn as a stem. A kernel that is narrower than the figure can show is
        drawn wider, as a small spot.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, the current one. It may already show other densities.
        mass : float or array-like, optional
            The shares of the mass inside the contours, which a key names. By default they are 10%, 25%, 50%, 75%, 90%
            and 99%. On a curve, the densest intervals that hold these shares are shaded.
        fill : bool, optional
            By default, contours are filled and a curve is not.
        **style
            Passed to ``ax.plot``, ``ax.contourf`` or ``ax.contour``. `color` and `label` work for all three. `levels`
            is Matplotlib's, and so lists densities and not shares.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import dkde, matplotlib.figure
        >>> dkde.DynamicKDE([0.0, 1.0], 1.0).plot(matplotlib.figure.Figure().gca()).get_ylabel()
        'density'
        """
        return self._summarise(draw, ax, as_look(mass, fill, style))

    def cdf(self, Q: ArrayLike, upper: bool = False) -> Any:
        """Return the mass below each value, for d = 1 and a named kernel. It is within `eps` of itself in the far tail.

        Parameters
        ----------
        Q : float or array-like
        upper : bool, default False
            Return the mass above instead.

        Returns
        -------
        ndarray, or float

        Examples
        --------
        >>> import dkde
        >>> f"{dkde.DynamicKDE([0.0], 1.0).cdf(10.0, upper=True):.3g}"
        '7.62e-24'
        """
        values, shape = self._as_points(Q, "Q") if self.dims == 1 else (np.empty((0, 1)), ())
        return shaped(self._summarise(tails.cdf, values[:, 0], upper), shape)

    def quantile(self, p: ArrayLike, upper: bool = False) -> Any:
        """Return the least value at which `cdf` reaches each share.

        Parameters
        ----------
        p : float or array-like
            From 0 to 1.
        upper : bool, default False
            Count the share from above.

        Returns
        -------
        ndarray, or float

        Examples
        --------
        >>> import dkde
        >>> round(dkde.DynamicKDE([0.0], 1.0).quantile(0.975), 2)
        1.96
        """
        shares = as_shares(p, "p")
        return shaped(self._summarise(tails.quantile, shares.ravel(), upper), shares.shape)

    def levels(self, mass: ArrayLike, log: bool = False) -> Any:
        """Return the density whose contour has a share of the mass inside it, to 0.01 of the mass.

        Parameters
        ----------
        mass : float or array-like
            From 0 to 1.
        log : bool, default False
            Return log densities, which neither underflow nor overflow in many dimensions.

        Returns
        -------
        ndarray, or float

        Examples
        --------
        >>> import dkde
        >>> round(dkde.DynamicKDE([0.0], 1.0).levels(0.68), 2)  # the density one standard deviation out
        0.24
        """
        masses = as_shares(mass, "mass")
        logs = self._summarise(log_levels, masses.ravel())
        return shaped(logs if log else densities_from(logs, "use log=True, and compare with logpdf"), masses.shape)

    def intervals(self, mass: float) -> np.ndarray:
        """Return the shortest set that holds a share of the mass, to 0.002 of it, for d = 1.

        With over about a thousand separate peaks the set still holds that share, but may be longer than the shortest.

        Parameters
        ----------
        mass : float
            From 0 to 1.

        Returns
        -------
        ndarray of shape (k, 2)
            Rising ends. An interval that wraps round a periodic column is cut in two.

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0, 10.0], 1.0).intervals(0.95).round(2)
        array([[-1.96,  1.96],
               [ 8.04, 11.96]])
        """
        share = as_shares(mass, "mass")
        if share.ndim:
            raise ValueError(f"mass has shape {share.shape}; one number from 0 to 1 is accepted")
        return self._summarise(intervals, float(share))

    def modes(self) -> np.ndarray:
        """Return the peaks of `pdf`, highest first, for the Gaussian kernel. They do not depend on the seed.

        A peak that draws under 1% of the mass may be left out.

        Returns
        -------
        ndarray of shape (k, d)

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([1.0, 9.0, 10.0], 1.0).modes().round(2)
        array([[9.5],
               [1. ]])
        """
        return self._summarise(peaks.modes)

    def basins(self, Q: ArrayLike) -> Any:
        """Return, for each query, the row of `modes` that it climbs to. This is mean-shift clustering.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (..., d), or one point

        Returns
        -------
        ndarray of int64, or int
            -1 for a query that is outside the domain, or climbs to a peak that `modes` leaves out.

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([1.0, 9.0, 10.0], 1.0).basins([-5.0, 3.0, 7.0])
        array([1, 1, 0])
        """
        queries, shape = self._as_points(Q, "Q")
        return shaped(self._summarise(peaks.basins, queries), shape)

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
