"""Imports that need an optional extra."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing_extra(extra: str, feature: str) -> Iterator[None]:
    """Make a failed import name the extra to install."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"{feature} needs the extra {extra!r}; with dkde installed, run: pip install dkde[{extra}]"
        ) from error
