"""The private paths that released pickles name.

Those that have moved are forwarded here. These must stay where they are: ``compat._metrics.Metric``,
``compat._scipy._constant``, and the attributes ``_kde`` and ``_metric`` of `KernelDensity`.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

# A module that is gone, and its names, which are now those of the package.
_MOVED = {"dkde._queries": ["Explanation"], "dkde._load": ["load"]}


def forward_moved_names(package: dict[str, Any]) -> None:
    """Let `pickle` import the old paths, given the package's names."""
    for path, names in _MOVED.items():
        module = sys.modules[path] = ModuleType(path)
        vars(module).update({name: package[name] for name in names})
