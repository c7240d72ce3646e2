"""The calls of `DynamicKDE`, as documented."""

import numba
import numpy as np
import pytest

import dkde
import naive
from dkde.__main__ import main
from dkde._methods import cells
from helpers import run_python

METHODS = ["auto", "cells", "lsh", "scan", "sample"]


def test_shapes():
    line, plane = dkde.DynamicKDE([0, 1, 2], 1.0), dkde.DynamicKDE(np.eye(2, dtype=np.float32), 1.0)
    assert [type(x) for x in (line.query(1), line.pdf(np.float64(1)), plane.logpdf([0, 0]))] == [float] * 3
    assert [line.query(q).shape for q in ([1], [1, 2], [[1], [2]], [])] == [(1,), (2,), (2,), (0,)]
    assert plane.query(np.ones((3, 2), np.float32)).dtype == np.float64
    assert (line.insert(5), line.insert([5]).tolist(), plane.insert([1, 1]), plane.insert([[1, 1]]).tolist()) == (
        3,
        [4],
        2,
        [3],
    )
    assert (line.points().shape, plane.points(0).shape, plane.points().dtype) == ((5, 1), (2,), np.float32)
    assert repr(plane) == "DynamicKDE(n=4, d=2, bandwidth=1, kernel='gaussian', eps=0.1, delta=0.05, method='auto')"


def test_window_keeps_the_newest_and_ids_are_not_reused():
    kde = dkde.DynamicKDE(np.arange(5), 1.0, window=3)
    assert kde.ids.tolist() == [2, 3, 4]
    kde.update(2, 9)
    kde.delete(4)
    assert kde.insert([5, 6]).tolist() == [5, 6]
    assert kde.ids.tolist() == [3, 5, 6]
    assert kde.insert(np.arange(7, 17))[[0, -1]].tolist() == [7, 16]
    assert kde.points().ravel().tolist() == [14, 15, 16]


@pytest.mark.parametrize("method", METHODS)
def test_answers_repeat_whatever_the_threads_or_the_batch(method, rng):
    points, queries = rng.standard_normal((60_000, 20), np.float32), rng.standard_normal((64, 20))
    first, second = (dkde.DynamicKDE(points, 2.0, method=method, seed=seed) for seed in (5, np.random.default_rng(5)))
    answers, singles = first.query(queries), [first.query(query) for query in queries]
    np.testing.assert_array_equal(first.query(queries), answers)
    assert [first.query(query) for query in queries] == singles
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        np.testing.assert_allclose(second.query(queries), answers, 1e-5)
        np.testing.assert_allclose([second.query(query) for query in queries], singles, 1e-5)
    finally:
        numba.set_num_threads(threads)
    if method in ("cells", "lsh", "sample"):
        np.testing.assert_allclose(singles, answers, 1e-5)
        assert not np.allclose(dkde.DynamicKDE(points, 2.0, method=method, seed=6).query(queries), answers, 1e-3)


@pytest.mark.parametrize("make", [dkde.DynamicKDE, dkde.RobustKDE])
def test_a_long_single_query_shared_among_threads_is_right(make, rng):
    points, queries = rng.standard_normal((150_000, 48), np.float32), rng.standard_normal((12, 48))
    for eps in 0.1, 0:
        kde = make(points, 1.5, eps=eps, method="cells", seed=0)
        assert kde._density.planner.method(False)._heavy
        np.testing.assert_allclose(
            [kde.query(q) for q in queries], naive.query(points, queries, 1.5), 1.1 * eps + 1e-10
        )


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "tophat"])
def test_a_shared_query_under_the_floor_ends_as_a_serial_one_does(kernel, rng, monkeypatch):
    """An empty sample lifts the floor of `min_density`, and every thread must follow."""
    points, queries = rng.standard_normal((20_000, 2)), np.linspace(0, 6, 25)[:, None] * np.ones(2)
    kde = dkde.DynamicKDE(points, 1.0, kernel=kernel, min_density=0.5, eps=0.5, method="cells", seed=0)
    serial, passes = kde.logpdf(queries), iter(range(2000))
    monkeypatch.setattr(kde._density.planner.method(False), "_heavy", True)
    monkeypatch.setattr(cells, "thread_count", lambda: 2)
    monkeypatch.setattr(cells, "unchecked", lambda step, *_: lambda *team: next(passes) >= 0 and step(*team))
    np.testing.assert_allclose([kde.logpdf(query) for query in queries], serial, 1e-9)
    assert next(passes) > len(queries)


@pytest.mark.parametrize("method", ["cells", "lsh"])
@pytest.mark.parametrize(
    ("changes", "keeps"),
    [
        ({"eps": 0.3, "delta": 0.2}, "cells lsh"),
        ({"kernel": "linear", "min_density": 1e-3}, "cells lsh"),
        ({"bandwidth": 0.8}, "cells"),
        ({"bandwidth": 40.0}, ""),
        ({"bandwidth": "silverman"}, ""),
        ({"bandwidth": [[1, 0.5], [0.5, 1]]}, ""),
        ({"eps": 0}, ""),
    ],
)
def test_set_params_matches_a_fresh_build_and_keeps_what_it_can(method, changes, keeps, rng):
    points, queries = rng.standard_normal((9000, 2)), rng.standard_normal((30, 2))
    kde = dkde.DynamicKDE(points, 0.5, method=method, seed=0)
    frame = kde._density.planner._built[method].state.frame
    assert kde.set_params(**changes) is kde
    fresh = dkde.DynamicKDE(points, **{"bandwidth": 0.5, **changes}, method=method, seed=0)
    np.testing.assert_allclose(kde.logpdf(queries), fresh.logpdf(queries), atol=1e-9 if method == "cells" else 5e-3)
    assert any(index.state.frame.axes is frame.axes for index in kde._density.planner._built.values()) == (
        method in keeps
    )


