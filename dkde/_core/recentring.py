"""Exact sums for queries that whitening has rounded too much.

A matrix bandwidth whitens the points about their middle, which rounds each in proportion to its distance from there.
A query in a very distant cluster is then too imprecise, and goes to a copy that is whitened about a nearer origin.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._data.contents import Contents
from .._methods.problem import NO_STREAM, Problem
from .._methods.request import Answers, Request, blank_values
from .planner import Planner


class Recentring:
    """Keeps the latest copy, since the next imprecise query is likely to be near the last."""

    def __init__(self) -> None:
        self._copy: Planner | None = None

    @property
    def nbytes(self) -> int:
        return self._copy.contents.nbytes + self._copy.nbytes if self._copy else 0

    def forget(self) -> None:
        """Drop the copy, because the points are about to change."""
        self._copy = None

    def answer(self, problem: Problem, request: Request) -> Answers:
        """Answer a request whose queries are in free coordinates."""
        contents = problem.contents
        if request.excluded is not None:  # a copy's slots are in id order
            ids = contents.store.ids
            request = request._replace(excluded=ids[contents.slots()].searchsorted(ids[request.excluded]))
        if request.values is not None:
            values = blank_values(contents.count, request.width)
            values[: contents.count] = request.values[contents.slots()]
            request = request._replace(values=values)
        answers = request.zero_answers()
        todo = np.arange(len(request.queries))
        while len(todo):
            planner = self._copy_near(problem, request.queries[todo[:1]].astype(np.float64))
            rows = planner.contents.query_rows(request.queries[todo])
            near = np.abs(rows).max(1) <= 2 * _served_radius(planner)  # the first is, with room for rounding
            answers.put(todo[near], planner.answer(request.take(todo[near], rows[near])))
            request.report(int(near.sum()))
            todo = todo[~near]
        return answers

    def _copy_near(self, problem: Problem, query: np.ndarray) -> Planner:
        planner = self._copy
        if planner is None or np.abs(planner.contents.query_rows(query)).max() > _served_radius(planner):
            old = problem.contents
            contents = Contents(old.snapshot(), old.bandwidth, old.window, old.domain, origin=query[0])
            settings = dataclasses.replace(problem.settings, eps=0, method="auto")
            planner = self._copy = Planner(Problem(contents, problem.kernel, settings, problem.key, NO_STREAM))
        return planner


def _served_radius(planner: Planner) -> float:
    """Return how far from its origin, in bandwidths, a copy serves queries."""
    return planner.contents.coordinates.imprecise(0)[0] / 2
