"""Building, querying and updating, for each method and each robust strategy."""

import os
import subprocess
import sys
import tempfile

import numpy as np

import dkde

from . import datasets
from .common import errors, only_when_long, seconds, tracks, warmed, workload
from .scans import NumpyScan


class Methods:
    params = (("mixture", "patches"), ("auto", "lsh", "scan", "resample"))
    param_names = ("data", "method")
    number, repeat, rounds = 1, 3, 1

    def setup(self, data, method):
        self.points, self.queries, self.bandwidth = workload(data)
        self.kde, self.ids = warmed(self.build(method), self.queries), np.arange(1000) * 7

    def build(self, method):
        if method == "resample":
            return dkde.RobustKDE(self.points, self.bandwidth, seed=0)
        return dkde.DynamicKDE(self.points, self.bandwidth, method=method, seed=0)

    def time_build(self, data, method):
        self.build(method).query(self.queries[0])

    def time_batch_of_1000(self, data, method):
        self.kde.query(self.queries)

    def time_100_single_queries(self, data, method):
        list(map(self.kde.query, self.queries[:100]))

    def time_1000_single_updates(self, data, method):
        list(map(self.kde.update, self.ids.tolist(), self.queries))

    def time_bulk_update_of_1000(self, data, method):
        self.kde.update(self.ids, self.queries)

    def time_mixed_stream_of_100(self, data, method):
        for point in self.queries[:100]:
            self.kde.logpdf(point)
            self.kde.delete(self.kde.insert(point))

    def peakmem_batch(self, data, method):
        self.kde.query(self.queries)

    @tracks("relative error")
    def track_95th_percentile_error(self, data, method):
        return float(np.quantile(errors(self.kde, self.queries[:200]), 0.95))


class SingleQueries:
    """Queries one at a time, beside a NumPy scan. compare.py measures batches."""

    params = tuple(datasets.BANDWIDTHS)
    param_names = ("data",)
    setup = only_when_long

    @tracks("times faster")
    def track_speed(self, data):
        points, queries, bandwidth = workload(data)
        kde, scan = warmed(dkde.DynamicKDE(points, bandwidth, seed=0), queries), NumpyScan(points, bandwidth)
        ours = seconds(lambda: list(map(kde.query, queries[200:500])), 3) / 300
        return seconds(lambda: list(map(scan.query, queries[:20, None])), 3) / 20 / ours


class Strategies:
    """The median uses the number of copies that its proof needs."""

    params = ("plain", "resample", "median", "scan")
    param_names = ("strategy",)
    number, repeat, rounds = 1, 3, 1

    def setup(self, strategy):
        rows = workload("mixture")
        options = {"min_density": 1e-3, "method": "scan" if strategy == "scan" else "cells", "seed": 0}
        robust = {"strategy": strategy} if strategy in ("resample", "median") else {}
        self.queries = rows.queries[:, :2]
        self.kde = warmed(
            (dkde.RobustKDE if robust else dkde.DynamicKDE)(rows.points[:, :2], 0.3, **options, **robust), self.queries
        )

    def time_batch_of_1000(self, strategy):
        self.kde.query(self.queries)

    @tracks("bytes")
    def track_memory(self, strategy):
        return self.kde.nbytes


_FIRST_JOBS = {
    "500 points": "dkde.DynamicKDE(x[:500, :2]).pdf(x[:500, :2])",
    "200,000 in 2-d": "dkde.DynamicKDE(x[:, :2]).pdf(x[:10_000, :2])",
    "200,000 in 8-d": "dkde.DynamicKDE(x).pdf(x[:10_000])",
    "warmup": "dkde.warmup(progress=False)",
}


def _run(job, **environment):
    script = f"import dkde, numpy; x = numpy.random.default_rng(0).standard_normal((200_000, 8)); {job}"
    return seconds(lambda: subprocess.run([sys.executable, "-c", script], env=os.environ | environment, check=True))


class Startup:
    """Whole processes, each of which imports dkde and does one job."""

    params = tuple(_FIRST_JOBS)
    param_names = ("job",)

    @tracks("seconds")
    def track_first_run(self, job):
        with tempfile.TemporaryDirectory() as cache:
            return _run(_FIRST_JOBS[job], NUMBA_CACHE_DIR=cache, DKDE_ONLY_CACHE_DIR="1")

    @tracks("seconds")
    def track_later_run(self, job):
        return min(_run(_FIRST_JOBS[job]) for _ in range(3))
