"""An estimator's definition apart from any index."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._data.contents import Snapshot
from .._data.tables import Columns
from .._engine.store import MAX_POINTS
from .._methods import METHODS
from .._options.bandwidth import Bandwidth
from .._options.bounds import Domain
from .._options.checks import as_choice, as_count
from .._options.kernels import AnyKernel
from .._options.settings import Settings

# After this many, every stored weight is nothing beside a new one.
MOST_HALVINGS = 4000


class Robustness(NamedTuple):
    """What `RobustKDE` adds. `DynamicKDE` has no strategy."""

    strategy: str | None = None
    copies: int | None = None


def as_robustness(strategy: object, copies: object, method: str) -> Robustness:
    """Check the arguments that `RobustKDE` adds, and that they suit its method."""
    strategy = as_choice(strategy, "strategy", ("resample", "median"))
    copies = None if copies is None else as_count(copies, "copies", 1, MAX_POINTS)
    if strategy == "resample" and copies is not None:
        raise ValueError(f"copies is {copies}, and strategy='resample' has none; it is accepted with strategy='median'")
    if method != "auto" and (reason := METHODS[method].refusals.get(strategy)):
        others = ", ".join(repr(name) for name, kind in METHODS.items() if strategy not in kind.refusals)
        raise ValueError(
            f"method {method!r} cannot be used with strategy={strategy!r}: {reason}; 'auto', {others} are accepted"
        )
    return Robustness(strategy, copies)


class Fade(NamedTuple):
    """What `decay` has done: a point's weight is its stored one times ``fraction / 2**halvings``."""

    fraction: float = 1.0  # from 1 up to 2
    halvings: int = 0

    def times(self, factor: float) -> Fade:
        """Return the fade after one more positive factor."""
        factor_fraction, factor_exponent = math.frexp(factor)
        fraction, exponent = math.frexp(self.fraction * factor_fraction)
        return Fade(2 * fraction, min(self.halvings - factor_exponent - exponent + 1, MOST_HALVINGS))


UNFADED = Fade()


class Model(NamedTuple):
    """Everything that fixes an estimator's answers."""

    snapshot: Snapshot
    bandwidth: Bandwidth
    kernel: AnyKernel
    settings: Settings
    key: int
    columns: Columns | None = None
    robustness: Robustness = Robustness()
    domain: Domain | None = None
    fade: Fade = Fade()
