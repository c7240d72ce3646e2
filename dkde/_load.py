"""`load`."""

from __future__ import annotations

import os

from . import _archive
from .dynamic import DynamicKDE
from .robust import RobustKDE


def load(path: _archive.Path) -> DynamicKDE | RobustKDE:
    """Open a file that ``save`` wrote. It holds no pickled objects, and everything in it is checked.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    DynamicKDE or RobustKDE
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
    members, source = _archive.read(path), os.fsdecode(path)
    with _archive.reporting_damage(source):
        header = _archive.unpack(members, source)
        kde: DynamicKDE | RobustKDE = object.__new__(
            {"DynamicKDE": DynamicKDE, "RobustKDE": RobustKDE}[header["estimator"]]
        )
        kde._restore(header, members)
    return kde
