"""Progress bars, through tqdm."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .._methods.method import Report, no_progress
from .._options.extras import needing_extra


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
