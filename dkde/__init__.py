"""Dynamic kernel density estimation: a changing set of points, and densities within a relative error."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._load import load
from ._queries import Explanation
from .dynamic import DynamicKDE
from .robust import RobustKDE

if TYPE_CHECKING:
    from .compat._scipy import gaussian_kde as gaussian_kde
    from .compat._sklearn import KernelDensity as KernelDensity

__version__ = "0.1.0"
__all__ = ["DynamicKDE", "Explanation", "RobustKDE", "load"]

# Names that are imported at first use, because they need an extra or are seldom wanted.
_CLASSES = {"KernelDensity": ".compat._sklearn", "gaussian_kde": ".compat._scipy"}
_MODULES = ("distributed", "jit")


def __getattr__(name: str) -> Any:
    if name in _CLASSES:
        return getattr(importlib.import_module(_CLASSES[name], __name__), name)
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module 'dkde' has no attribute {name!r}")
