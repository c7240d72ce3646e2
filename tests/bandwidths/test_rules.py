"""Bandwidth rules on the data that breaks them."""

import warnings

import numpy as np
import pytest
from sklearn.datasets import load_digits

import dkde
import naive
from dkde import select_bandwidth


def near(value, wanted, factor=1.4):
    return bool(np.all(np.abs(np.log(value / np.asarray(wanted))) < np.log(factor)))


def test_one_wild_value(rng):
    values = np.append(rng.standard_normal(999), 1e6)
    assert near(select_bandwidth(values), 0.27)
    with pytest.warns(dkde.BandwidthWarning, match="column 0.*'auto'") as caught:
        assert dkde.DynamicKDE(values).bandwidth == pytest.approx(values.std(ddof=1) * 1000**-0.2)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        dkde.gaussian_kde(values), dkde.KernelDensity(bandwidth="scott").fit(values[:, None])
        dkde.DynamicKDE(np.column_stack([rng.lognormal(size=5000), rng.random(5000) < 0.02, rng.standard_t(4, 5000)]))


@pytest.mark.parametrize(("rule", "shape"), [("cv", 300_000), ("cv", (3000, 5)), ("auto", (3000, 5)), ("auto", 9000)])
def test_row_order_does_not_matter(rule, shape, rng):
    points = rng.standard_normal(shape)
    value = select_bandwidth(points, rule)
    np.testing.assert_allclose(select_bandwidth(rng.permutation(points), rule), value, 1e-9)
    assert near(value, (4 / (len(value) + 2) / len(points)) ** (1 / (len(value) + 4)), 2)


@pytest.mark.parametrize("count", [2000, 50_000])
def test_ties(count, rng):
    values = rng.standard_normal(count)
    untied, spiked = select_bandwidth(values), np.where(rng.random(count) < 0.3, 0, values)
    chain = np.repeat(values, rng.geometric(0.3, count))
    for tied in values.round(1), values.round(3), chain, chain.round(3), spiked, spiked.round(1):
        assert near(select_bandwidth(tied), untied, 1.5)


def test_flags_constants_and_tiny_or_wide_data(rng):
    flagged = np.column_stack([rng.standard_normal(3000), rng.random(3000) < 0.5, np.full(3000, 7)])
    assert select_bandwidth(flagged)[1:] == pytest.approx([0.55, 1])
    for data in [0.0, 1.0], [3.0] * 9, load_digits().data, rng.standard_normal((100, 784)):
        assert np.isfinite(dkde.DynamicKDE(data, "auto").leave_one_out()).all()


def test_compact_kernels_smooth_as_much(rng):
    points = rng.standard_normal((6000, 4))
    assert np.mean(dkde.DynamicKDE(points[:5000], "auto", kernel="epanechnikov").pdf(points[5000:]) == 0) < 0.03
    assert select_bandwidth(points[:, 0], kernel="tophat") == pytest.approx(3**0.5 * select_bandwidth(points[:, 0]))


@pytest.mark.parametrize("rule", ["auto", "scott"])
def test_counts_are_observations_and_weights_are_not(rule, rng):
    values, counts = np.unique(rows := rng.standard_normal(50_000).round(1), return_counts=True)
    assert select_bandwidth(values, rule, counts=counts) == pytest.approx(select_bandwidth(rows, rule))
    assert select_bandwidth(values, rule, weights=counts) > 2 * select_bandwidth(rows, rule)


def test_a_narrow_ridge(rng):
    points = rng.multivariate_normal([0, 0], [[1, 0.999], [0.999, 1]], 5000) * [1, 100]
    matrix = select_bandwidth(np.vstack([points, [[1e6, 0]]]), full=True)
    assert near(np.linalg.eigvals(np.linalg.solve(np.cov(points.T), matrix)).real ** 0.5, 5000 ** (-1 / 6))
    np.testing.assert_allclose(select_bandwidth(points, "scott", full=True), np.cov(points.T) * 5000 ** (-1 / 3))


def test_an_edge_angles_and_skew(rng):
    assert dkde.DynamicKDE(rng.exponential(size=20_000), "auto", bounds=(0, None)).pdf(0.0) == pytest.approx(
        1, abs=0.12
    )
    angles = dkde.DynamicKDE(np.degrees(rng.vonmises(0, 2, 20_000)) % 360, "auto", bounds=(0, 360), periodic=True)
    np.testing.assert_allclose(angles.pdf([0, 360, 720]), np.exp(2) / np.i0(2) / 360, 0.06)
    sizes, at = dkde.DynamicKDE(rng.lognormal(0, 2, 20_000), "auto", log_scale=True), np.array([0.05, 1, 20])
    np.testing.assert_allclose(sizes.pdf(at), np.exp(-(np.log(at) ** 2) / 8) / (2 * at * np.sqrt(2 * np.pi)), 0.1)


def test_a_plot_at_the_default_eps_is_smooth(rng):
    logs = dkde.DynamicKDE(rng.standard_normal(1_000_000)).logpdf(np.linspace(-2, 2, 2000))
    assert abs(np.diff(logs, 2)).max() < 1e-4


