"""Choosing a width for each column by leave-one-out error.

A column is *local* if the kernel reads it, *flat* if it has only a slope, or *unused*. The search moves one column at a
time, among those kinds and along its width. It starts on a few of the rows, and goes on with more while a trial is
cheap enough. A *setting* has the log2 of each width, in spreads.
"""

from __future__ import annotations

import math

import numpy as np

from .._methods import costs
from .._options.checks import warn
from .._options.settings import USUAL_DELTA, Settings
from .local import FLAT, UNUSED, LocalFit, Smoother
from .rows import Rows, Scales

_FLAT = math.log2(FLAT)
_UNUSED = math.log2(UNUSED)
# The widest setting of a local column. Beyond it, a column is as good as flat.
_WIDEST = 4.0
# The narrowest, which only data without noise reaches.
_NARROWEST = -40.0
# The narrowest first trial of a column spans this share of its distinct values,
_SHARE_OF_LEVELS = 1 / 128
# or this share of one gap between them, which keeps them apart.
_SHARE_OF_GAP = 0.3
# Rows of the first stage.
_FIRST_ROWS = 1000
# Each later stage has up to this many times as many.
_GROWTH = 6
# The counted work of a trial in the last stage is a tenth of that of predicting every row, within these limits.
_TRIAL_WORK = 4e7, 1e8
# A setting that would take over this many times the upper limit is not tried.
_OVERRUN = 3
# From this many rows on, a lattice is faster than a scan for up to three local columns.
_LATTICE_ROWS = 2500
# A slope, and a place in the kernel, must each lower the sum of squared errors by this many times their mean. Chance
# alone seldom does that.
_PENALTY = 2.0
# From this many rows on, a fourth local column makes predictions many times slower, since no lattice serves it.
_MANY_ROWS = 30_000
# There, it and each further one must also lower the error by this share.
_SLOWNESS_PENALTY = 0.02
# Errors below this share of the outputs' variance count as none.
_LEAST_ERROR = 1e-14
# The most passes over the columns in the first stage, and in each later one.
_PASSES = 4, 2
# A pass that lowers the error by less than this share is a stage's last.
_LEAST_GAIN = 1e-3
# A stage starts no further pass once its trials have come to this much counted work.
_STAGE_WORK = 1e10
# The search starts with at most this many columns: those that best explain the outputs one at a time.
_MOST_AT_START = 16
# It tries at most this many, in that order,
_MOST_TRIED = 100
# and uses at most this many, since the moments grow with their square.
_MOST_USED = 32


def _has_lattice(smoother: Smoother, count: int) -> bool:
    """Tell whether a trial on so many rows is faster by a lattice than by a scan."""
    return len(smoother.local) <= 3 and count >= _LATTICE_ROWS


def _trial_work(smoother: Smoother, count: int) -> float:
    """Return about the counted work of predicting each of so many rows from the others."""
    dims = max(len(smoother.local), 1)
    moments = smoother.moment_count
    if _has_lattice(smoother, count):
        nodes = 18**dims
        return 2 * count * (costs.stencil(nodes) + moments * costs.stencil_column(nodes))
    return count * count * costs.float64_mean_pair(dims, moments)


class _Search:
    """The best setting so far on some observations."""

    def __init__(self, observed: Rows, count: int, scales: Scales, degree: int, setting: np.ndarray) -> None:
        """It uses the first `count` observations."""
        self._observed = observed.take(slice(count))
        self._scales = scales
        self._degree = degree
        self._slowness_penalty = _SLOWNESS_PENALTY * (len(observed.weights) >= _MANY_ROWS)
        self._work = 0.0
        self._scores: dict[bytes, float] = {}
        self.count = count
        self.setting = setting

    def smoother(self, setting: np.ndarray) -> Smoother:
        with np.errstate(over="ignore"):
            return Smoother(self._scales.spreads * 2.0**setting, self._degree, self._scales)

    def score(self, setting: np.ndarray) -> float:
        """Return the log of the leave-one-out error, plus the penalties. Lower is better."""
        key = setting.tobytes()
        if key not in self._scores:
            smoother = self.smoother(setting)
            work = _trial_work(smoother, self.count)
            is_costly = self.count > _FIRST_ROWS and work > _OVERRUN * _TRIAL_WORK[1]
            if is_costly or np.count_nonzero(setting < _UNUSED) > _MOST_USED:
                return math.inf
            self._work += work
            penalties = _PENALTY * (len(smoother.local) + len(smoother.sloped)) / self.count
            penalties += self._slowness_penalty * max(len(smoother.local) - 3, 0)
            self._scores[key] = math.log(self._error(smoother) + _LEAST_ERROR) + penalties
        return self._scores[key]

    def _error(self, smoother: Smoother) -> float:
        inputs, outputs, weights = self._observed
        settings = Settings(0.02, USUAL_DELTA, 0.0, "auto" if _has_lattice(smoother, self.count) else "scan", None)
        fit = LocalFit(self._observed, smoother.with_trend(self._observed), settings, 1, self.count)
        fit.density.planner.expect_many()
        errors = (fit.leave_one_out(inputs) - outputs) / self._scales.output_spreads
        return float(np.average(np.square(errors).mean(1), weights=weights))

    def take_best(self, columns: np.ndarray | int, values: list[float]) -> None:
        """Try setting some columns to each value, and keep the best, unless the present setting is as good."""
        trials = np.tile(self.setting, (len(values) + 1, 1))
        for trial, value in zip(trials[1:], values, strict=True):
            trial[columns] = value
        self.setting = min(trials, key=self.score)

    def slide(self, columns: np.ndarray | int, step: float) -> None:
        """Move some local columns together: by steps while that gains, and then to the low point of a parabola."""
        start = self.setting

        def moved(steps: float) -> np.ndarray:
            setting = start.copy()
            setting[columns] = np.clip(start[columns] + steps * step, _NARROWEST, _WIDEST)
            return setting

        at = 0
        while True:  # the score falls at each step, and stops changing at the limits of a width
            below, here, above = (self.score(moved(at + offset)) for offset in (-1, 0, 1))
            if not min(below, above) < here - 0.01 / self.count:
                break
            at += 1 if above <= below else -1
        bend = below + above - 2 * here
        vertex = at + (below - above) / (2 * bend) if 1e-9 < bend < math.inf else at
        self.setting = min(moved(at), moved(round(vertex, 2)), key=self.score)

    def _far_trials(self, column: int) -> list[float]:
        """Return widths to try for a column, from its spread down to a few gaps between its values."""
        levels = np.unique(self._observed.inputs[:, column])
        if self.count > _FIRST_ROWS or len(levels) < 2:
            return [-1.0]
        narrowest = float(np.median(np.diff(levels))) * max(_SHARE_OF_LEVELS * len(levels), _SHARE_OF_GAP)
        lowest = float(np.clip(math.log2(narrowest / self._scales.spreads[column] + 1e-300), _NARROWEST, -1))
        return np.linspace(0, lowest, min(math.ceil(-lowest / 2), 6) + 1).round(1).tolist()

    def improve(self, columns: np.ndarray, passes: int, step: float) -> None:
        """Pass over some columns, trying each as every kind, until a pass changes little."""
        simpler = [_UNUSED, _FLAT] if self._degree else [_UNUSED]
        for number in range(passes):
            before = self.score(self.setting)
            for j in columns.tolist():
                is_far_trial_due = self.setting[j] > _WIDEST or (number == 0 and self.count <= _FIRST_ROWS)
                self.take_best(j, simpler + self._far_trials(j) if is_far_trial_due else simpler)
                if self.setting[j] <= _WIDEST:
                    self.slide(j, step)
                    self.take_best(j, simpler)
            local = np.flatnonzero(self.setting <= _WIDEST)
            if len(local) > 1:
                self.slide(local, step)
            gain = before - self.score(self.setting)
            if self._work > _STAGE_WORK or not gain > max(_PENALTY / self.count, _LEAST_GAIN):
                break


