"""`below` and `rarest`, through the public calls."""

import pickle

import numpy as np
import pytest

import awkward
import dkde
import naive
from dkde._core.density import Density
from dkde._methods import costs


@pytest.fixture(autouse=True)
def eager_screens(monkeypatch):
    """Let the screens run on calls as small as these."""
    monkeypatch.setattr(costs, "SCREEN_CALL", 0.0)
    monkeypatch.setattr(costs, "LEAST_SCREENED", 0.0)
    monkeypatch.setattr(costs, "drawn_point", lambda store: 0.0)


@pytest.fixture
def summed(monkeypatch):
    """Return a list that gets the number of queries in each request which no screen has settled."""
    counts = []
    answer = Density.answer

    def counted(self, request):
        counts.append(len(request.queries))
        return answer(self, request)

    monkeypatch.setattr(Density, "answer", counted)
    return counts


def student(t):
    return (1 + t * t) ** -8


def wrong_answers(kde, queries, truth, eps, *, gap=1e-3):
    """Return masks of the wrong answers with the level just over `eps` above the truth, and just over it below."""
    above = np.where(truth > -np.inf, truth + np.log1p(eps) + gap, -1e6)
    under = truth + np.log1p(-eps) - gap
    return ~kde.below(queries, above, log=True), kde.below(queries, under, log=True)


@pytest.mark.parametrize("kind", awkward.KINDS)
@pytest.mark.parametrize("method", ["cells", "lsh", "robust"])
def test_a_level_just_outside_eps_is_seldom_misjudged(method, kind, rng):
    """`delta` is so large that wrong answers can be counted. Each seed is an independent trial for every query."""
    points, weights, queries = awkward.case(kind, 4_000, 4, rng)
    truth = naive.logpdf(points, queries, 1.0, weights=weights)
    options = {"weights": weights, "eps": 0.3, "delta": 0.3}
    robust = dkde.RobustKDE(points, 1.0, method="cells", seed=0, **options)
    wrong, wrong_inside = [], []
    for seed in range(40):
        kde = robust if method == "robust" else dkde.DynamicKDE(points, 1.0, method=method, seed=seed, **options)
        wrong.append(wrong_answers(kde, queries, truth, 0.3))
        wrong_inside.append(wrong_answers(kde, queries, truth, 0.01))
    assert np.mean(wrong, 0).max() <= 0.3 and np.mean(wrong) < 0.08
    assert np.mean(wrong_inside) > 0.05  # so the answers were sampled, and the count above could have failed


@pytest.mark.parametrize("kernel", [*naive.KERNELS, student])
@pytest.mark.parametrize("kind", ["equal", "sorted", "weights"])
def test_every_method_and_kernel_is_right_outside_eps(kind, kernel, rng):
    """At this `delta`, no answer should be wrong."""
    points, weights, queries = awkward.case(kind, 6_000, 3, rng)
    options = {"kernel": kernel, "weights": weights, "seed": 2, "eps": 0.3, "delta": 1e-5}
    ways = [{"method": method} for method in ("auto", "cells", "lsh", "scan")]
    ways += [{"method": method, "eps": 0} for method in ("cells", "scan")]
    ways += [{"method": "grid", "eps": 0.01}] * (kernel == "gaussian")
    for way in ways:
        kde = dkde.DynamicKDE(points, 1.0, **options | way)
        awkward.churn(kde, kind, np.random.default_rng(1))
        if way is ways[0]:
            stored = kde._contents.snapshot()
            truth = naive.logpdf(stored.points, queries, 1.0, kernel, stored.weights)
        assert not np.any(wrong_answers(kde, queries, truth, kde.eps, gap=1e-6)), way
        assert not np.any(wrong_answers(kde, queries, truth, 0.999)), way


DOMAINS = {
    "bounds": {"bounds": [(0, 4), (0, None), (None, None), (None, None)]},
    "periodic": {"bounds": [(0, 4)] * 4, "periodic": [0, 1]},
    "log": {"log_scale": [0, 2]},
}


@pytest.mark.parametrize("eps", [0, 0.2])
@pytest.mark.parametrize("method", ["cells", "scan"])
@pytest.mark.parametrize("name", DOMAINS)
def test_the_level_is_a_density_in_the_domain(name, method, eps, rng, summed):
    points, queries = 4 * rng.beta(0.7, 2, (5_000, 4)), 4 * rng.random((60, 4))
    queries[0, 0], queries[1, 1] = -1, 9
    weights = rng.exponential(size=len(points))
    kde = dkde.DynamicKDE(points, 0.5, weights=weights, eps=eps, delta=1e-4, method=method, seed=0, **DOMAINS[name])
    with np.errstate(divide="ignore"):
        truth = np.log(naive.folded_pdf(points, queries, 0.5, weights=weights, **DOMAINS[name]))
    assert not np.any(wrong_answers(kde, queries, truth, eps, gap=1e-6))
    summed.clear()
    assert not kde.below(queries[2:], truth[2:] - 12, log=True).any()
    assert summed[0] < 10


