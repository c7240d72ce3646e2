"""A fit shows what is there and nothing else: on skewed, rounded, heaped, weighted and dependent data."""

import pickle

import numpy as np
import pytest
from scipy import signal, spatial, stats

import naive
from dkde import AdaptiveKDE, DynamicKDE

pytestmark = pytest.mark.filterwarnings("error")


def peaks(curve):
    return len(signal.find_peaks(np.r_[0, curve, 0], prominence=0.01 * curve.max())[0])


def curve(kde, low, high, size=600):
    return kde.grid(size, (low, high)).density


def claw(rng, count):
    toes = rng.integers(5, size=count) / 2 - 1 + rng.normal(size=count) / 10
    return np.where(rng.random(count) < 0.5, rng.normal(size=count), toes)


def heaped(rng, values, habit):
    steps = rng.choice(list(habit), len(values), p=list(habit.values()))
    return np.round(values / steps) * steps


def chain(rng, shape, correlation):
    """Stationary AR(1) along the first axis. Its autocorrelation time is (1 + correlation) / (1 - correlation)."""
    noise = rng.normal(size=shape) * np.sqrt(1 - correlation**2)
    noise[0] = rng.normal(size=shape[1:])
    return signal.lfilter([1], [1, -correlation], noise, axis=0)


@pytest.mark.parametrize("law", [stats.lognorm(1.1), stats.gamma(2), stats.gumbel_l()], ids=lambda law: law.dist.name)
def test_a_skewed_hump_is_one_hump_and_near_the_truth(law, rng):
    nodes, errors = np.linspace(*law.ppf([0.001, 0.995]), 600), np.zeros(2)
    for values in law.rvs((6, 1000), random_state=rng):
        curves = [curve(kde, nodes[0], nodes[-1]) for kde in (AdaptiveKDE(values), DynamicKDE(values, "auto"))]
        assert peaks(curves[0]) == 1
        errors += np.square(curves - law.pdf(nodes)).sum(1)
    assert errors[0] < 0.7 * errors[1]


def test_a_transform_is_not_taken_where_it_would_harm(rng):
    x = rng.gamma(3, size=1000)
    on_a_line = np.c_[x, x + rng.normal(size=1000) / 100 - 0.5 * (x > 3)]
    assert not AdaptiveKDE(rng.exponential(size=1000), bounds=(0, None))._estimate.shape.transforms
    assert not AdaptiveKDE(np.append(rng.normal(size=1000), 1e6))._estimate.shape.transforms
    assert not AdaptiveKDE(np.r_[rng.normal(size=700), rng.normal(4, 0.5, 300)])._estimate.shape.transforms
    assert AdaptiveKDE(on_a_line).logpdf(on_a_line).mean() > 0.5


@pytest.mark.parametrize("smoothing", [0.5, 1, 2])
@pytest.mark.parametrize("zeros", [0, 0.2])
def test_the_summaries_agree_under_a_transform(zeros, smoothing, rng):
    values = rng.lognormal(3, 0.6, 600) * (rng.random(600) >= zeros)
    kde = AdaptiveKDE(values, bounds=(0, None), smoothing=smoothing, eps=0)
    kde.insert([5.0, 300.0])
    assert kde._estimate.shape.transforms
    assert (kde.bounds, kde.log_scale) == ((0, None), None)
    nodes = np.append(0, np.geomspace(1e-3, 1e4, 3000))
    densities = kde.pdf(nodes)
    below = np.append(0, np.cumsum((densities[1:] + densities[:-1]) / 2 * np.diff(nodes)))
    assert below[-1] == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(kde.cdf(nodes), below, atol=1e-3)
    assert stats.kstest(kde.sample(20_000, seed=0)[:, 0], kde.cdf).statistic < 0.012
    assert kde.modes()[0, 0] == pytest.approx(nodes[densities.argmax()], rel=0.01, abs=0.01)
    inner = np.array([0.3, 8.0, 20.0, 90.0])
    np.testing.assert_allclose(
        kde.gradient(inner)[:, 0], (kde.logpdf(inner + 1e-6) - kde.logpdf(inner - 1e-6)) / 2e-6, 1e-4, 1e-6
    )


