"""`PartSet`: the parts of a shape, filled with points and kept in step with changes.

An update is a delete and an insert for the parts, since the point may change components. So they know a point by a
*serial*: its id at first, and a new number each time that it arrives after that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.density import Density
from .._core.memo import Memo
from .._core.model import Model
from .._core.planner import Plan
from .._data.contents import Snapshot
from .._options.bounds import Domain
from .._options.settings import Settings
from .normal import Box
from .parts import BlendPart, Owned, Shared, new_parts, share_out
from .shape import Shape

# The parts may together err by this times `eps` of a guess at their sum, so that far ones cost little.
SLACK = 0.15
# The parts that are not sampled may err by this share of `eps`.
_UNSAMPLED = 0.1
# The sampled ones together get the rest.
_POOLED = 1 - SLACK - _UNSAMPLED
# A total that has fallen by subtraction to this share of itself has lost too many digits, and is taken afresh.
CANCELLED = 1e-4


class History(NamedTuple):
    """What a blend's answers depend on beside its shape and its points."""

    ids: np.ndarray  # of the points whose serials differ from these
    serials: np.ndarray
    next_serial: int
    radii: np.ndarray  # (owners,) the farthest that a member has been
    plans: list[Plan]  # of the parts


class Scaled(NamedTuple):
    """A part that holds weight."""

    part: BlendPart
    weight: float  # the total of its density's weights
    log_factor: float  # on those weights, so that the blend has mass 1 inside the box


def folding_domain(shape: Shape, domain: Domain) -> Domain:
    """Return the free domain of the parts. Components are cut off at a bound, but a lone density reflects there."""
    free = domain.in_free_units()
    if not len(shape.components):
        return free
    low, high = np.where(free.periodic, free.free_bounds, [[-np.inf], [np.inf]])
    return Domain(low, high, free.periodic, {})


def _rough_total(totals: np.ndarray) -> float:
    """Return the power of two nearest to a sum. Few changes move it, and a loaded copy finds the same one."""
    total = float(totals.sum())
    return 2.0 ** round(math.log2(total)) if total > 0 else 1.0


