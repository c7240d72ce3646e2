"""From a constructor's arguments to a `Model`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._core.model import Model
from .._core.rules import RULES, apply_rule, cross_validate, moments
from .._data.contents import Snapshot
from .._data.inputs import as_data, as_real, as_weights, column_names
from .._options.bandwidth import Bandwidth, resolve
from .._options.kernels import AnyKernel, as_kernel
from .._options.settings import Settings


def first_snapshot(data: Any, weights: Any, window: int | None) -> Snapshot:
    """Check an estimator's first points, and keep those in its window."""
    points = as_data(data)
    weights, kept = as_weights(weights, len(points)), slice(-window if window else None, None)
    if weights is not None and len(points) and not weights[kept].any():
        raise ValueError("weights are all zero; at least one must be positive")
    return Snapshot(points[kept], np.arange(len(points))[kept], None if weights is None else weights[kept], len(points))


def as_bandwidth(value: Any, dims: int) -> Bandwidth:
    """Check a bandwidth that is not a rule."""
    return resolve(value if value is None or isinstance(value, str | bool) else as_real(value, "bandwidth"), dims)


def choose_bandwidth(
    bandwidth: Any, snapshot: Snapshot, kernel: AnyKernel, columns: list[Hashable] | None
) -> Bandwidth:
    """Resolve the `bandwidth` argument. A labelled vector or matrix is matched to the columns by name."""
    if isinstance(bandwidth, str) and bandwidth in RULES:
        value = apply_rule(bandwidth, moments(snapshot.points, snapshot.weights), columns)
        bandwidth = cross_validate(snapshot, value, kernel) if bandwidth == "cv" else value
    elif columns is not None and hasattr(bandwidth, "loc") and set(bandwidth.index) == set(columns):
        bandwidth = as_real(bandwidth.loc[columns], "bandwidth", columns)
    return as_bandwidth(bandwidth, snapshot.points.shape[1])


def new_model(data: Any, bandwidth: Any, kernel: Any, weights: Any, settings: Settings, key: int) -> Model:
    """Check a constructor's arguments."""
    kernel, snapshot, columns = as_kernel(kernel), first_snapshot(data, weights, settings.window), column_names(data)
    return Model(snapshot, choose_bandwidth(bandwidth, snapshot, kernel, columns), kernel, settings, key, columns)
