"""Kernels as users name them: their compiled form, their integrals, and draws from them."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from .._engine import kernel as compiled
from .._engine.piece_table import new_piece_table
from .bandwidth import Bandwidth
from .hints import KernelLike
from .tabulate import FARTHEST, TINY, Table, log_values, tabulate

# name: (code, bound on t**2 as a quadratic in the drop, Lipschitz constant in t)
_NAMED = {
    "gaussian": (compiled.GAUSSIAN, (0, 2, 0), math.exp(-0.5)),
    "exponential": (compiled.EXPONENTIAL, (0, 0, 1), 1.0),
    "epanechnikov": (compiled.EPANECHNIKOV, (0, 1, 0), 2.0),
    "linear": (compiled.LINEAR, (0, 0, 1), 1.0),
    "cosine": (compiled.COSINE, (0, 8 / math.pi**2, 0), math.pi / 2),
    "tophat": (compiled.TOPHAT, (1, 0, 0), math.inf),
}
NAMES = tuple(_NAMED)
# A tabulated kernel whose derivative is larger than this is taken to jump or to have a cusp.
_MOST_LIPSCHITZ = 1e6
# A tabulated kernel that falls by this many nats well before its end has faded away.
_FADED = 40.0


class NamedKernel:
    """One of the six built-in kernels."""

    table: Table | None = None

    def __init__(self, name: str) -> None:
        self.name = name
        self.code, self._reach, self.lipschitz = _NAMED[name]
        self.bounded = self.has_edge = name not in ("gaussian", "exponential")

    def compile(self, width2: float) -> compiled.Kernel:
        """Return the form that compiled code reads."""
        return compiled.Kernel(
            code=self.code,
            width2=width2,
            bounded=self.bounded,
            reach_cap=1 if self.bounded else math.inf,
            **dict(zip(("reach0", "reach1", "reach2"), self._reach, strict=True)),
        )

    def reach(self, drop: float) -> float:
        """Return a t beyond which the kernel is at most ``exp(-drop)``."""
        (constant, linear, quadratic) = self._reach
        drop = min(max(drop, 0), 1e150)
        square = constant + drop * (linear + drop * quadratic)
        return math.sqrt(min(square, 1) if self.bounded else square)

    def reaches(self, drops: np.ndarray) -> np.ndarray:
        """Return, for each of many finite drops, a t beyond which the kernel is at most ``exp(-drop)``."""
        (constant, linear, quadratic) = self._reach
        drops = np.maximum(drops, 0)
        squares = constant + drops * (linear + drops * quadratic)
        return np.sqrt(np.minimum(squares, 1) if self.bounded else squares)

    def squared_margins(self, reaches: np.ndarray, drop: float) -> np.ndarray | float | None:
        """Return how much t**2 must grow, from any t within each reach, for the kernel to fall by `drop`, if known."""
        if self.bounded:
            return None
        return 2 * drop if self.name == "gaussian" else drop * (2 * reaches + drop)

    def log_moment(self, dims: int) -> float:
        """Return the log of the integral of ``K(t) * t**(dims - 1)`` over positive t."""
        if self.name == "gaussian":
            return (dims / 2 - 1) * math.log(2) + math.lgamma(dims / 2)
        if self.name == "exponential":
            return math.lgamma(dims)
        if self.name == "cosine":  # the sine series in 1 - t, term by term
            terms = [
                (-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.perm(dims + 2 * k + 1, 2 * k + 2) for k in range(14)
            ]
            return math.log(math.fsum(terms))
        return -math.log(dims * {"epanechnikov": dims / 2 + 1, "linear": dims + 1, "tophat": 1}[self.name])

    def radii(self, rng: np.random.Generator | np.random.RandomState, size: int, dims: int) -> np.ndarray:
        """Draw t with a density proportional to ``K(t) * t**(dims - 1)``."""
        if self.name == "gaussian":
            return np.sqrt(rng.chisquare(dims, size))
        if self.name == "exponential":
            return rng.gamma(dims, size=size)
        if self.name == "epanechnikov":
            return np.sqrt(rng.beta(dims / 2, 2, size))
        radii = rng.beta(dims, 1 if self.name == "tophat" else 2, size)
        rejected = np.arange(size if self.name == "cosine" else 0)
        while len(rejected):  # the cosine is drawn by rejection from the linear kernel
            rejected = rejected[rng.uniform(size=len(rejected)) > np.sinc((1 - radii[rejected]) / 2)]
            radii[rejected] = rng.beta(dims, 2, len(rejected))
        return radii


class SphericalKernel(NamedKernel):
    """A named kernel of the distance along a sphere, for rows that lie on one. It serves sums, and nothing else."""

    def __init__(self, name: str, radius: float) -> None:
        """The radius is in the store's scaled units."""
        super().__init__(name)
        self.name = f"{name} on a sphere"
        self._radius = radius

    def compile(self, width2: float) -> compiled.Kernel:
        """Return the form that compiled code reads."""
        return super().compile(width2).replace(radius=self._radius)


