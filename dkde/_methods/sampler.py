"""`sample`: uniform random points through the scan, until the observed variance is small enough.

It has no guarantee: a few points that carry most of a query's sum are likely to be missed, and the variance of the
points that were seen cannot show that.
"""

from __future__ import annotations

import math

import numpy as np

from .._engine.handles.reading import Reading
from .._options.settings import Settings
from .draws import draw_slots, population
from .kind import Kind
from .method import Method, Trace
from .problem import Problem
from .request import Answers, Request
from .scanner import Scanner

# Points in the first round.
_FIRST = 512
# The groups that a round is cut into, to observe its variance.
_GROUPS = 16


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

    def typical_cost(self, batch: bool) -> float:
        return self._scanner.cost(batch) * min(2 * _FIRST / self._contents.count, 1)

    def _draw(self, size: int) -> np.ndarray:
        """Return `size` slots, from the last draw if that will do."""
        version, slots = self._drawn
        if version != self._contents.version or len(slots) < size:
            slots = draw_slots(self._contents, self._key, size)
            self._drawn = self._contents.version, slots
        return slots[:size]

    def _estimate(self, request: Request) -> tuple[Answers, int]:
        """Return the answers, and the most points that a query read."""
        queries = request.queries
        settings = self._settings
        points = population(self._contents)
        answers = request.zero_answers()
        todo = np.arange(len(queries))
        taken = 0
        groups = np.empty((0, len(queries)))
        log_floor = -math.inf if request.ignores_floor else settings.log_min_density + self._contents.store.log_total
        while len(todo) and (size := max(_FIRST, 2 * taken)) < points // 2:
            span = (size - taken) // _GROUPS
            left = request.take(todo) if taken else request
            groups = np.vstack([groups, self._scanner.run_sums(left, self._draw(size)[taken:], span)])
            shift = np.maximum(groups.max(0), -1e308)
            values = np.exp(groups - shift)
            mean = values.sum(0) / len(groups)
            log_scale = shift + math.log(points / span)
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
