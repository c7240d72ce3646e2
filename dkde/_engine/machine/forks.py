"""What must be mended in the child of a fork, where every other thread has vanished."""

from __future__ import annotations

import os
import weakref
from typing import Any

_watched: weakref.WeakSet[Any] = weakref.WeakSet()


def mend_after_fork(owner: Any) -> None:
    """Have ``owner.after_fork()`` called in each forked child, for as long as the owner lives."""
    _watched.add(owner)


def _in_child() -> None:
    for owner in list(_watched):
        owner.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
