"""An estimator's definition apart from any index: how it is made from arguments, and how it is saved and checked."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from . import _bandwidth
from ._archive import Arrays
from ._bandwidth import Bandwidth
from ._contents import Snapshot
from ._crossval import cross_validate
from ._inputs import as_count, as_data, as_ids, as_real, as_weights, column_names, plain_name
from ._kernels import AnyKernel, TabulatedKernel, as_kernel
from ._settings import Settings
from ._tabulate import checked_table

# Ids stay far enough below 2**63 that no run of inserts can overflow them.
_MAX_ID = 2**62


class Model(NamedTuple):
    """Everything that fixes an estimator's answers."""

    snapshot: Snapshot
    bandwidth: Bandwidth
    kernel: AnyKernel
    settings: Settings
    key: int
    columns: list[Hashable] | None


def first_snapshot(data: Any, weights: Any, window: int | None) -> Snapshot:
    """Check an estimator's first points, and keep those in its window."""
    points = as_data(data)
    weights, kept = as_weights(weights, len(points)), slice(-window if window else None, None)
    if weights is not None and len(points) and not weights[kept].any():
        raise ValueError("weights are all zero; at least one must be positive")
    return Snapshot(points[kept], np.arange(len(points))[kept], None if weights is None else weights[kept], len(points))


def choose_bandwidth(
    bandwidth: Any, snapshot: Snapshot, kernel: AnyKernel, columns: list[Hashable] | None
) -> Bandwidth:
    """Resolve the `bandwidth` argument. A labelled vector or matrix is matched to the columns by name."""
    if isinstance(bandwidth, str) and bandwidth in _bandwidth.RULES:
        value = _bandwidth.apply_rule(bandwidth, _bandwidth.moments(snapshot.points, snapshot.weights), columns)
        bandwidth = cross_validate(snapshot, value, kernel) if bandwidth == "cv" else value
    elif columns is not None and hasattr(bandwidth, "loc") and set(bandwidth.index) == set(columns):
        bandwidth = as_real(bandwidth.loc[columns], "bandwidth", columns)
    return _bandwidth.resolve(bandwidth, snapshot.points.shape[1])


def new_model(data: Any, bandwidth: Any, kernel: Any, weights: Any, settings: Settings, key: int) -> Model:
    """Check a constructor's arguments."""
    kernel, snapshot, columns = as_kernel(kernel), first_snapshot(data, weights, settings.window), column_names(data)
    return Model(snapshot, choose_bandwidth(bandwidth, snapshot, kernel, columns), kernel, settings, key, columns)


def encode(model: Model) -> tuple[dict[str, Any], Arrays]:
    """Return the header fields and arrays of format version 1."""
    points, ids, weights, next_id = model.snapshot
    header = {
        "kernel": model.kernel.name,
        "key": model.key,
        "next_id": next_id,
        "columns": model.columns,
        "weighted": weights is not None,
    }
    arrays = {"points": points, "ids": ids, "bandwidth": model.bandwidth.value}
    if weights is not None:
        arrays["weights"] = weights
    if model.kernel.table is not None:
        arrays |= {"kernel_knots": model.kernel.table.knots, "kernel_pieces": model.kernel.table.pieces}
    return header | asdict(model.settings), arrays


def decode(header: dict[str, Any], arrays: Arrays) -> Model:
    """Check saved content as strictly as a constructor's arguments."""
    settings = Settings(**{name: header[name] for name in Settings.__dataclass_fields__})
    if arrays["points"].ndim != 2 or arrays["ids"].ndim != 1:
        raise ValueError("its points or ids have the wrong shape")
    points, ids = as_data(arrays["points"], copied=False), as_ids(arrays["ids"], distinct=False)[0]
    next_id, columns = as_count(header["next_id"], "next_id", 0, _MAX_ID), header["columns"]
    if len(ids) != len(points) or (np.diff(ids, append=next_id) <= 0).any() or len(ids) > (settings.window or len(ids)):
        raise ValueError("its ids do not rise, or do not match its points or its window")
    if columns is not None and len(set(columns := [plain_name(name) for name in columns])) != points.shape[1]:
        raise ValueError("its column names do not match its points")
    if header["kernel"] == TabulatedKernel.name:
        kernel: AnyKernel = TabulatedKernel(checked_table(arrays["kernel_knots"], arrays["kernel_pieces"]))
    else:
        kernel = as_kernel(header["kernel"])
    snapshot = Snapshot(
        points, ids, as_weights(arrays["weights"] if header["weighted"] else None, len(points)), next_id
    )
    bandwidth = _bandwidth.resolve(arrays["bandwidth"], points.shape[1])
    return Model(snapshot, bandwidth, kernel, settings, as_count(header["key"], "key", 1, 2**63 - 1), columns)
