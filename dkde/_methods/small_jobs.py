"""The policy for small jobs, which run in NumPy so that nothing has to be compiled or loaded.

Loading compiled code takes about half a second, and compiling it for the first time takes many seconds. So a job over
few points runs in NumPy, until the process has spent on such jobs about the time that loading would have taken. Queries
leave NumPy sooner if their estimator has done enough work to repay an index, and grids and means do if their routine is
already loaded. This module only decides which code does a job: NumPy and the routines keep the same error bounds.
"""

from __future__ import annotations

from dataclasses import dataclass

# What a NumPy call costs beside its values, counted in values.
_CALL = 4000
# Queries of up to this many points may be a small job,
FEW_SCANNED_POINTS = 2**14
# until they have come to this much counted work.
_SMALL_SCAN_WORK = 5e7
# A grid of up to this many points may be a small job.
_FEW_GRID_POINTS = 2**16


@dataclass
class Budget:
    """How many more values this process may work on in NumPy, in place of compiled code."""

    values_left: float = 1e8


budget = Budget()


def affords(values: float) -> bool:
    """Tell whether the budget covers a job of so many values, and if it does, charge the job to it."""
    if values + _CALL > budget.values_left:
        return False
    budget.values_left -= values + _CALL
    return True


def is_loaded(routine: object) -> bool:
    """Tell whether this process has already compiled or loaded a routine."""
    return bool(getattr(routine, "overloads", None))


def may_be_small_scan(points: int, work_so_far: float) -> bool:
    """Tell whether so little has been asked of so few points that no method is worth building or compiling yet."""
    return points <= FEW_SCANNED_POINTS and work_so_far <= _SMALL_SCAN_WORK


def may_be_small_grid(points: int) -> bool:
    """Tell whether a grid has so few points that it might be made in NumPy, whatever the process has done so far."""
    return points <= _FEW_GRID_POINTS


def is_small_grid(points: int, values: float, routine: object) -> bool:
    """Tell whether NumPy should make a grid's pass over so many points and values, and if so, charge it to the budget.

    `routine` would make the pass otherwise. Once it is loaded there is nothing left to save, and on 10,000 points of
    two columns it is up to eight times as fast.
    """
    return may_be_small_grid(points) and not is_loaded(routine) and affords(values)
