"""Tails, levels, slices and plots."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr

import dkde
import naive


@pytest.mark.parametrize("eps", [0.1, 0])
@pytest.mark.parametrize("upper", [False, True])
def test_cdf_keeps_its_relative_error_far_out_and_quantile_inverts_it(eps, upper, rng):
    values, weights, at = rng.standard_normal(30_000), rng.uniform(size=30_000), np.linspace(-8, 8, 33)
    kde = dkde.DynamicKDE(values, 0.3, weights=weights, eps=eps)
    truth = ndtr((at[:, None] - values) / (-0.3 if upper else 0.3)) @ weights / weights.sum()
    np.testing.assert_allclose(shares := kde.cdf(at, upper), truth, eps / 10 + 1e-10)
    np.testing.assert_allclose(kde.quantile(shares[truth < 0.99], upper), at[truth < 0.99], 0, 1e-9)


def test_quantile_is_the_least_value():
    kde = dkde.DynamicKDE([0.0, 10.0], 1.0, kernel="tophat")
    np.testing.assert_allclose(kde.quantile([0, 0.25, 0.5, 0.75, 1]), [-1, 0, 1, 10, 11], 0, 1e-12)
    assert dkde.DynamicKDE([0.0], 1.0).quantile([0, 1]).tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize(("make", "dims"), [(dkde.DynamicKDE, 1), (dkde.RobustKDE, 2), (dkde.DynamicKDE, 6)])
def test_a_level_holds_its_share_of_the_draws(make, dims, rng):
    kde = make(rng.standard_normal((2000, dims)), 0.5, seed=0)
    levels, logs = kde.levels([0.68, 0.1]), dkde.DynamicKDE(kde.points(), 0.5, eps=0).logpdf(kde.sample(40_000, 1))
    np.testing.assert_allclose((logs[:, None] >= np.log(levels)).mean(0), [0.68, 0.1], 0, 0.012)
    assert kde.levels(0.68, log=True) == pytest.approx(np.log(levels[0]))


@pytest.mark.parametrize(
    ("h", "domain"),
    [(0.4, {}), ([[0.3, 0.2], [0.2, 0.4]], {}), ([0.4, 1], {"bounds": [(0, 3), (0, 2)], "periodic": "b"}),
     ([[0.3, 0.2], [0.2, 0.4]], {"log_scale": "a"})],
)  # fmt: skip
def test_slices_match_integrals_of_the_joint_density(h, domain, rng):
    frame = pd.DataFrame(rng.uniform(0.2, 2, (30, 2)), columns=["a", "b"])
    kde = dkde.RobustKDE(frame, h, weights=rng.uniform(size=30), eps=0, window=99, **domain)
    line, at = np.linspace(*domain.get("bounds", [0, (-6, 8)])[1], 1001)[:-1], np.array([0.3, 1.0, 2.5])
    joint, step = kde.pdf(np.stack(np.meshgrid(at, line, indexing="ij"), -1)), line[1] - line[0]
    np.testing.assert_allclose(kde.marginal("a").pdf(at), joint.sum(1) * step, 1e-8)
    given = kde.conditional({"a": 2.5})
    np.testing.assert_allclose(given.pdf(line), joint[2] / (joint[2].sum() * step), 1e-8, 1e-12)
    np.testing.assert_allclose(kde.conditional({1: line[500]}).pdf(at) * kde.marginal(1).pdf(line[500]), joint[:, 500])
    assert (type(given), given.window, given.ids.tolist()) == (dkde.RobustKDE, None, kde.ids.tolist())


def test_a_conditional_on_a_far_value():
    kde = dkde.DynamicKDE([[0, 0], [1e-9, 5]], 1.0, eps=0).conditional({0: 1e9})
    np.testing.assert_allclose(kde.query([0, 5]), naive.query([0, 5], [0, 5], 1.0, weights=[1, np.e]))


def test_plots(rng):
    frame = pd.DataFrame(rng.lognormal(size=(300, 2)), columns=["size", "age"])
    kde = dkde.DynamicKDE(frame, "auto", log_scale="size")
    axes = kde.plot(Figure().gca(), cmap="Reds")
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_xscale()) == ("size", "age", "log")
    of_logs = dkde.DynamicKDE(frame.assign(size=np.log10(frame["size"])), kde.bandwidth / [np.log(10), 1])
    assert axes.collections[0].levels[3] == pytest.approx(of_logs.levels(0.5), 0.01)
    assert of_logs.plot(Figure().gca()).collections[0].levels[3] == pytest.approx(of_logs.levels(0.5))
    (line,) = kde.marginal("age").plot(Figure().gca(), color="red").lines
    np.testing.assert_allclose(line.get_ydata(), kde.marginal("age").pdf(line.get_xdata()), 2e-3, 1e-6)
    with pytest.raises(ValueError, match="marginal"):
        dkde.DynamicKDE(np.eye(3), 1.0).plot()


@pytest.mark.parametrize("gap", [0, 20, 60, 200])
def test_levels_of_two_far_kernels(gap):
    masses = np.linspace(0.01, 0.99, 99)
    peak = 1 / (4 * np.pi if gap else 2 * np.pi)
    np.testing.assert_allclose(1 - dkde.DynamicKDE([[0, 0], [gap, gap]], 1.0).levels(masses) / peak, masses, atol=0.01)


def test_levels_of_ridges_along_an_axis():
    masses, points = np.linspace(0.05, 0.95, 19), np.c_[np.tile(np.linspace(0, 100, 100), 2), np.repeat([0, 100], 100)]
    kde = dkde.DynamicKDE(points, 1.5)
    logs = dkde.DynamicKDE(points, 1.5, eps=0).logpdf(kde.sample(100_000, seed=1))
    np.testing.assert_allclose((logs[:, None] >= kde.levels(masses, log=True)).mean(0), masses, atol=0.01)


def test_a_density_that_overflows_warns_and_names_logpdf(rng):
    points = 1e-3 * rng.standard_normal((20, 384))
    for kde in dkde.DynamicKDE(points, 1e-3), dkde.RobustKDE(points, 1e-3), dkde.AdaptiveKDE(points):
        for queries in points[0], points:
            with pytest.warns(RuntimeWarning, match="logpdf") as caught:
                assert np.isposinf(kde.pdf(queries)).all()
            assert [warning.filename for warning in caught] == [__file__]
        with warnings.catch_warnings(action="error"):
            assert np.isfinite(kde.logpdf(points)).all()
            assert not kde.pdf(points + 1).any()
    spike = dkde.DynamicKDE([[0.0, 0.0, 0.0]], 1e-120)
    for call in lambda: spike.grid(3).density.max(), lambda: spike.levels(0.5):
        with pytest.warns(RuntimeWarning, match="logpdf"):
            assert call() == np.inf
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(spike.levels(0.5, log=True))
