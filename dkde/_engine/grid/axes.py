"""Reading the lattice on a regular grid, by one banded matrix product for each axis."""

from __future__ import annotations

import math

import numpy as np

from .state import LAST_NODE, QUAD, SIDE, Lattice

# The most values in a dense piece of lattice, on the way to a regular grid.
_DENSE_VALUES = 2**25
# Coordinates in one product. So small a product also stays on one thread, and BLAS leaves no others spinning.
_BAND = 16


def _along_first_axis(sums: np.ndarray, nodes: np.ndarray, axis: np.ndarray, reach: float, scale: float) -> np.ndarray:
    """Replace the first axis, which is over `nodes`, by a last one over some rising coordinates."""
    out = np.empty((math.prod(sums.shape[1:]), len(axis)))
    flat = sums.reshape(len(nodes), len(out))
    for first in range(0, len(axis), _BAND):
        some = axis[first : first + _BAND]
        near = slice(*nodes.searchsorted([some[0] - reach, some[-1] + reach]))
        squares = np.square((nodes[near, None] - some) * scale)
        out[:, first : first + _BAND] = flat[near].T @ np.exp(-np.minimum(squares, 150))  # subnormal numbers are slow
    return out.reshape(*sums.shape[1:], len(axis))


def sums_on_axes(lattice: Lattice, axes: list[np.ndarray]) -> np.ndarray | None:
    """Return the sum of nodes times factors at every combination of coordinates, or None if that is too large."""
    dims, reach, rows = len(axes), QUAD * lattice.quads / 2 + 2, lattice.table[lattice.table[:, 3] > 0]
    numbered = list(enumerate(axes, 3 - dims))
    for j, axis in numbered:
        if np.abs(axis).max() * lattice.per_spacing[j] > LAST_NODE / 2:
            return None
        low, high = (axis[[0, -1]] * lattice.per_spacing[j] + [-reach, reach]) // SIDE
        rows = rows[(low <= rows[:, j]) & (rows[:, j] <= high)]
    blocks, corners = zip(*(np.unique(rows[:, j], return_inverse=True) for j, _ in numbered), strict=True)
    if math.prod(max(len(own) * SIDE, len(axis)) for own, axis in zip(blocks, axes, strict=True)) > _DENSE_VALUES:
        return None
    net = lattice.added - lattice.removed if lattice.spent else lattice.added
    dense = np.zeros([len(own) for own in blocks] + [QUAD] * 2 * dims)
    dense[corners] = net.reshape(-1, *[QUAD] * 2 * dims)[rows[:, 3] - 1]
    sums = dense.transpose([part * dims + j for j in range(dims) for part in range(3)])
    sums = sums.reshape([len(own) * SIDE for own in blocks])
    for (j, axis), own in zip(numbered, blocks, strict=True):
        spacing = lattice.spacings[j]
        nodes = (own[:, None] * SIDE + np.arange(SIDE)).ravel() * spacing
        sums = _along_first_axis(sums, nodes, axis, reach * spacing, lattice.per_bandwidth[j])
    return sums
