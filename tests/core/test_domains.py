"""Bounds, periods and log scales, against a naive sum over images."""

import pickle

import numpy as np
import pandas as pd
import pytest

import dkde
import naive
from dkde._core.folding import sum_over_images
from dkde._engine.sampling.state import SAMPLED
from dkde._methods.index import Index
from dkde._methods.request import Request
from helpers import contents_of

KINDS = {
    "edge": {"bounds": (0, None)},
    "box": {"bounds": (0, 1)},
    "circle": {"bounds": (0, 1), "periodic": True},
    "log": {"bounds": (0.01, 1), "log_scale": True},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kernel", naive.KERNELS)
@pytest.mark.parametrize("h", [0.1, 2.5])
def test_the_density_integrates_to_one_and_cdf_and_sample_agree(kind, kernel, h, rng):
    kde = dkde.DynamicKDE(rng.uniform(0.1, 1, 12) ** 2, h, kernel=kernel, eps=0, **KINDS[kind])
    edges = np.geomspace(0.01, 1, 2001) if kind == "log" else np.linspace(0, 1 + 15 * h * (kind == "edge"), 2001)
    masses = np.append(0, np.cumsum(kde.pdf((edges[1:] + edges[:-1]) / 2) * np.diff(edges)))
    assert masses[-1] == pytest.approx(1, abs=4e-3)
    np.testing.assert_allclose(kde.cdf(edges[::100]), masses[::100], 0, 4e-3)
    np.testing.assert_allclose(kde.cdf(edges[::100]) + kde.cdf(edges[::100], upper=True), 1, 1e-12)
    np.testing.assert_allclose((kde.sample(20_000, 0) < edges[::100]).mean(0), masses[::100], 0, 0.015)
    assert (kde.pdf(-0.5) == 0) == (kind != "circle")


def naive_folded(points, queries, h, kernel="gaussian"):
    """The first column wraps at 0 and 1, and the second reflects at 0."""
    images = (queries * [1, sign] + [turn, 0] for turn in range(-8, 9) for sign in (1, -1))
    return sum(np.exp(naive.logpdf(points, own, h, kernel)) for own in images)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cells", "lsh", "grid"])
@pytest.mark.parametrize("h", [0.05, [[0.2, 0.1], [0.1, 0.3]]])
def test_sampled_answers_keep_their_eps_and_survive_saving(method, h, rng):
    frame = pd.DataFrame({"a": rng.normal(0, 0.2, 10_000), "b": rng.exponential(0.3, 10_000)})
    kde = dkde.DynamicKDE(frame, h, bounds={"a": (0, 1), "b": (0, None)}, periodic=["a"], method=method, seed=0)
    kde, queries = pickle.loads(pickle.dumps(kde)), rng.uniform(0, 1, (20, 2)) ** 3
    assert (kde.bounds, kde.periodic, kde.log_scale) == (((0, 1), (0, None)), ("a",), None)
    np.testing.assert_array_equal(kde.points(), frame)
    np.testing.assert_allclose(kde.pdf(queries), naive_folded(frame.to_numpy(), queries, h), 0.1)


def test_every_call_honours_the_domain(rng):
    points, queries = rng.uniform(0.1, 1, (40, 2)), rng.uniform(0.1, 1, (5, 2))
    kde = dkde.DynamicKDE(points, 0.3, bounds=[(0, 1), (0, None)], periodic=0, eps=0)
    others = [naive_folded(np.delete(points, i, 0), points[i : i + 1], 0.3)[0] for i in range(3)]
    np.testing.assert_allclose(np.exp(kde.leave_one_out()[:3]), others, 1e-10)
    for own in kde, dkde.DynamicKDE(points, [[0.2, 0.1], [0.1, 0.3]], bounds={0: (0, 1)}, log_scale=1, eps=0):
        slopes = [(own.logpdf(queries + step) - own.logpdf(queries - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(own.gradient(queries), np.transpose(slopes), 1e-5, 1e-7)
    assert kde.explain(queries[0]).points_touched > 40
    assert [(axis[0], axis[-1] > 1) for axis in kde.grid(9).axes] == [(0, False), (0, True)]
    for call in lambda: kde.insert([[0.5, 1], [0.5, -1]]), lambda: kde.update(0, [0.5, -1]):
        with pytest.raises(ValueError, match="values within"):
            call()
    np.testing.assert_array_equal(kde.points(), points)


@pytest.mark.parametrize(
    "domain",
    [
        {"bounds": (1, 0)},
        {"bounds": (0, np.nan)},
        {"bounds": 3},
        {"periodic": True},
        {"log_scale": True},
        {"periodic": "x"},
    ],
)
def test_bad_domains_are_refused(domain):
    with pytest.raises(ValueError, match=r"bounds|periodic|log scale"):
        dkde.DynamicKDE([0.0, 0.5], 1.0, **domain)


def test_a_floor_does_not_weigh_the_images_of_a_gradient():
    kde = dkde.DynamicKDE([0.5], 0.05, bounds=(0, 1), min_density=1e-3, method="grid")
    assert kde.gradient(0.1) == pytest.approx(160)


def reflected_logpdf(points, query, h, low, high):
    """The first columns reflect at two bounds, and the others are free."""
    logs = -(((points - query) / h) ** 2) / 2
    for j in range(len(low)):
        images = np.array(naive._images_along(query[j], low[j], high[j], False, 40 * h[j]))
        logs[:, j] = np.logaddexp.reduce(-(((points[:, j, None] - images) / h[j]) ** 2) / 2, axis=1)
    return np.logaddexp.reduce(logs.sum(1)) - np.log(len(points)) - np.log(h * np.sqrt(2 * np.pi)).sum()


@pytest.mark.parametrize("numpy_values", [0, 1e8])
@pytest.mark.parametrize("dims", [10, 40])
def test_many_bounded_columns(dims, numpy_values, rng, monkeypatch):
    monkeypatch.setattr("dkde._methods.small_jobs.budget.values_left", numpy_values)
    points, queries = rng.uniform(-5, 5, (30, dims)), rng.uniform(-5, 5, (6, dims))
    kde = dkde.DynamicKDE(points, "auto", bounds=[(-5, 5)] * dims)
    box = kde.bandwidth, [-5] * dims, [5] * dims
    truth = [reflected_logpdf(points, query, *box) for query in queries]
    np.testing.assert_allclose(kde.logpdf(queries), truth, 0, 1e-3)
    np.testing.assert_allclose(kde.set_params(eps=0).logpdf(queries), truth, 0, 1e-10)
    assert kde.leave_one_out()[0] == pytest.approx(reflected_logpdf(points[1:], points[0], *box), abs=1e-10)
    slopes = [(kde.logpdf(queries + step) - kde.logpdf(queries - step)) / 2e-6 for step in 1e-6 * np.eye(dims)]
    np.testing.assert_allclose(kde.gradient(queries), np.transpose(slopes), 1e-5, 1e-6)


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_far_along_a_free_column(kernel, rng):
    points = rng.random((100, 3))
    points[0, 2] = 9999
    kde = dkde.DynamicKDE(points, "auto", kernel=kernel, bounds={0: (0, 1), 1: (0, 1)})
    assert (scores := kde.leave_one_out()).argmin() == 0
    if kernel == "gaussian":
        assert scores[0] == pytest.approx(
            reflected_logpdf(points[1:], points[0], kde.bandwidth, [0, 0], [1, 1]), abs=0.1
        )


@pytest.mark.parametrize("far", [[1049], slice(None, None, 2)])
def test_the_same_in_a_stream(far, rng):
    first, rows = rng.random((100, 3)), rng.random((1100, 3))
    rows[far, 2] += 1000
    batch, loop = (dkde.DynamicKDE(first, 0.1, bounds={0: (0, 1), 1: (0, 1)}, eps=0, window=900) for _ in range(2))
    np.testing.assert_allclose(batch.score_and_insert(rows), [loop.score_and_insert(row) for row in rows], 1e-12, 1e-9)


@pytest.mark.parametrize("window", [None, 300])
def test_a_stream_that_is_refused_changes_nothing(window, rng):
    matrix, rows = 0.001 * (np.eye(3) + 0.5), rng.random((1100, 3))
    kde = dkde.DynamicKDE(rows[:200], matrix, bounds={0: (0, 1), 1: (0, 1)}, window=window, weights=rows[:200, 0])
    before, rows[1049, 2] = contents_of(kde, rows[:5]), 1e6
    with pytest.raises(ValueError, match="images"):
        kde.score_and_insert(rows)
    assert contents_of(kde, rows[:5]) == before
    assert kde.insert(rows[0]) == 200


def test_a_huge_bound():
    assert np.abs(dkde.DynamicKDE([5.0], 0.1, bounds=(0, 1e18)).sample(30, 0) - 5).max() < 1
    kde = dkde.DynamicKDE([-0.5], 1.0, bounds=(-1e18, 0), eps=0)
    near = dkde.DynamicKDE([-0.5], 1.0, bounds=(None, 0), eps=0)
    assert kde.pdf(-2.0) == pytest.approx(0.147046, abs=1e-6)
    for call in "pdf", "cdf", "gradient":
        np.testing.assert_allclose(getattr(kde, call)([-2.0, -0.1] * 4), getattr(near, call)([-2.0, -0.1] * 4), 1e-10)
    assert kde.quantile(0.3) == pytest.approx(near.quantile(0.3))


@pytest.mark.parametrize("stored", [np.float32, np.float64])
def test_float32_on_a_bound(stored):
    values = np.float32([0, 0.05, 0.1])
    kde = dkde.DynamicKDE(np.array([0, 0.05, 0.1], stored), 0.02, bounds=(0, 0.1))
    assert kde.pdf(values)[2] == kde.pdf(values[2]) == kde.pdf(values[2:])[0] == pytest.approx(13.88, abs=0.01)
    assert kde.score_and_insert(values[2]) == pytest.approx(np.log(13.88), abs=0.01)
    assert kde.pdf(np.float32(0.1001)) == 0


def test_far_images_are_never_sampled(rng):
    planner = dkde.DynamicKDE(rng.random((20_000, 2)), 0.1, kernel="exponential", seed=0)._density.planner
    planner.plan.choices, planner.plan.changes_left = {True: "scan", False: "cells"}, 100
    planner.answer(Request(rng.random((300, 2)), deterministic=True))
    assert planner._backup is None  # a batch is scanned
    planner.answer(Request(rng.random((3, 2)), deterministic=True))
    assert planner._backup.problem.settings.exact


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("periodic", [False, True])
def test_images_cost_no_exact_sums(dims, periodic, rng):
    points = rng.random((40_000, dims))
    kde = dkde.DynamicKDE(points, 0.06, bounds=[(0, 1)] * dims if dims > 1 else (0, 1), periodic=periodic)
    answers, singles = kde.pdf(points[:3000]), [kde.pdf(point).item() for point in points[:200, None]]
    kde.gradient(points[:3000])
    assert kde._density.planner._backup is None
    truth = naive.folded_pdf(points, points[:4], 0.06, bounds=[(0, 1)] * dims, periodic=range(dims * periodic))
    np.testing.assert_allclose([answers[:4], singles[:4]], [truth, truth], 1e-2 if dims == 3 else 1e-3)


@pytest.mark.parametrize("queries", [1, 5, 20])
def test_far_images_are_not_sampled_by_the_call_that_builds_an_index(queries, rng, monkeypatch):
    points = rng.random((16_000, 2))
    kde = dkde.DynamicKDE(points, 0.3, kernel="exponential", bounds=[(0, 1)] * 2, eps=0.3, seed=0)
    sampled, run, one = [], Index._run, Index.answer_one

    def counted_run(index, batch, rule, *rest):
        sampled.append(len(batch.queries) * (rule.mode == SAMPLED))
        return run(index, batch, rule, *rest)

    monkeypatch.setattr(Index, "_run", counted_run)
    monkeypatch.setattr(
        Index, "answer_one", lambda index, *query: sampled.append(index.rule.mode == SAMPLED) or one(index, *query)
    )
    answers = kde.pdf(points[:queries])
    assert sum(sampled) <= 9 * queries
    np.testing.assert_allclose(
        answers[:1], naive.folded_pdf(points, points[:1], 0.3, "exponential", None, kde.bounds), 0.3
    )


@pytest.mark.parametrize("dims", [1, 2, 5])
def test_the_errors_and_floors_of_all_sampled_images_fit_in_the_bound(dims, rng):
    """Each image errs by up to its `eps` times the sum of its own value and its own floor."""
    kde = dkde.DynamicKDE(rng.random((50, dims)), 0.3, bounds=[(0, 1)] * dims, eps=0.1, delta=0.05, min_density=0.01)
    images, each = kde._density.sampled_images, kde._density.planner.problem.settings
    assert each.eps * (1 + images * each.min_density / 0.01) <= 0.098 * (1 + 1e-12)
    assert images * each.delta <= 0.05 * (1 + 1e-12)


@pytest.mark.parametrize(("kernel", "h"), [("gaussian", np.eye(3) / 200 + 0.005), ("exponential", 0.1)])
def test_an_answer_under_the_floor_calls_no_far_images(kernel, h, rng):
    """With nothing sampled, the answer is the term of the oldest point, which a sorted column puts very far away."""
    points = np.column_stack([rng.random((5000, 2)), np.append(np.linspace(0, 3000, 4999), 3005)])
    options = {"bounds": [(0, 1), (0, 1), (None, None)], "min_density": 0.01, "method": "cells", "seed": 0}
    kde = dkde.DynamicKDE(points, h, kernel=kernel, **options)
    query = np.array([0.5, 0.5, 3009.0])
    for answer in kde.logpdf(query), *kde.logpdf([query] * 5):
        assert -np.inf < answer < np.log(0.001)
    assert kde.explain(query).points_touched < 1000 * len(points)
    last = sum_over_images(kde._density, Request(points[-1:], np.array([4999]))).logs
    assert -np.inf < last < np.log(0.001 * 4999)
