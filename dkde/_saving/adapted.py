"""What `AdaptiveKDE` adds to an archive, from format version 3 on."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._adaptive.blend import Adapted
from .._adaptive.components import Components
from .._adaptive.partset import History
from .._adaptive.shape import ATOM_LAYER, Shape, space_of
from .._adaptive.shares import MOST_MADE_UP
from .._adaptive.smoothing import as_smoothing
from .._core.model import Model
from .._core.planner import serving
from .._data.inputs import as_ids
from .._methods import METHODS
from .._options.bandwidth import is_singular
from .._options.bounds import Domain
from .._options.checks import as_count, as_number
from .._options.transforms import Asinh
from .archive import Arrays
from .plans import MAX_ID, decode_plan, encode_plan


def encode_adapted(adapted: Adapted) -> tuple[dict[str, Any], Arrays]:
    """Return fields for the header, and arrays."""
    shape = adapted.shape
    history = adapted.history
    components = adapted.shape.components
    fields = {
        "fitted": adapted.fitted,
        "changes": adapted.changes,
        "next_serial": history.next_serial,
        "plans": [encode_plan(plan) for plan in history.plans],
        "smoothing": shape.smoothing,
        "legacy": components.space.is_legacy,
        "transforms": [[column, *transform] for column, transform in shape.transforms.items()],
    }
    return fields, {
        "group_shares": components.shares,
        "group_means": components.means,
        "group_covariances": components.covariances,
        "layer_widths": shape.widths,
        "layer_shares": shape.shares,
        "column_widths": np.array([components.space.blur, shape.common_bandwidth, shape.outlier_bandwidth]),
        "renamed_ids": history.ids,
        "serials": history.serials,
        "radii": history.radii,
    }


def _floats(arrays: Arrays, name: str, shape: tuple[int, ...], low: float = 0.0, high: float = np.inf) -> np.ndarray:
    values = np.array(arrays[name], np.float64)
    if values.shape != shape or not (np.isfinite(values) & (low <= values) & (values <= high)).all():
        raise ValueError(f"its {name} have the wrong shape or range")
    return values


def _transforms(listed: list[Any], domain: Domain) -> dict[int, Asinh]:
    transforms = {}
    for column, centre, scale in listed:
        j = as_count(column, "transform's column", 0, len(domain.low) - 1)
        if j in transforms or j in domain.transforms or domain.periodic[j]:
            raise ValueError(f"its column {j} cannot take a transform")
        transforms[j] = Asinh(as_number(centre, "centre", -1e300, 1e300), as_number(scale, "scale", 1e-300, 1e300))
    return transforms


def _shape(fields: dict[str, Any], arrays: Arrays, model: Model) -> Shape:
    transforms = _transforms(fields["transforms"], model.domain)
    is_legacy = bool(fields["legacy"])
    dims = model.snapshot.points.shape[1]
    count, levels = arrays["layer_widths"].shape
    blur, common, outlier = _floats(arrays, "column_widths", (3, dims))
    covariances = _floats(arrays, "group_covariances", (count, dims, dims), -np.inf)
    if any(map(is_singular, covariances)):
        raise ValueError("its components have no volume")
    components = Components(
        space_of(model.domain.with_transforms(transforms).checked(), blur, is_legacy),
        _floats(arrays, "group_shares", (count,), 1e-300, 1),
        _floats(arrays, "group_means", (count, dims), -np.inf),
        covariances,
    )
    shares = _floats(arrays, "layer_shares", (count, levels + 1))
    made_up = 1.001 * (MOST_MADE_UP if len(components.space.box.columns) and not is_legacy else 1)
    if (np.abs(np.log(shares.sum(1) + 1e-300)) > math.log(made_up)).any() or (
        count and not np.isfinite(components.log_heights).all()
    ):
        raise ValueError("its components are no mixture")
    widths = _floats(arrays, "layer_widths", (count, levels), 1e-9, 1 if is_legacy else ATOM_LAYER)
    return Shape(components, widths, shares, common, outlier, transforms, as_smoothing(fields["smoothing"]))


def decode_adapted(fields: dict[str, Any], arrays: Arrays, model: Model) -> Adapted:
    """Check what `encode_adapted` wrote."""
    if model.kernel.name != "gaussian" or model.robustness.strategy or model.settings.method != "auto":
        raise ValueError("its settings are not those of an AdaptiveKDE")
    shape = _shape(fields, arrays, model)
    dims = model.snapshot.points.shape[1]
    ids = as_ids(arrays["renamed_ids"])[0]
    serials = as_ids(arrays["serials"])[0]
    next_serial = as_count(fields["next_serial"], "next_serial", model.snapshot.next_id, MAX_ID)
    unrenamed = np.setdiff1d(model.snapshot.ids, ids, assume_unique=True)
    if (
        len(ids) != len(serials)
        or np.isin(serials, unrenamed).any()
        or ((serials < 0) | (serials >= next_serial)).any()
    ):
        raise ValueError("its serials do not match its ids")
    methods = serving(METHODS, model.settings, None, model.kernel, dims)
    plans = [decode_plan(plan, methods) for plan in fields["plans"]]
    history = History(ids, serials, next_serial, _floats(arrays, "radii", (len(shape.components) + 2,)), plans)
    fitted, changes = (as_count(fields[name], name, 0, MAX_ID) for name in ("fitted", "changes"))
    return Adapted(shape, history, fitted, changes)
