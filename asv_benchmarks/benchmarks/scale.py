"""Large sets, long streams and several workers."""

import time

import numpy as np

import dkde

from . import datasets
from .common import LONG, errors, only_when_long, seconds, tracks, warmed, workload


class TenMillion:
    """Growth from one to ten million points of 16 dimensions, at two bandwidths and so at two fixed densities."""

    params = ((0.3, 0.6), ("median density", "build seconds", "bytes a point", "batch us", "single us"))
    param_names = ("bandwidth", "figure")
    setup = only_when_long

    def setup_cache(self):
        if not LONG:
            return None
        rows = datasets.mixture(10_001_000, 16)
        return {
            (count, h): self._measure(rows[-count:], rows[:1000], h) for count in (10**6, 10**7) for h in self.params[0]
        }

    def _measure(self, points, queries, h):
        build = seconds(lambda: dkde.DynamicKDE(points, h, seed=0).query(queries[0]), 2)
        kde = dkde.DynamicKDE(points, h, seed=0)
        density, batch = np.median(kde.query(queries)), seconds(lambda: kde.query(queries), 8)
        single = seconds(lambda: list(map(kde.query, queries)), 3)
        figures = float(density), build, kde.nbytes / len(points), batch * 1e3, single * 1e3
        return dict(zip(self.params[1], figures, strict=True))

    def track_at_one_million(self, figures, h, figure):
        return figures[10**6, h][figure]

    def track_at_ten_million(self, figures, h, figure):
        return figures[10**7, h][figure]


def _drifting(rng, count, turnovers):
    """Return points whose centre moves and whose axes turn as a window turns over."""
    angle, points = turnovers / 2, rng.standard_normal((count, 8), np.float32) * 0.7 ** np.arange(8, dtype=np.float32)
    return points * np.float32(np.cos(angle)) + points[:, ::-1] * np.float32(np.sin(angle)) + np.float32(2 * turnovers)


class Drift:
    """A window that single inserts turn over five times."""

    params = (
        (100_000, 1_000_000),
        (
            "work over a fresh build",
            "largest over least memory",
            "median us",
            "99.9th percentile us",
            "worst us",
            "build us",
        ),
    )
    param_names = ("window", "figure")
    setup = only_when_long

    def setup_cache(self):
        return {window: self._measure(window) for window in self.params[0]} if LONG else None

    def _measure(self, window):
        rng, times, sizes = np.random.default_rng(0), [], []
        kde = warmed(dkde.DynamicKDE(_drifting(rng, window, 0), 0.2, window=window, seed=0), _drifting(rng, 200, 0))
        for step in range(500):
            points = _drifting(rng, window // 100, step / 100)
            times.append(np.array([seconds(lambda point=point: kde.insert(point)) for point in points]))
            sizes.append(kde.nbytes)
        points = kde.points()
        queries, fresh = points[:: window // 500] + np.float32(0.05), dkde.DynamicKDE(points, 0.2, seed=0)
        build = seconds(lambda: fresh.query(queries[0]))
        work = kde.explain(queries).points_touched.mean() / fresh.explain(queries).points_touched.mean()
        steps = np.quantile(np.concatenate(times)[window:], [0.5, 0.999, 1])  # the first turnover loads the routines
        return dict(zip(self.params[1], (work, max(sizes) / min(sizes), *steps * 1e6, build * 1e6), strict=True))

    def track_drift(self, figures, window, figure):
        return float(figures[window][figure])


class Soak:
    """Twenty million inserts into a drifting window of 200,000 points, with queries among them."""

    params = (
        "resident MB early",
        "resident MB late",
        "95th percentile error early",
        "95th percentile error late",
        "seconds",
    )
    param_names = ("figure",)
    setup = only_when_long

    def setup_cache(self):
        import psutil

        if not LONG:
            return None
        rng, window, memory, error, start = np.random.default_rng(0), 200_000, [], [], time.perf_counter()
        kde = dkde.DynamicKDE(_drifting(rng, window, 0), 0.2, window=window, seed=0)
        for step in range(10_000):
            points = _drifting(rng, 2000, step / 100)
            kde.logpdf(points[:20])
            kde.insert(points)
            if step % 200 == 199:
                error.append(errors(kde, _drifting(rng, 200, step / 100 - 0.5)))
                memory.append(psutil.Process().memory_info().rss / 1e6)
        figures = max(memory[:10]), max(memory[-10:]), np.quantile(error[:10], 0.95), np.quantile(error[-10:], 0.95)
        return dict(zip(self.params, (*figures, time.perf_counter() - start), strict=True))

    def track_soak(self, figures, figure):
        return float(figures[figure])


class Sharded:
    """Batches of 1,000 on patches: two workers with one thread each, over one process with two threads."""

    def setup(self):
        self.data = workload("patches")

    @tracks("ratio")
    def track_time_over_one_process(self):
        import numba
        from distributed import Client

        from dkde.distributed import ShardedKDE

        points, queries, h = self.data
        numba.set_num_threads(2)
        local = dkde.DynamicKDE(points, h, seed=0)
        with (
            Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client,
            ShardedKDE(client, points, h, seed=0) as sharded,
        ):
            rounds = [[seconds(lambda k=k: k.query(queries), 4) for k in (sharded, local)] for _ in range(4)]
        return float(np.divide(*np.min(rounds, axis=0)))