@pytest.mark.parametrize("eps", [0, 0.1])
def test_the_bound_holds_with_transforms_heaps_and_atoms(eps, rng):
    skewed = heaped(rng, rng.lognormal(3.5, 0.5, 3000), {1: 0.5, 5: 0.5})
    for points in np.c_[skewed, np.log(skewed) + rng.gamma(2, size=3000)], (skewed * (rng.random(3000) < 0.7))[:, None]:
        kde = AdaptiveKDE(points, eps=eps, seed=0)
        assert kde._estimate.shape.transforms
        assert kde._estimate.shape.components.sharpenings is not None
        queries = np.vstack([points[:40], points[:20] + 0.01, 40 * points[:10], -points[:10]])
        assert naive.relative_errors(kde.logpdf(queries), naive.blend_logpdf(kde, queries)).max() <= max(eps, 1e-7)


def test_a_marginal_has_its_own_transform_and_agrees_with_the_whole(rng):
    points = np.exp(rng.multivariate_normal([0, 0], [[0.5, 0.3], [0.3, 0.5]], 1500))
    kde = AdaptiveKDE(points)
    assert list(kde._estimate.shape.transforms) == [0, 1]
    assert stats.kstest(kde.sample(20_000, seed=0)[:, 1], kde.marginal(1).cdf).statistic < 0.02


def test_a_transform_does_not_admit_points_that_a_later_fit_would_refuse(rng):
    kde = AdaptiveKDE(rng.lognormal(size=300))
    assert kde._estimate.shape.transforms
    with pytest.raises(ValueError, match="bandwidths"):
        kde.insert(1e200)
    assert kde.pdf([-1e308, 1e308]).tolist() == [0, 0]


@pytest.mark.parametrize("step", [1e-9, 0.01])
def test_real_peaks_stay(step, rng):
    assert peaks(curve(AdaptiveKDE(np.round(claw(rng, 5000) / step) * step), -1.3, 1.3)) == 5
    waits = np.r_[rng.normal(54, 6, 100), rng.normal(80, 6, 170)].round()
    assert peaks(curve(AdaptiveKDE(waits), 35, 100)) == 2


@pytest.mark.parametrize(
    "habit", [{1: 0.5, 5: 0.3, 10: 0.2}, {0.5: 0.03, 1: 0.97}, {1: 0.7, 6: 0.3}, {1e-9: 0.7, 5: 0.3}], ids=str
)
@pytest.mark.parametrize("unit", [1, 0.45359237])
def test_heaps_leave_no_comb(habit, unit, rng):
    law = stats.gamma(8, scale=5 * unit)
    values = heaped(rng, law.rvs(4000, random_state=rng) / unit, habit) * unit
    nodes = np.linspace(*law.ppf([0.001, 0.999]), 600)
    for kde, allowed in (AdaptiveKDE(values), 0.06), (DynamicKDE(values, "auto"), 0.1):
        drawn = curve(kde, nodes[0], nodes[-1])
        assert peaks(drawn) == 1
        assert np.abs(drawn - law.pdf(nodes)).max() < allowed * drawn.max()


def test_heaps_are_found_before_a_log_scale(rng):
    values = heaped(rng, rng.lognormal(4, 0.3, 4000), {1: 0.6, 10: 0.4})
    for kde in AdaptiveKDE(values, log_scale=True), DynamicKDE(values, "auto", log_scale=True):
        assert peaks(curve(kde, 20, 140)) == 1


def test_popular_values_leave_no_comb(rng):
    catalogue = rng.normal(1000, 200, 1500).round()
    prices = rng.choice(catalogue, 10_000, p=rng.dirichlet(np.ones(1500)))
    assert peaks(curve(AdaptiveKDE(prices), 400, 1600)) <= 2


@pytest.mark.parametrize("kind", ["exact", "rounded", "beside a column"])
def test_a_heap_on_a_bound_keeps_its_mass(kind, rng):
    values = rng.normal(30, 25, 2000).clip(0, 60)
    values = values.round() if kind == "rounded" else values
    points = np.c_[values, rng.normal(size=2000)] if kind == "beside a column" else values
    draws = AdaptiveKDE(points, bounds={0: (0, 60)}).sample(20_000, seed=0)[:, 0]
    for low, high in (0, 3.5), (3.5, 20.5), (56.5, 60):
        assert ((low <= draws) & (draws <= high)).mean() == pytest.approx(
            ((low <= values) & (values <= high)).mean(), abs=0.02
        )


