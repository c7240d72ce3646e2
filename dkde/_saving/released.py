"""The private paths that released pickles name.

Those that have moved are forwarded here. These must stay where they are: ``compat._metrics.Metric``,
``compat._scipy._constant``, and the attributes ``_kde`` and ``_metric`` of `KernelDensity`.
"""

from __future__ import annotations

import sys
from types import ModuleType

# A module that is gone, and where its names are now. Numba's index of a user's cached function is a pickle too.
_MOVED = {
    "dkde._queries": {"Explanation": "dkde"},
    "dkde._load": {"load": "dkde"},
    "dkde._engine.state": {"StateType": "dkde._engine.machine.state"},
}


def forward_moved_names() -> None:
    """Let `pickle` import the old paths. Call it once the package has its names."""
    for path, names in _MOVED.items():
        module = sys.modules[path] = ModuleType(path)
        vars(module).update({name: getattr(sys.modules[home], name) for name, home in names.items()})
