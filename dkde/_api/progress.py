"""Showing progress."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from .._methods.request import Report, no_progress
from .._options.extras import needing_extra

# Seconds after which work that nobody asked to watch says that it is going on.
_LONG = 4
# Characters in a bar of plain text.
_BAR = 30


@contextmanager
def progress_bar(wanted: bool, total: int, unit: str = "query") -> Iterator[Report]:
    """Yield a function to call with each amount of work done."""
    if not wanted:
        yield no_progress
        return
    with needing_extra("progress", "progress=True"):
        from tqdm.auto import tqdm
    with tqdm(total=total, unit=unit) as bar:
        yield bar.update


@contextmanager
def text_bar(wanted: bool, total: int, work: str) -> Iterator[Report]:
    """Like `progress_bar`, in plain text, for work that must not need an extra."""
    if not wanted or sys.stderr is None:
        yield no_progress
        return
    done = 0

    def report(amount: int) -> None:
        nonlocal done
        done += amount
        bar = "#" * (_BAR * done // total)
        print(f"\r{work} [{bar:<{_BAR}}] {done}/{total}", end="", file=sys.stderr, flush=True)

    try:
        report(0)
        yield report
    finally:
        print(file=sys.stderr)


@contextmanager
def progress_if_slow(work: str) -> Iterator[Callable[[], None]]:
    """Yield a function to call between steps. Once the work has proved long, it shows the seconds taken."""
    start = monotonic()
    shown = 0

    def tick() -> None:
        nonlocal shown
        seconds = int(monotonic() - start)
        if seconds > max(_LONG, shown) and sys.stderr is not None:
            print(f"\r{work} ... {seconds} s", end="", file=sys.stderr, flush=True)
            shown = seconds

    try:
        yield tick
    finally:
        if shown:
            print(file=sys.stderr)
