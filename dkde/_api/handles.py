"""Python's side of `dkde.jit`: making handles, ending them, and serving the calls that no routine does."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numba
import numpy as np

from .._core.single import SingleEstimate
from .._core.workspace import Workspace
from .._data.contents import Contents
from .._engine.handles import gate as jobs
from .._engine.handles.gate import Handle, new_gate, require_valid, set_targets
from .._engine.handles.lease import Lease
from .._engine.handles.reference import Reference
from .._engine.machine.callbacks import doubles_at
from .._engine.machine.forks import mend_after_fork, pause_before_fork
from .._engine.machine.parallel import on_python_threads
from .._methods.request import Request
from .locks import ReadWriteLock

if TYPE_CHECKING:
    from .single_kernel import SingleKernelEstimator

_NO_TARGETS = np.empty((3, 0), np.int64)


def _log_normaliser(estimate: SingleEstimate) -> float:
    """Return the log of the kernel's integral, or NaN if it has none."""
    try:
        return estimate.density.log_normaliser
    except ValueError:
        return math.nan


class Handles:
    """One estimator's handles. Every method but `_serve` runs under the estimator's lock.

    The gate is *open* while it has targets. These may include a lease, under which routines change the points. Python's
    own numbers are then out of date, so whoever takes the lock first shuts the gate and ends the lease.
    """

    def __init__(self, lock: ReadWriteLock) -> None:
        self._lock = lock
        self._gate = new_gate(numba.config.NUMBA_NUM_THREADS)
        self._numbers = itertools.count(1)
        self._workspace: Workspace | None = None
        self._wants_gradients = False
        self.are_live = False  # whether any handle may be valid
        self._shut()  # which compiles what a fork will need
        pause_before_fork(self)
        mend_after_fork(self)

    @property
    def lease(self) -> Lease | None:
        workspace = self._workspace
        return workspace.lease if workspace else None

    def before_fork(self) -> None:
        self._shut()

    def after_fork(self) -> None:
        self._gate.claims[:] = 0  # other threads may have been looking at the shut gate

    def _shut(self) -> None:
        """Wait for running routines, and send all later calls to Python."""
        set_targets(self._gate, _NO_TARGETS)

    def _recall(self) -> None:
        self._shut()
        if self._workspace:
            self._workspace.end_lease()
        self._lock.recall = None

    def _open(self, estimate: SingleEstimate, allows_changes: bool) -> None:
        gate = self._gate
        self._shut()
        self._workspace = self._workspace or Workspace(estimate, _log_normaliser(estimate))
        if allows_changes:
            self._lock.recall = self._recall
        seats = gate.targets.shape[1] - 1 if gate.is_crowded else 1
        changed = gate.targets if allows_changes else None
        set_targets(gate, self._workspace.targets(seats, self._wants_gradients, changed))

    def new(self, estimator: SingleKernelEstimator) -> Reference:
        """Return a new handle, with its method built."""
        estimate = estimator._estimate
        self.are_live = True
        self._open(estimate, False)
        handle = Handle(
            gate=self._gate,
            number=next(self._numbers),
            taken_at=self._gate.changes,
            dims=estimate.dims,
            is_density=not math.isnan(_log_normaliser(estimate)),
        )
        return Reference(handle, partial(self._serve, estimator, handle))

    def change(self, owner: int, contents: Contents, work: Callable[..., Any], *arguments: Any) -> Any:
        """End every handle but the one numbered `owner`, and call something that changes the estimator."""
        gate = self._gate
        self._shut()
        changes, last_owner, version = gate.changes, gate.owner, contents.version
        try:
            gate.owner = owner
            gate.changes += 1
            if not owner:
                self._workspace = None
                self.are_live = False
            return work(*arguments)
        except BaseException:
            if contents.version == version:  # a refused change is no change
                self.are_live = True
                gate.changes = changes
                gate.owner = last_owner
            raise

    def _serve(self, estimator: SingleKernelEstimator, handle: Handle, job: int, *arguments: Any) -> int:
        """Serve one call from compiled code. That may be inside ``prange``, where Numba's threads are not free."""
        lease = self.lease
        is_changing = job >= jobs.INSERT or bool(lease and lease.changed)
        with on_python_threads(numba.config.NUMBA_NUM_THREADS):
            return self._lock.write(self._serve_and_open, estimator, handle, is_changing, job, *arguments)

    def _serve_and_open(
        self,
        estimator: SingleKernelEstimator,
        handle: Handle,
        is_changing: bool,
        job: int,
        id_: int,
        weight: float,
        point_address: int,
        out_address: int,
    ) -> int:
        require_valid(handle)
        estimate = estimator._estimate
        point = np.empty((1, 0))
        if job != jobs.DELETE:
            point = estimate.domain.snapped(doubles_at(point_address, estimate.dims)[None].copy())
        if job >= jobs.INSERT:
            id_ = self.change(handle.number, estimate.contents, _change, estimator, job, id_, weight, point)
        else:
            self._wants_gradients |= job == jobs.GRADIENT
            answer = _answer(estimate, job, point)
            doubles_at(out_address, len(answer))[:] = answer
        with contextlib.suppress(MemoryError):  # the call is served, so it must not fail. The next one tries again
            self._open(estimate, is_changing)
        return id_


def _change(estimator: SingleKernelEstimator, job: int, id_: int, weight: float, point: np.ndarray) -> int:
    """Make a change as the method of its name does, and return the point's id."""
    if job == jobs.INSERT:
        return estimator._insert(point, None if weight == 1 else weight).item()
    if job == jobs.UPDATE:
        estimator._update([id_], point, None)
    else:
        estimator._delete(np.array([id_], np.int64))
    return id_


def _answer(estimate: SingleEstimate, job: int, point: np.ndarray) -> np.ndarray:
    """Return the log or the gradient that a query asks for."""
    estimate.contents.require_points()
    estimate.density.planner.expect_many()
    answers = estimate.answer(Request(point, wants_gradients=job == jobs.GRADIENT), normalised=job == jobs.LOGPDF)
    return answers.logs if answers.means is None else answers.means[0]
