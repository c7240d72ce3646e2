"""Grids, the automatic bandwidth and streams."""

import numpy as np

import dkde

from . import datasets
from .common import seconds, tracks, workload
from .scans import NumpyScan


class Grids:
    """Each time includes the build."""

    params = (1, 2, 3)
    param_names = ("dims",)
    number, repeat, rounds = 1, 3, 1

    def setup(self, dims):
        self.points = np.random.default_rng(0).standard_normal((1_000_000, dims))
        self.time_grid_of_a_million(dims)

    def time_grid_of_a_million(self, dims):
        dkde.DynamicKDE(self.points, 0.05 * dims).grid()

    @tracks("times faster")
    def track_speed_beside_kdepy(self, dims):
        from KDEpy import FFTKDE

        size = dkde.DynamicKDE(self.points, 0.05 * dims).grid().density.shape
        theirs = seconds(lambda: FFTKDE(bw=0.05 * dims).fit(self.points).evaluate(size), 3)
        return theirs / seconds(lambda: self.time_grid_of_a_million(dims), 3)

    def time_automatic_bandwidth(self, dims):
        dkde.select_bandwidth(self.points)


class Pictures:
    """Each time includes the build."""

    params = (100, 10_000, 1_000_000), (1, 2), ("plain", "weights", "bounds", "periodic", "matrix", "compact")
    param_names = ("points", "dims", "kind")
    number, repeat, rounds = 1, 5, 1

    def setup(self, count, dims, kind):
        rng, width = np.random.default_rng(0), 0.1 * count**-0.2
        self.points, box = rng.beta(2, 3, (count, dims)), [(0, 1)] * dims
        self.options = {"bandwidth": width} | {
            "plain": {},
            "weights": {"weights": rng.exponential(size=count)},
            "bounds": {"bounds": box},
            "periodic": {"bounds": box, "periodic": True},
            "matrix": {"bandwidth": width**2 * (np.eye(dims) + 1) / 2},
            "compact": {"bandwidth": 2 * width, "kernel": "epanechnikov"},
        }[kind]
        self.time_grid(count, dims, kind)

    def time_grid(self, count, dims, kind):
        dkde.DynamicKDE(self.points, **self.options).grid()


class Streams:
    params = (2, 8)
    param_names = ("dims",)
    number, repeat, rounds = 1, 3, 1

    def setup(self, dims):
        rows = datasets.mixture(120_000, dims)
        self.kde, self.rows = dkde.DynamicKDE(rows[:100_000], 0.3, window=100_000, seed=0), rows[100_000:]
        self.kde.score_and_insert(self.rows[:2000])
        self.kde.score_and_insert(self.rows[0])

    def time_batch_of_20_000(self, dims):
        self.kde.score_and_insert(self.rows)

    def time_1000_rows_with_decay(self, dims):
        for row in self.rows[:1000]:
            self.kde.decay(0.9999)
            self.kde.score_and_insert(row)


class Window:
    """Scoring each row of `flights` and adding it to a window of 100,000, beside one NumPy scan of the window."""

    params = ("in batches", "row by row")
    param_names = ("rows",)

    @tracks("times faster")
    def track_speed(self, rows):
        points, queries, bandwidth = workload("flights")
        scan = NumpyScan(points[:100_000], bandwidth)
        theirs = seconds(lambda: [scan.query(row) for row in queries[:100, None]], 3) / 100
        kde = dkde.DynamicKDE(points[:100_000], bandwidth, window=100_000, seed=0)
        ours = []
        for part in np.split(points[100_000:180_000], 4):  # the best of these leaves out loading
            calls = [part] if rows == "in batches" else part
            ours.append(seconds(lambda calls=calls: list(map(kde.score_and_insert, calls))) / len(part))
        return theirs / min(ours)
