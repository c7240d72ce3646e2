"""All that the routines behind `dkde.jit` need of one estimate: scratch for each seat, and a lease for changes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types

from .._data.contents import Change
from .._engine.handles.asking import Asking, Folding, answer
from .._engine.handles.gate import CHANGES, GRADIENTS, SUMS
from .._engine.handles.images import Images
from .._engine.handles.lease import Lease, apply_change
from .._engine.machine.calls import address_of
from .._engine.machine.state import aligned
from .._engine.moves import BROKEN, FOLLOWED, Move
from .._engine.scans.products import ProductScan, scan_products
from .._methods import costs
from .._methods.method import Method
from . import products
from .density import Density
from .folding import log_floor_share, log_slack_share
from .images import log_dropped_share
from .single import SingleEstimate

_INT = types.int64
_POINT = types.float64[::1]
# A lease lasts for this share of the points, so that methods are rebuilt in time,
_LEASED_SHARE = 1 / 32
# but for at least so many changes, which repay the visit to Python,
_LEAST_LEASE = 256
# and for at most so many, so that Ctrl-C is soon seen.
_MOST_LEASE = 1024
# Values that a journal or a list of images may hold.
_MOST_VALUES = 2**18
# A query with more images than this, or more along one column, goes to a product scan or to Python.
_MOST_IMAGES = 4096
_MOST_ALONG = 64
# So many exact scans cost about what building an exact index does.
_SCANS_BEFORE_BACKUP = 256
_ENDLESS = 2**62


def _new_folding(density: Density, method: Method, wants_gradients: bool) -> Folding:
    dims = density.dims
    problem = density.planner.problem
    columns = products.new_scan(density, wants_gradients)
    columns.images = np.empty((1, dims, _MOST_ALONG))
    columns.signs = np.ones((1, dims, _MOST_ALONG))
    columns.counts = np.ones((1, dims), np.int64)
    columns.starts, columns.stops, columns.excluded = np.array([[0], [0], [-1]], np.int64)
    columns.log_sums = np.empty(1)
    if wants_gradients:
        columns.means = np.empty((1, dims))
    columns.tasks = 1
    most = min(_MOST_IMAGES, _MOST_VALUES // dims)
    images = Images(
        placing=density.contents.coordinates.placing,
        kernel=problem.compiled,
        spreads=np.array(density.bandwidth.spreads),
        log_tolerance=log_dropped_share(density),
        columns=columns,
        points=np.empty((most, dims)),
        signs=np.empty((most, dims)),
        squares=np.empty(most),
        order=np.empty(most, np.int64),
    )
    is_certain = problem.settings.exact or not (method.random or problem.settings.min_density)
    return Folding(
        images=images,
        log_floor=-math.inf if wants_gradients else log_floor_share(density),
        log_slack=log_slack_share(density),
        sampled=most if is_certain or wants_gradients else density.sampled_images,
        product=address_of(scan_products, ProductScan._numba_type_, _INT) if products.applies(density) else 0,
        factor_cost=costs.PRODUCT_FACTOR,
        point_cost=problem.scanner.cost(False) / density.contents.count,
        search_cost=method.rough_cost,
        image_cost=costs.LISTED_IMAGE,
    )


class Workspace:
    """Makes the targets of a gate, and keeps alive what they point to. The gate must be shut while this is used."""

    def __init__(self, estimate: SingleEstimate, log_normaliser: float) -> None:
        self._estimate = estimate
        self._log_normaliser = log_normaliser
        self._made_for: tuple[Any, ...] = ()
        self._askings: dict[int, list[Asking]] = {}  # by row of the targets, one for each seat
        self._exact_left = np.array([_SCANS_BEFORE_BACKUP], np.int64)
        self._followers: list[Method] = []
        self._lent_at = 0  # the contents' version
        self.lease: Lease | None = None

    @property
    def wants_backup(self) -> bool:
        """Whether exact scans have cost enough for a faster method to be built."""
        return bool(self._exact_left[0] <= 0)

    def targets(self, seats: int, wants_gradients: bool, changed: np.ndarray | None) -> np.ndarray:
        """Return the targets for so many seats. Given the gate's own table as `changed`, allow changes too."""
        estimate = self._estimate
        contents = estimate.contents
        targets = np.zeros((3, 1 + seats), np.int64)
        if not contents.total or len(estimate.domain.transforms) != estimate.domain.log_scale.sum():
            return targets
        planner = estimate.density.planner
        main = planner.for_handle()
        backup = planner.backup_for_handle(self.wants_backup)
        if backup:
            self._exact_left[0] = _ENDLESS
        made_for = main, main.state, backup, backup and backup.state, contents.store, contents.coordinates
        if made_for != self._made_for:
            self._askings = {}
            self._made_for = made_for
        contents.coordinates.placing.farthest = contents.coordinates.farthest
        for row in (SUMS, GRADIENTS) if wants_gradients else (SUMS,):
            askings = self._askings.setdefault(row, [])
            while len(askings) < seats:
                askings.append(self._new_asking(main, backup, row == GRADIENTS))
            targets[row, 0] = address_of(answer, Asking._numba_type_, _INT, _POINT, _POINT, returns=_INT)
            targets[row, 1:] = [asking.address for asking in askings]
        if changed is not None:
            signature = Lease._numba_type_, _INT, _INT, types.float64, _POINT
            targets[CHANGES, 0] = address_of(apply_change, *signature, returns=_INT)
            self.lease = self._new_lease([main, backup] if backup else [main], changed)
            targets[CHANGES, 1] = self.lease.address
        return targets

    def _new_asking(self, main: Method, backup: Method | None, wants_gradients: bool) -> Asking:
        density = self._estimate.density
        contents = density.contents
        asking = Asking(
            store=contents.store,
            placing=contents.coordinates.placing,
            main=main.reading(wants_gradients),
            exact=(backup or density.planner.problem.exact_scanner()).reading(wants_gradients),
            exact_left=self._exact_left,
            sharp=contents.coordinates.imprecise(density.settings.eps)[0],
            log_normaliser=self._log_normaliser,
            point=aligned(density.dims, np.float64),
            free=aligned(density.dims, np.float64),
            slope=aligned(density.dims, np.float64) if wants_gradients else None,
        )
        if density.domain.folds:
            asking.folding = _new_folding(density, main, wants_gradients)
        return asking

    def _new_lease(self, methods: list[Method], targets: np.ndarray) -> Lease:
        contents = self._estimate.contents
        room = min(max(int(contents.count * _LEASED_SHARE), _LEAST_LEASE), _MOST_LEASE, _MOST_VALUES // contents.dims)
        lease = self._estimate.lend(room)
        self._lent_at = contents.version
        movers = {method: mover for method in methods if (mover := method.mover())}
        followers = [
            (address_of(move, state._numba_type_, Move._numba_type_, _INT, returns=_INT), state.address, FOLLOWED)
            for move, state in movers.values()
        ]
        self._followers = list(movers)
        lease.followers = np.array(followers, np.int64).reshape(-1, 3)
        lease.targets = targets
        lease.move = Move(
            store=contents.store,
            slots=np.empty(1, np.uint32),
            old_rows=np.empty((1, contents.dims)),
            old_weights=np.empty(1),
            most_wear=math.inf,
        )
        return lease

    def end_lease(self) -> None:
        """Bring the estimate up to date with the changes that routines have made. If interrupted, call it again."""
        lease = self.lease
        if lease and lease.changed:
            contents = self._estimate.contents
            if contents.version != self._lent_at:
                # An interrupted call may have told some methods already. A version that none follows rebuilds them all.
                contents.take_back(lease)
            left: dict[Method, Change | None] = {}
            for method, result in zip(self._followers, lease.followers[:, 2].tolist(), strict=True):
                behind = slice(lease.changed - (result != FOLLOWED), lease.changed)  # at most the last change
                journal = lease.changed_slots[behind], lease.old_rows[behind], lease.old_weights[behind]
                left[method] = None if result == BROKEN else Change(contents, *journal)
            self._estimate.take_back(lease, left)
        self.lease = None
