"""`kernel_sum`, `average`, the gradients that share their code, and changes of weight."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

import awkward
import dkde
import naive
from dkde._methods import costs, lattice, mean_scanner
from dkde._methods.index import boosts_of
from dkde._methods.request import Request, blank_values
from helpers import contents_of


def heavy_tailed(t):
    return 1 / (1 + t * t) ** 2


def quickly_falling(t):
    return np.exp(-(t**3))


def hard_values(points, rng):
    """Values that cancel, that have a large offset, that are rare, that follow a column, and that are huge or tiny."""
    signs = rng.choice([-1.0, 1.0], len(points))
    rare = rng.random(len(points)) < 0.01
    return np.column_stack([signs, 1e9 + signs, rare, np.tanh(points[:, 0]), 1e200 * signs, 1e-200 * (signs - 3)])


def shares_of_the_bounds(kde, queries, values, kernel="gaussian", weights=None):
    """The errors of both calls over what `eps` multiplies, with shape (2, queries, columns)."""
    averages, logs = naive.value_sums(kde.points(), queries, kde.bandwidth, values, kernel, weights)
    found = kde.average(queries, values)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(averages))
    sizes = np.abs(values).max(0)
    last_digits = 4 * np.spacing(sizes)
    plain = np.exp(logs)[:, None]
    sum_errors = np.abs(kde.kernel_sum(queries, values) / sizes - np.nan_to_num(averages) / sizes * plain)
    is_in_range = plain > 1e-90  # even times the tiny values
    return np.array(
        [
            (np.nan_to_num(np.abs(found - averages)) - last_digits).clip(0) / np.ptp(values, axis=0),
            np.where(is_in_range, sum_errors, 0) / np.where(is_in_range, plain, 1),
        ]
    )


@pytest.fixture
def always_spread(monkeypatch):
    """Keep the lattice from scanning, as it would for so few queries."""
    monkeypatch.setattr(costs, "LATTICE_START", -np.inf)


@pytest.mark.parametrize("kernel", [*naive.KERNELS, heavy_tailed])
@pytest.mark.parametrize(
    ("method", "eps"), [("scan", 0), ("scan", 0.1), ("cells", 0), ("cells", 0.2), ("lsh", 0.2), ("sample", 0.2)]
)
def test_every_kernel_and_method_keeps_the_bounds(kernel, method, eps, rng):
    points, weights = rng.standard_normal((4000, 4)).astype(np.float32), rng.choice([0, 1, 5.0], 4000)
    queries = np.vstack([points[:9] * 0.5, np.full((2, 4), [[9], [60]])])
    kde = dkde.DynamicKDE(points, 1.5, kernel=kernel, weights=weights, eps=eps, method=method, min_density=0.9, seed=0)
    values = hard_values(points, rng)
    for asked in (queries[:9] if method == "sample" else queries), queries[:2]:
        assert shares_of_the_bounds(kde, asked, values, kernel, weights).max() <= (eps or 1e-10)


@pytest.mark.parametrize("kind", awkward.KINDS)
@pytest.mark.parametrize(
    ("make", "method", "dims"),
    [(dkde.DynamicKDE, "cells", 4), (dkde.RobustKDE, "cells", 4), (dkde.DynamicKDE, "grid", 2)],
)
def test_tied_and_ordered_rows_before_and_after_changes(kind, make, method, dims, rng, always_spread):
    points, weights, queries = awkward.case(kind, 8000, dims, rng)
    kde = make(points, 1.0, weights=weights, eps=0.2, delta=1e-3, method=method, seed=0)
    for _ in range(2):
        weights = kde._contents.weights[kde._contents.slots()]
        errors = shares_of_the_bounds(kde, queries, hard_values(kde.points(), rng), weights=weights)
        assert errors.max() <= (1e-3 if method == "grid" else 0.2)
        awkward.churn(kde, kind, rng)


@pytest.mark.parametrize("kind", ["equal", "sorted", "weights"])
@pytest.mark.parametrize("is_shrunk", [False, True])
def test_a_sampled_sum_is_the_one_that_the_ranks_define(kind, is_shrunk, rng, shrink_buffers):
    points, weights, queries = awkward.case(kind, 8000, 4, rng)
    if is_shrunk:
        shrink_buffers()
    kde = dkde.DynamicKDE(points, 1.0, weights=weights, eps=0.3, method="cells", seed=1)
    values = rng.standard_normal((8000, 11))
    boosts = boosts_of(kde._contents, kde._density.planner.method(True).state.key, kde._contents.slots())
    quota = np.log(3 / 0.05) / (np.log(1.3) - 0.3 / 1.3)
    exact = naive.value_sums(points, queries, 1.0, values, weights=weights)[0]
    for query, total, average, scanned in zip(
        queries, kde.kernel_sum(queries, values), kde.average(queries, values), exact, strict=True
    ):
        terms = naive.sampled_terms(points, query, 1.0, "gaussian", weights, boosts, quota)
        is_sampled = np.allclose(total, np.exp(terms) @ values, 1e-6, 0)
        assert is_sampled or (is_shrunk and np.allclose(average, scanned, 0, 1e-3))  # a merged sample is scanned


def test_fresh_ranks_give_errors_that_are_rare_and_average_out(rng):
    points = rng.standard_normal((20_000, 4))
    values = np.column_stack([np.sign(points[:, 0]), points[:, 1] > 0.5, np.ones(20_000)])
    queries = np.full((1500, 4), 0.3)
    (average,), (log_sum,) = naive.value_sums(points, queries[:1], 1.0, values)
    kde = dkde.RobustKDE(points, 1.0, eps=0.2, delta=0.2, method="cells", seed=0)
    errors = kde.kernel_sum(queries, values) / np.exp(log_sum) - average
    assert errors.std(0).min() > 0.02  # so it did sample
    assert np.mean(np.abs(errors) > 0.2, 0).max() < 0.2
    assert np.abs(errors.mean(0)).max() < 0.012  # a standard error is 0.002, and the stopping rule adds under 0.007
    assert np.abs((kde.average(queries, values) - average).mean(0)).max() < 0.007


def test_lsh_samples_values_to_the_quota_that_its_proof_needs(rng):
    """At this delta a missed collision is so rare that the sample is the one that the ranks define."""
    points, values = rng.standard_normal((2, 20_000, 4))
    queries, weights = points[:5] / 2, np.ones(20_000)
    kde = dkde.DynamicKDE(points, 1.0, eps=0.25, delta=1e-6, method="lsh", seed=0)
    totals = kde.kernel_sum(queries, values)
    boosts = boosts_of(kde._contents, kde._density.planner.method(True).state.key, kde._contents.slots())
    quota = np.log(8 / 1e-6) / (np.log(1.15) - 0.15 / 1.15)
    for query, total in zip(queries, totals, strict=True):
        terms = np.exp(naive.sampled_terms(points, query, 1.0, "gaussian", weights, boosts, quota))
        assert np.count_nonzero(terms) < 4000  # so it did sample
        assert np.allclose(total, terms @ values, 0, 1e-6 * terms.sum())


def test_lsh_scans_where_its_proof_ends(rng):
    points, values = rng.standard_normal((2, 5000, 4))
    kde = dkde.DynamicKDE(points, 1.0, eps=0.5, method="lsh", seed=0)
    assert shares_of_the_bounds(kde, points[:20], values).max() < 1e-5


def test_the_median_strategy_answers_without_chance(rng):
    points, values = rng.standard_normal((2, 3000, 4))
    kde = dkde.RobustKDE(points, 1.0, strategy="median", copies=3, min_density=0.01, method="cells", seed=0)
    assert shares_of_the_bounds(kde, points[:20], values).max() < 1e-5


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("eps", [0, 0.1])
def test_the_lattice_takes_columns_a_few_at_a_time(dims, eps, rng, always_spread, monkeypatch):
    points = np.vstack([rng.standard_normal((600, dims)), rng.uniform(-500, 500, (60, dims))])  # some are loose
    kde = dkde.DynamicKDE(points, 0.8, eps=eps, method="grid")
    values = hard_values(points, rng)
    queries = np.vstack([points[::20], np.full((1, dims), 1e3)])
    whole = kde.average(queries, values)
    monkeypatch.setattr(lattice, "_VALUE_NODES", 1)
    np.testing.assert_allclose(kde.average(queries, values), whole, 1e-12)
    assert shares_of_the_bounds(kde, queries, values).max() <= (1e-10 if not eps else 1e-3 if dims < 3 else 1e-2)


@pytest.mark.parametrize(("method", "eps"), [("scan", 0), ("cells", 0), ("grid", 0), ("grid", 0.1)])
@pytest.mark.parametrize("count", [2, 40])
def test_a_point_can_be_left_out_of_its_own_average(method, eps, count, rng, always_spread):
    points = rng.standard_normal((300, 2))
    values = blank_values(300, 3)
    values[:300] = rng.uniform(-1, 1, (300, 3))
    density = dkde.DynamicKDE(points, 0.3, eps=eps, method=method)._density
    means = density.answer(Request(points[:count], np.arange(count), values=values)).means
    for i, mean in enumerate(means):
        truth = naive.value_sums(np.delete(points, i, 0), points[i : i + 1], 0.3, np.delete(values[:300], i, 0))[0]
        np.testing.assert_allclose(mean, truth[0], 0, 2e-3 if eps else 1e-9)


DOMAINS = {
    "half": ({"bounds": [(0, None), (None, None), (None, None)]}, 0.2),
    "box": ({"bounds": [(0, 1)] * 3, "periodic": [1]}, 0.1),
    "crowded": ({"bounds": [(0, 1)] * 3, "periodic": [1]}, 0.5),  # the Gaussian takes the product scan
    "log": ({"log_scale": [2]}, 0.3),
    "matrix": ({"bounds": [(0, 1), (None, None), (None, None)]}, 0.02 * (np.eye(3) + 0.5)),
}


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
@pytest.mark.parametrize(("method", "eps"), [("scan", 0), ("cells", 0), ("cells", 0.3)])
def test_domains(domain, kernel, method, eps, rng):
    options, width = DOMAINS[domain]
    points, queries = rng.random((800, 3)), np.array([[0.01, 0.99, 0.5], [0.5, 0.02, 0.9]])
    values = np.sin(7 * points[:, 1])
    kde = dkde.DynamicKDE(points, width, kernel=kernel, eps=eps, method=method, seed=0, **options)
    plain, lifted = (
        naive.folded_pdf(points, queries, width, kernel, weights, **options) * weights.sum()
        for weights in (np.ones(800), values + 2)
    )
    to_sums = np.exp(naive.log_normaliser(kernel, width, 3)) * (queries[:, 2] if domain == "log" else 1)
    tolerance = eps or 1e-9
    np.testing.assert_allclose(kde.average(queries, values), lifted / plain - 2, 0, 2 * tolerance)
    np.testing.assert_allclose(kde.kernel_sum(queries, values) / (plain * to_sums), lifted / plain - 2, 0, tolerance)
    assert np.isnan(kde.average([-1, 0.5, -1], values))
    assert kde.kernel_sum([-1, 0.5, -1], values) == 0


@pytest.mark.parametrize("method", ["scan", "cells", "grid"])
@pytest.mark.parametrize("count", [1, 20])
def test_far_from_every_point(method, count, rng):
    """The nearest points are tied, so their weights must survive beside huge exponents."""
    points = np.append(rng.uniform(-1, 0, 2000), [1.0, 1.0])
    weights, values = np.append(np.ones(2000), [1, 3]), np.append(rng.standard_normal(2000), [4, 8])
    kde = dkde.DynamicKDE(points, 1.0, weights=weights, eps=0, method=method)
    for distance in 50, 1e4, 1e9:
        np.testing.assert_allclose(kde.average(np.full(count, distance), values), 7, 1e-10)
    sums = kde.kernel_sum(np.full(count, 41.0), values * 1e300)  # the plain sum underflows
    np.testing.assert_allclose(np.log(sums), np.log(28e300) - 800, 1e-10)
    assert kde.kernel_sum(1e9, values) == 0


def test_a_distant_cluster_under_a_matrix_after_deletes(rng):
    points = np.vstack([rng.standard_normal((300, 2)), 1e9 + rng.standard_normal((100, 2))])
    kde = dkde.DynamicKDE(points, [[1, 0.5], [0.5, 1]], eps=0)
    kde.delete(range(0, 400, 3))
    kde.insert(points[-20:] + 1)
    assert shares_of_the_bounds(kde, points[-9:], rng.standard_normal((len(kde), 2))).max() < 1e-10


def test_sums_use_true_weights_and_new_weights_are_not_decayed():
    kde = dkde.DynamicKDE([0.0, 0.0], 1.0, weights=[2, 4])
    for _ in range(3):
        kde.decay(1e-30)
    assert kde.kernel_sum(0.0, [1, 1]) == pytest.approx(6e-90, 1e-12, 0)
    kde.update(1, weights=3e-90)
    kde.insert(0.0, 1e-90)
    kde.decay(0.3)
    for each in kde, pickle.loads(pickle.dumps(kde)):
        np.testing.assert_allclose(each.kernel_sum(0.0, np.eye(3)), [6e-91, 9e-91, 3e-91], 1e-12)


def test_shapes_and_containers(rng):
    points, values = rng.standard_normal((2, 50, 2))
    kde = dkde.DynamicKDE(points, 1.0)
    for call in kde.average, kde.kernel_sum:
        table = call(points[:6], values)
        assert isinstance(call(points[0], values[:, 0]), float)
        np.testing.assert_allclose(call(points[0], values), table[0])
        np.testing.assert_allclose(call(points[:6].reshape(2, 3, 2), values), table.reshape(2, 3, 2))
        np.testing.assert_allclose(call(points[:6], pd.Series(values[:, 1])), table[:, 1])
        for other in pd.DataFrame(values), np.asfortranarray(values), values.tolist():
            np.testing.assert_allclose(call(points[:6], other), table)
        np.testing.assert_array_equal(call(points, values > 0), call(points, 1.0 * (values > 0)))
        assert call(points[:0], values).shape == (0, 2)
    assert (kde.average(points, np.full(50, 0.1)) == 0.1).all()
    assert np.isfinite(kde.average(points, np.sign(values) * np.finfo(float).max)).all()


def test_an_empty_estimator_sums_to_zero_and_has_no_average():
    kde = dkde.DynamicKDE(np.empty((0, 2)), 1.0)
    assert kde.kernel_sum([0, 0], []) == 0
    with pytest.raises(ValueError, match="is empty"):
        kde.average([0, 0], [])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2], "values has 2 rows for 3 stored points"),
        (np.ones((2, 3)), "values has 2 rows for 3 stored points"),
        ([1, np.nan, 2], "values has NaN.* in row 1"),
        ([[1, 1], [1, 1], [1, np.inf]], "values has NaN, inf.* in row 2"),
        ([1, None, 2], "values has a missing value in row 1"),
        (1.0, r"values has shape \(\)"),
        (np.ones((3, 2, 2)), "values has shape"),
        (np.ones((3, 0)), "values has shape"),
        (["a", "b", "c"], "values has dtype"),
    ],
)
def test_bad_values_are_named(values, message):
    kde = dkde.DynamicKDE([0.0, 1.0, 2.0], 1.0)
    for call in kde.average, kde.kernel_sum:
        with pytest.raises((ValueError, TypeError), match=message):
            call(0.0, values)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1],), "nothing to replace"),
        (([0, 1], [5, 6], [1, -1]), "weights has -1.0 in row 1"),
        (([0, 1], [5, 6], [1, 2, 3]), "weights has shape"),
        (([0, 1], None, [1, np.nan]), "weights has NaN"),
        (([0, 9], None, [1, 2]), "ids has 9"),
        (([0, 1], [5, -6], [1, 2]), "points"),
    ],
)
def test_a_failed_update_changes_nothing(arguments, message):
    kde = dkde.DynamicKDE([0.0, 1.0, 2.0], 1.0, bounds=(0, None))
    kde.decay(1e-100)  # so that the next weight would rescale the others
    before = contents_of(kde, [0.5, 5]), kde._contents.version
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        kde.update(*arguments)
    assert (contents_of(kde, [0.5, 5]), kde._contents.version) == before


@pytest.mark.parametrize("method", ["cells", "lsh", "sample", "grid"])
def test_new_weights_answer_as_if_they_had_been_given_at_first(method, rng):
    points, weights = rng.standard_normal((5000, 3)), np.append(np.zeros(10), np.ones(4990))
    kde = dkde.DynamicKDE(points, 0.7, weights=weights, eps=0.3, method=method, seed=0)
    kde.delete(4999)
    ids = np.arange(0, 4999, 9)
    weights[ids] = rng.choice([0.1, 40], len(ids))
    kde.update(ids, weights=weights[ids])
    fresh = dkde.DynamicKDE(points, 0.7, weights=weights, eps=0.3, method=method, seed=0)
    fresh.delete(4999)
    np.testing.assert_allclose(kde.query(points[:30]), fresh.query(points[:30]), 0.1 if method == "lsh" else 1e-6)
    assert kde._contents.store.anchor == 0


def test_an_adaptive_estimator_takes_new_weights(rng):
    points, weights = rng.standard_normal((400, 2)), np.ones(400)
    kde = dkde.AdaptiveKDE(points, eps=0)
    weights[:50] = rng.choice([0, 9], 50)
    kde.update(range(50), weights=weights[:50])
    np.testing.assert_allclose(kde.logpdf(points[:20]), naive.blend_logpdf(kde, points[:20], weights), 0, 1e-8)


@pytest.mark.parametrize("kernel", ["epanechnikov", "linear", "cosine", quickly_falling, heavy_tailed])
@pytest.mark.parametrize(("make", "is_shrunk"), [(dkde.DynamicKDE, False), (dkde.RobustKDE, True)])
def test_a_bounded_kernels_gradient_is_exact_and_reads_only_what_it_must(
    kernel, make, is_shrunk, rng, shrink_buffers, monkeypatch
):
    points, weights = rng.uniform(0, 30, (12_000, 2)), rng.choice([1e-6, 1, 30], 12_000)
    points[::4] = points[::4].round()
    queries = rng.uniform(0, 30, (20, 2))
    if is_shrunk:
        shrink_buffers()
    kde = make(points, 0.9, kernel=kernel, weights=weights, eps=0.5, method="cells", min_density=0.5, seed=0)
    logs = [
        naive.log_query(points, queries + step, 0.9, kernel, weights) for step in 1e-7 * np.kron([[1], [-1]], np.eye(2))
    ]
    if kernel is not heavy_tailed:  # which reaches every point
        monkeypatch.setattr(mean_scanner, "run", None)
    np.testing.assert_allclose(kde.gradient(queries), np.transpose(np.subtract(logs[:2], logs[2:])) / 2e-7, 0, 1e-5)


@pytest.mark.parametrize("kernel", ["epanechnikov", "linear", lambda t: np.maximum(1 - t * t, 0)])
@pytest.mark.parametrize(("eps", "bounds"), [(0, None), (0.1, None), (0, (0, 20))])
def test_rounded_rows_on_a_kernels_very_edge_count_in_its_gradient(kernel, eps, bounds, rng, monkeypatch):
    """Their kernel values are about 1e-16, and their slopes are about 1."""
    points, queries = np.round(rng.uniform(0, 20, 40_000), 1), np.round(np.arange(0, 6, 0.1), 1)
    make = partial(dkde.DynamicKDE, points, 0.3, kernel=kernel, eps=eps, bounds=bounds, seed=0)
    scanned = make(method="scan").gradient(queries)
    monkeypatch.setattr(mean_scanner, "run", None)
    np.testing.assert_allclose(make(method="cells").gradient(queries), scanned, 1e-9, 1e-9)


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
@pytest.mark.parametrize(("eps", "tolerance"), [(0, 1e-9), (0.1, 1e-3)])
def test_scanned_gradients_in_clusters_that_are_far_apart(kernel, eps, tolerance, rng):
    """The clusters take float32, float64, differences, and one query at a time."""
    centres = np.repeat([0, 0, 0, 0, 0, 1e3, 1e9], 200)[:, None]
    points = centres + rng.standard_normal((1400, 3))
    queries = np.vstack([points[::20], points[:8] + 1e-12, np.full((7, 3), -1e7)])
    widths = np.array([0.5, 1, 2])
    kde = dkde.DynamicKDE(points, widths, kernel=kernel, eps=eps, method="scan")
    for query, gradient in zip(queries, kde.gradient(queries), strict=True):
        t = naive.distances(points, query, widths)
        pulls = (points - query) / widths**2 / (1 if kernel == "gaussian" else np.maximum(t, 1e-300)[:, None])
        terms = naive.log_kernel(kernel, t)
        np.testing.assert_allclose(gradient, np.average(pulls, 0, np.exp(terms - terms.max())), 1e-7, tolerance)
