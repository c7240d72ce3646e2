"""`gaussian_kde`."""

from __future__ import annotations

import functools
import inspect
import math
from typing import Any, NamedTuple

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

# A job is tiny if points times queries times dimensions is at most this.
_TINY_JOB = 400_000
# Its points and queries must also lie within this many bandwidths of the first point, or rounding would show.
_NEAR = 1e3


class _Terms(NamedTuple):
    """The arrays that SciPy's own sum reads."""

    dataset: np.ndarray  # (d, n)
    weights: np.ndarray  # (n,); they add up to 1 unless they have been changed
    colouring: np.ndarray  # the lower Cholesky factor of the kernel's covariance


class _Built(NamedTuple):
    """An estimator, and copies of the arrays that it was made from."""

    terms: _Terms
    kde: DynamicKDE
    total: float  # of the weights


class _Watched:
    """An attribute that notes when its array is handed out or replaced, after which it may change at any time.

    Until then a query need not compare all the data with the estimator's copy, which can take longer than the query.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, kde: Any, owner: type | None = None) -> Any:
        if kde is None:
            return self
        if self._name not in vars(kde):
            raise AttributeError(f"'gaussian_kde' object has no attribute {self._name!r}")
        kde._is_data_private = False
        return vars(kde)[self._name]

    def __set__(self, kde: Any, value: Any) -> None:
        kde._is_data_private = False
        vars(kde)[self._name] = value

    def __delete__(self, kde: Any) -> None:
        self.__get__(kde)
        del vars(kde)[self._name]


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

    Attributes
    ----------
    dataset : ndarray of shape (d, n)
        As in SciPy, a change to it counts in later calls. The other attributes are SciPy's too.

    Examples
    --------
    >>> from dkde import gaussian_kde
    >>> gaussian_kde([0.0, 1.0, 3.0]).logpdf(100).round(5)
    array([-3131.07469])
    """

    # Defaults for subclasses that never call __init__, which SciPy allows.
    _accuracy: dict[str, Any] = {"eps": 0.0, "seed": 0}  # noqa: RUF012
    _built: _Built | None = None
    _is_data_private = False  # whether nothing else can hold `dataset` or `weights`

    dataset = _Watched()
    _weights = _Watched()  # where SciPy keeps them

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
        self._is_data_private = type(self) is gaussian_kde and not callable(bw_method)  # else users' code has run

    def _centred_covariance(self) -> np.ndarray:
        """Return the data's covariance. Unlike SciPy's, it stays accurate for data that is far from the origin."""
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
        # SciPy scales the data's factor, which rounds apart from `covariance`, and far tails magnify the difference.
        self.cho_cov = np.linalg.cholesky(np.asarray(self.covariance, np.float64))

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
            self.__dict__ = before | {"_is_data_private": self._is_data_private}
            raise

    def __getstate__(self) -> dict[str, Any]:
        self._is_data_private = False  # a shallow copy shares the arrays
        state = {name: value for name, value in self.__dict__.items() if name not in ("_built", "_is_data_private")}
        if getattr(state.get("covariance_factor"), "__name__", "") == "<lambda>":  # keep the factor that it gave
            state |= {"_bw_method": "use constant", "covariance_factor": functools.partial(_constant, self.factor)}
        return state

    def _terms(self) -> _Terms:
        """Return the current arrays, without marking them as handed out to the user."""
        if hasattr(self, "cho_cov"):
            colouring = np.asarray(self.cho_cov, np.float64)
        else:  # a subclass has set only the covariance
            colouring = np.linalg.cholesky(np.asarray(self.covariance, np.float64))
        if self._is_data_private:
            return _Terms(vars(self)["dataset"], vars(self)["_weights"], colouring)
        return _Terms(np.asarray(self.dataset), np.asarray(self.weights), colouring)

    def _estimator(self) -> DynamicKDE | None:
        """Return an estimator for the arrays as they are now, or None if a change has left them no density."""
        terms = self._terms()
        built = self._built
        compared = slice(-1, None) if self._is_data_private else slice(None)  # only the colouring, or all
        if built is not None and all(map(np.array_equal, built.terms[compared], terms[compared])):
            return built.kde
        if not _is_density(terms):
            return None
        dataset, weights, colouring = terms
        uneven = weights if np.ptp(weights) else None
        kde = DynamicKDE(dataset.T, colouring @ colouring.T, weights=uneven, **self._accuracy)
        self._built = _Built(_Terms(*(array.copy(order="K") for array in terms)), kde, float(weights.sum()))
        return kde

    def _densities(self, points: ArrayLike, as_logs: bool) -> np.ndarray:
        points = np.atleast_2d(as_real(points, "points"))
        if points.shape == (1, self.d):
            points = points.T
        if len(points) != self.d:
            raise ValueError(f"points have dimension {len(points)}, dataset has dimension {self.d}")
        values = None if as_logs else _tiny_job_pdf(self._terms(), points)
        if values is None:
            if (kde := self._estimator()) is None:
                return super().logpdf(points) if as_logs else super().evaluate(points)
            assert self._built
            queries, total = points[:, 0] if points.shape[1] == 1 else points.T, self._built.total
            values = kde.logpdf(queries) + math.log(total) if as_logs else kde.pdf(queries) * total
        return np.array(
            values, np.common_type(self.covariance, points + 0.0 if points.dtype == bool else points), ndmin=1
        )

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """Return the density at points of shape (d, m), or at one point."""
        return self._densities(points, as_logs=False)

    __call__ = evaluate

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """Return the log density at points of shape (d, m), or at one point."""
        return self._densities(x, as_logs=True)

    def integrate_box_1d(self, low: float, high: float) -> float:
        """Return the integral between two bounds, with full relative precision in either tail."""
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
        if not _is_density(self._terms()):
            return super().integrate_kde(other)
        widened = DynamicKDE(self.dataset.T, self.covariance + other.covariance, weights=self.weights, eps=0, seed=0)
        return other.weights @ widened.pdf(other.dataset.T) * self.weights.sum()

    def marginal(self, dimensions: ArrayLike) -> gaussian_kde:
        """Return the marginal density over some dimensions, with the same accuracy."""
        scipy_marginal = super().marginal(dimensions)
        return gaussian_kde(scipy_marginal.dataset, scipy_marginal.factor, scipy_marginal.weights, **self._accuracy)


