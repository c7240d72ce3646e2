"""Loops that query and change an estimator from Numba code."""

import time

import numba
import numpy as np

import dkde
from dkde import jit

from .common import seconds, tracks

BANDWIDTHS = {2: 0.1, 6: 0.3}


@numba.njit
def walk(handle, here, kicks):
    """Move a walker that is pushed away from where it has been: an insert and a gradient at each step."""
    for kick in kicks:
        jit.insert(handle, here)
        here[:] = 0.98 * here + kick - 0.002 * jit.gradient(handle, here)


@numba.njit(fastmath=True)
def walk_by_scans(kicks, bandwidth):
    steps, dims = kicks.shape
    visited = np.empty((steps, dims))
    here = np.zeros(dims)
    for step in range(steps):
        visited[step] = here
        total = 0.0
        pull = np.zeros(dims)
        for i in range(step + 1):
            square = 0.0
            for j in range(dims):
                square += (visited[i, j] - here[j]) ** 2
            term = np.exp(square * (-0.5 / bandwidth**2))
            total += term
            for j in range(dims):
                pull[j] += term * (visited[i, j] - here[j])
        here = 0.98 * here + kicks[step] - 0.002 * pull / (total * bandwidth**2)
    return here


def walk_from_python(kde, kicks):
    here = np.zeros(kde.dims)
    for kick in kicks:
        kde.insert(here)
        here = 0.98 * here + kick - 0.002 * kde.gradient(here)


def new_kicks(steps, dims):
    return np.random.default_rng(0).normal(0, 0.2, (steps, dims))


def empty(dims, **options):
    return dkde.RobustKDE(np.empty((0, dims)), BANDWIDTHS[dims], **options)


def compiled_seconds(kicks, **options):
    """Return the time of a walk from an empty estimator, once a first walk has loaded its routines."""
    dims = kicks.shape[1]
    walk(empty(dims, **options).handle(), np.zeros(dims), kicks[:30_000])
    return seconds(lambda: walk(empty(dims, **options).handle(), np.zeros(dims), kicks), 2)


class Walk:
    """100,000 steps from an empty estimator."""

    params = tuple(BANDWIDTHS)
    param_names = ("dims",)
    timeout = 300

    @tracks("times a Numba scan")
    def track_against_scans(self, dims):
        """The scans take a fifth of the steps, and their time grows with the square."""
        kicks = new_kicks(100_000, dims)
        walk_by_scans(kicks[:9], 1.0)
        return 25 * seconds(lambda: walk_by_scans(kicks[:20_000], BANDWIDTHS[dims]), 1) / compiled_seconds(kicks)

    @tracks("times the same loop in Python")
    def track_against_python(self, dims):
        kicks = new_kicks(100_000, dims)
        walk_from_python(empty(dims), kicks[:20_000])
        return seconds(lambda: walk_from_python(empty(dims), kicks), 1) / compiled_seconds(kicks)


class LongWalk:
    """A walk in two dimensions, from an empty estimator."""

    params = (10_000, 100_000, 1_000_000), ("plane", "torus", "window")
    param_names = ("steps", "kind")
    timeout = 300

    def setup(self, steps, kind):
        self.kicks = new_kicks(steps, 2)
        torus = {"bounds": [(-np.pi, np.pi)] * 2, "periodic": True}
        self.options = {"plane": {}, "torus": torus, "window": {"window": steps // 10}}[kind]

    @tracks("microseconds")
    def track_mean_step(self, steps, kind):
        return 1e6 * compiled_seconds(self.kicks, **self.options) / steps

    @tracks("milliseconds")
    def track_slowest_step(self, steps, kind):
        here = np.zeros(2)
        walk(empty(2, **self.options).handle(), here, self.kicks[:30_000])
        handle = empty(2, **self.options).handle()
        slowest = 0.0
        for kick in self.kicks[:, None]:
            start = time.perf_counter()
            walk(handle, here, kick)
            slowest = max(slowest, time.perf_counter() - start)
        return 1e3 * slowest
