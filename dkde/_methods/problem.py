"""What a method is built from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.contents import Contents
from .._options.kernels import AnyKernel
from .._options.settings import Settings
from . import costs
from .numpy_scanner import NumpyScanner
from .scanner import Scanner
from .small_jobs import FEW_SCANNED_POINTS
from .survey import Survey

NO_STREAM = np.empty(0, np.int64)


@dataclass
class Problem:
    """The points, the kernel and the settings, with what all methods over them share."""

    contents: Contents
    kernel: AnyKernel
    settings: Settings
    key: int  # of the ranks
    stream: np.ndarray  # (secret, queries so far), from which "resample" draws fresh ranks; or `NO_STREAM`
    peer: Problem | None = None  # over the same contents and kernel; it lends its survey
    has_far_queries: bool = False  # whether it is asked only what another method could not certify
    # If its sums are parts of a total, and are sampled only at that total's threshold: how many times its own `eps`
    # that threshold is meant for.
    pooled_eps_factor: float | None = None

    def __post_init__(self) -> None:
        self.compiled = self.kernel.compile(self.contents.bandwidth.width2)
        self.holds_survey = False  # for a rebuild, in which an ageing survey is better than a new one at each step
        self.reset()

    def reset(self) -> None:
        """Start afresh, since the contents may have moved to a new store."""
        self.scanner = Scanner(self.contents, self.compiled, self.settings.eps, self.has_far_queries)
        self._survey: Survey | None = None
        self._numpy_scanner: NumpyScanner | None = None

    @property
    def is_pooled(self) -> bool:
        return self.pooled_eps_factor is not None

    def pooled_sample_pays(self) -> bool:
        """Tell whether an index would beat the scan at a pooled threshold. Nothing here reads the ranks."""
        if self.pooled_eps_factor is None or self.contents.count <= FEW_SCANNED_POINTS:
            return False
        rows = self.survey().sample_size(self.settings.quota() / self.pooled_eps_factor**2)
        search = costs.SEARCH + rows * costs.row(self.contents.store, self.compiled, True)
        return search < costs.POOLED_GAIN * self.scanner.cost(True)

    def scan_to_beat(self, batch: bool) -> float:
        """Return the work of a query below which another method is better than the scan."""
        return self.scanner.cost(batch) * (costs.FAR_GAIN if self.has_far_queries else 1)

    def numpy_scanner(self) -> Scanner:
        """Return the scanner for a small job."""
        if self._numpy_scanner is None:
            self._numpy_scanner = NumpyScanner(self.contents, self.compiled, self.settings.eps)
        return self._numpy_scanner

    def exact_scanner(self) -> Scanner:
        """Return a new scanner whose sums are exact, whatever `eps` is."""
        return Scanner(self.contents, self.compiled, 0.0)

    def survey(self) -> Survey:
        """Return a survey of the contents as they are now."""
        owner = self.peer or self
        if owner._survey is None or (owner._survey.version != self.contents.version and not self.holds_survey):
            owner._survey = Survey(self.contents, self.compiled)
        return owner._survey

    def forget_survey(self) -> None:
        self._survey = None
