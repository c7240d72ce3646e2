"""`AdaptiveKDE`: its guarantee, its domains, its changes and its saved form."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.datasets import load_digits

import dkde
import naive
from dkde import AdaptiveKDE
from dkde._adaptive.blend import Blend
from dkde._adaptive.components import Components, Space
from dkde._adaptive.em import Weighted, refined
from dkde._adaptive.normal import Box
from dkde._methods.request import Request
from helpers import run_python


def banana(rng, count, dims=2):
    points = rng.standard_normal((count, dims))
    points[:, -1] = 0.4 * points[:, -1] + points[:, 0] ** 2 / 2
    return points


def mass_of(kde, limits, size):
    axes, values = kde.grid(size, limits)
    for axis in reversed(axes):
        values = values @ np.convolve(np.diff(axis), [0.5, 0.5])
    return values


def errors(kde, queries, weights=None):
    return naive.relative_errors(kde.logpdf(queries), naive.blend_logpdf(kde, queries, weights))


@pytest.mark.parametrize(
    ("count", "dims", "eps"),
    [(900, 1, 0), (3000, 2, 0), (20_000, 2, 0.01), pytest.param(40_000, 5, 0.3, marks=pytest.mark.slow)],
)
def test_answers_keep_their_eps_through_changes(count, dims, eps, rng):
    weights = rng.exponential(size=2 * count)
    kde = AdaptiveKDE(banana(rng, count, dims), weights=weights[:count], eps=eps, seed=0)
    queries = np.vstack([banana(rng, 30, dims), 3 * banana(rng, 10, dims), np.full((1, dims), 500.0)])
    kde.logpdf(banana(rng, 5000, dims))  # so that the parts build their indexes
    assert errors(kde, queries, weights[kde.ids]).max() <= max(eps, 1e-8)
    shape = kde._estimate.shape
    kde.insert(1.5 * banana(rng, count // 10, dims), weights[count : count + count // 10])
    kde.insert(queries[-1], weights[kde.ids[-1] + 1])
    kde.update(np.arange(50), banana(rng, 50, dims) + 1)
    kde.delete(np.arange(30, count // 10))
    assert kde._estimate.shape is shape
    assert errors(kde, queries, weights[kde.ids]).max() <= max(eps, 1e-8)


@pytest.mark.slow
def test_sampled_parts_are_not_biased(rng):
    kde, queries = AdaptiveKDE(banana(rng, 40_000, 4), eps=0.5, delta=0.5), banana(rng, 2000, 4)
    blends = [Blend(kde._estimate.shape, kde._estimate.model()._replace(key=key)) for key in range(1, 25)]
    exact = kde.set_params(eps=0).logpdf(queries)
    means = [np.exp(blend.answer(Request(queries)).logs - exact).mean() for blend in blends]
    assert 1e-3 < np.std(means) < 0.1
    assert abs(np.mean(means) - 1) < 3 * np.std(means) / len(means) ** 0.5


def test_a_window_turns_over_and_the_shape_follows(rng):
    kde = AdaptiveKDE(banana(rng, 1000), window=800, eps=0)
    for step in range(12):
        kde.insert(banana(rng, 90) + 20)
        assert errors(kde, kde.points()[::40]).max() < 1e-8, step
    assert len(kde) == 800
    assert kde.pdf([0, 0]) < 1e-20
    assert kde.insert(banana(rng, 2000))[-1] == kde.ids[-1]
    assert kde.pdf([0, 0]) == AdaptiveKDE(kde.points(), eps=0).pdf([0, 0])


def test_a_heavy_point_leaves_no_trace_and_an_empty_set_recovers(rng):
    kde = AdaptiveKDE(banana(rng, 500), eps=0)
    before = kde.logpdf([0.0, 0.0])
    kde.delete(kde.insert([0.1, 0.1], 1e18))
    assert kde.logpdf([0.0, 0.0]) == pytest.approx(before, 1e-9)
    kde.insert([90.0, 0.0], 1e-11)
    faint = kde.logpdf([90.0, 0.0])
    kde.delete(kde.insert([-90.0, 0.0], 1e6))
    assert kde.logpdf([90.0, 0.0]) == pytest.approx(faint, 1e-9)
    kde.delete(kde.ids)
    with pytest.raises(ValueError, match="is empty"):
        kde.pdf([0, 0])
    kde.insert([0.0, 0.0])
    assert pickle.loads(pickle.dumps(kde)).pdf([0, 0]) == pytest.approx(kde.pdf([0, 0]))


def test_the_shape_follows_from_the_points_alone(rng):
    points, weights = banana(rng, 15_000).round(2), rng.integers(1, 4, 15_000)
    order, queries = rng.permutation(len(points)), banana(rng, 20)
    first = AdaptiveKDE(points, weights=weights, eps=0, seed=1).logpdf(queries)
    np.testing.assert_allclose(AdaptiveKDE(points[order], weights=weights[order], eps=0).logpdf(queries), first, 1e-9)
    scaled = AdaptiveKDE(points * [1024, 1], weights=weights * 8, eps=0).logpdf(queries * [1024, 1])
    np.testing.assert_allclose(scaled + np.log(1024), first, atol=1e-3)


DOMAINS = {
    "edge": (lambda rng, n: rng.exponential(size=(n, 1)), {"bounds": (0, None)}, [(0, 25)]),
    "box": (lambda rng, n: rng.beta(1, 2, (n, 1)), {"bounds": (0, 1)}, [(0, 1)]),
    "circle": (
        lambda rng, n: rng.vonmises(3, 2, (n, 1)),
        {"bounds": (-np.pi, np.pi), "periodic": True},
        [(-np.pi, np.pi)],
    ),
    "log": (lambda rng, n: 1 + rng.lognormal(0, 0.5, (n, 1)), {"bounds": (1, None), "log_scale": True}, [(1, 40)]),
    "corner": (lambda rng, n: abs(banana(rng, n)), {"bounds": [(0, None)] * 2}, [(0, 8), (0, 14)]),
    "square": (lambda rng, n: rng.random((n, 2)), {"bounds": [(0, 1)] * 2}, [(0, 1)] * 2),
    "tube": (
        lambda rng, n: abs(banana(rng, n)) % [9, 2],
        {"bounds": [(0, 9), (0, 2)], "periodic": 1},
        [(0, 9), (0, 2)],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("count", [10, 3000])
@pytest.mark.parametrize("name", DOMAINS)
def test_the_mass_is_one_and_draws_match_the_density(name, count, rng):
    draw, domain, limits = DOMAINS[name]
    kde = AdaptiveKDE(draw(rng, count), eps=0.01, **domain)
    kde.delete(np.argsort(kde.points()[:, 0])[: count // 6])
    kde.insert(draw(rng, count // 10))
    size = 4000 if kde.dims == 1 else 500
    assert mass_of(kde, limits, size) == pytest.approx(1, abs=0.005)
    draws = kde.sample(40_000, seed=0)
    corner = [(low, float(np.quantile(column, 0.4))) for (low, _), column in zip(limits, draws.T, strict=True)]
    assert mass_of(kde, corner, size) == pytest.approx((draws <= np.array(corner)[:, 1]).all(1).mean(), abs=0.01)
    axes, values = kde.grid(9, corner)
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    np.testing.assert_allclose(kde.pdf(nodes).reshape(values.shape), values, 0.02, 1e-4 * values.max())
    if kde.dims == 1:
        assert stats.kstest(draws[:, 0], kde.cdf).statistic < 0.01
        assert kde.cdf(kde.quantile([0.01, 0.6])) == pytest.approx([0.01, 0.6], 1e-3)
    if "periodic" not in domain:
        assert kde.pdf(np.full(kde.dims, -0.01)) == 0


@pytest.mark.parametrize("name", ["log", "corner", "tube"])
def test_the_gradient_is_the_slope_of_logpdf(name, rng):
    draw, domain, _ = DOMAINS[name]
    kde, queries = AdaptiveKDE(draw(rng, 1500), eps=0, **domain), draw(rng, 20) + 1e-4
    slopes = [(kde.logpdf(queries + step) - kde.logpdf(queries - step)) / 2e-6 for step in 1e-6 * np.eye(kde.dims)]
    np.testing.assert_allclose(kde.gradient(queries), np.transpose(slopes), 1e-3, 1e-3)


def test_an_edge_keeps_its_slope(rng):
    kde = AdaptiveKDE(rng.exponential(size=20_000), bounds=(0, None))
    assert kde.pdf(0.0) == pytest.approx(1, abs=0.06)
    assert kde.gradient(0.01) == pytest.approx(-1, abs=0.4)


def test_it_is_closer_than_one_bandwidth(rng):
    points, nodes = banana(rng, 5000), rng.uniform(-3, 4, (4000, 2))
    truth = stats.norm.pdf(nodes[:, 0]) * stats.norm.pdf(nodes[:, 1], nodes[:, 0] ** 2 / 2, 0.4)
    ours, fixed = (
        ((kde.pdf(nodes) - truth) ** 2).sum() for kde in (AdaptiveKDE(points), dkde.DynamicKDE(points, "auto"))
    )
    assert ours < 0.6 * fixed


AWKWARD = {
    "two points": lambda rng, n: rng.standard_normal((n, 2)),
    "flags": lambda rng, n: np.column_stack([rng.standard_normal(n), rng.random(n) < 0.3, np.full(n, 7.0)]),
    "rounded": lambda rng, n: rng.gamma(3, 1, (n, 2)).round(),
    "zeros": lambda rng, n: rng.lognormal(size=(n, 2)) * (rng.random((n, 2)) < 0.6),
    "heavy tails": lambda rng, n: rng.standard_cauchy((n, 2)),
    "outlier": lambda rng, n: np.vstack([rng.standard_normal((n - 1, 2)), [[1e12, -1e9]]]),
    "copied column": lambda rng, n: rng.standard_normal((n, 1)) * [1, 2],
    "far from zero": lambda rng, n: 1.7e9 + rng.standard_normal((n, 2)),
    "tiny": lambda rng, n: 1e-200 * rng.standard_normal((n, 2)),
    "equal": lambda rng, n: np.full((n, 2), 0.004),
    "digits": lambda rng, n: rng.permutation(load_digits().data)[:n],
    "wide": lambda rng, n: rng.standard_normal((n // 4, 784)).astype(np.float32),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_does_no_worse_than_auto(name, rng):
    rows = AWKWARD[name](rng, 1700)
    held, fitted = rows[:300], rows[300 : 302 if name == "two points" else None]
    ours, fixed = (np.sort(kde.logpdf(held)) for kde in (AdaptiveKDE(fitted), dkde.DynamicKDE(fitted, "auto")))
    assert np.isfinite(ours).all()
    assert ours[3:].mean() >= fixed[3:].mean() - 0.05


def test_no_component_collapses_onto_ties(rng):
    values, line = rng.standard_normal(2000), np.linspace(-2, 2, 801)
    for tied in values.round(1), (2 * values).round() / 2, np.repeat(values, rng.geometric(0.2, 2000)):
        np.testing.assert_allclose(AdaptiveKDE(tied).pdf(line), stats.norm.pdf(line), atol=0.05)


@pytest.mark.parametrize(("count", "dims"), [(5, 1), (2000, 2), (30_000, 4)])
def test_a_loaded_copy_gives_the_same_answers_and_goes_on(count, dims, rng, tmp_path):
    frame = pd.DataFrame(abs(banana(rng, count, dims)), columns=list("abcd")[:dims])
    kde, queries = AdaptiveKDE(frame, eps=0.4, bounds={"a": (0, None)}, window=count), abs(banana(rng, 4000, dims))
    kde.update(1, np.ones(dims))
    kde.insert(queries[: count // 20])
    kde.logpdf(queries)
    kde.save(tmp_path / "kde.npz")
    copies = [dkde.load(tmp_path / "kde.npz"), pickle.loads(pickle.dumps(kde))]
    for _ in range(2):
        for copy in copies:
            assert repr(copy) == repr(kde)
            # A scan at this eps rounds in float32, about a centre that depends on the order of the slots.
            np.testing.assert_allclose(copy.logpdf(queries[:500]), kde.logpdf(queries[:500]), atol=2e-5)
        for each in kde, *copies:
            each.update(each.ids[:9], queries[: min(count, 9)])
    assert kde.marginal("a").bounds == (0, None)


def test_a_damaged_shape_is_refused(rng):
    state = AdaptiveKDE(banana(rng, 500)).__getstate__()
    for name in "group_shares", "group_covariances", "layer_widths", "layer_shares", "column_widths", "radii":
        for wrong in -state[name] - 1, state[name][1:], state[name] * np.nan:
            with pytest.raises(ValueError, match="damaged"):
                object.__new__(AdaptiveKDE).__setstate__(state | {name: wrong})


@pytest.mark.parametrize(
    "wrong",
    [
        {"smoothing": 0},
        *(
            {"transforms": listed}
            for listed in ([[2, 0, 1]], [[0, 0, 0]], [[0, 0]], [[0, 0, 1]] * 2, [[1, 0, 1]], None)
        ),
    ],
    ids=str,
)
def test_a_damaged_transform_or_smoothing_is_refused(wrong, rng):
    state = AdaptiveKDE(rng.lognormal(size=(40, 2)), log_scale=1).__getstate__()
    header = json.loads(state["header"].tobytes())
    header["adaptive"] |= wrong
    with pytest.raises(ValueError, match="damaged"):
        object.__new__(AdaptiveKDE).__setstate__(state | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})


def test_bad_input_and_interrupts_leave_it_whole(rng, monkeypatch):
    with pytest.raises(ValueError, match="two points"):
        AdaptiveKDE([1.0, 2.0], weights=[1, 0])
    kde = AdaptiveKDE(abs(banana(rng, 400)), eps=0, bounds=[(0, None)] * 2)
    before = kde.logpdf([1, 1])
    for bad in (
        lambda: kde.insert([[1, 1], [-1, 1]]),
        lambda: kde.insert([1e200, 1]),
        lambda: kde.update([0, 999], np.ones((2, 2))),
        lambda: kde.delete(999),
    ):
        with pytest.raises((ValueError, KeyError)):
            bad()
        assert (len(kde), kde.logpdf([1, 1])) == (400, before)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    kde = AdaptiveKDE(banana(rng, 400), eps=0)
    monkeypatch.setattr("dkde.adaptive.fit_shape", interrupt)
    with pytest.raises(KeyboardInterrupt):
        kde.insert(banana(rng, 300))
    assert len(kde) == 700
    assert errors(kde, banana(rng, 10)).max() < 1e-8


def test_a_long_fit_shows_progress(rng, monkeypatch, capsys):
    AdaptiveKDE(banana(rng, 100))
    assert not capsys.readouterr().err
    clock = iter(range(10**6))
    monkeypatch.setattr("dkde._api.progress.monotonic", lambda: next(clock))
    AdaptiveKDE(banana(rng, 100))
    assert "fitting 100 points ... 5 s" in capsys.readouterr().err


def test_a_small_job_compiles_nothing():
    script = """
        import numpy as np, dkde
        from dkde._engine.machine.cache import RoutineCache
        loads, load = [], RoutineCache.load_overload
        RoutineCache.load_overload = lambda *arguments: loads.append(1) or load(*arguments)
        points = np.random.default_rng(0).gamma(2, 1, (1000, 2))
        kde = dkde.AdaptiveKDE(points, bounds=[(0, None)] * 2)
        kde.insert([1, 1]), kde.pdf(points), kde.gradient(points[:9]), kde.grid(), kde.sample(9)
        kde.marginal(0).quantile(0.5), dkde.AdaptiveKDE(np.c_[points, points[::-1]][:500]).pdf([1, 1, 1, 1])
        print(len(loads))
    """
    assert run_python(script) == "0\n"


@pytest.mark.parametrize("dims", [1, 2, 10])
def test_clusters_on_a_line_get_a_component_each(dims, rng):
    centres = rng.choice([0, 9, -9, 20], (3000, 1), p=[0.5, 0.3, 0.17, 0.03]) / dims**0.5
    assert len(AdaptiveKDE(centres + rng.standard_normal((3000, dims)))._estimate.shape.components) == 4


@pytest.mark.filterwarnings("error")
def test_a_heap_on_a_bound(rng):
    rain = (rng.exponential(0.05, 500) * (rng.random(500) < 0.08)).round(2)
    assert AdaptiveKDE(rain, bounds=(0, None)).cdf(5.0) == pytest.approx(1)


def mass_in_unit_cube(kde):
    """Integrate the parts by Monte Carlo, one column after another, with plain random numbers and SciPy's normal."""
    rng, total = np.random.default_rng(1), 0.0
    for part in kde._estimate.parts():
        count = int(60_000 * min(part.share, 1)) + 1000
        factor = np.linalg.inv(part.bandwidth.to_units)
        if len(part.points) == 1:  # a whole normal, of which a few parts in 10,000 may be inside
            normal = stats.multivariate_normal(part.points[0], factor @ factor.T, seed=0, abseps=5e-4 / part.share)
            total += part.share * normal.cdf(np.ones(kde.dims), lower_limit=np.zeros(kde.dims))
            continue
        shares = np.ones(len(part.points)) if part.weights is None else part.weights
        centres = part.points[(shares.cumsum() / shares.sum()).searchsorted((np.arange(count) + 0.5) / count)]
        draws, weights = np.zeros(centres.shape), np.ones(count)
        for j in range(kde.dims):
            below, above = (special.ndtr((end - centres[:, j] - draws @ factor[j]) / factor[j, j]) for end in (0, 1))
            draws[:, j] = special.ndtri(rng.uniform(below, above)).clip(-9, 9)
            weights *= above - below
        total += part.share * weights.mean()
    return total


