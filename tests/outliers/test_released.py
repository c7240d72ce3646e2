"""A detector that release 0.3 pickled reads and scores untidy rows as it did, until it is fitted again.

Run as a script under that release, this file writes the fixture.
"""

import datetime
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dkde import OutlierDetector

FIXTURE = Path(__file__).parents[1] / "data" / "release_0_3" / "untidy_detectors.pickle"


def untidy_table():
    """In 0.3 "?" and "NULL" were labels, "1,234" was missing, dates counted from the year 1, and `shop` was unused."""
    i = np.arange(200)
    table = pd.DataFrame({"x": np.sin(i), "y": np.sin(i) + np.cos(7 * i) / 20, "flat": 1.0})
    table["kind"] = np.array(["a", "a", "b", "?", None], object)[i % 5]
    table["day"] = [datetime.date(2024, 1, 1) + datetime.timedelta(int(days)) for days in i * 37 % 101]
    table["shop"] = [f"shop {number}" for number in i % 60]
    table.loc[::9, "x"] = np.nan
    table = table.astype({"y": object})
    table.loc[180:183, "y"] = "1,234", "0.5", 3, None
    table.loc[184:185, "kind"] = "NULL", "NA"
    table.loc[186, "flat"] = 2
    return table


def answers(detector):
    asked = untidy_table()[140:]
    return np.c_[detector.decision_function(asked), detector.contributions(asked)].tolist()


@pytest.fixture(params=[0, 1], ids=["mixed", "clean"])
def saved(request):
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read the arrays that NumPy 2 pickles")
    return pickle.loads(FIXTURE.read_bytes())[request.param]


def test_it_answers_as_it_did_also_when_pickled_again(saved):
    detector, recorded = saved
    for one in detector, pickle.loads(pickle.dumps(detector)):
        np.testing.assert_allclose(answers(one), recorded, atol=1e-6)
        assert one.ignored_columns_ == ["shop"]
    assert detector.set_params(contamination="auto").predict(untidy_table()[186:188]).tolist() == [-1, 1]


def test_more_rows_give_a_new_fit_of_all_the_rows(saved):
    detector = saved[0]
    table = untidy_table()
    fresh = OutlierDetector(novelty=detector.novelty).fit(pd.concat([table[:150].assign(shop=None), table[50:170]]))
    detector.partial_fit(table[50:170])
    assert detector.ignored_columns_ == []
    np.testing.assert_allclose(detector.score_samples(table[186:]), fresh.score_samples(table[186:]), 1e-6)


if __name__ == "__main__":
    fitted = [OutlierDetector(novelty=novelty, random_state=0).fit(untidy_table()[:150]) for novelty in (False, True)]
    FIXTURE.write_bytes(pickle.dumps([(detector, answers(detector)) for detector in fitted]))
