"""The parts of a comparison with a goal, each by itself: near points, the sample test, and the search."""

import numpy as np
import pytest
from scipy.special import logsumexp

import awkward
import dkde
import naive
from dkde._engine.sampling.state import LEVEL_STEP
from dkde._engine.screens.bets import place_bets
from dkde._methods.bets import SampleTest
from dkde._methods.index import boosts_of
from dkde._methods.request import Request
from dkde._methods.screening import _Screening
from dkde._options.settings import Settings, _overshoot_rate


def log_terms(kde, queries, kernel="gaussian"):
    """Return the (queries, slots) log kernel values, and the log terms, under a bandwidth of 1."""
    contents = kde._contents
    logs = np.array([naive.log_kernel(kernel, naive.distances(contents.points, query, 1.0)) for query in queries])
    return logs, logs + contents.store.log_weights


def screening_of(kde, queries, log_goals, excluded=None):
    """Return a screening that spares no cost."""
    request = Request(queries, excluded, log_goals=log_goals.clip(-1e300))
    return _Screening(kde._density.planner.problem, request, 1e9)


@pytest.mark.parametrize("kernel", naive.KERNELS)
@pytest.mark.parametrize("kind", awkward.KINDS)
@pytest.mark.parametrize("method", ["cells", "lsh", "scan"])
def test_near_points_never_add_up_to_more_than_the_sum(method, kind, kernel, rng):
    """There are so few points that nearly all are found, so one that was counted twice or left in would show."""
    points, weights = awkward.draw(kind, 150, 5, rng)
    kde = dkde.DynamicKDE(points, 1.0, kernel=kernel, weights=weights, method=method, eps=0.1 * (method != "scan"))
    awkward.churn(kde, kind, rng)
    slots = kde._contents.slots()[:: 1 + (method == "scan")].astype(np.int64)
    queries = kde._contents.points[slots]
    queries = queries + 1e-3 * rng.standard_normal(queries.shape)  # or rounded points lie on a kernel's very edge
    terms = log_terms(kde, queries, kernel)[1]
    terms[np.arange(len(slots)), slots] = -np.inf
    with np.errstate(divide="ignore"):
        sums = logsumexp(terms, 1)
    marks = []
    for gap in 1e-9, -200:
        screening = screening_of(kde, queries, sums + gap, slots)
        if method == "scan":
            screening.add_some_points()
        else:
            screening.add_near_points(kde._density.planner.method(True))
        marks.append(screening.screen.reached)
    assert not marks[0].any()
    assert kernel != "gaussian" or marks[1].mean() > 0.5


@pytest.mark.parametrize("method", ["cells", "lsh"])
def test_near_points_find_most_of_a_small_cluster(method, rng):
    centres = rng.standard_normal((600, 32))
    points = centres[rng.integers(600, size=24_000)] + 0.08 * rng.standard_normal((24_000, 32))
    kde = dkde.DynamicKDE(points[100:], 1.0, method=method, seed=0)
    sums = logsumexp(log_terms(kde, points[:100])[1], 1)
    screening = screening_of(kde, points[:100], sums + np.log(0.7))
    screening.add_near_points(kde._density.planner.method(True))
    assert screening.screen.reached.mean() > 0.8


@pytest.mark.parametrize("kind", ["sorted", "weights", "weightless", "tiny"])
def test_a_draw_has_the_sum_as_its_mean(kind, rng):
    points, weights = awkward.draw(kind, 300, 2, rng)
    if kind == "weightless":
        weights = rng.exponential(size=300) * (np.arange(300) > 100) * (rng.random(300) < 0.3)
    elif kind == "tiny":
        weights = 5e-324 * (np.arange(300) % 10 == 1)
    kde = dkde.DynamicKDE(points, 1.0, weights=weights, method="scan", seed=0)
    kde.delete(kde.ids[::3])
    logs, terms = log_terms(kde, points[150:151])
    test = SampleTest(kde._density.planner.problem, screening_of(kde, points[150:151], np.zeros(1)).screen)
    test.size = 2**16
    slots, log_factors = test._draw()
    draws = np.exp(logs[0, slots] + log_factors - logsumexp(terms))
    assert abs(draws.mean() - 1) < 4 * draws.std() / 2**8 < 0.1


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_sample_test_errs_no_more_often_than_it_may(is_weighted, monkeypatch, rng):
    """Each query's sum comes from one heap of equal points, which is the hardest case: a lucky draw is huge."""
    monkeypatch.setattr(Settings, "log_screen_delta", np.log(0.1))
    sizes = [1, 3, 10, 30, 100, 300, 1_000]
    queries = 100.0 * np.arange(len(sizes))[:, None]
    points = np.repeat(queries, sizes, axis=0)
    weights = rng.lognormal(0, 2, len(points)) if is_weighted else None
    kde = dkde.RobustKDE(points, 1.0, weights=weights, method="scan", seed=0)
    sums = logsumexp(log_terms(kde, queries)[1], 1)
    marks = []
    for _ in range(400):
        screening = screening_of(kde, np.vstack([queries, queries]), np.append(sums, sums - 3))
        test = SampleTest(kde._density.planner.problem, screening.screen)
        for _ in range(3):
            screening._run(place_bets, test.next_round(), int, np.arange(2 * len(sizes)), 1.0)
        marks.append(screening.screen.reached)
    at_the_sum, well_under = np.split(np.mean(marks, 0), 2)
    assert 0.02 < at_the_sum.max() < 0.1
    assert well_under[-3:].min() > 0.99


