"""Distributions whose densities are known, so that an estimate's distance from the truth can be measured."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats


class Normals:
    """A mixture of normals, with the two calls of SciPy's distributions that are used here."""

    def __init__(self, shares: list[float], means: list[Any], spreads: list[Any]) -> None:
        self.shares = np.divide(shares, sum(shares))
        self.parts = [stats.norm(mean, spread) for mean, spread in zip(means, spreads, strict=True)]

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        draws = [part.rvs(size, random_state=random_state) for part in self.parts]
        return np.choose(random_state.choice(len(draws), size, p=self.shares), draws)

    def pdf(self, values: np.ndarray) -> np.ndarray:
        return sum(share * part.pdf(values) for share, part in zip(self.shares, self.parts, strict=True))


class Known(NamedTuple):
    """The distribution of a first column, and perhaps that of a second column given the first."""

    first: Any
    second: Callable[[np.ndarray], Any] | None = None
    bounds: tuple[float | None, float | None] | None = None  # of a single column

    def draw(self, count: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        x = self.first.rvs(count, random_state=rng)
        if self.second is None:
            return x[:, None]
        return np.column_stack([x, self.second(x).rvs(count, random_state=rng)])

    def squared_error(self, axes: list[np.ndarray], density: np.ndarray) -> float:
        """Return the integrated squared error of a density on a regular grid."""
        nodes = np.ix_(*axes)
        truth = self.first.pdf(nodes[0])
        if self.second is not None:
            truth = truth * self.second(nodes[0]).pdf(nodes[1])
        squares = np.square(density - truth)
        for axis in axes:
            squares = np.tensordot(np.convolve(np.diff(axis), [0.5, 0.5]), squares, 1)
        return float(squares)


def _ring(x: np.ndarray) -> Normals:
    height = np.sqrt(np.maximum(1 - x * x, 0))
    return Normals([1, 1], [height, -height], [0.15, 0.15])


DISTRIBUTIONS = {
    "normal": Known(stats.norm()),
    "two humps": Known(Normals([3, 1], [0, 3], [1, 0.4])),
    "narrow spikes": Known(Normals([6, 1, 1, 1, 1], [0, -1.2, -0.4, 0.4, 1.2], [1, 0.1, 0.1, 0.1, 0.1])),
    "skewed": Known(stats.lognorm(0.8)),
    "heavy tails": Known(stats.t(2.5)),
    "cusp": Known(stats.laplace()),
    "hard edge": Known(stats.halfnorm(), bounds=(0, None)),
    "straight slope": Known(stats.beta(1, 2), bounds=(0, 1)),
    "2-d tilted": Known(stats.norm(), lambda x: stats.norm(0.8 * x, 0.6)),
    "2-d banana": Known(stats.norm(), lambda x: stats.norm(x * x / 2, 0.4)),
    "2-d skewed": Known(stats.gamma(3), lambda x: stats.logistic(x / 2)),
    "2-d fan": Known(stats.norm(), lambda x: stats.norm(0, np.exp(0.4 * x))),
    "2-d cross": Known(stats.norm(), lambda x: Normals([1, 1], [x, -x], [0.3, 0.3])),
    "2-d ring": Known(stats.truncnorm(-1.2, 1.2, scale=0.8), _ring),
}
