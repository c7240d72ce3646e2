"""A transform other than the log needs nothing but its own class: queries and summaries follow from it."""

import math

import numpy as np
import pytest

import dkde
from dkde._options.bounds import Domain


class Asinh:
    lowest = -math.inf

    def to_free(self, values):
        return np.arcsinh(values)

    def from_free(self, free):
        return np.sinh(free)

    def jacobian(self, values):
        return np.hypot(1, values)

    def log_jacobian_gradient(self, values):
        return values / np.hypot(1, values)

    def one_to_free(self, value):
        return math.asinh(value), math.log(math.hypot(1, value))


@pytest.fixture(params=[(dkde.DynamicKDE, [0.4]), (dkde.AdaptiveKDE, [])], ids=["single", "blend"])
def pair(request, rng, monkeypatch):
    """An estimator of a column under the transform, and an ordinary one of the column's free coordinates."""
    make, arguments = request.param
    values = np.sinh(1 + 1.2 * rng.standard_normal(400))
    free = make(np.arcsinh(values), *arguments, eps=0)
    domain = Domain(np.array([-np.inf]), np.array([np.inf]), np.array([False]), {0: Asinh()})
    monkeypatch.setattr("dkde._api.arguments.as_domain", lambda *_: domain)
    return make(values, *arguments, eps=0), free


def test_a_handle_leaves_it_to_python(monkeypatch):
    domain = Domain(np.array([-np.inf]), np.array([np.inf]), np.array([False]), {0: Asinh()})
    monkeypatch.setattr("dkde._api.arguments.as_domain", lambda *_: domain)
    handle = dkde.DynamicKDE([3.0], 1.0).handle()
    for _ in range(2):
        dkde.jit.insert(handle, 3.0)
        assert dkde.jit.query(handle, 0.0) == pytest.approx(math.exp(-(math.asinh(3) ** 2) / 2))


def test_queries(pair):
    kde, free = pair
    places = np.linspace(-4, 30, 50)
    truth = free.logpdf(np.arcsinh(places)) - np.log(np.hypot(1, places))
    np.testing.assert_allclose(kde.logpdf(places), truth, 0, 1e-9)
    assert kde.logpdf(float(places[3])) == pytest.approx(truth[3], abs=1e-9)
    differences = (kde.logpdf(places + 1e-4) - kde.logpdf(places - 1e-4)) / 2e-4
    np.testing.assert_allclose(kde.gradient(places)[:, 0], differences, 0, 1e-5)


def test_summaries(pair):
    kde, free = pair
    (axis,), values = kde.grid(200, (-5, 20))
    np.testing.assert_allclose(values, kde.pdf(axis), 1e-6)
    np.testing.assert_allclose(kde.cdf(axis), free.cdf(np.arcsinh(axis)), 1e-6)
    np.testing.assert_allclose(kde.quantile([0.1, 0.9]), np.sinh(free.quantile([0.1, 0.9])), 1e-5)
    np.testing.assert_allclose(kde.sample(9, seed=0), np.sinh(free.sample(9, seed=0)))
    assert abs(kde.modes()[0, 0] - axis[values.argmax()]) < axis[1] - axis[0]
    assert np.diff(kde.cdf(kde.intervals(0.8).ravel()))[::2].sum() == pytest.approx(0.8, abs=0.002)
    draws = kde.sample(20_000, seed=1)
    assert np.mean(kde.pdf(draws) > kde.levels(0.5)) == pytest.approx(0.5, abs=0.02)