def _by_promise(observed: Rows, scales: Scales) -> np.ndarray:
    """Return the columns that vary. First come those whose ranks explain most of the outputs, by a line or by bins."""
    varying = np.flatnonzero((observed.inputs != observed.inputs[0]).any(0))
    inputs, outputs, _ = observed.take(slice(20 * _FIRST_ROWS))
    count = len(inputs)
    outputs = (outputs - scales.output_centres) / scales.output_spreads
    outputs -= outputs.mean(0)
    bins = min(16, math.isqrt(count))
    gains = []
    for j in varying:
        ranks = np.sort(inputs[:, j]).searchsorted(inputs[:, j])
        places = ranks * bins // count
        sizes = np.bincount(places).clip(1)
        by_bins = sum(np.square(np.bincount(places, output)) @ (1 / sizes) for output in outputs.T)
        centred = ranks - ranks.mean()
        by_line = np.square(centred @ outputs).sum() / max(centred @ centred, 1e-300)
        gains.append(max(by_line, by_bins - (bins - 2) * np.square(outputs).sum() / count))  # less what chance adds
    return varying[np.argsort(np.negative(gains).round(6), kind="stable")]


def _carried(setting: np.ndarray, growth: float) -> np.ndarray:
    """Narrow the local columns for so many times as many rows, at the rate that is best for a smooth function."""
    is_local = setting <= _WIDEST
    return np.where(is_local, setting - math.log2(growth) / (is_local.sum() + 4), setting)


def choose_widths(observed: Rows, scales: Scales, degree: int) -> np.ndarray:
    """Return a width for each column of some shuffled observations."""
    total = len(observed.weights)
    setting = np.full(len(scales.spreads), _UNUSED)
    columns = _by_promise(observed, scales)[:_MOST_TRIED]
    first = columns[:_MOST_AT_START]
    setting[first] = 0.0
    search = _Search(observed, min(total, _FIRST_ROWS), scales, degree, setting)
    if total < 3 or not len(columns):  # no setting could be told from another
        return search.smoother(setting).widths
    finest = -math.log2(search.count)  # about the gap between neighbours in one column
    search.take_best(first, np.arange(1.5, finest / len(first) - 1, -1.5).tolist())
    search.improve(columns, _PASSES[0], 0.7)
    while search.count < total:
        smoother = search.smoother(search.setting)
        most_work = float(np.clip(_trial_work(smoother, total) / 10, *_TRIAL_WORK))
        count = min(total, _GROWTH * search.count)
        while count > search.count and _trial_work(smoother, count) > most_work:
            count = count * 9 // 10
        if count < min(total, 2 * search.count):
            break
        setting = _carried(search.setting, count / search.count)
        search = _Search(observed, count, scales, degree, setting)
        search.improve(columns[:_MOST_USED], _PASSES[1], 0.5)
    if np.count_nonzero(search.setting < _UNUSED) == _MOST_USED < len(columns):
        warn(
            f"bandwidth='cv' has used {_MOST_USED} of the {len(setting)} columns, which is its limit, and others may "
            "matter too; give a numeric bandwidth to use them all"
        )
    return search.smoother(_carried(search.setting, total / search.count)).widths