def test_an_atom_leaves_the_rest_of_the_curve_alone(rng):
    values = rng.normal(5, 1, 1500)
    nodes = np.array([2.5, 3.5, 5, 6.5])
    with_atom = AdaptiveKDE(np.append(values, np.full(1500, 4.25)), eps=0)
    np.testing.assert_allclose(2 * with_atom.pdf(nodes), AdaptiveKDE(values, eps=0).pdf(nodes), 1e-3)
    assert with_atom.cdf(4.4) - with_atom.cdf(4.1) == pytest.approx(0.545, abs=0.01)


def test_a_flat_density_does_not_sag():
    fits = [AdaptiveKDE(np.random.default_rng(seed).random(1000), bounds=(0, 1)) for seed in range(12)]
    np.testing.assert_allclose(np.mean([kde.pdf([0.0, 1.0]) for kde in fits], 0), 1, atol=0.06)


@pytest.mark.parametrize("seed", [3, 5, 6])
def test_light_points_on_an_island_leave_the_sea_empty(seed):
    rng = np.random.default_rng(seed)
    towns = np.vstack([rng.normal(0, [2, 1.5], (300, 2)), rng.normal([-14, -11], 0.5, (20, 2))])
    kde = AdaptiveKDE(towns, weights=rng.lognormal(0, 1.3, 320))
    axes, values = kde.grid(80, [(-25, 15), (-20, 12)])
    inside = np.stack(np.meshgrid(*axes, indexing="ij"), -1)[values > kde.levels(0.99)]
    assert spatial.KDTree(towns).query(inside)[0].max() < 3.5


@pytest.mark.parametrize(("count", "dims"), [(50, 15), pytest.param(100, 50, marks=pytest.mark.slow)])
def test_two_small_blobs_in_many_columns_have_two_modes(count, dims, rng):
    modes = AdaptiveKDE(np.vstack([rng.normal(centre, 0.6, (count, dims)) for centre in (-1, 1)])).modes()
    np.testing.assert_allclose(np.sort(modes.mean(1)), [-1, 1], atol=0.1)


@pytest.mark.parametrize("value", [2.2e-7, -0.4, 1234.5])
@pytest.mark.parametrize("count", [10, 200])
def test_a_fixed_column_keeps_its_own_scale(value, count, rng):
    points = np.c_[rng.uniform(0, 10, count), np.full(count, value)]
    for kde in AdaptiveKDE(points), DynamicKDE(points, "auto"):
        np.testing.assert_allclose(kde.sample(500, seed=0)[:, 1], value, 0.01)


@pytest.mark.parametrize("correlation", [0.6, 0.9, 0.98])
def test_a_chain_is_worth_its_length_over_its_autocorrelation_time(correlation, rng):
    steps = np.c_[np.exp(chain(rng, (20_000,), correlation)), rng.normal(size=20_000)]
    assert AdaptiveKDE(steps).effective_size == pytest.approx(20_000 * (1 - correlation) / (1 + correlation), 0.3)


def test_walkers_that_take_turns_and_rows_that_repeat_are_chains(rng):
    assert AdaptiveKDE(chain(rng, (500, 32), 0.9).ravel()).effective_size == pytest.approx(16_000 / 19, 0.3)
    assert AdaptiveKDE(rng.normal(size=1000).repeat(6)).effective_size == pytest.approx(1000, 0.3)


