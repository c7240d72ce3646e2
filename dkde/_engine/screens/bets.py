"""The sample test: betting, on random points, that a query's sum is above its goal.

A *draw* is a random point's term, scaled so that its mean is the whole sum. Let x be the mean of a few draws over the
goal. A bet that stakes a share s of its wealth multiplies that by ``1 - s + s * x``. If the sum is under the goal,
the wealth falls on average, so it is unlikely ever to grow large. docs/method.md has the proof.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernel import log_kernel
from ..machine import simd, vecmath
from ..machine.arrays import on_stack, zeros
from ..machine.compile import entry, helper
from ..machine.state import Doubles, Doubles2, Indices, Singles3, State
from ..scans.panels import ROWS, multiply
from ..store import STEP
from .state import TAKEN, Screen, copy_row, excluded_slot, take_queries

# A query takes this many draws before its wealth is looked at. Every four of them make one bet.
DRAWS = 64
_LANES = 16
_DRAWS_A_BET = DRAWS // _LANES
# The stakes that are tried side by side. The best one is about the share of the bets that win.
_STAKES = (0.7, 0.15, 0.02)
STAKES = len(_STAKES)
# A point with a larger half squared norm could overflow float32, and takes no part.
FARTHEST = 1e30
# A draw adds at most this many nats to a mean, which float32 can hold.
_HIGHEST_DRAW = 60.0
# Every draw is lowered by these nats, which is more than float32 can add to an exponential or to a bet.
_ROUNDING = 1e-4


class Bets(State):
    """One round of draws. Points and queries are centred, and measured in bandwidths."""

    screen: Screen
    centre: Doubles  # (padded dims,)
    scale: Doubles  # (padded dims,)
    panels: Singles3  # of the drawn points, which number a multiple of `DRAWS`
    slots: Indices  # (draws,)
    halves: Doubles  # (draws,) of their squared norms
    log_factors: Doubles  # (draws,) what turns a kernel value into a draw
    log_winning: float  # the wealth that settles a query. Each stake starts with 1
    log_wealths: Doubles2  # (queries, STAKES) so far


@helper
def _place(bets: Bets, row: np.ndarray, out: np.ndarray) -> float:
    """Centre and scale a padded row into float32, and return half of its squared norm."""
    squares = simd.splat(0.0, STEP)
    for j in range(0, len(row), STEP):
        values = (simd.load(row, j, STEP) - simd.load(bets.centre, j, STEP)) * simd.load(bets.scale, j, STEP)
        squares = simd.fma(values, values, squares)
        simd.store(out, j, simd.convert(values, np.float32))
    return simd.total(squares) / 2


@helper
def _bet(bets: Bets, q: int, half: float, dots: np.ndarray, first: int) -> bool:
    """Bet on the draws from `first` on, given their dot products with a query. Return whether that settles it."""
    screen = bets.screen
    values = on_stack(DRAWS, np.float64)
    # A dot product in float32 errs by less than this share of the two halves, so no distance comes out too short.
    padding = 1 + (screen.store.dims + 12) * 2.0**-23
    for i in range(0, DRAWS, _LANES):
        halves = (simd.load(bets.halves, first + i, _LANES) + half) * padding
        gaps = simd.maximum(halves - simd.convert(simd.load(dots, i, _LANES), np.float64), 0.0)
        simd.store(values, i, gaps * (2 * screen.kernel.width2))
    log_kernel(screen.kernel, values, DRAWS)
    log_unit = screen.log_goals[q] + (math.log(_DRAWS_A_BET) + _ROUNDING)
    means = simd.splat(np.float32(0), _LANES)
    for i in range(0, DRAWS, _LANES):
        logs = (simd.load(values, i, _LANES) - log_unit) + simd.load(bets.log_factors, first + i, _LANES)
        draws = vecmath.exp(simd.convert(simd.minimum(logs, _HIGHEST_DRAW), np.float32))
        means = means + simd.where(simd.load(bets.slots, first + i, _LANES) == excluded_slot(screen, q), 0.0, draws)
    has_won = False
    for k, stake in enumerate(_STAKES):
        bets.log_wealths[q, k] += simd.total(vecmath.log(simd.fma(means, stake, 1 - stake)))
        has_won |= bets.log_wealths[q, k] >= bets.log_winning
    return has_won


@entry
def place_bets(bets: Bets, task: int) -> float:
    """Play a round for the screen's queries. Each leaves as soon as it is settled."""
    screen = bets.screen
    panels = bets.panels
    lanes = panels.shape[2]
    width = len(bets.centre)
    row = zeros(width, np.float64)
    tile = zeros((TAKEN + ROWS, width), np.float32)
    dots = zeros((TAKEN + ROWS, DRAWS), np.float32)
    playing = on_stack(TAKEN, np.int64)
    halves = on_stack(TAKEN, np.float64)
    while True:
        queries = take_queries(screen)
        if not len(queries):
            return 0.0
        count = 0
        for q in queries:
            copy_row(screen, q, row)
            playing[count], halves[count] = q, _place(bets, row, tile[count])
            count += halves[count] < FARTHEST
        first = 0
        while count and first < len(bets.slots):
            for lane in range(0, DRAWS, lanes):
                multiply(tile, count, panels[(first + lane) // lanes], dots, lane, DRAWS)
            for i in range(count - 1, -1, -1):
                if _bet(bets, playing[i], halves[i], dots[i], first):
                    screen.reached[playing[i]] = 1
                    count -= 1
                    playing[i], halves[i] = playing[count], halves[count]
                    for j in range(0, width, STEP):
                        simd.store(tile[i], j, simd.load(tile[count], j, STEP))
            first += DRAWS
