"""A replacement for ``KernelDensity.score_samples``. It runs the original, with a stand-in for its tree."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import sklearn
from sklearn.neighbors import BallTree, KDTree
from sklearn.neighbors import KernelDensity as CLASS

from ..compat._metrics import HAVERSINE, metric_log_densities
from ._serving import LEAST_PAIRS, Job, has_version, served

# The metrics that have no parameters, by their classes' names.
_POWERS = {
    "EuclideanDistance64": 2.0,
    "ManhattanDistance64": 1.0,
    "ChebyshevDistance64": math.inf,
    "HaversineDistance64": HAVERSINE,
}
# Queries that the tree is timed on, since its speed depends on the kernel and the data.
_TIMED = 8


def _power_of(tree: Any) -> float | None:
    """Return the power of the metric that a tree was built with, whatever the estimator's parameters say now."""
    return next((_POWERS[name] for part in tree.__getstate__() if (name := type(part).__name__) in _POWERS), None)


class _StandIn:
    """Is a tree in everything but its sums."""

    def __init__(self, owner: Any, eps: float) -> None:
        self._owner = owner
        self._tree = owner.tree_
        self._eps = eps

    def __getattr__(self, name: str) -> Any:
        return getattr(self._tree, name)

    def kernel_density(self, X: np.ndarray, **options: Any) -> np.ndarray:
        tree = self._tree
        logs = None

        def seconds() -> float:
            timed = X[:: len(X) // _TIMED + 1]
            start = time.perf_counter()
            tree.kernel_density(timed, **options)
            return (time.perf_counter() - start) * len(X) / len(timed)

        points = np.asarray(tree.data)
        is_large = len(X) * len(points) >= LEAST_PAIRS and options["return_log"] and np.ndim(options["h"]) == 0
        if is_large and isinstance(options["kernel"], str) and (power := _power_of(tree)) is not None:
            weights = None if tree.sample_weight is None else np.asarray(tree.sample_weight)
            job = Job(points, weights, options["h"], options["kernel"], self._eps)
            logs = served(self._owner, job, len(X), lambda twin: metric_log_densities(twin, power, X), seconds)
        if logs is None or not tree.sum_weight > 0:
            return tree.kernel_density(X, **options)
        return logs + math.log(tree.sum_weight)


def _with_tree(estimator: Any, tree: Any) -> Any:
    """Return a shallow copy with another tree. Other threads go on seeing the estimator as it is."""
    other = object.__new__(type(estimator))
    vars(other).update(vars(estimator), tree_=tree)
    return other


def replacements(eps_now: Callable[[], float | None]) -> dict[str, Any]:
    original = vars(CLASS)["score_samples"]

    @functools.wraps(original)
    def score_samples(self: Any, X: Any) -> np.ndarray:
        tree = vars(self).get("tree_")
        eps = eps_now()
        if eps is None or type(tree) not in (KDTree, BallTree):
            return original(self, X)
        if type(X) is np.ndarray and X.ndim and len(X) * len(self.tree_.data) < LEAST_PAIRS:
            return original(self, X)
        return original(_with_tree(self, _StandIn(self, eps)), X)

    return {"score_samples": score_samples}


def is_understood() -> bool:
    """Check the version, and that a small job reaches the tree in the expected way."""
    if not has_version(sklearn.__version__, (1, 4)):
        return False
    points = np.arange(6.0).reshape(3, 2)
    calls = []

    class Spy(_StandIn):
        def kernel_density(self, X: np.ndarray, **options: Any) -> np.ndarray:
            calls.append(options)
            return np.full(len(X), math.log(self.sum_weight))

    fitted = CLASS(bandwidth=0.5).fit(points, sample_weight=np.arange(1.0, 4.0))
    logs = _with_tree(fitted, Spy(fitted, 0.0)).score_samples(points)
    expected = {"h": 0.5, "kernel": "gaussian", "atol": 0, "rtol": 0, "breadth_first": True, "return_log": True}
    return calls == [expected] and bool(np.allclose(logs, 0)) and _power_of(fitted.tree_) == 2
