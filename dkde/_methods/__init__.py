"""The ways to answer a query. Each is one file here that subclasses `Method`, over routines from the engine."""

from __future__ import annotations

from typing import Any

from .._options.checks import as_choice
from .cells import CellsIndex
from .grid import GridMethod
from .lsh import LshIndex
from .method import Method
from .sampler import Sampler
from .scanner import Scanner

# "auto" takes the first of these whose counted work is below the scan's.
_KINDS: list[type[Method]] = [GridMethod, LshIndex, CellsIndex, Scanner, Sampler]
METHODS = {kind.name: kind for kind in _KINDS}


def as_method(name: Any) -> str:
    """Check the `method` argument."""
    return as_choice(name, "method", ["auto", *sorted(METHODS)])
