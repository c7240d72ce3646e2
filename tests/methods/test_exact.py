"""Exact answers, normalisation, and input at the edges of float64."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import dkde
import naive
from helpers import log_query

COVARIANCE = np.array([[1.0, 0.6, 0.0], [0.6, 0.8, -0.1], [0.0, -0.1, 2.0]])
CALLABLES = {
    "cauchy": lambda t: 1 / (1 + t**2) ** 3,
    "gaussian": lambda t: np.exp(-(t**2) / 2),
    "triweight": lambda t: np.maximum(1 - t**2, 0) ** 3,
    "steps": lambda t: np.where(t < 0.7, 1.0, np.where(t < 1.9, 0.25, 0.0)),
    "cusp": lambda t: np.exp(-np.sqrt(t)),
    "matern": lambda t: (1 + t + t**2 / 3) * np.exp(-t),
    "triangle": lambda t: np.clip(1 - t / 2, 0, None),
}


def both_ways(kde, queries):
    return kde.logpdf(queries), np.array([kde.logpdf(query) for query in queries])


@pytest.mark.parametrize("kernel", naive.KERNELS)
@pytest.mark.parametrize("bandwidth", [1.3, np.array([0.7, 2.0, 1.1]), COVARIANCE], ids=["scalar", "vector", "matrix"])
@pytest.mark.parametrize("method", ["scan", "cells"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_eps_zero_is_exact(kernel, bandwidth, method, dtype, rng):
    points, weights = (rng.standard_normal((3000, 3)) * 3 + 1000).astype(dtype), rng.exponential(size=3000)
    queries = rng.standard_normal((40, 3)) * np.geomspace(1, 100, 40)[:, None] + 1000
    kde = dkde.DynamicKDE(points, bandwidth, kernel=kernel, eps=0, weights=weights, method=method)
    for answers in both_ways(kde, queries):
        np.testing.assert_allclose(answers, naive.logpdf(points, queries, bandwidth, kernel, weights), 1e-14, 1e-10)


@pytest.mark.parametrize("dims", [1, 2, 7, 8, 9, 16, 17, 33, 130, 700])
@pytest.mark.parametrize("method", ["scan", "cells", "lsh"])
def test_every_width_of_row(dims, method, rng):
    points, h = rng.standard_normal((301, dims), np.float32), 0.4 * dims**0.5
    queries = rng.standard_normal((71, dims), np.float32)
    kde, truth = dkde.DynamicKDE(points, h, eps=0.01, method=method, seed=0), naive.query(points, queries, h)
    np.testing.assert_allclose(kde.query(queries), truth, 2e-4)
    np.testing.assert_allclose([kde.query(q[0] if dims == 1 else q) for q in queries], truth, 2e-4)


@pytest.mark.parametrize("name", CALLABLES)
def test_callable_kernels(name, rng):
    kernel, points, queries = CALLABLES[name], rng.standard_normal((8000, 2)), rng.standard_normal((60, 2)) * 2
    truth = naive.query(points, queries, 0.6, kernel)
    np.testing.assert_allclose(dkde.DynamicKDE(points, 0.6, kernel=kernel, eps=0).query(queries), truth, 1e-10)
    for method in "cells", "lsh":
        np.testing.assert_allclose(
            dkde.DynamicKDE(points, 0.6, kernel=kernel, method=method, seed=0).query(queries), truth, 0.12
        )


@pytest.mark.parametrize("kernel", [*naive.KERNELS, CALLABLES["matern"], CALLABLES["triweight"], CALLABLES["steps"]])
@pytest.mark.parametrize("dims", range(1, 9))
def test_density_integrates_to_one(kernel, dims):
    kde, axis = dkde.DynamicKDE(np.zeros((1, dims)), 0.5, kernel=kernel), np.eye(dims)[:1]
    area = 2 * math.pi ** (dims / 2) / math.gamma(dims / 2)
    integral = quad(lambda r: kde.pdf(r * axis)[0] * area * r ** (dims - 1), 0, 40, points=[0.35, 0.5, 0.95, 5])[0]
    assert integral == pytest.approx(1, rel=1e-7)


def test_a_kernel_with_no_integral_still_answers_query():
    kde = dkde.DynamicKDE(np.zeros((1, 3)), 1.0, kernel=lambda t: 1 / (1 + t**2))
    assert kde.query([1e100, 0, 0]) == pytest.approx(1e-200, rel=1e-9, abs=0)
    with pytest.raises(ValueError, match="finite integral"):
        kde.pdf([0, 0, 0])


@pytest.mark.parametrize("h", [49.0, 0.1, 3.0])
def test_the_edge_of_a_support_is_outside(h):
    kde = dkde.DynamicKDE([0.0], h, kernel="tophat")
    assert kde.query([h, np.nextafter(h, 0)] * 8).tolist() == [0, 1] * 8
    assert (kde.query(h), kde.query(np.nextafter(h, 0))) == (0, 1)


@pytest.mark.parametrize(("method", "eps"), [("scan", 0), ("scan", 0.1), ("cells", 0), ("cells", 0.1), ("lsh", 0.1)])
class TestExtremes:
    def check(self, points, queries, h, method, eps, weights=None):
        kde = dkde.DynamicKDE(points, h, eps=eps, weights=weights, method=method, seed=0)
        truth = naive.log_query(points, queries, h, weights=weights) - points.shape[1] * (
            math.log(h) + math.log(2 * math.pi) / 2
        )
        for answers in both_ways(kde, queries):
            np.testing.assert_allclose(answers, truth, 1e-13, 1.2 * eps + 1e-10)

    @pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e150, 1e300])
    def test_scale(self, scale, method, eps, rng):
        self.check(
            rng.standard_normal((3000, 2)) * scale, rng.standard_normal((20, 2)) * 2 * scale, scale / 2, method, eps
        )

    @pytest.mark.parametrize("scale", [1e-30, 1e30])
    def test_scale_in_float32(self, scale, method, eps, rng):
        points = (rng.standard_normal((3020, 2)) * scale).astype(np.float32)
        self.check(points[20:], points[:20], scale / 2, method, eps)

    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    def test_groups_far_apart(self, dtype, method, eps, rng):
        points = rng.standard_normal((4020, 2)) + rng.choice([0, 1e4, -1e9, 1e9], (4020, 1))
        self.check(points[20:].astype(dtype), points[:20], 1.0, method, eps)

    def test_far_tails(self, method, eps, rng):
        queries = np.geomspace(10, 1e140, 30)[:, None] * [1, -1]
        self.check(rng.standard_normal((5000, 2), np.float32), queries, 1.0, method, eps)

    def test_weights_over_many_orders(self, method, eps, rng):
        points = rng.standard_normal((5000, 2)) * 30
        self.check(points, points[:30] + 0.1, 0.5, method, eps, 10.0 ** rng.uniform(-250, 250, 5000))

    def test_all_points_equal(self, method, eps):
        self.check(np.ones((5000, 2)), np.linspace(0, 9, 20).reshape(10, 2), 0.5, method, eps)


def test_deleting_a_heavy_point_leaves_the_light_ones_exact():
    kde = dkde.DynamicKDE([0.0, 1.0, 2.0], 1.0, weights=[1e-100, 1e100, 3e-100], eps=0)
    kde.delete(1)
    assert log_query(kde, 0.0) == pytest.approx(math.log((1 + 3 * math.exp(-2)) / 4), abs=1e-12)


def test_distances_that_would_overflow_are_refused():
    with pytest.raises(ValueError, match="data is too far out in row 1"):
        dkde.DynamicKDE([0.0, 1e300], 1.0)
    with pytest.raises(ValueError, match="Q is too far out"):
        dkde.DynamicKDE([[0.0, 0.0]], 1.0).query(np.array([1e300, 0]))
