"""`plot` on an estimator: what its curves, contours, stems, keys and frames show."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

from dkde import AdaptiveKDE, DynamicKDE

pytestmark = pytest.mark.filterwarnings("error")
MAKERS = pytest.mark.parametrize(
    "make", [AdaptiveKDE, lambda *data, **more: DynamicKDE(*data, "auto", **more)], ids=["adaptive", "auto"]
)


@pytest.fixture
def ax():
    return Figure().gca()


def area(line, scale=lambda x: x):
    x, y = scale(line.get_xdata()), line.get_ydata()
    return ((y[1:] + y[:-1]) / 2 * np.diff(x)).sum()


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def shaded(collection):
    return np.array([[path.vertices[:, 0].min(), path.vertices[:, 0].max()] for path in collection.get_paths()])


@MAKERS
def test_contours_hold_their_shares_and_a_key_names_them(make, ax, rng):
    kde = make(rng.gamma(3, size=(800, 2)))
    kde.plot(ax, mass=[0.68, 0.955])
    densities = kde.pdf(kde.sample(4000, seed=0))
    assert [(densities > level).mean() for level in ax.collections[0].levels[:2]] == pytest.approx(
        [0.955, 0.68], abs=0.025
    )
    assert legend_texts(ax) == ["68%", "95.5%"]
    assert ax.collections[0].filled
    assert not kde.plot(Figure().gca(), fill=False).collections[0].filled


@MAKERS
def test_a_curve_shades_its_intervals(make, ax, rng):
    kde = make(np.r_[rng.normal(size=500), rng.normal(9, 1, 500)])
    kde.plot(ax, mass=(0.5, 0.9))
    for collection, mass in zip(ax.collections, (0.9, 0.5), strict=True):
        np.testing.assert_allclose(shaded(collection), kde.intervals(mass), atol=0.03)
    assert legend_texts(ax) == ["50%", "90%"]
    plain, filled = kde.plot(Figure().gca()), kde.plot(Figure().gca(), fill=True)
    assert (len(plain.collections), len(filled.collections), plain.get_legend()) == (0, 1, None)


@MAKERS
def test_equal_masses_look_equal_on_a_log_axis(make, ax, rng):
    values = rng.lognormal(0, 0.4, 1000) * [[10], [1000]]
    (line,) = make(values.ravel(), log_scale=True).plot(ax).lines
    x, y = line.get_data()
    assert y[x < 100].max() == pytest.approx(y[x > 100].max(), 0.02)
    assert area(line, np.log10) == pytest.approx(1, abs=0.01)
    assert "log" in ax.get_ylabel()
    points = np.c_[values.ravel(), np.tile(rng.normal(size=1000), 2)]
    (inner,) = make(points, log_scale=0).plot(Figure().gca(), mass=0.5, fill=False).collections[0].get_paths()
    assert inner.vertices[:, 0].min() < 10 < 1000 < inner.vertices[:, 0].max()


@MAKERS
@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_heavy_value_is_a_stem_beside_a_readable_curve(make, is_weighted, ax, rng):
    tips = np.append(rng.gamma(4, 0.7, 1200).round(2), np.zeros(400 if is_weighted else 800))
    make(tips, weights=1 + (tips == 0) if is_weighted else None).plot(ax)
    curve, stem = ax.lines
    assert area(curve) == pytest.approx(0.6, abs=0.01)
    assert list(stem.get_xdata()) == [0, 0]
    assert [text.get_text() for text in ax.texts] == ["40% at 0"]
    assert ax.get_ylim()[1] < 1.3 * curve.get_ydata().max()


def test_a_value_that_makes_no_spike_or_is_one_of_a_comb_is_no_stem(rng):
    slightly_popular = np.append(rng.normal(size=1000), np.zeros(25))
    for kde in DynamicKDE(slightly_popular, 1.0), AdaptiveKDE(rng.poisson(8, 2000)), DynamicKDE([0.0] * 20, 1.0):
        (line,) = kde.plot(Figure().gca()).lines
        assert area(line) == pytest.approx(1, abs=0.01)


@MAKERS
@pytest.mark.parametrize("count", [120, 27])
def test_a_far_code_does_not_move_the_outer_contour(make, count, ax, rng):
    points = rng.normal([18, 50], [8, 15], (3000, 2)).round(1)
    points[:count] = -200
    kde = make(points)
    assert np.log(kde.plot(ax).collections[0].levels[0] / kde.levels(0.99)) == pytest.approx(0, abs=0.25)


@MAKERS
def test_a_heavy_point_does_not_crop_the_others(make, ax):
    points = np.array([[0, 0], [-40, 3], [30, 1], [2, 25], [1, -35], [1, 1.0]])
    make(points, weights=[12, 0.4, 0.5, 0.6, 0.7, 0.8]).plot(ax)
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    assert ((low < points) & (points < high)).all()


@MAKERS
def test_a_frame_on_a_circle_is_centred_on_the_data(make, ax, rng):
    domain = {"bounds": {0: (-180, 180)}, "periodic": 0}
    longitudes = (rng.normal(178, 5, 600) + 180) % 360 - 180
    (line,) = make(longitudes, **domain).plot(ax).lines
    assert area(line) == pytest.approx(1, abs=0.01)
    assert 140 < line.get_xdata()[0] < line.get_xdata()[-1] < 220
    assert [ax.xaxis.get_major_formatter()(tick) for tick in (170, 190)] == ["170", "\N{MINUS SIGN}170"]
    later = make(rng.normal(-170, 2, 100), **domain).plot(ax).lines[1]
    assert later.get_xdata()[later.get_ydata().argmax()] == pytest.approx(190, abs=2)
    contours = make(np.c_[longitudes, rng.normal(size=600)], **domain).plot(Figure().gca(), mass=0.9, fill=False)
    assert np.ptp(contours.collections[0].get_paths()[0].vertices[:, 0]) < 30
    for centre, spread in (0, 10), (180, 70):
        whole = make(rng.normal(centre, spread, 300), **domain).plot(Figure().gca()).lines[0]
        assert whole.get_xdata()[[0, -1]].tolist() == [-180, 180]


def test_ticks_past_a_bound_are_round_numbers(ax, rng):
    DynamicKDE(rng.normal(np.pi, 0.3, 300), 0.1, bounds=(-np.pi, np.pi), periodic=True).plot(ax)
    ax.set_xlim(1.9, 4.4)
    labels = [text.get_text().replace("\N{MINUS SIGN}", "-") for text in ax.get_xticklabels()]
    assert labels == ["2", "2.5", "3", "-2.5", "-2"]


def test_several_densities_share_one_legend_and_can_be_seen_through(ax, rng):
    for label, color in ("$a$", "red"), ("_b", None):
        DynamicKDE(rng.normal(size=(100, 2)), 0.5).plot(ax, mass=0.9, label=label, color=color)
    assert legend_texts(ax) == ["$a$", "_b", "90%"]
    assert not any(text.get_parse_math() for text in ax.get_legend().get_texts())
    first, second = (each.get_facecolor()[0] for each in ax.collections if each.filled)
    assert first[:3].tolist() == [1, 0, 0] != second[:3].tolist()
    assert max(first[3], second[3]) < 0.7
    assert b"dkde._plots" not in pickle.dumps(ax.figure)
    pickle.loads(pickle.dumps(ax.figure)).draw_without_rendering()
    ax.clear()
    assert legend_texts(DynamicKDE([[0.0, 0.0]], 1.0).plot(ax, mass=0.5)) == ["50%"]


def test_a_legend_hides_no_contour_and_leaves_the_users_alone(ax, rng):
    kde = DynamicKDE(rng.normal(size=(300, 2)), 0.5)
    kde.plot(ax, fill=False).figure.draw_without_rendering()
    outer = ax.transData.transform(ax.collections[0].get_paths()[0].vertices)
    assert not ax.get_legend().get_window_extent().count_contains(outer)
    other = Figure().gca()
    other.plot([0], [0], label="mine")
    mine = other.legend()
    assert kde.plot(other).get_legend() is mine
    assert [text.get_text() for text in other.artists[0].get_texts()][:2] == ["10%", "25%"]


def test_a_small_panel_has_a_key_only_if_it_is_asked_for():
    kde, (first, second) = DynamicKDE([[0.0, 0.0]], 1.0), Figure((3, 2)).subplots(1, 2)
    assert kde.plot(first).get_legend() is None
    assert legend_texts(kde.plot(second, mass=0.5)) == ["50%"]


def test_levels_are_densities_and_warn_if_they_draw_nothing(ax):
    kde = DynamicKDE([[0.0, 0.0]], 1.0)
    assert kde.plot(ax, levels=[0.01, 0.1], color="red").collections[0].levels.tolist() == [0.01, 0.1]
    with pytest.warns(UserWarning, match="draw nothing.*`mass`"):
        kde.plot(ax, levels=[0.68, 0.95])


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        *(({"mass": mass}, "mass") for mass in (68, 0, 1, [], [[0.5]], np.nan, "half")),
        ({"fill": "yes"}, "fill"),
        ({"mass": 0.5, "levels": [0.1, 0.2]}, "one of them"),
        ({"bw_adjust": 2}, "smoothing"),
    ],
    ids=str,
)
def test_a_wrong_argument_is_named_and_draws_nothing(wrong, cause, ax):
    with pytest.raises((ValueError, TypeError), match=cause):
        DynamicKDE([[0.0, 0.0]], 1.0).plot(ax, **wrong)
    assert not ax.has_data()


def test_a_stem_that_is_not_periodic_stays_where_it_is_beside_a_periodic_curve(ax, rng):
    DynamicKDE(rng.normal(180, 5, 200), 2.0, bounds=(-180, 180), periodic=True).plot(ax)
    for bounds in None, (-50, None):
        DynamicKDE(np.append(rng.normal(20, 3, 200), np.full(100, -30.0)), 1.0, bounds=bounds).plot(ax)
        assert list(ax.lines[-1].get_xdata()) == [-30, -30]
