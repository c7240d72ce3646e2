"""What every method offers."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

Advance = Callable[[int], object]
NO_EXCLUSIONS = np.empty(0, np.int64)


def no_progress(done: int) -> None:
    """Stand in for a progress bar."""


class Trace(NamedTuple):
    """How one query was answered."""

    log_sum: float
    level: float  # log threshold; -inf if every listed point counts as itself
    slots: np.ndarray  # the points that the answer is made of
    touched: int
    evaluations: int


class Method(Protocol):
    """Queries are float64 rows in the store's coordinates. Answers are logs of weighted sums of kernel values."""

    name: str

    @property
    def nbytes(self) -> int: ...

    def one(self, query: np.ndarray) -> float:
        """Answer one query; NaN if it is beyond the store's limits."""

    def many(self, queries: np.ndarray, excluded: np.ndarray, advance: Advance) -> np.ndarray:
        """Answer a batch, leaving one slot out of each sum unless `excluded` is empty."""

    def trace(self, query: np.ndarray, floored: bool) -> Trace:
        """Answer one query and say how. Unless `floored`, ignore `min_density`."""
