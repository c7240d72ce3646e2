"""Size limits, checked before anything large is allocated."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

from .._engine.store import MAX_POINTS

MAX_DIMS = 65_536
# Smaller requests skip the check, which reads a few files.
_SMALL = 2**26


class TooLargeError(MemoryError, ValueError):
    """A request is past a fixed limit or past the memory that is left."""


def _memory_left() -> float:
    left, page, mapped, resident = [math.inf], 4096, 0, 0
    with contextlib.suppress(OSError, ValueError, AttributeError):
        page = os.sysconf("SC_PAGE_SIZE")
        mapped, resident = (int(pages) * page for pages in Path("/proc/self/statm").read_text().split()[:2])
    with contextlib.suppress(OSError, ValueError, AttributeError):
        left.append(os.sysconf("SC_PHYS_PAGES") * page - resident)
    with contextlib.suppress(OSError, ValueError):
        left.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - resident)
    with contextlib.suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            left.append(cap - mapped)
    return max(0, min(left))


def require_memory(size: float, what: str, advice: str = "use fewer points or float32 data") -> None:
    """Refuse an allocation that cannot succeed."""
    if size > _SMALL and size > (left := _memory_left()):
        raise TooLargeError(f"{what} needs {size / 1e9:,.2f} GB of memory, and {left / 1e9:,.2f} GB is left; {advice}")


def require_shape(points: int, dims: int, name: str) -> None:
    """Refuse more points or dimensions than an estimator can number."""
    if dims > MAX_DIMS or points > MAX_POINTS:
        raise TooLargeError(
            f"{name} has {points:,} points of {dims:,} dimensions and needs {points * dims * 8 / 1e9:,.2f} GB; "
            f"at most {MAX_POINTS:,} points of {MAX_DIMS:,} dimensions are accepted"
        )
