"""The parts of a blend that are sampled at one threshold."""

import pickle

import numpy as np
import pytest

import dkde
import naive
from dkde._adaptive import sums
from dkde._adaptive.blend import Blend
from dkde._methods.index import Index
from dkde._methods.request import Request


@pytest.fixture(autouse=True)
def small_parts_are_sampled(monkeypatch):
    for module in "dkde._methods.problem", "dkde._adaptive.sums":
        monkeypatch.setattr(f"{module}.FEW_SCANNED_POINTS", 500)
    monkeypatch.setattr("dkde._methods.costs.POOLED_GAIN", 100)


@pytest.fixture(scope="module")
def fitted():
    """Four rounded, curved and weighted clumps that overlap, with queries in them and far outside."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((12_000, 4)) + 2.5 * np.eye(4)[rng.integers(4, size=12_000)]
    points[:, 3] = np.round(0.5 * points[:, 3] + points[:, 0] ** 2 / 3, 1)
    weights = rng.exponential(size=12_000)
    kde = dkde.AdaptiveKDE(points, weights=weights, eps=0.4, delta=0.2, seed=0)
    queries = np.vstack([points[:50], 3 * points[50:60], np.full((1, 4), 300.0)])
    return kde, queries, naive.blend_logpdf(kde, queries, weights)


def with_key(kde, key):
    return Blend(kde._estimate.shape, kde._estimate.model()._replace(key=key))


def sampled_parts(blend):
    return [part for part in blend.part_set.parts if part.density.plan.choices.get(True) == "cells"]


def test_the_total_is_unbiased_and_within_eps(fitted):
    kde, queries, truth = fitted
    blends = [with_key(kde, key) for key in range(1, 21)]
    ratios = np.exp([blend.answer(Request(queries)).logs - truth for blend in blends])
    assert len(sampled_parts(blends[0])) > 3
    assert (abs(ratios - 1) > 0.4).mean(0).max() <= 0.2
    means = ratios.mean(1)
    assert means.std() > 2e-3 and abs(means.mean() - 1) < 3 * means.std() / len(means) ** 0.5


def test_the_samples_add_up_to_a_few_quotas(fitted, monkeypatch):
    kde, queries, _ = fitted
    blend, rows = with_key(kde, 1), []
    run = Index._run

    def counted(self, batch, rule, *arguments):
        found = run(self, batch, rule, *arguments)
        rows.append(found[1] * (rule is self.rules.fixed))
        return found

    monkeypatch.setattr(Index, "_run", counted)
    blend.answer(Request(queries[:50]))
    assert 1 < sum(rows) / 50 / blend.part_set.pooled_quota(0.4) < 4


@pytest.mark.parametrize("wants_gradients", [False, True])
@pytest.mark.parametrize("error", [-30.0, -3.0, 2.0, 10.0, 1e4])
def test_no_guess_is_so_bad_that_it_spoils_an_answer(error, wants_gradients, fitted, monkeypatch):
    """Every first guess is this many nats out. A low one makes the parts give up, and a high one takes every round."""
    kde, queries, truth = fitted
    first = sums._Adder.first_guesses
    monkeypatch.setattr(sums._Adder, "first_guesses", lambda *arguments: first(*arguments) + error)
    answers = with_key(kde, 2).answer(Request(queries, wants_gradients=wants_gradients))
    assert naive.relative_errors(answers.logs, truth).max() < 0.4
    assert not wants_gradients or np.isfinite(answers.means).all()


def test_a_part_is_left_out_only_where_it_would_add_nothing(fitted, monkeypatch):
    monkeypatch.setattr(sums, "_PATIENCE", 1e9)
    kde, queries, _ = fitted
    answers = with_key(kde, 3).answer(Request(queries)).logs
    monkeypatch.setattr(sums, "_BOOST_ROUNDING", 1e9)
    np.testing.assert_allclose(with_key(kde, 3).answer(Request(queries)).logs, answers, rtol=0, atol=1e-9)


def test_gradients_and_left_out_points_share_the_threshold_too(fitted):
    kde, queries, _ = fitted
    sampled, exact = (pickle.loads(pickle.dumps(kde)).set_params(eps=eps) for eps in (0.1, 0))
    gradients = exact.gradient(queries)
    errors = np.linalg.norm(sampled.gradient(queries) - gradients, axis=1)
    assert sampled_parts(sampled._estimate) and 1e-4 < np.median(errors) < 0.1
    slots = np.arange(0, 12_000, 60)
    request = Request(kde.points(slots), excluded=slots)
    assert (
        naive.relative_errors(sampled._estimate.answer(request).logs, exact._estimate.answer(request).logs).max() < 0.1
    )
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(sampled)).logpdf(queries), sampled.logpdf(queries))
    assert sampled.logpdf(queries[0]) == pytest.approx(sampled.logpdf(queries)[0], abs=0.01)


def test_a_changed_blend_and_its_loaded_copy_take_the_same_samples(fitted):
    kde = pickle.loads(pickle.dumps(fitted[0]))
    queries = 0.99 * kde.points()[:1_000]
    kde.logpdf(queries)
    kde.insert(0.9 * kde.points()[:700])
    answers = kde.logpdf(queries)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(kde)).logpdf(queries), answers, rtol=0, atol=1e-5)


def test_parts_are_scanned_if_their_samples_would_be_large(fitted, monkeypatch):
    monkeypatch.setattr("dkde._methods.costs.POOLED_GAIN", 10)
    counts = []
    for eps in 0.4, 0.003:
        kde = pickle.loads(pickle.dumps(fitted[0])).set_params(eps=eps)
        kde.logpdf(fitted[1])
        counts.append(len(sampled_parts(kde._estimate)))
    assert counts[0] > 0 == counts[1]


def test_a_saved_choice_of_lsh_is_pooled_too(fitted):
    """No part chooses `lsh` now, but one that an earlier release saved may have."""
    kde, queries, truth = fitted
    blend = with_key(kde, 4)
    largest = max(blend.part_set.parts, key=lambda part: part.density.contents.count)
    largest.density.planner.plan.choices[True] = "lsh"
    assert naive.relative_errors(blend.answer(Request(queries)).logs, truth).max() < 0.4
    assert largest.density.planner.method(True).name == "lsh"
