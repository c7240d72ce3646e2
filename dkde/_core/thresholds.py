"""Comparing densities with levels: which queries are under one, and which stored points are the rarest.

Most queries are far above their level, and a screen shows that cheaply. Only the others have their sums worked out.
"""

from __future__ import annotations

import math

import numpy as np

from .._methods.method import BATCH
from .._methods.request import Report, Request
from .estimate import BLOCK, require_others
from .folding import inside_of, log_slack_share, sum_over_images
from .single import SingleEstimate

# No log sum is further from 0 than this, unless it is -inf. A goal is kept within it, so that it stays finite.
_FARTHEST_GOAL = 1e300
# `rarest` takes the points in blocks that grow by this factor. Each then brings about k new candidates.
_GROWTH = 2
# Its first block has at least this many points, since a smaller one would cost about as much.
_FIRST_BLOCK = 256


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

    The points are taken in random order. Each is screened against the k-th lowest density that has been found so far.
    """
    contents = estimate.contents
    require_others(contents, "rarest")
    slots = np.random.default_rng(0).permutation(contents.slots()).astype(np.int64)
    ids, logs = np.empty(0, np.int64), np.empty(0)
    done = 0
    while k and done < len(slots):
        size = min(max((_GROWTH - 1) * done, k, _FIRST_BLOCK), BLOCK // contents.dims + 1)
        block = np.sort(slots[done : done + size])
        done += len(block)
        request = Request(contents.points[block], excluded=block, needs_tails=True, is_rest_of_batch=True)
        if len(ids) >= k:
            left = np.flatnonzero(~_surely_reached(estimate, _with_goals(estimate, request, logs.max())))
            report(len(block) - len(left))
            request, block = request.take(left), block[left]
        ids = np.append(ids, contents.store.ids[block])
        logs = np.append(logs, estimate.answer(request._replace(report=report)).logs)
        if len(ids) >= k or done == len(slots):
            lowest = np.lexsort((ids, logs))[:k]
            ids, logs = ids[lowest], logs[lowest]
    return ids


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
