"""`Source`: an estimate as one summary sees it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.estimate import Estimate
from .._core.estimate import Part as Part
from .._core.memo import Memo
from .._data.contents import Snapshot
from .._methods.request import Answers, Request
from .._options.checks import warn

# The accuracy to which the grid of other parts is made, where the estimate's own answers are exact.
_DRAWN_EPS = 1e-3


class Source:
    """An estimate that has at least one point, in the user's units.

    A summary asks for the same parts and accuracies many times. A source keeps them, and they go when it does.
    """

    def __init__(self, estimate: Estimate) -> None:
        estimate.stored.require_points()
        self._estimate = estimate
        self.dims = estimate.dims
        self.eps = estimate.settings.effective_eps
        self.kernel = estimate.kernel
        self.columns = estimate.columns
        self.domain = estimate.domain
        self.folds = estimate.folds
        self.memo = estimate.memo
        self.draw = estimate.draw
        self.local_kernels = estimate.local_kernels
        self._parts: list[Part] | None = None
        self._by_accuracy: dict[tuple[float, float], Callable[[Request], Answers]] = {}

    def parts(self) -> list[Part]:
        """Return the ordinary estimates that the density is the sum of."""
        if self._parts is None:
            self._parts = self._estimate.parts()
        return self._parts

    def with_parts(self, parts: list[Part]) -> Source:
        """Return a source whose grids are made from other parts. Its queries still go to the estimate."""
        other = copy.copy(self)
        other._parts = parts
        other.eps = self.eps or _DRAWN_EPS
        other.memo = Memo()
        return other

    def stored_points(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the points that have weight, in the user's units, and their weights or None for all 1."""
        points, weights = self._estimate.stored.weighted_points()
        return (points, weights) if weights is None or weights.all() else (points[weights > 0], weights[weights > 0])

    def over(self, points: np.ndarray, weights: np.ndarray | None) -> Source:
        """Return the density that other points have under the same kernels."""
        return Source(
            self._estimate.over(Snapshot(points, np.arange(len(points), dtype=np.int64), weights, len(points)))
        )

    def unseeded(self, eps: float) -> Source:
        """Return the same density, with answers to `eps` that do not depend on the seed."""
        return Source(self._estimate.unseeded(eps))

    def _answer(self, request: Request, eps: float, log_floor: float) -> Answers:
        if (eps, log_floor) not in self._by_accuracy:
            self._by_accuracy[eps, log_floor] = self._estimate.with_accuracy(eps, log_floor, len(request.queries))
        return self._by_accuracy[eps, log_floor](request)

    def log_densities(self, points: np.ndarray, eps: float, log_floor: float = -math.inf) -> np.ndarray:
        """Return log densities to within `eps` of themselves, or of a floor in free coordinates."""
        return self._answer(Request(points), eps, log_floor).logs

    def gradients(self, points: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
        """Return log densities, and their gradients."""
        answers = self._answer(Request(points, wants_gradients=True), eps, -math.inf)
        assert answers.means is not None
        return answers.logs, answers.means


def exponential(logs: Any) -> Any:
    """Return a float or an array out of the log domain, with no warning at either end."""
    if isinstance(logs, float):
        return math.exp(logs) if logs < 709.78 else math.inf
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(logs)


def warn_of_overflow(remedy: str = "use logpdf") -> None:
    """Tell the user that a density has come out as inf."""
    warn(f"a density is too large for float64, and is given as inf; {remedy}", RuntimeWarning)


def densities_from(logs: Any, remedy: str = "use logpdf") -> Any:
    """Return the densities for a float or an array of their logs, with a warning if any overflows."""
    try:
        if isinstance(logs, float):
            return math.exp(logs)
        with np.errstate(over="raise", under="ignore"):
            return np.exp(logs)
    except (OverflowError, FloatingPointError):
        warn_of_overflow(remedy)
        return exponential(logs)
