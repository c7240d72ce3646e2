"""Forks. In the child every other thread has vanished, so none of them may be holding a lock or half a change."""

from __future__ import annotations

import os
import threading
import weakref
from typing import Any

from .fallback import compiler_lock

# The ranks of locks. A thread that holds one takes only those of a higher rank, and then Numba's compiler.
CHANGING, BUILDING = range(2)
# Weak references. A built-in set is copied in one step, so it needs no lock of its own.
_locks: tuple[set[Any], set[Any]] = set(), set()
_watched: set[Any] = set()
_paused: set[Any] = set()
_forking, _held = threading.RLock(), list[Any]()


def _alive(references: set[Any]) -> list[Any]:
    return [owner for reference in references.copy() if (owner := reference()) is not None]


def new_lock(rank: int) -> Any:
    """Return a re-entrant lock that a fork waits for."""
    lock = threading.RLock()
    _locks[rank].add(weakref.ref(lock, _locks[rank].discard))
    return lock


def mend_after_fork(owner: Any) -> None:
    """Have ``owner.after_fork()`` called in each forked child, for as long as the owner lives."""
    _watched.add(weakref.ref(owner, _watched.discard))


def pause_before_fork(owner: Any) -> None:
    """Have ``owner.before_fork()`` called once a fork holds the locks, for as long as the owner lives."""
    _paused.add(weakref.ref(owner, _paused.discard))


def _hold(lock: Any) -> None:
    lock.acquire()
    _held.append(lock)


def _before() -> None:
    _hold(_forking)
    for references in _locks:
        while new := set(_alive(references)) - set(_held):  # a holder that is waited for may make more
            for lock in new:
                _hold(lock)
    for owner in _alive(_paused):
        owner.before_fork()
    _hold(compiler_lock)


def _release() -> None:
    held, _held[:] = _held[::-1], []
    for lock in held:
        lock.release()


def _in_child() -> None:
    _release()
    for owner in _alive(_watched):
        owner.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_release, after_in_child=_in_child)
