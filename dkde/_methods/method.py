"""What every method offers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from .._data.contents import Change
from .._engine.handles.reading import Reading
from .._engine.machine.state import State
from .request import Answers, Request

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

# From this many queries on, a call is a *batch*, which may have another best method.
BATCH = 16


class Trace(NamedTuple):
    """How one query was answered."""

    log_sum: float
    slots: np.ndarray  # the points that the answer is made of
    touched: int
    evaluations: int


class Method(ABC):
    """Queries are float64 rows. Answers are logs of weighted sums of kernel values, or NaN for no answer.

    Work is priced by `costs`.
    """

    name: ClassVar[str]
    random: ClassVar[bool] = True  # whether its answers depend on the key
    partial: ClassVar[bool] = False  # whether it may leave a valid query unanswered, for the planner's backup
    misses: ClassVar[bool] = False  # whether it may fail to find a point, which a larger sample pays for
    moves: ClassVar[bool] = False  # whether it has `move`, which cannot be given a point's old coordinates
    state: Any = None  # what its scratch is made for, if a change can replace that

    @property
    def worn(self) -> bool:
        """Whether changes have made it slow enough that a rebuild should start."""
        return False

    def cost(self, batch: bool) -> float:
        """Return the work of a typical query, where the build can correct the forecast; otherwise 0."""
        return 0.0

    @property
    def rough_cost(self) -> float:
        """The work of a query in a batch, to within a few times and with no trial; inf for that of a scan."""
        return math.inf

    @property
    def highest_boost(self) -> float | None:
        """A bound on the boosts of its points, if it finds them by their boosts."""
        return None

    def typical_cost(self, batch: bool) -> float:
        """Return the work of a typical query, from no more than one trial for each build."""
        return self.cost(batch)

    def near_finder(self) -> tuple[Dispatcher, Callable[[], State]] | None:
        """Return a routine that screens queries by their near points, and a maker of its scratch, if it has one."""
        return None

    def follow(self, change: Change) -> bool:
        """Catch up with a change. Return False to be built again instead."""
        return True

    def move(self, slot: int) -> int:
        """Catch up with the change of one slot, in one compiled call. `moves.py` lists the results."""
        raise NotImplementedError

    @property
    def nbytes(self) -> int:
        return 0

    @abstractmethod
    def answer(self, request: Request) -> Answers:
        """Answer a request. The planner sends one that `needs_scan` only to the scan."""

    @abstractmethod
    def answer_one(self, query: np.ndarray, log_slack: float = -math.inf) -> float:
        """Answer one query without the overhead of a request. A query beyond the store's limits gets no answer."""

    @abstractmethod
    def trace(self, query: np.ndarray) -> Trace:
        """Answer one query and say how."""

    @abstractmethod
    def reading(self, wants_gradients: bool) -> Reading:
        """Return new scratch in which a handle can ask one query at a time. It lasts while `state` is the same."""

    def mover(self) -> tuple[Dispatcher, State] | None:
        """Return a compiled ``move(state, Move, slot)`` and its state, or None if a `reading` needs no upkeep."""
        return None
