"""Bounds, periods and log scales, against a naive sum over images."""

import pickle

import numpy as np
import pandas as pd
import pytest

import dkde
import naive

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
    for call in lambda: kde.insert([[0.5, 1], [0.5, -1]]), lambda: kde.update(0, [0.5, -1]), kde.handle:
        with pytest.raises(ValueError, match=r"values within|bounds"):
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
