"""Adding up a blend's parts, so that the total has the relative error and far parts cost little.

Each query has a *guess* that should be a little under its density. The sampled parts take one threshold from the guess,
and the others a slack. If the total comes out under the guess, it is added up again with a lower one. The bound holds
however the guesses are made: docs/method.md has the proof.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.density import Density
from .._core.folding import sum_over_images
from .._methods.request import Answers, Picked, Request
from .._methods.small_jobs import FEW_SCANNED_POINTS
from .parts import BlendPart
from .partset import SLACK, PartSet

# Where nothing is sampled, a low guess costs little. The first is this many nats under the highest component.
_UNDER_COMPONENT = 2.5
# Any other guess is this many nats under a rough or an earlier total, beside the margin of `eps`, for its noise.
_UNDER_TOTAL = 0.3
# An earlier total says too little if it is this many nats under the guess that it was added up for.
_UNTOLD = 3.5
# The next guess is then lower by the next of these nats. After the last, the sums are exact.
_DROPS = (7.0, 20.0, math.inf)
# A part gives up after so many rows for each unit of the quota, since the guess must be far too low.
_PATIENCE = 16
# Boosts are float32, and may have been rounded down by this many nats.
_BOOST_ROUNDING = 1e-3


class _Places(NamedTuple):
    """A request's queries, as the components see them."""

    request: Request
    squares: np.ndarray  # (components, m) of the distances from the means, in standard deviations
    log_kept: np.ndarray | None  # (owners, m) the logs of the shares of the owners' weights that are summed

    def take(self, picked: np.ndarray) -> _Places:
        if len(picked) == self.squares.shape[1]:
            return self
        log_kept = None if self.log_kept is None else self.log_kept[:, picked]
        return _Places(self.request.take(picked), self.squares[:, picked], log_kept)


class _Addend(NamedTuple):
    """A part that holds weight, ready to be asked."""

    part: BlendPart
    density: Density
    weight: float  # the total of its points'
    log_height: float  # the density that a kernel of weight 1 has at its centre
    boost: float  # the highest of its points', if they are sampled at the pooled threshold


def free_log_densities(
    parts: PartSet, request: Request, log_kept: np.ndarray | None, eps: float, log_floor: float
) -> Answers:
    """Return log densities to within `eps` of themselves or of a floor.

    The request names points by their serials, and not by slots. If it leaves points out, `log_kept` has the logs of the
    (owners, m) shares of each owner's weight that are left. The densities are still divided by the mass of all points.
    """
    squares = parts.shape.components.safe_squares(request.queries)
    places = _Places(request, squares, log_kept)
    adder = _Adder(parts, eps, request)
    guesses = adder.first_guesses(places)
    answers = request.zero_answers()
    todo = np.arange(len(guesses))
    for drop in (*_DROPS, None):
        guesses = np.maximum(guesses, log_floor)
        found = adder.total(places.take(todo), guesses, may_give_up=drop is not None)
        answers.put(todo, found)
        is_open = np.isnan(found.logs) | ((found.logs < guesses + math.log1p(eps)) & (guesses > log_floor))
        todo, totals, guesses = todo[is_open], found.logs[is_open], guesses[is_open]
        if drop is None or not len(todo):
            break
        is_told = (totals > guesses - _UNTOLD) & (drop < math.inf)
        guesses = np.where(is_told, totals - math.log1p(eps) - _UNDER_TOTAL, guesses - drop)
        given_up = np.flatnonzero(np.isnan(totals))
        if len(given_up) and drop < math.inf:
            guesses[given_up] = adder.rough_guesses(places.take(todo[given_up]))
    return answers


