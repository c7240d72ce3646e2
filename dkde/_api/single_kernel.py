"""The public calls that need one kernel and one bandwidth for all the points."""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core import slices, thresholds
from .._core.density import Density
from .._core.model import Model
from .._core.planner import Plan
from .._core.single import SingleEstimate
from .._core.values import average, kernel_sum
from .._data.inputs import as_log_levels, as_points, as_values, shaped
from .._data.tables import column_numbers
from .._options.checks import as_count, as_number
from .._options.hints import ColumnChoice, KernelLike
from .._options.kernels import as_kernel
from .._saving.archive import Arrays
from .._saving.formats import Saved, encode
from .._summaries.source import exponential
from .arguments import choose_bandwidth
from .estimator import Estimator
from .explanation import Explanation, explain
from .handles import Handles
from .progress import progress_bar


class SingleKernelEstimator(Estimator[SingleEstimate]):
    """An estimator whose points all have the same kernel."""

    def _start(self, model: Model, plan: Plan | None = None, secret: int | None = None) -> None:
        density = Density(model, secret)
        if plan is not None:
            density.planner.plan = plan
        if model.settings.method != "auto":
            density.planner.prepare()
        self._open(SingleEstimate(density, model.fade))

    @property
    def _density(self) -> Density:
        return self._estimate.density

    def _members(self) -> Arrays:
        return encode(self._estimate.model(), self._density.plan)

    def _restore(self, saved: Saved) -> None:
        self._start(saved.model, saved.plan)

    def _score_and_insert(self, points: ArrayLike, weights: ArrayLike | None) -> Any:
        _ = self._estimate.density.log_normaliser  # refuses a kernel that has no integral, before anything changes
        return Estimator._score_and_insert(self, points, weights)

    def _describe(self) -> dict[str, Any]:
        value = self._density.bandwidth.value
        is_number = value.size == 1 and value.ndim < 2
        shown = f"{value.item():.4g}" if is_number else f"<{'x'.join(map(str, value.shape))} array>"
        return {"n": len(self), "d": self.dims, "bandwidth": shown, "kernel": repr(self.kernel)} | super()._describe()

    @property
    def bandwidth(self) -> float | np.ndarray:
        """The bandwidth in use: a float, one value for each dimension, or a covariance matrix."""
        return self._density.bandwidth.public

    @property
    def kernel(self) -> str:
        """The kernel's name, or ``"callable"``."""
        return self._density.kernel.name

    @property
    def min_density(self) -> float:
        """The mean kernel value below which the error allowed stops shrinking."""
        return self._density.settings.min_density

    @property
    def method(self) -> str:
        """The method that was asked for. `explain` tells which one answers."""
        return self._density.settings.method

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

    def below(self, Q: ArrayLike, level: ArrayLike, log: bool = False, *, progress: bool = False) -> Any:
        """Tell whether the density at each query is under a level, which is often far faster than working it out.

        With probability ``1 - delta``, an answer is right unless the level is within `eps` of the density.
        `min_density` does not apply. The gain is largest when few queries are below the level.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (..., d), or one point
        level : float, or array-like of shape (m,) or (...)
            A value of `pdf`: one for all the queries, or one for each.
        log : bool, default False
            Whether `level` is a value of `logpdf` instead. Use this in many dimensions, where `pdf` can underflow.
        progress : bool, default False

        Returns
        -------
        ndarray of bool, of shape (m,) or (...); or bool

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0, 0.1, 0.2], 1.0).below([0.0, 5.0], 0.01)
        array([False,  True])
        """
        return self._lock.read(self._below, Q, level, bool(log), progress)

    def _below(self, Q: ArrayLike, level: ArrayLike, is_log: bool, progress: bool) -> Any:
        estimate = self._estimate
        is_one = isinstance(Q, float) if estimate.dims == 1 else type(Q) is np.ndarray and Q.shape == (estimate.dims,)
        is_quick = is_one and not estimate.settings.min_density and estimate.density.planner.is_quick_alone()
        if is_quick and isinstance(level, float) and level > (-math.inf if is_log else 0):
            return bool(self._log_values(Q, True, progress) < (level if is_log else math.log(level)))
        queries, shape = self._as_points(Q, "Q", may_be_single=True)
        log_levels = as_log_levels(level, shape, is_log)
        with progress_bar(progress, len(queries)) as report:
            return shaped(thresholds.below(estimate, queries, log_levels, report), shape)

    def rarest(self, k: int, *, progress: bool = False) -> np.ndarray:
        """Return the ids of the k stored points with the lowest `leave_one_out`, rarest first.

        The densities have the usual error, so two points that are each within `eps` of one value may change places.
        `min_density` does not apply. For a small k this is far faster than `leave_one_out`, since most points are soon
        seen not to be rare.

        Parameters
        ----------
        k : int
            If there are fewer points than this, all of them are returned.
        progress : bool, default False

        Returns
        -------
        ndarray of int, of shape (k,)

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0, 0.1, 50.0, 0.2, -7.0], 1.0).rarest(2)
        array([2, 4])
        """
        count = as_count(k, "k", 0, sys.maxsize)
        with progress_bar(progress, len(self), "point") as report:
            return self._lock.read(lambda: thresholds.rarest(self._estimate, count, report))

    def _with_values(self, job: Callable[..., np.ndarray], Q: ArrayLike, values: ArrayLike, progress: bool) -> Any:
        """Check the arguments of a sum with values, and call ``job(estimate, queries, values, report)``."""
        queries, shape = self._as_points(Q, "Q")
        rows, row_shape = as_values(values)

        def work() -> np.ndarray:
            if len(rows) != len(self):
                raise ValueError(
                    f"values has {len(rows)} rows for {len(self)} stored points; one for each, in the order of `ids`, "
                    "is accepted"
                )
            return job(self._estimate, queries, rows, report)

        with progress_bar(progress, len(queries)) as report:
            return shaped(self._lock.read(work), shape + row_shape)

    def kernel_sum(self, Q: ArrayLike, values: ArrayLike, *, progress: bool = False) -> Any:
        """Return the sum over the points of weight times kernel value times value.

        With probability ``1 - delta``, each column errs by at most `eps` times its largest absolute value times the
        same sum without values. So where values cancel, the error can be larger than the result. The kernel is 1 at a
        distance of 0, as in `query`, and `min_density` does not apply.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (..., d), or one point
        values : array-like of shape (n,) or (n, k)
            A row for each stored point, in the order of `ids`, of either sign. They are not kept.
            If they are computed from earlier answers, the bound needs `RobustKDE` or ``eps=0``.
        progress : bool, default False

        Returns
        -------
        ndarray of shape (m,) or (m, k), or float

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0, 1.0], 1.0, kernel="linear").kernel_sum([0.25, 5.0], [4.0, -8.0]).round(6)
        array([1., 0.])
        """
        return self._with_values(kernel_sum, Q, values, progress)

    def average(self, Q: ArrayLike, values: ArrayLike, *, progress: bool = False) -> Any:
        """Return the mean of the values, in which each point counts by its weight times its kernel value.

        This is the Nadaraya-Watson estimate. With probability ``1 - delta``, each column errs by at most `eps` times
        the range of its values. It stays right far from the points, where the sums underflow, and `min_density` does
        not apply.

        Parameters
        ----------
        Q : array-like of shape (m, d) or (..., d), or one point
        values : array-like of shape (n,) or (n, k)
            A row for each stored point, in the order of `ids`, of either sign. They are not kept.
            If they are computed from earlier answers, the bound needs `RobustKDE` or ``eps=0``.
        progress : bool, default False

        Returns
        -------
        ndarray of shape (m,) or (m, k), or float
            NaN outside the bounds, and where a compact kernel reaches no point.

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0, 1.0], 1.0).average([0.5, 1000.0], [10.0, 20.0]).round(6)
        array([15., 20.])
        """
        return self._with_values(average, Q, values, progress)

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

    def handle(self) -> Any:
        """Return a handle through which `dkde.jit` queries and changes this estimator from compiled code.

        It stops working after a change that it did not make itself; take a new one then.

        Examples
        --------
        >>> import dkde, dkde.jit, numpy as np
        >>> dkde.jit.query(dkde.DynamicKDE([[0.0, 0.0]], 1.0).handle(), np.zeros(2))
        1.0
        """

        def take() -> Any:
            self._handles = self._handles or Handles(self._lock)
            return self._handles.new(self)

        return self._lock.write(take)

    def decay(self, factor: float) -> None:
        """Multiply every present weight by a factor, in constant time, so that later points count for more.

        It may be called for ever. A weight that ends up under 1e-150 of the largest, or under 1e-308, may count as 0.
        Its point keeps its id.

        Parameters
        ----------
        factor : float
            From 0 to 1. ``0.5 ** (elapsed / half_life)`` forgets by the clock.

        Examples
        --------
        >>> import dkde
        >>> kde = dkde.DynamicKDE([0.0], 1.0, kernel="tophat")
        >>> kde.decay(0.25)
        >>> kde.insert(9.0), round(kde.query(9.0), 3)
        (1, 0.8)
        """
        checked = as_number(factor, "factor", 0, math.nextafter(1, 2))
        self._lock.write(self._change, lambda: self._estimate.decay(checked))

    def set_params(
        self,
        *,
        bandwidth: ArrayLike | str | None = None,
        kernel: KernelLike | None = None,
        eps: float | None = None,
        delta: float | None = None,
        min_density: float | None = None,
    ) -> Self:
        """Change settings. What has been built is kept where it still suits them.

        The index ``"cells"`` is kept if the bandwidth keeps its shape and moves by up to about a factor of 4. Any new
        bandwidth rebuilds ``"lsh"`` and ``"grid"``, and moving to or from ``eps=0`` rebuilds everything.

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
            model = self._estimate.model()
            settings = dataclasses.replace(model.settings, **{k: v for k, v in accuracy.items() if v is not None})
            model = model._replace(kernel=new_kernel or model.kernel, settings=settings)
            if bandwidth is not None:
                model = model._replace(
                    bandwidth=choose_bandwidth(bandwidth, model.snapshot, model.kernel, model.columns, model.domain)
                )
            density = Density(model, old=self._density)
            density.planner.prepare()
            self._change(setattr, self, "_estimate", SingleEstimate(density, model.fade))

        self._lock.write(apply)
        return self

    def _derive(self, edit: Callable[[Model], Model]) -> Self:
        def model() -> Model:
            self._estimate.stored.require_points()
            return self._estimate.model()

        other = object.__new__(type(self))
        other._start(edit(self._lock.read(model)))
        return other

    def marginal(self, columns: ColumnChoice) -> Self:
        """Return a new estimator over some columns, for the Gaussian kernel. It has no window or `min_density`.

        Its method is ``"auto"``, and a `RobustKDE` gets the strategy ``"resample"``.

        Parameters
        ----------
        columns : int, name, or a list of them

        Returns
        -------
        An estimator of this class

        Examples
        --------
        >>> import dkde
        >>> round(dkde.DynamicKDE([[0.0, 5.0]], 1.0).marginal(1).pdf(5.0), 3)
        0.399
        """
        kept = column_numbers(columns, self._density.columns, self.dims, "columns")
        return self._derive(lambda model: slices.marginal(model, kept))

    def conditional(self, given: Mapping[Hashable, float]) -> Self:
        """Return a new estimator over the other columns, given some columns' values. It is otherwise as `marginal`.

        A point whose kernel at the given values is under 1e-308 of the largest gets no weight. So the result is right
        only down to that share of its peak, which matters only to `logpdf` in a far tail. A matrix bandwidth together
        with bounds is refused.

        Parameters
        ----------
        given : dict
            From a column's number or name to its value.

        Returns
        -------
        An estimator of this class

        Examples
        --------
        >>> import dkde
        >>> round(dkde.DynamicKDE([[0.0, 0.0], [9.0, 4.0]], 1.0).conditional({0: 9.0}).quantile(0.5), 3)
        4.0
        """
        if not hasattr(given, "keys") or not len(given):
            raise ValueError(f"given is {given!r}; a dict from one column or more to its value is accepted")
        columns = column_numbers(list(given.keys()), self._density.columns, self.dims, "given")
        values = as_points([[value for _, value in given.items()]], "given", len(columns), np.float64)[0][0]
        return self._derive(lambda model: slices.conditional(model, columns, values))
