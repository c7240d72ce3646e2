"""`DynamicKDE`."""

from __future__ import annotations

from numpy.typing import ArrayLike

from ._api.arguments import new_model
from ._api.single_kernel import SingleKernelEstimator
from ._methods import as_method
from ._options.checks import Seed, draw_key
from ._options.hints import BoundsLike, ColumnChoice, KernelLike
from ._options.settings import Settings


class DynamicKDE(SingleKernelEstimator):
    """A kernel density estimate over a changing set of points.

    For any data, `query` is within ``eps * max(exact, min_density)`` of the exact mean kernel value with probability
    at least ``1 - delta``, and `pdf` has the same relative error. This needs queries and updates that are not chosen
    from earlier answers. If they are, as when a score decides which points are kept, use `RobustKDE` or ``eps=0``.

    A query takes sublinear time on a large set that forms clusters or lies near a space of few dimensions. That is
    measured and not proved, and the worst case is a scan of all the points.

    Parameters
    ----------
    data : array-like or DataFrame of shape (n, d), or (n,)
        Copied. float32 stays float32, and anything else becomes float64. With a numeric bandwidth, n may be 0.
    bandwidth : float, array-like or str, default "scott"
        One value, one for each dimension, a (d, d) covariance matrix, or a rule. ``"auto"`` follows the data's shape
        and is the one to use. ``"scott"`` and ``"silverman"`` see only its spread, and ``"cv"`` is the multiple of
        Scott's with the best leave-one-out likelihood. ``"shared"`` is one number, for columns that share a unit, such
        as embeddings. Updates do not move it.
    kernel : str or callable, default "gaussian"
        ``"gaussian"``, ``"exponential"``, ``"epanechnikov"``, ``"linear"``, ``"cosine"``, ``"tophat"``, or a
        vectorised function of t = distance / bandwidth that falls from 1 and never rises.
    eps : float, default 0.1
        The relative error allowed. 0 is exact, to 1e-10.
    delta : float, default 0.05
        The probability allowed for a larger error.
    weights : array-like of shape (n,), optional
        Not negative.
    min_density : float, default 0
        Below this mean kernel value the error allowed is ``eps * min_density``, which makes far queries cheap.
    method : {"auto", "grid", "cells", "lsh", "scan", "sample"}, default "auto"
        ``"auto"`` chooses among the next four by counted work, and builds one when queries first need it.
        ``"grid"``, for the Gaussian kernel in up to three dimensions, is deterministic and certifies each answer.
        ``"sample"`` is plain random sampling. It has no guarantee: it misses a few points that carry most of a sum,
        such as a near-duplicate of the query.
    window : int, optional
        Keep only this many of the newest points.
    seed : int or numpy.random.Generator, optional
        The same seed and calls give the same answers, up to rounding.
    bounds : optional
        ``(low, high)`` when d is 1; else a pair for each column, or a dict of some. None is an open side. The density
        integrates to 1 inside and is 0 outside, and only points inside may be stored.
    periodic : True or some columns, optional
        These wrap at their two bounds.
    log_scale : True or some columns, optional
        These are smoothed in their natural log, in which their bandwidth is given. All else is in your units.

    Examples
    --------
    >>> import dkde, numpy as np
    >>> points = np.random.default_rng(0).standard_normal((50_000, 3))
    >>> kde = dkde.DynamicKDE(points, bandwidth=0.3, seed=0)
    >>> kde.insert([0.0, 0.0, 0.0])
    50000
    >>> abs(kde.pdf([0.0, 0.0, 0.0]) / (2 * np.pi * 1.09) ** -1.5 - 1) < 0.15
    True
    """

    def __init__(
        self,
        data: ArrayLike,
        bandwidth: ArrayLike | str = "scott",
        *,
        kernel: KernelLike = "gaussian",
        eps: float = 0.1,
        delta: float = 0.05,
        weights: ArrayLike | None = None,
        min_density: float = 0.0,
        method: str = "auto",
        window: int | None = None,
        seed: Seed = None,
        bounds: BoundsLike = None,
        periodic: ColumnChoice = None,
        log_scale: ColumnChoice = None,
    ) -> None:
        settings = Settings(eps, delta, min_density, as_method(method), window)
        self._start(
            new_model(data, bandwidth, kernel, weights, settings, draw_key(seed), (bounds, periodic, log_scale))
        )
