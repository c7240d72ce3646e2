"""What an archive holds: one writer for the newest format version, and a reader for each.

A reader names its version's fields itself, and gives defaults for whatever came later. It never changes once released.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from .._adaptive.blend import Adapted
from .._core.decay import MOST_HALVINGS, Fade
from .._core.model import Model, Robustness, as_robustness
from .._core.planner import Plan, serving
from .._data.contents import Snapshot
from .._data.inputs import as_data, as_ids, as_weights
from .._data.tables import Columns
from .._methods import as_method
from .._options.bandwidth import resolve
from .._options.bounds import Domain, identity_domain
from .._options.checks import as_choice, as_count, as_number
from .._options.kernels import AnyKernel, TabulatedKernel, as_kernel
from .._options.settings import Settings
from .._options.tabulate import checked_table
from .._options.transforms import log_scales
from .adapted import decode_adapted, encode_adapted
from .archive import Arrays, pack, reporting_damage, unpack
from .plans import MAX_ID, decode_plan, encode_plan


class Saved(NamedTuple):
    """What an archive holds."""

    model: Model
    plan: Plan
    adapted: Adapted | None = None  # for `AdaptiveKDE`


def encode(model: Model, plan: Plan, adapted: Adapted | None = None) -> Arrays:
    """Return the members of an archive."""
    points, ids, weights, next_id = model.snapshot
    robustness = model.robustness
    header = asdict(model.settings) | {
        "estimator": "RobustKDE" if robustness.strategy else "DynamicKDE",
        "kernel": model.kernel.name,
        "key": model.key,
        "next_id": next_id,
        "columns": model.columns,
        "strict_columns": model.columns is not None and model.columns.strict,
        "has_domain": not model.domain.is_identity,
        "fade": model.fade,
        "weighted": weights is not None,
        **encode_plan(plan),
    }
    arrays = {"points": points, "ids": ids, "bandwidth": model.bandwidth.value}
    if weights is not None:
        arrays["weights"] = weights
    domain = model.domain
    if header["has_domain"]:
        arrays["domain"] = np.array([domain.low, domain.high, domain.periodic, domain.log_scale], np.float64)
    if model.kernel.table is not None:
        arrays |= {"kernel_knots": model.kernel.table.knots, "kernel_pieces": model.kernel.table.pieces}
    if adapted is not None:
        fields, more = encode_adapted(adapted)
        header = header | {"adaptive": fields}
        arrays = arrays | more
    return pack(header | (robustness._asdict() if robustness.strategy else {}), arrays)


def _read_version_1(header: dict[str, Any], arrays: Arrays, methods: Iterable[str] = ("scan", "cells", "lsh")) -> Saved:
    method = as_method(header["method"])
    settings = Settings(header["eps"], header["delta"], header["min_density"], method, header["window"])
    if arrays["points"].ndim != 2 or arrays["ids"].ndim != 1:
        raise ValueError("its points or ids have the wrong shape")
    points = as_data(arrays["points"], copied=False)
    ids = as_ids(arrays["ids"], distinct=False)[0]
    next_id = as_count(header["next_id"], "next_id", 0, MAX_ID)
    columns = header["columns"]
    if len(ids) != len(points) or (np.diff(ids, append=next_id) <= 0).any() or len(ids) > (settings.window or len(ids)):
        raise ValueError("its ids do not rise, or do not match its points or its window")
    if columns is not None and 0 < len(columns) < points.shape[1]:  # of a table that had a column of vectors
        columns = None
    if columns is not None:
        columns = Columns(columns, strict=True)
        if len(set(columns)) != points.shape[1]:
            raise ValueError("its column names do not match its points")
    if header["kernel"] == TabulatedKernel.name:
        kernel: AnyKernel = TabulatedKernel(checked_table(arrays["kernel_knots"], arrays["kernel_pieces"]))
    else:
        kernel = as_kernel(header["kernel"])
    weights = as_weights(arrays["weights"] if header["weighted"] else None, len(points))
    snapshot = Snapshot(points, ids, weights, next_id)
    robustness = Robustness()
    if as_choice(header["estimator"], "estimator", ("DynamicKDE", "RobustKDE")) == "RobustKDE":
        robustness = as_robustness(header["strategy"], header["copies"], method)
    names = serving(methods, settings, robustness.strategy, kernel, points.shape[1])
    bandwidth = resolve(arrays["bandwidth"], points.shape[1])
    key = as_count(header["key"], "key", 1, 2**63 - 1)
    model = Model(snapshot, bandwidth, kernel, settings, key, identity_domain(points.shape[1]), columns, robustness)
    return Saved(model, decode_plan(header, names))


def _read_version_2(header: dict[str, Any], arrays: Arrays) -> Saved:
    model, plan, _ = _read_version_1(header, arrays, ("scan", "cells", "lsh", "grid"))
    if model.columns is not None:
        model = model._replace(columns=Columns(model.columns, strict=bool(header["strict_columns"])))
    fraction, halvings = header["fade"]
    model = model._replace(fade=Fade(as_number(fraction, "fade", 1, 2), as_count(halvings, "fade", 0, MOST_HALVINGS)))
    if header["has_domain"]:
        low, high, periodic, log_scale = arrays["domain"].astype(np.float64).reshape(4, model.snapshot.points.shape[1])
        model = model._replace(domain=Domain(low, high, periodic != 0, log_scales(log_scale != 0)).checked())
    return Saved(model, plan)


def _read_version_3(header: dict[str, Any], arrays: Arrays) -> Saved:
    if "adaptive" in header:
        header = header | {"adaptive": header["adaptive"] | {"smoothing": 1.0, "legacy": True, "transforms": []}}
    return _read_version_4(header, arrays)


def _read_version_4(header: dict[str, Any], arrays: Arrays) -> Saved:
    saved = _read_version_2(header, arrays)
    if "adaptive" not in header:
        return saved
    return saved._replace(adapted=decode_adapted(header["adaptive"], arrays, saved.model))


_READERS = {1: _read_version_1, 2: _read_version_2, 3: _read_version_3, 4: _read_version_4}


def decode(members: Arrays, source: str) -> Saved:
    """Check an archive of any version as strictly as a constructor's arguments."""
    with reporting_damage(source):
        header = unpack(members, source)
        return _READERS[header["version"]](header, members)
