"""Checks of single values: numbers, counts, names and seeds."""

from __future__ import annotations

import numbers
import secrets
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

Seed = int | np.random.Generator | None


def as_number(value: Any, name: str, low: float, high: float, *, allow_low: bool = True) -> float:
    """Return a float from `low` up to, but not including, `high`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and low <= value < high and (allow_low or value > low)):
        raise ValueError(f"{name} is {value!r}; a number in {'[' if allow_low else '('}{low:g}, {high:g}) is accepted")
    return float(value)


def as_count(value: object, name: str, low: int, high: int) -> int:
    """Return an integer from `low` to `high`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not low <= int(value) <= high:
        raise ValueError(f"{name} is {value!r}; an integer from {low} to {high:,} is accepted")
    return int(value)


def as_choice(value: object, name: str, choices: Sequence[str]) -> str:
    """Return one of some names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; {', '.join(map(repr, choices))} are accepted")
    return str(value)


def as_generator(seed: Seed) -> np.random.Generator:
    """Return a random generator."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(f"seed is {seed!r}; None, an integer of at least 0 or a Generator is accepted") from None


def draw_key(seed: Seed) -> int:
    """Draw a key for the ranks. It is never zero, which stands for no ranks."""
    return secrets.randbelow(2**63 - 1) + 1 if seed is None else int(as_generator(seed).integers(1, 2**63))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the user's line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("dkde."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
