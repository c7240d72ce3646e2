"""`intervals`, `modes` and `basins`."""

import numpy as np
import pytest
from scipy import optimize, special

import dkde
import naive
from dkde._summaries import masses, peaks
from dkde._summaries.source import Source

MAKERS = {
    "dynamic": lambda points, width, **more: dkde.DynamicKDE(points, width, **more),
    "robust": lambda points, width, **more: dkde.RobustKDE(points, width, **more),
    "adaptive": lambda points, width, **more: dkde.AdaptiveKDE(points, **more),
}
each_estimator = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
LINES = {
    "two modes": (lambda rng: rng.normal(rng.choice([0, 7], 3000)), {}, (-8, 15), 2),
    "edge": (lambda rng: rng.exponential(size=3000), {"bounds": (0, None)}, (0, 20), 1),
    "wrap": (lambda rng: rng.normal(0, 1, 3000) % 10, {"bounds": (0, 10), "periodic": True}, (0, 10), 2),
    "log": (lambda rng: rng.lognormal(0, 0.5, 3000), {"log_scale": True}, (1e-9, 30), 1),
}


def check_shortest(kde, mass, limits):
    found, line = kde.intervals(mass), np.linspace(*limits, 60_001)
    values, step = kde.set_params(eps=2e-4).pdf(line), line[1] - line[0]
    assert (np.diff(found.ravel()) > 0).all()
    assert values[found.ravel().searchsorted(line, "right") % 2 == 1].sum() * step == pytest.approx(mass, abs=0.002)
    assert np.diff(found).sum() <= (np.sort(values)[::-1].cumsum() * step).searchsorted(mass + 0.002) * step
    return found


@each_estimator
@pytest.mark.parametrize("name", LINES)
def test_intervals_hold_their_mass_and_are_shortest(name, make, rng):
    draw, domain, limits, count = LINES[name]
    found = check_shortest(make(draw(rng), 0.3, **domain), 0.8, limits)
    assert len(found) == count
    assert (found[0, 0] == 0) == (name in ("edge", "wrap"))
    assert (found[-1, 1] == 10) == (name == "wrap")


@pytest.mark.parametrize("kernel", ["tophat", "linear", "exponential", lambda t: np.maximum(1 - t, 0) ** 2])
def test_intervals_under_other_kernels_with_gaps(kernel, rng):
    for mass in 0.05, 0.5, 0.99:
        check_shortest(dkde.DynamicKDE(rng.normal(rng.choice([0, 9], 40)), 0.4, kernel=kernel), mass, (-9, 18))


def test_intervals_at_the_extremes():
    flat = dkde.DynamicKDE([0.0, 10.0], 1.0, kernel="tophat")
    np.testing.assert_allclose(flat.intervals(1), [[-1, 1], [9, 11]], atol=1e-3)
    np.testing.assert_allclose(flat.intervals(0.25), [[-1, 0]], atol=1e-3)
    normal = dkde.DynamicKDE([0.0], 1.0)
    assert normal.intervals(0).shape == (0, 2)
    assert normal.intervals(1).tolist() == [[-np.inf, np.inf]]
    np.testing.assert_allclose(normal.intervals(1 - 1e-6), [[-4.8916, 4.8916]], atol=0.01)
    for call, cause in (lambda: normal.intervals(2), "from 0 to 1"), (flat.modes, "Gaussian"):
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.slow
@each_estimator
@pytest.mark.parametrize("dims", [1, 2, 10])
def test_modes_and_basins_of_known_mixtures(dims, make, rng):
    centres = np.outer([0, 9, -9, 20], np.ones(dims)) / dims**0.5
    labels = rng.choice(4, 3000, p=[0.5, 0.3, 0.17, 0.03])
    points = centres[labels] + rng.standard_normal((3000, dims))
    kde = make(points, 1.4 if dims > 2 else 0.7, seed=0)
    np.testing.assert_allclose(found := kde.modes(), centres, atol=0.5)
    basins = kde.basins(points)
    assert (basins == -1).mean() < 0.02  # in ten dimensions a lonely point may be a peak of its own
    assert (basins == labels)[basins >= 0].mean() > 0.999
    assert kde.basins(found[2] if dims > 1 else found[2, 0]) == 2
    np.testing.assert_allclose(make(points, 1.4 if dims > 2 else 0.7, seed=1).modes(), found, atol=0.01)