gaussian_kde.integrate_box.__signature__ = inspect.signature(stats.gaussian_kde.integrate_box)  # type: ignore[attr-defined]


def _is_density(terms: _Terms) -> bool:
    """Tell whether the points are finite, and the weights are not negative and have a finite, positive sum."""
    return bool(0 < terms.weights.sum() < math.inf and terms.weights.min() >= 0 and np.isfinite(terms.dataset).all())


def _tiny_job_pdf(terms: _Terms, points: np.ndarray) -> np.ndarray | None:
    """Return the density at (d, m) points, by a direct sum, or None if an estimator is faster or more exact."""
    dataset, weights, colouring = terms
    if points.ndim != 2 or not 0 < points.shape[1] * dataset.size <= _TINY_JOB:
        return None
    with np.errstate(all="ignore"):
        offsets = np.subtract(np.concatenate([dataset, points], axis=1), dataset[:, :1], dtype=np.float64, order="C")
        rows = offsets.T @ np.linalg.inv(colouring).T
        log_height = -np.log(colouring.diagonal() * math.sqrt(2 * math.pi)).sum()
        if not (np.abs(rows).max() < _NEAR and abs(log_height) < 500):
            return None
        exponents = spatial.distance.cdist(rows[dataset.shape[1] :], rows[: dataset.shape[1]], "sqeuclidean")
        exponents *= -0.5
        exponents += log_height
        return np.exp(exponents, out=exponents) @ weights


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
