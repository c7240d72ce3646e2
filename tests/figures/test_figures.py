"""`dkde.plot` and `dkde.corner`: tables, groups, facets and wrong arguments."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import seaborn
from matplotlib import colors, pyplot
from matplotlib.figure import Figure

import dkde

pytestmark = pytest.mark.filterwarnings("error:::dkde", "error::UserWarning")


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def birds(rng):
    kinds = np.repeat(["wren", "crow"], [60, 20])
    length = rng.normal(10, 1, 80) + 8 * (kinds == "crow")
    frame = pd.DataFrame(
        {"length": length, "mass": length + rng.normal(size=80), "kind": kinds, "w": 1 + (kinds == "crow")}
    )
    frame.loc[[3, 70], "length"] = np.nan
    return frame


def drawn(*arguments, **options):
    return dkde.plot(*arguments, ax=Figure().gca(), **options)


def areas(ax):
    return [((y[1:] + y[:-1]) / 2 * np.diff(x)).sum() for x, y in (line.get_data() for line in ax.lines)]


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def test_each_group_is_its_own_fit_scaled_to_its_share(birds):
    ax = drawn(birds, x="length", hue="kind", smoothing=1.5)
    assert (ax.get_xlabel(), ax.get_legend().get_title().get_text()) == ("length", "kind")
    assert texts(ax.get_legend()) == ["wren", "crow"]
    x, y = ax.lines[1].get_data()
    crows = dkde.AdaptiveKDE(birds.length[60:].dropna(), smoothing=1.5, eps=0)
    np.testing.assert_allclose(y, crows.pdf(x) * 19 / 78, 2e-3, 1e-5)
    assert areas(drawn(birds, x="length", hue="kind", weights="w")) == pytest.approx([59 / 97, 38 / 97], abs=0.01)
    assert areas(drawn(birds, x="length", hue="kind", common_norm=False)) == pytest.approx([1, 1], abs=0.01)


FORMS = {
    "nullable": lambda frame: {"data": frame.convert_dtypes(), "x": "length", "hue": "kind"},
    "polars": lambda frame: {"data": pl.from_pandas(frame), "x": "length", "hue": "kind"},
    "arrow": lambda frame: {"data": pa.Table.from_pandas(frame), "x": "length", "hue": "kind"},
    "lists": lambda frame: {"data": frame.to_dict("list"), "x": "length", "hue": "kind"},
    "records": lambda frame: {"data": frame.to_records(), "x": "length", "hue": "kind"},
    "vectors": lambda frame: {"x": frame.length.to_numpy(), "hue": list(frame.kind)},
    "masked": lambda frame: {"x": np.ma.masked_equal(frame.length.fillna(-1), -1), "hue": frame.kind},
    "series": lambda frame: {"data": frame.length, "hue": frame.kind[::-1]},
    "array": lambda frame: {"data": frame[["mass", "length"]].to_numpy(), "x": 1, "hue": frame.kind},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_the_same_curves(form, birds):
    ax, expected = drawn(**FORMS[form](birds)), drawn(birds, x="length", hue="kind")
    assert texts(ax.get_legend()) == ["wren", "crow"]
    for line, other in zip(ax.lines, expected.lines, strict=True):
        np.testing.assert_array_equal(line.get_xydata(), other.get_xydata())


def test_y_alone_stands_up_and_no_variable_draws_every_column(birds):
    np.testing.assert_array_equal(
        drawn(birds, y="mass").lines[0].get_xydata(), drawn(birds, x="mass").lines[0].get_xydata()[:, ::-1]
    )
    assert texts(drawn(birds, weights="w").get_legend()) == ["length", "mass"]


def test_groups_in_two_columns_have_a_colour_each_and_one_key(birds):
    ax = drawn(birds, x="length", y="mass", hue="kind", hue_order=["crow", "wren"], palette={"wren": "g", "crow": "k"})
    assert texts(ax.get_legend()) == ["crow", "wren", "68%", "95%"]
    assert [tuple(each.get_facecolor()[0, :3]) for each in ax.collections if each.filled] == [
        colors.to_rgb(c) for c in "kg"
    ]
    assert drawn(birds, x="length", y="mass", hue="kind", legend=False).get_legend() is None


def test_small_groups_are_skipped_with_a_warning_and_a_constant_one_is_a_stem(birds):
    birds["kind"] = pd.Categorical(birds.kind, ["dodo", "crow", "wren", "owl", "tit"])
    birds.loc[0, "kind"] = "owl"
    birds.loc[[1, 2], ["kind", "length"]] = "tit", 4.0
    birds.loc[5, "kind"] = None
    with pytest.warns(UserWarning, match="skipped 'dodo', 'owl'"):
        ax = drawn(birds, x="length", hue="kind")
    assert texts(ax.get_legend()) == ["crow", "wren", "tit"]
    assert [text.get_text() for text in ax.texts] == ["100% at 4"]
    with pytest.warns(UserWarning, match="infinite in 1 of the rows"):
        assert areas(drawn(x=[1.0, 2.0, 4.0, np.inf])) == pytest.approx([1], abs=0.01)


def test_domains_dates_and_a_log_axis_that_is_already_there(birds):
    ax = drawn(birds, x="length", y="mass", log_scale=(False, True), bounds={"length": (7, None), "w": (0, 1)})
    assert (ax.get_xscale(), ax.get_yscale(), ax.dataLim.x0 <= 7) == ("linear", "log", True)
    logged = Figure().gca()
    logged.set_xscale("log")
    assert "log" in dkde.plot(birds, x="mass", ax=logged).get_ylabel()
    days = drawn(x=pd.Timestamp("2020-06-01") + pd.to_timedelta(birds.length - 10, "D"))
    x, y = days.lines[0].get_data()
    assert days.format_xdata(x[y.argmax()])[:7] in ("2020-05", "2020-06")


def test_a_group_keeps_its_colour_through_facets_and_takes_none_that_is_in_use(birds):
    grid = seaborn.FacetGrid(birds, col="w").map_dataframe(dkde.plot, x="mass", hue="kind")
    wrens, crows = (ax.lines[0].get_color() for ax in grid.axes.flat)
    assert wrens != crows
    ax = dkde.plot(birds, x="mass", hue="kind", ax=drawn(birds, x="mass", label="all"))
    assert len({colors.to_rgba(line.get_color()) for line in ax.lines}) == 3


def test_flags_are_stems_and_a_constant_group_is_a_dot(birds):
    assert [text.get_text() for text in drawn(x=birds.kind == "crow").texts] == ["75% at 0", "25% at 1"]
    birds.loc[60:, ["length", "mass"]] = 3.0
    assert drawn(birds, x="length", y="mass", hue="kind").lines[0].get_xydata().tolist() == [[3, 3]]


def test_the_other_forms_that_seaborn_takes(birds):
    for columns in [birds.mass[:30], birds.mass], {0: birds.mass[:30], 1: list(birds.mass)}:
        assert areas(drawn(columns)) == pytest.approx([30 / 110, 80 / 110], abs=0.01)
    ax = drawn(birds.set_index("kind"), x="mass", hue="kind", palette="deep", c="r")
    assert [line.get_color()[:3] for line in ax.lines] == seaborn.color_palette("deep", 2)
    assert drawn(birds, x="length", y="mass", hue="kind", levels=5).collections[0].levels[0] > 0
    noon = drawn(x=pd.Timestamp("2020-01-01 12:30", tz="+09:00") + pd.to_timedelta(birds.mass[:60] - 10, "min"))
    assert " 12:" in noon.format_xdata(noon.lines[0].get_xdata().mean())


def test_facets(birds):
    grid = seaborn.FacetGrid(birds, col="w", hue="kind").map_dataframe(dkde.plot, x="length", y="mass", mass=0.9)
    assert texts(grid.add_legend().legend) == ["wren", "crow"]
    assert [[texts(key) for key in ax.artists] for ax in grid.axes.flat] == [[["90%"]], []]
    assert all(ax.collections for ax in grid.axes.flat)


def test_a_corner_has_every_column_and_pair_on_shared_axes(birds, rng):
    birds["$^x$_{"] = rng.random(80)
    figure = dkde.corner(birds, hue="kind", weights="w", bounds={"$^x$_{": (0, 1)})
    figure.draw_without_rendering()
    first, pair, second, low_left, low_middle, third = figure.axes
    assert [len(ax.lines) for ax in (first, second, third)] == [2, 2, 2]
    assert [ax.get_xlabel() for ax in figure.axes] == ["", "", "", "length", "mass", "$^x$_{"]
    assert [ax.get_ylabel() for ax in figure.axes] == ["", "mass", "", "$^x$_{", "", ""]
    assert first.get_xlim() == pair.get_xlim() == low_left.get_xlim()
    assert pair.get_ylim() == second.get_xlim() == low_middle.get_xlim()
    assert low_left.get_ylim() == third.get_xlim() == (0, 1)
    assert texts(figure.legends[0]) == ["wren", "crow", "68%", "95%"]
    wrens = dkde.AdaptiveKDE(birds[["length", "mass"]][:60].dropna())
    assert pair.collections[0].levels[:2] == pytest.approx(wrens.levels([0.95, 0.68]), 0.01)


def test_a_corner_of_an_ensembles_steps(rng):
    figure = dkde.corner(rng.normal([0, 50, 9], 1, (10, 4, 3)), columns=[1, 0], labels=[r"$\alpha$", "b"], mass=0.5)
    assert (figure.axes[1].get_xlabel(), figure.axes[1].get_ylabel()) == (r"$\alpha$", "b")
    assert 44 < figure.axes[1].get_xlim()[0] < 50
    assert texts(figure.legends[0]) == ["50%"]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"x": "lenght"}, "x has the column 'lenght'.*'length'"),
        ({"x": "kind"}, "not numbers, such as 'wren'"),
        ({"x": "mass", "hue": [1, 2]}, "hue has 2 values"),
        ({"x": np.ones((80, 2))}, "x has shape"),
        ({"x": "mass", "weights": -np.ones(80)}, "weights"),
        ({"x": "mass", "bounds": (10, 11)}, "mass has .* in row"),
        ({"x": "mass", "bounds": {"wings": (0, 1)}}, "bounds has the column 'wings'"),
        ({"x": "mass", "smoothing": 0}, "smoothing"),
        ({"x": "mass", "hue": "kind", "palette": ["r"]}, "each of the 2 groups"),
        ({"x": "mass", "hue": "kind", "palette": {"wren": "r"}}, "no colour for 'crow'"),
        ({"x": "mass", "hue": "kind", "palette": "plaid"}, "palette"),
        ({"x": "mass", "hue": "kind", "hue_order": "wren"}, "hue_order"),
        ({"x": "mass", "multiple": "stack"}, "multiple"),
        ({"hue": "kind"}, "hue needs"),
        ({"x": "mass", "hue": "length"}, "78 different values"),
        ({"x": "mass", "y": "length", "hue": "kind", "cmap": "Reds"}, "`palette`"),
        ({"x": "mass", "ls": "zz", "log_scale": True}, "zz"),
        ({"x": "mass", "alpha": 3, "fill": True}, "alpha"),
        ({"x": "mass", "y": "length", "colour": "r"}, "colour is neither"),
        ({"x": np.arange(80).astype("m8[s]")}, "durations"),
    ],
    ids=lambda value: "" if isinstance(value, dict) else value,
)
def test_a_wrong_argument_is_named_and_draws_nothing(wrong, cause, birds):
    ax = Figure().gca()
    with pytest.raises((ValueError, TypeError), match=cause):
        dkde.plot(birds, ax=ax, **wrong)
    assert (ax.has_data(), ax.get_xlabel(), ax.get_xscale()) == (False, "", "linear")


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"columns": ["mass", "mass"]}, "listed once"),
        ({"columns": ["mass", "kind"]}, "not numbers"),
        ({"labels": ["a"]}, "labels"),
        ({"levels": [0.68]}, "mass"),
        ({"weights": np.zeros(80)}, "two or more"),
    ],
)
def test_a_wrong_corner_leaves_no_figure(wrong, cause, birds):
    with pytest.raises((ValueError, TypeError), match=cause):
        dkde.corner(birds, **wrong)
    assert not pyplot.get_fignums()


def test_stems_of_groups_keep_their_order_and_their_labels_apart(rng):
    """The first group has the flattest curve, which must not cut its stem shorter than those of smaller shares."""
    shares = {"a": 0.84, "b": 0.8, "c": 0.6}
    parts = [
        np.where(np.arange(2000) < 2000 * share, 10, rng.normal(5, spread, 2000))
        for share, spread in zip(shares.values(), (1.5, 1, 0.5), strict=True)
    ]
    flags = [np.arange(2000) < 2000 * share for share in (0.5, 0.52, 0.54)]
    for values in parts, flags:
        ax = drawn(x=np.concatenate(values).astype(float), hue=np.repeat(list(shares), 2000))
        ax.figure.draw_without_rendering()
        boxes = [text.get_window_extent() for text in ax.texts]
        assert len(boxes) == (3 if values is parts else 6)
        assert all(box.shrunk(1, 0.8).count_overlaps([other.shrunk(1, 0.8) for other in boxes]) == 1 for box in boxes)
        if values is parts:
            heights = [line.get_ydata()[1] for line in ax.lines if len(line.get_xdata()) == 2]
            assert heights == sorted(heights, reverse=True)


@pytest.mark.parametrize("axis", ["x", "y"])
def test_the_labels_of_stems_that_are_cut_alike_go_by_share_and_stay_off_the_line(axis, rng):
    shares = {"a": 0.3, "b": 0.6, "c": 0.45}
    parts = [np.where(np.arange(2000) < 2000 * share, 0, rng.normal(5, 1, 2000)) for share in shares.values()]
    ax = drawn(**{axis: np.concatenate(parts)}, hue=np.repeat(list(shares), 2000))
    ax.figure.draw_without_rendering()
    labels = sorted(ax.texts, key=lambda text: -text.get_window_extent().y0)
    assert [label.get_text() for label in labels] == ["60% at 0", "45% at 0", "30% at 0"]
    if axis == "y":
        assert labels[-1].get_window_extent().y0 > ax.transData.transform((0, 0))[1]
