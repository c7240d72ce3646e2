"""What is read from a density besides its values: scores of its own points, the work behind a query, and draws."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from .._core.density import Density
from .._core.domain import finished_logs, folded_sums, log_densities, with_images
from .._core.model import Robustness
from .._data.limits import require_memory
from .._engine.kernel import log_kernel
from .._engine.terms import distances_to
from .._methods.method import BATCH
from .._options.kernels import draw_offsets
from .progress import progress_bar

_LEVELS = 64
# Values that `leave_one_out` copies at a time.
_BLOCK = 2**22
# With this many draws, an error of 0.01 in a share of the mass is at least four standard deviations.
_LEVEL_DRAWS = 40_000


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
    weights, step = contents.weights[slots], _BLOCK // contents.dims
    if np.count_nonzero(weights) < 2:
        raise ValueError("leave_one_out needs at least two points with a positive weight; insert more")
    others = contents.total - weights
    others[weights.argmax()] = np.delete(weights, weights.argmax()).sum()  # the only one that can cancel
    scores = np.empty(len(slots))
    with progress_bar(progress, len(slots), "point") as report:
        for first in range(0, len(slots), step):
            points = contents.points[slots[some := slice(first, first + step)]]
            scores[some] = finished_logs(
                density, points, folded_sums(density, points, slots[some], report) - np.log(others[some]), True
            )
    return scores


def explain(density: Density, queries: np.ndarray, shape: tuple[int, ...]) -> Explanation:
    """Count the work behind (m, d) queries."""
    count, (queries, owners) = len(queries), with_images(density, queries)
    rows, planner, name = density.rows(queries), density.planner, density.settings.method
    work, levels = np.zeros((2, count), np.int64), np.zeros((count, _LEVELS), np.int64)
    for i, row in zip(owners, rows, strict=True):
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
    free = contents.coordinates.to_free(contents.points[rng.choice(slots, count, p=shares)]) + offsets
    return free if density.domain is None else density.domain.from_free(free)


def exponential(logs: Any) -> Any:
    """Return a float or an array out of the log domain, with no warning at either end."""
    if isinstance(logs, float):
        return math.exp(logs) if logs < 709.78 else math.inf
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(logs)


def log_levels(density: Density, masses: np.ndarray) -> np.ndarray:
    """Return the log densities whose contours hold some shares of the mass, from the densities of fixed draws."""
    if "levels" not in density.cache:
        draws, settings = draw(density, _LEVEL_DRAWS, np.random.default_rng(0)), density.settings
        if density.robustness.strategy or settings.method == "sample":  # these do not repeat, or have no guarantee
            settings = dataclasses.replace(settings, method="auto")
            plain = Density(density.model()._replace(settings=settings, robustness=Robustness()))
        else:
            plain = density
        rough = log_densities(plain.with_settings(min_density=0) if settings.min_density else plain, draws[:1000])
        # The less the log density varies, the more mass an error in it moves.
        needed = max(float(np.ptp(np.quantile(rough.clip(-1e300), [0.25, 0.75]))) / 40, 2e-3)
        sharp = plain.with_settings(eps=min(settings.eps, needed), min_density=0)
        density.cache["levels"] = np.sort(log_densities(sharp, draws))
    logs = density.cache["levels"]
    return np.where(masses < 1, logs[np.minimum((1 - masses) * len(logs), len(logs) - 1).astype(np.intp)], -np.inf)
