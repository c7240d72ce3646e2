"""A detector with a window follows it, in level, scale and labels."""

import pickle

import numpy as np
import pandas as pd
import pytest

from dkde import OutlierDetector

WINDOW = 1000


def fed(detector, rows, batch=50):
    for first in range(0, len(rows), batch):
        detector.partial_fit(rows[first : first + batch])
    return detector


@pytest.mark.parametrize("novelty", [False, True])
@pytest.mark.parametrize(("shift", "scale"), [(20, 1), (3, 1), (0, 0.01), (0, 100), ([0, 1e6], [1, 1e-3])], ids=str)
@pytest.mark.parametrize(("before", "batch"), [(1000, 50), (1330, 10), (1250, 250)])
def test_a_whole_window_after_a_change_it_flags_as_before(before, batch, shift, scale, novelty, rng):
    detector = OutlierDetector(contamination=0.02, novelty=novelty, window=WINDOW, random_state=0)
    fed(detector.fit(rng.normal(size=(WINDOW, 2))), rng.normal(size=(before - WINDOW, 2)), batch)
    fed(detector, rng.normal(size=(WINDOW, 2)) * scale + shift, batch)
    assert 0.005 < (detector.predict(rng.normal(size=(3000, 2)) * scale + shift) == -1).mean() < 0.045
    assert (detector.predict(np.array([[6, 0], [0, -6]]) * scale + shift) == -1).all()


def labelled(rng, labels, count):
    return pd.DataFrame({"x": rng.normal(size=count), "kind": rng.choice(labels, count)})


@pytest.mark.parametrize("novelty", [False, True])
def test_labels_leave_with_their_rows(novelty, rng):
    detector = OutlierDetector(contamination=0.02, novelty=novelty, window=WINDOW, random_state=0)
    detector.fit(labelled(rng, ["a", "b"], WINDOW))
    detector.partial_fit(labelled(rng, ["a"], 100).assign(kind=[f"new {i}" for i in range(100)]))
    fed(detector, labelled(rng, ["c", "d"], 2 * WINDOW))
    assert detector.ignored_columns_ == []
    asked = pd.DataFrame({"x": 0.0, "kind": ["a", "new 7", "never seen", "c"]})
    assert detector.predict(asked).tolist() == [-1, -1, -1, 1]
    assert 0.005 < (detector.predict(labelled(rng, ["c", "d"], 3000)) == -1).mean() < 0.045


def test_the_first_rows_of_a_new_label_do_not_blind_it(rng):
    detector = OutlierDetector(contamination=0.02, window=WINDOW, random_state=0).fit(labelled(rng, ["a"], WINDOW))
    fed(detector, labelled(rng, ["a", "b"], WINDOW))
    assert detector.predict(pd.DataFrame({"x": [4.0], "kind": ["a"]})) == -1


def test_ids_do_not_pile_up(rng):
    table = labelled(rng, ["a"], 4000).assign(kind=[f"order {i}" for i in range(4000)])
    with pytest.warns(UserWarning, match="left out column 'kind'") as caught:
        detector = fed(OutlierDetector(window=200), table[:1000])
        size = len(pickle.dumps(detector))
        assert len(pickle.dumps(fed(detector, table[1000:]))) < 1.2 * size
    assert len(caught) == 1
    assert fed(detector, labelled(rng, ["a", "b"], 200)).ignored_columns_ == []


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("first", [["1", "?", "2", "2", "1"], ["ERR"] * 5, ["2", "2", "off", "3", "3"], [None] * 5])
def test_the_first_rows_do_not_fix_a_columns_kind(first, rng):
    detector = OutlierDetector(contamination="auto", window=200).fit(pd.DataFrame({"x": first, "y": range(5)}))
    later = pd.DataFrame({"x": rng.normal(size=200).astype(str), "y": rng.normal(size=200)})
    fed(detector, later, 5)
    assert detector.predict(pd.DataFrame({"x": ["0.123", "25"], "y": 0.0})).tolist() == [1, -1]


@pytest.mark.parametrize("novelty", [False, True])
@pytest.mark.parametrize(
    "refused", [np.full((100, 2), np.nan), [[0, np.inf]], [[1, 2, 3]]], ids=["nan", "inf", "width"]
)
def test_a_refused_batch_changes_nothing(refused, novelty, rng):
    rows = rng.normal(size=(300, 2))
    detector, twin = (OutlierDetector(novelty=novelty, window=100, random_state=0).fit(rows[:100]) for _ in range(2))
    with pytest.raises(ValueError):
        detector.partial_fit(refused)
    assert pickle.dumps(detector) == pickle.dumps(twin)
    np.testing.assert_array_equal(*(fed(one, rows[100:], 20).decision_function(rows) for one in (detector, twin)))


@pytest.mark.parametrize("novelty", [False, True])
@pytest.mark.parametrize("window", [2, 3, 5, None])
def test_tiny_windows_and_empty_rows_keep_the_scores_finite(window, novelty, rng):
    rows = rng.standard_cauchy((40, 2))
    rows[5::4] = np.nan
    detector = OutlierDetector(novelty=novelty, window=window)
    for row in rows:
        assert np.isfinite(detector.partial_fit(row[None]).decision_function(rows[:5])).all()


def test_a_long_window_that_is_sampled_slides_and_pickles(rng):
    rows = rng.normal(size=(9000, 2))
    detector = fed(OutlierDetector(window=6000, random_state=0).fit(rows[:6000]), rows[6000:8000], 400)
    copy = pickle.loads(pickle.dumps(detector))
    np.testing.assert_allclose(*(fed(one, rows[8000:8400]).score_samples(rows) for one in (detector, copy)), 1e-3)
    assert (detector.predict(rng.normal(size=(4000, 2))) == -1).mean() == pytest.approx(0.1, abs=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("outage", "count"), [(["ERR", 0.0], 750), ([None, None], 400)], ids=str)
def test_a_stream_recovers_from_an_outage(outage, count, rng):
    detector = OutlierDetector(contamination="auto", window=500, random_state=0).fit(rng.normal(size=(500, 2)))
    rows = np.array([outage] * count, object)
    rows[:, 1] = None if outage[1] is None else rng.normal(size=count)
    fed(fed(detector, rows), rng.normal(size=(50, 2)))
    assert (detector.predict(rng.normal(size=(500, 2))) == -1).mean() < 0.05


@pytest.mark.filterwarnings("ignore:left out")
def test_columns_that_the_first_row_could_not_show_are_taken_up(rng):
    days = pd.date_range("2024-01-01", periods=300).astype(str)
    table = pd.DataFrame({"sensor_id": rng.integers(3, size=300), "day": days, "x": rng.normal(size=300)})
    detector = OutlierDetector().partial_fit(table[:1].assign(day=None)).partial_fit(table[1:])
    assert detector.ignored_columns_ == []
    assert detector.contributions(table[:1].assign(day="1990-01-01")).argmax() == 1
    assert fed(OutlierDetector(), np.array([["a"], ["b"], ["c"]]), 1).ignored_columns_ == []
