"""Dynamic kernel density estimation: a changing set of points, and densities within a relative error."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._queries import Explanation
from .dynamic import DynamicKDE

__version__ = "0.1.0"
__all__ = ["DynamicKDE", "Explanation"]
