"""Adding up the points near a query, a few at a time. Any part of a sum is a lower bound on it.

An index proposes the points, in *steps*. It may miss any of them, but it must not propose one twice.
"""

from __future__ import annotations

import numpy as np

from ..kernel import log_kernel
from ..machine import simd, vecmath
from ..machine.arrays import on_stack
from ..machine.compile import helper, inline
from ..machine.state import Longs, State
from ..store import squared_distances
from .state import Screen, excluded_slot

# The most points in a step.
STEP_POINTS = 16
# The most steps for a query.
MOST_STEPS = 16
# The terms must pass the goal by this factor, which is more than rounding can add to them.
_ENOUGH = 1 + 1e-9


class Near(State):
    """A screen by near points. Each index adds its own state to this."""

    screen: Screen
    least_steps: int  # a query takes this many, unless it is settled
    most_steps: int  # and goes on up to this many while it gains enough. At most `MOST_STEPS`
    steps: Longs  # (1,) a running total for all the queries, in a trial; otherwise empty


@helper
def share_of_goal(screen: Screen, q: int, row: np.ndarray, slots: np.ndarray) -> float:
    """Return the sum of the terms of up to `STEP_POINTS` points, over the goal of the query in a padded row."""
    store = screen.store
    values = on_stack(STEP_POINTS, np.float64)
    simd.store(values, 0, simd.splat(0.0, STEP_POINTS))
    if not store.uniform:
        for slot in slots:
            simd.prefetch(store.log_weights, slot, 0)
    squared_distances(store, row, slots, values)
    log_kernel(screen.kernel, values, len(slots))
    for i, slot in enumerate(slots):
        log_weight = 0.0 if store.uniform else store.log_weights[slot]
        values[i] = -np.inf if slot == excluded_slot(screen, q) else (values[i] - screen.log_goals[q]) + log_weight
    shares = vecmath.exp(simd.minimum(simd.load(values, 0, STEP_POINTS), 1.0))
    return simd.total(simd.where(simd.lane_numbers() < len(slots), shares, 0.0))


@inline
def goes_on(near: Near, q: int, steps: int, total: float, gain: float) -> bool:
    """Mark a query if its total reaches the goal. Otherwise tell whether steps with the latest gain still could."""
    if total >= _ENOUGH:
        near.screen.reached[q] = 1
    elif steps < near.least_steps or total + gain * (near.most_steps - steps) >= _ENOUGH:
        return True
    if len(near.steps):
        simd.fetch_add(near.steps, 0, steps)
    return False
