"""Comparing densities with levels: which queries are under one, and which stored points are the rarest.

Most queries are far above their level, and a screen shows that cheaply. Only the others have their sums worked out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._data.contents import Contents
from .._methods.method import BATCH
from .._methods.request import Report, Request
from .estimate import BLOCK, require_others
from .folding import inside_of, log_slack_share, sum_over_images
from .single import SingleEstimate

# No log sum is further from 0 than this, unless it is -inf. A goal is kept within it, so that it stays finite.
_FARTHEST_GOAL = 1e300
# The first block of `rarest` has at least this many points, since a smaller one would cost about as much.
_FIRST_BLOCK = 256
# No block has more than this, so that the level soon catches up if the points' order has misled it.
_LARGEST_BLOCK = 2**16


def below(estimate: SingleEstimate, queries: np.ndarray, log_levels: np.ndarray, report: Report) -> np.ndarray:
    """Return a mask of the queries whose log densities are under their levels, whatever `min_density` is."""
    request = Request(queries, needs_tails=True, is_rest_of_batch=len(queries) >= BATCH)
    request = _with_goals(estimate, request, log_levels)
    left = np.flatnonzero(~_surely_reached(estimate, request) & (log_levels > -np.inf))
    report(len(queries) - len(left))
    asked = request.take(left, queries[left].astype(np.float64, copy=False))._replace(report=report)
    goals = asked.log_goals
    assert goals is not None
    # A sum far under its goal needs no digits. The slack is half of what a query's images may have.
    asked = asked._replace(log_slacks=goals + (log_slack_share(estimate.density) - math.log(2)))
    if estimate.folds:  # the goal is that of the total, and says nothing about any one image
        asked = asked._replace(log_goals=None)
    answers = np.zeros(len(queries), bool)
    answers[left] = sum_over_images(estimate.density, asked).logs < goals
    return answers


def rarest(estimate: SingleEstimate, k: int, report: Report) -> np.ndarray:
    """Return the ids of the k stored points with the lowest densities under the others, lowest first.

    Each block of points is screened against the k-th lowest density that has been found so far.
    """
    contents = estimate.contents
    require_others(contents, "rarest")
    if not k:
        return np.empty(0, np.int64)
    found = []
    log_level = math.inf
    first_size = max(k, _FIRST_BLOCK) if estimate.density.planner.has_screens(contents.count) else contents.count
    for block in _blocks(contents, first_size):
        request = Request(contents.points.take(block, 0), excluded=block, needs_tails=True, is_rest_of_batch=True)
        if log_level < math.inf:
            left = np.flatnonzero(~_surely_reached(estimate, _with_goals(estimate, request, log_level)))
            report(len(block) - len(left))
            request, block = request.take(left), block[left]
        new_logs = estimate.answer(request._replace(report=report)).logs
        is_low = new_logs <= log_level
        found.append((contents.store.ids[block[is_low]], new_logs[is_low]))
        if sum(len(some) for some, _ in found) >= k:
            ids, logs = _lowest(found, k)
            found, log_level = [(ids, logs)], logs[-1]
    return _lowest(found, k)[0]


def _blocks(contents: Contents, first_size: int) -> Iterator[np.ndarray]:
    """Yield all the slots: first an even spread of them, and then those that lie halfway between, again and again.

    The points so far then double at each turn, which brings about k new candidates for the k rarest.
    """
    slots = contents.slots().astype(np.int64)
    stride = 1 << max((len(slots) // first_size).bit_length() - 1, 0)
    turns = [slots[::stride]]
    while stride > 1:
        turns.append(slots[stride // 2 :: stride])
        stride //= 2
    size = min(max(_LARGEST_BLOCK, first_size), BLOCK // contents.dims + 1)
    for turn in turns:
        for first in range(0, len(turn), size):
            yield turn[first : first + size].copy()


def _lowest(found: list[tuple[np.ndarray, np.ndarray]], k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the k lowest of some ids with their log densities, in order. Of equal ones, the oldest comes first."""
    ids, logs = map(np.concatenate, zip(*found, strict=True))
    low = np.flatnonzero(logs <= np.partition(logs, k - 1)[k - 1]) if k < len(logs) else np.arange(len(logs))
    order = low[np.lexsort((ids[low], logs[low]))[:k]]
    return ids[order], logs[order]


def _with_goals(estimate: SingleEstimate, request: Request, log_levels: np.ndarray | float) -> Request:
    """Give a request the goals for its sums, which stand for levels of its densities."""
    estimate.contents.require_points()
    log_divisors = np.log(estimate.summed_weights(request)) + estimate.density.log_normaliser
    goals = np.full(len(request.queries), log_divisors + estimate.domain.log_jacobians(request.queries)) + log_levels
    return request._replace(log_goals=goals.clip(-_FARTHEST_GOAL, _FARTHEST_GOAL))


def _surely_reached(estimate: SingleEstimate, request: Request) -> np.ndarray:
    """Screen queries in the user's units. The sum at a query itself is a lower bound on the sum over its images."""
    domain = estimate.domain
    if domain.is_identity:
        return estimate.density.surely_reached(request)
    inside = inside_of(domain, request.queries)
    reached = np.zeros(len(request.queries), bool)
    reached[inside] = estimate.density.surely_reached(request.take(inside, domain.to_free(request.queries[inside])))
    return reached