class _Adder:
    """Adds up the parts that hold weight, for a blend that is right to `eps`."""

    def __init__(self, parts: PartSet, eps: float, request: Request) -> None:
        self._parts = parts
        self._eps = eps
        self._sampled: list[_Addend] = []  # at the pooled threshold
        self._unsampled: list[_Addend] = []  # or sampled by themselves, under a fold
        is_large = eps and any(part.density.contents.count > FEW_SCANNED_POINTS for part, _, _ in parts.scaled())
        for part, weight, log_factor in parts.scaled():
            density = parts.density_of(part, eps)
            if is_large:  # compiled code is needed anyway, so no part is a small job
                density.planner.expect_many()
            boost = None if request.needs_scan else density.planner.highest_pooled_boost()
            addend = _Addend(part, density, weight, log_factor - density.log_normaliser, boost or 0.0)
            (self._unsampled if boost is None else self._sampled).append(addend)
        # The small parts are the cheapest, and what they add up to lets the large ones have more slack.
        self._unsampled.sort(key=lambda addend: addend.density.contents.count)

    def first_guesses(self, places: _Places) -> np.ndarray:
        """Return guesses from each query's likeliest component."""
        components = self._parts.shape.components
        if not len(components):
            return self.rough_guesses(places) if self._sampled else np.full(len(places.request.queries), -np.inf)
        terms = components.log_terms(places.squares)
        guesses = terms.max(0) - _UNDER_COMPONENT
        if not self._sampled:
            return guesses
        request = places.request._replace(log_slacks=guesses - _UNTOLD)  # or a far part's lattice would certify nothing
        return self.rough_guesses(places._replace(request=request), terms.argmax(0))

    def rough_guesses(self, places: _Places, owners: np.ndarray | None = None) -> np.ndarray:
        """Return guesses from rough sums. With `owners`, each query skips the layers of every other component."""
        request = places.request._replace(wants_gradients=False)
        totals = request.zero_answers()
        everywhere = np.ones(len(totals.logs), bool)
        for addends, is_rough in (self._unsampled, False), (self._sampled, True):
            for addend in addends:
                is_felt = everywhere if owners is None or addend.part.layer is None else owners == addend.part.owner
                _add(totals, addend, places, is_felt, request._replace(is_rough=is_rough))
        return totals.logs - (math.log1p(self._eps) + _UNDER_TOTAL)

    def total(self, places: _Places, guesses: np.ndarray, may_give_up: bool) -> Answers:
        """Return the totals for some guesses, or NaN where a guess was so low that a sample grew too large."""
        request = places.request
        totals = request.zero_answers()
        log_share = math.log(SLACK * (self._eps or 1e-10) / max(len(self._unsampled), 1))
        for addend in self._unsampled:  # the true total is at least what has been added up, less its error
            slacks = np.maximum(guesses, totals.logs - math.log1p(self._eps or 1e-10)) + log_share
            is_felt = self._log_bounds(addend, places) + math.log(addend.weight) > slacks
            _add(totals, addend, places, is_felt, request._replace(log_slacks=slacks))
        if self._sampled:
            quota = self._parts.pooled_quota(self._eps)
            thresholds = guesses - math.log(quota)
            most_rows = _PATIENCE * quota if may_give_up else math.inf
            pooled = request._replace(log_thresholds=thresholds, most_rows=most_rows)
            for addend in self._sampled:  # a part is left out only where none of its points could be sampled
                is_felt = self._log_bounds(addend, places) + (addend.boost + _BOOST_ROUNDING) >= thresholds
                _add(totals, addend, places, is_felt, pooled)
        return totals

    def _log_bounds(self, addend: _Addend, places: _Places) -> np.ndarray | float:
        """Bound the log of what a point of weight 1 in a part adds to each total."""
        part = addend.part
        return part.log_bounds(places.squares, self._parts.radii[part.owner]) + addend.log_height


def _add(totals: Answers, addend: _Addend, places: _Places, is_felt: np.ndarray, request: Request) -> None:
    """Add a part to the totals of the queries that feel it. The request's slacks and thresholds are densities."""
    part = addend.part
    log_kept = places.log_kept
    felt = np.flatnonzero(is_felt if log_kept is None else is_felt & (log_kept[part.owner] > -np.inf))
    if not len(felt):
        return
    log_factors: np.ndarray | float = addend.log_height
    if log_kept is not None and part.fixed is not None:
        log_factors = log_factors + log_kept[part.owner, felt]
    asked = request.take(felt)
    if asked.log_slacks is not None:
        asked = asked._replace(log_slacks=asked.log_slacks - (log_factors + 0.01))  # with room for a fold's images
    if asked.log_thresholds is not None:
        asked = asked._replace(log_thresholds=asked.log_thresholds - log_factors)
    added = asked.zero_answers()
    for picked, own in _in_slots(part, asked):
        added.put(picked, sum_over_images(addend.density, own))
    np.add(added.logs, log_factors, out=added.logs)
    totals.add(felt, added, may_repeat=False)


def _in_slots(part: BlendPart, request: Request) -> Iterator[tuple[Picked, Request]]:
    """Turn the serials in a request into a part's own slots. Yield requests, each with the queries that it is for."""
    if part.fixed is not None or (request.excluded is None and request.ranges is None):
        yield slice(None), request._replace(excluded=None, ranges=None)
        return
    contents = part.density.contents
    if request.ranges is not None:
        yield slice(None), request._replace(ranges=contents.store.ids[: contents.count].searchsorted(request.ranges))
    elif request.excluded is not None:
        is_held = part.holds(request.excluded)
        yield ~is_held, request.take(~is_held)._replace(excluded=None)
        if contents.count > 1:  # or else nothing is left to sum
            slots = contents.ledger.slots_of(request.excluded[is_held]).astype(np.int64)
            yield is_held, request.take(is_held)._replace(excluded=slots)
