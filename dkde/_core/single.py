"""`SingleEstimate`: one kernel and one bandwidth for all the points."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._data.contents import Change, Contents, Snapshot
from .._engine.handles.lease import Lease
from .._methods.request import Answers, Request, range_totals
from .._options.bandwidth import Bandwidth
from .._options.kernels import draw_offsets
from .._options.settings import USUAL_DELTA
from .decay import UNFADED, Decay, Fade
from .density import Density
from .estimate import Part, require_room_for_draws
from .folding import one_over_images, sum_over_images
from .memo import Memo
from .model import Model, Robustness
from .planner import Left


class SingleEstimate:
    """The `Estimate` of one `Density`. It folds and normalises the density's sums, and decays its weights."""

    def __init__(self, density: Density, fade: Fade = UNFADED) -> None:
        self.density = density
        self.dims = density.dims
        self.kernel = density.kernel
        self.settings = density.settings
        self.columns = density.columns
        self.domain = density.domain
        self.folds = density.domain.folds
        self.stored = density.stored
        self.dtype = density.stored.weighted_points()[0].dtype
        self.memo = Memo()
        self._decay = Decay(density, fade)

    @cached_property
    def contents(self) -> Contents:
        return self.density.contents

    @property
    def nbytes(self) -> int:
        return self.density.nbytes

    @property
    def fade(self) -> Fade:
        return self._decay.fade

    def model(self) -> Model:
        return self.density.model()._replace(fade=self.fade)

    def answer(self, request: Request, normalised: bool = True) -> Answers:
        """Fold the density's sums, and divide them by their weights and, if `normalised`, the kernel's integral."""
        log_normaliser = self.density.log_normaliser if normalised else 0.0
        answers = sum_over_images(self.density, request)
        logs = answers.logs
        logs -= np.log(self.summed_weights(request))
        # Without folds a mean kernel value is at most 1. Gradients keep the raw value, since a climb to a peak
        # compares heights, and cutting them off would make the peak flat.
        if not self.folds and not request.wants_gradients:
            np.minimum(logs, 0.0, out=logs)
        if normalised:
            logs -= self.domain.log_jacobians(request.queries) + log_normaliser
        return answers

    def answer_one(self, point: np.ndarray, normalised: bool) -> float:
        density = self.density
        contents = self.contents
        if not contents.total:
            return math.nan
        offset = density.log_normaliser if normalised else 0.0
        if not self.domain.is_identity:
            query = point.tolist()
            for j, transform in self.domain.transforms.items():
                if not query[j] > transform.lowest:
                    return math.nan
                query[j], log_jacobian = transform.one_to_free(query[j])
                offset += log_jacobian if normalised else 0.0
            log_sum = one_over_images(density, query)
        elif density.bandwidth.whitening is None:
            log_sum = density.planner.answer_one(point)
        else:
            log_sum = density.answer_whitened(point)
        log_mean = log_sum - contents.log_total
        return -offset if log_mean > 0 and not self.folds else log_mean - offset

    def summed_weights(self, request: Request) -> np.ndarray | float:
        contents = self.contents
        if request.ranges is not None:
            return range_totals(contents.weights[: contents.count], request.ranges)
        if request.excluded is None:
            return contents.total
        others = contents.total - contents.weights[request.excluded]
        for slot in np.unique(request.excluded[others < contents.total / 2]):  # the only one that can cancel
            others[request.excluded == slot] = np.delete(contents.weights, slot).sum()
        return others

    def with_accuracy(self, eps: float, log_floor: float, queries: int) -> Callable[[Request], Answers]:
        density = self.density
        settings = self.settings
        min_density = math.exp(min(log_floor + density.log_normaliser, 0.0)) if eps else 0.0
        if density.robustness.strategy == "median":  # its net needs its own floor, so take exact sums
            exact = dataclasses.replace(settings, eps=0, min_density=0, method="auto")
            density = Density(density.model()._replace(settings=exact, robustness=Robustness()))
        elif settings.method == "sample":  # it has no guarantee
            density = density.with_settings(eps=eps, min_density=min_density, method="auto")
        elif (eps, min_density) != (settings.effective_eps, settings.min_density):
            density.planner.expecting(queries)  # so that what is built is kept, and shared
            density = density.with_settings(eps=eps, min_density=min_density)
        return SingleEstimate(density).answer

    def over(self, snapshot: Snapshot) -> SingleEstimate:
        contents = self.contents
        method = "auto" if self.density.planner.is_small_job() else "scan"
        settings = dataclasses.replace(self.settings, method=method, min_density=0.0, window=None)
        model = Model(snapshot, contents.bandwidth, self.kernel, settings, 1, self.domain)
        return SingleEstimate(Density(model, origin=contents.coordinates.origin if contents.count else None))

    def unseeded(self, eps: float) -> SingleEstimate:
        settings = dataclasses.replace(self.settings, eps=eps, delta=USUAL_DELTA, method="auto", min_density=0.0)
        return SingleEstimate(Density(self.density.model()._replace(settings=settings, key=1, robustness=Robustness())))

    def _apply(self, edit: Callable[..., Change | None], *arguments: Any) -> None:
        self.memo.clear()
        self.density.apply(edit, *arguments)

    def decay(self, factor: float) -> None:
        """Multiply every present weight by a factor from 0 to 1."""
        if not factor:  # no other factor changes the density
            self.memo.clear()
        self._decay.multiply(factor)

    def stored_weights(self, points: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
        if self.fade == UNFADED or not len(points):
            return weights
        self.contents.reserve(points)  # bad points are refused before the old weights are rescaled
        self.memo.clear()
        return self._decay.stored_weights(np.ones(len(points)) if weights is None else weights)

    def insert(self, points: np.ndarray, weights: np.ndarray | None) -> None:
        self._apply(Contents.insert, self.contents.next_ids(len(points)), points, weights)

    def update(self, ids: np.ndarray, points: np.ndarray | None, weights: np.ndarray | None) -> None:
        if weights is not None and self.fade != UNFADED and len(ids):
            contents = self.contents
            contents.ledger.places_of(ids)  # bad ids and points are refused before the old weights are rescaled
            if points is not None:
                contents.coordinates.to_rows(points, "points", stored=True)
            self.memo.clear()
            weights = self._decay.stored_weights(weights)
        self._apply(Contents.update, ids, points, weights)

    def delete(self, ids: np.ndarray) -> None:
        self._apply(Contents.delete, ids)

    def start_over(self, snapshot: Snapshot) -> None:
        self._apply(Contents.start_over, snapshot)

    def lend(self, room: int) -> Lease:
        """Let routines make so many changes. Nothing else may use this estimate until `take_back` has the lease."""
        lease = self.contents.lend(room)
        lease.weight_scale, lease.heaviest = self._decay.plain_scaling()
        return lease

    def take_back(self, lease: Lease, left: Left) -> None:
        """Catch up with the changes that routines have made under a lease."""
        self.memo.clear()
        self.density.apply(Contents.take_back, lease, left=left)

    def insert_one(self, point: np.ndarray) -> bool:
        self.memo.clear()
        weight = 1.0 if self._decay.fade == UNFADED else self._decay.stored_weights(1.0)
        slot = self.contents.next_slot(weight)
        if slot >= 0:
            self.density.write_one(slot, point, weight)
        return slot >= 0

    def update_one(self, id_: int, point: np.ndarray) -> bool:
        slot = self.contents.ledger.slot_of(id_)
        if slot >= 0:
            self.memo.clear()
            self.density.write_one(slot, point, None)
        return slot >= 0

    def parts(self) -> list[Part]:
        points, weights = self.stored.weighted_points()
        total = float(len(points) if weights is None else weights.sum())
        return [Part(self.domain.to_free(points), weights, total, 1.0, self.density.bandwidth)]

    def local_kernels(self, free: np.ndarray) -> tuple[list[Bandwidth], np.ndarray]:
        return [self.density.bandwidth], np.zeros(len(free), np.intp)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        contents = self.contents
        slots = contents.slots()
        require_room_for_draws(count, self.dims)
        offsets = contents.bandwidth.from_widths(draw_offsets(self.kernel, rng, count, self.dims))
        shares = contents.weights[slots] / contents.total if contents.store.weighted else None
        return self.domain.from_free(self.domain.to_free(contents.points[rng.choice(slots, count, p=shares)]) + offsets)
