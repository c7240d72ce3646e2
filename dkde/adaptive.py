"""`AdaptiveKDE`."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._adaptive.blend import Adapted, Blend
from ._adaptive.dependence import dependence_of
from ._adaptive.fitting import fit_shape
from ._adaptive.smoothing import as_smoothing
from ._api.arguments import Data, checked_data
from ._api.estimator import Estimator
from ._api.progress import progress_if_slow
from ._bandwidths.rules import Sample
from ._core import slices
from ._core.model import Model
from ._core.planner import Plan
from ._data.contents import LATEST_IDS
from ._data.tables import column_numbers
from ._options.bandwidth import resolve
from ._options.checks import Seed, draw_key
from ._options.hints import BoundsLike, ColumnChoice
from ._options.kernels import as_kernel
from ._options.settings import Settings
from ._saving.archive import Arrays
from ._saving.formats import Saved, encode


class AdaptiveKDE(Estimator[Blend]):
    """A density that needs no bandwidth, because its kernels change in size and direction from place to place.

    It is a blend of ordinary Gaussian estimates, each shaped to one component of a mixture. The fit allows for skewed
    columns, for rounded and heaped values, and for rows that depend on those before them. It does not depend on the
    seed. Changes take effect at once under the present fit, which is made again when they come to half the number of
    points, or by `refit`. A fit that takes over four seconds says so on standard error. The highest peaks may be small,
    tight knots of points, so use `DynamicKDE` for clusters of a chosen size.

    Each answer is within ``eps`` of the blend's exact sum with probability at least ``1 - delta``, provided that
    neither the query nor any update was chosen from earlier answers. The bound does not cover the fit itself.

    Parameters
    ----------
    data : array-like or DataFrame of shape (n, d), or (n,)
        Two points or more. Copied.
    smoothing : float, default 1
        Larger is smoother, and smaller shows more detail, as with seaborn's ``bw_adjust``. From 0.001, and under 1000.
    weights, eps, delta, window, seed, periodic, log_scale
        As in `DynamicKDE`.
    bounds : optional
        As in `DynamicKDE`. The density keeps its slope at an edge, is 0 outside, and integrates to 1 within 0.5%.

    Examples
    --------
    >>> import dkde, numpy as np
    >>> waits = np.random.default_rng(0).exponential(size=10_000)
    >>> kde = dkde.AdaptiveKDE(waits, bounds=(0, None))
    >>> kde.pdf([-1.0, 0.0, 1.0]).round(1)
    array([0. , 1. , 0.4])
    """

    def __init__(
        self,
        data: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        smoothing: float = 1.0,
        eps: float = 0.1,
        delta: float = 0.05,
        window: int | None = None,
        seed: Seed = None,
        bounds: BoundsLike = None,
        periodic: ColumnChoice = None,
        log_scale: ColumnChoice = None,
    ) -> None:
        settings = Settings(eps, delta, 0.0, "auto", window)
        key = draw_key(seed)
        smoothing = as_smoothing(smoothing)
        checked = checked_data(data, weights, settings.window, (bounds, periodic, log_scale))
        self._start(checked, smoothing, settings, key)

    def _start(self, data: Data, smoothing: float, settings: Settings, key: int) -> None:
        self._open(_fitted(data, smoothing, settings, key))
        self._fitted = len(data.snapshot.points)  # how many points there were at the last fit
        self._changes = 0  # since then

    def _members(self) -> Arrays:
        blend = self._estimate
        return encode(
            blend.model(), Plan(), Adapted(blend.shape, blend.part_set.history(), self._fitted, self._changes)
        )

    def _restore(self, saved: Saved) -> None:
        if saved.adapted is None:
            raise ValueError("it has no shape")
        shape, history, self._fitted, self._changes = saved.adapted
        self._open(Blend(shape, saved.model, history))

    def _describe(self) -> dict[str, Any]:
        shown = {name: value for name, value in super()._describe().items() if name != "method"}
        return shown if self.smoothing == 1 else shown | {"smoothing": self.smoothing}

    @property
    def smoothing(self) -> float:
        """The factor on the kernels' widths."""
        return self._estimate.shape.smoothing

    @property
    def effective_size(self) -> float:
        """How many independent rows the stored points are worth.

        Uneven weights lower it, and so does any dependence of a row on those before it, as in a Markov chain. The order
        of a sorted table does not, nor does that of groups, unless they have only a few dozen rows each or fewer.

        Examples
        --------
        >>> import dkde
        >>> dkde.AdaptiveKDE([1.0, 2.0, 4.0], weights=[1, 1, 2]).effective_size
        2.66...
        """
        return self._lock.read(lambda: self._estimate.memo.get(_effective_size, self._estimate))

    def _after_change(self, count: int) -> None:
        contents = self._contents
        self._changes += count
        if 2 * self._changes >= min(self._fitted, contents.count) and np.count_nonzero(contents.weights) >= 2:
            self._refit()

    def _refit(self) -> None:
        model = self._estimate.model()
        data = Data(model.snapshot, model.domain, model.columns)
        self._estimate = _fitted(data, self.smoothing, model.settings, model.key)
        self._fitted = len(model.snapshot.points)
        self._changes = 0

    def refit(self) -> Self:
        """Fit the shape to the points that are stored now.

        Returns
        -------
        self

        Examples
        --------
        >>> import dkde
        >>> kde = dkde.AdaptiveKDE([0.0, 1.0, 2.0, 3.0, 4.0])
        >>> kde.insert(9.0)
        5
        >>> kde.refit().pdf(1.0) == dkde.AdaptiveKDE(kde.points()).pdf(1.0)
        True
        """
        self._lock.write(self._refit)
        return self

    def set_params(
        self, *, eps: float | None = None, delta: float | None = None, smoothing: float | None = None
    ) -> Self:
        """Change the accuracy or the smoothing. The fit is kept.

        Parameters
        ----------
        eps, delta, smoothing : float, optional

        Returns
        -------
        self

        Examples
        --------
        >>> import dkde
        >>> dkde.AdaptiveKDE([0.0, 1.0]).set_params(eps=0).eps
        0.0
        """

        def apply() -> None:
            model = self._estimate.model()
            new_eps = self.eps if eps is None else eps
            new_delta = self.delta if delta is None else delta
            settings = dataclasses.replace(model.settings, eps=new_eps, delta=new_delta)
            shape = self._estimate.shape
            if smoothing is not None:
                shape = dataclasses.replace(shape, smoothing=as_smoothing(smoothing))
            self._estimate = Blend(shape, model._replace(settings=settings))

        self._lock.write(apply)
        return self

    def marginal(self, columns: ColumnChoice) -> Self:
        """Return a new `AdaptiveKDE` that is fitted to some columns. It has the same smoothing, and no window.

        Parameters
        ----------
        columns : int, name, or a list of them

        Returns
        -------
        AdaptiveKDE

        Examples
        --------
        >>> import dkde
        >>> dkde.AdaptiveKDE([[0.0, 5.0], [1.0, 7.0]]).marginal(1).points()
        array([[5.],
               [7.]])
        """
        kept = column_numbers(columns, self._estimate.columns, self.dims, "columns")
        model = slices.marginal(self._lock.read(lambda: self._estimate.model()), kept)
        other = object.__new__(type(self))
        other._start(Data(model.snapshot, model.domain, model.columns), self.smoothing, model.settings, model.key)
        return other


