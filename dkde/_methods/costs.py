"""The price of each unit of counted work, which lets the planner compare methods without a clock.

Prices are about nanoseconds on one core of a recent x86 CPU. Only their ratios matter. A batch pays less than a single
query for the same work, because its reads come from the cache.
"""

from __future__ import annotations

from .._engine.kernel import GAUSSIAN, TABLE, Kernel
from .._engine.store import Store

# Work in one compiled call: short enough that Ctrl-C is seen within a second.
PER_CALL = 3e8
# A scan of fewer values than this is over before other threads have woken.
SERIAL_SCAN = 2**19
# What a search spends whatever it reads: sketching, solving for the level, and the call.
SEARCH = 3000.0
# Surveying the data, which comes before any index.
SURVEY = 1e7


def _row_bytes(store: Store) -> int:
    return store.dims * (4 if hasattr(store, "single") else 8)


def _kernel_value(kernel: Kernel) -> float:
    return {GAUSSIAN: 0.0, TABLE: 30.0}.get(kernel.code, 0.6) + (1.5 if kernel.radius else 0.0)


def is_long_scan(store: Store, rows: int) -> bool:
    """Tell whether reading so many rows is worth sharing among threads."""
    return rows * (store.dims + 16) >= SERIAL_SCAN


def scan_point(store: Store, kernel: Kernel, batch: bool, dot_bytes: int | None) -> float:
    """Price one point of a scan that uses dot products of this width, or differences."""
    if not batch:  # a large single scan has every core, and an index has one
        shared = is_long_scan(store, store.used)
        return (3.0 + _kernel_value(kernel) + _row_bytes(store) / 23) * (0.6 if shared else 1.0)
    distance = 0.8 + 0.1 * store.dims if dot_bytes is None else dot_bytes * (0.1 + store.dims / 170)
    return distance + _kernel_value(kernel)


def row(store: Store, kernel: Kernel, batch: bool) -> float:
    """Price reading one row that an index has offered."""
    return 16.0 + _kernel_value(kernel) + _row_bytes(store) / (30 if batch else 10)


def sketch_vector(batch: bool) -> float:
    """Price one unit of `Search.effort`."""
    return 0.75 if batch else 2.0


def build_point(store: Store) -> float:
    """Price building `cells`, for each point."""
    return 400.0 + 4 * store.dims
