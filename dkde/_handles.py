"""Making handles for `dkde.jit`, and ending them before their estimator changes."""

from __future__ import annotations

import os
import time
import weakref
from typing import Any

import numba
import numpy as np

from ._contents import Contents
from ._engine.handle import CellsHandle, Handle, ScanHandle, TablesHandle, count_change
from ._methods.index import Index
from ._methods.scanner import Scanner

_open_gates: weakref.WeakSet[Gate] = weakref.WeakSet()


class Gate:
    """Stands between an estimator and its handles. `counts` is `Handle.gate`."""

    def __init__(self) -> None:
        self.counts, self.has_handles, self._was_shut = np.zeros(2, np.int64), False, False

    def shut(self) -> None:
        """End the handles taken so far, and wait for their running queries."""
        self._was_shut = self.has_handles
        if self.has_handles:
            running = count_change(self.counts, 1)
            while running:
                time.sleep(0)
                running = count_change(self.counts, 0)
            self.has_handles = False

    def reopen(self) -> None:
        """Undo `shut`, after a change was refused."""
        if self._was_shut:
            self.has_handles = True
            count_change(self.counts, -1)


def new_handle(method: Scanner | Index, contents: Contents, log_normaliser: float, gate: Gate) -> Handle:
    """Return a handle that answers by a method, with scratch for each of Numba's threads."""
    gate.has_handles = True
    _open_gates.add(gate)
    fields: dict[str, Any] = {"store": contents.store, "gate": gate.counts, "changes": gate.counts[0]}
    if contents.bandwidth.whitening is not None:
        fields |= {"origin": contents.origin, "whitening": np.ascontiguousarray(contents.bandwidth.whitening)}
    if isinstance(method, Scanner):
        return ScanHandle(scan=method.whole, log_normaliser=log_normaliser, **fields)
    scratches = [method.scratch() for _ in range(numba.config.NUMBA_NUM_THREADS)]
    handle = (CellsHandle if method.name == "cells" else TablesHandle)(
        scratch=scratches[0],
        scratches=np.array([scratch.address for scratch in scratches], np.int64),
        claims=np.zeros(len(scratches), np.int64),
        log_normaliser=log_normaliser,
        **fields,
    )
    handle.__dict__["_owned"] = scratches
    return handle


def _after_fork() -> None:
    for gate in _open_gates:
        if gate.counts[1]:  # another thread's query was cut off, and still claims its scratch
            gate.counts[:] = gate.counts[0] + 1, 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
