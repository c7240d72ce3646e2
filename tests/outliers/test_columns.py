"""Labels, dates, unreadable cells and the columns that are left out, in Python and in the command alike."""

import datetime
import time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from commands import run
from dkde import OutlierDetector, outlier_scores
from dkde._data import dates


def by_command(table, tmp_path, suffix="csv"):
    path = tmp_path / f"t.{suffix}"
    {"csv": table.to_csv, "parquet": table.to_parquet, "xlsx": table.to_excel}[suffix](path, index=False)
    return run(path, "--outliers")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("count", [17, 51, 150])
def test_many_labels_count(count, rng, tmp_path):
    shop = rng.integers(count, size=2000)
    table = pd.DataFrame({"shop": [f"shop {i}" for i in shop], "price": (shop + rng.normal(size=2000) / 2).round(3)})
    table.loc[0] = "shpo 3", count / 2
    table.loc[1] = "shop 2", count - 3
    scores = outlier_scores(table)
    assert set(np.argsort(scores)[-2:]) == {0, 1}
    np.testing.assert_allclose(by_command(table, tmp_path).numbers("outlier_score"), scores, 1e-6)


def test_a_label_that_is_seen_once_is_ordinary_where_many_are(rng):
    table = pd.DataFrame({"word": [f"w{i}" for i in rng.zipf(1.3, 2000)], "x": np.r_[7, rng.normal(size=1999)]})
    assert outlier_scores(table).argmax() == 0


def test_each_column_that_is_left_out_is_named_with_its_reason(rng, tmp_path):
    table = pd.DataFrame({"id": range(200), "x": rng.normal(size=200), "empty": np.nan})
    table = table.assign(who=[f"user{i}" for i in range(200)], mass=[f"{i % 90} kg" for i in range(200)])
    reasons = {"id": "counts or names the rows", "empty": "is empty", "who": "label of its own", "mass": "have a unit"}
    detector = OutlierDetector()
    for call in outlier_scores, detector.fit:
        with pytest.warns(UserWarning) as caught:
            call(table)
        assert len(caught) == 4 and caught[0].filename == __file__
        for one, (name, reason) in zip(caught, reasons.items(), strict=True):
            assert f"left out column {name!r}" in str(one.message) and reason in str(one.message)
    assert detector.ignored_columns_ == list(reasons)
    assert not detector.contributions(table[:5])[:, [0, 2, 3, 4]].any()
    done = by_command(table, tmp_path)
    assert all(reason in done.warned for reason in reasons.values())
    np.testing.assert_allclose(done.numbers("outlier_score"), outlier_scores(table.x), 1e-6)
    with pytest.warns(UserWarning, match="left out columns 1, 2, .* and 2 more"):
        assert detector.fit(np.c_[table.x, np.full((200, 12), np.nan)]).ignored_columns_ == list(range(1, 13))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_codes_with_leading_zeros_are_labels(suffix, rng, tmp_path):
    table = pd.DataFrame({"zip": rng.choice(["01234", "02139", "99501"], 300), "x": rng.normal(size=300)})
    table.loc[5, "zip"] = "02138"
    scores = outlier_scores(table)
    assert scores.argmax() == 5
    np.testing.assert_allclose(by_command(table, tmp_path, suffix).numbers("outlier_score"), scores, 1e-6)


