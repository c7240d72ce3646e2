"""The gate, through which every call of `dkde.jit` reaches its routine, or else Python.

A query holds one *seat*, which stands for one thread's scratch. A change holds all of them, and so does Python while it
replaces the gate's targets. No one runs Python code while holding a seat. But under `tracemalloc` a routine needs the
GIL to allocate, so a caller that has waited long goes to Python, which waits without the GIL.
"""

from __future__ import annotations

import numpy as np
from numba.extending import register_jitable

from ..machine import simd
from ..machine.callbacks import call_python
from ..machine.calls import call_with, raise_if
from ..machine.compile import entry, inline
from ..machine.state import Count, Doubles, Longs, Longs2, State, aligned

# What a call asks for.
QUERY, LOGPDF, GRADIENT, INSERT, UPDATE, DELETE = range(6)
# The rows of `Gate.targets`.
SUMS, GRADIENTS, CHANGES = range(3)
# What a routine returns if it has done nothing, and leaves the call to Python.
TO_PYTHON = -1
# Words between two seats' claims, so that each has its own cache line.
_APART = 8
# Failed claims after which a caller goes to Python. They take some milliseconds.
_PATIENCE = 2**20


class Gate(State):
    """What one estimator's handles share."""

    claims: Longs  # (most seats * _APART,) 1 while a seat is held
    seats: Count  # in use
    is_crowded: Count  # whether a query has found every seat held
    targets: Longs2  # (3, 1 + most seats) a routine's address, or 0 to call Python; then each seat's state for it
    changes: Count  # so far
    owner: Count  # the number of the handle that made the last change, or 0


class Handle(State):
    """One handle. It is valid if no change has been made since it was taken, or if it made the last one itself."""

    gate: Gate
    number: int
    taken_at: int  # the gate's count of changes
    dims: int
    is_density: int  # whether the kernel has a finite integral
    helper: int  # the address of the Python function that serves the calls which no routine does


def new_gate(most_seats: int) -> Gate:
    """Return a gate that sends every call to Python."""
    targets = np.zeros((3, 1 + most_seats), np.int64)
    return Gate(claims=aligned(most_seats * _APART, np.int64), seats=1, targets=targets)


@inline
def _leave(gate: Gate, first: int, stop: int) -> None:
    for seat in range(first, stop):
        simd.fetch_add(gate.claims, seat * _APART, -1)


@inline
def _take_a_seat(gate: Gate) -> int:
    """Wait for a seat, or return -1 if Python should add more or take over the wait."""
    for _ in range(_PATIENCE):
        seats = gate.seats
        for seat in range(seats):
            if simd.try_claim(gate.claims, seat * _APART):
                return seat
        if seats * _APART < len(gate.claims):
            gate.is_crowded = 1
            break
    return -1


@inline
def _take_all_seats(gate: Gate) -> int:
    """Wait for every seat, in order, and return how many they are. After a long wait, take none and return 0.

    Their number changes only while all are held.
    """
    seat = 0
    for _ in range(_PATIENCE):
        if simd.try_claim(gate.claims, seat * _APART):
            seat += 1
            if seat == gate.seats:
                return seat
    _leave(gate, 0, seat)
    return 0


@register_jitable
def _is_stale(handle: Handle) -> bool:
    return handle.gate.changes != handle.taken_at and handle.gate.owner != handle.number


def require_valid(handle: Handle) -> None:
    """Refuse a handle that a change has ended."""
    if _is_stale(handle):
        raise RuntimeError("the estimator has changed since this handle was taken; call handle() again")


@inline
def _require_point(handle: Handle, point: np.ndarray) -> None:
    if len(point) != handle.dims:
        raise ValueError("point has the wrong length; one coordinate for each dimension is accepted")
    for value in point:
        if not abs(value) < np.inf:
            raise ValueError("point has NaN or inf; only finite numbers are accepted")


@entry
def set_targets(gate: Gate, targets: Longs2) -> None:
    """Wait until no routine is running, and replace the targets. With no columns, every call then goes to Python."""
    held = 0
    while not held:
        held = _take_all_seats(gate)
    for row in range(len(gate.targets)):
        gate.targets[row, 0] = 0
        for column in range(targets.shape[1]):
            gate.targets[row, column] = targets[row, column]
    gate.seats = max(held, targets.shape[1] - 1)
    _leave(gate, 0, held)


@entry
def ask(handle: Handle, job: int, point: Doubles, out: Doubles) -> None:
    """Write the answer at a point: a log for `QUERY` and `LOGPDF`, or a gradient."""
    _require_point(handle, point)
    if job == LOGPDF and not handle.is_density:
        raise ValueError("kernel falls too slowly to have a finite integral, so it is not a density")
    gate = handle.gate
    row = GRADIENTS if job == GRADIENT else SUMS
    result, error = TO_PYTHON, 0
    seat = _take_a_seat(gate)
    if seat >= 0:
        if gate.targets[row, 0] and not _is_stale(handle):
            result, error = call_with(gate.targets[row, 0], (gate.targets[row, 1 + seat], job, point, out))
        _leave(gate, seat, seat + 1)
    raise_if(error)
    if result == TO_PYTHON:
        call_python(handle.helper, job, 0, 0.0, point, out)


@entry
def change(handle: Handle, job: int, id_: int, weight: float, point: Doubles) -> int:
    """Insert, update or delete one point. Return the id of an inserted one."""
    if job != DELETE:
        _require_point(handle, point)
    gate = handle.gate
    result, error = TO_PYTHON, 0
    held = _take_all_seats(gate)
    if held and gate.targets[CHANGES, 0] and not _is_stale(handle):
        result, error = call_with(gate.targets[CHANGES, 0], (gate.targets[CHANGES, 1], job, id_, weight, point))
        if not error and result != TO_PYTHON:
            gate.owner = handle.number
            gate.changes += 1
    _leave(gate, 0, held)
    raise_if(error)
    return call_python(handle.helper, job, id_, weight, point, point) if result == TO_PYTHON else result
