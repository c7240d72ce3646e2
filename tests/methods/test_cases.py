"""Inputs that other libraries get wrong, in every class that can take them."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dkde
import naive

CLASSES = [dkde.DynamicKDE, dkde.RobustKDE]


def scorers(points, h, kernel="gaussian", weights=None):
    """`logpdf` of each class, exact."""
    yield from (make(points, h, kernel=kernel, weights=weights, eps=0).logpdf for make in CLASSES)
    yield dkde.KernelDensity(bandwidth=h, kernel=kernel).fit(points, sample_weight=weights).score_samples


def test_low_densities(rng):
    points, queries = rng.standard_normal((500, 16)), rng.standard_normal((100, 16))
    for logpdf in scorers(points, 0.3):
        assert logpdf(queries)[20] == pytest.approx(-90.642, abs=1e-3)
        np.testing.assert_allclose(logpdf(queries), naive.logpdf(points, queries, 0.3), atol=1e-10)


@pytest.mark.parametrize(("weights", "query", "right"), [(None, 100, -3131.07469), ([0, 1, 5], 1, -2.036421)])
def test_underflow_and_zero_weights(weights, query, right):
    assert dkde.gaussian_kde([0, 1, 3], weights=weights).logpdf(query) == pytest.approx([right], abs=1e-5)
    h = dkde.DynamicKDE([0, 1, 3], weights=weights).bandwidth[0]
    for logpdf in scorers([[0], [1], [3]], h, weights=weights):
        assert logpdf([[query]]) == pytest.approx([right], abs=1e-5)


@pytest.mark.parametrize("kernel", naive.KERNELS)
@pytest.mark.parametrize("dims", [1, 2, 3, 4, 8, 31])
def test_normalisation_in_every_dimension(kernel, dims):
    right = -0.380003 if (kernel, dims) == ("cosine", 4) else -naive.log_normaliser(kernel, 1.0, dims)
    for logpdf in scorers(np.zeros((1, dims)), 1.0, kernel):
        assert logpdf(np.zeros((1, dims))) == pytest.approx([right], abs=1e-6)


@pytest.mark.parametrize("make", CLASSES)
def test_rules_follow_the_scale_of_each_column(make, rng):
    points = 1000 * rng.standard_normal(200)
    assert make(points).bandwidth == pytest.approx([333.954], abs=1e-3)
    assert dkde.KernelDensity(bandwidth="scott").fit(points[:, None]).bandwidth_ == pytest.approx(0.347, abs=1e-3)
    points, weights, scales = rng.standard_normal((200, 3)) + 1e6, rng.uniform(size=200), np.array([1e-200, 1, 1e200])
    for rule in "scott", "silverman":
        right = np.diag(stats.gaussian_kde(points.T, rule, weights).covariance) ** 0.5 * scales
        np.testing.assert_allclose(make(points * scales, rule, weights=weights).bandwidth, right, 1e-8)


@pytest.mark.parametrize("rule", ["scott", "silverman", "cv"])
def test_rules_follow_the_weights(rule, rng):
    first = rng.uniform(size=50)
    both = dkde.DynamicKDE(np.append(first, first + 100), rule, weights=np.repeat([1, 0], 50))
    assert both.bandwidth == pytest.approx(dkde.DynamicKDE(first, rule).bandwidth)


@pytest.mark.parametrize("value", [0.1, 0.0, 1e9 / 3])
def test_no_spread(value):
    frame = pd.DataFrame({"varied": np.arange(10.0), "flat": value})
    for make in CLASSES:
        for rule in "scott", "silverman", "cv":
            with pytest.raises(ValueError, match=r"column 'flat'.*numeric bandwidth"):
                make(frame, rule)
        with pytest.raises(ValueError, match="column 0"):
            make([value, value, 5.0], weights=[1, 3, 0])
        assert make(frame["flat"], 1.0).query(value) == 1
    with pytest.raises(np.linalg.LinAlgError, match=r"column 0.*numeric bandwidth"):
        dkde.gaussian_kde(frame["flat"])


@pytest.mark.parametrize("seed", range(25))
def test_singular_covariance(seed):
    x, y = np.random.default_rng(seed).standard_normal((2, 50))
    for rows in [x, 3 * x + 1], [x, y, 1e-8 * (x - y)]:
        with pytest.raises(np.linalg.LinAlgError, match="lower-dimensional subspace"):
            dkde.gaussian_kde(rows)
    assert dkde.gaussian_kde([x * 1e-9, y * 1e9]).pdf([0, 0]) > 0


def test_outside_a_compact_support():
    for logpdf in scorers([[0], [1], [2]], 0.5, "tophat"):
        np.testing.assert_allclose(np.exp(logpdf([[1], [9]])), [1 / 3, 0])


def test_no_memory_is_shared(rng):
    points, weights, queries = rng.standard_normal((50, 2)), rng.uniform(size=50), rng.standard_normal((9, 2))
    given, scipy_like = weights.copy(), dkde.gaussian_kde(points.T, weights=weights)
    logpdfs = [*scorers(points, 1.0, weights=weights), lambda q: scipy_like.logpdf(q.T)]
    before = [logpdf(queries) for logpdf in copy.deepcopy(logpdfs[:-1])] + [
        stats.gaussian_kde(points.T, weights=weights).logpdf(queries.T)
    ]
    np.testing.assert_array_equal(weights, given)
    points += 5
    weights[:25] = 0
    np.testing.assert_allclose([logpdf(queries) for logpdf in logpdfs], before)


@pytest.mark.parametrize("bw_method", [None, 0.3, "silverman", lambda kde: kde.n**-0.3])
def test_pickling(bw_method, rng):
    points, weights = rng.standard_normal((50, 1)), rng.uniform(size=50)
    for logpdf in scorers(points, 1.0, weights=weights):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(logpdf))(points), logpdf(points))
    kde = dkde.gaussian_kde(points.T, bw_method, weights)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(kde))(points.T), kde(points.T))


@pytest.mark.parametrize("kernel", [*naive.KERNELS, lambda t: np.exp(-(t**3))])
@pytest.mark.parametrize("dims", [1, 4])
def test_samples_fit_the_density(kernel, dims):
    centres, grid = np.array([[0.0] * dims, [500.0] * dims]), np.linspace(0, 40, 400_001)
    mass = np.cumsum(np.exp(naive.log_kernel(kernel, grid)) * grid ** (dims - 1))
    covariance = 0.25 * (np.eye(dims) + 0.5)
    drawn = [
        (dkde.DynamicKDE(centres, h, kernel=kernel, weights=[3, 1]).sample(20_000, seed=0), h)
        for h in (0.5, covariance)
    ]
    if not callable(kernel):
        model = dkde.KernelDensity(bandwidth=0.5, kernel=kernel).fit(centres, sample_weight=[3, 1])
        drawn.append((model.sample(20_000, random_state=0), 0.5))
    for draws, h in drawn:
        near = draws[draws[:, 0] < 250]
        assert len(near) / len(draws) == pytest.approx(0.75, abs=0.012)
        assert stats.kstest(naive.distances(near, 0, h), lambda t: np.interp(t, grid, mass / mass[-1])).pvalue > 1e-3
        assert np.abs(np.mean(near > 0, axis=0) - 0.5).max() < 0.015