@pytest.mark.parametrize("method", ["cells", "lsh", "scan", "sample"])
def test_a_matrix_bandwidth_and_float32(method, rng):
    points = (rng.standard_normal((5_000, 3)) + 100).astype(np.float32)
    queries = (2 * rng.standard_normal((50, 3)) + 100).astype(np.float32)
    for bandwidth in [0.8, 1.0, 1.5], 0.5 * np.eye(3) + 0.5:
        kde = dkde.DynamicKDE(points, bandwidth, delta=1e-4, method=method, seed=0)
        truth = naive.logpdf(points, queries, np.array(bandwidth))
        assert not np.any(wrong_answers(kde, queries, truth, 0.6 if method == "sample" else 0.1))


@pytest.mark.parametrize("bounds", [None, [(-9, None)] * 2])
@pytest.mark.parametrize("method", ["cells", "lsh", "grid", "median"])
def test_min_density_does_not_blur_a_low_level(method, bounds, rng):
    points, queries = rng.standard_normal((3_000, 2)), rng.uniform(4, 9, (30, 2))
    options = {"min_density": 0.01, "delta": 1e-4, "bounds": bounds, "seed": 0}
    if method == "median":
        kde = dkde.RobustKDE(points, 0.3, strategy="median", copies=3, method="cells", **options)
    else:
        kde = dkde.DynamicKDE(points, 0.3, method=method, **options)
    truth = naive.logpdf(points, queries, 0.3)
    assert not np.any(wrong_answers(kde, queries, truth, 0.1))
    kde.logpdf(queries[0])
    assert kde.below(queries[0], truth[0] + 0.2, log=True) and not kde.below(queries[0], truth[0] - 0.2, log=True)
    lowest = np.sort(naive.leave_one_out(points, 0.3))[:5]
    np.testing.assert_allclose(naive.leave_one_out(points, 0.3)[kde.rarest(5)], lowest, atol=0.21)


@pytest.mark.parametrize("method", ["auto", "cells", "lsh", "scan", "sample", "grid"])
@pytest.mark.parametrize("options", [{}, {"eps": 0}, {"bounds": [(-9, 9), (None, None)]}])
def test_levels_and_queries_at_the_ends_of_float64(method, options, rng):
    points = np.vstack([rng.standard_normal((3_000, 2)), [[0, 1e40]] * 300])
    queries = np.repeat([[0.0, 0], [0, 50], [0, 1e20], [0, -1e140]], 5, axis=0)
    kde = dkde.DynamicKDE(points, 1.0, method=method, seed=0, **options)
    truth = naive.logpdf(points, queries, 1.0)
    for level in -np.inf, -1.7e308, -1e290, -1e100, -1e30, -1e4, -100, 0, 1e30, 1.7e308, np.inf:
        np.testing.assert_array_equal(kde.below(queries, level, log=True), truth < level, str(level))
    assert not kde.below(queries, 0).any() and not kde.below(queries, -1.0).any() and kde.below(queries, np.inf).all()


def test_shapes_follow_pdf(rng, monkeypatch):
    monkeypatch.setattr(costs, "LEAST_SCREENED", 1e9)  # so that single queries take the short cut
    line, plane = dkde.DynamicKDE([0.0, 1.0], 1.0), dkde.DynamicKDE(rng.standard_normal((50, 2)), 1.0, method="scan")
    for _ in range(2):  # the second time, a single query takes the short cut
        assert line.below(9.0, 0.01) is True and line.below(0, 0.01) is False
        assert plane.below(np.zeros(2), 1e-3) is False and plane.below(np.zeros(2), 0.0, log=True) is True
    assert line.below(np.array([9.0]), 0.01).shape == (1,) and plane.below(np.empty((0, 2)), 0.1).shape == (0,)
    queries, levels = rng.standard_normal((3, 5, 2)), rng.uniform(0, 0.1, (3, 5))
    answers = plane.below(queries, levels)
    assert answers.dtype == bool
    np.testing.assert_array_equal(answers, plane.pdf(queries) < levels)
    np.testing.assert_array_equal(plane.below(queries.tolist(), np.log(levels).tolist(), True), answers)


@pytest.mark.parametrize(
    ("level", "error", "message"),
    [
        (np.nan, ValueError, "level is NaN"),
        ([0.1, np.nan, 0.1], ValueError, "level has NaN in row 1"),
        ([0.1, 0.2], ValueError, r"level has shape \(2,\); one number, or one for each query in shape \(3,\)"),
        (None, TypeError, "level is None"),
        ("low", TypeError, "level has dtype"),
        (True, TypeError, "level has dtype bool"),
    ],
)
def test_a_bad_level_is_refused(level, error, message):
    with pytest.raises(error, match=message):
        dkde.DynamicKDE([0.0, 1.0], 1.0).below([0.0, 1.0, 2.0], level)


