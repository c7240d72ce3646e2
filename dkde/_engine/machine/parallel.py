"""The one parallel loop, and the rule for when it may run.

It calls serial routines through their addresses, so each is compiled once for both uses. A caller that must leave
Numba's threads unstarted can have Python's threads do the same work.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from functools import cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import prange, types

from .calls import address_of, call_at, raise_if
from .compile import entry
from .fallback import compiler_lock
from .forks import mend_after_fork
from .state import Longs, State


class _Pool:
    """Numba's threads. One Python thread at a time gets them, because the ``workqueue`` layer aborts on a second."""

    def __init__(self) -> None:
        self.claim = threading.Lock()
        mend_after_fork(self)

    def after_fork(self) -> None:
        self.claim = threading.Lock()
        with contextlib.suppress(ValueError):  # the parent never started its pool
            numba.threading_layer()
            self.claim.acquire()  # GNU OpenMP kills a child that uses the parent's pool, so the child keeps it claimed


_pool = _Pool()


class _Team(NamedTuple):
    """Python threads that work for one caller."""

    size: int  # counting the caller
    executor: Executor


class _Caller(threading.local):
    team: _Team | None = None


_caller = _Caller()


@contextlib.contextmanager
def on_python_threads(most: int) -> Iterator[None]:
    """Share this thread's parallel work among at most so many Python threads, which end with the block.

    Numba's threads are not started. Once they are, GNU OpenMP kills any forked child that runs parallel Numba code.
    """
    try:
        numba.threading_layer()
    except ValueError:  # they have not been started, and counting them would start them
        size = min(most, numba.config.NUMBA_NUM_THREADS)
    else:
        size = min(most, _pool_size())
    before = _caller.team
    with ThreadPoolExecutor(size) as executor:
        try:
            _caller.team = _Team(size, executor)
            yield
        finally:
            _caller.team = before


def _run_on_team(team: _Team, routine: Any, shared: State, tasks: Sequence[Any]) -> None:
    count = min(team.size, len(tasks))
    shares = iter(range(count))

    def run_shares() -> None:
        for share in shares:
            for task in tasks[share::count]:
                routine(shared, task)

    others = []
    try:
        try:
            for _ in range(count - 1):
                others.append(team.executor.submit(run_shares))
        except RuntimeError:  # no thread can start, as when the main thread has ended. The caller does the rest
            team.executor.shutdown()
        run_shares()
    finally:
        wait(others)
    for other in others:
        other.result()


@partial(entry, parallel=True)
def _run_in_parallel(address: int, shared: int, tasks: Longs) -> None:
    for task in prange(len(tasks)):
        tasks[task] = call_at(address, shared, tasks[task])[1]
    for error in tasks:  # an exception raised inside `prange` can be lost
        raise_if(error)


@cache
def start_pool() -> Callable[[], int]:
    """Start Numba's threads, and return a way to count them that takes no lock.

    Starting them fixes the start method of `multiprocessing`, which is the user's to choose.
    """
    with compiler_lock:  # which a fork waits for
        chosen = multiprocessing.get_start_method(allow_none=True)
        numba.get_num_threads()
        if chosen is None:
            multiprocessing.set_start_method(None, force=True)
    return getattr(sys.modules.get("numba.np.ufunc.parallel"), "_get_num_threads", numba.get_num_threads)


def _pool_size() -> int:
    """Return how many of Numba's threads the calling thread may use.

    `numba.get_num_threads` takes a lock that forked children share. Ctrl-C can leave it held, and then they all hang.
    """
    return max(start_pool()(), 1)


def limit_threads(most: int) -> None:
    """Let the calling thread use at most so many of Numba's."""
    start_pool()
    numba.set_num_threads(min(most, numba.config.NUMBA_NUM_THREADS))


def thread_count(wanted: bool = True) -> int:
    """Return how many tasks to cut some work into."""
    if not wanted or _pool.claim.locked():
        return 1
    if team := _caller.team:
        return team.size
    return _pool_size()


def run(routine: Any, shared: State, tasks: Sequence[Any]) -> None:
    """Call ``routine(shared, task)`` for each of `tasks`, which are numbers or states: in parallel, or in turn."""
    if len(tasks) == 1 or _pool.claim.locked():
        for task in tasks:
            routine(shared, task)
        return
    address = address_of(routine, shared._numba_type_, getattr(tasks[0], "_numba_type_", types.int64))
    with _pool.claim:
        if team := _caller.team:  # `address_of` has compiled the routine in this thread, which may refuse to
            _run_on_team(team, routine, shared, tasks)
            return
        arguments = np.array([getattr(task, "address", task) for task in tasks], np.int64)
        _run_in_parallel(address, shared.address, arguments)