def test_explain_counts_the_weight_levels(rng):
    points = rng.standard_normal((50_000, 2))
    levels = (naive.distances(points, 0, 0.4) ** 2 / 2 / np.log(2)).astype(int).clip(0, 63)
    assert (
        dkde.DynamicKDE(points, 0.4, method="scan").explain([0, 0]).level_counts == np.bincount(levels, minlength=64)
    ).all()
    work = dkde.DynamicKDE(points, 0.4, method="cells", seed=0).explain(np.zeros((2, 2)))
    assert 500 < work.level_counts[0].sum() <= work.kernel_evaluations[0] <= work.points_touched[0] < 10_000


@pytest.mark.parametrize("kernel", [*naive.KERNELS[:5], lambda t: 1 / (1 + t**2) ** 3])
@pytest.mark.parametrize("bandwidth", [0.9, np.array([0.8, 1.5]), np.array([[1, 0.4], [0.4, 0.7]])])
def test_exact_gradient(kernel, bandwidth, rng):
    points, weights, queries = rng.standard_normal((200, 2)), rng.uniform(size=200), rng.standard_normal((5, 2))
    slopes = [
        np.subtract(*(naive.log_query(points, queries + sign * step, bandwidth, kernel, weights) for sign in (1, -1)))
        / 2e-7
        for step in 1e-7 * np.eye(2)
    ]
    kde = dkde.DynamicKDE(points, bandwidth, kernel=kernel, weights=weights, eps=0)
    np.testing.assert_allclose(kde.gradient(queries), np.transpose(slopes), atol=1e-6)


@pytest.mark.parametrize(
    ("make", "method"), [(dkde.DynamicKDE, "cells"), (dkde.DynamicKDE, "lsh"), (dkde.RobustKDE, "cells")]
)
def test_sampled_gradient_meets_its_bound(make, method, rng):
    points, query, h = rng.standard_normal((30_000, 3)), np.array([1.0, -1.0, 0.5]), 0.5
    pulls, shares = (points - query) / h**2, np.exp(-(naive.distances(points, query, h) ** 2) / 2)
    right = np.average(pulls, 0, shares)
    spread = np.average(((pulls - right) ** 2).sum(1), 0, shares) ** 0.5
    errors = [make(points, h, method=method, min_density=0.9, seed=seed).gradient(query) - right for seed in range(25)]
    assert 0.002 * spread < np.mean(np.square(errors).sum(1)) ** 0.5 < 0.1 / 2.5 * spread * 1.2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("eps", "kernel"), [(0, "gaussian"), (0.1, "gaussian"), (0.1, "linear")])
def test_leave_one_out(method, eps, kernel, rng):
    points, weights = np.vstack([rng.standard_normal((1500, 2)), [[60, 0]], [[0, 0]] * 2]), rng.uniform(0.5, 1, 1503)
    weights[1500], weights[5] = 1e20, 0  # isolated, and heavier than float64 can subtract
    kde = dkde.DynamicKDE(
        np.vstack([[9, 9], points]), 1.0, kernel=kernel, eps=eps, weights=[1, *weights], method=method, seed=0
    )
    kde.delete(0)
    np.testing.assert_allclose(kde.leave_one_out(), naive.leave_one_out(points, 1.0, kernel, weights), atol=eps + 1e-9)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_cross_validation_finds_the_best_likelihood(kernel, rng):
    points = rng.standard_normal(300) + rng.choice([0, 60], 300)
    (h,) = dkde.DynamicKDE(points, "cv", kernel=kernel).bandwidth
    scores = [naive.leave_one_out(points, h * factor, kernel).mean() for factor in (1, 0.5, 0.9, 1.1, 2)]
    assert h < dkde.DynamicKDE(points).bandwidth[0] / 5
    assert scores[0] >= max(scores) - 1e-3
    with pytest.raises(ValueError, match="exact copy"):
        dkde.DynamicKDE(np.tile([0, 1, 5], 10), "cv")


@pytest.mark.parametrize("method", ["scan", "cells"])
def test_progress(method, capsys, rng):
    kde = dkde.DynamicKDE(rng.standard_normal(300), 1.0, method=method)
    kde.logpdf(np.zeros(70), progress=True)
    kde.leave_one_out(progress=True)
    shown = capsys.readouterr().err
    assert "70/70" in shown
    assert "300/300" in shown


def test_import_is_light_and_extras_are_named():
    script = """
        import sys, threading, numba
        from numba.core import event
        sys.modules.update(dict.fromkeys(["sklearn", "scipy", "dask", "distributed", "tqdm", "pandas", "polars"]))
        with event.install_recorder("numba:compile") as compiles:
            import dkde
        print(len(compiles.buffer), threading.active_count(), numba.np.ufunc.parallel._is_initialized)
        kde = dkde.DynamicKDE([0.0, 1.0])
        for use in "dkde.KernelDensity", "dkde.gaussian_kde", "dkde.distributed", "kde.pdf([0], progress=True)":
            try:
                eval(use)
            except ImportError as error:
                print(str(error).split()[-1])
    """
    assert run_python(script).split() == [
        "0",
        "1",
        "False",
        "dkde[sklearn]",
        "dkde[scipy]",
        "dkde[dask]",
        "dkde[progress]",
    ]


def test_command_line(tmp_path, capsys, rng):
    np.save(tmp_path / "points.npy", rng.standard_normal(300))
    for arguments in ["--size", "20000", "--method", "cells"], [str(tmp_path / "points.npy"), "--kernel", "tophat"]:
        main(arguments)
        assert "100.0% of answers within eps" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main([str(tmp_path / "missing.npy")])
    assert "missing.npy" in capsys.readouterr().err
