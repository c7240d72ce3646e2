"""`gaussian_kde`."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.inputs import as_data, as_real, as_weights
from .._options.bandwidth import is_singular
from .._options.checks import Seed, draw_key
from .._options.extras import needing_extra
from .._options.settings import Settings
from ..dynamic import DynamicKDE

with needing_extra("scipy", "dkde.gaussian_kde"):
    from scipy import linalg, spatial, special, stats

# A tiny job has at most this many values in all its pairs.
_TINY_JOB = 400_000
# They all lie within so many bandwidths of one point.
_NEAR = 1e3


class gaussian_kde(stats.gaussian_kde):
    """A drop-in for ``scipy.stats.gaussian_kde``. docs/migrating.md lists the differences.

    Parameters
    ----------
    dataset : array-like of shape (d, n), or (n,)
        Copied.
    bw_method : "scott", "silverman", float or callable, optional
    weights : array-like of shape (n,), optional
    eps : float, default 0
        The relative error allowed, with probability ``1 - delta``. 0 is exact.
    delta : float, default 0.05
    seed : int or numpy.random.Generator, optional
        Seeds the estimator when ``eps > 0``.

    Examples
    --------
    >>> from dkde import gaussian_kde
    >>> gaussian_kde([0.0, 1.0, 3.0]).logpdf(100).round(5)
    array([-3131.07469])
    """

    # Defaults for subclasses that never call __init__, which SciPy allows.
    _accuracy: dict[str, Any] = {"eps": 0.0, "seed": 0}  # noqa: RUF012
    _built: tuple[Any, Any, Any, DynamicKDE] | None = None

    def __init__(
        self,
        dataset: ArrayLike,
        bw_method: Any = None,
        weights: ArrayLike | None = None,
        *,
        eps: float = 0.0,
        delta: float = 0.05,
        seed: Seed = None,
    ) -> None:
        if (type(eps), eps, delta) != (float, 0.0, 0.05) and not Settings(eps, delta, 0.0, "auto", None).exact:
            self._accuracy = {"eps": eps, "delta": delta, "seed": draw_key(seed)}
        dataset = np.array(as_real(dataset, "dataset"), ndmin=2)
        if dataset.size > 1:
            as_data(dataset.T, "dataset")
        if weights is not None:
            weights = np.atleast_1d(as_real(weights, "weights"))
            if weights.shape == dataset.shape[1:] and not np.any(as_weights(weights, len(weights))):
                raise ValueError("weights are all zero; at least one must be positive")
        if dataset.ndim == 2 and 1 < dataset.shape[1] >= len(dataset):
            _require_spread(dataset, weights)
        super().__init__(dataset, bw_method, weights)

    def _centred_covariance(self) -> np.ndarray:
        """Return the data's covariance. SciPy's mean rounds by a share of the data's size, and this by its spread."""
        centred = np.subtract(self.dataset, self.dataset[:, [self.weights.argmax()]], dtype=np.float64, order="C")
        centred -= (centred @ self.weights / self.weights.sum())[:, None]
        shares = self.weights / self.weights.sum()
        return (centred * shares) @ centred.T / (1 - shares @ shares)

    def _compute_covariance(self) -> None:
        if not hasattr(self, "_data_cho_cov"):  # where SciPy keeps them
            self._data_covariance = self._centred_covariance()
            self._data_cho_cov = linalg.cholesky(self._data_covariance, lower=True)
        super()._compute_covariance()
        if is_singular(np.asarray(self.covariance, np.float64)):
            raise np.linalg.LinAlgError("the covariance of the data is singular")

    @property
    def inv_cov(self) -> np.ndarray:
        """The inverse of the kernel's covariance, taken afresh from `dataset` as in SciPy."""
        self.factor = self.covariance_factor()
        self._data_covariance = self._centred_covariance()
        return linalg.inv(self._data_covariance) / self.factor**2

    def set_bandwidth(self, bw_method: Any = None) -> None:
        """Choose the bandwidth factor, as in SciPy. A refused value changes nothing."""
        before = dict(self.__dict__)
        try:
            if np.isscalar(bw_method) and not isinstance(bw_method, str):  # SciPy's own lambdas cannot be pickled
                self._bw_method = "use constant"
                self.covariance_factor = functools.partial(_constant, bw_method)
                bw_method = None
            super().set_bandwidth(bw_method)
        except BaseException:
            self.__dict__ = before
            raise

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in self.__dict__.items() if name != "_built"}
        if getattr(state.get("covariance_factor"), "__name__", "") == "<lambda>":  # keep the factor that it gave
            state |= {"_bw_method": "use constant", "covariance_factor": functools.partial(_constant, self.factor)}
        return state

    def _estimator(self) -> DynamicKDE:
        built = self._built
        if (
            built is None
            or built[0] is not self.dataset
            or built[1] is not self.weights
            or (built[2] != self.covariance).any()
        ):
            weights = self.weights if (self.weights != self.weights[0]).any() else None
            kde = DynamicKDE(self.dataset.T, self.covariance, weights=weights, **self._accuracy)
            built = self._built = self.dataset, self.weights, self.covariance.copy(), kde
        return built[3]

    def _apply(self, function: Callable[[DynamicKDE, np.ndarray], Any], points: ArrayLike) -> np.ndarray:
        points = np.atleast_2d(as_real(points, "points"))
        if points.shape == (1, self.d):
            points = points.T
        if len(points) != self.d:
            raise ValueError(f"points have dimension {len(points)}, dataset has dimension {self.d}")
        values = tiny_job_pdf(self, points) if function is DynamicKDE.pdf else None
        if values is None:
            values = function(self._estimator(), points[:, 0] if points.shape[1] == 1 else points.T)
        return np.array(
            values, np.common_type(self.covariance, points + 0.0 if points.dtype == bool else points), ndmin=1
        )

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """Return the density at points of shape (d, m), or at one point."""
        return self._apply(DynamicKDE.pdf, points)

    __call__ = evaluate

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """Return the log density at points of shape (d, m), or at one point."""
        return self._apply(DynamicKDE.logpdf, x)

    def integrate_box_1d(self, low: float, high: float) -> float:
        """Return the integral between two bounds, with its digits in either tail."""
        if self.d != 1:
            raise ValueError("integrate_box_1d() only handles 1D pdfs")
        start, stop = (np.ravel((bound - self.dataset) / np.sqrt(self.covariance)) for bound in (low, high))
        side = np.where(start > -stop, -1.0, 1.0)  # the lower tail of a normal keeps its digits, so mirror the upper
        return self.weights @ (side * (special.ndtr(side * stop) - special.ndtr(side * start)))

    def integrate_box(self, low_bounds: ArrayLike, high_bounds: ArrayLike, *args: Any, **kwargs: Any) -> float:
        """Return the integral over a box. In two dimensions or more this is SciPy's, with its absolute error."""
        if self.d == 1 and np.size(low_bounds) == np.size(high_bounds) == 1:
            return self.integrate_box_1d(np.ravel(low_bounds)[0], np.ravel(high_bounds)[0])
        return super().integrate_box(low_bounds, high_bounds, *args, **kwargs)

    def integrate_kde(self, other: Any) -> float:
        """Return the integral of the product of this density and another, exactly."""
        if other.d != self.d:
            raise ValueError("KDEs are not the same dimensionality")
        widened = DynamicKDE(self.dataset.T, self.covariance + other.covariance, weights=self.weights, eps=0, seed=0)
        return other.weights @ widened.pdf(other.dataset.T)

    def marginal(self, dimensions: ArrayLike) -> gaussian_kde:
        """Return the marginal density over some dimensions, with the same accuracy."""
        plain = super().marginal(dimensions)
        return gaussian_kde(plain.dataset, plain.factor, plain.weights, **self._accuracy)