def test_the_mass_in_a_corner_is_one_through_changes(rng):
    kde = AdaptiveKDE(rng.dirichlet(np.ones(4), 300)[:, :3], bounds=[(0, 1)] * 3, eps=0.01)
    assert mass_of(kde, (0, 1), 49) == pytest.approx(1, abs=0.004)
    before = kde.logpdf([0.1] * 3)
    for points, weight in (np.full((50, 3), 0.02), 2), ([0.02, 0.02, 0.9], 20), ([0.02, 0.02, 0.9], 3000):
        ids = kde.insert(points, weight)
        assert mass_in_unit_cube(kde) == pytest.approx(1, abs=0.005)
        assert pickle.loads(pickle.dumps(kde)).logpdf([0.1] * 3) == pytest.approx(kde.logpdf([0.1] * 3), abs=1e-6)
        kde.delete(ids)
        assert kde.logpdf([0.1] * 3) == pytest.approx(before, abs=1e-6)


def test_the_mass_is_one_in_eight_bounded_columns():
    kde = AdaptiveKDE(np.random.default_rng(4).dirichlet(np.ones(9), 300)[:, :8], bounds=[(0, 1)] * 8)
    assert mass_in_unit_cube(kde) == pytest.approx(1, abs=0.005)


@pytest.mark.filterwarnings("error")
def test_a_step_that_leaves_every_point_an_outlier_is_taken_back():
    """Two clusters on a cylinder, to which one truncated normal is fitted."""
    hundredths = """
        126 106 398 393 435 469 402 380 86 182 120 123 443 392 120 120 130 155 373 382 145 177 419 394 72 112 381
        453 364 372 467 413 448 455 131 77 456 393 373 428 415 396 456 406 424 342 125 84 359 453 410 481 354 403
        404 409 123 109 79 104 70 114 460 417 118 59 452 387 442 456 115 112 374 405 138 81 404 406 137 165
    """
    points = np.array(hundredths.split(), float).reshape(-1, 2) / 100
    kde = AdaptiveKDE(points, bounds=[(0, 5)] * 2, periodic=[0])
    assert mass_of(kde, [(0, 5)] * 2, 200) == pytest.approx(1, abs=0.01)
    assert kde.pdf([[1.2, 1.2], [4.1, 4.1]]).min() > 10 * kde.pdf([[1.2, 4.1], [4.1, 1.2], [2.6, 2.6]]).max()


