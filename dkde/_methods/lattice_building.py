"""Designing a lattice for an accuracy, finding blocks for the points, and spreading the points over them."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .._data.contents import Contents
from .._data.limits import require_memory
from .._engine.lattice.state import MOST_QUADS, QUAD, SIDE, Lattice, new_lattice
from .._engine.lattice.update import KEY_BITS, claim_blocks, new_job, spread_share
from .._engine.machine.parallel import run, thread_count
from .._engine.machine.state import aligned
from .._engine.sorting import sort_by_key
from . import costs
from .problem import Problem

# The coarsest answers, by dimension: finer than the eye can see in a plot.
_COARSEST = {1: 1e-3, 2: 1e-3, 3: 1e-2}
# The relative error of an exact answer.
_EXACT = 9e-11
# Stencils are wide enough to certify mean kernel values down to this.
_LEAST_CERTIFIED = 3e-7
# What the nodes may take in a build.
_BYTES_A_POINT = 400
# Later changes may add this share of blocks even so, or a stream at that limit would need a new build all the time.
_GROWTH = 0.5
# Blocks that are allowed however few the points are.
_FEW_BLOCKS = 64
# The most tasks in a build.
_MOST_TASKS = 4
# A table for this many blocks stays in the cache, and is nearly always enough.
CACHED_BLOCKS = 4096


class Design(NamedTuple):
    """The lattice for an accuracy. It follows from the settings alone."""

    tolerance: float
    step: float  # between nodes, in bandwidths; the real ones are up to 1% smaller
    quads: int
    ripple: float  # the relative error of summing over nodes in place of integrating
    cut: float  # the most that cutting off the stencils loses of a kernel value

    @property
    def allowed(self) -> float:
        """The relative error that is left for cutting off the stencils, and for rounding."""
        return (self.tolerance - self.ripple) / (1 + self.ripple)


@cache
def design(eps: float, dims: int) -> Design:
    """Spend a third of the tolerance on the ripple, and widen the stencils until little is cut."""
    tolerance = min(eps, _COARSEST[dims]) or _EXACT
    step = math.pi / math.sqrt(2 * math.log(6 * dims / tolerance))
    ripple = (1 + 2.001 * math.exp(-((math.pi / step) ** 2) / 2)) ** dims - 1 + 1e-12  # and the factors' rounding
    for quads in range(3, MOST_QUADS + 1):
        # The nearest node outside a stencil is at least this far from its point.
        radius = (2 * quads - 1.51) * step * 0.99
        cut = 4.1 * dims * step / math.sqrt(math.pi / 2) * math.exp(-(radius**2))
        if cut <= _LEAST_CERTIFIED * tolerance:
            break
    return Design(tolerance, step, quads, ripple, cut)


def design_for(problem: Problem) -> Design:
    return design(problem.settings.effective_eps, problem.contents.dims)


def stencil_cost(problem: Problem, columns: int = 0) -> float:
    nodes = (QUAD * design_for(problem).quads) ** problem.contents.dims
    return costs.stencil(nodes) + columns * costs.stencil_column(nodes)


def budget(contents: Contents) -> int:
    """Return how many blocks the points warrant."""
    return _FEW_BLOCKS + _BYTES_A_POINT * contents.count // (8 * SIDE**contents.dims + 128)


def _grown(blocks: int, contents: Contents) -> int:
    """Return a number of blocks with room to grow, unless the points have never changed."""
    return blocks + int(_GROWTH * blocks) if contents.version else blocks


def allocate_nodes(lattice: Lattice, contents: Contents) -> None:
    """Give the blocks that are claimed their nodes, with room for as many again if the budget allows."""
    blocks = min(lattice.most_blocks, 2 * lattice.blocks + _FEW_BLOCKS)
    lattice.most_blocks = blocks = max(blocks, _grown(lattice.blocks, contents))
    require_memory(16 * blocks * lattice.size, "the 'grid' lattice", "use method='cells'")
    lattice.added = aligned(blocks * lattice.size, np.float64)
    lattice.terms = np.zeros(blocks, np.int64)


def pieces(order: np.ndarray, problem: Problem, columns: int = 0) -> list[np.ndarray]:
    """Cut a list of stencils into the work of one compiled call each."""
    count = int(len(order) * stencil_cost(problem, columns) / costs.PER_CALL) + 1
    return np.array_split(order, count) if count > 1 else [order]


def laid_out(problem: Problem) -> tuple[Lattice, np.ndarray]:
    """Return a lattice with blocks for the points but no nodes yet, and the slots with equal stencils side by side."""
    contents = problem.contents
    most = budget(contents)
    lattice, keys = claimed_lattice(problem, min(most, CACHED_BLOCKS))
    if lattice.loose_total:
        lattice, keys = claimed_lattice(problem, most, shuffled=True)
    if lattice.loose_total > contents.count / 2:  # the points are too far apart for a lattice
        lattice, keys = claimed_lattice(problem, 0)
    slots = np.empty_like(keys)
    sort_by_key(keys, np.arange(len(keys), dtype=np.uint32), np.empty(2**KEY_BITS + 1, np.uint32), slots)
    return lattice, slots


def claimed_lattice(problem: Problem, room: int, shuffled: bool = False) -> tuple[Lattice, np.ndarray]:
    """Return a new lattice in which each point has its blocks or is loose, and the keys of their stencils."""
    contents = problem.contents
    layout = design_for(problem)
    widths = math.sqrt(problem.compiled.width2) / contents.bandwidth.scale
    listed = _grown(room, contents)  # the blocks that its table can hold
    lattice = new_lattice(widths, layout.step, layout.quads, contents.total, listed, len(contents.weights))
    lattice.most_blocks = room
    job = new_job(lattice, contents.weights)
    slots = np.arange(contents.store.used, dtype=np.uint32)
    keys = np.zeros(len(slots), np.uint32)
    claimed = np.full((2**KEY_BITS, 3), 2**62, np.int64)
    if shuffled:  # so that what room there is goes to the dense regions
        slots = np.random.default_rng(0).permutation(slots)
    for piece in pieces(slots, problem):
        job.slots = piece
        claim_blocks(contents.store, job, keys, claimed)
    return lattice, keys


def spread(problem: Problem, lattice: Lattice, slots: np.ndarray, values: np.ndarray | None = None) -> None:
    """Add points whose blocks are claimed, in an order that does not depend on the number of threads."""
    contents = problem.contents
    used = lattice.blocks * lattice.size
    held = len(lattice.added) if lattice.columns else used
    # If the nodes are few beside the points, each task can have its own copy of them.
    apart = len(slots) > max(used, _MOST_TASKS * costs.SERIAL_STENCILS)
    if apart:
        lattices = [
            lattice.replace(added=aligned(held, np.float64), terms=lattice.terms.copy()) for _ in range(_MOST_TASKS)
        ]
        jobs = [new_job(copy, contents.weights, values) for copy in lattices]
    else:
        threads = thread_count(contents.dims > 1 and len(slots) > costs.SERIAL_STENCILS)
        tasks = min(1 << (threads.bit_length() - 1), _MOST_TASKS)  # a power of two
        jobs = [new_job(lattice, contents.weights, values, task, tasks) for task in range(tasks)]
    for piece in pieces(slots, problem, lattice.columns):
        for job, share in zip(jobs, np.array_split(piece, _MOST_TASKS) if apart else [piece] * len(jobs), strict=True):
            job.slots = share
        run(spread_share, contents.store, jobs)
    if apart:
        for job in jobs:
            lattice.added[:held] += job.lattice.added
            lattice.terms += job.lattice.terms + 1