ORDERS = {
    "as drawn": lambda rng, values: values,
    "sorted": lambda rng, values: np.sort(values),
    "nearly sorted": lambda rng, values: values[np.argsort(values + rng.normal(size=len(values)) / 20)],
    "sorted in pieces": lambda rng, values: np.sort(values.reshape(20, -1)).ravel(),
    "three groups": lambda rng, values: values + np.repeat([0, 9, 4], len(values) // 3),
    "thirty groups": lambda rng, values: values + np.repeat(20 * rng.normal(size=30), len(values) // 30),
    "seasons": lambda rng, values: chain(rng, values.shape, 0.7) + 4 * np.sin(np.arange(len(values)) / 58),
}


@pytest.mark.parametrize("order", ORDERS)
def test_an_ordered_table_is_no_chain(order, rng):
    values = ORDERS[order](rng, rng.normal(size=1500))
    kde = AdaptiveKDE(values, eps=0)
    assert kde.effective_size == pytest.approx(1500)
    np.testing.assert_allclose(kde.pdf(values[:20]), AdaptiveKDE(rng.permutation(values), eps=0).pdf(values[:20]), 1e-9)


def test_the_effective_size_follows_weights_and_changes():
    kde = AdaptiveKDE([0.0, 1.0, 2.0, 5.0], weights=[1e200, 1e200, 2e200, 0])
    assert kde.effective_size == pytest.approx(16 / 6)
    kde.delete(2)
    assert kde.effective_size == pytest.approx(2)
    kde.delete(kde.ids)
    assert kde.effective_size == 0


def test_a_slow_chain_is_drawn_in_one_piece(rng):
    assert len(AdaptiveKDE(chain(rng, (10_000, 2), 0.995)).modes()) == 1


@pytest.mark.parametrize("count", [12, 2000])
def test_more_smoothing_is_smoother(count, rng):
    kde = AdaptiveKDE(claw(rng, count))
    curves = [curve(kde.set_params(smoothing=smoothing), -4, 4, 4000) for smoothing in (0.3, 0.7, 1, 1.3, 2, 6)]
    roughness = [np.square(np.diff(each)).sum() for each in curves]
    assert (np.diff(roughness) < 0).all()
    assert peaks(curves[-1]) == 1 < peaks(curves[0])


def test_smoothing_does_not_join_far_clusters_at_once(rng):
    values = np.r_[rng.normal(size=200), rng.normal(1000, 1, 200)]
    assert AdaptiveKDE(values, smoothing=2).pdf(0.0) > 0.8 * AdaptiveKDE(values).pdf(0.0)


def test_smoothing_and_transforms_are_kept(rng):
    points = rng.lognormal(size=(300, 2))
    kde = AdaptiveKDE(points, smoothing=2, eps=0)
    densities = kde.pdf(points)
    assert kde._estimate.shape.transforms
    assert "smoothing=2" in repr(kde)
    assert kde.marginal(0).smoothing == 2
    for same in pickle.loads(pickle.dumps(kde)), AdaptiveKDE(points, eps=0).set_params(smoothing=2), kde.refit():
        assert same.set_params(delta=0.1).smoothing == 2
        np.testing.assert_allclose(same.pdf(points), densities, 1e-9)


@pytest.mark.parametrize("wrong", [0, -1, np.nan, np.inf, "2", True, [1, 2]])
def test_a_wrong_smoothing_changes_nothing(wrong):
    kde = AdaptiveKDE([0.0, 1.0, 3.0])
    for call in lambda: AdaptiveKDE([0.0, 1.0], smoothing=wrong), lambda: kde.set_params(eps=0.5, smoothing=wrong):
        with pytest.raises(ValueError, match="smoothing"):
            call()
    assert (kde.smoothing, kde.eps) == (1, 0.1)


@pytest.mark.parametrize("code", [-999, -1, 1e20])
def test_a_fill_value_beside_a_skewed_hump_is_a_peak(code, rng):
    kde = AdaptiveKDE(np.append(rng.lognormal(size=700), np.full(80, code)))
    assert sorted(kde.modes()[:, 0]) == pytest.approx(sorted([code, np.exp(-1)]), rel=1e-6, abs=0.1)
    assert kde.cdf(code + 0.2 * abs(code)) - kde.cdf(code - 0.2 * abs(code)) == pytest.approx(80 / 780, abs=1e-3)


@pytest.mark.parametrize("smoothing", [3, 999])
def test_smoothing_does_not_stretch_a_transformed_tail(smoothing, rng):
    values = rng.lognormal(size=800)
    kde = AdaptiveKDE(values, smoothing=smoothing)
    np.testing.assert_allclose(kde.quantile([0.25, 0.5, 0.95]), np.quantile(values, [0.25, 0.5, 0.95]), 0.15)
    assert len(kde.modes()) == 1


def test_a_steep_corner_keeps_its_height_and_needs_few_components(rng):
    kde = AdaptiveKDE(rng.exponential(size=(5000, 2)), bounds=[(0, None)] * 2, eps=0.01)
    assert kde.pdf([0.1, 0.1]) == pytest.approx(np.exp(-0.2), 0.1)
    assert len(kde._estimate.shape.components) <= 4


def test_a_hump_that_falls_to_nothing_at_its_bound_is_not_drawn_as_a_slope():
    law, ratios = stats.gamma(2), []
    for seed in range(10):
        kde = AdaptiveKDE(law.rvs(600, random_state=seed), bounds=(0, None))
        ratios.append(kde.pdf(0.01) / kde.pdf(1.0))
    assert np.mean(ratios) < 0.25  # the true ratio is 0.03, and a fit with no transform gives 0.4
