"""From a constructor's arguments to a `Model`."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._bandwidths.dead import FEWEST_COLUMNS, about_dead_columns, dead_columns
from .._bandwidths.moments import apply_rule, combine, moments
from .._bandwidths.rules import RULES, Sample, choose
from .._core.model import Model
from .._data.contents import LATEST_IDS, Snapshot
from .._data.inputs import as_data, as_real, as_weights, has_single
from .._data.tables import Columns, column_names, column_numbers, labels_of, names_if_one_each, order_by_name
from .._options.bandwidth import Bandwidth, resolve
from .._options.bounds import Domain, identity_domain
from .._options.checks import as_choice, warn
from .._options.hints import BoundsLike, ColumnChoice, KernelLike
from .._options.kernels import AnyKernel, as_kernel
from .._options.settings import Settings
from .._options.transforms import log_scales

# Rows that stand for the data when outliers are looked for.
_LOOKED_AT = 600
# A spread that is this many times the robust one gives them away.
_INFLATED = 4.0


class BandwidthWarning(UserWarning):
    """Outliers or heavy tails have made ``"scott"`` or ``"silverman"`` several times too wide.

    Any rule but ``"shared"`` also gives it for a column that holds only rounding error, among many that share a scale.

    Examples
    --------
    >>> import dkde, warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = dkde.DynamicKDE([*range(50), 1e6])
    >>> caught[0].category.__name__
    'BandwidthWarning'
    """


BandwidthWarning.__module__ = "dkde"


def as_shares(value: ArrayLike, name: str) -> np.ndarray:
    """Check an argument that holds shares of the mass."""
    shares = as_real(value, name).astype(np.float64)
    valid = (shares >= 0) & (shares <= 1)
    if not valid.all():
        raise ValueError(f"{name} has {shares[~valid][0]}; numbers from 0 to 1 are accepted")
    return shares


def _first_snapshot(data: ArrayLike, weights: ArrayLike | None, window: int | None) -> Snapshot:
    """Check an estimator's first points, and keep those in its window."""
    points = as_data(data)
    if 2 <= len(points) <= 10 and points.shape[1] >= 100 * len(points):
        warn(f"data has {len(points)} points of {points.shape[1]} dimensions; rows are points, so you may want data.T")
    weights = as_weights(weights, len(points))
    kept = slice(-window if window else None, None)
    if weights is not None and len(points) and not (weights[-1] or weights[kept].any()):
        raise ValueError("weights are all zero; at least one must be positive")
    return Snapshot(points[kept], LATEST_IDS, None if weights is None else weights[kept], len(points))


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


def _as_bounds(bounds: Any, dims: int, columns: Columns | None) -> np.ndarray:
    ends = np.array([[-np.inf, np.inf]] * dims)
    accepted = "(low, high) with low < high and None for an open side"
    if hasattr(bounds, "keys"):
        places = column_numbers(list(bounds.keys()), columns, dims, "bounds")
        pairs = [pair for _, pair in bounds.items()]
    else:
        places = list(range(dims))
        pairs = list(bounds) if np.iterable(bounds) else []
        if bounds is None:
            pairs = [None] * dims
        elif dims == 1 and len(pairs) == 2:
            pairs = [pairs]
    if len(pairs) != len(places):
        raise ValueError(f"bounds is {bounds!r}; a pair for each of the {dims} columns, or a dict of some, is accepted")
    for place, pair in zip(places, pairs, strict=True):
        if pair is not None:
            valid = np.iterable(pair) and [isinstance(end, numbers.Real | None) for end in pair] == [True, True]
            if valid:
                ends[place] = [default if end is None else end for default, end in zip(ends[place], pair, strict=True)]
            if not (valid and ends[place, 0] < ends[place, 1]):
                raise ValueError(f"bounds has {pair!r} for column {place}; {accepted} is accepted")
    return ends.T


def as_domain(
    bounds: BoundsLike, periodic: ColumnChoice, log_scale: ColumnChoice, dims: int, columns: Columns | None
) -> Domain:
    """Check the three arguments that make a domain."""
    if bounds is None and periodic is None and log_scale is None:
        return identity_domain(dims)
    masks = np.zeros((2, dims), bool)
    for mask, name, chosen in zip(masks, ("periodic", "log_scale"), (periodic, log_scale), strict=True):
        if isinstance(chosen, bool | np.bool_ | None):
            mask[:] = bool(chosen)
        else:
            mask[column_numbers(chosen, columns, dims, name)] = True
    low, high = _as_bounds(bounds, dims, columns)
    return Domain(low, high, masks[0], log_scales(masks[1])).checked()


class Data(NamedTuple):
    """A constructor's points, with what its arguments say of their columns."""

    snapshot: Snapshot
    domain: Domain
    columns: Columns | None


def checked_data(
    data: ArrayLike,
    weights: ArrayLike | None,
    window: int | None,
    region: tuple[BoundsLike, ColumnChoice, ColumnChoice],
) -> Data:
    """Check a constructor's points. `region` is its `bounds`, `periodic` and `log_scale`."""
    snapshot = _first_snapshot(data, weights, window)
    dims = snapshot.points.shape[1]
    columns = names_if_one_each(column_names(data), dims)
    domain = as_domain(*region, dims, columns)
    # Other columns may have made float64 of float32 values that rounded past a bound.
    if domain.folds and snapshot.points.dtype == np.float64 and has_single(data):
        snapshot = snapshot._replace(points=domain.snapped(snapshot.points))
    return Data(snapshot, domain, columns)


