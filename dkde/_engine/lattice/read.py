"""Reading the lattice at a query, and certifying the answer."""

from __future__ import annotations

import math

import numpy as np

from ..machine import simd
from ..machine.compile import entry, helper, inline
from ..machine.state import Doubles, Doubles2, State
from ..sampling.batch import Batch
from ..store import Store, square
from .state import LAST_NODE, QUAD, SIDE, Lattice, Stencil
from .stencil import (
    block_hash,
    factor_at,
    locate,
    note_point,
    open_stencil,
    plane_of,
    quad_at,
    quads_along,
    read_point,
    write_factors,
)

# Apart from the additions into a node, this many roundings bound those of one reading.
_ROUNDINGS = 2000
# The relative error of each.
_ROUNDING = 2.3e-16


class Reader(State):
    """A lattice with the terms of its certificate, and one thread's scratch. Errors are shares of the true sum."""

    lattice: Lattice
    store: Store
    stencil: Stencil
    allowed: float  # what is left of the tolerance once the ripple is allowed for
    ripple: float  # the error of an endless lattice
    cut: float  # a point of weight 1 loses at most this much of its kernel value to the stencils' edges
    reach: int  # quads beyond which a kernel value is below `cut`
    min_density: float
    values: Doubles2  # those that the lattice has spread, or empty
    layer_sums: Doubles  # (layers * SIDE,) scratch, if it has spread any


@helper
def _gather(lattice: Lattice, stencil: Stencil, nodes: np.ndarray) -> float:
    """Return the sum of an open stencil's factors times its nodes."""
    quads = lattice.quads
    factors = stencil.factors
    if lattice.dims == 1:
        line = simd.splat(0.0, QUAD)
        for c in range(quads):
            at = quad_at(stencil, 0, 0, c)
            if at >= 0:
                line = simd.fma(simd.load(factors, factor_at(0, 2, c), QUAD), simd.load(nodes, at, QUAD), line)
        return simd.total(line)
    sums = simd.splat(0.0, SIDE)
    for b in range(quads):
        for c in range(quads):
            plane = simd.splat(0.0, SIDE)
            for a in range(quads_along(lattice, 0)):
                at = quad_at(stencil, a, b, c)
                if at >= 0 and lattice.dims == 2:
                    plane = simd.load(nodes, at, SIDE)
                elif at >= 0:
                    for i in range(a * QUAD, a * QUAD + QUAD):
                        plane = simd.fma(simd.load(nodes, at, SIDE), factors[np.uint64(i)], plane)
                        at = at + SIDE
            sums = simd.fma(plane, plane_of(factors, 0, b, c), sums)
    return simd.total(sums)


@inline
def _blocks_near(reader: Reader, axis: int) -> range:
    first = reader.stencil.firsts[axis]
    reach = reader.reach if axis >= 3 - reader.lattice.dims else 0
    return range(first - reach >> 2, (first + reach >> 2) + 1)


@helper
def _loose_nearby(reader: Reader) -> bool:
    counts = reader.lattice.loose_counts
    found = 0
    for a in _blocks_near(reader, 0):
        for b in _blocks_near(reader, 1):
            for c in _blocks_near(reader, 2):
                found |= counts[block_hash(a, b, c, len(counts))]
    return found != 0


@helper
def _own_term(reader: Reader, query: np.ndarray, slot: int) -> float:
    """Return one point's term at a query, in the lattice's unit of weight. This overwrites the stencil's point."""
    lattice = reader.lattice
    store = reader.store
    first = 3 - lattice.dims
    exponent = 0.0
    read_point(store, lattice.dims, slot, reader.stencil)
    for j in range(first, 3):
        exponent -= 0.5 * square((reader.stencil.point[j] - query[j - first]) * lattice.per_bandwidth[j])
    return math.exp(exponent + store.log_weights[slot] + math.log(lattice.unit))


@helper
def _certified_sum(reader: Reader, query: np.ndarray, excluded: int, log_slack: float) -> float:
    """Return the log sum at a query, or NaN if its error cannot be shown to be within the tolerance or the slack."""
    lattice = reader.lattice
    stencil = reader.stencil
    store = reader.store
    left_out = _own_term(reader, query, excluded) if excluded >= 0 else 0.0
    first = 3 - lattice.dims
    for j in range(first, 3):
        stencil.point[j] = query[j - first]
    if not locate(lattice, stencil, LAST_NODE / 2) or (lattice.loose_total and _loose_nearby(reader)):
        return np.nan
    note_point(lattice, stencil, 0, 1.0)
    open_stencil(lattice, stencil)
    write_factors(lattice, stencil, 1)
    added = lattice.node_weight * _gather(lattice, stencil, lattice.added)
    removed = lattice.node_weight * _gather(lattice, stencil, lattice.removed) if lattice.spent else 0.0
    total = math.exp(store.log_total + math.log(lattice.unit))
    value = added - removed - left_out
    rounding = _ROUNDING * (stencil.terms + _ROUNDINGS) * (removed + left_out)
    error = reader.cut * total + rounding + reader.ripple * left_out + 1e-280
    if error <= reader.allowed * (value - error):
        return math.log(value) - math.log(lattice.unit)
    if excluded < 0 and 2 * error <= reader.allowed * reader.min_density * total:
        return math.log(max(value, error)) - math.log(lattice.unit)  # small, and not zero
    if math.log(error) <= log_slack + math.log(lattice.unit):
        return math.log(value) - math.log(lattice.unit) if value > 0 else -np.inf
    return np.nan


