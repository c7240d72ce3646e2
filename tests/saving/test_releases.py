"""What a release saved still opens, and what it offered is still there. `tests/data/freeze.py` writes the fixtures."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dkde
import naive
from data import freeze

FOLDERS = sorted((Path(__file__).parents[1] / "data").glob("release_*"))
RECORDS = {folder: json.loads((folder / "record.json").read_text()) for folder in FOLDERS}
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def saved(group):
    cases = [(folder, name) for folder in FOLDERS for name in RECORDS[folder].get(group, ())]
    return pytest.mark.parametrize(("folder", "name"), cases, ids=lambda value: getattr(value, "name", value))


def unpickle(folder, name):
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read the arrays that NumPy 2 pickles")
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


@saved("estimators")
@pytest.mark.parametrize("form", ["file", "pickle"])
def test_an_estimator_opens_whole_and_takes_updates(folder, name, form):
    kde = dkde.load(folder / f"{name}.npz") if form == "file" else unpickle(folder, name)
    record, ids = RECORDS[folder]["estimators"][name], np.setdiff1d(np.arange(600), [300, 301, 599])
    ids = ids[ids >= 200] if name == "window" else ids
    assert repr(kde) == record["repr"]
    np.testing.assert_array_equal(kde.ids, ids)
    assert kde.points().dtype == (np.float32 if name == "float32" else np.float64)
    np.testing.assert_allclose(kde.points(), freeze.POINTS[ids], atol=1e-7)
    queries = pd.DataFrame(freeze.QUERIES, columns=["a", "b"])[["b", "a"]] if name == "columns" else freeze.QUERIES
    np.testing.assert_allclose(kde.logpdf(queries), record["logpdf"], atol=0.2 if name == "resample" else 1e-6)

    assert kde.insert(freeze.QUERIES).tolist() == list(range(600, 620))
    kde.update(400, [0.5, 0.5])
    kde.delete(401)
    assert len(kde) == (399 if name == "window" else 616)
    weights = np.append(freeze.WEIGHTS, np.ones(20))[kde.ids] if name == "weights" else None
    weights = np.where(kde.ids < 600, 0.3, 1) if name == "decayed" else weights
    kernel = freeze.two_steps if name == "callable" else kde.kernel
    truth = naive.query(kde.points(), freeze.QUERIES, kde.bandwidth, kernel, weights)
    if name == "domain":
        images = [freeze.QUERIES * [1, sign] + [2 * turn, 3 * sign - 3] for turn in range(-4, 5) for sign in (1, -1)]
        truth = sum(naive.query(kde.points(), own, 0.5) for own in images)
    np.testing.assert_allclose(kde.set_params(eps=0).query(queries), truth, 1e-9)


@saved("adaptive")
@pytest.mark.parametrize("form", ["file", "pickle"])
def test_an_adaptive_estimator_opens_whole_and_takes_updates(folder, name, form):
    kde = dkde.load(folder / f"{name}.npz") if form == "file" else unpickle(folder, name)
    record = RECORDS[folder]["adaptive"][name]
    assert repr(kde) == record["repr"]
    queries = freeze.QUERIES[:, : kde.dims]
    np.testing.assert_allclose(kde.logpdf(queries), record["logpdf"], atol=1e-6)
    kde.update(3, queries[0])
    assert kde.logpdf(queries[:1])[0] > record["logpdf"][0]


def test_the_fixtures_of_format_4_use_what_it_added():
    def read(name):
        with np.load(FOLDERS[0].with_name("release_0_4") / f"adaptive_{name}.npz") as archive:
            return json.loads(archive["header"].tobytes()), archive["layer_widths"]

    assert read("smoothed")[0]["version"] == 4
    assert read("smoothed")[0]["adaptive"]["smoothing"] == 1.5
    assert len(read("skewed")[0]["adaptive"]["transforms"]) == 2
    assert read("atom")[1].max() > 1


@saved("detectors")
def test_a_detector_opens_whole_and_goes_on(folder, name):
    detector, rows = unpickle(folder, name), freeze.labelled_table()[580:]
    np.testing.assert_allclose(detector.decision_function(rows), RECORDS[folder]["detectors"][name], atol=1e-6)
    assert detector.partial_fit(freeze.labelled_table()[:300]).predict(rows.assign(kind="z")).max() == -1


@saved("untidy_detectors")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_detector_keeps_its_formats_and_its_threshold(folder, name):
    detector, rows = unpickle(folder, name), freeze.untidy_table()[580:]
    np.testing.assert_allclose(detector.decision_function(rows), RECORDS[folder]["untidy_detectors"][name], atol=1e-6)
    assert detector.ignored_columns_ == ["order"]
    detector.partial_fit(freeze.untidy_table()[:300])
    assert detector.predict(rows.assign(text="1000,5")).max() == -1
    assert np.mean(detector.predict(rows) == 1) > 0.8
    assert (detector.offset_ == -1.5) == (name == "detector_assigned")


@saved("regressors")
def test_a_regressor_opens_whole_and_goes_on(folder, name):
    regressor, recorded = unpickle(folder, name), np.array(RECORDS[folder]["regressors"][name])
    np.testing.assert_allclose(regressor.predict(freeze.QUERIES), recorded, atol=1e-6)
    heights = freeze.surface_heights(freeze.POINTS) + 10
    regressor.partial_fit(freeze.POINTS, heights if name == "regressor" else np.c_[heights, -heights])
    rise = 10 if name == "regressor" else [5, -5]  # the first has a window, and the second keeps its old rows
    np.testing.assert_allclose(regressor.predict(freeze.QUERIES), recorded + rise, atol=0.2)


@saved("drop_ins")
def test_a_drop_in_opens_whole_and_goes_on(folder, name):
    kde, fresh = unpickle(folder, name), freeze.drop_ins()[name]

    def answers(kde):
        return kde.logpdf(freeze.QUERIES.T) if name.startswith("scipy") else kde.score_samples(freeze.QUERIES)

    np.testing.assert_allclose(answers(kde), RECORDS[folder]["drop_ins"][name], 1e-10)
    for each in kde, fresh:
        each.set_bandwidth(each.factor / 2) if name.startswith("scipy") else each.partial_fit(freeze.QUERIES)
    np.testing.assert_allclose(answers(kde), answers(fresh), 1e-10)
    assert not np.allclose(answers(kde), RECORDS[folder]["drop_ins"][name])


@each_release
def test_an_explanation_opens(folder):
    work = unpickle(folder, "explanation")
    assert type(work) is dkde.Explanation
    assert (work.method, work.points_touched, work.level_counts[:3].tolist()) == ("scan", 3, [2, 1, 0])


@each_release
def test_every_name_parameter_default_and_flag_is_still_there(folder):
    now = freeze.surface()
    for name, parameters in RECORDS[folder]["surface"].items():
        assert name in now
        if name == "dkde.gaussian_kde.integrate_box":  # it still takes anything, and shows SciPy's own parameters
            parameters = [own for own in parameters if not own[1].startswith("VAR_")]
        if parameters is not None:
            required = [own[:2] for own in parameters if own[2] is None]  # a later release may give these a default
            now[name] = [[*own[:2], None] if own[:2] in required else own for own in now[name]]
            assert [own for own in now[name] if own in parameters] == parameters, name
            places = [own for own in parameters if own[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[name][: len(places)] == places, name
            assert all(own[2] is not None for own in now[name] if own not in parameters), name


@each_release
def test_each_method_gives_the_releases_answers_for_the_same_seed(folder):
    for name, answers in freeze.sampled_answers().items():
        # NumPy may change its streams, and `lsh` draws its directions from one.
        slack = 5e-3 if name.startswith("lsh") else 1e-6
        np.testing.assert_allclose(answers, RECORDS[folder]["sampled"][name], atol=slack, err_msg=name)
