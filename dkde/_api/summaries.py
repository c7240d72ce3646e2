"""What is read from a density besides its values: scores of its own points, the work behind a query, and draws."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._core.density import Density
from .._data.limits import require_memory
from .._engine.kernel import log_kernel
from .._engine.terms import distances_to
from .._methods.method import BATCH
from .._options.kernels import draw_offsets
from .progress import progress_bar

_LEVELS = 64
# Values that `leave_one_out` copies at a time.
_BLOCK = 2**22


class Explanation(NamedTuple):
    """The work behind some queries. For one query the first axis of each array is left out.

    Attributes
    ----------
    method : str
        The method that answered.
    points_touched : ndarray of shape (m,)
        Points read in any form, sketches included.
    kernel_evaluations : ndarray of shape (m,)
        Points whose full row was read and whose kernel value was computed.
    level_counts : ndarray of shape (m, 64)
        Points that make up the answer, by the paper's weight level: column r counts kernel values in
        ``(2**-(r + 1), 2**-r]``, and the last column also counts all smaller positive ones.

    Examples
    --------
    >>> import dkde
    >>> dkde.DynamicKDE([0.0, 0.1, 1.5], 1.0).explain(0.0).level_counts[:3]
    array([2, 1, 0])
    """

    method: str
    points_touched: Any
    kernel_evaluations: Any
    level_counts: np.ndarray


Explanation.__module__ = "dkde"  # so that pickles name the public path


def leave_one_out(density: Density, progress: bool) -> np.ndarray:
    """Return each stored point's log density under the others, in id order."""
    contents, slots = density.contents, density.contents.slots().astype(np.int64)
    weights, step, offset = contents.weights[slots], _BLOCK // contents.dims, density.log_normaliser
    if np.count_nonzero(weights) < 2:
        raise ValueError("leave_one_out needs at least two points with a positive weight; insert more")
    others = contents.total - weights
    others[weights.argmax()] = np.delete(weights, weights.argmax()).sum()  # the only one that can cancel
    log_sums = np.empty(len(slots))
    with progress_bar(progress, len(slots), "point") as report:
        for first in range(0, len(slots), step):
            some = slots[first : first + step]
            log_sums[first : first + step] = density.log_sums(contents.points[some], some, report)
    return np.minimum(log_sums - np.log(others), 0.0) - offset


def explain(density: Density, queries: np.ndarray, shape: tuple[int, ...]) -> Explanation:
    """Count the work behind (m, d) queries."""
    rows, planner, name = density.rows(queries), density.planner, density.settings.method
    work, levels = np.zeros((2, len(rows)), np.int64), np.zeros((len(rows), _LEVELS), np.int64)
    for i, row in enumerate(rows):
        name, traces = planner.traces(row, len(rows) >= BATCH, False)
        for trace in traces:
            values = distances_to(density.contents.store, row, trace.slots)
            log_kernel(planner.setup.compiled, values, len(trace.slots))
            halvings = values[:-8][values[:-8] > -np.inf] / -math.log(2)
            levels[i] += np.bincount(np.clip(halvings, 0, _LEVELS - 1).astype(int), minlength=_LEVELS)
            work[:, i] += trace.touched, trace.evaluations
    touched, evaluations = work.reshape(2, *shape) if shape else work[:, 0].tolist()
    return Explanation(name, touched, evaluations, levels.reshape(*shape, _LEVELS))


def draw(density: Density, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (count, d) draws."""
    contents, slots = density.contents, density.contents.slots()
    require_memory(count * (contents.dims + 1) * 24, "the sample", "draw fewer at a time")
    density.require_points()
    offsets = contents.bandwidth.stretch(draw_offsets(density.kernel, rng, count, contents.dims))
    shares = contents.weights[slots] / contents.total if contents.store.weighted else None
    return contents.points[rng.choice(slots, count, p=shares)] + offsets


def exponential(logs: Any) -> Any:
    """Return a float or an array out of the log domain, with no warning at either end."""
    if isinstance(logs, float):
        return math.exp(logs) if logs < 709.78 else math.inf
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(logs)
