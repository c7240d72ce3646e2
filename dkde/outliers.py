"""`outlier_scores`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._options.checks import Seed, as_generator
from ._outliers.detector import Detector
from ._outliers.table import read_table


def outlier_scores(data: Any, *, seed: Seed = None) -> np.ndarray:
    """Return how odd each row of a table is. Nothing needs scaling, and there is no bandwidth to choose.

    A row scores high if it is far from every large group of rows, or if it lies in a gap beside its own group or off a
    trend. About nine ordinary rows in ten score under 1. Outliers that lie together do not hide each other.
    `OutlierDetector` also scores new rows, flags the odd ones and says which columns are to blame.

    Parameters
    ----------
    data : array-like, sparse matrix or table of shape (n, d), or (n,)
        Columns may hold numbers, labels, dates or equally long lists of numbers. A row with missing cells is scored by
        the rest. A rare label is odd, and so is rare text among numbers. A column that is empty or holds ids is left
        out, with a warning that says why.
    seed : int or numpy.random.Generator, optional
        Chooses the samples that stand for a table of over 1,024 rows.

    Returns
    -------
    ndarray of shape (n,)
        Higher is odder.

    Examples
    --------
    >>> import dkde, numpy as np
    >>> rows = np.random.default_rng(0).normal([170, 70], [10, 12], (500, 2))
    >>> rows[7] = 1.7, 70  # a height in metres
    >>> int(dkde.outlier_scores(rows).argmax())
    7
    """
    return Detector(*read_table(data, "data"), False, None, as_generator(seed)).fitted_scores
