"""The densities whose contours hold given shares of the mass."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .grid_values import density_on
from .grids import DEFAULT_SIZES, as_axes, node_masses, widest_spacings
from .limits import bulk_limits
from .source import Source

# With this many draws, an error of 0.01 in a share of the mass is at least four standard deviations.
_DRAWS = 40_000
# By dimension: the nodes that a grid needs in a bandwidth to stand for the density.
_NODES_A_BANDWIDTH = {1: 64, 2: 3}
# By dimension: its most nodes along an axis.
_MOST_NODES = {1: 2**17, 2: 768}
# The most mass that such a grid may miss or add.
MISSED = 0.007
# A grid is checked against one in this many of its nodes along each axis. With one in two, the nodes of a symmetric
# grid would be the mirror images of the others, and agree with them however coarse they were.
_THINNING = 3
# The most that the two may differ, in the mass above any level. The whole grid errs by about a third as much.
_DISAGREEMENT = 0.015


class Ordering(NamedTuple):
    """Falling log densities, and the mass at each one or above it."""

    logs: np.ndarray
    masses: np.ndarray
    is_fine: bool = True  # whether the masses are good to 0.01

    def log_levels(self, masses: np.ndarray) -> np.ndarray:
        places = np.minimum(self.masses.searchsorted(masses), len(self.logs) - 1)
        return np.where(masses < 1, self.logs[places], -np.inf)


def free_spaced_axes(source: Source, sizes: list[int] | None, limits: np.ndarray) -> list[np.ndarray]:
    """Return axes whose nodes are evenly spaced in free coordinates."""
    axes = as_axes(sizes, None, lambda: limits, source.dims)
    for j, transform in source.domain.transforms.items():
        low, high = transform.to_free(axes[j][[0, -1]])
        axes[j][1:-1] = transform.from_free(np.linspace(low, high, len(axes[j]))[1:-1])
    return axes


def sizes_that_resolve(source: Source, limits: np.ndarray, nodes_a_bandwidth: float) -> list[int]:
    """Return how many nodes each axis needs for the kernels that hold nearly all of the mass."""
    lengths = widest_spacings(source, list(limits))
    parts = source.parts()
    needs = np.array([np.linalg.norm(part.bandwidth.to_units * lengths, axis=0) for part in parts])
    shares = np.array([part.share for part in parts])
    sizes = []
    for column in needs.T:
        order = np.argsort(column)
        need = column[order[shares[order].cumsum().searchsorted(0.98 * shares.sum())]]
        sizes.append(max(math.ceil(min(need * nodes_a_bandwidth, 1e18)), DEFAULT_SIZES[source.dims]))
    return sizes


def order_nodes(axes: list[np.ndarray], values: np.ndarray, heights: np.ndarray | None = None) -> Ordering:
    """Sort the nodes of a grid that have some density, highest first: by the `values`, or else by other `heights`.

    A node counts as wholly inside a contour or wholly outside. That is too rough if few nodes hold the mass, or if many
    lie alike, as along a ridge. A thinned grid is rougher still, so the ordering is fine if the two agree.
    """
    thinned = np.zeros(values.shape)
    kept = [np.append(np.arange(0, len(axis) - 1, _THINNING), len(axis) - 1) for axis in axes]
    thinned[np.ix_(*kept)] = node_masses(list(map(np.take, axes, kept)), values[np.ix_(*kept)])
    heights = values if heights is None else heights
    order = np.flatnonzero(heights > 0)
    order = order[np.argsort(heights.take(order))[::-1]]
    masses = node_masses(axes, values).take(order).cumsum()
    disagreement = np.abs(thinned.take(order).cumsum() - masses).max(initial=0)
    return Ordering(np.log(heights.take(order)), masses, bool(disagreement <= _DISAGREEMENT))


def _fine_grid_ordering(source: Source) -> Ordering | None:
    if source.dims > 2 or (source.dims == 2 and not source.eps):
        return None
    limits = bulk_limits(source, is_for_free_nodes=True)
    sizes = sizes_that_resolve(source, limits, _NODES_A_BANDWIDTH[source.dims] * (1 + source.kernel.bounded))
    if not (limits[:, 0] < limits[:, 1]).all() or max(sizes) > _MOST_NODES[source.dims]:
        return None
    axes = free_spaced_axes(source, sizes, limits)
    with np.errstate(all="ignore"):
        ordering = order_nodes(axes, density_on(source, axes))
    return ordering if len(ordering.logs) and abs(ordering.masses[-1] - 1) <= MISSED else None


def grid_ordering(source: Source) -> Ordering | None:
    """Return the ordering of a fine grid, or None if no grid of a modest size shows all of the mass."""
    return source.memo.get(_fine_grid_ordering, source)


def drawn_ordering(source: Source, factors: Callable[[list[np.ndarray]], Any] | None = None) -> Ordering:
    """Sort fixed draws by their density, times any `factors` of their columns. Each stands for an equal share."""
    draws = source.draw(_DRAWS, np.random.default_rng(0))
    rough = source.log_densities(draws[:1000], source.eps)
    # The less the log density varies, the more mass an error in it moves.
    needed = max(float(np.ptp(np.quantile(rough.clip(-1e300), [0.25, 0.75]))) / 40, 2e-3)
    logs = source.log_densities(draws, min(source.eps, needed))
    if factors is not None:
        logs = logs + np.log(factors(list(draws.T)))
    return Ordering(np.sort(logs)[::-1], np.arange(1, _DRAWS + 1) / _DRAWS)


def log_levels(source: Source, masses: np.ndarray) -> np.ndarray:
    """Return the log densities whose contours hold some shares of the mass."""
    ordering = grid_ordering(source)
    is_far_out = ((masses > 1 - MISSED) & (masses < 1)).any()  # a grid's corners say nothing of those
    if ordering is None or not ordering.is_fine or is_far_out:
        ordering = source.memo.get(drawn_ordering, source)
    return ordering.log_levels(masses)