gaussian_kde.integrate_box.__signature__ = inspect.signature(stats.gaussian_kde.integrate_box)  # type: ignore[attr-defined]


def tiny_job_pdf(kde: Any, points: np.ndarray) -> np.ndarray | None:
    """Return the density at (d, m) points, if that is over before an estimator would be made and is just as exact."""
    if points.ndim != 2 or not 0 < points.shape[1] * kde.dataset.size <= _TINY_JOB:
        return None
    colouring = np.linalg.cholesky(np.asarray(kde.covariance, np.float64))
    origin = kde.dataset[:, :1].astype(np.float64)
    with np.errstate(all="ignore"):
        offsets = np.subtract(np.concatenate([kde.dataset, points], axis=1), origin, order="C")
        rows = offsets.T @ np.linalg.inv(colouring).T
        log_height = -np.log(colouring.diagonal() * math.sqrt(2 * math.pi)).sum()
        if not (np.abs(rows).max() < _NEAR and abs(log_height) < 500):
            return None
        terms = spatial.distance.cdist(rows[kde.dataset.shape[1] :], rows[: kde.dataset.shape[1]], "sqeuclidean")
        terms *= -0.5
        terms += log_height
        return np.exp(terms, out=terms) @ (kde.weights / kde.weights.sum())


def _require_spread(dataset: np.ndarray, weights: Any) -> None:
    """Refuse a constant variable, whose variance would be nothing but rounding."""
    counted = dataset[:, weights > 0] if np.shape(weights) == dataset.shape[1:] else dataset
    if counted.shape[1] < 2:
        raise np.linalg.LinAlgError("weights are positive for only one point; a covariance needs at least two")
    constant = np.flatnonzero((counted == counted[:, :1]).all(1))
    if len(constant):
        raise np.linalg.LinAlgError(
            f"The data appears to lie in a lower-dimensional subspace: column {constant[0]} (row {constant[0]} of "
            "dataset) has no spread. Use DynamicKDE with a numeric bandwidth"
        )


def _constant(value: Any) -> Any:
    return value


gaussian_kde.__module__ = "dkde"  # so that pickles name the public path