def _effective_size(blend: Blend) -> float:
    points, _, weights, _ = blend.contents.snapshot()
    if weights is not None:
        points, weights = points[weights > 0], weights[weights > 0]
    return dependence_of(points).effective_size(Sample(points, weights).masses) if len(points) else 0.0


def _fitted(data: Data, smoothing: float, settings: Settings, key: int) -> Blend:
    """Fit a shape to some points, and return their blend."""
    snapshot, domain, columns = data
    points, ids, weights, next_id = snapshot
    count = len(points) if weights is None else np.count_nonzero(weights)
    if count < 2:
        raise ValueError(f"AdaptiveKDE needs two points or more with a positive weight, and has {count}")
    if ids is LATEST_IDS:
        snapshot = snapshot._replace(ids=np.arange(next_id - len(points), next_id))
    free = domain.checked_free(points, "data")
    with progress_if_slow(f"dkde: fitting {len(points):,} points") as tick:
        shape = dataclasses.replace(fit_shape(free, weights, domain, tick), smoothing=smoothing)
        # The model's bandwidth only limits how far out a point may lie. That must not depend on the transforms.
        scales = [shape.transforms[j].scale if j in shape.transforms else 1.0 for j in range(free.shape[1])]
        bandwidth = resolve(shape.common_bandwidth * scales, free.shape[1])
        return Blend(
            shape, Model(snapshot, bandwidth, as_kernel("gaussian"), settings, key, domain, columns), tick=tick
        )