@pytest.mark.parametrize(
    ("dims", "width", "options"),
    [(3, 0.45, {}), (3, 0.45, {"method": "cells", "min_density": 0.01}), (5, 0.7, {"bounds": [(-9, 9)] * 5})],
)
def test_fast_climbs_end_where_exact_ones_do(dims, width, options, monkeypatch, rng):
    """The humps are flat beside the kernel, rounded and weighted. The smallest has 2% of the mass."""
    centres = np.outer([0, 4, -5], np.eye(dims)[0])[rng.choice(3, 12_000, p=[0.68, 0.3, 0.02])]
    points, weights = (centres + rng.standard_normal(centres.shape)).round(1).clip(-9, 9), rng.exponential(size=12_000)
    exact_climbers = []
    gradients = Source.gradients

    def counted(self, places, eps):
        exact_climbers.append(len(places) * (not eps))
        return gradients(self, places, eps)

    monkeypatch.setattr(Source, "gradients", counted)
    fast, other = (kind(points, width, weights=weights, **options) for kind in (dkde.DynamicKDE, dkde.RobustKDE))
    found = fast.modes()
    assert sum(exact_climbers) < 2_000
    np.testing.assert_array_equal(other.modes(), found)
    monkeypatch.setattr(peaks, "_STARTS", 700)
    labels = dkde.DynamicKDE(points, width, weights=weights, seed=0, **options).basins(points[:300])
    monkeypatch.setattr(peaks, "_EXACT_DIMS", dims)
    exact = dkde.DynamicKDE(points, width, weights=weights, **options)
    np.testing.assert_allclose(found[:3], exact.modes()[:3], atol=1e-3)
    assert (labels == exact.basins(points[:300])).mean() > 0.98


def test_a_shallow_peak_on_a_long_ridge_is_kept():
    """The error of one sample is enough to erase this peak, which draws 5% of the points."""
    points = np.random.default_rng(13).standard_normal((30_000, 5)) * [30, 1, 1, 1, 1]
    assert abs(dkde.DynamicKDE(points, 1.0).modes()[1, 0] - 2.512) < 0.01


def test_the_highest_of_many_lonely_peaks_comes_first(rng):
    points = rng.standard_normal((300, 4))
    found = dkde.DynamicKDE(points, 0.02, weights=np.r_[1.5, np.ones(299)]).modes()
    np.testing.assert_allclose(found[0], points[0], atol=1e-6)


def test_basins_agree_with_naive_mean_shift(rng):
    points, matrix = rng.standard_normal((150, 2)) * [2, 1], np.array([[0.2, 0.06], [0.06, 0.1]])
    kde, places = dkde.DynamicKDE(points, matrix), points
    for _ in range(1500):
        gaps = places[:, None] - points
        pulls = np.exp(-np.einsum("qpi,ij,qpj->qp", gaps, np.linalg.inv(matrix), gaps) / 2)
        places = pulls @ points / pulls.sum(1, keepdims=True)
    distances = np.linalg.norm(places[:, None] - kde.modes(), axis=2)
    assert len(kde.modes()) > 5
    assert (kde.basins(points) == np.where(distances.min(1) < 0.01, distances.argmin(1), -1)).mean() > 0.97
    assert (np.diff(naive.query(points, kde.modes(), matrix)) <= 1e-9).all()


@pytest.mark.slow
@each_estimator
def test_peaks_at_a_bound_across_a_wrap_and_under_a_log_scale(make, rng):
    edge = make(np.c_[rng.exponential(size=4000), rng.normal(3, 1, 4000)], 0.5, bounds={0: (0, None)})
    assert edge.modes()[0, 0] == 0
    assert edge.modes()[0, 1] == pytest.approx(3, abs=0.3)
    assert edge.basins([[1, 4], [-1, 3]]).tolist() == [0, -1]
    circle = make(rng.normal(0, 30, 4000) % 360, 15.0, bounds=(0, 360), periodic=True)
    assert abs((circle.modes() + 180) % 360 - 180).max() < 6
    assert circle.basins([300, 60, 420]).tolist() == [0, 0, 0]
    sizes = make(rng.lognormal(0, 0.7, 4000), 0.3, log_scale=True, eps=0)
    peak = optimize.minimize_scalar(lambda x: -sizes.pdf(x), bounds=(0.2, 2), method="bounded").x
    assert sizes.modes()[0, 0] == pytest.approx(peak, 1e-3)


