"""A shard's life on a Dask worker: running its calls in order, and moving with it when the worker is retired."""

from __future__ import annotations

import asyncio
import pickle
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from distributed.protocol import dask_deserialize, dask_serialize

from .._engine.machine.parallel import limit_threads
from .shard import Shard


@dataclass
class _Resident:
    """A shard with its last call. Calls are numbered by *turns*, so that one that is sent twice runs once."""

    shard: Shard = field(default_factory=Shard)
    turn: int = 0
    reply: tuple[str, Any] = ("done", None)


# The shards in this process by name, and a lock for each.
_residents: dict[str, _Resident] = {}
_locks: dict[str, threading.Lock] = {}


@dataclass
class Ticket:
    """Stands for a shard in Dask's memory. Dask copies it off a worker that retires, and it takes the shard along."""

    name: str
    size: int  # about how many bytes the shard will hold, so that Dask does not crowd shards together
    luggage: bytes | None = None

    def __sizeof__(self) -> int:
        return self.size

    def __reduce__(self) -> Any:
        if self.name not in _residents:
            return Ticket, (self.name, self.size, self.luggage)
        with _locks[self.name]:
            return Ticket, (self.name, self.size, pickle.dumps(_residents[self.name]))


@dask_serialize.register(Ticket)
def _pack_ticket(ticket: Ticket, context: dict[str, Any] | None = None) -> tuple[dict[str, Any], list[bytes]]:
    """Take the shard along only to another process. Spilling a copy of it to disk would free nothing."""
    is_spilled = not context or "recipient" not in context
    return {}, [pickle.dumps((ticket.name, ticket.size, ticket.luggage) if is_spilled else ticket.__reduce__()[1])]


@dask_deserialize.register(Ticket)
def _unpack_ticket(header: dict[str, Any], frames: list[bytes]) -> Ticket:
    return Ticket(*pickle.loads(frames[0]))


def _run(ticket: Ticket | None, name: str, turns: tuple[int, int], method: str, arguments: Sequence[Any]) -> Any:
    last_heard, turn = turns
    with _locks.setdefault(name, threading.Lock()):
        resident = _residents.get(name)
        if ticket is not None and ticket.luggage is not None:
            arrived = pickle.loads(ticket.luggage)
            ticket.luggage = None
            resident = arrived if resident is None or arrived.turn > resident.turn else resident
        if resident is None and not last_heard:
            resident = _Resident()
        if resident is None or resident.turn < last_heard:
            return "lost", None
        _residents[name] = resident
        if resident.turn < turn:
            try:
                reply = "done", getattr(resident.shard, method)(*arguments)
            except Exception as error:
                reply = "raised", error
            resident.turn = turn
            resident.reply = reply
        return resident.reply


async def call(name: str, turns: tuple[int, int], method: str, arguments: Sequence[Any], dask_worker: Any) -> Any:
    """Call a method of a shard. Return "done" or "raised" with the outcome, "moving" to be asked again, or "lost".

    `turns` are those of the last call that the client has heard from, and of this one.
    """
    if dask_worker.status.name.startswith("closing") or name not in dask_worker.data:
        return "moving", None
    # A ticket that Dask has spilled stays on disk while its shard is here.
    here = name in _residents and _residents[name].turn >= turns[0]
    ticket = None if here else dask_worker.data[name]

    def work() -> Any:
        limit_threads(dask_worker.state.nthreads)
        return _run(ticket, name, turns, method, arguments)

    return await asyncio.to_thread(work)


def stage(name: str, points: Any, first_id: int, weights: Any) -> None:
    """Run as a task, which takes a chunk straight from the worker that made it."""
    with _locks[name]:
        _residents[name].shard.stage(points, first_id, weights)


def free(names: list[str]) -> None:
    """Drop shards."""
    for name in names:
        _residents.pop(name, None)
        _locks.pop(name, None)