class TabulatedKernel:
    """A callable kernel, which is evaluated from a table of polynomials."""

    name = "callable"
    code = compiled.TABLE
    bounded = True

    def __init__(self, table: Table) -> None:
        self.table = table
        self._drops = np.maximum.accumulate(-table.pieces[:, 0])
        # Whether it ends at an edge, where it may still be steep, and not by fading away.
        self.has_edge = self.reach(_FADED) >= 0.999 * table.knots[-1]
        self._moments: dict[int, float] = {}
        values = np.exp(log_values(table, np.linspace(0, 1, 9)))
        widths = np.diff(table.knots)
        rises = np.abs(np.diff(values)).max(1)
        jumps = np.abs(values[:, -1] - np.append(values[1:, 0], 0))
        steepest = 1.1 * float((8 * rises / widths)[rises > 1e-14].max(initial=0))
        self.lipschitz = steepest if jumps.max() < 1e-9 and steepest < _MOST_LIPSCHITZ else math.inf

    def compile(self, width2: float) -> compiled.Kernel:
        """Return the form that compiled code reads."""
        drops = np.arange(math.ceil(self._drops[-1] * compiled.REACHES_PER_NAT) + 3) / compiled.REACHES_PER_NAT
        reaches = np.square(np.minimum(self.reaches(drops), 1e19)).astype(np.float32)
        table = new_piece_table(*self.table)
        return compiled.Kernel(code=self.code, width2=width2, bounded=1, table=table, reaches=reaches)

    def squared_margins(self, reaches: np.ndarray, drop: float) -> None:
        """Return None, since it is not known how much t**2 must grow for a callable kernel to fall by `drop`."""

    def reaches(self, drops: Any) -> np.ndarray:
        """Return, for each drop of at least 0, a t beyond which the kernel is at most ``exp(-drop)``."""
        return self.table.knots[np.searchsorted(self._drops, drops + 1e-6, "right")]

    def reach(self, drop: float) -> float:
        """Return a t beyond which the kernel is at most ``exp(-drop)``."""
        return float(self.reaches(max(drop, 0)))

    def _log_masses(self, dims: int) -> np.ndarray:
        """Integrate ``K(t) * t**(dims - 1)`` over each piece, by Gauss-Legendre quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(16 + 4 * math.isqrt(dims))
        knots = self.table.knots
        positions = (nodes + 1) / 2
        t = knots[:-1, None] + np.diff(knots)[:, None] * positions
        logs = log_values(self.table, positions) + (dims - 1) * np.log(t) + np.log(weights / 2)
        masses = np.logaddexp.reduce(logs, axis=1) + np.log(np.diff(knots))
        cut_short = knots[-1] >= FARTHEST or self._drops[-1] > -math.log(TINY) - 10
        if cut_short and np.logaddexp.reduce(masses[knots[1:] > 0.98 * knots[-1]]) > np.logaddexp.reduce(masses) - 25:
            raise ValueError(
                f"kernel falls too slowly to have a finite integral in {dims} dimensions, so it is not a density; "
                "`query` still works"
            )
        return masses

    def log_moment(self, dims: int) -> float:
        """Return the log of the integral of ``K(t) * t**(dims - 1)`` over positive t."""
        if dims not in self._moments:
            self._moments[dims] = float(np.logaddexp.reduce(self._log_masses(dims)))
        return self._moments[dims]

    def radii(self, rng: np.random.Generator | np.random.RandomState, size: int, dims: int) -> np.ndarray:
        """Draw t with a density proportional to ``K(t) * t**(dims - 1)``: a piece by its mass, then by rejection."""
        knots, pieces = self.table
        shares = np.exp(self._log_masses(dims) - self.log_moment(dims))
        chosen = rng.choice(len(shares), size, p=shares / shares.sum())
        radii = np.empty(size)
        redo = np.arange(size)
        while len(redo):
            low = knots[chosen[redo]]
            high = knots[chosen[redo] + 1]
            curves = pieces[chosen[redo]]
            radii[redo] = high * rng.uniform((low / high) ** dims, 1) ** (1 / dims)
            falls = np.polynomial.polynomial.polyval((radii[redo] - low) / (high - low), curves.T, False) - curves[:, 0]
            redo = redo[rng.uniform(size=len(redo)) > np.exp(falls)]
        return radii


AnyKernel = NamedKernel | TabulatedKernel


def as_kernel(kernel: KernelLike) -> AnyKernel:
    """Check the `kernel` argument."""
    if callable(kernel):
        return TabulatedKernel(tabulate(kernel))
    if not isinstance(kernel, str) or kernel not in _NAMED:
        raise ValueError(f"kernel is {kernel!r}; {', '.join(map(repr, NAMES))} or a function of t is accepted")
    return NamedKernel(kernel)


def log_normaliser(kernel: AnyKernel, bandwidth: Bandwidth) -> float:
    """Return the log of a kernel's integral over space."""
    dims = len(bandwidth.scale)
    log_sphere = math.log(2) + dims / 2 * math.log(math.pi) - math.lgamma(dims / 2)
    return log_sphere + kernel.log_moment(dims) + bandwidth.log_volume


def unit_variance_width(kernel: AnyKernel, dims: int) -> float:
    """Return the bandwidth at which a kernel has unit variance along each axis; 1 if it has no variance."""
    with contextlib.suppress(ValueError):
        return math.sqrt(dims * math.exp(kernel.log_moment(dims) - kernel.log_moment(dims + 2)))
    return 1.0


def draw_offsets(
    kernel: AnyKernel, rng: np.random.Generator | np.random.RandomState, size: int, dims: int
) -> np.ndarray:
    """Draw (size, dims) offsets, in bandwidths, from a kernel."""
    offsets = rng.standard_normal((size, dims))
    if kernel.name == "gaussian":
        return offsets
    return offsets * (kernel.radii(rng, size, dims) / np.linalg.norm(offsets, axis=1))[:, None]
