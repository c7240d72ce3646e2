"""`KernelRegressor`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import naive
from dkde import KernelRegressor
from dkde._regression import widths


def wave(inputs):
    return np.sin(2 * inputs[:, 0]) + inputs[:, 1]


def noisy(rng, count, dims, curve=wave):
    inputs = rng.uniform(-2, 2, (count, dims))
    return inputs, curve(inputs) + rng.normal(0, 0.3, count)


def error(model, inputs, curve=wave):
    return np.mean((model.predict(inputs) - curve(inputs)) ** 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("model", [KernelRegressor(), KernelRegressor(1.0, degree=0, window=1000)], ids=["cv", "given"])
def test_scikit_learns_checks(model):
    check_estimator(model)


@pytest.mark.parametrize(("count", "dims", "asked"), [(1500, 1, 30), (3000, 5, 3), (20_000, 2, 3000)])
@pytest.mark.parametrize("eps", [0, 0.02])
def test_it_is_weighted_least_squares(count, dims, asked, eps, rng):
    inputs, weights = 1e6 + rng.uniform(-2, 2, (count, dims)), rng.uniform(1, 3, count) * 1e-9
    outputs = np.column_stack([np.sin(2 * inputs[:, 0]), 1e8 + inputs[:, -1] % 1])
    bandwidth = np.linspace(0.3, 0.4, dims) * dims
    queries = inputs[:asked]
    found = KernelRegressor(bandwidth, eps=eps, random_state=0).fit(inputs, outputs, weights).predict(queries)[:20]
    truth = naive.local_linear(inputs, outputs - [0, 1e8], queries[:20], bandwidth, weights) + np.array([0, 1e8])
    np.testing.assert_allclose(found, truth, 0, 1e-3 if eps else 1e-5)
    found = KernelRegressor(bandwidth, degree=0, eps=eps).fit(inputs, outputs, weights).predict(queries)[:20]
    averages = naive.value_sums(inputs, queries[:20], bandwidth, outputs, weights=weights)[0]
    np.testing.assert_allclose(found, averages, 0, 1e-3 if eps else 1e-7)


def test_a_sampled_fit_still_reproduces_a_plane(rng):
    inputs = rng.standard_normal((60_000, 4))
    model = KernelRegressor(1.0, eps=0.3, random_state=0).fit(inputs, 5 + inputs @ [1, -2, 3, 0])
    np.testing.assert_allclose(model.predict(inputs[:50] / 2), 5 + inputs[:50] / 2 @ [1, -2, 3, 0], 0, 1e-6)
    assert model._regression.fit.density.plan.choices == {True: "cells"}
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(inputs[:50]), model.predict(inputs[:50]))


def test_too_few_points_give_the_average(rng):
    inputs = rng.uniform(0, 1, (200, 1))
    line, level = (KernelRegressor(0.1, degree=degree).fit(inputs, 3 * inputs[:, 0]) for degree in (1, 0))
    np.testing.assert_allclose(line.predict([[0], [1]]), [0, 3], 0, 1e-3)
    np.testing.assert_allclose(line.predict([[2], [-1e9]]), level.predict([[2], [-1e9]]))
    close_pair = KernelRegressor(1.0).fit([[0], [1e-3], [50]], [0, 1, 7])
    assert close_pair.predict([[1]]) == pytest.approx(0.5, abs=0.01)


def test_the_width_is_the_one_with_the_least_leave_one_out_error(rng):
    inputs, outputs = noisy(rng, 150, 1, lambda x: np.sin(3 * x[:, 0]))
    (chosen,) = KernelRegressor().fit(inputs, outputs).bandwidth_

    def left_out_error(width):
        fits = [naive.local_linear(inputs, outputs, inputs[[i]], width, np.arange(150) != i).item() for i in range(150)]
        return np.mean((fits - outputs) ** 2)

    assert left_out_error(chosen) < 1.003 * min(map(left_out_error, np.geomspace(0.06, 0.5, 10)))


@pytest.mark.parametrize("count", [400, 8000])
def test_units_and_order_do_not_matter_and_a_useless_column_goes(count, rng):
    inputs, outputs = noisy(rng, count, 3)
    model = KernelRegressor().fit(inputs, outputs)
    assert model.bandwidth_[0] < 0.4 < 1e3 < model.bandwidth_[1] < 1e10 < model.bandwidth_[2]
    assert error(model, inputs) < 4 / count**0.85
    units, order = np.array([1e-7, 3e9, 1]), rng.permutation(count)
    other = KernelRegressor().fit((inputs[order] + 50) * units, outputs[order] * 1e12)
    np.testing.assert_allclose(other.bandwidth_, model.bandwidth_ * units, 0.01)
    again = KernelRegressor(model.bandwidth_).fit(inputs, outputs)
    np.testing.assert_allclose(again.predict(inputs[:9]), model.predict(inputs[:9]))


def test_widths_are_carried_to_the_rows_that_the_search_did_not_reach(rng, monkeypatch):
    inputs, outputs = noisy(rng, 40_000, 2)
    searched = KernelRegressor().fit(inputs, outputs)
    monkeypatch.setattr(widths, "_TRIAL_WORK", (1e5, 1e5))
    carried = KernelRegressor().fit(inputs, outputs)
    assert 0.01 < abs(np.log(carried.bandwidth_[0] / searched.bandwidth_[0])) < 0.35


def test_a_fast_wave_and_a_pure_interaction_are_found(rng):
    for curve in lambda x: np.sin(15 * x[:, 1]), lambda x: np.sign(x[:, 0] * x[:, 3]):
        inputs, outputs = noisy(rng, 700, 4, curve)
        assert error(KernelRegressor().fit(inputs, outputs), inputs, curve) < 0.12


def test_a_wide_table_keeps_the_columns_that_matter(rng):
    inputs, outputs = noisy(rng, 200, 110)
    model = KernelRegressor(degree=0).fit(inputs[:, ::-1], outputs)
    assert model.bandwidth_[-2:].max() < 1 < np.sort(model.bandwidth_)[2]


def test_repeated_records_do_not_shrink_the_width(rng):
    inputs, outputs = noisy(rng, 300, 2)
    once = KernelRegressor().fit(inputs, outputs)
    for copy in inputs, inputs.astype(np.float32), inputs + rng.normal(0, 1e-13, inputs.shape):
        thrice = KernelRegressor().fit(np.vstack([inputs, copy, copy]), np.tile(outputs, 3))
        np.testing.assert_allclose(thrice.predict(inputs), once.predict(inputs), 0, 1e-4)


@pytest.mark.parametrize(("levels", "dims"), [(4, 1), (10, 1), (2, 3)])
def test_an_exact_function_of_a_few_levels(levels, dims, rng):
    inputs = rng.integers(levels, size=(400, dims))
    outputs = inputs.sum(1) % 2
    np.testing.assert_allclose(KernelRegressor().fit(inputs, outputs).predict(inputs), outputs, 0, 0.01)


@pytest.mark.parametrize(("share", "code", "jitter"), [(0.15, -9999, 0), (0.6, 1e9, 0), (0.5, 1e4, 1)])
@pytest.mark.parametrize("column", [0, 1])
def test_a_code_for_missing_values_or_a_far_cluster_does_not_blur_the_rest(share, code, jitter, column, rng):
    inputs, outputs = noisy(rng, 1000, 2)
    coded = int(share * 1000)
    inputs[:coded, column] = code + jitter * inputs[:coded, column]
    assert error(KernelRegressor().fit(inputs, outputs), inputs[coded:]) < 0.02


def test_a_column_with_only_a_slope_keeps_it_where_rows_are_few(rng):
    def steep(inputs):
        return np.sin(2 * inputs[:, 0]) + 30 * inputs[:, 1:].sum(1)

    inputs = rng.standard_normal((2000, 4))
    model = KernelRegressor().fit(inputs, steep(inputs) + rng.normal(0, 0.2, 2000))
    assert error(model, rng.standard_normal((500, 4)), steep) < 0.01
    for each in model, pickle.loads(pickle.dumps(model)):
        assert np.diff(each.predict([[9, -5, 0, 0], [9, 5, 0, 0]])) == pytest.approx(300, abs=1)


def test_the_limit_on_columns_is_announced(rng, monkeypatch):
    monkeypatch.setattr(widths, "_MOST_AT_START", 2)
    monkeypatch.setattr(widths, "_MOST_USED", 3)
    inputs = rng.standard_normal((100, 5))
    with pytest.warns(UserWarning, match="used 3 of the 5 columns"):
        KernelRegressor().fit(inputs, inputs.sum(1))


@pytest.mark.parametrize("kind", ["datetime64[s]", "timedelta64[ns]"])
def test_times_are_refused_since_their_unit_is_not_kept(kind):
    times = np.arange(5).astype(kind)
    model = KernelRegressor().fit(np.arange(5)[:, None], np.arange(5))
    for call in (
        lambda: model.predict(times[:, None]),
        lambda: model.fit(pd.DataFrame({"t": times, "x": 1.0}), np.arange(5)),
        lambda: model.fit(np.eye(5), times),
    ):
        with pytest.raises(TypeError, match="Turn times into numbers"):
            call()


@pytest.mark.parametrize("degree", [0, 1])
def test_discrete_inputs_and_outputs(degree, rng):
    chances = np.array([0.1, 0.9, 0.2, 0.8, 0.5, 0.1])
    inputs = rng.integers(6, size=(3000, 1))
    model = KernelRegressor(degree=degree).fit(inputs, rng.random(3000) < chances[inputs[:, 0]])
    np.testing.assert_allclose(model.predict(np.arange(6)[:, None]), chances, 0, 0.06)
    assert np.abs(model.predict(np.linspace(-1, 6, 99)[:, None]) - 0.5).max() < 0.7


def test_constant_copied_and_wild_columns(rng):
    inputs, outputs = noisy(rng, 500, 2)
    table = np.column_stack([inputs, inputs[:, 1], np.zeros(500), np.full(500, 1e18)])
    table[:5, 0] = -1e12
    for bandwidth in "cv", [0.2, 1, 1, 1, np.inf]:
        model = KernelRegressor(bandwidth).fit(table, outputs)
        assert error(model, table[5:]) < 0.03
        assert np.abs(model.predict(table[:5])).max() < 5
    assert (KernelRegressor().fit(inputs, np.full(500, 3.0)).predict(inputs) == 3).all()
    assert KernelRegressor().fit([[1, 2]], [7]).predict([[5, 5]]) == 7


@pytest.mark.parametrize("window", [None, 120])
def test_a_stream_answers_as_a_fit_to_its_window_does(window, rng):
    inputs, outputs = noisy(rng, 500, 2)
    weights = rng.choice([0, 1.0, 1.0, 1.0, 1.5], 500)
    model = KernelRegressor(1.5, eps=0, window=window)
    ends = [100, 101, 102, 110, 140, 141, 290, 300, 301, 330, 500]
    for start, stop in zip([0, *ends], ends, strict=False):
        model.partial_fit(inputs[start:stop], outputs[start:stop], weights[start:stop])
        kept = np.flatnonzero(weights[:stop])[-(window or stop) :]
        truth = naive.local_linear(inputs[kept], outputs[kept], inputs[:8], 1.5, weights[kept])[:, 0]
        np.testing.assert_allclose(model.predict(inputs[:8]), truth, 0, 1e-4)  # the slopes fade by about 1e-5
        if stop in (102, 300):
            model = pickle.loads(pickle.dumps(model))


def test_a_stream_chooses_its_widths_again(rng):
    model = KernelRegressor(window=400).fit(*noisy(rng, 1, 2))
    for curve in wave, lambda x: np.cos(4 * x[:, 1]):
        for _ in range(20):
            model.partial_fit(*noisy(rng, 40, 2, curve))
        assert error(model, rng.uniform(-2, 2, (200, 2)), curve) < 0.02
    assert sum(len(batch.weights) for batch in model._regression._batches) <= 600


def test_refusals_name_the_cause_and_change_nothing(rng):
    inputs, outputs = noisy(rng, 100, 2)
    model = KernelRegressor(0.5).fit(inputs, outputs)
    before = pickle.dumps(model)
    for arguments, message in [
        (([[0, np.nan]], [1]), "X contains NaN"),
        (([[0, 0]], [np.inf]), "y contains infinity"),
        (([[0, 0]], [1, 2]), "inconsistent numbers"),
        (([[0, 0]], [1], [-1]), "sample_weight has -1"),
        (([[0, 0, 0]], [1]), "3 features"),
        (([[0, 0]], [[1, 2]]), "y has 2 outputs"),
        (([[0, 1e200]], [1]), "X has a value that is over"),
        (([[0, 0]], [1e200]), "y has a value that is over"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(*arguments)
    with pytest.raises(ValueError, match="all zero"):
        model.fit(np.ones((3, 5)), np.ones(3), np.zeros(3))
    assert pickle.dumps(model) == before
    for bandwidth in [1, 2, 3], [1, -1], [1, np.nan], 0, "scott":
        with pytest.raises(ValueError, match="bandwidth"):
            KernelRegressor(bandwidth).fit(inputs, outputs)


def test_tables_pipelines_and_grid_searches(rng):
    inputs, outputs = noisy(rng, 300, 2)
    table = pd.DataFrame(inputs, columns=["a", "b"])
    model = KernelRegressor(pd.Series({"b": 5.0, "a": 0.2})).fit(table, pd.Series(outputs))
    assert (model.bandwidth_.tolist(), model.feature_names_in_.tolist()) == ([0.2, 5], ["a", "b"])
    pipeline = make_pipeline(StandardScaler(), KernelRegressor())
    search = GridSearchCV(pipeline, {"kernelregressor__bandwidth": [5.0, "cv"]}, cv=3).fit(table, outputs)
    assert search.best_params_ == {"kernelregressor__bandwidth": "cv"}
    assert pickle.loads(pickle.dumps(search)).score(table, outputs) == search.score(table, outputs) > 0.9


def test_a_pickle_names_no_private_path_and_a_newer_one_is_refused():
    model = KernelRegressor().fit([[0], [1], [2]], [0, 1, 4])
    assert b"dkde." not in pickle.dumps(model)
    state = model.__getstate__()
    state["_regression"]["version"] += 1
    with pytest.raises(ValueError, match="newer release"):
        KernelRegressor().__setstate__(state)
