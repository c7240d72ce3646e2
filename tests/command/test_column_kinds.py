"""The command and `outlier_scores` read a column alike, and say what they could not read."""

import contextlib
import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import dkde
from commands import log_densities, run
from dkde._files import bulk, delimited

COUNT = 200
OTHER = np.random.default_rng(1).normal(size=COUNT).round(2)
VALUES = np.where(np.arange(COUNT) == 18, 900, np.random.default_rng(0).normal(50, 3, COUNT).round(2))


def with_word(word, tenths):
    """Return the values as text with a word in so many rows of ten, the first ones too, and the numbers that remain."""
    is_word = np.arange(COUNT) % 10 < tenths
    return np.where(is_word, word, VALUES.astype(str)), np.where(is_word, np.nan, VALUES)


@pytest.fixture(params=["small", "large", "parquet"])
def save(request, tmp_path, monkeypatch):
    """Save a table of text in one of the forms that have readers of their own."""
    monkeypatch.setattr(delimited, "_LARGE", 0 if request.param == "large" else 10**9)

    def save(table):
        path = tmp_path / f"t.{request.param}"
        {"parquet": table.to_parquet, "xlsx": table.to_excel}.get(request.param, table.to_csv)(path, index=False)
        return path

    return save


@pytest.mark.parametrize(
    ("entries", "numbers", "unreadable"),
    [
        (*with_word("?", 2), None),
        (*with_word("-", 7), None),
        (*with_word("MM", 7), "MM"),
        (*with_word("<0.1", 3), "<0.1"),
        ([str(value).replace(".", ",") for value in VALUES], VALUES, None),
        ([f"({value:,.1f})" for value in VALUES * 100], -(VALUES * 100).round(1), None),
    ],
    ids=["?", "-", "MM", "limit", "commas", "brackets"],
)
def test_text_is_read_as_the_same_numbers_everywhere(entries, numbers, unreadable, save):
    table = pd.DataFrame({"x": entries, "y": OTHER})
    expected = dkde.outlier_scores(np.c_[numbers, OTHER])
    assert expected.argmax() == 18
    with pytest.warns(UserWarning, match=f"'x'.*{unreadable}") if unreadable else contextlib.nullcontext():
        np.testing.assert_allclose(dkde.outlier_scores(table), expected)
    done = run(save(table), "--outliers")
    np.testing.assert_allclose(done.numbers("outlier_score"), expected)
    assert not unreadable or f"no number in column 'x' (it has text such as '{unreadable}')" in done.warned


@pytest.mark.parametrize(
    "labels",
    [["1", "2", "3+"], ["2", "4", "more"], ["none", "mild", "7"], ["1", "2", "3", "a", "b", "c", "d"]],
    ids=str,
)
def test_labels_that_look_like_numbers_stay_labels(labels, save, rng):
    table = pd.DataFrame({"x": rng.choice(labels, COUNT), "y": OTHER})
    table.loc[9, "x"] = "other"
    expected = dkde.outlier_scores(table.astype({"x": "category"}))
    assert expected.argmax() == 9
    np.testing.assert_allclose(dkde.outlier_scores(table), expected)
    np.testing.assert_allclose(run(save(table), "--outliers").numbers("outlier_score"), expected)


def test_booleans_and_missing_labels_are_read_alike(save, rng):
    table = pd.DataFrame({"paid": rng.random(COUNT) < 0.8, "kind": rng.choice(["é", "b"], COUNT), "y": OTHER})
    table.loc[:2, "kind"] = None, None, "é"
    expected = dkde.outlier_scores(table)
    table.loc[:2, "kind"] = "?", "NULL", "e\u0301"
    np.testing.assert_allclose(dkde.outlier_scores(table), expected)
    np.testing.assert_allclose(run(save(table), "--outliers").numbers("outlier_score"), expected)