@pytest.mark.parametrize("novelty", [False, True])
def test_text_where_numbers_were_is_odd_and_an_empty_row_is_middling(novelty, rng):
    rows = rng.normal(50, 5, (500, 3))
    detector = OutlierDetector(contamination="auto", novelty=novelty).fit(rows)
    with pytest.warns(UserWarning, match="'ERR'"):
        asked = np.array([["ERR"] * 3, [50, "ERR", 50], ["9999,5"] * 3], object)
        assert (detector.predict(asked) == -1).all()
        assert detector.contributions(asked)[1].argmax() == 1
    with pytest.warns(UserWarning, match="1 of 1 rows.*no value"):
        empty = detector.score_samples([[None] * 3])
    assert 0.3 < np.mean(detector.score_samples(rows) > empty) < 0.7


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_rare_unreadable_cell_is_odd_among_the_fitted_rows(suffix, rng, tmp_path):
    table = pd.DataFrame({"x": rng.normal(size=400).round(3).astype(str), "y": rng.normal(size=400).round(3)})
    table.loc[8:9, "x"] = "ERR", "NA"
    with pytest.warns(UserWarning, match="'ERR'"):
        scores = outlier_scores(table)
    assert scores.argmax() == 8
    done = by_command(table, tmp_path, suffix)
    np.testing.assert_allclose(done.numbers("outlier_score"), scores, 1e-6)
    assert "x = 'ERR'" in done.printed


def test_empty_rows_change_no_other_score(rng):
    rows = rng.normal(size=(300, 2))
    with pytest.warns(UserWarning, match="200 of 500 rows"):
        scores = outlier_scores(np.r_[rows, np.full((200, 2), np.nan)])
    np.testing.assert_allclose(scores[:300], outlier_scores(rows), 1e-6)


MONTHS = pd.Series(pd.date_range("2001-01-01", periods=60, freq="MS"))
DAY_FORMS = {
    "months": lambda days: days.to_numpy().astype("M8[M]"),
    "scalars": lambda days: np.array(list(days.to_numpy().astype("M8[D]")), object),
    "dates": lambda days: days.dt.date,
    "datetimes": lambda days: np.array([day.to_pydatetime() for day in days]),
    "zoned": lambda days: days.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "periods": lambda days: days.dt.to_period("M"),
    "categories": lambda days: days.astype(str).astype("category"),
    "arrow": lambda days: pa.array(days.dt.date),
    "polars": lambda days: pl.Series(list(days.dt.date)),
    **{
        form: lambda days, form=form: days.dt.strftime(form)
        for form in ("%Y-%m-%d", "%Y-%m", "%Y/%m/%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y")
    },
}


