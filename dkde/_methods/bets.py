"""Drawing the points of the sample test, a round at a time. `_engine/screens/bets.py` says how it works."""

from __future__ import annotations

import math

import numpy as np

from .._engine.machine.state import aligned
from .._engine.sampling.ranks import hash_word, take_numbers
from .._engine.scans.panels import to_panels
from .._engine.screens.bets import DRAWS, FARTHEST, STAKES, Bets
from .._engine.screens.state import Screen
from .._engine.store import padded
from .draws import draw_slots, population, random_words
from .problem import Problem

# Each round has this many times the draws of the one before.
_GROWTH = 4
# The most coordinates in a round's draws, which every few queries read from the cache.
_ROUND_VALUES = 2**19
# Under weights, each draw is chosen by weight from this many equally likely points, so that few draws are light.
_CANDIDATES = 8
# Drawn points whose middle is the origin of the dot products.
_CENTRE_POINTS = 15


class SampleTest:
    """Rounds of draws, which all the queries of a screen share. Each query's wealth carries over to the next round.

    Under fresh ranks every test has fresh draws too. Otherwise they follow from the key.
    """

    def __init__(self, problem: Problem, screen: Screen) -> None:
        self._problem = problem
        self._screen = screen
        stream = problem.stream
        self._key = hash_word(int(stream[0]), take_numbers(stream, 1)) if len(stream) else problem.key
        self._log_wealths = np.zeros((len(screen.reached), STAKES))
        self.rounds = 0  # so far
        self.size = DRAWS  # of the next round

    def _draw(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a round's slots, and the logs of the factors that give their kernel values the sum as their mean."""
        contents = self._problem.contents
        size = self.size
        key = hash_word(self._key, -2 * self.rounds - 1)  # no id is negative, so no rank comes from the same word
        log_count = math.log(population(contents))
        if not contents.store.weighted:
            return draw_slots(contents, key, size), np.full(size, log_count)
        candidates = draw_slots(contents, key, size * _CANDIDATES).reshape(size, _CANDIDATES)
        ends = contents.weights[candidates].cumsum(1)
        shares = (random_words(hash_word(self._key, -2 * self.rounds - 2), size) & 2**53 - 1) / 2**53
        with np.errstate(divide="ignore", invalid="ignore"):
            chosen = (ends[:, :-1] / ends[:, -1:] <= shares[:, None]).sum(1)  # a product would round a tiny weight
            return candidates[np.arange(size), chosen], np.log(ends[:, -1]) + (log_count - math.log(_CANDIDATES))

    def next_round(self) -> Bets:
        """Draw the points of a round, and lay them out."""
        problem = self._problem
        store = problem.contents.store
        slots, log_factors = self._draw()
        self.rounds += 1
        self.size = min(_GROWTH * self.size, padded(_ROUND_VALUES // store.dims + 1, DRAWS))
        rows = problem.contents.rows[slots]
        centre = aligned(len(store.scale), np.float64)
        centre[: store.dims] = np.sort(rows[:_CENTRE_POINTS], axis=0)[_CENTRE_POINTS // 2]
        scale = store.scale / math.sqrt(problem.compiled.width2)
        offsets = (rows - centre[: store.dims]) * scale[: store.dims]
        halves = np.einsum("ij,ij->i", offsets, offsets) / 2
        is_far = halves >= FARTHEST
        offsets[is_far], halves[is_far], log_factors[is_far] = 0, 0, -np.inf
        return Bets(
            screen=self._screen,
            centre=centre,
            scale=scale,
            panels=to_panels(offsets, np.float32),
            slots=slots,
            halves=halves,
            log_factors=log_factors,
            log_winning=math.log(STAKES) - problem.settings.log_screen_delta,
            log_wealths=self._log_wealths,
        )
