"""Calling shards through a Dask client, and noticing when one is gone."""

from __future__ import annotations

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import numba
from distributed import get_worker

from .shard import Shard

# Seconds between checks that the workers are still there.
_WATCH = 0.25
_shards: dict[tuple[str, str], Shard] = {}  # on each worker, by name and worker address


class WorkerLostError(RuntimeError):
    """A worker that held part of a `ShardedKDE` is gone, so the estimator can give no more answers.

    Examples
    --------
    >>> issubclass(WorkerLostError, RuntimeError)
    True
    """


async def _call(name: str, method: str, arguments: Sequence[Any], dask_worker: Any) -> tuple[str, Any]:
    """Run on a worker. Errors come back as values, so that whatever Dask raises is a failure of the cluster."""
    key = name, dask_worker.address
    if method == "open":
        _shards[key] = Shard()
    elif method == "close":
        _shards.pop(key, None)
    elif key not in _shards:
        return "lost", None
    else:

        def work() -> Any:
            numba.set_num_threads(min(dask_worker.state.nthreads, numba.config.NUMBA_NUM_THREADS))
            return getattr(_shards[key], method)(*arguments)

        try:
            return "done", await asyncio.to_thread(work)
        except Exception as error:
            return "raised", error
    return "done", None


def _stage(name: str, points: Any, first_id: int, weights: Any) -> None:
    """Run as a task, which takes a chunk straight from the worker that made it."""
    _shards[name, get_worker().address].stage(points, first_id, weights)


class Shards:
    """One shard on each worker that the client has now."""

    def __init__(self, client: Any) -> None:
        if client.asynchronous:
            raise ValueError("client is asynchronous; a blocking distributed.Client is accepted")
        self._client, self._name, self.workers = client, secrets.token_hex(8), sorted(client.nthreads())
        if not self.workers:
            raise ValueError("client has no workers; start some, or call client.wait_for_workers first")
        self.last_save: str | None = None
        self._failure: str | None = None
        self._running: list[futures.Future] = []
        self._threads = futures.ThreadPoolExecutor(min(len(self.workers), 32), "dkde-shards")
        self.call("open")

    def fail(self, reason: str) -> WorkerLostError:
        """Refuse every later call, and return the error to raise."""
        self._failure = self._failure or reason
        path = repr(self.last_save) if self.last_save else "path"
        saved = "" if self.last_save else ", or build it again, since this one was never saved"
        return WorkerLostError(
            f"{self._failure}, with its points. Restore the last save with ShardedKDE.load(client, {path}){saved}"
        )

    def _check_workers(self) -> None:
        if missing := set(self.workers) - set(self._client.nthreads()):
            raise self.fail(f"worker {min(missing)} was lost")

    def _watch(self, finished: Callable[[], bool]) -> None:
        while not finished():
            self._check_workers()

    def _submit(self, method: str, arguments: Sequence[Any], workers: list[str]) -> futures.Future:
        return self._threads.submit(
            self._client.run, _call, self._name, method, arguments, workers=workers, on_error="return"
        )

    def _collect(self, submit: Callable[[], list[futures.Future]]) -> list[Any]:
        if self._failure == "closed":
            raise ValueError("this ShardedKDE is closed")
        if self._failure:
            raise self.fail(self._failure)
        self._watch(lambda: not futures.wait(self._running, _WATCH).not_done)  # calls that Ctrl-C left running
        self._running = submit()
        self._watch(lambda: not futures.wait(self._running, _WATCH).not_done)
        replies = {worker: reply for call in self._running for worker, reply in call.result().items()}
        for worker, reply in replies.items():
            if isinstance(reply, BaseException) or reply[0] == "lost":
                raise self.fail(f"worker {worker} was lost")
        for status, value in replies.values():
            if status == "raised":
                raise value
        return [replies[worker][1] for worker in self.workers if worker in replies]

    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of every shard with the same arguments."""
        return self._collect(lambda: [self._submit(method, arguments, self.workers)])

    def call_each(self, method: str, each: Sequence[Sequence[Any]]) -> list[Any]:
        """Call a method of the first shards, each with its own arguments."""
        return self._collect(
            lambda: [self._submit(method, own, [w]) for own, w in zip(each, self.workers, strict=False)]
        )

    def stage_chunks(self, points: Any, weights: Any) -> None:
        """Stage the row chunks of Dask arrays, each on the worker that has the fewest rows so far."""
        blocks = self._client.compute(list(points.to_delayed().ravel()))
        weights = [None] * len(blocks) if weights is None else self._client.compute(list(weights.to_delayed()))
        loads, first_id, tasks = dict.fromkeys(self.workers, 0), 0, []
        for block, own, rows in zip(blocks, weights, points.chunks[0], strict=True):
            worker = min(loads, key=loads.__getitem__)
            tasks.append(self._client.submit(_stage, self._name, block, first_id, own, workers=[worker], pure=False))
            loads[worker], first_id = loads[worker] + rows, first_id + int(rows)

        def finished() -> bool:
            time.sleep(_WATCH / 10)
            return all(task.done() for task in tasks)

        self._watch(finished)
        self._check_workers()
        self._client.gather(tasks)

    def close(self, wait: bool = True) -> None:
        """Free the shards that are left."""

        def free() -> None:
            with contextlib.suppress(Exception):
                if self._client.status == "running":
                    self._client.run(_call, self._name, "close", (), on_error="ignore")

        if self._failure != "closed":
            self._failure = "closed"
            with contextlib.suppress(RuntimeError):  # the interpreter is shutting down
                free() if wait else self._threads.submit(free)
            self._threads.shutdown(wait=False)
