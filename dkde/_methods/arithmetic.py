"""Choosing a scan's arithmetic by a bound on its rounding, and laying out the queries for it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._data.contents import Contents
from .._engine.kernel import GAUSSIAN, Kernel
from .._engine.machine.state import aligned
from .._engine.scans.panels import fill_panels, panel_lanes, to_panels
from .._engine.scans.scan import SHARP_EXPONENT, SMALL_SCAN
from .._engine.store import padded
from .request import Request

# Fewer queries than this would leave most lanes of a panel idle.
FEW_QUERIES = 6
# Queries taken together: their panels stay in the L2 cache.
PANEL_BUDGET = 2**19
# float32 exponentials are good to 1e-5, which is negligible from this `eps` on.
_SINGLE_EPS = 1e-3
# Means over fewer pairs of a query and a point than this are taken in float64, since that costs next to nothing.
_SMALL_BATCH = 2**17
# Terms this many nats below the sum do not count towards its rounding error.
RELEVANT = 25.0


class Panels(NamedTuple):
    """Queries laid out for one kind of arithmetic."""

    numbers: np.ndarray  # of the queries that it may be exact enough for
    panels: np.ndarray
    centre: np.ndarray | None  # (padded dims,) in the dot-product form
    halves: np.ndarray  # of their squared norms in that form, which its results lack; otherwise 0
    allowed: float  # the size of exponent up to which the rounding is small enough

    def are_rough(self, logs: np.ndarray) -> np.ndarray:
        """Return a mask of the queries whose log mean kernel values came from exponents that were too large."""
        return 3 * self.halves - logs > self.allowed


class Arithmetic:
    """Exponents come from dot products in float32 or float64, which only the Gaussian has, or else from differences."""

    def __init__(self, contents: Contents, kernel: Kernel, eps: float) -> None:
        self.contents = contents
        self.store = contents.store
        self.kernel = kernel
        self.tolerance = max(eps / 4, 5e-11)  # of each term
        self._single = eps > _SINGLE_EPS

    def dot_types(self, request: Request | None = None) -> list[Any]:
        """Return the float types to try dot products in, cheapest first."""
        count = self.contents.count
        is_large = count >= SMALL_SCAN or (request is not None and count * len(request.queries) >= _SMALL_BATCH)
        single = self._single and is_large and not (request and request.needs_float64)
        if self.kernel.code != GAUSSIAN or self.kernel.radius:
            return []
        return [np.float32, np.float64] if single else [np.float64]

    def dot_bytes(self, request: Request | None = None) -> int | None:
        kinds = self.dot_types(request)
        return np.dtype(kinds[0]).itemsize if kinds else None

    def lay_out(self, queries: np.ndarray, todo: np.ndarray, dot_type: DTypeLike | None) -> Panels | None:
        """Lay out the queries in `todo` for dot products of a type, or for differences. Return None if too few suit."""
        if len(todo) < FEW_QUERIES:
            return None
        dims = self.store.dims
        # An exponent near -x is off by at most (dims + 12) roundings of x, plus 1.5 * |q|**2 in the dot-product form.
        allowed = self.tolerance / ((dims + 12) * float(np.finfo(dot_type or np.float64).eps) / 2) - RELEVANT
        if dot_type is None:
            panels = to_panels(queries[todo], np.float64)
            return Panels(todo, panels, None, np.zeros(len(todo)), max(allowed, SHARP_EXPONENT))
        spread = np.sort(queries[todo[:: len(todo) // 16 + 1]], axis=0)
        centre = np.zeros(padded(dims))
        centre[:dims] = spread[len(spread) // 2]
        scale = self.store.scale / math.sqrt(self.kernel.width2)
        lanes = panel_lanes(dot_type)
        while len(todo) >= FEW_QUERIES:  # at most twice: the second time, all the queries are near
            panels = aligned((-(-len(todo) // lanes), dims, lanes), dot_type)
            halves = np.empty(len(todo))
            fill_panels(queries, todo, centre, scale, panels, halves)
            near = 3 * halves < allowed
            if near.all():
                return Panels(todo, panels, centre, halves, allowed)
            todo = todo[near]
        return None
