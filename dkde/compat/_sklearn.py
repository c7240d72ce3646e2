"""`KernelDensity`."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._options.bandwidth import resolve
from .._options.checks import warn
from .._options.extras import needing_extra
from .._options.kernels import NamedKernel, as_kernel, draw_offsets, log_normaliser
from ..dynamic import DynamicKDE
from ._metrics import METRICS, as_metric, metric_log_densities

with needing_extra("sklearn", "dkde.KernelDensity"):
    from sklearn.base import BaseEstimator
    from sklearn.neighbors import KDTree
    from sklearn.neighbors import KernelDensity as Original
    from sklearn.utils import check_random_state
    from sklearn.utils._param_validation import Interval, StrOptions
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

# An `rtol` of 1 or more would allow an answer of zero.
_LARGEST_EPS = 0.9
_DTYPES = [np.float64, np.float32]


class KernelDensity(BaseEstimator):
    """A drop-in for ``sklearn.neighbors.KernelDensity``. docs/migrating.md lists the differences.

    Parameters
    ----------
    bandwidth : float, "scott" or "silverman", default 1.0
        As in scikit-learn, the rules ignore the scale of the data.
    algorithm, breadth_first, leaf_size
        Checked, and otherwise unused.
    kernel : str, default "gaussian"
        ``"gaussian"``, ``"tophat"``, ``"epanechnikov"``, ``"exponential"``, ``"linear"`` or ``"cosine"``.
    metric : str, default "euclidean"
        Also ``"haversine"``, ``"seuclidean"`` and ``"mahalanobis"``; and ``"manhattan"``, ``"chebyshev"`` and
        ``"minkowski"``, which scan every point.
    atol : float, default 0
        Absolute error allowed in the density. It saves work only together with `rtol`.
    rtol : float, default 0
        Relative error allowed, with probability ``1 - delta``. 0 is exact, and a value over 0.9 counts as 0.9.
    metric_params : dict, optional
    delta : float, default 0.05
    random_state : int, RandomState or None, default None
        Seeds the estimator when ``rtol > 0``.

    Attributes
    ----------
    bandwidth_ : float
        As in scikit-learn, a value that is assigned to it takes effect without a new `fit`.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only after fitting on columns with text names.

    Examples
    --------
    >>> from dkde import KernelDensity
    >>> KernelDensity(bandwidth=0.5).fit([[0.0], [1.0]]).score_samples([[0.5]]).round(4)
    array([-0.7258])
    """

    _auto_request_sample_weight = True  # as scikit-learn's own estimators do under metadata routing
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **Original._parameter_constraints,
        "metric": [StrOptions(set(METRICS))],
        "delta": [Interval(Real, 0, 1, closed="neither")],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        *,
        bandwidth: float | str = 1.0,
        algorithm: str = "auto",
        kernel: str = "gaussian",
        metric: str = "euclidean",
        atol: float = 0,
        rtol: float = 0,
        breadth_first: bool = True,
        leaf_size: int = 40,
        metric_params: dict[str, Any] | None = None,
        delta: float = 0.05,
        random_state: Any = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.algorithm = algorithm
        self.kernel = kernel
        self.metric = metric
        self.atol = atol
        self.rtol = rtol
        self.breadth_first = breadth_first
        self.leaf_size = leaf_size
        self.metric_params = metric_params
        self.delta = delta
        self.random_state = random_state

    def _check(self, X: ArrayLike, sample_weight: ArrayLike | None, reset: bool) -> tuple[np.ndarray, Any]:
        if np.ma.is_masked(X):
            raise ValueError("X has masked values; only finite numbers are accepted")
        points = validate_data(self, X, dtype=_DTYPES, reset=reset)
        if sample_weight is not None:
            sample_weight = _check_sample_weight(sample_weight, points, dtype=np.float64, ensure_non_negative=True)
        if self.metric == "haversine" and points.shape[1] == 2 and (np.abs(points).max(0) > [4.5, 7]).any():
            warn(
                "metric='haversine' takes (latitude, longitude) in radians, and X looks like degrees; use np.radians(X)"
            )
        return points, sample_weight

    def _live_settings(self, h: float, dims: int) -> dict[str, Any]:
        """Return the settings that take effect without a new `fit`, as they do in scikit-learn."""
        eps = min(self.rtol, _LARGEST_EPS)
        min_density = 0.0
        if eps > 0 and self.atol > 0:
            log_peak = -log_normaliser(as_kernel(self.kernel), resolve(h, dims))
            min_density = math.exp(min(math.log(self.atol / eps) - log_peak, 0))
        return {"kernel": self.kernel, "eps": eps, "delta": self.delta, "min_density": min_density}

    def _fitted(self) -> DynamicKDE:
        check_is_fitted(self, "bandwidth_")
        kde = self._kde
        h = float(self.bandwidth_)
        settings = {"bandwidth": h, **self._live_settings(h, kde.dims)}
        if any(getattr(kde, name) != value for name, value in settings.items()):
            kde.set_params(**settings)
        return kde

    def fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Store a copy of the points, of shape (n_samples, n_features), and return self."""
        self._validate_params()
        if self.algorithm == "kd_tree" and self.metric not in KDTree.valid_metrics:
            raise ValueError(f"invalid metric for KDTree: {self.metric!r}")
        points, weights = self._check(X, sample_weight, reset=True)
        count, dims = points.shape
        metric = as_metric(self.metric, self.metric_params, dims)._replace(
            origin=np.median(points[:64].astype(float), 0)
        )
        rules = {"scott": count, "silverman": count * (dims + 2) / 4}
        h = rules[self.bandwidth] ** (-1 / (dims + 4)) if isinstance(self.bandwidth, str) else self.bandwidth
        seed = int(check_random_state(self.random_state).randint(2**31)) if self.rtol else 0
        self._kde = DynamicKDE(metric.apply(points), h, weights=weights, seed=seed, **self._live_settings(h, dims))
        self._metric = metric
        self.bandwidth_ = h
        return self

    def partial_fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Add points, and return self. The bandwidth and the dtype of the stored points stay those of the first call.

        Examples
        --------
        >>> from dkde import KernelDensity
        >>> KernelDensity(kernel="tophat").partial_fit([[0.0]]).partial_fit([[9.0]]).score_samples([[9.0]]).round(3)
        array([-1.386])
        """
        if not hasattr(self, "_kde"):
            return self.fit(X, y, sample_weight)
        points, weights = self._check(X, sample_weight, reset=False)
        self._kde.insert(self._metric.apply(points), weights)
        return self

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return the log density at each row."""
        kde = self._fitted()
        queries = self._metric.apply(self._check(X, None, reset=False)[0])
        return metric_log_densities(kde, self._metric.power, queries)

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Return the sum of the log densities."""
        return np.sum(self.score_samples(X))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draw (n_samples, n_features) points, for any kernel. As in scikit-learn, the kernel is taken as Euclidean."""
        (points, _, weights, _) = self._fitted()._snapshot()
        rng = check_random_state(random_state)
        ends = np.arange(1.0, len(points) + 1) if weights is None else weights.cumsum()
        centres = points[ends.searchsorted(rng.uniform(0, 1, n_samples) * ends[-1], "right")]
        if self._metric.transform is not None:
            centres = centres @ np.linalg.pinv(self._metric.transform) + self._metric.origin
        return centres + self.bandwidth_ * draw_offsets(NamedKernel(self._kde.kernel), rng, n_samples, points.shape[1])


KernelDensity.__module__ = "dkde"  # so that pickles name the public path
