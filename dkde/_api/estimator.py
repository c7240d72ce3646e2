"""What every estimator holds: a `Density` under a lock, with its settings and its saved form."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.density import Density
from .._core.model import Model
from .._core.planner import Plan
from .._data.contents import Contents, Snapshot
from .._data.inputs import as_ids, as_points, has_single
from .._saving import archive
from .._saving.archive import Arrays
from .._saving.formats import Saved, decode, encode
from .._summaries.source import DensitySource, Source
from .handles import Gate
from .locks import ReadWriteLock


class Estimator:
    """A changing set of weighted points, with accuracy settings."""

    def _open(self, model: Model, plan: Plan | None = None, secret: int | None = None) -> None:
        self._lock = ReadWriteLock()
        self._gate = Gate()
        self._density = Density(model, secret)
        if plan is not None:
            self._density.planner.plan = plan
        if model.settings.method != "auto":
            self._density.planner.prepare()

    def _source(self) -> Source:
        return DensitySource(self._density)

    @property
    def _contents(self) -> Contents:
        return self._density.contents

    def _snapshot(self) -> Snapshot:
        return self._lock.read(lambda: self._contents.snapshot())

    def __len__(self) -> int:
        return self._contents.count

    def _describe(self) -> dict[str, Any]:
        domain = {name: getattr(self, name) for name in ("bounds", "periodic", "log_scale")}
        settings = vars(self._density.settings) | domain
        shown = {name: repr(value) for name, value in settings.items() if value or name == "eps"}
        return {"n": len(self), "d": self.dims} | shown

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in self._describe().items())})"

    @property
    def dims(self) -> int:
        """The number of dimensions."""
        return self._density.dims

    @property
    def eps(self) -> float:
        """The relative error allowed."""
        return self._density.settings.eps

    @property
    def delta(self) -> float:
        """The probability allowed for a larger error."""
        return self._density.settings.delta

    @property
    def window(self) -> int | None:
        """The most points that are kept."""
        return self._density.settings.window

    @property
    def bounds(self) -> Any:
        """``(low, high)`` when d is 1, or else a pair for each column. None is an open side, or no bounds at all."""
        domain = self._density.domain
        if domain is None or not np.isfinite([domain.low, domain.high]).any():
            return None
        ends = np.column_stack([domain.low, domain.high]).tolist()
        pairs = [tuple(end if math.isfinite(end) else None for end in pair) for pair in ends]
        return pairs[0] if self.dims == 1 else tuple(pairs)

    def _columns_where(self, field: str) -> Any:
        domain = self._density.domain
        if domain is None or not (mask := getattr(domain, field)).any():
            return None
        return bool(mask.all()) or tuple(itertools.compress(self._density.columns or range(self.dims), mask))

    @property
    def periodic(self) -> Any:
        """The columns that wrap at their bounds: True for all, or None."""
        return self._columns_where("periodic")

    @property
    def log_scale(self) -> Any:
        """The columns that are smoothed in their natural log: True for all, or None."""
        return self._columns_where("log_scale")

    @property
    def nbytes(self) -> int:
        """Bytes held by the points and the indexes built so far."""
        return self._lock.read(lambda: self._density.nbytes)

    @property
    def ids(self) -> np.ndarray:
        """The stored points' ids, in rising order."""
        return self._lock.read(lambda: self._contents.store.ids[self._contents.slots()])

    def points(self, ids: ArrayLike | None = None) -> np.ndarray:
        """Return a copy of stored points.

        Parameters
        ----------
        ids : int or array of int, optional
            By default, every point in the order of `ids`.

        Returns
        -------
        ndarray
            Of shape (m, d), or (d,) for one id.

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([[0, 1], [2, 3]], 1.0).points(1)
        array([2., 3.])
        """
        if ids is None:
            return self._lock.read(lambda: self._contents.points[self._contents.slots()])
        wanted, single = as_ids(ids, distinct=False)
        points = self._lock.read(lambda: self._contents.points[self._contents.ledger.slots_of(wanted)])
        return points[0] if single else points

    def _as_points(self, value: ArrayLike, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
        density = self._density
        asked = name == "Q"
        dtype = np.float64 if asked else density.dtype
        points, shape = as_points(value, name, density.dims, dtype, density.columns, asked)
        if density.domain is not None and dtype == np.float64 and (density.dtype == np.float32 or has_single(value)):
            points = density.domain.snapped(points)
        return points, shape

    def _members(self) -> Arrays:
        return encode(self._density.model(), self._density.plan)

    def _restore(self, saved: Saved) -> None:
        self._open(saved.model, saved.plan)

    def __getstate__(self) -> Arrays:
        return self._lock.read(self._members)

    def __setstate__(self, members: Arrays) -> None:
        with archive.reporting_damage("the pickle"):
            self._restore(decode(members, "the pickle"))

    def save(self, path: archive.Path) -> None:
        """Write the estimator to one ``.npz`` file at exactly this path, atomically. `dkde.load` opens it.

        Parameters
        ----------
        path : str or path-like

        Examples
        --------
        >>> import dkde, os, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dkde.DynamicKDE([0.0, 1.0], 1.0).save(os.path.join(folder, "kde.npz"))
        ...     len(dkde.load(os.path.join(folder, "kde.npz")))
        2
        """
        archive.write(path, self.__getstate__())
