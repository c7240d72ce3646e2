"""What `DynamicKDE` and `RobustKDE` hold, and the calls that read or change it. `_queries` adds the queries."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from . import _archive, _handles
from ._contents import Contents, Snapshot
from ._inputs import as_choice, as_count, as_ids, as_points, as_weights, require_one_each
from ._kernels import as_kernel
from ._locks import ReadWriteLock
from ._model import Model, choose_bandwidth, decode, encode
from ._planner import Plan, Planner

# A scalar bandwidth may move by this factor from the one that the store was scaled for and keep its indexes.
_RESCALE = 4.0


class Estimator:
    """A changing set of weighted points, with a kernel and accuracy settings."""

    def _open(self, model: Model, plan: Plan | None = None) -> None:
        self._lock, self._columns, self._key = ReadWriteLock(), model.columns, model.key
        self._gate = _handles.Gate()
        contents = Contents(model.snapshot, model.bandwidth, model.settings.window)
        self._planner = self._new_planner(contents, model)
        self._planner.plan = plan or Plan()
        self._planner.prepare()

    def _new_planner(self, contents: Contents, model: Model) -> Any:
        return Planner(contents, model.kernel, model.settings, model.key, self._lock)

    @property
    def _contents(self) -> Contents:
        return self._planner.contents

    def _model(self) -> Model:
        planner, contents = self._planner, self._contents
        return Model(
            contents.snapshot(), contents.bandwidth, planner.kernel, planner.settings, self._key, self._columns
        )

    def _snapshot(self) -> Snapshot:
        return self._lock.read(lambda: self._contents.snapshot())

    def __len__(self) -> int:
        return self._contents.count

    def _describe(self) -> dict[str, Any]:
        value = self._contents.bandwidth.value
        shown = (
            f"{value.item():.4g}"
            if value.size == 1 and value.ndim < 2
            else f"<{'x'.join(map(str, value.shape))} array>"
        )
        fields = {"n": len(self), "d": self.dims, "bandwidth": shown, "kernel": repr(self.kernel)}
        return fields | {
            name: repr(value) for name, value in vars(self._planner.settings).items() if value or name == "eps"
        }

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in self._describe().items())})"

    @property
    def dims(self) -> int:
        """The number of dimensions."""
        return self._contents.dims

    @property
    def bandwidth(self) -> float | np.ndarray:
        """The bandwidth in use: a float, one value for each dimension, or a covariance matrix."""
        return self._contents.bandwidth.public

    @property
    def kernel(self) -> str:
        """The kernel's name, or ``"callable"``."""
        return self._planner.kernel.name

    @property
    def eps(self) -> float:
        """The relative error allowed."""
        return self._planner.settings.eps

    @property
    def delta(self) -> float:
        """The probability allowed for a larger error."""
        return self._planner.settings.delta

    @property
    def min_density(self) -> float:
        """The mean kernel value below which the error allowed stops shrinking."""
        return self._planner.settings.min_density

    @property
    def method(self) -> str:
        """The method that was asked for. `explain` tells which one answers."""
        return self._planner.settings.method

    @property
    def window(self) -> int | None:
        """The most points that are kept."""
        return self._planner.settings.window

    @property
    def nbytes(self) -> int:
        """Bytes held by the points and the indexes built so far."""
        return self._lock.read(lambda: self._contents.nbytes + self._planner.nbytes)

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
        points = self._lock.read(lambda: self._contents.points[self._contents.slots_of(wanted)])
        return points[0] if single else points

    def _as_stored(self, points: ArrayLike) -> tuple[np.ndarray, bool]:
        contents = self._planner.contents
        return as_points(points, "points", contents.dims, contents.dtype, self._columns)

    def _change(self, change: Callable[..., np.ndarray], *args: Any) -> None:
        """Apply a method of `Contents`, and let the indexes follow. The caller holds the write lock."""
        planner = self._planner
        version = planner.contents.version
        self._gate.shut()
        try:
            slots = change(planner.contents, *args)
        except BaseException:
            if planner.contents.version == version:
                self._gate.reopen()
            raise
        if planner.contents.version != version:
            planner.follow(slots)

    def insert(self, points: ArrayLike, weights: ArrayLike | None = None) -> Any:
        """Add points. With a window, the oldest make room for them.

        Parameters
        ----------
        points : array-like of shape (m, d), or one point
        weights : float or array-like of shape (m,), default 1

        Returns
        -------
        ndarray of int64, or int
            The new ids. An id is never used again.

        Examples
        --------
        >>> import dkde
        >>> kde = dkde.DynamicKDE([0.0, 1.0], 1.0, window=3)
        >>> kde.insert([2.0, 3.0]), kde.ids
        (array([2, 3]), array([1, 2, 3]))
        """
        rows, single = self._as_stored(points)
        checked = as_weights(weights, len(rows))

        def insert() -> np.ndarray:
            ids = self._contents.next_id + np.arange(len(rows), dtype=np.int64)
            self._change(Contents.insert, ids, rows, checked)
            return ids

        ids = self._lock.write(insert)
        return int(ids[0]) if single else ids

    def update(self, ids: ArrayLike, points: ArrayLike) -> None:
        """Replace points, keeping their ids and weights.

        Parameters
        ----------
        ids : int or array of int
        points : array-like of shape (m, d), or one point

        Examples
        --------
        >>> import dkde
        >>> kde = dkde.DynamicKDE([[0, 0], [5, 5]], 1.0)
        >>> kde.update(1, [0, 0])
        >>> kde.query([0, 0])
        1.0
        """
        wanted, rows = as_ids(ids)[0], self._as_stored(points)[0]
        require_one_each(wanted, rows)
        self._lock.write(self._change, Contents.update, wanted, rows)

    def delete(self, ids: ArrayLike) -> None:
        """Remove points.

        Parameters
        ----------
        ids : int or array of int

        Examples
        --------
        >>> import dkde
        >>> kde = dkde.DynamicKDE([0.0, 1.0, 2.0], 1.0)
        >>> kde.delete([0, 2])
        >>> kde.ids
        array([1])
        """
        self._lock.write(self._change, Contents.delete, as_ids(ids)[0])

    def set_params(
        self,
        *,
        bandwidth: ArrayLike | str | None = None,
        kernel: str | Callable[[np.ndarray], Any] | None = None,
        eps: float | None = None,
        delta: float | None = None,
        min_density: float | None = None,
    ) -> Self:
        """Change settings. An index is kept unless the bandwidth changes shape or moves far.

        Parameters
        ----------
        bandwidth, kernel, eps, delta, min_density : optional
            As in the constructor. A bandwidth rule is applied to the points stored now.

        Returns
        -------
        self

        Examples
        --------
        >>> import dkde
        >>> dkde.DynamicKDE([0.0, 1.0], 1.0).set_params(kernel="tophat", bandwidth=0.5).query(0.1)
        0.5
        """
        accuracy = {"eps": eps, "delta": delta, "min_density": min_density}
        new_kernel = None if kernel is None else as_kernel(kernel)

        def apply() -> None:
            old, contents = self._planner, self._contents
            settings = dataclasses.replace(old.settings, **{k: v for k, v in accuracy.items() if v is not None})
            model = self._model()._replace(kernel=new_kernel or old.kernel, settings=settings)
            if bandwidth is not None:
                chosen = choose_bandwidth(bandwidth, model.snapshot, model.kernel, self._columns)
                model, scale = model._replace(bandwidth=chosen), contents.bandwidth.scale
                ratio = float(scale[0] / chosen.scale[0])
                uniform = (
                    chosen.whitening is None
                    and contents.bandwidth.whitening is None
                    and 1 / _RESCALE <= ratio <= _RESCALE
                )
                if uniform and math.frexp(ratio)[0] == 0.5 and (scale == ratio * chosen.scale).all():
                    contents = contents.rescaled(chosen._replace(scale=scale, width2=chosen.width2 * ratio**2))
                else:
                    contents = Contents(model.snapshot, chosen, settings.window)
            planner = self._new_planner(contents, model)
            if contents.store is old.contents.store:
                planner.inherit(old)
            planner.prepare()
            self._gate.shut()
            self._planner = planner

        self._lock.write(apply)
        return self

    def _header(self) -> dict[str, Any]:
        plan = self._planner.plan
        choices = {"batch" if batch else "single": name for batch, name in plan.choices.items()}
        return {"estimator": "DynamicKDE", "choices": choices, "changes_left": max(plan.changes_left, 0)}

    def __getstate__(self) -> _archive.Arrays:
        def members() -> _archive.Arrays:
            header, arrays = encode(self._model())
            with self._lock.building:
                return _archive.pack(header | self._header(), arrays)

        return self._lock.read(members)

    def __setstate__(self, members: _archive.Arrays) -> None:
        with _archive.reporting_damage("the pickle"):
            self._restore(_archive.unpack(members, "the pickle"), members)

    def _restore(self, header: dict[str, Any], arrays: _archive.Arrays) -> None:
        model, names = decode(header, arrays), ["scan", "cells", "lsh"]
        names = names[:2] if model.settings.exact or header.get("strategy") == "resample" else names
        choices = {
            {"single": False, "batch": True}[call]: as_choice(name, "choice", names)
            for call, name in header["choices"].items()
        }
        self._open(model, Plan(choices, as_count(header["changes_left"], "changes_left", 0, 2**62)))

    def save(self, path: _archive.Path) -> None:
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
        _archive.write(path, self.__getstate__())
