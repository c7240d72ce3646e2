"""`ShardedKDE`: one estimator across the workers of a Dask cluster."""

from __future__ import annotations

import contextlib
import errno
import math
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._api.arguments import as_bandwidth, warn_if_inflated
from ._api.progress import progress_bar
from ._bandwidths.moments import Moments, apply_rule, combine
from ._bandwidths.rules import RULES, choose
from ._core.decay import UNFADED
from ._core.model import Model
from ._core.planner import Plan
from ._data.contents import Snapshot
from ._data.inputs import as_data, as_ids, as_points, as_weights, require_one_each, shaped, unknown_id
from ._data.tables import column_names, names_if_one_each
from ._engine.machine.folders import is_writable
from ._options.bandwidth import Bandwidth
from ._options.bounds import identity_domain
from ._options.checks import Seed, as_choice, draw_key
from ._options.extras import needing_extra
from ._options.hints import KernelLike
from ._options.kernels import as_kernel, log_normaliser
from ._options.settings import Settings
from ._saving import archive
from ._saving.files import is_stream
from ._saving.formats import decode, encode
from ._summaries.source import densities_from, exponential

with needing_extra("dask", "dkde.distributed"):
    import dask.array
    from distributed import Client

    from ._sharding.chunks import as_array_if_lazy, in_rows
    from ._sharding.remote import Shards, WorkerLostError
    from ._sharding.sums import log_sums
    from ._sharding.transfer import MESSAGE, deal_out, gathered, sample_of

__all__ = ["ShardedKDE", "WorkerLostError"]

_METHODS = ("auto", "cells", "grid", "scan")
# Queries that the shards work on together.
_ROUND = 4096


