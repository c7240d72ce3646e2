"""Letting a caller give up a job rather than wait for the compiler."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .fallback import stock


class WouldCompile(BaseException):
    """A routine is in no cache. Like Ctrl-C, this passes through the code that handles errors."""


_thread = threading.local()


@contextmanager
def refusing_to_compile() -> Iterator[None]:
    """Raise `WouldCompile` in this thread in place of compiling. Under stock Numba, which cannot tell, always do."""
    if stock.is_on:
        raise WouldCompile
    _thread.refuses = True
    try:
        yield
    finally:
        _thread.refuses = False


def require_leave_to_compile() -> None:
    if getattr(_thread, "refuses", False):
        raise WouldCompile