def test_other_bad_arguments_are_refused(monkeypatch):
    monkeypatch.setattr(costs, "LEAST_SCREENED", 1e9)  # so that single queries take the short cut
    kde = dkde.DynamicKDE([[0.0, 1.0], [1.0, 0.0]], 1.0, method="scan")
    kde.pdf(np.zeros(2))
    for k in -1, 1.5, None, True:
        with pytest.raises(ValueError, match=f"k is {k}; an integer from 0"):
            kde.rarest(k)
    with pytest.raises(ValueError, match="level is NaN"):
        kde.below(np.zeros(2), np.nan, log=True)
    with pytest.raises(ValueError, match=r"Q has NaN.* in row 1"):
        kde.below(np.array([[0, 0], [np.nan, 0]], np.float32), 0.1)
    with pytest.raises(ValueError, match="Q is too far out in row 1"):
        kde.below([[0, 0], [1e200, 0]], 0.1)
    kde.delete(0)
    with pytest.raises(ValueError, match="rarest needs at least two points"):
        kde.rarest(1)
    kde = dkde.DynamicKDE([[0.0, 1.0]], 1.0, method="cells")
    kde.pdf(np.zeros(2))
    kde.delete(0)
    with pytest.raises(ValueError, match="the estimator is empty"):
        kde.below(np.zeros(2), 0.1)


@pytest.mark.parametrize("way", [{"method": "cells"}, {"method": "lsh"}, {"method": "scan"}, {"eps": 0}])
def test_few_sums_are_worked_out_when_few_queries_are_rare(way, rng, summed):
    points = rng.standard_normal((22_000, 6))
    kde = dkde.DynamicKDE(points[2_000:], 0.7, seed=0, **way)
    logs = kde.logpdf(points[:2_000])
    level = np.quantile(logs, 0.01)
    summed.clear()
    answers = kde.below(points[:2_000], level, log=True)
    assert sum(summed) < 300 and (answers == (logs < level))[abs(logs - level) > 0.1].all()
    summed.clear()
    kde.rarest(20)
    assert sum(summed) < 2_000


def test_the_few_queries_that_are_left_choose_no_method_of_their_own(rng):
    kde = dkde.DynamicKDE(rng.standard_normal((30_000, 6)), 1.0, seed=0)
    queries = np.vstack([np.zeros((99, 6)), np.full(6, 9)])
    assert kde.below(queries, 1e-9).sum() == 1
    assert list(kde._density.plan.choices) == [True]


def test_answers_repeat_unless_the_draws_are_fresh(rng):
    points, queries = rng.standard_normal((20_000, 5)), rng.standard_normal((300, 5))
    levels = naive.logpdf(points, queries, 1.0) - 0.01
    kde, robust = (kind(points, 1.0, method="cells", seed=0) for kind in (dkde.DynamicKDE, dkde.RobustKDE))
    answers = kde.below(queries, levels, log=True)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(kde)).below(queries, levels, log=True), answers)
    assert (robust.below(queries, levels, log=True) != robust.below(queries, levels, log=True)).any()


@pytest.mark.parametrize("kind", awkward.KINDS)
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_rarest_finds_the_lowest_densities_under_the_others(kernel, kind, rng):
    points, weights = awkward.draw(kind, 1_500, 3, rng)
    points[rng.choice(1_500, 8)] += rng.normal(0, 3, (8, 3))
    truth = None
    for maker, way in [
        (dkde.DynamicKDE, {"method": "cells", "eps": 0}),
        (dkde.DynamicKDE, {"method": "scan", "eps": 0}),
        (dkde.DynamicKDE, {"method": "lsh"}),
        (dkde.DynamicKDE, {}),
        (dkde.RobustKDE, {"method": "cells"}),
    ]:
        kde = maker(points, 1.0, kernel=kernel, weights=weights, delta=1e-4, seed=0, **way)
        awkward.churn(kde, kind, np.random.default_rng(1))
        stored = kde._contents.snapshot()
        truth = naive.leave_one_out(stored.points, 1.0, kernel, stored.weights) if truth is None else truth
        for k in 1, 30, 400:
            ids = kde.rarest(k)
            assert len(set(ids)) == k
            found = truth[stored.ids.searchsorted(ids)]
            np.testing.assert_allclose(found, np.sort(truth)[:k], rtol=0, atol=2.1 * kde.eps + 1e-8, err_msg=str(way))


@pytest.mark.parametrize("name", DOMAINS)
def test_rarest_in_a_domain(name, rng):
    kde = dkde.DynamicKDE(4 * rng.beta(0.7, 2, (2_000, 4)), 0.3, eps=0, method="cells", **DOMAINS[name])
    np.testing.assert_array_equal(kde.rarest(25), np.argsort(kde.leave_one_out())[:25])


def test_rarest_of_none_of_all_and_of_ties():
    kde = dkde.DynamicKDE([0.0, 0.1, 50.0, 0.3], 1.0)
    assert kde.rarest(0).shape == (0,) and kde.rarest(0).dtype == np.int64
    assert kde.rarest(4).tolist() == kde.rarest(2**62).tolist() == [2, 3, 0, 1]
    lonely = dkde.DynamicKDE(3.0 * np.arange(1_000), 1.0, kernel="tophat", method="cells")
    assert lonely.rarest(5).tolist() == [0, 1, 2, 3, 4]
