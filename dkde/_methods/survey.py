"""A look at the data before an index is built: its principal axes, its extent, and its typical densities.

Nothing here reads the ranks, so a choice made from a survey is independent of them.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._data.contents import Contents
from .._engine.kernel import Kernel, log_kernel
from .._engine.scans.terms import distances_to
from .._engine.sketches.sketch import Frame, make_frame
from .._engine.store import padded
from .request import Request
from .runs import choose_runs, mixed
from .scanner import Scanner

# Stored points that stand in for queries.
_PROBES = 32
# Stored points that stand in for the data.
_SAMPLE = 4096
# The most coordinates in that sample.
_SAMPLE_VALUES = 2**22
# A sketch keeps axes until the variance left out is this many squared bandwidths.
_LEFT_OUT = 0.4
# It never keeps more than this many.
MOST_AXES = 384
# Data is *flat* if this share of its variance lies beyond `_FLAT_FROM` axes.
_FLAT = 0.25
_FLAT_FROM = 128
# In flat data few blocks are ruled out before the last axis, and a row that is let in costs as much as many bytes. So
# the sketch leaves out less, and may be longer.
_FLAT_LEFT_OUT = 0.08
MOST_FLAT_AXES = 1024
# Points from which the runs of bytes are chosen.
_RUN_SAMPLE = 512
# The least radius of the ball, in bandwidths.
_LEAST_RADIUS = 8
# Below this radius over the root of the number of axes, rounding to int16 adds under 1/50 of a bandwidth to a distance.
_FINE_RADIUS = 320
# Where densities differ, a first pass this many nats above the high ones is cheap and still gives a good guess.
_PILOT_HEIGHT = 2.5


class Survey:
    """Figures from a fixed sample of the stored points."""

    def __init__(self, contents: Contents, kernel: Kernel) -> None:
        self._contents = contents
        self._kernel = kernel
        self.slots = contents.weighty_slots()
        self.version = contents.version
        size = min(len(self.slots), _SAMPLE, max(MOST_AXES, _SAMPLE_VALUES // contents.dims))
        self.sample = self.slots[np.random.default_rng(0).choice(len(self.slots), size, replace=False)]
        self.probe_slots = self.sample[:_PROBES].astype(np.int64)
        self.bystanders = self.sample[_PROBES:]  # the sample without the probes
        self._others = self.bystanders if len(self.bystanders) else self.sample
        self.probes = contents.rows[self.probe_slots].astype(np.float64)
        self._probed = np.empty(0)

    def probe(self, most: int) -> bool:
        """Compute the densities of up to `most` more probes, by a scan. Return False if all were known already."""
        done = self._probed
        store = self._contents.store
        coming = slice(len(done), len(done) + most)
        probes = self.probes[coming]
        if not len(probes):
            return False
        sums = Scanner(self._contents, self._kernel, 0.5).answer(Request(probes, self.probe_slots[coming])).logs
        self._probed = np.append(done, np.where(sums > -np.inf, sums - store.log_total, -math.log(len(self.slots))))
        return True

    @property
    def log_densities(self) -> np.ndarray:
        """Each probe's log mean kernel value without itself. One with no neighbour counts as having one."""
        self.probe(_PROBES)
        return self._probed

    @property
    def log_guess(self) -> float:
        """Return the density to size a first pass for: low if densities are alike, so that one pass is enough."""
        low, high = np.quantile(self.log_densities, [0.05, 0.85])
        return float(low - 0.15 if high - low < 1.2 else high + _PILOT_HEIGHT)

    @cached_property
    def squares(self) -> np.ndarray:
        """Squared distances from each probe to the rest of the sample."""
        return np.array([distances_to(self._contents.store, probe, self._others)[:-8] for probe in self.probes])

    def _log_ratios(self) -> np.ndarray:
        """Return the (probes, others) logs of the kernel values over each probe's density."""
        values = np.append(self.squares, np.zeros(8))
        log_kernel(self._kernel, values, self.squares.size)
        return values[:-8].reshape(self.squares.shape) - self.log_densities[:, None]

    def share_within(self, drop: float) -> float:
        """Return the share of points whose kernel value is within `drop` nats of a typical query's density."""
        return float(np.mean(self._log_ratios() > -drop))

    def sample_size(self, quota: float) -> float:
        """Return about how many points a typical query samples to fill a quota."""
        count = len(self.slots)
        store = self._contents.store
        log_shares = store.log_weights[self._others] - store.log_total
        return count * float(np.exp((self._log_ratios() + log_shares + math.log(quota)).clip(-50, 0)).mean())

    @cached_property
    def _shape(self) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        """The centre, the radius, and the principal axes with their variances in squared bandwidths."""
        rows = self._contents.rows[self.sample].astype(np.float64)
        bandwidth = math.sqrt(self._kernel.width2)
        centre = np.median(rows[:256], axis=0)
        rows = (rows - centre) * (self._contents.store.scale[: len(centre)] / bandwidth)
        norms = np.linalg.norm(rows, axis=1)
        usual = max(float(np.quantile(norms, 0.995)), 1e-30)
        fine = _FINE_RADIUS / math.sqrt(min(len(centre), MOST_AXES))
        radius = max(min(3 * float(norms.max()), max(1.5 * usual, fine)), _LEAST_RADIUS)
        rows *= (1 / np.maximum(norms, usual))[:, None]  # outliers count as points at the usual edge
        rows -= rows.mean(0)
        if rows.shape[1] <= max(len(rows), MOST_AXES):
            variances, axes = np.linalg.eigh(rows.T @ rows)
            axes = axes[:, ::-1]
        else:
            variances, mixes = np.linalg.eigh(rows @ rows.T)
            axes = np.linalg.qr(rows.T @ mixes[:, ::-1][:, :MOST_FLAT_AXES])[0]
        return centre, radius * bandwidth, axes.T, variances[::-1] * (usual**2 / len(rows))

    @property
    def variances(self) -> np.ndarray:
        return self._shape[3]

    def frame(self, axes: int | None = None) -> Frame:
        """Return a frame with at most this many axes; by default, choose the axes and the runs of bytes for speed."""
        centre, radius, directions, variances = self._shape
        if axes is not None:
            return make_frame(centre, radius, directions[:axes], self._kernel)
        left_out = variances[::-1].cumsum()[::-1]
        wanted = padded(max(1, int((left_out > _LEFT_OUT).sum())), 16)
        wanted_if_flat = padded(max(1, int((left_out > _FLAT_LEFT_OUT).sum())), 16)
        fine = directions[: min(wanted, MOST_AXES)]
        is_flat = len(left_out) > _FLAT_FROM and left_out[_FLAT_FROM] > _FLAT * left_out[0]
        directions = directions[: min(wanted_if_flat, MOST_FLAT_AXES)] if is_flat else fine
        rows = self._contents.rows[self.sample[:_RUN_SAMPLE]].astype(np.float64)
        offsets = (rows - centre) * self._contents.store.scale[: len(centre)]
        offsets *= (radius / np.maximum(np.linalg.norm(offsets, axis=1), radius))[:, None]
        runs = choose_runs(offsets @ directions.T, self._kernel.width2)
        return make_frame(centre, radius, mixed(directions, runs) if runs else fine, self._kernel, runs)
