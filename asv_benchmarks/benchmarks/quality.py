"""How good the answers are: densities beside the truth, and outlier scores beside labels."""

import numpy as np
from scipy import signal
from sklearn import datasets as bundled
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

import dkde

from .common import seconds, tracks, workload
from .distributions import DISTRIBUTIONS

DETECTORS = ("dkde", "isolation forest", "five neighbours")
# Data sets that install with scikit-learn, and the class of each that is thinned out to be the outliers.
TABLES = {
    "wine": (bundled.load_wine, 0),
    "cancer": (bundled.load_breast_cancer, 0),
    "digits": (bundled.load_digits, 4),
    "iris": (bundled.load_iris, 2),
}


class Densities:
    params = ("2-d banana", "2-d tilted", "2-d skewed"), (1000, 100_000), ("AdaptiveKDE", "auto")
    param_names = ("distribution", "points", "estimator")
    number, repeat, rounds = 1, 1, 1

    def setup(self, distribution, count, estimator):
        self.points = DISTRIBUTIONS[distribution].draw(count, 0)
        self.fit = dkde.AdaptiveKDE if estimator == "AdaptiveKDE" else lambda points: dkde.DynamicKDE(points, "auto")
        self.axes, self.values = self.fit(self.points).grid()

    def time_fit_and_grid(self, distribution, count, estimator):
        self.fit(self.points).grid()

    @tracks("integrated squared error")
    def track_error(self, distribution, count, estimator):
        return DISTRIBUTIONS[distribution].squared_error(self.axes, self.values)


def _heaped(rng, count):
    steps = rng.choice([1, 5, 10], count, p=[0.5, 0.3, 0.2])
    return np.round(rng.gamma(6, 7, count) / steps) * steps


# Each has one hump. The chain has an autocorrelation time of 200 steps.
HUMPS = {
    "skewed": lambda rng, count: rng.lognormal(0, 0.9, count),
    "heaped": _heaped,
    "chain": lambda rng, count: signal.lfilter([1], [1, -0.99], rng.normal(size=count + 1000))[1000:],
    "hard edges": lambda rng, count: rng.random(count),
}


class FalsePeaks:
    """The peaks that stand out by a hundredth of the highest, as a mean of ten samples of 5,000 values."""

    params = list(HUMPS), ("AdaptiveKDE", "auto", "scott")
    param_names = ("data", "estimator")

    @tracks("peaks")
    def track_peaks(self, data, estimator):
        counts = []
        for rng in map(np.random.default_rng, range(10)):
            values = HUMPS[data](rng, 5000)
            kde = dkde.AdaptiveKDE(values) if estimator == "AdaptiveKDE" else dkde.DynamicKDE(values, estimator)
            curve = kde.grid().density
            counts.append(len(signal.find_peaks(np.r_[0, curve, 0], prominence=0.01 * curve.max())[0]))
        return float(np.mean(counts))


def detector_scores(detector, fitted, asked):
    """Return scores that are higher for odder rows. With no rows `asked`, the fitted ones are scored."""
    rows = fitted if asked is None else asked
    if detector == "dkde":
        return -dkde.OutlierDetector(novelty=asked is not None, random_state=0).fit(fitted).score_samples(rows)
    if detector == "isolation forest":
        return -IsolationForest(random_state=0).fit(fitted).score_samples(rows)
    scale = StandardScaler().fit(fitted).transform
    return (
        NearestNeighbors(n_neighbors=5)
        .fit(scale(fitted))
        .kneighbors(None if asked is None else scale(asked))[0]
        .mean(1)
    )


class Outliers:
    """Five samples, each with 5% as many outliers as normal rows. "clean" fits half of the normal rows."""

    params = list(TABLES), ("mixed", "clean"), DETECTORS
    param_names = ("table", "mode", "detector")

    @tracks("ROC-AUC")
    def track_area(self, table, mode, detector):
        load, odd_class = TABLES[table]
        rows, classes = load(return_X_y=True)
        areas = []
        for rng in map(np.random.default_rng, range(5)):
            normal = rng.permutation(rows[classes != odd_class])
            odd = rng.permutation(rows[classes == odd_class])[: len(normal) // 20]
            scored = np.vstack([normal if mode == "mixed" else normal[1::2], odd])
            fitted, asked = (scored, None) if mode == "mixed" else (normal[::2], scored)
            scores = detector_scores(detector, fitted, asked)
            areas.append(roc_auc_score(np.arange(len(scored)) >= len(scored) - len(odd), scores))
        return float(np.mean(areas))


class OutlierSpeed:
    """Normal columns, complete or with a tenth of the cells missing."""

    params = [(100_000, 3), (100_000, 30), (1_000_000, 3), (1_000_000, 30), (100, 5000)], (0, 0.1)
    param_names = ("shape", "missing")
    number, repeat, rounds = 1, 1, 1

    def setup(self, shape, missing):
        rng = np.random.default_rng(0)
        self.rows = np.where(rng.random(shape) < missing, np.nan, rng.standard_normal(shape))
        dkde.outlier_scores(self.rows[:20_000])

    def time_scores(self, shape, missing):
        dkde.outlier_scores(self.rows)


class OutlierCalls:
    """The detector on `flights`."""

    timeout = 300

    def setup(self):
        self.rows = workload("flights").points

    @tracks("times faster")
    def track_speed_beside_the_forest(self):
        ours = seconds(lambda: dkde.outlier_scores(self.rows), 3)
        return seconds(lambda: detector_scores("isolation forest", self.rows, None), 2) / ours

    @tracks("milliseconds")
    def track_one_new_row(self):
        detector = dkde.OutlierDetector().fit(self.rows[:10_000])
        return seconds(lambda: [detector.predict(row) for row in self.rows[-1000:, None]], 3)


class BlendQueries:
    """`AdaptiveKDE.logpdf` at 60,000 draws from a fixed bandwidth's estimate, on the last columns of `flights`."""

    params = (2, 8)
    param_names = ("dims",)
    number, repeat, rounds, timeout = 1, 3, 1, 300

    def setup(self, dims):
        points = workload("flights").points[:, -dims:]
        self.fixed, self.blend = dkde.DynamicKDE(points, "auto", seed=0), dkde.AdaptiveKDE(points, seed=0)
        self.queries = self.fixed.sample(60_000, seed=0)
        self.time_logpdf(dims)

    def time_logpdf(self, dims):
        self.blend.logpdf(self.queries)

    @tracks("times DynamicKDE's time")
    def track_cost(self, dims):
        return seconds(lambda: self.time_logpdf(dims), 2) / seconds(lambda: self.fixed.logpdf(self.queries), 4)
