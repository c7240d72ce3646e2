"""A lock that lets queries run side by side and updates run alone, and that survives Ctrl-C and forks."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from .._engine.machine.forks import CHANGING, mend_after_fork, new_lock

T = TypeVar("T")
# Seconds between an update's checks for queries that are still running.
_POLL = 2e-5


class ReadWriteLock:
    """A writer holds a mutex that readers take only to enter.

    Readers are listed by thread, so an interrupt cannot miscount them.
    """

    def __init__(self) -> None:
        self._mutex = new_lock(CHANGING)
        self._readers = set[int]()
        self.recall: Callable[[], None] | None = None  # set while compiled code may change things, to stop that first
        mend_after_fork(self)

    def after_fork(self) -> None:
        self._readers &= {threading.get_ident()}

    def read(self, work: Callable[..., T], *args: Any) -> T:
        """Call `work` while no writer runs."""
        me = threading.get_ident()
        try:
            with self._mutex:
                if self.recall:
                    self.recall()
                self._readers.add(me)
            return work(*args)
        finally:
            self._readers.discard(me)

    def write(self, work: Callable[..., T], *args: Any) -> T:
        """Call `work` while nothing else runs."""
        with self._mutex:
            self._readers.discard(threading.get_ident())
            while self._readers:
                time.sleep(_POLL)
            if self.recall:
                self.recall()
            return work(*args)
