"""From a constructor's arguments to a `Model`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.model import Model
from .._core.rules import RULES, apply_rule, cross_validate, moments
from .._data.contents import Snapshot
from .._data.inputs import as_data, as_real, as_weights
from .._data.tables import Columns, column_names, labels_of, order_by_name
from .._options.bandwidth import Bandwidth, resolve
from .._options.kernels import AnyKernel, as_kernel
from .._options.settings import Settings


def first_snapshot(data: Any, weights: Any, window: int | None) -> Snapshot:
    """Check an estimator's first points, and keep those in its window."""
    points = as_data(data)
    weights, kept = as_weights(weights, len(points)), slice(-window if window else None, None)
    if weights is not None and len(points) and not weights[kept].any():
        raise ValueError("weights are all zero; at least one must be positive")
    return Snapshot(
        points[kept],
        np.arange(len(points), dtype=np.int64)[kept],
        None if weights is None else weights[kept],
        len(points),
    )


def as_bandwidth(value: Any, dims: int, columns: Columns | None) -> Bandwidth:
    """Check a bandwidth that is not a rule. A labelled vector or matrix is matched to the columns by name."""
    if value is None or isinstance(value, str | bool):
        return resolve(value, dims)
    array = as_real(value, "bandwidth")
    if array.shape in ((dims,), (dims, dims)) and (labels := labels_of(value)) is not None:
        across = order_by_name(Columns(labels, strict=False), columns, "bandwidth")
        array = array[..., across or slice(None)]
        if array.ndim == 2:  # rows go by their own labels where those are the names, and otherwise with the columns
            rows = labels_of(value, 0)
            named = rows is not None and set(rows) == set(labels)
            array = array[(order_by_name(rows, columns, "bandwidth") if named else across) or slice(None)]
    return resolve(array, dims)


def choose_bandwidth(bandwidth: Any, snapshot: Snapshot, kernel: AnyKernel, columns: Columns | None) -> Bandwidth:
    """Resolve the `bandwidth` argument."""
    if isinstance(bandwidth, str) and bandwidth in RULES:
        value = apply_rule(bandwidth, moments(snapshot.points, snapshot.weights), columns)
        bandwidth = cross_validate(snapshot, value, kernel) if bandwidth == "cv" else value
    return as_bandwidth(bandwidth, snapshot.points.shape[1], columns)


def new_model(data: Any, bandwidth: Any, kernel: Any, weights: Any, settings: Settings, key: int) -> Model:
    """Check a constructor's arguments."""
    kernel, snapshot, columns = as_kernel(kernel), first_snapshot(data, weights, settings.window), column_names(data)
    return Model(snapshot, choose_bandwidth(bandwidth, snapshot, kernel, columns), kernel, settings, key, columns)
