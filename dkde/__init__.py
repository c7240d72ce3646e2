"""Dynamic kernel density estimation: a changing set of points, and densities within a relative error."""

from __future__ import annotations

import importlib
import os
from typing import TYPE_CHECKING, Any

from ._api.arguments import BandwidthWarning, select_bandwidth
from ._api.explanation import Explanation
from ._figures.corners import corner
from ._figures.overlay import plot
from ._saving import archive as _archive
from ._saving.formats import decode as _decode
from ._saving.released import forward_moved_names as _forward_moved_names
from ._summaries.grids import Grid
from ._warmup import warmup
from .adaptive import AdaptiveKDE
from .dynamic import DynamicKDE
from .outliers import outlier_scores
from .robust import RobustKDE

if TYPE_CHECKING:
    from .compat._detector import OutlierDetector as OutlierDetector
    from .compat._regressor import KernelRegressor as KernelRegressor
    from .compat._scipy import gaussian_kde as gaussian_kde
    from .compat._sklearn import KernelDensity as KernelDensity

__version__ = "0.4.0"
__all__ = [
    "AdaptiveKDE",
    "BandwidthWarning",
    "DynamicKDE",
    "Explanation",
    "Grid",
    "RobustKDE",
    "corner",
    "load",
    "outlier_scores",
    "plot",
    "select_bandwidth",
    "warmup",
]

# Names that are imported at first use, because they need an extra or are seldom wanted.
_CLASSES = {
    "OutlierDetector": ".compat._detector",
    "KernelRegressor": ".compat._regressor",
    "KernelDensity": ".compat._sklearn",
    "gaussian_kde": ".compat._scipy",
}
_MODULES = ("accel", "distributed", "jit")


def load(path: _archive.Path) -> DynamicKDE | RobustKDE | AdaptiveKDE:
    """Open a file that ``save`` wrote. It holds no pickled objects, and everything in it is checked.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    DynamicKDE, RobustKDE or AdaptiveKDE
        With the same points, ids, weights and settings. A file from `ShardedKDE` opens as a `DynamicKDE`.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, not a dkde file, or from a newer release. The message says which.

    Examples
    --------
    >>> import dkde, os, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dkde.RobustKDE([0.0, 1.0], 1.0).save(os.path.join(folder, "kde.npz"))
    ...     dkde.load(os.path.join(folder, "kde.npz")).strategy
    'resample'
    """
    source = os.fsdecode(path)
    saved = _decode(_archive.read(path), source)
    kde: DynamicKDE | RobustKDE | AdaptiveKDE
    if saved.adapted:
        kde = object.__new__(AdaptiveKDE)
    else:
        kde = object.__new__(RobustKDE) if saved.model.robustness.strategy else object.__new__(DynamicKDE)
    with _archive.reporting_damage(source):
        kde._restore(saved)
    return kde


_forward_moved_names()


def __getattr__(name: str) -> Any:
    if name in _CLASSES:
        return getattr(importlib.import_module(_CLASSES[name], __name__), name)
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module 'dkde' has no attribute {name!r}")
