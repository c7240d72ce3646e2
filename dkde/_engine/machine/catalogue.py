"""Every routine that Python calls, with the signatures that its annotations allow."""

from __future__ import annotations

import importlib
import itertools
import pkgutil
import typing
from collections.abc import Iterator
from typing import Any

import numba

from .compile import entries
from .state import State

_ENGINE = __name__.rsplit(".", 2)[0]


def _numba_types(hint: Any) -> list[Any]:
    """Return the Numba types that an argument's annotation allows."""
    if hint in (int, float):
        return [numba.int64 if hint is int else numba.float64]
    if typing.get_origin(hint) is typing.Annotated:
        dtype, ndim = hint.__metadata__
        return [numba.types.Array(getattr(numba, dtype), ndim, "C")]
    members = [_numba_types(member) for member in typing.get_args(hint)]
    if typing.get_origin(hint) is tuple:
        return [numba.types.Tuple(kinds) for kinds in itertools.product(*members)]
    if members:
        return [kind for kinds in members for kind in kinds]
    assert issubclass(hint, State), f"{hint} does not say its dtype and its number of axes"
    return [hint._numba_type_]


def signatures() -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Yield each routine that Python calls, with each of its signatures."""
    for found in pkgutil.walk_packages(importlib.import_module(_ENGINE).__path__, f"{_ENGINE}."):
        importlib.import_module(found.name)
    for routine in entries:
        if routine.py_func.__module__.startswith(_ENGINE):
            hints = typing.get_type_hints(routine.py_func, include_extras=True)
            del hints["return"]
            for signature in itertools.product(*map(_numba_types, hints.values())):
                yield routine, signature
