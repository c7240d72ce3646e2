"""The drop-ins beside the originals."""

import numpy as np
from scipy import stats
from sklearn import neighbors

import dkde

from .common import only_when_long, seconds, tracks, workload
from .values import blobs


class ExactDefaults:
    """Fit, then score 1,000 queries, with every argument at its default."""

    params = (("scipy", "sklearn"), (200, 100_000), (1, 2, 8, 64))
    param_names = ("original", "points", "dims")

    def setup(self, original, count, dims):
        if count > 200 and dims > 2:
            only_when_long()
        rows = np.random.default_rng(0).standard_normal((count + 1000, dims))
        self.points, self.queries = rows[1000:], rows[:1000]

    @tracks("times faster")
    def track_speedup(self, original, count, dims):
        def use(package):
            if original == "scipy":
                return package.gaussian_kde(self.points.T)(self.queries.T)
            return package.KernelDensity().fit(self.points).score_samples(self.queries)

        theirs = seconds(lambda: use(stats if original == "scipy" else neighbors), 20 if count == 200 else 1)
        return theirs / seconds(lambda: use(dkde), 20 if count == 200 else 4)


class Tolerant:
    """Time per query with rtol=0.1 on patches. scikit-learn is timed on 20 queries, and dkde on 1,000."""

    def setup(self):
        only_when_long()
        self.data = workload("patches")

    @tracks("times faster")
    def track_speedup(self):
        points, queries, h = self.data
        ours, theirs = (package.KernelDensity(bandwidth=h, rtol=0.1).fit(points) for package in (dkde, neighbors))
        return (
            seconds(lambda: theirs.score_samples(queries[:20])) * 50 / seconds(lambda: ours.score_samples(queries), 3)
        )


class OwnPoints:
    """``gaussian_kde(x)(x)`` on 200,000 points, as when colouring a scatter plot. SciPy answers 200, and is scaled."""

    params = (1, 2, 3)
    param_names = ("dims",)

    @tracks("times faster")
    def track_speedup(self, dims):
        points = blobs(200_000, dims).T
        theirs = 1000 * seconds(lambda: stats.gaussian_kde(points)(points[:, :200]), 2)
        return theirs / seconds(lambda: dkde.gaussian_kde(points)(points), 3)


class Seaborn:
    """seaborn's contours of the delays and air times of 50,000 flights, with and without `dkde.accel`."""

    timeout = 600

    @tracks("times faster")
    def track_speedup(self):
        import seaborn
        from matplotlib.figure import Figure

        delays, air_times = workload("flights").points[:50_000, 5:7].astype(float).T

        def draw():
            seaborn.kdeplot(x=delays, y=air_times, ax=Figure().gca())

        theirs = seconds(draw)
        dkde.warmup(progress=False)  # or SciPy would answer while dkde compiled
        with dkde.accel.enabled():
            return theirs / seconds(draw, 3)


class Haversine:
    """Time per query on 200,000 places, under a bandwidth of 30 km. scikit-learn answers 200, and dkde 20,000."""

    @tracks("times faster")
    def track_speedup(self):
        places = np.radians(blobs(200_000, 2) * 4)
        ours, theirs = (
            package.KernelDensity(bandwidth=30 / 6371, metric="haversine").fit(places) for package in (dkde, neighbors)
        )
        slow = 100 * seconds(lambda: theirs.score_samples(places[:200]), 2)
        return slow / seconds(lambda: ours.score_samples(places[:20_000]), 3)