def warn_if_inflated(rule: str, sample: Sample, spreads: np.ndarray, columns: Columns | None) -> None:
    """Warn if a column's standard deviation is several times what the middle 90% of its values suggest."""
    points = sample.points
    count = len(sample.points)
    if sample.weights is not None and not sample.weights.any():
        return
    if count > _LOOKED_AT or sample.weights is not None or sample.counts is not None:
        shares = None if sample.weights is None and sample.counts is None else sample.masses / sample.masses.sum()
        points = points[np.random.default_rng(0).choice(count, _LOOKED_AT, p=shares)]
    if count >= 10:
        ordered = np.sort(points, axis=0).astype(np.float64)
        trimmed = math.ceil(len(points) / 20)
        robust = (ordered[-1 - trimmed] - ordered[trimmed]) / 3.29
        inflated = (robust > 0) & (spreads > _INFLATED * robust)
        if inflated.any():
            j = int(inflated.argmax())
            warn(
                f"outliers or heavy tails in column {columns[j] if columns else j!r} make bandwidth={rule!r} about "
                f"{spreads[j] / robust[j]:.0f} times too wide; use bandwidth='auto'",
                BandwidthWarning,
            )


def warn_if_dead(points: np.ndarray, columns: Columns | None) -> None:
    """Warn of any column that holds only rounding error, which a rule would magnify."""
    if points.shape[1] >= FEWEST_COLUMNS and len(points):
        stride = len(points) // _LOOKED_AT + 1  # evenly spaced rows are enough to show each column's size
        low, high = points[::stride].min(0), points[::stride].max(0)
        sizes = np.where(low < high, np.maximum(-low, high), 0)
        dead = dead_columns(sizes).tolist()
        if dead:
            about = about_dead_columns([columns[j] if columns else j for j in dead])
            warn(f"{about}, or use bandwidth='shared'", BandwidthWarning)


def by_rule(
    rule: str,
    sample: Sample,
    kernel: AnyKernel,
    columns: Columns | None,
    domain: Domain,
    full: bool = False,
) -> np.ndarray:
    """Apply a rule to points in the user's units."""
    sample = sample._replace(points=domain.checked_free(sample.points, "data"))
    if rule != "shared":
        warn_if_dead(sample.points, columns)
    if rule in ("scott", "silverman"):
        parts = moments(*sample)
        value = apply_rule(rule, parts, columns)
        warn_if_inflated(rule, sample, combine(parts).spread, columns)
        if not full:
            return value
    return choose(rule, sample, kernel, domain, columns, full)


def choose_bandwidth(
    bandwidth: Any, snapshot: Snapshot, kernel: AnyKernel, columns: Columns | None, domain: Domain
) -> Bandwidth:
    """Resolve the `bandwidth` argument."""
    if isinstance(bandwidth, str) and bandwidth in RULES:
        bandwidth = by_rule(bandwidth, Sample(snapshot.points, snapshot.weights), kernel, columns, domain)
    return as_bandwidth(bandwidth, snapshot.points.shape[1], columns)


def new_model(
    data: ArrayLike,
    bandwidth: Any,
    kernel: KernelLike,
    weights: ArrayLike | None,
    settings: Settings,
    key: int,
    region: tuple[BoundsLike, ColumnChoice, ColumnChoice],
) -> Model:
    """Check a constructor's arguments. `region` is its `bounds`, `periodic` and `log_scale`."""
    checked_kernel = as_kernel(kernel)
    snapshot, domain, columns = checked_data(data, weights, settings.window, region)
    chosen = choose_bandwidth(bandwidth, snapshot, checked_kernel, columns, domain)
    return Model(snapshot, chosen, checked_kernel, settings, key, domain, columns)


def select_bandwidth(
    data: ArrayLike,
    rule: str = "auto",
    *,
    kernel: KernelLike = "gaussian",
    weights: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    full: bool = False,
    bounds: BoundsLike = None,
    periodic: ColumnChoice = None,
    log_scale: ColumnChoice = None,
) -> np.ndarray:
    """Choose a bandwidth to give to a constructor.

    Parameters
    ----------
    data, kernel, weights, bounds, periodic, log_scale
        As in `DynamicKDE`. `weights` says how much each row matters.
    rule : {"auto", "scott", "silverman", "cv", "shared"}, default "auto"
    counts : array-like of shape (n,), optional
        How often each row was seen. Give the constructor these as its `weights`.
    full : bool, default False
        Return a covariance matrix that follows the correlations.

    Returns
    -------
    ndarray of shape (d,) or (d, d), or float
        ``"shared"`` gives one number, or with `full` its square times the identity.

    Examples
    --------
    >>> import dkde, numpy as np
    >>> values = np.append(np.random.default_rng(0).standard_normal(1000), 1e6)
    >>> dkde.select_bandwidth(values).round(1)
    array([0.3])
    """
    rule = as_choice(rule, "rule", RULES)
    snapshot, domain, columns = checked_data(data, weights, None, (bounds, periodic, log_scale))
    sample = Sample(snapshot.points, snapshot.weights, as_weights(counts, len(snapshot.points), "counts"))
    if counts is not None and len(snapshot.points) and not sample.masses.any():
        raise ValueError("counts are zero wherever there is weight; at least one must be positive")
    return by_rule(rule, sample, as_kernel(kernel), columns, domain, full)
