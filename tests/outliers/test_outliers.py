"""`outlier_scores`, `OutlierDetector` and ``--outliers``."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import dkde
from dkde import OutlierDetector, outlier_scores
from dkde.__main__ import main
from dkde._outliers.scorer import Scorer
from helpers import run_python


@parametrize_with_checks([OutlierDetector(), OutlierDetector(novelty=True)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def usual_rows(rng, count):
    """Columns 0 and 1 are correlated, 2 is skewed, 3 has two modes and 5 is a flag that is never set."""
    rows = rng.standard_normal((count, 6))
    rows[:, 1] = 0.95 * rows[:, 0] + 0.31 * rows[:, 1]
    rows[:, 2], rows[:, 3], rows[:, 5] = rng.gamma(4, 0.5, count), rows[:, 3] / 4 + rng.choice([-1, 1], count), 0
    return rows


def planted(kind, rng, count):
    """Return rows of which the first few are odd, how many those are, and the columns that make them odd."""
    rows, odd = usual_rows(rng, count), count // 50 if kind == "group" else 5 if kind == "flag" else 1
    if kind == "group":
        rows[:odd] = np.array([0, 0, 2, 1, 7, 0]) + rng.normal(0, 0.02, (odd, 6)) * [1, 1, 1, 1, 1, 0]
    elif kind == "correlation":
        rows[0, :2] = 1.5, -1.5
    else:
        rows[:odd, 5 if kind == "flag" else 4] = 1 if kind == "flag" else 8
        rows[0, 3] = np.nan if kind == "missing" else rows[0, 3]
    return rows * [1, 1e3, 1e-3, 5, 1, 1], odd, {"flag": [5], "correlation": [0, 1]}.get(kind, [4])


@pytest.mark.parametrize("kind", ["lone", "group", "flag", "correlation", "missing"])
def test_planted_outliers_rank_first_and_their_column_is_named(kind, rng):
    for count in 600, 1500, 5000, 30_000:
        rows, odd, columns = planted(kind, rng, count)
        scores = outlier_scores(rows, seed=0)
        assert scores[:odd].min() > np.quantile(scores[odd:], 0.99)
        clean = OutlierDetector(novelty=True, contamination=0.01, random_state=0).fit(rows[odd:])
        assert (clean.predict(rows[:odd]) == -1).all()
        for detector in clean, OutlierDetector(random_state=0).fit(rows):
            shares = detector.contributions(rows[: odd + 20])
            np.testing.assert_allclose(shares.sum(1), 1)
            assert np.isin(shares[:odd].argmax(1), columns).all()


def test_a_rare_flag(rng):
    scores = outlier_scores(np.c_[rng.normal(size=(5000, 2)), np.arange(5000) < 10])
    assert scores[:10].min() > np.quantile(scores, 0.99)


def test_units_order_and_constant_columns_change_no_score(rng):
    rows, order = usual_rows(rng, 800)[:, :5], rng.permutation(800)
    rows[rng.random(rows.shape) < 0.01] = 1e9
    scores = outlier_scores(rows)
    np.testing.assert_allclose(outlier_scores(rows * [1e-150, -3, 1e150, 1, 1.8] + [0, 0, 0, 0, 32]), scores, 1e-6)
    np.testing.assert_allclose(
        outlier_scores(np.c_[rows, np.full(800, 0.1), np.full(800, np.nan)][order]), scores[order], 1e-6
    )


@pytest.mark.parametrize("novelty", [False, True])
def test_a_missing_cell_does_not_make_a_row_odd(novelty, rng):
    detector, rows = OutlierDetector(novelty=novelty).fit(usual_rows(rng, 1500)), usual_rows(rng, 1200)
    rows[np.arange(1200), np.arange(1200) % 6] = np.nan
    assert (detector.predict(rows).reshape(-1, 6) == -1).mean(0).max() < 0.16
    assert not detector.contributions(rows)[np.isnan(rows)].any()
    assert np.isfinite(detector.score_samples(np.full((1, 6), np.nan))).all()


def orders(rng, count=900):
    table = pd.DataFrame({"price": rng.lognormal(3, 0.3, count), "kind": rng.choice(["a", "b", "c"], count)})
    table = table.assign(name=[f"order {i}" for i in range(count)], paid=rng.random(count) < 0.7)
    table.loc[3, "kind"], table.loc[4, "kind"], table.loc[5, "price"], table.loc[6, "price"] = "z", None, np.nan, 900
    return table


def test_every_kind_of_table_gives_the_same_scores(rng):
    table = orders(rng)
    scores = outlier_scores(table)
    assert set(np.argsort(scores)[-2:]) == {3, 6}
    arrow, categories = pa.Table.from_pandas(table), table.astype({"kind": "category", "price": "Float64"})
    for same in arrow, pl.from_arrow(arrow), categories, pa.Table.from_pandas(categories), table.to_numpy():
        np.testing.assert_allclose(outlier_scores(same), scores, 1e-9)
    detector = OutlierDetector(novelty=True).fit(table.drop(index=3))
    assert detector.predict(table[3:4]) == -1
    assert detector.contributions(table[3:4]).argmax() == 1
    days = pd.DataFrame({"day": pd.to_datetime([*[f"2024-01-{day:02}" for day in range(1, 29)], "1970-01-01", None])})
    assert outlier_scores(days).argmax() == 28


def test_tiny_equal_and_wide_tables(rng):
    for rows in (
        [[1.0]],
        [[1, 2], [1, 2]],
        np.ones((50, 3)),
        rng.standard_normal((30, 500)),
        rng.integers(2, size=(900, 3)),
    ):
        assert np.isfinite(outlier_scores(rows)).all()
    assert outlier_scores([5] * 99 + [6]).argmax() == 99
    for bad, cause in ([[1, np.inf]], "inf in row 0"), (np.empty((0, 2)), "empty"), ([[np.nan]], "no column"):
        with pytest.raises(ValueError, match=cause):
            outlier_scores(bad)


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("count", [1500, 8000])
def test_the_share_flagged_is_the_contamination(count, missing, rng):
    rows = usual_rows(rng, count + 5000)
    rows[rng.random(rows.shape) < missing] = np.nan
    clean = OutlierDetector(novelty=True, random_state=0).fit(rows[:count])
    assert (clean.predict(rows[count:]) == -1).mean() == pytest.approx(0.1, abs=0.025)
    mixed = OutlierDetector(contamination=0.04, random_state=0)
    assert (mixed.fit_predict(rows[:count]) == -1).mean() == pytest.approx(0.04, abs=1e-3)
    assert (mixed.predict(rows[:count]) == -1).mean() == pytest.approx(0.04, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("novelty", [False, True])
@pytest.mark.parametrize(("window", "batch"), [(1000, 50), (200, 1), (3000, 400)])
def test_a_drifting_stream_is_followed_with_few_fits(window, batch, novelty, rng, monkeypatch):
    count, fits, fit = 12 * window, [], Scorer.fit
    monkeypatch.setattr(Scorer, "fit", lambda rows, *rest: fits.append(rows.size) or fit(rows, *rest))
    turns = np.arange(count)[:, None] / window
    rows = (usual_rows(rng, count)[:, :4] + [1, 1, 0, 0] * turns) * 1.2**turns
    detector, flags = OutlierDetector(novelty=novelty, window=window, random_state=0).partial_fit(rows[:batch]), []
    for first in range(batch, count, batch):
        flags += list(detector.predict(rows[first : first + batch]) == -1)
        detector.partial_fit(rows[first : first + batch])
    assert np.mean(flags[2 * window :]) == pytest.approx(0.1, abs=0.02)
    assert (detector.predict(rows[:20]) == -1).all()
    assert sum(fits) < 2.5 * count


@pytest.mark.parametrize("count", [300, 4000])
def test_a_pipeline_pickles_and_goes_on(count, rng):
    rows = usual_rows(rng, count + 400)
    pipeline = make_pipeline(StandardScaler(), OutlierDetector(window=count, random_state=0)).fit(rows[:count])
    np.testing.assert_array_equal(
        pipeline.predict(rows[:count]), OutlierDetector(window=count, random_state=0).fit_predict(rows[:count])
    )
    copy = pickle.loads(pickle.dumps(pipeline))
    for _ in range(3):
        np.testing.assert_allclose(
            copy.decision_function(rows[-50:]), pipeline.decision_function(rows[-50:]), atol=1e-4
        )
        for each in copy, pipeline:
            each[-1].partial_fit(rows[count : count + 100])
    assert b"dkde._" not in pickle.dumps(pipeline)


def test_the_command_uses_categories_and_incomplete_rows(rng, tmp_path, capsys):
    orders(rng).to_csv(tmp_path / "in.csv", index=False)
    main([str(tmp_path / "in.csv"), "--outliers", str(tmp_path / "out.csv")])
    written, printed = pd.read_csv(tmp_path / "out.csv"), capsys.readouterr().out
    assert list(written.columns[4:]) == ["outlier_score", "outlier_rank", "outlier_column"]
    assert sorted(written.outlier_rank) == list(range(1, 901))
    assert written.nsmallest(2, "outlier_rank").outlier_column.to_dict() == {3: "kind", 6: "price"}
    assert "kind = 'z'" in printed and "price = 900" in printed and "left out column 'name'" in printed


def test_a_small_table_needs_neither_scikit_learn_nor_a_compile():
    script = """
        import sys, numpy as np, dkde
        from dkde._engine.machine.cache import RoutineCache
        loads, load = [], RoutineCache.load_overload
        RoutineCache.load_overload = lambda *arguments: loads.append(1) or load(*arguments)
        dkde.outlier_scores(np.random.default_rng(0).random((1000, 5)))
        print(len(loads), "sklearn" in sys.modules)
    """
    assert run_python(script) == "0 False\n"
    assert dkde.OutlierDetector.__module__ == "dkde"


def test_a_category_that_starts_empty_is_picked_up(rng):
    table = pd.DataFrame({"x": rng.normal(size=300), "kind": ["a", "b"] * 150})
    detector = OutlierDetector().partial_fit(table[:1].assign(kind=None)).partial_fit(table[1:])
    assert detector.predict(pd.DataFrame({"x": [0.0], "kind": ["new"]})) == -1


def test_light_rain_does_not_outrank_a_wild_value(rng):
    rows = np.c_[rng.gamma(4, 2, 5000), (rng.exponential(0.1, 5000) * (rng.random(5000) < 0.065)).round(2)]
    rows[7, 0] = 100
    assert outlier_scores(rows, seed=0).argmax() == 7


def test_a_batch_with_nothing_flagged_has_no_contributions(rng):
    table = pd.DataFrame(rng.standard_normal((200, 3)), columns=list("abc"))
    detector = OutlierDetector().fit(table)
    assert detector.contributions(table[:0]).shape == detector.contributions(np.empty((0, 3))).shape == (0, 3)
    with pytest.raises(ValueError):
        detector.contributions(table[["a", "b"]][:0])