@pytest.fixture
def far_time_zone(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XXX-9")
        getattr(time, "tzset", str)()
        yield
    getattr(time, "tzset", str)()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", DAY_FORMS)
def test_every_form_of_a_day_is_the_same_day(form, far_time_zone):
    plain, other = (np.asarray(days)[:, None] for days in (MONTHS, DAY_FORMS[form](MONTHS)))
    np.testing.assert_allclose(outlier_scores(DAY_FORMS[form](MONTHS)), outlier_scores(MONTHS))
    for fitted in plain, other:
        detector = OutlierDetector().fit(fitted)
        np.testing.assert_allclose(detector.score_samples(other), detector.score_samples(plain))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_the_command_uses_dates_times_and_durations(suffix, rng, tmp_path):
    minutes = rng.integers(9 * 60, 12 * 60, 200)
    table = pd.DataFrame({"day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(90, size=200), "D")})
    table["at"] = [datetime.time(minute // 60, minute % 60) for minute in minutes]
    if suffix != "xlsx":  # pandas writes a duration there as a number of days
        table["took"] = pd.to_timedelta(rng.integers(1000, 2000, 200), "min")
    table.loc[3, "day"], table.loc[4, "at"] = pd.Timestamp("1970-01-01"), datetime.time(23, 50)
    scores = outlier_scores(table)
    assert set(np.argsort(scores)[-2:]) == {3, 4}
    done = by_command(table, tmp_path, suffix)
    np.testing.assert_allclose(done.numbers("outlier_score"), scores, 1e-6)
    assert "day = '1970-01-01" in done.printed


def test_the_order_of_day_and_month_is_learnt_or_warned_of():
    days = pd.Series(pd.date_range("2024-03-01", periods=40))
    detector = OutlierDetector().fit(days.dt.strftime("%d/%m/%Y").to_frame())
    assert detector.score_samples([["02/04/2024"]]) == detector.score_samples([[datetime.date(2024, 4, 2)]])
    with pytest.warns(UserWarning, match="03/01/2024 were taken to have the month first"):
        outlier_scores(days[:12].dt.strftime("%m/%d/%Y"))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("1970-01-02 01:00:00.5+01:00", 86_400.5),
        ("1970-01-01T00:00-0330", 12_600),
        ("1/2/70 12:30 AM", 88_200),
        ("Fri, 02 Jan 1970 01:00:00 +0100", 86_400),
        ("Fri Jan  2 00:00:01 1970", 86_401),
        ("02/Jan/1970:00:00:01 +0000", 86_401),
        ("Friday, January 02, 1970", 86_400),
        ("1970-01-02 00:00:00,5 EST", 86_400.5),
        ("02JAN1970", 86_400),
        ("19700102", 86_400),
        ("01.02.70", 86_400),
        ("-1 days +23:00:00", -3600),
        ("1970Q2", 90 * 86_400),
        ("1:05 pm", 47_100),
        ("2 days, 0:00:01", 172_801),
        *(
            (text, None)
            for text in ("", "1.2.10", "2024-02-30", "10-20", "May", "Monday ", "3:1", "room 2024", "12 red 2020")
        ),
    ],
)
def test_texts_that_are_and_are_not_dates(text, seconds):
    assert dates.read_date(text, False) == seconds


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", ["BIO {}", "{}A", "2024-01-01 00:{:02}"])
def test_columns_that_look_like_something_else_still_count(form, rng):
    entries = [None if row % 2 == 0 else form.format(rng.integers(60)) for row in range(2000)]
    assert OutlierDetector().fit(pd.DataFrame({"a": entries, "x": rng.normal(size=2000)})).ignored_columns_ == []


def test_one_leading_zero_does_not_make_codes_of_numbers(rng):
    assert outlier_scores(["99999", "07", *rng.integers(1, 99, 300).astype(str)]).argmax() == 0


def test_columns_that_are_named_by_numbers_keep_their_names(rng):
    with pytest.warns(UserWarning, match="left out column 2021"):
        assert OutlierDetector().fit(pd.DataFrame({2020: rng.normal(size=9), 2021: np.nan})).ignored_columns_ == [2021]


CELLS = st.sampled_from(
    [
        None,
        np.nan,
        0,
        1,
        -1,
        2.5,
        1e-300,
        1.7e308,
        -1.7e308,
        True,
        "a",
        "b",
        "007",
        "1,5",
        "NA",
        "-",
        "2024-01-05",
        "12:30",
    ]
)


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@given(st.lists(st.tuples(CELLS, CELLS), min_size=2, max_size=30), st.booleans(), st.sampled_from([None, 2, 9]))
def test_any_mixture_of_cells_gets_finite_scores(cells, novelty, window):
    rows = np.array([(*row, i % 7) for i, row in enumerate(cells)], object)
    detector = OutlierDetector(contamination="auto", novelty=novelty, window=window, random_state=0)
    for first in range(0, len(rows), 4):
        detector.partial_fit(rows[first : first + 4])
    assert np.isfinite(detector.decision_function(rows)).all()
    np.testing.assert_allclose(detector.contributions(rows).sum(1), 1)


def test_numbers_that_look_like_ids_count_if_they_are_alone_or_named(tmp_path):
    values = [*range(1, 40), 900]
    codes = [f"{value:04}" for value in values]
    expected = outlier_scores(values)
    for table in pd.DataFrame({"serial": values}), pd.DataFrame({"at": codes}):
        np.testing.assert_allclose(outlier_scores(table), expected)
        np.testing.assert_allclose(by_command(table, tmp_path).numbers("outlier_score"), expected, 1e-6)
    pd.DataFrame({"at": codes, "x": np.sin(values)}).to_csv(tmp_path / "t.csv", index=False)
    done = run(tmp_path / "t.csv", "--outliers", "--columns", "at")
    np.testing.assert_allclose(done.numbers("outlier_score"), expected, 1e-6)
    with pytest.raises(ValueError, match="label of its own"):
        outlier_scores([f"user{value}" for value in values])
