"""Listing the images of one query, by the rules that `_core/images.py` applies to many."""

from __future__ import annotations

import math

import numpy as np

from ..kernel import EXPONENTIAL, GAUSSIAN, REACHES_PER_NAT, TABLE, Kernel
from ..machine.compile import helper, inline
from ..machine.state import Doubles, Doubles2, Longs, State
from ..scans.products import ProductScan
from ..store import square
from .placing import Placing


class Images(State):
    """One seat's lists of images. In each, the query itself comes first."""

    placing: Placing
    kernel: Kernel
    spreads: Doubles  # (dims,) one bandwidth, in free units
    log_tolerance: float  # of the share of a query's own sum below which an image is dropped
    columns: ProductScan  # of one query, for its images along each column
    points: Doubles2  # (most, dims)
    signs: Doubles2  # -1 along the axes that are mirrored
    squares: Doubles  # (most,) squared distances from the box, in bandwidths
    order: Longs  # (most,)


@helper
def reach_for(images: Images, log_mean: float) -> float:
    """Return how far from the box an image can matter, in bandwidths, beside a log mean kernel value."""
    kernel = images.kernel
    drop = max(min(-log_mean, 1e150) - images.log_tolerance, 0.0)
    if kernel.code == TABLE:
        step = np.int64(min(drop * REACHES_PER_NAT + 1, len(kernel.reaches) - 1))
        return math.sqrt(np.float64(kernel.reaches[step])) * (1 + 1e-6)  # float32 may have rounded it down
    return math.sqrt(min(kernel.reach0 + drop * (kernel.reach1 + drop * kernel.reach2), kernel.reach_cap))


@inline
def _reach_along(images: Images, width: float, reach: float) -> float:
    """Return the reach along a column of some width. Beyond it, an image adds little beside the query itself."""
    code = images.kernel.code
    drop = -images.log_tolerance
    if len(images.placing.whitening) or not width < 1e150 or (code != GAUSSIAN and code != EXPONENTIAL):
        return reach
    return min(reach, math.sqrt(width * width + (2 * drop if code == GAUSSIAN else drop * (2 * reach + drop))))


@helper
def _list_beyond(images: Images, j: int, outward: float, room: float) -> bool:
    """Add a column's images within some room of one bound. Return False if there are too many."""
    placing = images.placing
    columns = images.columns
    low = placing.free_low[j]
    high = placing.free_high[j]
    value = columns.images[0, j, 0]
    bound, near, far = (low, value - low, high - value) if outward < 0 else (high, high - value, value - low)
    is_mirrored = not placing.periodic[j]
    start = 0.0
    while abs(bound) < np.inf:  # ends, since the list fills
        distance = start + (near if is_mirrored else far)
        count = columns.counts[0, j]
        if not distance <= room:
            break
        if count == columns.images.shape[2]:
            return False
        columns.images[0, j, count] = bound + outward * distance
        columns.signs[0, j, count] = -1.0 if is_mirrored else 1.0
        columns.counts[0, j] = count + 1
        is_mirrored = not is_mirrored and not placing.periodic[j]
        start += high - low
    return True


@helper
def list_columns(images: Images, free: np.ndarray, reach: float) -> int:
    """List each column's images. Return their number, with the query's own values, or -1 if it is too large."""
    placing = images.placing
    columns = images.columns
    total = 0
    for j in range(len(free)):
        columns.images[0, j, 0] = free[j]
        columns.counts[0, j] = 1
        spread = images.spreads[j]
        room = _reach_along(images, (placing.free_high[j] - placing.free_low[j]) / spread, reach) * spread
        if not (_list_beyond(images, j, -1.0, room) and _list_beyond(images, j, 1.0, room)):
            return -1
        total += columns.counts[0, j]
    return total


@helper
def combine_columns(images: Images, reach: float, most: int) -> int:
    """List the combinations of the columns' images that are within reach. Return their number, or -1 if over `most`."""
    placing = images.placing
    columns = images.columns
    dims = len(images.spreads)
    for j in range(dims):
        images.points[0, j], images.signs[0, j] = columns.images[0, j, 0], 1.0
    images.squares[0] = 0.0
    count = 1
    for j in range(dims):
        parents = count
        for k in range(1, columns.counts[0, j]):
            value = columns.images[0, j, k]
            added = square(max(placing.free_low[j] - value, value - placing.free_high[j]) / images.spreads[j])
            for parent in range(parents):
                before = images.squares[parent]
                squared = max(before, added) if len(placing.whitening) else before + added
                if squared > reach * reach:
                    continue
                if count == most:
                    return -1
                for i in range(dims):
                    images.points[count, i], images.signs[count, i] = images.points[parent, i], images.signs[parent, i]
                images.points[count, j], images.signs[count, j] = value, columns.signs[0, j, k]
                images.squares[count] = squared
                count += 1
    return count


@helper
def put_nearest_first(images: Images, count: int, nearest: int) -> None:
    """Order the listed images so that so many of the nearest come first. The query itself stays in front."""
    order = images.order
    for i in range(count):
        order[i] = i
    for i in range(1, nearest if count > nearest else 0):
        for later in range(i + 1, count):
            if images.squares[order[later]] < images.squares[order[i]]:
                order[i], order[later] = order[later], order[i]
