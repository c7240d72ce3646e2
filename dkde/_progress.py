"""Progress bars, through tqdm."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ._methods.method import Advance, no_progress


@contextmanager
def progress_bar(wanted: bool, total: int, unit: str = "query") -> Iterator[Advance]:
    """Yield a function to call with each amount of work done."""
    if not wanted:
        yield no_progress
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: install the extra dkde[progress]") from error
    with tqdm(total=total, unit=unit) as bar:
        yield bar.update
