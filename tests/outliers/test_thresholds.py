"""Which rows are flagged: under "auto", with ties, and with an assigned offset."""

import pickle

import numpy as np
import pytest

from dkde import OutlierDetector

LAWS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "skewed": lambda rng, shape: rng.lognormal(size=shape),
    "heavy tails": lambda rng, shape: rng.standard_t(2, shape),
    "counts": lambda rng, shape: rng.geometric(0.3, shape),
    "ratings": lambda rng, shape: rng.integers(1, 6, shape),
    "flags": lambda rng, shape: rng.random(shape) < 0.05,
    "rainfall": lambda rng, shape: rng.exponential(size=shape) * (rng.random(shape) < 0.08),
    "two groups": lambda rng, shape: rng.normal(size=shape) + 20 * (rng.random((shape[0], 1)) < 0.15),
}


def flagged(fitted, asked, novelty):
    detector = OutlierDetector(contamination="auto", novelty=novelty, random_state=0)
    return detector.fit(fitted).predict(asked) == -1 if novelty else detector.fit_predict(asked) == -1


@pytest.mark.parametrize("novelty", [False, True])
@pytest.mark.parametrize("dims", [1, 4])
@pytest.mark.parametrize("law", LAWS)
def test_auto_flags_the_far_rows_and_almost_no_others(law, dims, novelty, rng):
    fitted, rows = (LAWS[law](rng, (1500, dims)).astype(float) for _ in range(2))
    assert flagged(fitted, rows, novelty).mean() <= 0.005
    rows[:10, 0] = 100 * np.abs(rows).max() * rng.uniform(1, 2, 10)
    flags = flagged(fitted, rows, novelty)
    assert flags[:10].all() and flags[10:].mean() <= 0.005


@pytest.mark.parametrize(("dims", "count"), [(1, 1), (3, 15), (10, 75)])
def test_auto_flags_rows_that_are_ten_deviations_out(dims, count, rng):
    rows = rng.normal(size=(1500, dims))
    rows[np.arange(count), rng.integers(dims, size=count)] = rng.choice([-10, 10], count)
    flags = flagged(None, rows, False)
    assert flags[:count].all() and flags[count:].sum() <= 2


@pytest.mark.parametrize("contamination", [0.001, 0.01, "auto"])
@pytest.mark.parametrize(("count", "tied"), [(2000, 30), (2000, 120), (6000, 90)])
def test_tied_outliers_are_all_flagged(count, tied, contamination, rng):
    rows = rng.normal(100, 5, (count, 1))
    rows[:tied] = 255
    detector = OutlierDetector(contamination=contamination, random_state=0)
    for flags in detector.fit_predict(rows), detector.predict(rows):
        assert (flags[:tied] == -1).all() and (flags[tied:] == -1).sum() <= 3
    assert detector.predict(rows[:1]) == -1


@pytest.mark.parametrize(("contamination", "share"), [(0.01, 0), (0.1, 0), (0.2, 0.3), (0.5, 0.3)])
def test_ordinary_ties_go_the_way_that_is_nearer_to_the_share(contamination, share):
    rows = np.repeat([[0], [1]], [700, 300], axis=0)
    assert (OutlierDetector(contamination=contamination).fit_predict(rows) == -1).mean() == share


@pytest.mark.parametrize("contamination", [0.1, 0.5, "auto"])
@pytest.mark.parametrize("count", [1, 2, 50])
def test_equal_rows_are_not_flagged(count, contamination):
    detector = OutlierDetector(contamination=contamination)
    assert (detector.fit_predict(np.ones((count, 2))) == 1).all()
    assert detector.predict([[1, 2]]) == -1


def test_an_assigned_offset_holds_until_the_next_fit(rng):
    rows = rng.normal(size=(300, 2))
    detector = OutlierDetector().fit(rows)
    fitted = detector.offset_
    detector.offset_ = -0.8
    detector = pickle.loads(pickle.dumps(detector.partial_fit(rows[:10])))
    np.testing.assert_array_equal(detector.predict(rows) == -1, detector.score_samples(rows) < -0.8)
    with pytest.raises(ValueError, match="offset_ is nan"):
        detector.offset_ = np.nan
    assert detector.fit(rows).offset_ == pytest.approx(fitted)
    with pytest.raises(ValueError, match="contamination"):
        OutlierDetector(contamination="some").fit(rows)


def test_auto_flags_far_rows_that_leave_no_gap(rng):
    rows = rng.normal(size=(1000, 3))
    rows[:40, 0] = np.geomspace(4, 400, 40)
    flags = flagged(None, rows, False)
    assert flags[rows[:, 0] > 20].all() and not flags[40:].any()


@pytest.mark.parametrize(("count", "wild"), [(8, 1), (12, 1), (30, 2)])
def test_auto_flags_a_wild_value_in_a_small_table(count, wild, rng):
    rows = np.r_[[9999] * wild, rng.normal(20, 0.5, count - wild)][:, None]
    flags = flagged(None, rows, False)
    assert flags[:wild].all() and flags[wild:].sum() <= 1  # about one such table in seven has a false flag


@pytest.mark.filterwarnings("ignore:.*no value")
@pytest.mark.parametrize("contamination", [0.1, "auto"])
def test_empty_rows_do_not_move_the_threshold(contamination, rng):
    rows = np.r_[rng.normal(size=(100, 2)), np.full((900, 2), np.nan)]
    alone, together = (OutlierDetector(contamination=contamination).fit(some) for some in (rows[:100], rows))
    assert together.offset_ == pytest.approx(alone.offset_)
    assert (together.predict(rows[100:]) == 1).all()
