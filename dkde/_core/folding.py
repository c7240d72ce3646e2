"""A density folded into its domain: the sum of the free density over a query's images. No method knows of this."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._data.contents import log_weights
from .._engine.sampling.search import HEAVY_SHARE
from .._methods.request import Answers, Picked, Request
from .._options.bounds import Domain
from . import products
from .density import Density
from .images import Images, Reaches, few_images, likely_counts, other_images


def in_domain(domain: Domain, request: Request, answer_free: Callable[[Request], Answers]) -> Answers:
    """Answer queries in the user's units by a function of free coordinates. Outside the domain, a sum is 0.

    Gradients come back in the user's units, with the Jacobian's part included. The logs are left as they are.
    """
    if domain.is_identity:
        return answer_free(request)
    inside = inside_of(domain, request.queries)
    points = request.queries[inside]
    found = answer_free(request.take(inside, domain.to_free(points))._replace(report=request.report))
    request.report(len(request.queries) - len(points))
    if found.means is not None and request.wants_gradients:
        domain.gradients_in_user_units(points, found.means)[found.logs == -np.inf] = 0
    if len(points) == len(request.queries):
        return found
    answers = request.zero_answers()
    answers.put(inside, found)
    return answers


def sum_over_images(density: Density, request: Request) -> Answers:
    """Return the logs of folded sums of kernel values, for queries in the user's units."""
    return in_domain(density.domain, request, partial(_folded, density))


def inside_of(domain: Domain, points: np.ndarray) -> Picked:
    """Pick the points that lie in a domain."""
    return slice(None) if domain.contains(points) else np.flatnonzero(~domain.outside(points).any(1))


def _folded(density: Density, request: Request) -> Answers:
    """Sum at each free query, and then add its other images: by a product scan, or else by listing them."""
    answers = density.answer(request)
    if not density.domain.folds:
        return answers
    references = _reference_sums(density, request, answers.logs)
    reaches = Reaches(density, references)
    counts = likely_counts(density.domain, request.queries, reaches)
    crowded = products.where_cheaper(density, counts)
    if len(crowded):
        answers.put(crowded, products.folded(density, request, crowded, reaches))
        counts[crowded] = 1
    for images in other_images(density.domain, request.queries, reaches, counts):
        if len(images.askers):
            answers.add(images.askers, _at_images(density, request, images, references))
    return answers


def _at_images(density: Density, request: Request, images: Images, references: np.ndarray) -> Answers:
    """Sum at some images. Those of one query share a slack that is a small share of its reference sum."""
    askers = images.askers
    slacks = references[askers] + log_slack_share(density) - np.log(np.bincount(askers)[askers])
    asked = request.take(askers, images.points)._replace(log_slacks=slacks)
    if request.wants_gradients:  # they have no error bound, so all their images may be sampled
        answers = density.answer(asked)
        return answers._replace(means=images.signs * answers.means)
    answers = asked.zero_answers()
    for picked, is_far in _near_and_far(density, images):
        answers.put(picked, density.answer(asked.take(picked)._replace(deterministic=is_far)))
    return answers


def _near_and_far(density: Density, images: Images) -> Iterator[tuple[Picked, bool]]:
    """Yield each query's nearest images, which may be sampled, and then the rest, which must not be."""
    if np.bincount(images.askers).max() < density.sampled_images:
        yield slice(None), False
        return
    order = np.lexsort((images.distances, images.askers))
    askers = images.askers[order]
    far = np.arange(1, len(askers) + 1) - askers.searchsorted(askers) >= density.sampled_images
    yield order[~far], False
    yield order[far], True


def log_slack_share(density: Density) -> float:
    """Return the log of the share of a query's own sum by which its images may err together, beside their `eps`."""
    return math.log(1e-11 if density.settings.exact else min(density.settings.eps / 100, 1e-4))


def log_floor_share(density: Density) -> float:
    """Return the least log mean kernel value that images are measured against.

    An answer under the floor that `min_density` sets can be any amount too low, and would call for far images. A
    bounded kernel has no far images, and needs all of its near ones to tell a small sum from none.
    """
    settings = density.planner.problem.settings  # of one image
    if not settings.min_density or settings.exact or density.kernel.bounded:
        return -math.inf
    return settings.log_min_density


def _reference_sums(density: Density, request: Request, logs: np.ndarray) -> np.ndarray:
    """Return each query's reference sum. Its images may be dropped or approximated by a small share of that."""
    floors: np.ndarray | float = -math.inf
    if not request.ignores_floor:
        floors = log_floor_share(density) + density.contents.log_total
    if request.excluded is not None and floors > -math.inf:  # the floor is a share of the other points' weight
        shares = density.contents.weights[request.excluded] / density.contents.total
        floors = floors + log_weights(np.where(shares < HEAVY_SHARE, 1 - shares, 0))
    return np.maximum(logs if request.log_slacks is None else np.maximum(logs, request.log_slacks), floors)


def one_over_images(density: Density, query: list[float]) -> float:
    """Return the log of one free query's folded sum, without arrays of images. NaN leaves it to `sum_over_images`."""
    if density.bandwidth.whitening is not None:
        return math.nan
    for fold in density.domain.folds:
        if not fold.low <= query[fold.column] <= fold.high:
            return math.nan
    planner = density.planner
    log_sum = planner.answer_one(np.array(query))
    if math.isnan(log_sum):
        return math.nan
    reference = max(log_sum, log_floor_share(density) + density.contents.log_total)
    images = few_images(density, query, reference)
    if images is None or len(images) >= density.sampled_images:
        return math.nan
    if not images:
        return log_sum
    slack = reference + log_slack_share(density) - math.log(len(images))
    sums = [log_sum, *(planner.answer_one(np.array(image), slack) for image in images)]
    top = max(sums)
    return top + math.log(sum([math.exp(value - top) for value in sums])) if top > -math.inf else log_sum


def with_images(density: Density, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the free queries that answering some points takes, and which point each is for."""
    domain = density.domain
    numbers = np.arange(len(points))[inside_of(domain, points)]
    request = Request(domain.to_free(points[numbers]))
    if not domain.folds:
        return request.queries, numbers
    reaches = Reaches(density, _reference_sums(density, request, density.answer(request).logs))
    counts = likely_counts(domain, request.queries, reaches)
    counts[products.where_cheaper(density, counts * (counts > products.MOST_LISTED))] = 1
    blocks = list(other_images(domain, request.queries, reaches, counts))
    askers = np.concatenate([numbers, *(numbers[images.askers] for images in blocks)])
    return np.vstack([request.queries, *(images.points for images in blocks)]), askers
