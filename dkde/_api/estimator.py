"""The calls that `DynamicKDE` and `RobustKDE` share. Each checks its arguments, takes the lock and asks a `Density`."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.density import Density
from .._core.domain import folded_gradients, log_densities
from .._core.model import Model
from .._core.planner import Plan
from .._data.contents import PLAIN, Change, Contents, Snapshot
from .._data.inputs import as_ids, as_points, as_weights, require_one_each
from .._engine.store import MAX_POINTS
from .._options.checks import Seed, as_count, as_generator
from .._options.kernels import as_kernel
from .._saving import archive
from .._saving.archive import Arrays
from .._saving.formats import decode, encode
from .arguments import choose_bandwidth
from .handles import Gate, new_handle
from .locks import ReadWriteLock
from .progress import progress_bar
from .summaries import Explanation, draw, explain, exponential, leave_one_out


class Estimator:
    """A changing set of weighted points, with a kernel and accuracy settings."""

    def _open(self, model: Model, plan: Plan | None = None, secret: int | None = None) -> None:
        self._lock, self._gate, self._density = ReadWriteLock(), Gate(), Density(model, secret)
        self._density.planner.plan = plan or Plan()
        self._density.planner.prepare()

    @property
    def _contents(self) -> Contents:
        return self._density.contents

    def _snapshot(self) -> Snapshot:
        return self._lock.read(lambda: self._contents.snapshot())

    def __len__(self) -> int:
        return self._contents.count

    def _describe(self) -> dict[str, Any]:
        value = self._contents.bandwidth.value
        shown = (
            f"{value.item():.4g}"
            if value.size == 1 and value.ndim < 2
            else f"<{'x'.join(map(str, value.shape))} array>"
        )
        fields = {"n": len(self), "d": self.dims, "bandwidth": shown, "kernel": repr(self.kernel)}
        settings = vars(self._density.settings) | {
            name: getattr(self, name) for name in ("bounds", "periodic", "log_scale")
        }
        return fields | {name: repr(value) for name, value in settings.items() if value or name == "eps"}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in self._describe().items())})"

    @property
    def dims(self) -> int:
        """The number of dimensions."""
        return self._contents.dims

    @property
    def bandwidth(self) -> float | np.ndarray:
        """The bandwidth in use: a float, one value for each dimension, or a covariance matrix."""
        return self._contents.bandwidth.public

    @property
    def kernel(self) -> str:
        """The kernel's name, or ``"callable"``."""
        return self._density.kernel.name

    @property
    def eps(self) -> float:
        """The relative error allowed."""
        return self._density.settings.eps

    @property
    def delta(self) -> float:
        """The probability allowed for a larger error."""
        return self._density.settings.delta

    @property
    def min_density(self) -> float:
        """The mean kernel value below which the error allowed stops shrinking."""
        return self._density.settings.min_density

    @property
    def method(self) -> str:
        """The method that was asked for. `explain` tells which one answers."""
        return self._density.settings.method

    @property
    def window(self) -> int | None:
        """The most points that are kept."""
        return self._density.settings.window

    @property
    def bounds(self) -> Any:
        """``(low, high)`` when d is 1, or else a pair for each column. None is an open side, or no bounds at all."""
        if (domain := self._density.domain) is None or not np.isfinite(domain[:2]).any():
            return None
        pairs = [
            tuple(end if math.isfinite(end) else None for end in pair) for pair in np.transpose(domain[:2]).tolist()
        ]
        return pairs[0] if self.dims == 1 else tuple(pairs)

    def _columns_where(self, field: str) -> Any:
        if (domain := self._density.domain) is None or not (mask := getattr(domain, field)).any():
            return None
        return bool(mask.all()) or tuple(itertools.compress(self._density.columns or range(self.dims), mask))

    @property
    def periodic(self) -> Any:
        """The columns that wrap at their bounds: True for all, or None."""
        return self._columns_where("periodic")

    @property
    def log_scale(self) -> Any:
        """The columns that are smoothed in their natural log: True for all, or None."""
        return self._columns_where("log_scale")

    @property
    def nbytes(self) -> int:
        """Bytes held by the points and the indexes built so far."""
        return self._lock.read(lambda: self._density.nbytes)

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
        contents, asked = self._density.contents, name == "Q"
        return as_points(
            value, name, contents.dims, np.float64 if asked else contents.dtype, self._density.columns, asked
        )

    def _change(self, edit: Callable[..., Change | None], *arguments: Any) -> bool:
        """End the handles, and apply a method of `Contents`. The caller holds the write lock."""
        density = self._density
        if not self._gate.has_handles:
            return density.apply(edit, *arguments)
        version = density.contents.version
        self._gate.shut()
        try:
            return density.apply(edit, *arguments)
        except BaseException:
            if density.contents.version == version:
                self._gate.reopen()
            raise

    def _insert(self, points: Any, weights: Any) -> Any:
        contents = self._density.contents
        first = contents.next_id
        if weights is None and contents.is_ready(points) and self._change(Contents.insert_one, points):
            return first
        rows, shape = self._as_points(points, "points")
        ids = first + np.arange(len(rows), dtype=np.int64)
        self._change(Contents.insert, ids, rows, as_weights(weights, len(rows)))
        return ids if shape else first

    def _update(self, ids: Any, points: Any) -> None:
        contents = self._density.contents
        if (
            type(ids) in (int, np.int64)
            and contents.is_ready(points)
            and (place := contents.ledger.place_of(int(ids))) >= 0
        ):
            self._change(Contents.update_one, place, points)
            return
        wanted, rows = as_ids(ids)[0], self._as_points(points, "points")[0]
        require_one_each(wanted, rows)
        self._change(Contents.update, wanted, rows)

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
        return self._lock.write(self._insert, points, weights)

    def update(self, ids: ArrayLike, points: ArrayLike) -> None:
        """Replace points, keeping their ids and weights.

        Parameters
        ----------
        ids : int or array of int
        points : array-like of shape (m, d), or one point

        Examples
        --------
        >>> import dkde
        >>> kde = dkde.DynamicKDE([[0, 0], [5, 5]], 1.0)
        >>> kde.update(1, [0, 0])
        >>> kde.query([0, 0])
        1.0
        """
        self._lock.write(self._update, ids, points)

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
        self._lock.write(self._change, Contents.delete, as_ids(ids)[0])

    def set_params(
        self,
        *,
        bandwidth: ArrayLike | str | None = None,
        kernel: str | Callable[[np.ndarray], Any] | None = None,
        eps: float | None = None,
        delta: float | None = None,
        min_density: float | None = None,
    ) -> Self:
        """Change settings. An index is kept unless the bandwidth changes shape or moves far.

        Parameters
        ----------
        bandwidth, kernel, eps, delta, min_density : optional
            As in the constructor. A bandwidth rule is applied to the points stored now.

        Returns
        -------
        self

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0, 1.0], 1.0).set_params(kernel="tophat", bandwidth=0.5).query(0.1)
        0.5
        """
        accuracy: dict[str, Any] = {"eps": eps, "delta": delta, "min_density": min_density}
        new_kernel = None if kernel is None else as_kernel(kernel)

        def apply() -> None:
            model = self._density.model()
            settings = dataclasses.replace(model.settings, **{k: v for k, v in accuracy.items() if v is not None})
            model = model._replace(kernel=new_kernel or model.kernel, settings=settings)
            if bandwidth is not None:
                model = model._replace(
                    bandwidth=choose_bandwidth(bandwidth, model.snapshot, model.kernel, model.columns, model.domain)
                )
            density = Density(model, old=self._density)
            density.planner.prepare()
            self._gate.shut()
            self._density = density

        self._lock.write(apply)
        return self

    def _log_values(self, Q: Any, normalised: bool, progress: bool) -> Any:
        """Return log mean kernel values, or log densities. The caller holds the read lock."""
        density, row = self._density, None
        contents, offset = density.contents, density.log_normaliser if normalised else 0.0
        if contents.dims == 1:
            row = np.array([Q]) if isinstance(Q, float) and density.domain is None else None
        elif type(Q) is np.ndarray and Q.shape == (contents.dims,) and Q.dtype in PLAIN:
            row = Q.astype(np.float64) if contents.points is contents.rows else None
        # One ready point skips the checks: the engine answers NaN to a bad one, which is then refused below.
        if row is not None and contents.total and not math.isnan(log_sum := density.planner.one(row)):
            return min(log_sum - contents.log_total, 0.0) - offset
        queries, shape = self._as_points(Q, "Q")
        if not shape and density.domain is None:
            return min(density.log_sum(queries[0]) - contents.log_total, 0.0) - offset
        with progress_bar(progress, len(queries)) as report:
            logs = log_densities(density, queries, normalised, report)
        return logs.reshape(shape) if shape else float(logs[0])

    def query(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the weighted mean kernel value, which lies in [0, 1] unless a domain folds it.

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
        return self._lock.read(lambda: leave_one_out(self._density, progress))

    def gradient(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the gradient of `logpdf`.

        For the Gaussian and exponential kernels it comes from the sample behind the density. Its root-mean-square
        error is then about ``eps / sqrt(2 * log(2 / delta))`` times the spread of the points' own gradients, which is
        measured and not proved. With other kernels, or ``eps=0``, it is exact. It ignores `min_density`, and is zero
        outside the support.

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
            slopes = self._lock.read(lambda: folded_gradients(self._density, queries, report))
        return slopes.reshape(*shape, self.dims)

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
        queries, shape = self._as_points(Q, "Q")
        return self._lock.read(lambda: explain(self._density, queries, shape))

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
        return self._lock.read(lambda: draw(self._density, count, rng))

    def handle(self) -> Any:
        """Return a handle for `dkde.jit`. It stops working when the estimator changes; take a new one then.

        Examples
        --------
        >>> import dkde, dkde.jit, numpy as np
        >>> dkde.jit.query(dkde.DynamicKDE([[0.0, 0.0]], 1.0).handle(), np.zeros(2))
        1.0
        """
        return self._lock.read(lambda: new_handle(self._density, self._gate))

    def __getstate__(self) -> Arrays:
        def members() -> Arrays:
            with self._density.planner.building:
                return encode(self._density.model(), self._density.planner.plan)

        return self._lock.read(members)

    def __setstate__(self, members: Arrays) -> None:
        with archive.reporting_damage("the pickle"):
            self._open(*decode(members, "the pickle"))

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
