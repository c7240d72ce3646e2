"""Sums with values, gradients and kernel regression."""

import numpy as np

import dkde

from . import datasets
from .common import seconds, tracks


def numpy_average(points, values, bandwidth, queries):
    """Return averages by two float32 matrix products for each block, with the exponential in place between them."""
    centre = points.mean(0)
    rows, asked = (((x - centre) / bandwidth).astype(np.float32) for x in (points, queries))
    rows = np.column_stack([rows, -0.5 * np.square(rows).sum(1), np.ones(len(rows), np.float32)])
    asked = np.column_stack([asked, np.ones(len(asked), np.float32), -0.5 * np.square(asked).sum(1)])
    carried = np.column_stack([np.ones(len(values)), values]).astype(np.float32)
    sums = np.zeros((len(asked), carried.shape[1]))
    for first in range(0, len(asked), 256):
        for start in range(0, len(rows), 1024):
            terms = asked[first : first + 256] @ rows[start : start + 1024].T
            np.exp(np.maximum(terms, -80, out=terms), out=terms)
            sums[first : first + 256] += terms @ carried[start : start + 1024]
    return sums[:, 1:] / sums[:, :1]


def blobs(count, dims):
    """Return points in eight clusters."""
    rng = np.random.default_rng(0)
    return rng.normal(0, 2, (8, dims))[rng.integers(8, size=count)] + rng.normal(0, 0.7, (count, dims))


class Particles:
    """One step in which every point has moved: a build, and a query at each point."""

    params = (1_000, 10_000, 50_000), (2, 8, 128), ("1 value", "16 values", "gradient")
    param_names = ("points", "dims", "job")
    number, repeat, rounds = 1, 3, 1

    def setup(self, count, dims, job):
        self.points, self.bandwidth = blobs(count, dims), 0.3 * dims**0.5
        columns = np.arange(1, 17 if job == "16 values" else 2)
        self.values = self.points if job == "gradient" else np.sin(self.points[:, :1] * columns)
        for _ in range(15 if count == 1_000 else 1):  # a small job that is repeated moves to compiled code
            self.time_step(count, dims, job)

    def time_step(self, count, dims, job):
        kde = dkde.DynamicKDE(self.points, self.bandwidth, seed=0)
        return kde.gradient(self.points) if job == "gradient" else kde.average(self.points, self.values)

    @tracks("times NumPy")
    def track_speed(self, count, dims, job):
        ours = seconds(lambda: self.time_step(count, dims, job), 3)
        theirs = seconds(lambda: numpy_average(self.points, self.values, self.bandwidth, self.points[:1000]), 3)
        return theirs * count / 1000 / ours


class ValueGrowth:
    """Four columns of values, with as many queries as points."""

    params = (100_000, 1_000_000)
    param_names = ("points",)
    number, repeat, rounds = 1, 3, 1

    def setup(self, count):
        self.points = blobs(count, 2)
        self.values = np.sin(self.points[:, :1] * np.arange(1, 5))
        self.kde = dkde.DynamicKDE(self.points, 0.3)
        self.time_kernel_sum(count)

    def time_kernel_sum(self, count):
        self.kde.kernel_sum(self.points, self.values)

    def peakmem_kernel_sum(self, count):
        self.kde.kernel_sum(self.points, self.values)

    def time_1000_new_weights(self, count):
        self.kde.update(np.arange(1000), weights=2.0)


class ExactGradients:
    """The kernels whose gradients are never sampled, on 20,000 points."""

    params = ("epanechnikov", "callable")
    param_names = ("kernel",)

    @tracks("times a query")
    def track_speed(self, kernel):
        points = blobs(20_000, 2)
        kde = dkde.DynamicKDE(points, 0.5, kernel=(lambda t: (1 + t * t) ** -2) if kernel == "callable" else kernel)
        kde.query(points)
        return seconds(lambda: kde.query(points[:2000]), 4) / seconds(lambda: kde.gradient(points[:2000]), 4)


class SharedBandwidth:
    number, repeat, rounds = 1, 3, 1

    def setup(self):
        self.points = datasets.mixture(50_000, 64)
        self.time_rule()

    def time_rule(self):
        dkde.select_bandwidth(self.points, "shared")


class Regression:
    """Fitting a noisy smooth function of two columns, and predicting at every row."""

    params = (500, 200_000)
    param_names = ("rows",)
    number, repeat, rounds = 1, 3, 1

    def setup(self, count):
        rng = np.random.default_rng(0)
        self.inputs = rng.uniform(-2, 2, (count, 2))
        self.truth = np.sin(2 * self.inputs[:, 0]) * self.inputs[:, 1]
        self.outputs = self.truth + rng.normal(0, 0.4, count)
        self.predictions = self.time_fit_and_predict(count)

    def time_fit_and_predict(self, count):
        return dkde.KernelRegressor().fit(self.inputs, self.outputs).predict(self.inputs)

    @tracks("squared error")
    def track_error(self, count):
        return float(np.mean((self.predictions - self.truth) ** 2))
