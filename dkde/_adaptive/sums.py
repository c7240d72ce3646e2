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
from .._engine.sampling.state import round_level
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
# The next guess is then lower by the next of these nats. The last leaves a guess of 0, which no total is under.
_DROPS = (7.0, 20.0, math.inf)
# A part gives up after so many rows for each unit of the quota. The guess is then far too low, or the query so far out
# that the index rules nothing out.
_PATIENCE = 8
# It does not give up before it has spent what the exact sums will cost. A row costs as much as scanning so many.
_SCANNED_A_ROW = 16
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
    boost: float | None  # the highest of its points', if they are sampled at the pooled threshold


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
    for drop in (*_DROPS, 0.0):
        guesses = np.maximum(guesses, log_floor)
        found = adder.total(places.take(todo), guesses)
        answers.put(todo, found)
        is_open = (found.logs < guesses + math.log1p(eps)) & (guesses > log_floor)
        todo, totals, guesses = todo[is_open], found.logs[is_open], guesses[is_open]
        if not len(todo):
            break
        is_told = (totals > guesses - _UNTOLD) & (drop < math.inf)
        guesses = np.where(is_told, totals - math.log1p(eps) - _UNDER_TOTAL, guesses - drop)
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
            addend = _Addend(part, density, weight, log_factor - density.log_normaliser, boost)
            (self._unsampled if boost is None else self._sampled).append(addend)
        # The small parts are the cheapest, and what they add up to lets the large ones have more slack.
        self._unsampled.sort(key=lambda addend: addend.density.contents.count)
        self._quota = parts.pooled_quota(eps) if self._sampled else 0.0
        points = sum(addend.density.contents.count for addend in self._sampled)
        self._most_rows = int(max(_PATIENCE * self._quota, points / _SCANNED_A_ROW))

    def first_guesses(self, places: _Places) -> np.ndarray:
        """Return guesses from each query's likeliest component."""
        components = self._parts.shape.components
        if not len(components):
            return self._rough_guesses(places, None) if self._sampled else np.full(len(places.request.queries), -np.inf)
        terms = components.log_terms(places.squares)
        guesses = terms.max(0) - _UNDER_COMPONENT
        if not self._sampled:
            return guesses
        request = places.request._replace(log_slacks=guesses - _UNTOLD)  # or a far part's lattice would certify nothing
        return self._rough_guesses(places._replace(request=request), terms.argmax(0))

    def _rough_guesses(self, places: _Places, owners: np.ndarray | None) -> np.ndarray:
        """Return guesses from rough sums. With `owners`, each query skips the layers of every other component."""
        totals = Request(places.request.queries).zero_answers()
        for addend in self._unsampled + self._sampled:
            is_felt = self._log_bounds(addend, places) + math.log(addend.weight) > totals.logs
            if owners is not None and addend.part.layer is not None:
                is_felt &= owners == addend.part.owner
            request = places.request._replace(
                wants_gradients=False, is_rough=addend.boost is not None, most_rows=self._most_rows
            )
            _add(totals, addend, places, is_felt, request)
        return totals.logs - (math.log1p(self._eps) + _UNDER_TOTAL)

    def total(self, places: _Places, guesses: np.ndarray) -> Answers:
        """Return the totals for some guesses. Where a sampled part gives up, no part is sampled."""
        totals = self._within_slacks(self._unsampled, places, guesses)
        if not self._sampled:
            return totals
        # On the usual grid of levels, the rounding of a guess moves no sample.
        thresholds = round_level(guesses - math.log(self._quota))
        pooled = places.request._replace(log_thresholds=thresholds, most_rows=self._most_rows)
        for addend in self._sampled:  # a part is left out only where none of its points could be sampled
            assert addend.boost is not None
            is_felt = self._log_bounds(addend, places) + (addend.boost + _BOOST_ROUNDING) >= thresholds
            _add(totals, addend, places, is_felt & ~np.isnan(totals.logs), pooled)
        left = np.flatnonzero(np.isnan(totals.logs))
        if len(left):
            totals.put(left, self._within_slacks(self._unsampled + self._sampled, places.take(left), guesses[left]))
        return totals

    def _within_slacks(self, addends: list[_Addend], places: _Places, guesses: np.ndarray) -> Answers:
        """Add up some parts, each to its own error and with a share of the slack. None is sampled in the pool."""
        totals = places.request.zero_answers()
        log_share = math.log(SLACK * (self._eps or 1e-10) / max(len(addends), 1))
        for addend in addends:  # the true total is at least what has been added up, less its error
            slacks = np.maximum(guesses, totals.logs - math.log1p(self._eps or 1e-10)) + log_share
            is_felt = self._log_bounds(addend, places) + math.log(addend.weight) > slacks
            request = places.request._replace(log_slacks=slacks, deterministic=addend.boost is not None)
            _add(totals, addend, places, is_felt, request)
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
