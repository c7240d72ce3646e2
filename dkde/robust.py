"""`RobustKDE`."""

from __future__ import annotations

import os
import secrets
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._archive import Arrays
from ._contents import Contents
from ._inputs import Seed, as_choice, as_count, as_generator, draw_key
from ._limits import MAX_POINTS
from ._median import MedianPlanner
from ._model import Model, new_model
from ._planner import Planner
from ._queries import Queries
from ._settings import Settings

_REFUSED = {
    "lsh": "its hash tables miss the same points every time, and a query can be steered to them",
    "sample": "it has no guarantee, even for queries fixed in advance",
}
_resampling: weakref.WeakSet[RobustKDE] = weakref.WeakSet()


class RobustKDE(Queries):
    """A `DynamicKDE` whose guarantee holds even when each query is chosen after seeing earlier answers.

    Parameters
    ----------
    data, bandwidth, kernel, eps, delta, weights, min_density, window
        As in `DynamicKDE`.
    strategy : {"resample", "median"}, default "resample"
        ``"resample"`` draws fresh randomness for each query. Each answer is right with probability ``1 - delta``,
        whatever queries and updates came before, and repeating a query gives another answer.
        ``"median"`` is the paper's construction. With probability ``1 - delta`` it is right at every point at once,
        for updates that do not depend on its answers. It needs ``min_density > 0`` and a Lipschitz kernel.
    copies : int, optional
        For ``"median"``, in place of the number that the proof needs. With fewer, each query fixed in advance is still
        covered, but not every point at once.
    method : {"auto", "cells", "scan", "lsh"}, default "auto"
        ``"lsh"`` works only with ``"median"``.
    seed : int or numpy.random.Generator, optional
        Keep it from whoever chooses the queries. With ``"resample"``, a copy, a loaded file or a forked process takes
        new randomness from the operating system.

    Examples
    --------
    >>> import dkde, numpy as np
    >>> points = np.random.default_rng(0).standard_normal((20_000, 2))
    >>> kde = dkde.RobustKDE(points, 0.5, method="cells", seed=0)
    >>> first, second = kde.query([0.0, 0.0]), kde.query([0.0, 0.0])
    >>> first != second, abs(first / 0.2 - 1) < 0.15
    (True, True)
    """

    def __init__(
        self,
        data: ArrayLike,
        bandwidth: ArrayLike | str = "scott",
        *,
        strategy: str = "resample",
        copies: int | None = None,
        kernel: str | Callable[[np.ndarray], Any] = "gaussian",
        eps: float = 0.1,
        delta: float = 0.05,
        weights: ArrayLike | None = None,
        min_density: float = 0.0,
        method: str = "auto",
        window: int | None = None,
        seed: Seed = None,
    ) -> None:
        settings, rng = Settings(eps, delta, min_density, method, window), as_generator(seed)
        self._set_strategy(strategy, copies, settings.method, draw_key(rng))
        self._open(new_model(data, bandwidth, kernel, weights, settings, draw_key(rng)))

    def _set_strategy(self, strategy: str, copies: int | None, method: str, secret: int) -> None:
        self._strategy = as_choice(strategy, "strategy", ("resample", "median"))
        self._copies = None if copies is None else as_count(copies, "copies", 1, MAX_POINTS)
        if strategy == "resample" and copies is not None:
            raise ValueError(
                f"copies is {copies}, and strategy='resample' has none; it is accepted with strategy='median'"
            )
        if method == "sample" or (method == "lsh" and strategy == "resample"):
            raise ValueError(
                f"method {method!r} cannot be used with strategy={strategy!r}: {_REFUSED[method]}; "
                "'auto', 'cells' and 'scan' are accepted"
            )
        self._stream = np.array([secret, 1], np.int64)  # never saved
        _resampling.add(self)

    def _new_planner(self, contents: Contents, model: Model) -> Any:
        arguments = contents, model.kernel, model.settings, model.key, self._lock
        return (
            MedianPlanner(*arguments, self._copies) if self._strategy == "median" else Planner(*arguments, self._stream)
        )

    @property
    def strategy(self) -> str:
        """``"resample"`` or ``"median"``."""
        return self._strategy

    @property
    def copies(self) -> int | None:
        """The number of copies that ``"median"`` votes among when it does not scan; None for ``"resample"``."""
        return self._planner.copies if self._strategy == "median" else None

    def _describe(self) -> dict[str, Any]:
        return (
            super()._describe() | {"strategy": repr(self._strategy)} | ({"copies": self.copies} if self.copies else {})
        )

    def _header(self) -> dict[str, Any]:
        return super()._header() | {"estimator": "RobustKDE", "strategy": self._strategy, "copies": self._copies}

    def _restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        self._set_strategy(header["strategy"], header["copies"], header["method"], secrets.randbits(63))
        super()._restore(header, arrays)


def _after_fork() -> None:
    for kde in _resampling:
        kde._stream[0] = secrets.randbits(63)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
