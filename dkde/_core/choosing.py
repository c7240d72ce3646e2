"""How "auto" chooses a method: the first whose counted work is below the scan's."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence

from .._data.contents import Change
from .._methods.kind import Kind
from .._methods.method import Method
from .._methods.setup import Setup

# Returns a method of some kind. It may pause on the way, and is then sent the next change.
Builder = Callable[[type[Kind]], Generator[None, Change, Method]]


def choosing(setup: Setup, kinds: Sequence[type[Kind]], batch: bool, build: Builder) -> Generator[None, Change, str]:
    """Return the name of the method for a kind of call. Each that looks promising is built, to see if it is."""
    scan = setup.scan_to_beat(batch)
    for kind in kinds:
        if setup.holds_survey:  # a renewal takes its looks at the data in small steps
            yield from kind.looks(setup)
        if scan >= kind.least_scan and kind.forecast(setup, batch) < scan:
            method = yield from build(kind)
            if method.cost(batch) < scan:
                return kind.name
    return setup.scanner.name


def choose_now(setup: Setup, kinds: Sequence[type[Kind]], batch: bool, build: Callable[[str], Method]) -> str:
    """Do the same without pausing."""

    def at_once(kind: type[Kind]) -> Generator[None, Change, Method]:
        yield from ()
        return build(kind.name)

    steps = choosing(setup, kinds, batch, at_once)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value
