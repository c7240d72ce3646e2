"""The distribution function of a one-dimensional density, and its inverse."""

from __future__ import annotations

import math

import numpy as np

from .._core.density import Density
from .._engine.mass import interval_masses
from .summaries import exponential

# Intervals in one compiled call, times the centres that each may read.
_WORK = 2**24


def _table(density: Density, side: int) -> np.ndarray:
    """Return the argument of `interval_masses`, with the points mirrored if `side` is -1."""
    if ("tails", side) not in density.cache:
        contents, slots, settings = density.contents, density.contents.weighty_slots(), density.settings
        centres = side * contents.coordinates.to_free(contents.points[slots])[:, 0]
        order = np.argsort(centres)
        centres, weights = centres[order], contents.weights[slots[order]] / contents.total
        # Sharing a point between two nodes moves a tail at t by (t * step)**2 / 8 of itself, and t stays under 40.
        step = 2.0 ** math.floor(
            math.log2(contents.bandwidth.spreads[0] * math.sqrt(2 * min(settings.eps, 0.01) + 1e-30) / 40)
        )
        if not (settings.exact or density.planner.setup.compiled.bounded) and np.abs(centres).max() < 2**50 * step:
            nodes = np.floor(centres / step)
            shares, firsts = centres / step - nodes, np.flatnonzero(np.diff(nodes, prepend=-np.inf))
            if 4 * len(firsts) < len(centres):
                parts = np.column_stack([np.add.reduceat(weights * own, firsts) for own in (1 - shares, shares)])
                centres, weights = (nodes[firsts, None] + [0, 1]).ravel() * step, parts.ravel()
        density.cache["tails", side] = np.array([centres, weights, np.append(0, weights.cumsum()[:-1])])
    return density.cache["tails", side]


def _ends(density: Density) -> tuple[float, float]:
    return (-math.inf, math.inf) if density.domain is None else tuple(np.ravel(density.domain.free_bounds))


def _masses(density: Density, free: np.ndarray, side: int) -> np.ndarray:
    """Return the mass below some free values, or above them if `side` is -1."""
    table, width, code = _table(density, side), float(density.contents.bandwidth.spreads[0]), density.kernel.code
    (low, high), domain = _ends(density), density.domain
    pairs = [np.full((len(free), 1), low if side > 0 else high), free.clip(low, high)[:, None]]
    if domain is not None and len(domain.folded):  # the images of an interval lie between those of its ends
        pairs = [domain.images(0, own[:, 0], width * density.kernel.reach(750))[0] for own in pairs]
    starts, stops = np.sort(side * np.array(pairs), axis=0).reshape(2, -1)
    out, step = np.empty(len(starts)), _WORK // table.shape[1] + 1
    for some in (slice(first, first + step) for first in range(0, len(starts), step)):
        out[some] = interval_masses(code, width, table, starts[some], stops[some])
    return out.reshape(pairs[0].shape).sum(1).clip(0, 1)


def _require_one_column(density: Density, name: str) -> None:
    density.require_points()
    if density.contents.dims != 1:
        raise ValueError(f"{name} needs 1 dimension, not {density.contents.dims}; take `marginal` of one column first")
    if density.kernel.table is not None:
        raise ValueError(f"{name} needs a named kernel; for a callable one, integrate `grid`")


def cdf(density: Density, values: np.ndarray, upper: bool) -> np.ndarray:
    """Do what `DynamicKDE.cdf` does."""
    _require_one_column(density, "cdf")
    if density.domain is not None and density.domain.log_scale[0]:
        values = np.log(values, out=np.full(len(values), -1e300), where=values > 0)
    (low, high), masses = _ends(density), _masses(density, values, -1 if upper else 1)
    return np.where(values <= low, float(upper), np.where(values >= high, float(not upper), masses))


def _flip(bits: np.ndarray) -> np.ndarray:
    """Turn floats' bits into integers that have the floats' order, and back."""
    return np.where(bits < 0, np.int64(-(2**63)) - bits, bits)


def quantile(density: Density, shares: np.ndarray, upper: bool) -> np.ndarray:
    """Do what `DynamicKDE.quantile` does, by halving the range of all floats. Each share uses its smaller tail."""
    _require_one_column(density, "quantile")
    ends, out = np.array(_ends(density)), np.empty(len(shares))
    tails, from_above = np.minimum(shares, 1 - shares), (shares < 0.5) if upper else (shares > 0.5)
    for side, some in (1, ~from_above), (-1, from_above):
        wanted = tails[some]
        low, high = (np.full(len(wanted), end) for end in _flip(ends.clip(-1e307, 1e307).view(np.int64)))
        while (low + 1 < high).any():
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            masses = _masses(density, _flip(middle).view(np.float64), side)
            reached = (masses >= wanted) & (masses > 0) if side > 0 else masses <= wanted
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        endless = (wanted == 0) & (not density.planner.setup.compiled.bounded)
        out[some] = np.where(endless, ends[int(side < 0)], _flip(high).view(np.float64))
    if density.domain is not None and density.domain.log_scale[0]:
        return exponential(out).clip(density.domain.low[0], density.domain.high[0])
    return out
