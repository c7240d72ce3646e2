"""The kernel inside compiled code: its logarithm, its derivative, and how far it reaches."""

from __future__ import annotations

import math

import numpy as np

from .machine import simd, vecmath
from .machine.compile import entry, helper, inline
from .machine.state import Doubles, Singles, State
from .piece_table import PieceTable, read_table

GAUSSIAN, EXPONENTIAL, EPANECHNIKOV, LINEAR, COSINE, TOPHAT, TABLE = range(7)
# Entries of `Kernel.reaches` for each unit of log kernel value; a reach is overstated by at most one entry.
REACHES_PER_NAT = 8
# Below this squared sine, five terms of the series of a squared arcsine leave out under 1e-16 of it.
_SHORT_ARC = 1e-3


class Kernel(State):
    """A kernel of t, where t**2 is a squared distance divided by `width2`.

    A *drop* is minus the log of a kernel value. Within a drop x, t**2 is at most
    ``min(reach_cap, reach0 + reach1 * x + reach2 * x**2)``, or ``reaches[ceil(x * REACHES_PER_NAT)]`` for a table.
    """

    code: int
    width2: float
    bounded: int  # whether the kernel is zero beyond some distance
    radius: float  # if not 0, rows lie on a sphere of this radius, and t is measured along it: an arc is no shorter
    reach0: float
    reach1: float
    reach2: float
    reach_cap: float
    table: PieceTable  # of a callable kernel; otherwise not set
    reaches: Singles

    @property
    def nbytes(self) -> int:
        return super().nbytes + (self.table.nbytes if self.code == TABLE else 0)


@helper
def _chords_to_arcs(radius: float, squares: np.ndarray, count: int) -> None:
    """Replace squared distances through a sphere by squared distances along it."""
    for i in range(count):
        sine2 = squares[i] * (0.25 / (radius * radius))  # of half the angle
        if sine2 < _SHORT_ARC:
            squares[i] *= 1 + sine2 * (1 / 3 + sine2 * (8 / 45 + sine2 * (4 / 35 + sine2 * (128 / 1575))))
        else:
            arc = 2 * radius * math.asin(math.sqrt(min(sine2, 1.0)))
            squares[i] = arc * arc


@entry
def log_kernel(kernel: Kernel, values: Doubles, count: int) -> None:
    """Replace the first `count` squared distances by log kernel values. `values` is padded to a multiple of 8."""
    code = kernel.code
    width2 = kernel.width2
    if kernel.radius:
        _chords_to_arcs(kernel.radius, values, count)
    if code == GAUSSIAN:
        factor = -0.5 / width2
        for i in range(0, count, 8):
            simd.store(values, i, simd.load(values, i, 8) * factor)
    elif code == TABLE:
        read_table(kernel.table, width2, values, values[:0], count)
    else:
        for i in range(0, count, 8):
            squares = simd.load(values, i, 8)
            inside = squares < width2
            result = simd.splat(-np.inf, 8)
            if code == EXPONENTIAL:
                result = 0.0 - vecmath.sqrt(squares / width2)
            elif code == TOPHAT:
                result = simd.where(inside, 0.0, result)
            elif simd.bits(inside):
                height = (width2 - squares) / width2
                if code != EPANECHNIKOV:
                    height = height / (1.0 + vecmath.sqrt(squares / width2))  # 1 - t, without cancellation
                if code == COSINE:
                    height = vecmath.sin(height * (math.pi / 2))
                result = simd.where(inside, vecmath.log(height), result)
            simd.store(values, i, result)


@inline
def _derivatives_in_t(kernel: Kernel, squares: simd.Lanes, t: simd.Lanes) -> simd.Lanes:
    """Return the derivatives in t of the log of a named kernel, inside its support."""
    code = kernel.code
    if code == GAUSSIAN:
        return 0.0 - t
    if code == EXPONENTIAL or code == TOPHAT:  # noqa: SIM109, since Numba would build a tuple
        return simd.splat(-1.0 if code == EXPONENTIAL else 0.0, 8)
    height = (kernel.width2 - squares) / kernel.width2
    if code == EPANECHNIKOV:
        return -2.0 * t / height
    height = height / (1.0 + t)  # 1 - t, without cancellation
    if code == LINEAR:
        return -1.0 / height
    return -math.pi / 2 * vecmath.sin(t * (math.pi / 2)) / vecmath.sin(height * (math.pi / 2))


@helper
def log_kernel_and_derivatives(kernel: Kernel, values: np.ndarray, derivatives: np.ndarray, count: int) -> None:
    """Replace squared distances by log kernel values, and write the derivatives of those in the squared distance.

    A derivative is 0 at a distance of 0 and outside the support. Both arrays are padded to a multiple of 8.
    """
    width2 = kernel.width2
    if kernel.code == TABLE:
        read_table(kernel.table, width2, values, derivatives, count)
        return
    edge = width2 if kernel.bounded else np.inf
    for i in range(0, count, 8):
        squares = simd.load(values, i, 8)
        counts = (squares > 0.0) & (squares < edge)
        result = simd.splat(0.0, 8)
        if simd.bits(counts):
            t = vecmath.sqrt(squares / width2)
            result = simd.where(counts, _derivatives_in_t(kernel, squares, t) / (t * (2 * width2)), 0.0)
        simd.store(derivatives, i, result)
    log_kernel(kernel, values, count)


@helper
def _table_reach(kernel: Kernel, drops: simd.Lanes) -> simd.Lanes:
    steps = simd.minimum(simd.maximum(drops, 0.0) * REACHES_PER_NAT + 1.0, len(kernel.reaches) - 1)
    return simd.gather(kernel.reaches, simd.convert(steps, np.int32))


@inline
def squared_reach(kernel: Kernel, drops: simd.Lanes) -> simd.Lanes:
    """Bound t**2 from above, for a float32 vector of drops that are not negative. A Gaussian's is twice the drop."""
    if kernel.code == TABLE:
        return _table_reach(kernel, drops)
    curve = simd.fma(simd.fma(drops, kernel.reach2, kernel.reach1), drops, kernel.reach0)
    return simd.minimum(curve, kernel.reach_cap)