def test_a_valley_on_a_bound_is_no_peak_and_changes_move_the_peaks():
    kde = dkde.DynamicKDE([1.5], 1.0, bounds=(0, None))
    assert kde.modes().shape == (1, 1)
    assert kde.basins(0.0) == 0
    kde.insert([30.0, 30.0])
    assert kde.modes()[0, 0] == pytest.approx(30)


@each_estimator
def test_intervals_need_no_long_sums_beside_a_far_value(make, rng, monkeypatch):
    kde = make(np.append(rng.gamma(3, 3, 5000).round(), 1000), 1.0, bounds=(0, None))
    monkeypatch.setattr("dkde._summaries.masses.Line.summed", None)
    assert kde.intervals(0.9).ravel()[[0, -1]] == pytest.approx([1.3, 16.4], abs=0.7)


@pytest.mark.parametrize("seed", [3, 8])
def test_an_interval_has_no_piece_of_no_width(seed):
    kde = dkde.AdaptiveKDE(np.random.default_rng(seed).beta(2, 1, 2000), bounds=(0, 1))
    np.testing.assert_allclose(kde.intervals(0.68), [[kde.quantile(0.32), 1]], atol=1e-5)


def test_one_peak_gives_one_interval_for_any_mass():
    heap, dome = dkde.AdaptiveKDE(np.zeros(4000)), dkde.DynamicKDE([0.0, 1.1 / 12], 1.0, kernel="epanechnikov")
    for kde in heap, dome:
        for mass in 1e-6, 1e-3, 0.5, 0.95:
            (found,) = kde.intervals(mass)
            np.testing.assert_allclose(kde.cdf(found), [0.5 - mass / 2, 0.5 + mass / 2], atol=1e-3)


def test_intervals_of_a_thousand_peaks_are_shortest_and_of_more_hold_their_mass():
    centres = 20.0 * np.arange(1000)
    np.testing.assert_allclose(
        dkde.DynamicKDE(centres, 1.0).intervals(0.95), np.add.outer(centres, [-1.96, 1.96]), 0, 0.01
    )
    crowd = dkde.DynamicKDE(20.0 * np.arange(5000), 1.0)
    assert np.diff(crowd.cdf(crowd.intervals(0.5).ravel()))[::2].sum() == pytest.approx(0.5, abs=0.002)


FAR_VALUES = {
    "one fill value": [1e12],
    "two fill values": [-9.97e36, 1e20],
    "a heap": np.full(1000, 1e13),
    "a heap between two floats": np.full(1000, 9.97e36),
    "a second group": 1e12 + np.linspace(0, 3, 500),
    "many lonely values": 100.0 * np.arange(1, 201),
}


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "exponential"])
@pytest.mark.parametrize("name", FAR_VALUES)
def test_far_values_do_not_make_intervals_sum_over_the_bulk(name, kernel, rng, monkeypatch):
    values, pairs, kernel_mass = np.append(rng.normal(size=2000), FAR_VALUES[name]), [], masses._kernel_mass
    monkeypatch.setattr(masses, "_kernel_mass", lambda *given: pairs.append(len(given[1])) or kernel_mass(*given))
    kde = dkde.DynamicKDE(values, 0.25, kernel=kernel)
    found = kde.intervals(0.9)
    assert sum(pairs) < 200_000  # the bulk at every edge would be eight million a round
    draws = kde.sample(200_000, seed=0)[:, 0]
    held = (draws <= found[found[:, 0].searchsorted(draws, "right") - 1, 1]) & (draws >= found[0, 0])
    assert held.mean() == pytest.approx(0.9, abs=0.004)


@pytest.mark.parametrize("name", FAR_VALUES)
def test_both_tails_are_exact_beside_far_values(name, rng):
    values = np.append(rng.normal(size=2000), FAR_VALUES[name])
    kde, at = dkde.DynamicKDE(values, 0.25, eps=0), np.concatenate([np.linspace(-6, 6, 25), values[-2:] + 0.1, [5e11]])
    at = at[np.spacing(np.abs(at)) < 0.01]
    for upper in False, True:
        truth = special.ndtr((at[:, None] - values) / (-0.25 if upper else 0.25)).mean(1)
        np.testing.assert_allclose(kde.cdf(at, upper), truth, 1e-10)