def test_slips_and_refusals_name_the_way(rng):
    with pytest.warns(UserWarning, match=r"data\.T"):
        dkde.DynamicKDE(rng.standard_normal((2, 5000)))
    with pytest.warns(UserWarning, match="radians"):
        dkde.KernelDensity(metric="haversine").fit([[51.5, -0.1], [48.9, 2.4]])
    with pytest.raises(TypeError, match="timedelta64"):
        dkde.DynamicKDE(np.array(["2020", "2021"], "M8[s]"))
    with pytest.raises(ValueError, match="kernel_sum"):
        dkde.DynamicKDE([0, 1], weights=[1, -1])
    with pytest.raises(ValueError, match="set_params"):
        dkde.DynamicKDE([0.0], "auto")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_ties_that_float_noise_has_split(dtype, rng):
    gaps = np.diff(rng.gamma(5, 1, 1000).cumsum().round(1).astype(dtype))
    assert select_bandwidth(gaps) == pytest.approx(select_bandwidth(gaps.astype(float).round(1)), 0.02)


@pytest.mark.parametrize("times", [2, 3, 7])
def test_every_row_repeated(times, rng):
    for values in rng.normal(size=2000), rng.normal(size=(2000, 2)):
        assert select_bandwidth(np.repeat(values, times, axis=0)) == pytest.approx(select_bandwidth(values))


def test_repeat_addresses(rng):
    addresses = rng.normal(0, 0.1, (13_000, 2)).round(4)
    assert near(select_bandwidth(addresses.repeat(rng.zipf(2.2, 13_000).clip(1, 300), axis=0)), 0.02, 1.2)
    coarse = rng.normal(size=(50_000, 2))  # here the copies are chance, and each counts
    assert near(select_bandwidth(coarse.round(1)), select_bandwidth(coarse), 1.15)


@pytest.mark.parametrize(("count", "fine", "coarse"), [(2000, 0.05, 0.1), (20_000, 0.05, 0.1), (20_000, 0.02, 0.1)])
def test_two_roundings(count, fine, coarse, rng):
    values = rng.normal(3.5 * rng.integers(2, size=count))
    steps = rng.choice([fine, coarse], count)
    assert near(select_bandwidth(np.round(values / steps) * steps), select_bandwidth(values), 1.2)


def test_skewed_columns_with_an_edge_draw_no_speckle(rng):
    points = np.where(rng.random((5000, 2)) < 0.4, rng.random((5000, 2)) / 1000, rng.gamma(2, 1, (5000, 2)))
    automatic, scott = (dkde.DynamicKDE(points[1000:], rule, eps=0).logpdf(points[:1000]) for rule in ("auto", "scott"))
    assert np.sort(automatic)[10:].mean() > np.sort(scott)[10:].mean()


def test_equal_values_make_a_spike():
    assert dkde.DynamicKDE([0.004] * 8, "auto").quantile([0.025, 0.975]) == pytest.approx([0.004, 0.004], 0.01)


def test_a_matrix_keeps_the_edges_of_a_box(rng):
    points, box = rng.random((5000, 2)), [(0, 1), (0, 1)]
    matrix = select_bandwidth(points, bounds=box, full=True)
    np.testing.assert_allclose(matrix, np.diag(select_bandwidth(points, bounds=box) ** 2), 0.05)


def test_shared_is_one_number_that_follows_the_unit_and_not_the_axes(rng):
    points = rng.standard_normal((2000, 6)) * [3, 2, 1, 1, 1, 0.5]
    value = select_bandwidth(points, "shared")
    assert np.ndim(value) == 0
    assert dkde.DynamicKDE(points, "shared").bandwidth == value
    assert near(
        value, max(2 ** np.arange(-2, 1, 0.2), key=lambda h: naive.leave_one_out(points[:500], h).mean()) * 0.87
    )
    turned = points @ np.linalg.qr(rng.standard_normal((6, 6)))[0]
    dirty = np.column_stack([np.vstack([points, points, points[:20] * 1e4]), np.full((4020, 30), 7.5)])
    for other, unit in (turned, 1), (points * 1e-9, 1e-9), (dirty, 1):
        assert near(select_bandwidth(other, "shared"), value * unit, 1.25)
    np.testing.assert_allclose(select_bandwidth(points, "shared", full=True), value**2 * np.eye(6))
    assert select_bandwidth(points, "shared", kernel="epanechnikov") == pytest.approx(value * 10**0.5)


def test_shared_on_one_column_and_on_rounded_ones(rng):
    values = rng.standard_normal(3000)
    assert select_bandwidth(values, "shared") == select_bandwidth(values)[0]
    assert select_bandwidth(rng.poisson(1, (5000, 2)), "shared") >= 0.55
    with pytest.raises(ValueError, match="'shared' needs more than one point"):
        select_bandwidth([[1.0, 2.0]], "shared")
    with pytest.raises(ValueError, match="bandwidth"):
        dkde.KernelDensity(bandwidth="shared").fit(values[:, None])
