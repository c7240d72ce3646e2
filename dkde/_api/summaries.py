"""The public calls that describe a whole density: draws, grids, plots, tails, levels and peaks."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._core.estimate import Estimate
from .._data.inputs import shaped
from .._engine.store import MAX_POINTS
from .._options.checks import Seed, as_count, as_generator
from .._plots.drawing import draw
from .._plots.look import as_look
from .._summaries import peaks, tails
from .._summaries.grids import Grid, make_grid
from .._summaries.intervals import intervals
from .._summaries.levels import log_levels
from .._summaries.source import Source, densities_from
from .arguments import as_shares
from .locks import ReadWriteLock

if TYPE_CHECKING:
    from matplotlib.axes import Axes

E = TypeVar("E", bound=Estimate)
T = TypeVar("T")


class SummaryMethods(Generic[E]):
    """The part of `Estimator` that hands its estimate to `_summaries/` and `_plots/`."""

    _estimate: E
    _lock: ReadWriteLock

    @abstractmethod
    def _as_points(self, value: ArrayLike, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
        """Check queries, and return them as (m, d) points, with the answers' shape."""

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
        values, shape = self._as_points(Q, "Q") if self._estimate.dims == 1 else (np.empty((0, 1)), ())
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