class ShardedKDE:
    """A `DynamicKDE` split across the workers that a Dask client has when it is made.

    The guarantee holds for the total, and ids are global. A worker that Dask retires hands its points to another. If
    one dies, every later call raises `WorkerLostError`; restore with `load`.
    Use it as a context manager, or call `close`, to free the workers' memory.

    Parameters
    ----------
    client : distributed.Client
    data : array-like, DataFrame, Dask array or Dask DataFrame of shape (n, d), or (n,)
        Dask's chunks go from worker to worker.
    bandwidth, kernel, eps, delta, min_density, seed
        As in `DynamicKDE`. ``"auto"`` and ``"cv"`` use a sample of up to eight million values.
    weights : array-like, Dask array or Dask Series of shape (n,), optional
    method : {"auto", "cells", "grid", "scan"}, default "auto"

    Examples
    --------
    >>> from distributed import Client
    >>> from dkde.distributed import ShardedKDE
    >>> with Client(processes=False, n_workers=2, protocol="tcp", host="127.0.0.1", dashboard_address=None) as client:
    ...     with ShardedKDE(client, [0.0, 1.0, 9.0], 0.5, kernel="tophat") as kde:
    ...         kde.insert(9.2), kde.query(9.1)
    (3, 0.5)
    """

    def __init__(
        self,
        client: Client,
        data: Any,
        bandwidth: ArrayLike | str = "scott",
        *,
        kernel: KernelLike = "gaussian",
        eps: float = 0.1,
        delta: float = 0.05,
        weights: Any = None,
        min_density: float = 0.0,
        method: str = "auto",
        seed: Seed = None,
    ) -> None:
        self._settings = Settings(eps, delta, min_density, as_choice(method, "method", _METHODS), None)
        self._kernel = as_kernel(kernel)
        self._key = draw_key(seed)
        names = column_names(data)
        with client.as_current():
            data = as_array_if_lazy(data)
            weights = as_array_if_lazy(weights)
        data = data if isinstance(data, dask.array.Array) else as_data(data, copied=False)
        self._columns = names_if_one_each(names, data.shape[1] if data.ndim > 1 else 1)
        self._start(client, int(np.nan_to_num(data.nbytes)), lambda: self._fill(data, weights, bandwidth))

    def _start(self, client: Client, size: int, fill: Callable[[], None]) -> None:
        self._lock = threading.RLock()
        self._shards = Shards(client, size)
        self._rows_read = np.zeros(0, np.int64)
        self._uncommitted = False
        weakref.finalize(self, self._shards.close, False).atexit = False
        try:
            fill()
        except BaseException:
            self.close()
            raise

    def _fill(self, data: Any, weights: Any, bandwidth: Any) -> None:
        if isinstance(data, dask.array.Array):
            data, weights, empty = in_rows(data, weights, len(self._shards.workers))
            self._next_id = len(data)
            self.dims = empty.shape[1]
            self._dtype = empty.dtype
            self._shards.stage_chunks(data, weights)
        else:
            ids = np.arange(len(data), dtype=np.int64)
            self._stage(Snapshot(data, ids, as_weights(weights, len(data)), len(data)))
        is_rule = isinstance(bandwidth, str) and bandwidth in RULES
        gathered_parts = self._shards.call("gather", self.dims, self._dtype, is_rule)
        parts = [part for shard_parts in gathered_parts for part in shard_parts]
        value = self._by_rule(bandwidth, parts) if is_rule else bandwidth
        self._build(as_bandwidth(value, self.dims, self._columns))
        if len(self) and not self._totals.any():
            raise ValueError("weights are all zero; at least one must be positive")

    def _stage(self, snapshot: Snapshot) -> None:
        self._next_id = snapshot.next_id
        self.dims = snapshot.points.shape[1]
        self._dtype = snapshot.points.dtype
        deal_out(self._shards, snapshot)

    def _build(self, bandwidth: Bandwidth) -> None:
        self._bandwidth = bandwidth
        self._record(self._shards.call("build", bandwidth, self._kernel, self._settings, self._key))
        self._log_guess = float(np.logaddexp.reduce(self._shards.call("log_guess")))

    def _by_rule(self, rule: str, parts: list[Moments]) -> np.ndarray:
        """Apply a rule to the shards' moments, or to a sample and then at the rate for all the points."""
        share = min(MESSAGE / self.dims / max(self._next_id, 1), 1)
        if rule in ("scott", "silverman") or not parts:
            value = apply_rule(rule, parts, self._columns)
            sample = sample_of(self._shards, min(2000 / self._next_id, share))
            warn_if_inflated(rule, sample, combine(parts).spread, self._columns)
            return value
        for_sample = choose(
            rule, sample_of(self._shards, share), self._kernel, identity_domain(self.dims), self._columns
        )
        return for_sample * share ** (1 / (self.dims + 4))

    def _record(self, sizes: list[tuple[int, float]]) -> None:
        self._counts, self._totals = (np.array(column) for column in zip(*sizes, strict=True))

    def __len__(self) -> int:
        with self._settled() if self._uncommitted else contextlib.nullcontext():
            return int(self._counts.sum())

    def __repr__(self) -> str:
        sizes = f"n={len(self)}, d={self.dims}, workers={len(self._counts)}"
        return f"ShardedKDE({sizes}, kernel={self._kernel.name!r}, eps={self._settings.eps})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise TypeError("a ShardedKDE lives on its workers, so it cannot be pickled or copied; use save and load")

    def close(self) -> None:
        """Free the workers' memory. Later calls raise ValueError."""
        self._shards.close()

    @contextlib.contextmanager
    def _settled(self) -> Iterator[None]:
        """Take the lock, and first finish a change that an error or Ctrl-C cut short."""
        with self._lock:
            if self._uncommitted:
                self._commit()
            yield

    def _call(self, method: str, *arguments: Any) -> list[Any]:
        with self._settled():
            return self._shards.call(method, *arguments)

    @property
    def bandwidth(self) -> float | np.ndarray:
        """The bandwidth in use."""
        return self._bandwidth.public

    @property
    def ids(self) -> np.ndarray:
        """The stored points' ids, in rising order."""
        return np.sort(np.concatenate(self._call("ids")))

    @property
    def nbytes(self) -> int:
        """Bytes held on all the workers."""
        return sum(self._call("nbytes"))

    def points(self, ids: ArrayLike | None = None) -> np.ndarray:
        """Return a copy of the stored points with these ids, or of all of them in the order of their ids."""
        wanted, single = as_ids(self.ids if ids is None else ids, distinct=False)
        out = np.empty((len(wanted), self.dims), self._dtype)
        replies = self._call("points", wanted)
        _require_known(wanted, [here for here, _ in replies])
        for here, points in replies:
            out[here] = points
        return out[0] if single else out

    def _log_means(self, Q: ArrayLike, progress: bool) -> Any:
        queries, shape = as_points(Q, "Q", self.dims, np.float64, self._columns, stacked=True)
        with self._settled(), progress_bar(progress, len(queries)) as report:
            if not self._totals.any():
                raise ValueError("the estimator has no point with a positive weight, so it has no density; insert one")
            sums = np.empty(len(queries))
            for first in range(0, len(queries), _ROUND):
                block = queries[first : first + _ROUND]
                sums[first : first + _ROUND], self._rows_read = log_sums(
                    self._shards, block, self._settings, self._totals, self._log_guess
                )
                report(len(block))
            means = np.minimum(sums - math.log(self._totals.sum()), 0.0)
        return shaped(means, shape)

    def query(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the weighted mean kernel value at each query, over the points of all the workers."""
        return exponential(self._log_means(Q, progress))

    def logpdf(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the log density at each query."""
        return self._log_means(Q, progress) - log_normaliser(self._kernel, self._bandwidth)

    def pdf(self, Q: ArrayLike, *, progress: bool = False) -> Any:
        """Return the density at each query."""
        return densities_from(self.logpdf(Q, progress=progress))

    def _commit(self) -> None:
        """Apply what every shard has accepted."""
        self._uncommitted = True
        self._record(self._shards.call("commit"))
        self._uncommitted = False

    def insert(self, points: ArrayLike, weights: ArrayLike | None = None) -> Any:
        """Add points and return their ids. The points are dealt out to the workers in turn."""
        rows, shape = as_points(points, "points", self.dims, self._dtype, self._columns)
        checked = as_weights(weights, len(rows))
        workers = len(self._counts)
        with self._settled():
            ids = self._next_id + np.arange(len(rows), dtype=np.int64)
            shares = [slice(turn, None, workers) for turn in self._counts.argsort(kind="stable").argsort()]
            arguments = [(ids[share], rows[share], None if checked is None else checked[share]) for share in shares]
            self._shards.call_each("plan_insert", arguments)
            self._next_id += len(rows)
            self._commit()
        return ids if shape else int(ids[0])

    def _change(self, ids: np.ndarray, points: np.ndarray | None) -> None:
        with self._settled():
            _require_known(ids, self._shards.call("plan_change", ids, points))
            self._commit()

    def update(self, ids: ArrayLike, points: ArrayLike) -> None:
        """Replace the points that have these ids. They keep their ids and weights."""
        wanted = as_ids(ids)[0]
        rows = as_points(points, "points", self.dims, self._dtype, self._columns)[0]
        require_one_each(wanted, rows)
        self._change(wanted, rows)

    def delete(self, ids: ArrayLike) -> None:
        """Remove the points that have these ids."""
        self._change(as_ids(ids)[0], None)

    def save(self, path: archive.Path) -> None:
        """Write one file on the client's machine, in `DynamicKDE`'s format. The points pass through in pieces.

        While it works, it needs as much disk space again for a temporary file.
        """
        folder = None if is_stream(path) else os.path.dirname(os.path.realpath(os.fsdecode(path)))
        if folder and os.path.isdir(folder) and not is_writable(folder):  # on Windows, `tempfile` would hang there
            raise PermissionError(errno.EACCES, "no file can be written in this folder", folder)
        with self._settled(), tempfile.TemporaryFile(dir=folder) as spill:
            snapshot = gathered(self._shards, self.ids, np.empty((0, self.dims), self._dtype), spill)
            snapshot = snapshot._replace(next_id=self._next_id)
            domain = identity_domain(self.dims)
            model = Model(snapshot, self._bandwidth, self._kernel, self._settings, self._key, domain, self._columns)
            archive.write(path, encode(model, Plan()))
            self._shards.last_save = os.fsdecode(path)

    @classmethod
    def load(cls, client: Client, path: archive.Path) -> Self:
        """Spread a saved `ShardedKDE` or `DynamicKDE` over a client's workers, however many there are now."""
        source = os.fsdecode(path)
        model, _, adapted = decode(archive.read(path), source)
        if adapted is not None:
            raise ValueError(f"{source} holds an AdaptiveKDE, which cannot be sharded; open it with dkde.load")
        if (
            model.robustness.strategy
            or not model.domain.is_identity
            or model.fade != UNFADED
            or model.settings.window
            or model.settings.method not in _METHODS
        ):
            raise ValueError(
                f"{source} has a strategy, domain, decay, window or method that cannot be sharded; "
                "open it with dkde.load"
            )
        self = object.__new__(cls)
        self._settings = model.settings
        self._kernel = model.kernel
        self._key = model.key
        self._columns = model.columns

        def fill() -> None:
            self._stage(model.snapshot)
            self._shards.call("gather", self.dims, self._dtype, False)
            self._build(model.bandwidth)
            self._shards.last_save = source

        self._start(client, model.snapshot.points.nbytes, fill)
        return self


def _require_known(ids: np.ndarray, masks: list[np.ndarray]) -> None:
    known = np.any(masks, axis=0)
    if not known.all():
        raise unknown_id(ids, ~known)