@entry
def read_one(reader: Reader, query: Doubles, log_slack: float) -> float:
    """Return the log sum over all points at one query, or NaN if its error cannot be certified."""
    return _certified_sum(reader, query, -1, log_slack)


@entry
def read_batch(batch: Batch, reader: Reader) -> float:
    """Answer a batch's queries, a group at a time, until none is left."""
    while True:
        first = simd.fetch_add(batch.cursor, 0, batch.group)
        if first >= len(batch.order):
            return 0.0
        for row in batch.order[first : first + batch.group]:
            excluded = batch.excluded[row] if len(batch.excluded) else -1
            log_slack = batch.log_slacks[row] if len(batch.log_slacks) else -np.inf
            batch.answers[row] = _certified_sum(reader, batch.queries[row], excluded, log_slack)
            if len(batch.means) and batch.answers[row] > -np.inf:
                if reader.lattice.columns:
                    _write_means(reader, batch.queries[row], excluded, batch.means[row])
                else:
                    _write_gradient(reader, batch.answers[row], batch.means[row])


@helper
def _gather_layers(lattice: Lattice, stencil: Stencil, sums: np.ndarray) -> None:
    """Add an open stencil's factors times the nodes of each layer to its `SIDE` sums, which are 0 at first."""
    nodes = lattice.added
    factors = stencil.factors
    layers = 1 + lattice.columns
    for a in range(quads_along(lattice, 0)):
        for b in range(quads_along(lattice, 1)):
            for c in range(lattice.quads):
                at = quad_at(stencil, a, b, c)
                if at < 0:
                    continue
                if lattice.dims == 1:
                    line = simd.load(factors, factor_at(0, 2, c), QUAD)
                    for layer in range(layers):
                        found = simd.load(nodes, at + layer * lattice.stride, QUAD)
                        simd.store(sums, layer * SIDE, simd.fma(found, line, simd.load(sums, layer * SIDE, QUAD)))
                    continue
                for i in range(QUAD if lattice.dims == 3 else 1):
                    plane = plane_of(factors, 0, b, c) * (factors[a * QUAD + i] if lattice.dims == 3 else 1.0)
                    for layer in range(layers):
                        quad = simd.load(nodes, at + i * SIDE + layer * lattice.stride, SIDE)
                        simd.store(sums, layer * SIDE, simd.fma(quad, plane, simd.load(sums, layer * SIDE, SIDE)))


@helper
def _write_means(reader: Reader, query: np.ndarray, excluded: int, out: np.ndarray) -> None:
    """Write the means of the values at the query that `_certified_sum` has just answered. No point was ever removed."""
    lattice = reader.lattice
    sums = reader.layer_sums
    for at in range(0, len(sums), SIDE):
        simd.store(sums, at, simd.splat(0.0, SIDE))
    _gather_layers(lattice, reader.stencil, sums)
    # The nodes hold the excluded point too, so its term comes off the sum of the weights and off each column's sum.
    excluded_term = _own_term(reader, query, excluded) / lattice.node_weight if excluded >= 0 else 0.0
    total = simd.total(simd.load(sums, 0, SIDE)) - excluded_term
    if not total > 0:
        return
    for column in range(lattice.columns):
        column_sum = simd.total(simd.load(sums, (column + 1) * SIDE, SIDE))
        if excluded >= 0:
            column_sum -= excluded_term * reader.values[excluded, column]
        out[column] = column_sum / total


@helper
def _write_gradient(reader: Reader, log_sum: float, out: np.ndarray) -> None:
    """Write the gradient of the log sum that `_certified_sum` has just returned."""
    lattice = reader.lattice
    stencil = reader.stencil
    factors = reader.stencil.factors
    total = math.exp(log_sum + math.log(lattice.unit)) / lattice.node_weight
    lanes = simd.convert(simd.load(stencil.lanes, 0, QUAD), np.float64)
    for axis in range(3 - lattice.dims, 3):
        per_bandwidth = lattice.per_bandwidth[axis]
        for quad in range(lattice.quads):  # the factors of a second point are free, and keep the first's meanwhile
            gaps = (lanes + (stencil.firsts[axis] + quad) * QUAD) * lattice.spacings[axis] - stencil.point[axis]
            original = simd.load(factors, factor_at(0, axis, quad), QUAD)
            simd.store(factors, factor_at(1, axis, quad), original)
            simd.store(factors, factor_at(0, axis, quad), original * gaps * (2 * per_bandwidth))
        out[axis - 3 + lattice.dims] = _net(lattice, stencil) / total * per_bandwidth
        for quad in range(lattice.quads):
            simd.store(factors, factor_at(0, axis, quad), simd.load(factors, factor_at(1, axis, quad), QUAD))


@inline
def _net(lattice: Lattice, stencil: Stencil) -> float:
    removed = _gather(lattice, stencil, lattice.removed) if lattice.spent else 0.0
    return _gather(lattice, stencil, lattice.added) - removed
