"""`KernelRegressor`."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._data.inputs import as_real, as_weights, refuse_times
from .._data.tables import Columns, labels_of, order_by_name, table_names
from .._options.extras import needing_extra
from .._regression.rows import Rows
from .._regression.stream import Options, Regression
from ._fitted import HoldsFit

with needing_extra("sklearn", "dkde.KernelRegressor"):
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_array, check_random_state, check_X_y
    from sklearn.utils._param_validation import Interval, StrOptions
    from sklearn.utils.validation import check_is_fitted, validate_data


class KernelRegressor(HoldsFit, MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Local linear regression with a Gaussian kernel, with scikit-learn's conventions. Needs the extra ``sklearn``.

    A prediction is the height of a plane that is fitted to the rows near the query. Where too few are near for a
    slope, as far outside the data, it falls back to their weighted average. It suits smooth functions of a few columns.
    The inputs must be dense, finite numbers, and not dates.

    Parameters
    ----------
    bandwidth : "cv", float or array-like of shape (d,), default "cv"
        The kernel's standard deviation along each column. ``"cv"`` chooses them by leave-one-out error, so that a
        column's unit does not matter and a useless column is smoothed away. It uses at most 32 columns, and warns
        if it reaches that limit.
    degree : {0, 1}, default 1
        With 0, a prediction is always the weighted average, which is the Nadaraya-Watson estimate.
    eps : float, default 0.02
        The error allowed in the averages, as in `DynamicKDE.average`. 0 is exact.
    window : int, optional
        Keep only this many of the newest rows. Rows of weight 0 are never kept.
    random_state : int or RandomState, optional
        Fixes the sample that predictions are taken from, if there are so many rows that one is used.

    Attributes
    ----------
    bandwidth_ : ndarray of shape (d,)
        The widths in use. ``"cv"`` gives about 1e7 standard deviations to a column that needs only a slope, and about
        1e14 to one that it leaves out. Given as `bandwidth`, these mean the same, and inf leaves a column out too.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import dkde, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-2, 2, (2000, 2))
    >>> y = X[:, 0] ** 2 + rng.normal(0, 0.1, 2000)
    >>> model = dkde.KernelRegressor().fit(X, y)
    >>> model.predict([[1.0, 0.0]]).round(1)
    array([1.])
    >>> model.bandwidth_ > 1000
    array([False,  True])
    """

    __module__ = "dkde"  # so that pickles name the public path
    _fit_attribute = "_regression"
    _fit_from_state = staticmethod(Regression.from_state)
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "bandwidth": [StrOptions({"cv"}), Interval(Real, 0, np.inf, closed="right"), "array-like"],
        "degree": [Interval(Integral, 0, 1, closed="both")],
        "eps": [Interval(Real, 0, 1, closed="left")],
        "window": [Interval(Integral, 1, None, closed="left"), None],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        bandwidth: ArrayLike | str = "cv",
        *,
        degree: int = 1,
        eps: float = 0.02,
        window: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.degree = degree
        self.eps = eps
        self.window = window
        self.random_state = random_state

    @property
    def bandwidth_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._regression.fit.smoother.widths.copy()

    def _as_rows(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> tuple[Rows, bool]:
        """Check some rows. Return those that have weight, and whether `y` was flat."""
        refuse_times(X, "X")
        refuse_times(y, "y")
        inputs, outputs = check_X_y(X, y, dtype=np.float64, multi_output=True, y_numeric=True, estimator=self)
        outputs = check_array(outputs, dtype=np.float64, ensure_2d=False, input_name="y", estimator=self)
        weights = as_weights(sample_weight, len(inputs), "sample_weight")
        rows = Rows(inputs, outputs.reshape(len(inputs), -1), np.ones(len(inputs)) if weights is None else weights)
        return rows if rows.weights.all() else rows.take(rows.weights > 0), outputs.ndim == 1

    def _given_widths(self, X: ArrayLike, dims: int) -> np.ndarray | None:
        """Check a numeric bandwidth. A labelled one is matched to a table's columns by name."""
        if isinstance(self.bandwidth, str):
            return None
        widths = as_real(self.bandwidth, "bandwidth").astype(np.float64)
        if widths.shape not in ((), (dims,)) or not (widths > 0).all():
            raise ValueError(
                f"bandwidth is {self.bandwidth!r}; 'cv', a positive number, or one for each of the {dims} columns is "
                "accepted"
            )
        if widths.ndim and (labels := labels_of(self.bandwidth)) is not None:
            widths = widths[order_by_name(Columns(labels, strict=False), table_names(X), "bandwidth") or slice(None)]
        return np.full(dims, widths)

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Store the rows, and choose the widths.

        Parameters
        ----------
        X : array-like of shape (n, d)
        y : array-like of shape (n,) or (n, k)
            Several outputs share their widths, and count equally whatever their units.
        sample_weight : array-like of shape (n,), optional
            Not negative. Only their ratios matter.

        Returns
        -------
        self

        Examples
        --------
        >>> import dkde
        >>> dkde.KernelRegressor(0.5).fit([[0], [1], [2]], [1, 3, 2]).bandwidth_
        array([0.5])
        """
        self._validate_params()
        rows, is_flat = self._as_rows(X, y, sample_weight)
        if not len(rows.weights):
            raise ValueError("sample_weight is all zero; at least one weight must be positive")
        key = int(check_random_state(self.random_state).randint(1, 2**31))
        widths = self._given_widths(X, rows.inputs.shape[1])
        options = Options(widths, int(self.degree), float(self.eps), self.window and int(self.window), key)
        regression = Regression(rows, options)
        validate_data(self, X, reset=True, skip_check_array=True)
        self._regression = regression
        self._is_flat = is_flat
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Add rows. The widths are chosen again once the new rows are half as many as those they were chosen on.

        The parameters stay those of the last `fit`, or of the first `partial_fit`.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Returns
        -------
        self

        Examples
        --------
        >>> import dkde
        >>> model = dkde.KernelRegressor(1.0, window=2).fit([[0], [1]], [5, 5])
        >>> model.partial_fit([[0], [1]], [7, 7]).predict([[0.5]]).round(6)
        array([7.])
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, sample_weight)
        self._as_inputs(X)
        rows = self._as_rows(X, y, sample_weight)[0]
        fitted = len(self._regression.fit.smoother.scales.output_centres)
        if rows.outputs.shape[1] != fitted:
            raise ValueError(f"y has {rows.outputs.shape[1]} outputs; {fitted}, as in the earlier rows, are accepted")
        self._regression.add(rows)
        return self

    def _as_inputs(self, X: ArrayLike) -> np.ndarray:
        refuse_times(X, "X")
        return validate_data(self, X, dtype=np.float64, reset=False)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the fitted function at each row.

        Parameters
        ----------
        X : array-like of shape (m, d)

        Returns
        -------
        ndarray of shape (m,) or (m, k)

        Examples
        --------
        >>> import dkde
        >>> dkde.KernelRegressor(1.0, degree=0).fit([[0], [1]], [10, 20]).predict([[0.5], [99]]).round(6)
        array([15., 20.])
        """
        check_is_fitted(self)
        predictions = self._regression.fit.predict(self._as_inputs(X))
        return predictions[:, 0] if self._is_flat else predictions
