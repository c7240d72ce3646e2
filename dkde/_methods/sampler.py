"""`sample`: uniform random points through the scan, until the observed variance is small enough.

It has no guarantee: a few points that carry most of a query's sum are likely to be missed, and the variance of the
points that were seen cannot show that.
"""

from __future__ import annotations

import math

import numpy as np

from .._engine.handles.reading import Reading
from .._engine.sampling.ranks import hash_words
from .._options.settings import Settings
from .kind import Kind
from .method import Method, Trace
from .problem import Problem
from .request import Answers, Request
from .scanner import Scanner

# Points in the first round.
_FIRST = 512
# The groups that a round is cut into, to observe its variance.
_GROUPS = 16
# Ids are drawn from the range of live ones. If under this share of the range is live, draw places in the ledger.
_DENSE = 1 / 16


class Sampler(Kind):
    """Rounds of doubling size. Every query reads the same points, so a batch shares them."""

    name = "sample"
    refusals = dict.fromkeys(("resample", "median"), "it has no guarantee, even for queries fixed in advance")

    def __init__(self, scanner: Scanner, settings: Settings, key: int) -> None:
        self._scanner = scanner
        self._contents = scanner.contents
        self._settings = settings
        self._key = key
        self._drawn: tuple[int, np.ndarray] = -1, np.empty(0, np.uint32)
        self._deviations = math.sqrt(2 * math.log(2 / settings.delta))

    @classmethod
    def build(cls, problem: Problem) -> Method:
        return cls(problem.scanner, problem.settings, problem.key)

    def reading(self, wants_gradients: bool) -> Reading:
        return self._scanner.reading(wants_gradients)

    @property
    def nbytes(self) -> int:
        return self._drawn[1].nbytes

    def _draw(self, size: int) -> np.ndarray:
        """Return `size` slots drawn with replacement. They depend on the key and the ids, not on the layout."""
        contents = self._contents
        version, slots = self._drawn
        if version == contents.version and len(slots) >= size:
            return slots[:size]
        first = int(contents.store.ids[contents.store.anchor])
        span = contents.next_id - first
        tries = size
        slots = slots[:0]
        while len(slots) < size:
            words = np.empty(tries, np.int64)
            hash_words(self._key, words)
            if contents.count < _DENSE * span:
                slots = contents.slots()[words % contents.count]
            else:
                ids = first + words % span
                slots = contents.ledger.slots_of(ids[contents.ledger.stored_among(ids)])
            tries *= 2
        self._drawn = contents.version, slots
        return slots[:size]

    def _population(self) -> int:
        """Return how many points `_draw` chooses among: it skips weightless ones that are older than all others."""
        contents = self._contents
        first = int(contents.store.ids[contents.store.anchor])
        if not contents.store.weighted or contents.count < _DENSE * (contents.next_id - first):
            return contents.count
        return contents.count - len(contents.ledger.between(0, first))

    def _estimate(self, request: Request) -> tuple[Answers, int]:
        """Return the answers, and the most points that a query read."""
        queries = request.queries
        settings = self._settings
        population = self._population()
        answers = request.zero_answers()
        todo = np.arange(len(queries))
        taken = 0
        groups = np.empty((0, len(queries)))
        log_floor = -math.inf if request.ignores_floor else settings.log_min_density + self._contents.store.log_total
        while len(todo) and (size := max(_FIRST, 2 * taken)) < population // 2:
            span = (size - taken) // _GROUPS
            left = request.take(todo) if taken else request
            groups = np.vstack([groups, self._scanner.run_sums(left, self._draw(size)[taken:], span)])
            shift = np.maximum(groups.max(0), -1e308)
            values = np.exp(groups - shift)
            mean = values.sum(0) / len(groups)
            log_scale = shift + math.log(population / span)
            error = self._deviations * np.sqrt(np.square(values - mean).sum(0) / (len(groups) * (len(groups) - 1)))
            if request.width:  # values can make the terms vary by their whole size, however alike their sizes are
                error = np.hypot(error, self._deviations * mean / math.sqrt(size))
            floor = np.exp(np.minimum(log_floor - log_scale, 700))
            done = ~(error > settings.eps * np.maximum(mean, floor)) & (mean != 0)
            answers.logs[todo[done]] = log_scale[done] + np.log(mean[done])
            if answers.means is not None:
                answers.means[todo[done]] = self._scanner.means.answer(request.take(todo[done]), self._draw(size)).means
            todo = todo[~done]
            taken = size
            groups = groups[:, ~done]
            if len(groups) > _GROUPS:  # join them in pairs, to match the size of the next round's
                groups = np.logaddexp(groups[::2], groups[1::2])
        if len(todo):
            answers.put(todo, self._scanner.answer(request.take(todo)))
        return answers, self._contents.count if len(todo) else taken

    def answer(self, request: Request) -> Answers:
        scanner = self._scanner
        if request.wants_gradients:
            return scanner.answer(request)
        return request.in_blocks(4 * scanner.step(scanner.cost(True)), lambda block: self._estimate(block)[0])

    def answer_one(self, query: np.ndarray, log_slack: float = -math.inf) -> float:
        return self._estimate(Request(query[None]))[0].logs.item()

    def trace(self, query: np.ndarray) -> Trace:
        answers, read = self._estimate(Request(query[None]))
        if read == self._contents.count:
            return self._scanner.trace(query)
        return Trace(answers.logs.item(), self._draw(read), read, read)
