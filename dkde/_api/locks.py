"""A lock that lets queries run side by side and updates run alone, and that survives Ctrl-C and forks."""

from __future__ import annotations

import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
# Seconds between an update's checks for queries that are still running.
_POLL = 2e-5
_locks: weakref.WeakSet[ReadWriteLock] = weakref.WeakSet()
_registry = threading.RLock()
_held_over_fork: list[ReadWriteLock] = []


class ReadWriteLock:
    """Readers pass a gate that a writer keeps shut. They are listed by thread, so an interrupt cannot miscount them."""

    def __init__(self) -> None:
        self._reset()
        with _registry:
            _locks.add(self)

    def _reset(self) -> None:
        self._gate = threading.RLock()
        self._readers: set[int] = set()

    def read(self, work: Callable[..., T], *args: Any) -> T:
        """Call `work` while no writer runs."""
        me = threading.get_ident()
        try:
            with self._gate:
                self._readers.add(me)
            return work(*args)
        finally:
            self._readers.discard(me)

    def write(self, work: Callable[..., T], *args: Any) -> T:
        """Call `work` while nothing else runs."""
        with self._gate:
            self._readers.discard(threading.get_ident())
            while self._readers:
                time.sleep(_POLL)
            return work(*args)


def _before_fork() -> None:
    _registry.acquire()
    for lock in list(_locks):
        lock._gate.acquire()  # so that the child never starts from half an update
        _held_over_fork.append(lock)


def _in_parent() -> None:
    while _held_over_fork:
        _held_over_fork.pop()._gate.release()
    _registry.release()


def _in_child() -> None:
    global _registry
    _registry = threading.RLock()
    while _held_over_fork:
        _held_over_fork.pop()._reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_in_parent, after_in_child=_in_child)
