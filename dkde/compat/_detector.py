"""`OutlierDetector`."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._data.tables import table_names
from .._options.extras import needing_extra
from .._outliers.detector import Detector
from .._outliers.released import detector_from_state
from .._outliers.table import read_table
from ._fitted import HoldsFit

with needing_extra("sklearn", "dkde.OutlierDetector"):
    from sklearn.base import BaseEstimator, OutlierMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils._param_validation import Interval, StrOptions
    from sklearn.utils.validation import _num_samples, check_is_fitted, validate_data


class OutlierDetector(HoldsFit, OutlierMixin, BaseEstimator):
    """Finds odd rows, in a table or on a stream, with scikit-learn's conventions. Needs the extra ``sklearn``.

    It takes tables as `outlier_scores` does: in any units, with missing cells, labels and dates, or sparse.
    Infinite values are refused. As in scikit-learn, later tables must have the columns in their fitted order.

    Parameters
    ----------
    contamination : float or "auto", default 0.1
        The share that is flagged: of the fitted rows or, under `novelty`, of new normal ones. At most 0.5. Rows with
        equal scores are all flagged or all spared. ``"auto"`` flags only the rows that stand clearly apart, which is
        almost none in a clean table.
    novelty : bool, default False
        Take the fitted rows as clean. Otherwise they may hold outliers, in groups too.
    window : int, optional
        Keep only this many of the newest rows. The scales, the labels and the threshold follow them.
    random_state : int or RandomState, optional
        Chooses the samples that stand for over 1,024 rows. Set it to get the same scores and contributions each time.

    Attributes
    ----------
    offset_ : float
        Rows whose `score_samples` is below this are flagged. A value that you assign holds until the next `fit`.
    ignored_columns_ : list
        The columns that take no part, by name if they have names. A warning has said why each is left out.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import dkde, numpy as np
    >>> rows = np.random.default_rng(0).standard_normal((1000, 3))
    >>> detector = dkde.OutlierDetector(novelty=True).fit(rows)
    >>> detector.predict([[0, 0, 0], [0, 9, 0]])
    array([ 1, -1])
    >>> int(detector.contributions([[0, 9, 0]]).argmax())
    1
    """

    __module__ = "dkde"  # so that pickles name the public path
    _fit_attribute = "_detector"
    _fit_from_state = staticmethod(detector_from_state)
    _assigned_offset: float | None = None
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "contamination": [Interval(Real, 0, 0.5, closed="right"), StrOptions({"auto"})],
        "novelty": ["boolean"],
        "window": [Interval(Integral, 2, None, closed="left"), None],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        *,
        contamination: float | str = 0.1,
        novelty: bool = False,
        window: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.contamination = contamination
        self.novelty = novelty
        self.window = window
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def _as_table(self, X: Any) -> Any:
        is_numpy_table = type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind != "c"
        if is_numpy_table or table_names(X) is not None or (isinstance(X, np.ma.MaskedArray) and X.ndim == 2):
            return X
        return check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False, estimator=self)

    def _like_fitted(self, X: Any) -> Any:
        check_is_fitted(self)
        table = self._as_table(X)
        validate_data(self, table, reset=False, skip_check_array=True)
        return table

    @property
    def offset_(self) -> float:
        check_is_fitted(self)
        if self._assigned_offset is not None:
            return self._assigned_offset
        return -self._detector.threshold(self.contamination)

    @offset_.setter
    def offset_(self, offset: float) -> None:
        if not isinstance(offset, Real) or np.isnan(offset):
            raise ValueError(f"offset_ is {offset!r}; a number is accepted")
        self._assigned_offset = float(offset)

    @property
    def ignored_columns_(self) -> list[Any]:
        check_is_fitted(self)
        names = self._detector.names or getattr(self, "feature_names_in_", range(self.n_features_in_))
        return [names[j] for j in self._detector.ignored]

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn what is usual from the rows `X`, of shape (n, d). `y` is ignored.

        Examples
        --------
        >>> import dkde
        >>> dkde.OutlierDetector().fit([[0, 1], [2, 3], [4, 4]]).n_features_in_
        2
        """
        self._validate_params()
        table = self._as_table(X)
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31))
        detector = Detector(*read_table(table, "X"), bool(self.novelty), self.window and int(self.window), rng)
        validate_data(self, table, reset=True, skip_check_array=True)
        self._detector: Any = detector
        self._assigned_offset = None
        return self

    def partial_fit(self, X: ArrayLike, y: object = None) -> Self:
        """Add rows, at the cost of scoring and inserting them.

        The detector is fitted again when a third of the rows is new, or sooner if the stream has changed.

        Examples
        --------
        >>> import dkde, numpy as np
        >>> detector = dkde.OutlierDetector(novelty=True, window=200)
        >>> for batch in np.random.default_rng(0).normal(np.arange(50.0), 1, (40, 50)).T:
        ...     _ = detector.partial_fit(batch[:, None])
        >>> detector.predict([[0], [47]])
        array([-1,  1])
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X)
        self._detector = self._detector.with_rows(self._like_fitted(X), "X")
        return self

    def fit_predict(self, X: ArrayLike, y: object = None) -> np.ndarray:
        """Fit, and return -1 for each odd row and 1 for the others.

        Examples
        --------
        >>> import dkde
        >>> dkde.OutlierDetector().fit_predict([[1], [2], [3], [2], [90]])
        array([ 1,  1,  1,  1, -1])
        """
        scores = self.fit(X)._detector.fitted_scores
        if self.novelty or len(scores) != _num_samples(self._as_table(X)):
            return self.predict(X)
        return np.where(-scores < self.offset_, -1, 1)

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return the negative of each row's outlier score, so that higher is more normal.

        Examples
        --------
        >>> import dkde
        >>> int(dkde.OutlierDetector().fit([[1], [2], [3]]).score_samples([[2], [50]]).argmin())
        1
        """
        table = self._like_fitted(X)
        return -self._detector.scores(table, "X")

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Return `score_samples` less `offset_`, which is negative for an odd row.

        Examples
        --------
        >>> import dkde
        >>> dkde.OutlierDetector().fit([[1], [2], [3]]).decision_function([[2], [50]]) < 0
        array([False,  True])
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return -1 for each odd row and 1 for the others.

        Examples
        --------
        >>> import dkde
        >>> dkde.OutlierDetector().fit([[1], [2], [3]]).predict([[2], [50]])
        array([ 1, -1])
        """
        return np.where(self.decision_function(X) < 0, -1, 1)

    def contributions(self, X: ArrayLike) -> np.ndarray:
        """Return each column's share of what makes a row odd, with shape (m, d). A row sums to 1.

        `X` may have no rows, as when none of a batch was flagged.

        Examples
        --------
        >>> import dkde
        >>> dkde.OutlierDetector().fit([[1, 5], [2, 7], [3, 6]]).contributions([[2, 500]]).round(1)
        array([[0., 1.]])
        """
        check_is_fitted(self)
        if getattr(X, "shape", None) == (0, self.n_features_in_):
            return np.empty((0, self.n_features_in_))
        table = self._like_fitted(X)
        return self._detector.contributions(table, "X")
