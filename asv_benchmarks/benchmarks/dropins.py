"""The drop-ins beside the originals."""

import numpy as np

import dkde

from .common import only_when_long, seconds, tracks, workload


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
        from scipy import stats
        from sklearn import neighbors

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
        from sklearn import neighbors

        points, queries, h = self.data
        ours, theirs = (package.KernelDensity(bandwidth=h, rtol=0.1).fit(points) for package in (dkde, neighbors))
        return (
            seconds(lambda: theirs.score_samples(queries[:20])) * 50 / seconds(lambda: ours.score_samples(queries), 3)
        )
