"""The lattice, which users know as ``method="grid"``."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator
from typing import TYPE_CHECKING

import numpy as np

from .._data.contents import Change
from .._data.limits import require_memory
from .._engine.handles.reading import Reading, new_reading
from .._engine.lattice.read import Reader, read_batch, read_one
from .._engine.lattice.state import QUAD, SIDE, Lattice, new_stencil
from .._engine.lattice.update import WEIGHT_RANGE, exchange, move, new_job
from .._engine.machine.parallel import run, thread_count
from .._engine.machine.state import State, aligned, enlarged
from .._engine.sampling.batch import Batch, new_solo
from .._options.kernels import AnyKernel
from . import costs
from .kind import Kind
from .lattice_building import (
    CACHED_BLOCKS,
    allocate_nodes,
    budget,
    claimed_lattice,
    design_for,
    laid_out,
    pieces,
    spread,
    stencil_cost,
)
from .method import Method, Trace
from .problem import Problem
from .request import Answers, Request, no_progress

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

# Once the deleted weight is this many times the remaining weight, times the tolerance, rounding starts to leave answers
# uncertified.
_SPENT = 3e10
# Queries that a thread takes at once.
_RUN = 64
# Points that a rebuild adds for each that changes.
_CATCH_UP = 64
# Changed points that one compiled call takes. A change of no more than this is always followed in place.
_FOLLOWED_AT_ONCE = 2000
# Additions into one node, since a build, whose rounding an exact answer can afford. Changes add to nodes one by one,
# and a build adds runs of points, so the lattice is then built again.
_MOST_ADDITIONS = 200_000
# If loose points leave over this share of the stored points uncertified, "auto" looks for another method.
_UNCERTIFIED = 0.01
# Stored points from which that share is told.
_PROBES = 1000
# The nodes that columns of values take at a time.
_VALUE_NODES = 2**22
# Spare nodes after each layer, so that one node of every layer does not compete for one set of the cache.
_STAGGER = 80


def _nearby_first(rows: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Return an order in which stencils overlap. They outgrow the cache only in three dimensions or with layers."""
    if lattice.dims == 1 or (lattice.dims == 2 and lattice.columns < 2):
        return np.arange(len(rows), dtype=np.int64)
    with np.errstate(all="ignore"):
        cells = (rows * (lattice.per_spacing[3 - lattice.dims :] / 8).astype(rows.dtype) + 4096).astype(np.int32) & 31
    keys = cells[:, -2] << 5 | cells[:, -1]
    if lattice.dims == 3:
        keys |= cells[:, 0] << 10
    return np.argsort(keys.astype(np.uint16), kind="stable")


