"""`Estimate`: what the estimator and the summaries ask of a density. `SingleEstimate` and `Blend` both offer it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._data.contents import Contents, Snapshot
from .._data.deferred import DeferredContents
from .._data.limits import require_memory
from .._data.tables import Columns
from .._methods.request import Answers, Report, Request
from .._options.bandwidth import Bandwidth
from .._options.bounds import Domain, Fold
from .._options.kernels import AnyKernel, draw_offsets
from .._options.settings import Settings
from .memo import Memo
from .model import Model

# Coordinates of stored points that are copied at a time, to be asked about.
BLOCK = 2**22


class Part(NamedTuple):
    """An ordinary kernel density estimate, in free coordinates. An estimate's density is the sum of its parts."""

    points: np.ndarray  # (n, d) float32 or float64; never to be changed
    weights: np.ndarray | None  # None when all are 1
    total: float  # of the weights
    share: float  # its mass over all of space
    bandwidth: Bandwidth

    def draw(self, kernel: AnyKernel, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (count, d) free draws, which no bound has folded or cut."""
        if self.weights is None:
            chosen = rng.integers(len(self.points), size=count)
        else:
            ends = self.weights.cumsum()
            chosen = ends.searchsorted((1 - rng.random(count)) * ends[-1])
        return self.points[chosen] + self.bandwidth.from_widths(draw_offsets(kernel, rng, count, self.points.shape[1]))


class Estimate(Protocol):
    """A density over changing points, in the user's units, with no lock and no checks of shape or dtype.

    Questions may run side by side, but a change must run alone.
    """

    dims: int
    dtype: np.dtype  # of the stored points
    kernel: AnyKernel
    settings: Settings
    columns: Columns | None
    domain: Domain
    folds: list[Fold]  # where the parts reflect or wrap. At any other bound they are cut off
    stored: DeferredContents
    memo: Memo  # is emptied by every change

    @property
    def contents(self) -> Contents:
        """The stored points. Requests name their slots."""

    @property
    def nbytes(self) -> int:
        """Bytes held by the points and by what has been built over them."""

    def model(self) -> Model:
        """Return a copy of the points and the settings."""

    def answer(self, request: Request, normalised: bool = True) -> Answers:
        """Return each query's log density, under the points that the request includes for it.

        Without `normalised`, a single estimate returns log mean kernel values, which need no finite integral.
        """

    def answer_one(self, point: np.ndarray, normalised: bool) -> float:
        """Answer one unchecked float64 point without the overhead of a request, or return NaN to leave it to one."""

    def summed_weights(self, request: Request) -> np.ndarray | float:
        """Return the weight of the points that each query sums. Densities of disjoint points mix by these weights."""

    def with_accuracy(self, eps: float, log_floor: float, queries: int) -> Callable[[Request], Answers]:
        """Return a function that answers requests to within ``eps * max(density, exp(log_floor))``.

        The floor is in free coordinates. `queries` is about how many the function will be asked.
        """

    def over(self, snapshot: Snapshot) -> Estimate:
        """Return an estimate with the same kernels over a few other points, for requests with ranges."""

    def unseeded(self, eps: float) -> Estimate:
        """Return a copy that answers to `eps` by the fastest method, and whose answers do not depend on the seed."""

    def stored_weights(self, points: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
        """Return the weights to store for some new points, where None is all 1."""

    def insert(self, points: np.ndarray, weights: np.ndarray | None) -> None:
        """Add points under the next ids, with their stored weights."""

    def update(self, ids: np.ndarray, points: np.ndarray | None, weights: np.ndarray | None) -> None:
        """Replace points, their true weights, or both."""

    def delete(self, ids: np.ndarray) -> None:
        """Remove points."""

    def start_over(self, snapshot: Snapshot) -> None:
        """Replace all the points."""

    def insert_one(self, point: np.ndarray) -> bool:
        """Add a point that `Contents.is_ready` by a short cut, or return False to leave it to `insert`."""

    def update_one(self, id_: int, point: np.ndarray) -> bool:
        """Replace a point by one that `Contents.is_ready` by a short cut, or return False to leave it to `update`."""

    def parts(self) -> list[Part]:
        """Return the ordinary estimates that it is the sum of."""

    def local_kernels(self, free: np.ndarray) -> tuple[list[Bandwidth], np.ndarray]:
        """Return some bandwidths, and which of them is typical at each of some free points."""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (count, d) draws."""


def require_others(contents: Contents, name: str) -> None:
    """Refuse a call that leaves each point out, unless others are always left."""
    if np.count_nonzero(contents.weights) < 2:
        raise ValueError(f"{name} needs at least two points with a positive weight; insert more")


def leave_one_out(estimate: Estimate, report: Report) -> np.ndarray:
    """Return each stored point's log density under the others, in id order."""
    contents = estimate.contents
    require_others(contents, "leave_one_out")
    slots = contents.slots().astype(np.int64)
    step = BLOCK // contents.dims
    blocks = (slots[first : first + step] for first in range(0, len(slots), step))
    requests = (Request(contents.points[block], excluded=block, report=report) for block in blocks)
    return np.concatenate([estimate.answer(request).logs for request in requests])


def require_room_for_draws(count: int, dims: int) -> None:
    """Refuse a sample that cannot fit in memory."""
    require_memory(count * (dims + 1) * 24, "the sample", "draw fewer at a time")
