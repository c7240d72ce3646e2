"""Multiplying every weight by a factor in constant time.

Answers ignore a common scale. So the stored weights stay as they are, and later points are stored as heavier.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from .._data.contents import Contents
from .._data.inputs import MAX_WEIGHT

if TYPE_CHECKING:
    from .density import Density

Weights = TypeVar("Weights", float, np.ndarray)
# After this many halvings, every stored weight is nothing beside a new one.
MOST_HALVINGS = 4000
# Stored weights are brought back near 1 after this many halvings.
_REBASE_AFTER = 200
# Stored weights are also brought back near 1 before a new weight above this is scaled, which might overflow.
_HEAVY = 1e230


class Fade(NamedTuple):
    """What decay has done: a point's weight is its stored one times ``fraction / 2**halvings``."""

    fraction: float = 1.0  # from 1 up to 2
    halvings: int = 0


UNFADED = Fade()


class Decay:
    """The fade of one density's weights."""

    def __init__(self, density: Density, fade: Fade) -> None:
        self._density = density
        self.fade = fade

    def multiply(self, factor: float) -> None:
        """Multiply every present weight by a factor from 0 to 1."""
        if not factor:
            self._rebase(MOST_HALVINGS)
            return
        factor_fraction, factor_exponent = math.frexp(factor)
        fraction, exponent = math.frexp(self.fade.fraction * factor_fraction)
        self.fade = Fade(2 * fraction, min(self.fade.halvings - factor_exponent - exponent + 1, MOST_HALVINGS))

    def stored_weights(self, weights: Weights) -> Weights:
        """Return what to store for new points' weights. The old ones may be rescaled first."""
        if self.fade.halvings > _REBASE_AFTER or (self.fade.halvings and np.max(weights, initial=0) > _HEAVY):
            self._rebase(self.fade.halvings)
        return weights * (2.0**self.fade.halvings / self.fade.fraction)

    def plain_scaling(self) -> tuple[float, float]:
        """Return what `stored_weights` multiplies by, and the largest weight for which that is all that it does."""
        fraction, halvings = self.fade
        if halvings > _REBASE_AFTER:
            return 1.0, -math.inf
        return 2.0**halvings / fraction, _HEAVY if halvings else MAX_WEIGHT

    def _rebase(self, halvings: int) -> None:
        contents = self._density.contents
        version = contents.version
        try:
            self._density.apply(Contents.halve_weights, halvings)
        finally:
            if contents.version != version:
                self.fade = self.fade._replace(halvings=0)