class LatticeMethod(Kind):
    """Every point is spread over the nodes near it, and a query gathers the nodes near itself."""

    name = "grid"
    exact = True
    random = False
    partial = True
    least_scan = costs.LEAST_SCAN_FOR_LATTICE

    @classmethod
    def unsuited(cls, kernel: AnyKernel, dims: int) -> str | None:
        if kernel.name != "gaussian":
            return f"it needs the Gaussian kernel, not {kernel.name!r}"
        return f"it needs at most 3 dimensions, not {dims}" if dims > 3 else None

    @classmethod
    def forecast(cls, problem: Problem, batch: bool) -> float:
        return stencil_cost(problem)

    @classmethod
    def build_cost(cls, problem: Problem) -> float:
        return problem.contents.count * stencil_cost(problem)

    @classmethod
    def build(cls, problem: Problem) -> Method:
        lattice, slots = laid_out(problem)
        allocate_nodes(lattice, problem.contents)
        spread(problem, lattice, slots)
        return cls(problem, lattice)

    @classmethod
    def build_in_steps(cls, problem: Problem) -> Generator[None, Change, Method]:
        """Add the slots in order, and follow the changes to those that are in."""
        change = yield
        contents = problem.contents
        done = 0
        lattice = claimed_lattice(problem, min(budget(contents), CACHED_BLOCKS))[0]
        if lattice.loose_total:
            return cls.build(problem)
        allocate_nodes(lattice, contents)
        method = cls(problem, lattice)
        while True:
            step = min(_CATCH_UP * len(change.slots), max(contents.count // 2, _FOLLOWED_AT_ONCE))
            stop = min(done + step, contents.store.used)
            slots = np.arange(done, stop, dtype=np.uint32)
            done = stop
            if not method.follow(Change(contents, slots, contents.rows[slots], np.zeros(len(slots)))):
                return cls.build(problem)
            if done == contents.store.used:
                return method
            change = yield
            inside = change.slots < done
            felt = Change(contents, change.slots[inside], change.old_rows[inside], change.old_weights[inside])
            if not method.follow(felt):
                return cls.build(problem)

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self.problem = problem
        self.lattice = lattice
        self._design = design_for(problem)
        contents = problem.contents
        self._idle = list[Reader]()
        self._job = new_job(lattice, contents.weights)
        self._job.slots = np.zeros(1, np.uint32)
        self._most_loose = 2 * lattice.loose_total + contents.count // 64 + 16
        self._most_terms = int(lattice.terms.max(initial=0)) + _MOST_ADDITIONS
        self._most_blocks = (lattice.blocks + lattice.most_blocks + 1) // 2

    def cost(self, batch: bool) -> float:
        if self.lattice.loose_total:
            contents = self.problem.contents
            slots = contents.weighty_slots()
            probes = contents.rows[slots[:: len(slots) // _PROBES + 1]].astype(np.float64)
            if np.isnan(self.answer(Request(probes)).logs).mean() > _UNCERTIFIED:
                return math.inf
        return stencil_cost(self.problem)

    @property
    def rough_cost(self) -> float:
        return stencil_cost(self.problem)

    @property
    def worn(self) -> bool:
        lattice = self.lattice
        crowded = lattice.loose_total > self._most_loose or lattice.blocks > self._most_blocks
        most_spent = self.problem.contents.total * lattice.unit * min(_SPENT * self._design.tolerance, 1e3)
        return crowded or lattice.spent > most_spent

    def follow(self, change: Change) -> bool:
        lattice = self.lattice
        contents, slots, old_rows, old_weights, halvings = change
        if halvings:
            for nodes in lattice.added, getattr(lattice, "removed", np.empty(0)):
                np.ldexp(nodes, -halvings, out=nodes)
            lattice.spent = math.ldexp(lattice.spent, -halvings)
        if (
            len(slots) > max(contents.count // 2, _FOLLOWED_AT_ONCE)
            or not 1 / WEIGHT_RANGE < contents.total * lattice.unit < WEIGHT_RANGE
        ):
            return False
        # A change adds at most twice. The margin also covers the changes that a handle makes between two calls.
        if self.problem.settings.exact and lattice.changes + len(slots) > _MOST_ADDITIONS // 16:
            if lattice.terms.max(initial=0) + 2 * (len(slots) + _MOST_ADDITIONS // 8) > self._most_terms:
                return False
            lattice.changes = 0
        if len(contents.weights) > min(len(lattice.loose), len(self._job.weights)):
            lattice.loose = enlarged(lattice.loose, len(contents.weights))
            self._job.weights = contents.weights
        if not hasattr(lattice, "removed") and old_weights.any():
            lattice.removed = aligned(len(lattice.added), np.float64)
        old_rows = old_rows.astype(np.float64, copy=False)
        for first in range(0, len(slots), _FOLLOWED_AT_ONCE):
            piece = slice(first, first + _FOLLOWED_AT_ONCE)
            exchange(contents.store, self._job, slots[piece], old_rows[piece], old_weights[piece])
        return True

    def carry_over(self, problem: Problem) -> Method | None:
        suits = not self.unsuited(problem.kernel, problem.contents.dims) and design_for(problem) == self._design
        has_same_width = problem.compiled.width2 == self.problem.compiled.width2
        return type(self)(problem, self.lattice) if suits and has_same_width else None

    @property
    def nbytes(self) -> int:
        return self.lattice.nbytes

    def _reader(self) -> Reader:
        """Take a reader, from the idle ones if there is any."""
        with contextlib.suppress(IndexError):
            return self._idle.pop()
        problem = self.problem
        layout = self._design
        steps = self.lattice.steps[3 - self.lattice.dims :]
        return Reader(
            lattice=self.lattice,
            store=problem.contents.store,
            stencil=new_stencil(),
            allowed=layout.allowed,
            ripple=layout.ripple,
            cut=layout.cut,
            reach=math.ceil(math.sqrt(-2 * math.log(layout.cut)) / (QUAD * steps.min())) + 1,
            min_density=0 if problem.settings.exact else problem.settings.min_density,
        )

    def answer(self, request: Request) -> Answers:
        if request.values is None:
            return self._read(request)
        problem = self.problem
        count = len(request.queries)
        spreading = costs.LATTICE_START + (problem.contents.count + count) * stencil_cost(problem, request.width)
        if count * problem.scanner.means.cost(request) < spreading:
            return problem.scanner.answer(request)
        return self._average(request, request.values)

    def _average(self, request: Request, values: np.ndarray) -> Answers:
        """Spread the weights and the values over a lattice for this call alone, some columns at a time."""
        problem = self.problem
        lattice, slots = laid_out(problem)
        lattice.most_blocks = lattice.blocks
        lattice.stride = nodes = lattice.blocks * lattice.size + _STAGGER
        columns_at_once = max(_VALUE_NODES // nodes, 1)
        means = np.empty((len(request.queries), request.width))
        for first in range(0, request.width, columns_at_once):
            columns = slice(first, first + columns_at_once)
            column_values = np.ascontiguousarray(values[:, columns])
            lattice.columns = column_values.shape[1]
            require_memory(8 * nodes * (1 + lattice.columns), "the 'grid' lattice", "use method='cells'")
            lattice.added = aligned(nodes * (1 + lattice.columns), np.float64)
            lattice.terms = np.zeros(max(lattice.blocks, 1), np.int64)
            spread(problem, lattice, slots, column_values)
            asked = request._replace(values=column_values, report=no_progress if first else request.report)
            logs, means[:, columns] = LatticeMethod(problem, lattice)._read(asked)
        return Answers(logs, means)

    def _read(self, request: Request) -> Answers:
        """Answer a request whose values, if it has any, are those that the lattice holds."""
        queries = request.queries
        answers = request.zero_answers()
        batch = Batch(
            queries=queries,
            excluded=request.excluded,
            log_slacks=request.log_slacks,
            group=_RUN,
            answers=answers.logs,
            means=answers.means,
        )
        readers = [self._reader() for _ in range(thread_count(len(queries) > costs.SERIAL_STENCILS))]
        used = readers
        if request.ignores_floor and readers[0].min_density:
            used = [reader.replace(min_density=0) for reader in readers]
        if request.values is not None:
            for reader in used:
                reader.values = request.values
                reader.layer_sums = aligned((1 + request.width) * SIDE, np.float64)
        for piece in pieces(_nearby_first(queries, self.lattice), self.problem, self.lattice.columns):
            batch.order = piece
            batch.cursor = np.zeros(1, np.int64)
            run(read_batch, batch, used)
            request.report(len(piece))
        self._idle += readers
        return answers

    def answer_one(self, query: np.ndarray, log_slack: float = -math.inf) -> float:
        reader = self._reader()
        answer = read_one(reader, query, log_slack)
        self._idle.append(reader)
        return answer

    def trace(self, query: np.ndarray) -> Trace:
        return Trace(self.answer_one(query), np.empty(0, np.uint32), 0, 0)

    def reading(self, wants_gradients: bool) -> Reading:
        reader = self._reader()
        solo = new_solo(self.lattice.dims)
        solo.log_slacks = np.empty(1)
        if wants_gradients:
            reader.min_density = 0
            solo.means = aligned((1, self.lattice.dims), np.float64)
        return new_reading(read_batch, solo, reader)

    def mover(self) -> tuple[Dispatcher, State]:
        return move, self._job
