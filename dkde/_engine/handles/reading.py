"""One query by any method: each answers a `Batch` of one, in a routine that is called by its address."""

from __future__ import annotations

import math

import numpy as np

from ..machine.arrays import on_stack, zeros
from ..machine.calls import address_of, call_at, raise_if
from ..machine.compile import entry, helper
from ..machine.state import State, address_in
from ..sampling.batch import Batch
from ..scans.means import RUN, Means, add_points
from ..scans.scan import Scan, scan_rows
from ..store import Store, copy_query


class Reading(State):
    """One seat's way to a method's log sum, and perhaps to its gradient."""

    routine: int  # the address of ``routine(solo, scratch)``, which leaves the log sum or NaN in ``solo.answers``
    solo: Batch  # a lattice writes its gradient here. A slack goes into `log_slacks` or `floors`, if there is room
    scratch: int  # its address
    means: Means  # where any other method adds up its gradient; otherwise not set


def new_reading(routine: object, solo: Batch, scratch: State, *kept: object, means: Means | None = None) -> Reading:
    """Return a reading. It keeps alive its scratch, and whatever else is `kept`."""
    address = address_of(routine, solo._numba_type_, scratch._numba_type_)
    reading = Reading(routine=address, solo=solo, scratch=scratch.address)
    if means:
        reading.means = means
    vars(reading)["_kept"] = scratch, kept
    return reading


@helper
def read(reading: Reading, store: Store, log_slack: float, gradient: np.ndarray) -> float:
    """Return the log sum at the query in `reading.solo`, or NaN. Write its gradient, unless that array is empty."""
    solo = reading.solo
    means = reading.means
    solo.cursor[0] = 0
    if len(solo.log_slacks):
        solo.log_slacks[0] = log_slack
    if len(solo.floors):  # all the terms below this add up to less than the slack
        solo.floors[0] = log_slack - math.log(store.used) if log_slack > -np.inf else log_slack
    if address_in(means):
        means.bases[0], means.shifts[0], means.totals[0] = -np.inf, -np.inf, 0.0
    out = means.out if address_in(means) else solo.means
    for j in range(len(gradient)):
        out[0, j] = 0.0
    raise_if(call_at(reading.routine, address_in(solo), reading.scratch)[1])
    for j in range(len(gradient)):
        gradient[j] = out[0, j] * store.scale[j] if address_in(means) else out[0, j]
    return solo.answers[0]


@entry
def scan_solo(solo: Batch, scan: Scan) -> float:
    """Answer the one query in `solo` by a scan."""
    solo.answers[0] = scan_rows(scan, solo.queries[0], -1, 0, scan.store.used)
    return 0.0


@entry
def scan_solo_gradient(solo: Batch, means: Means) -> float:
    """Answer the one query in `solo` by a scan, and add up its gradient."""
    store = means.store
    row = zeros(len(store.scale), np.float64)
    slots = on_stack(RUN, np.uint32)
    copy_query(store, solo.queries[0], row)
    for first in range(0, store.used, RUN):
        count = min(RUN, store.used - first)
        for i in range(count):
            slots[i] = first + i
        add_points(means, 0, row, slots[:count], -np.inf, -1)
    solo.answers[0] = means.bases[0] + (means.shifts[0] + math.log(means.totals[0]))
    return 0.0
