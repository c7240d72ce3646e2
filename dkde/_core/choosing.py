"""How "auto" chooses a method: the first whose counted work is below the scan's."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence

from .._data.contents import Change
from .._methods.kind import Kind
from .._methods.method import Method
from .._methods.problem import Problem

# Returns a method of some kind. It may pause on the way, and is then sent the next change.
Builder = Callable[[type[Kind]], Generator[None, Change, Method]]


def choosing(
    problem: Problem, kinds: Sequence[type[Kind]], batch: bool, build: Builder
) -> Generator[None, Change, str]:
    """Return the name of the method for a kind of call. Each that looks promising is built, to see if it is."""
    scan = problem.scan_to_beat(batch)
    for kind in kinds:
        if problem.holds_survey:  # a rebuild collects its statistics in small steps
            yield from kind.survey_in_steps(problem)
        if problem.is_pooled and kind.random and not problem.settings.exact:
            # The bound on a pooled total needs a choice that reads no ranks, and an index that misses no point.
            if kind.exact and problem.pooled_sample_pays():
                yield from build(kind)
                return kind.name
        elif scan >= kind.least_scan and kind.forecast(problem, batch) < scan:
            method = yield from build(kind)
            if method.cost(batch) < scan:
                return kind.name
    return problem.scanner.name


def choose_now(problem: Problem, kinds: Sequence[type[Kind]], batch: bool, build: Callable[[str], Method]) -> str:
    """Return the name of the method for a kind of call, building without a pause whatever must be tried."""

    def at_once(kind: type[Kind]) -> Generator[None, Change, Method]:
        yield from ()
        return build(kind.name)

    steps = choosing(problem, kinds, batch, at_once)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value