@pytest.mark.parametrize("names", [["x", "y"], ["x"]], ids=str)
def test_a_word_for_missing_leaves_a_density_the_numbers(names, save):
    entries, numbers = with_word("MM", 7)
    path = save(pd.DataFrame({"x": entries, "y": OTHER})[names])
    done = run(path, "--scores", "--columns", "x")
    assert "left out 140 of" in done.warned and "'MM'" in done.warned
    is_number = np.isfinite(numbers)
    expected = log_densities(numbers[is_number])
    np.testing.assert_allclose(np.array(done.numbers("log_density"))[is_number], expected)
    by_default = run(path, "--scores")
    assert by_default.names == [*names, "log_density"] and "'MM'" in by_default.warned


@pytest.mark.parametrize("mark", ".,")
def test_a_word_for_missing_does_not_keep_a_large_file_from_arrow(mark, tmp_path, monkeypatch):
    entries, numbers = with_word("MM", 7)
    table = pd.DataFrame({"x": np.char.replace(entries, ".", mark), "y": OTHER})
    table.to_csv(tmp_path / "t.csv", sep=";", decimal=mark, index=False)
    monkeypatch.setattr(delimited, "_LARGE", 0)
    with mock.patch.object(bulk, "_without_empty_rows", wraps=bulk._without_empty_rows) as finish:
        run(tmp_path / "t.csv", "--outliers")
    np.testing.assert_array_equal(finish.call_args.args[0].numbers[0], numbers)


@pytest.mark.parametrize("save", ["small", "large", "parquet", "xlsx"], indirect=True)
@pytest.mark.parametrize("output", ["--outliers", "--scores"])
def test_a_malformed_number_is_named(output, save):
    entries = VALUES.astype(str)
    entries[4] = "$9000"
    warned = run(save(pd.DataFrame({"x": entries, "y": OTHER})), output).warned
    assert "1 of the data rows (5): no number in column 'x' (it has text such as '$9000')" in warned


def test_units_in_cells_and_labels_spelled_two_ways_are_named(tmp_path):
    table = pd.DataFrame({"mass": [f"{value} kg" for value in VALUES], "kind": ["Red", *["red"] * 199], "y": OTHER})
    table.to_csv(tmp_path / "t.csv", index=False)
    warned = run(tmp_path / "t.csv", "--outliers").warned
    assert "'mass': its cells have a unit" in warned and "both 'Red' and 'red'" in warned


def test_a_detector_keeps_the_decimal_mark_that_it_was_fitted_with():
    fitted = pd.DataFrame({"x": [str(value).replace(".", ",") for value in VALUES]})
    detector = pickle.loads(pickle.dumps(dkde.OutlierDetector().fit(fitted)))
    np.testing.assert_array_equal(
        detector.score_samples(pd.DataFrame({"x": ["50,125"]})), detector.score_samples(pd.DataFrame({"x": [50.125]}))
    )


def test_a_column_of_vectors_counts_by_its_entries(tmp_path, rng):
    vectors = rng.normal(size=(COUNT, 3))
    vectors[7, 2] = 40
    vectors[0] = np.nan
    table = pd.DataFrame({"v": [None, *vectors[1:]], "y": OTHER, "path": [[1.0] * i for i in range(COUNT)]})
    expected = dkde.outlier_scores(np.c_[vectors, OTHER])
    np.testing.assert_allclose(dkde.outlier_scores(table), expected)
    detector = dkde.OutlierDetector().fit(table).partial_fit(table[:1])
    assert detector.contributions(table[7:8]).round().tolist() == [[1, 0, 0]]
    with pytest.raises(ValueError, match="lists of 3 numbers"):
        detector.predict(table[7:8].assign(v=[[1.0, 2.0]]))
    table.to_parquet(tmp_path / "t.parquet")
    done = run(tmp_path / "t.parquet", "--outliers")
    np.testing.assert_allclose(done.numbers("outlier_score"), expected)
    assert done.column("outlier_column")[7] == "v" and "left out column 'path'" in done.printed
    table[["v"]].to_parquet(tmp_path / "t.parquet")
    assert run(tmp_path / "t.parquet", "--outliers").column("outlier_rank")[7] == "1"
