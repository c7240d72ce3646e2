"""Calling shards through a Dask client: finding one that has moved, and noticing when one is gone."""

from __future__ import annotations

import contextlib
import secrets
import time
from collections.abc import Sequence
from concurrent import futures
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from . import worker

if TYPE_CHECKING:
    from distributed import Client

# Seconds between checks that the workers are still there.
_WATCH = 0.25
# Times that a call is sent to a worker that is there and gives an error of Dask's own. A dying one is gone by then.
_TRIES = 8
# Seconds that a build waits for a paused worker.
_PATIENCE = 5.0


class WorkerLostError(RuntimeError):
    """A worker that held part of a `ShardedKDE` is gone, so the estimator can give no more answers.

    Examples
    --------
    >>> issubclass(WorkerLostError, RuntimeError)
    True
    """


class Shards:
    """One shard for each worker that the client has now. `workers` says where each was last seen."""

    def __init__(self, client: Client, size: int) -> None:
        if client.asynchronous:
            raise ValueError("client is asynchronous; a blocking distributed.Client is accepted")
        self._client = client
        self.workers = sorted(client.nthreads())
        if not self.workers:
            raise ValueError("client has no workers; start some, or call client.wait_for_workers first")
        self._wait_while_paused(self.workers)
        self._names = [f"dkde-shard-{secrets.token_hex(8)}" for _ in self.workers]
        self._tickets = []  # Dask keeps them for as long as these futures live
        for name, address in zip(self._names, self.workers, strict=True):
            ticket = worker.Ticket(name, size // len(self.workers))
            self._tickets.append(client.scatter({name: ticket}, workers=[address], direct=False)[name])
        self._heard = [0] * len(self.workers)
        self._turn = 0
        self.last_save: str | None = None
        self._failure: str | None = None
        self._running: dict[int, futures.Future] = {}
        self._threads = futures.ThreadPoolExecutor(2 * len(self.workers) + 8, "dkde-shards")

    def _wait_while_paused(self, addresses: list[str]) -> None:
        """Refuse to wait long for workers that Dask gives no tasks."""
        client = self._client
        deadline = time.monotonic() + _PATIENCE
        while paused := set(addresses) & set(client.nthreads()) - set(client.sync(client.scheduler.ncores_running)):
            if time.monotonic() > deadline:
                raise MemoryError(
                    f"worker {min(paused)} is paused, which happens at its memory limit, so it can take no points; "
                    "raise its memory_limit or add workers"
                )
            time.sleep(_WATCH)

    def _lose(self, shard: int) -> WorkerLostError:
        """Refuse every later call, and return the error to raise."""
        self._failure = self._failure or f"worker {self.workers[shard]} was lost"
        path = repr(self.last_save) if self.last_save else "path"
        saved = "" if self.last_save else ", or build it again, since this one was never saved"
        return WorkerLostError(
            f"{self._failure}, with its points. Restore the last save with ShardedKDE.load(client, {path}){saved}"
        )

    def _find(self, shard: int) -> bool:
        """Look up where a shard is, and return whether it has moved."""
        name = self._names[shard]
        holders = self._client.sync(self._client.scheduler.who_has, keys=[name]).get(name)
        if not holders:
            raise self._lose(shard)
        if self.workers[shard] in holders:
            return False
        self.workers[shard] = min(holders)
        return True

    def _wait(self) -> None:
        """Wait for the calls that are running, but not for those to a worker that has left."""
        waiting = dict(self._running)
        while futures.wait(waiting.values(), _WATCH).not_done:
            present = self._client.nthreads()
            waiting = {shard: call for shard, call in waiting.items() if self.workers[shard] in present}

    def _send(self, shard: int, turn: int, method: str, arguments: Sequence[Any]) -> futures.Future:
        address = self.workers[shard]
        turns = (self._heard[shard], turn)

        def send() -> Any:
            replies = self._client.run(worker.call, self._names[shard], turns, method, arguments, workers=[address])
            return replies[address]

        return self._threads.submit(send)

    def call_each(self, method: str, each: Sequence[Sequence[Any]]) -> list[Any]:
        """Call a method of every shard, each with its own arguments. An error is raised as it is."""
        if self._failure == "closed":
            raise ValueError("this ShardedKDE is closed")
        if self._failure:
            raise self._lose(0)
        self._wait()  # for calls that Ctrl-C left running
        self._turn += 1
        replies = dict[int, tuple[str, Any]]()
        tries = 0
        while todo := [shard for shard in range(len(each)) if shard not in replies]:
            self._running = {shard: self._send(shard, self._turn, method, each[shard]) for shard in todo}
            self._wait()
            calls = self._running
            self._running = {}
            staying = False
            cause = None
            for shard, call in calls.items():
                error = call.exception() if call.done() else None
                status, value = call.result() if call.done() and error is None else ("moving", None)
                if status == "lost":
                    raise self._lose(shard)
                if status != "moving":
                    replies[shard] = (status, value)
                    self._heard[shard] = self._turn
                elif not self._find(shard):
                    staying = True
                    cause = error or cause
            if cause is not None:
                tries += 1
                if tries == _TRIES:
                    raise cause
            if staying:
                time.sleep(_WATCH)
        for _, (status, value) in sorted(replies.items()):
            if status == "raised":
                raise value
        return [replies[shard][1] for shard in range(len(each))]

    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of every shard with the same arguments."""
        return self.call_each(method, [arguments] * len(self.workers))

    def stage_chunks(self, points: Any, weights: Any) -> None:
        """Stage the row chunks of Dask arrays, each in the shard that has the fewest rows so far."""
        self.call("stage", np.empty((0, 1)), 0, None)  # so that each shard is there for its tasks
        blocks = self._client.compute(list(points.to_delayed().ravel()))
        weights = [None] * len(blocks) if weights is None else self._client.compute(list(weights.to_delayed()))
        loads = [0] * len(self.workers)
        first_id = 0
        tasks = dict[Any, int]()
        for block, block_weights, rows in zip(blocks, weights, points.chunks[0], strict=True):
            shard = loads.index(min(loads))
            stage = partial(worker.stage, self._names[shard])  # as an argument, Dask would take the name for its ticket
            task = self._client.submit(stage, block, first_id, block_weights, workers=[self.workers[shard]], pure=False)
            tasks[task] = shard
            loads[shard] = loads[shard] + rows
            first_id = first_id + int(rows)
        while waiting := {shard for task, shard in tasks.items() if not task.done()}:
            time.sleep(_WATCH / 10)
            self._wait_while_paused([self.workers[shard] for shard in waiting])
            present = self._client.nthreads()
            for shard in waiting:
                if self.workers[shard] not in present:
                    raise self._lose(shard)
        self._client.gather(list(tasks))

    def close(self, wait: bool = True) -> None:
        """Free the shards that are left."""

        def free() -> None:
            with contextlib.suppress(Exception):
                if self._client.status == "running":
                    self._client.run(worker.free, self._names, on_error="ignore")
            self._tickets.clear()

        if self._failure != "closed":
            self._failure = "closed"
            with contextlib.suppress(RuntimeError):  # the interpreter is shutting down
                free() if wait else self._threads.submit(free)
            self._threads.shutdown(wait=False)