@pytest.mark.parametrize("offset", [30.0, 1e3, 1e5, 1e25])
@pytest.mark.parametrize("kernel", ["gaussian", "tophat"])
def test_rounding_never_brings_a_draw_nearer(kernel, offset, rng):
    """Most points are far from these, and so is the origin of the dot products. The heap is just out of reach."""
    direction = rng.standard_normal(40)
    heap = offset * direction / np.linalg.norm(direction)
    points = np.vstack([np.zeros((9_000, 40)), np.tile(heap, (1_000, 1))])
    steps = rng.standard_normal((200, 40))
    queries = heap + 1.0001 * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    kde = dkde.DynamicKDE(points, 1.0, kernel=kernel, method="scan", seed=0)
    with np.errstate(divide="ignore"):
        sums = logsumexp(log_terms(kde, queries, kernel)[1], 1)
    screening = screening_of(kde, queries, np.maximum(sums, 0))
    screening.play(SampleTest(kde._density.planner.problem, screening.screen), most_rounds=4)
    assert not screening.screen.reached.any()


@pytest.mark.parametrize("eps", [1e-4, 0.1, 0.5, 0.99])
@pytest.mark.parametrize("delta", [1e-300, 1e-9, 0.05, 0.99])
def test_the_sample_test_and_a_high_estimate_share_delta(delta, eps):
    settings = Settings(eps, delta, 0, "auto", None)
    log_too_high = -_overshoot_rate(eps) * settings.quota()
    assert np.logaddexp(log_too_high, settings.log_screen_delta) <= np.log(delta) + 1e-9


@pytest.mark.parametrize("kind", awkward.KINDS)
@pytest.mark.parametrize("method", ["cells", "lsh"])
def test_a_comparison_gives_the_answer_that_the_ranks_define(method, kind, rng, shrink_buffers):
    """With so small a `delta`, `lsh` misses no point."""
    points, weights, queries = awkward.case(kind, 8_000, 4, rng)
    accuracy = {"eps": 0.3} if method == "cells" else {"eps": 0.9, "delta": 1e-7}
    kde = dkde.DynamicKDE(points, 1.0, weights=weights, method=method, seed=1, **accuracy)
    awkward.churn(kde, kind, rng)
    index = kde._density.planner.method(True)
    logs, terms = log_terms(kde, queries)
    boosts = boosts_of(kde._contents, index.state.key, np.arange(terms.shape[1], dtype=np.uint32))
    for gap in -3, -0.05, 0.02, 0.2, "shrink", -0.02, 0.1, 5:
        if gap == "shrink":
            shrink_buffers()
            index._idle.clear()
            continue
        goals = logsumexp(terms, 1) + gap
        levels = np.floor((goals - np.log(index.rule.quota)) / LEVEL_STEP)[:, None] * LEVEL_STEP
        with np.errstate(divide="ignore"):
            estimates = logsumexp(np.where(logs + boosts >= levels, np.maximum(terms, levels), -np.inf), 1)
        answers = index.answer(Request(queries, log_goals=goals)).logs
        is_below = estimates < goals
        np.testing.assert_array_equal(answers < goals, is_below)
        np.testing.assert_allclose(answers[is_below], estimates[is_below], rtol=0, atol=1e-6)
