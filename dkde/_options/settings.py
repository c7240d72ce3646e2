"""Accuracy settings, and the constants that the guarantee needs. docs/method.md has the proof."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .._engine.store import MAX_POINTS
from .checks import as_count, as_number

# For sums that dkde asks for itself, where the user gives no `delta`.
USUAL_DELTA = 0.05
# Below this `eps` the sample would be every point, so the sum is taken exactly.
_EXACT_BELOW = 1e-4
# The share of `eps` that pays for missed collisions. A larger sample costs `lsh` less than a shorter key.
_MISS_EPS = 0.25
# The same share of `delta`.
_MISS_DELTA = 0.5
# With values, this share of `eps` is left for sampling once missed collisions are paid for,
_VALUE_EPS = 0.6
# as long as `eps` is at most this.
_MOST_MISSING_EPS = 0.25
# Sums that are added up get this share of the floor between them. It costs a sample about twice this share of its size.
_ADDED_FLOOR = 1 / 32
# The sample test takes at most this share of `delta`. It can be wrong about a density that is far under its goal,
# which a search almost never is, and the test's work grows only with the log of this.
_SCREEN_DELTA = 0.01


def _overshoot_rate(eps: float) -> float:
    """Return a, for which a sample with a quota of m is too high by `eps` with a probability of at most exp(-a * m)."""
    return math.log1p(eps) - eps / (1 + eps)


def _undershoot_rate(eps: float) -> float:
    """Return b, for which a sample with a quota of m is too low by `eps` with a probability of at most exp(-b * m)."""
    return eps + (1 - eps) * math.log1p(-eps)


@dataclass(frozen=True)
class Settings:
    """The arguments that are neither data nor kernel, checked."""

    eps: float
    delta: float
    min_density: float
    method: str  # checked by `as_method`, which knows the methods
    window: int | None

    def __post_init__(self) -> None:
        checked = {
            "eps": as_number(self.eps, "eps", 0, 1),
            "delta": as_number(self.delta, "delta", 0, 1, allow_low=False),
            "min_density": as_number(self.min_density, "min_density", 0, math.nextafter(1, 2)),
            "window": None if self.window is None else as_count(self.window, "window", 1, MAX_POINTS),
        }
        self.__dict__.update(checked)

    @property
    def exact(self) -> bool:
        return self.eps < _EXACT_BELOW

    @property
    def effective_eps(self) -> float:
        """The relative error of the answers, which is 0 if they are exact."""
        return 0.0 if self.exact else self.eps

    @property
    def log_min_density(self) -> float:
        return math.log(self.min_density) if self.min_density else -math.inf

    @property
    def log_miss(self) -> float:
        """Log of the probability with which hash tables may miss any one point."""
        return math.log(_MISS_EPS * self.eps * _MISS_DELTA) + math.log(self.delta)

    @property
    def log_screen_delta(self) -> float:
        """Log of the probability with which the sample test may wrongly find that a sum reaches a goal.

        A sum under its goal cannot be misjudged by an estimate that is too low, so that part of `delta` is free.
        """
        return min(-_undershoot_rate(self.eps) * self.quota(), math.log(_SCREEN_DELTA) + math.log(self.delta))

    def for_added_sums(self) -> Settings:
        """Return the settings for sums that are added up, and whose floors add up to the floor of the total.

        One sum may use up its floor while another uses up its relative error, so together they err by up to
        ``eps * (sum + floor)``. Under the returned settings that is at most this `eps` times the larger of the two.
        """
        if not self.min_density:
            return self
        return replace(self, eps=self.eps / (1 + _ADDED_FLOOR), min_density=self.min_density * _ADDED_FLOOR)

    def quota(self, misses: bool = False) -> float:
        """Return the ratio of the estimate to the threshold at which a search stops."""
        eps = self.eps
        low_eps = self.eps * (1 - _MISS_EPS * misses)
        log_delta = math.log(self.delta) + math.log1p(-_MISS_DELTA * misses)
        slow, fast = sorted((_overshoot_rate(eps), _undershoot_rate(low_eps)))
        # Solve exp(-slow * m) + exp(-fast * m) = delta. The steps alternate around the root and end above it.
        quota = -log_delta / slow
        for _ in range(9):
            quota = (math.log1p(math.exp((slow - fast) * quota)) - log_delta) / slow
        return max(quota, 1 / eps)

    def value_quota(self, misses: bool = False) -> float | None:
        """Return the quota for sums with values of either sign, or None if no quota is known to suffice."""
        if misses and self.eps > _MOST_MISSING_EPS:
            return None
        eps = self.eps * (_VALUE_EPS if misses else 1)
        ways_to_fail = 4 / (1 - _MISS_DELTA) if misses else 3
        return (math.log(ways_to_fail) - math.log(self.delta)) / _overshoot_rate(eps)