@pytest.mark.filterwarnings("error")
def test_a_trial_component_that_loses_its_points_ends_the_trial(rng):
    space = Space(np.zeros(2), np.zeros(2), Box(np.arange(2), np.zeros(2), np.full(2, np.inf)))
    pair = Components(space, np.full(2, 0.5), np.array([[20.0, 20.0], [-1.0, -1.0]]), np.array([np.eye(2)] * 2))
    components, score = refined(pair, Weighted.of(space, rng.normal(20, 1, (100, 2)), np.ones(100)), 5, False)
    assert np.isfinite(score)
    assert (components.inside.masses > 0).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("weight", [1e-10, 1e-200])
@pytest.mark.parametrize("eps", [0.1, 0])
def test_a_part_far_lighter_than_its_slack_changes_nothing(weight, eps, rng):
    points = np.c_[rng.random(60), rng.normal(size=60)]
    kde = AdaptiveKDE(points, bounds={0: (0, 1)}, periodic=[0], eps=eps)
    densities, gradients = kde.pdf(points), kde.gradient(points)
    kde.insert([0.01, 30], weights=weight)
    np.testing.assert_allclose(kde.pdf(points), densities, 1e-3 if eps else 1e-9)
    np.testing.assert_allclose(kde.gradient(points), gradients, atol=1e-2 if eps else 1e-8)
