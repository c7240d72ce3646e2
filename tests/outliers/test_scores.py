"""The scores: against a slow reference, and on tables whose oddest row anyone could point to."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dkde
import naive
from dkde import OutlierDetector, outlier_scores
from dkde._outliers import relations


def place_of(row, scores):
    return 1 + np.count_nonzero(scores > scores[row])


@pytest.mark.parametrize("dims", [1, 4])
def test_scores_match_the_reference(dims, rng):
    rows = rng.standard_normal((300, dims)) @ (np.eye(dims) + 1) + (rng.random((300, 1)) < 0.2) * 4
    rows[0] += 40
    new = rng.standard_normal((50, dims)) * 3
    np.testing.assert_allclose(outlier_scores(rows), naive.outlier_scores(rows), 1e-4)
    detector = OutlierDetector(novelty=True).fit(rows)
    np.testing.assert_allclose(-detector.score_samples(new), naive.novelty_scores(rows, new), 1e-4)


@pytest.mark.parametrize("code", [9999, -9999, 1e12])
def test_a_code_does_not_blind_a_discrete_column(code, rng):
    rows = np.c_[rng.integers(1, 6, 3000), rng.normal(size=(3000, 2))]
    rows[:2, 0] = code, 55
    assert np.argsort(-outlier_scores(rows, seed=0))[:2].tolist() == [0, 1]


@pytest.mark.parametrize("models", [[0, 1, 2], ["A", "B", "C"]], ids=str)
@pytest.mark.parametrize("current", [300, 500])
def test_a_row_that_is_odd_for_its_group(models, current, rng):
    group = np.r_[1, rng.integers(3, size=1499)]
    table = pd.DataFrame({"model": np.array(models)[group], "current": np.array([50.0, 200, 500])[group]})
    table["current"] *= rng.normal(1, 0.04, 1500)
    table.loc[0, "current"] = current
    assert outlier_scores(table).argmax() == 0
    assert OutlierDetector(novelty=True, contamination=0.01).fit(table[1:]).predict(table[:1]) == -1


def test_a_row_that_is_off_a_trend(rng):
    times = np.linspace(0, 1, 1500)
    rows = np.c_[times, 10 * times**2 + rng.normal(0, 0.15, 1500)]
    rows[700, 1] += 2
    assert outlier_scores(rows).argmax() == 700


@pytest.mark.parametrize("smaller", [150, 300])
def test_a_smaller_group_is_ordinary(smaller, rng):
    scores = outlier_scores(np.r_[-12, rng.normal(0, 1, 1000 - smaller), rng.normal(30, 1, smaller)])
    assert scores.argmax() == 0
    assert np.median(scores[-smaller:]) < np.quantile(scores[:-smaller], 0.99)


@pytest.mark.parametrize("small", [0.05, 0, -1])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_value_that_is_too_small_for_a_skewed_column(small, sign, rng):
    values = sign * np.r_[small, rng.lognormal(5, 0.8, 1999)]
    for rows in values, np.c_[values.round(), rng.normal(size=2000)]:
        assert place_of(0, outlier_scores(rows)) <= 20


@pytest.mark.parametrize("dims", [1, 3, 10, 40])
@pytest.mark.parametrize("count", [10, 90])
def test_equal_far_rows_do_not_hide_each_other(count, dims, rng):
    rows = rng.normal(size=(1000, dims))
    rows[:count] = 30
    scores = outlier_scores(rows)
    assert scores[:count].min() > scores[count:].max()


def test_wilder_values_score_higher_even_in_groups(rng):
    scores = outlier_scores(np.r_[[1e12] * 5, [1e6] * 5, [1e3] * 5, rng.normal(size=2000)], seed=0)
    assert scores[0] > scores[5] > scores[10] > scores[15:].max()


@pytest.mark.parametrize("novelty", [False, True])
def test_the_planted_column_is_named_nine_times_in_ten(novelty, rng):
    rows = np.c_[rng.normal(size=(3000, 4)), rng.lognormal(0, 0.5, (3000, 3)), rng.poisson(4, (3000, 3))]
    planted = rng.integers(10, size=60)
    rows[np.arange(60), planted] = (rows.mean(0) + 6 * rows.std(0))[planted]
    detector = OutlierDetector(novelty=novelty, random_state=0).fit(rows[60 * novelty :])
    assert np.mean(detector.contributions(rows[:60]).argmax(1) == planted) >= 0.9


def test_a_gap_is_filled_from_the_rows_own_group(rng):
    rows = rng.normal(size=(1500, 2)) + 30 * rng.integers(2, size=(1500, 1))
    rows[:100, 0] = np.nan
    scores = outlier_scores(rows, seed=0)
    assert scores[:100].max() < np.quantile(scores, 0.999)


def test_missing_coordinates_are_fitted_to_the_relations(rng):
    stretch = np.linalg.inv(np.eye(5) * 0.2 + 0.3)
    offsets, missing = rng.normal(size=(1, 5)), np.array([True, False, True, False, False])
    given = stretch[:, ~missing] @ offsets[0, ~missing]
    best = np.linalg.lstsq(stretch[:, missing], -given, rcond=None)[0]
    found = relations.least_stretched(offsets, missing[None], stretch)[0]
    np.testing.assert_allclose(found[missing], best)
    np.testing.assert_array_equal(found[~missing], offsets[0, ~missing])


def test_a_wide_table_takes_no_square_of_its_columns(rng, monkeypatch):
    monkeypatch.setattr(np.linalg, "eigh", None)
    rows = rng.standard_normal((40, 2000))
    rows[3] *= 1.5
    rows[rng.random(rows.shape) < 0.05] = np.nan
    assert outlier_scores(rows).argmax() == 3


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_matrix])
def test_a_sparse_table_scores_as_its_dense_form(form, rng):
    rows = rng.poisson(0.3, (200, 12))
    np.testing.assert_allclose(outlier_scores(form(rows)), outlier_scores(rows))
    dense, thin = (OutlierDetector(window=150).fit(make(rows)).partial_fit(make(rows[:9])) for make in (np.array, form))
    np.testing.assert_allclose(thin.decision_function(form(rows)), dense.decision_function(rows), atol=1e-12)
    np.testing.assert_allclose(thin.contributions(form(rows)), dense.contributions(rows), atol=1e-9)
    with pytest.raises(ValueError, match="inf in row 1, column 2"):
        outlier_scores(form(np.array([[0, 1, 0], [0, 0, np.inf]])))


def test_a_large_sparse_table_is_never_dense_all_at_once(rng, monkeypatch):
    monkeypatch.setattr("dkde._outliers.detector._MOST_ROWS", {False: 300})
    monkeypatch.setattr("dkde._outliers.scorer._BLOCK", 1000)
    sizes, toarray = [], sparse.csr_array.toarray
    monkeypatch.setattr(sparse.csr_array, "toarray", lambda self: sizes.append(self.shape[0]) or toarray(self))
    rows = rng.poisson(0.3, (2000, 12))
    rows[1234, 5] = 60
    assert outlier_scores(sparse.csr_array(rows), seed=0).argmax() == 1234
    assert max(sizes) <= 300


def embeddings(rng):
    table = pd.DataFrame(rng.normal(size=(300, 16)) / 4).add_prefix("e")
    return table.assign(e5=table.e5 * 1e-33)


@pytest.mark.parametrize("rule", ["auto", "scott", "silverman"])
def test_a_rule_names_a_dead_column(rule, rng):
    with pytest.warns(dkde.BandwidthWarning, match="'e5'.*'shared'"):
        dkde.DynamicKDE(embeddings(rng), rule)


@pytest.mark.parametrize("dead", [1e-33, 0])
def test_the_detector_names_a_dead_column(dead, rng, recwarn):
    table = embeddings(rng).assign(e5=rng.normal(size=300) * dead)
    detector = OutlierDetector(novelty=True).fit(table)
    assert ["'e5'" in str(caught.message) for caught in recwarn] == [True] * bool(dead)
    with pytest.warns(UserWarning, match="'e5'.*decides"):
        detector.predict(table + rng.normal(0, 1e-7, table.shape))


@pytest.mark.filterwarnings("error")
def test_columns_in_different_units_are_not_taken_for_dead(rng):
    rows = rng.normal(size=(300, 12)) * 10.0 ** np.arange(-30, 30, 5)
    dkde.DynamicKDE(rows), dkde.DynamicKDE(embeddings(rng), "shared")
    OutlierDetector().fit(rows).predict(rows)


@pytest.mark.parametrize("coded", [30, 51, 95, 300])
def test_a_common_code_does_not_hide_a_far_value(coded, rng):
    rows = rng.normal(size=(1000, 3))
    rows[:coded, 0], rows[-1, 0] = -999, 30
    flags = OutlierDetector(contamination="auto").fit_predict(rows) == -1
    assert (
        flags[-1] and flags[:coded].mean() == pytest.approx(float(coded < 100), abs=0.01) and flags[coded:-1].sum() <= 2
    )


def test_tied_values_that_are_too_small(rng):
    rows = np.c_[rng.lognormal(5, 1, 1000), rng.normal(size=1000)]
    rows[:30, 0] = 0.01
    scores = outlier_scores(rows)
    assert max(place_of(row, scores) for row in range(30)) <= 50