class PartSet:
    """The parts, with the running totals of their owners."""

    def __init__(
        self, shape: Shape, model: Model, history: History | None = None, tick: Callable[[], object] = lambda: None
    ) -> None:
        points, ids, weights, next_id = model.snapshot
        self.shape = shape
        self.parts = new_parts(shape)
        self.eps = model.settings.effective_eps
        self.box = shape.components.space.box
        if not len(shape.components):
            self.box = Box(np.empty(0, np.intp), np.empty(0), np.empty(0))
        self._domain = model.domain.with_transforms(shape.transforms)
        self._memo = Memo()
        self._renamed = dict(zip(history.ids.tolist(), history.serials.tolist(), strict=True)) if history else {}
        serials = self.serials(ids)
        self._next_serial = history.next_serial if history else next_id
        if self._renamed:
            order = np.argsort(serials)
            points = points[order]
            ids = ids[order]
            serials = serials[order]
            weights = None if weights is None else weights[order]
        free = self._free(points)
        owners = share_out(shape, free, weights)
        self.totals = np.array([members.weights.sum() for members in owners])
        self.radii = np.maximum([members.radius for members in owners], history.radii if history else 0)
        self._counts = np.array([len(members.rows) for members in owners])
        self._peaks = self.totals.copy()
        self._is_exact = True  # whether every point that left was found where it was expected
        self._rough_total = _rough_total(self.totals)
        self._delta = model.settings.delta
        self._folding = folding_domain(shape, self._domain)
        settings = Settings(self._part_eps(self.eps), self._delta / len(self.parts), 0.0, "auto", None)
        pooled_eps_factor = None if self._folding.folds else _POOLED / self._part_eps(1.0)
        shared = Shared(settings, self._folding, self.box, self._rough_total, pooled_eps_factor)
        keys = np.random.default_rng(model.key).integers(1, 2**63, len(self.parts)).tolist()
        for part, key in zip(self.parts, keys, strict=True):
            tick()
            rows, masses, _ = owners[part.owner]
            part.fill(shared, key, Owned(free.take(rows, 0), ids[rows], serials[rows], masses))
        if history:
            for part, plan in zip(self.parts, history.plans, strict=True):
                if plan.choices:
                    part.density.planner.plan = plan

    def _free(self, points: np.ndarray) -> np.ndarray:
        return self._domain.to_free(points).astype(np.float64, copy=False)

    def serials(self, ids: np.ndarray) -> np.ndarray:
        """Return the numbers under which the parts store some points."""
        return np.array([self._renamed.get(id_, id_) for id_ in ids.tolist()], np.int64) if self._renamed else ids

    def history(self) -> History:
        ids, serials = (np.array(list(values), np.int64) for values in (self._renamed, self._renamed.values()))
        return History(ids, serials, self._next_serial, self.radii.copy(), [part.density.plan for part in self.parts])

    @property
    def is_spoiled(self) -> bool:
        """Whether the parts should be made again.

        They should if rounding has reached the running totals. They also should if the total weight has moved enough to
        change how the mass in a corner of the box is estimated, so that a saved copy gives the same answers.
        """
        if len(self.box.columns) > 1 and _rough_total(self.totals) != self._rough_total:
            return True
        return not self._is_exact or bool((self.totals < CANCELLED * self._peaks).any())

    def _follow(self, changed: Snapshot, serials: np.ndarray, sign: int) -> None:
        if not len(serials):
            return
        free = self._free(changed.points)
        self._memo.clear()
        owners = share_out(self.shape, free, changed.weights)
        for part in self.parts:
            rows, masses, _ = owners[part.owner]
            if part.fixed is not None:
                continue
            # A point on the very edge of a component may round to its other side this time.
            if sign < 0 and not np.array_equal(np.flatnonzero(part.holds(serials)), rows):
                self._is_exact = False
            elif len(rows):
                (part.add if sign > 0 else part.remove)(Owned(free[rows], changed.ids[rows], serials[rows], masses))
        self._counts += [sign * len(members.rows) for members in owners]
        self.totals += [sign * members.weights.sum() for members in owners]
        self.totals *= self._counts > 0
        self._peaks = np.maximum(self._peaks, self.totals) * (self._counts > 0)
        self.radii = np.maximum(self.radii, [members.radius for members in owners])

    def add(self, arriving: Snapshot) -> None:
        """Take in points."""
        serials = self._next_serial + np.arange(len(arriving.ids), dtype=np.int64)
        self._next_serial = max(self._next_serial + len(serials), arriving.next_id)
        if not np.array_equal(serials, arriving.ids):
            self._renamed.update(zip(arriving.ids.tolist(), serials.tolist(), strict=True))
        self._follow(arriving, serials, 1)

    def remove(self, leaving: Snapshot) -> None:
        """Give up points that were taken in."""
        self._follow(leaving, self.serials(leaving.ids), -1)
        if self._renamed:
            for id_ in leaving.ids.tolist():
                self._renamed.pop(id_, None)

    def _live(self) -> list[tuple[BlendPart, float]]:
        """Return the parts that hold weight, each with the factor on its weights before the blend is normalised."""
        live = [part for part in self.parts if self.totals[part.owner] > 0]
        return [(part, part.share * (1.0 if part.fixed is None else self.totals.item(part.owner))) for part in live]

    @property
    def mass_inside(self) -> float:
        """The mass that the parts put inside the box before the blend is normalised."""
        return sum(factor * part.inside for part, factor in self._live())

    def scaled(self) -> list[Scaled]:
        """Return the parts that hold weight."""
        return self._memo.get(PartSet._scaled, self)

    def _scaled(self) -> list[Scaled]:
        log_inside = math.log(self.mass_inside)
        found = []
        for part, factor in self._live():
            weight = self.totals.item(part.owner) if part.fixed is None else len(part.fixed)
            found.append(Scaled(part, weight, math.log(factor) - log_inside))
        return found

    def density_of(self, part: BlendPart, eps: float) -> Density:
        """Return a part's density for a blend that is right to `eps`."""
        return part.density if eps == self.eps else self._memo.get(PartSet._with_eps, self, part, eps)

    def _with_eps(self, part: BlendPart, eps: float) -> Density:
        return part.density.with_settings(eps=self._part_eps(eps))

    def _part_eps(self, eps: float) -> float:
        """Return each part's own `eps`, for a blend that is right to `eps`."""
        # A point's images share its rank, so a part that folds cannot be pooled, and takes a sample of its own.
        if self._folding.folds:
            return eps * (1 - SLACK)
        has_lattices = len(self._folding.low) <= 3
        return eps * _UNSAMPLED * (1 if has_lattices else 4)  # a scan errs by a quarter of its `eps`

    def pooled_quota(self, eps: float) -> float:
        """Return the quota that the sampled parts fill together, for a blend that is right to `eps`."""
        return Settings(eps * _POOLED, self._delta, 0.0, "auto", None).quota()

    def contributions(self, snapshot: Snapshot) -> np.ndarray:
        """Return (owners + 1, n) what some of the points add to each of `totals`, and last to `mass_inside`."""
        free = self._free(snapshot.points)
        owners = share_out(self.shape, free, snapshot.weights)
        added = np.zeros((len(owners) + 1, len(free)))
        for owner, (rows, masses, _) in enumerate(owners):
            added[owner, rows] = masses
        for part in self.parts:
            rows, masses, _ = owners[part.owner]
            added[-1, rows] += part.share * masses * part.shares_inside(free[rows], snapshot.ids[rows], masses)
        return added
