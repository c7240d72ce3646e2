"""The types of users' arguments that several classes share."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

# A kernel's name, or its value as a function of the distance in bandwidths.
KernelLike = str | Callable[[np.ndarray], ArrayLike]
# A column's name or number, or several. True stands for all columns.
ColumnChoice = Hashable | Iterable[Hashable]
# A low and a high end, of which None is an open side.
Ends = Iterable[float | None]
# One pair of ends, or one for each column: in order, or by name.
BoundsLike = Ends | Iterable[Ends | None] | Mapping[Hashable, Ends | None] | None
