"""`dkde.accel`, with the real libraries."""

import gc
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy
import seaborn
import sklearn
from matplotlib.figure import Figure
from pyod.models.kde import KDE
from scipy.stats import gaussian_kde
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KernelDensity

from dkde import accel
from dkde.accel import _scipy, _serving, _sklearn, _switch
from helpers import run_python


@pytest.fixture
def served(monkeypatch):
    """Let every job compile, and list the calls that dkde has answered."""
    calls = []

    def counted(*arguments):
        answer = _serving.served(*arguments)
        calls.extend([1] * (answer is not None))
        return answer

    monkeypatch.setattr(_serving, "_COMPILE_SECONDS", 0)
    for module in _scipy, _sklearn:
        monkeypatch.setattr(module, "served", counted)
    return calls


def outcome(job):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = job()
        except Exception as error:
            result = repr(error)
    return result, [str(warning.message) for warning in caught]


def check_same(job, rtol=1e-9):
    plain, warned = outcome(job)
    with accel.enabled():
        fast, also_warned = outcome(job)
    assert also_warned == warned
    if isinstance(plain, str):
        assert fast == plain
    else:
        np.testing.assert_allclose(fast, plain, rtol, 1e-300, strict=True)


def drawn(draw):
    draw(ax := Figure().gca())
    paths = [path.vertices for collection in ax.collections for path in collection.get_paths()]
    return np.vstack([*paths, *(line.get_xydata() for line in ax.lines)]) + 100


def test_other_libraries_give_the_same_numbers(served, rng):
    x, y = rng.gamma(3, 1, (2, 6000))
    for job in (
        lambda: drawn(lambda ax: seaborn.kdeplot(x=x, weights=y, bw_adjust=0.5, ax=ax)),
        lambda: drawn(lambda ax: seaborn.kdeplot(x=x[:500], y=y[:500], ax=ax)),
        lambda: drawn(lambda ax: seaborn.violinplot(x=x, ax=ax)),
        lambda: drawn(lambda ax: pd.Series(x).plot.kde(ax=ax)),
        lambda: KDE().fit(np.c_[x, y][:1000]).decision_scores_,
    ):
        check_same(job)
        assert served
        served.clear()


@pytest.mark.parametrize("module", ["scipy.stats.tests.test_kdeoth", "sklearn.neighbors.tests.test_kde"])
def test_the_libraries_own_tests_pass_with_every_call_served(module, tmp_path):
    script = """
        import os, sys, pytest, dkde
        from dkde.accel import _scipy, _serving, _sklearn
        os.chdir(sys.argv[2])
        _scipy.LEAST_PAIRS = _sklearn.LEAST_PAIRS = _serving._FEW_QUERIES = _serving._COMPILE_SECONDS = 0
        calls, estimator = [], _serving._estimator
        _serving._estimator = lambda *arguments: calls.append(1) or estimator(*arguments)
        dkde.accel.install()
        assert pytest.main(["-q", "-p", "no:cacheprovider", "--pyargs", sys.argv[1]]) == 0 and len(calls) > 20
    """
    run_python(script, module, tmp_path)


def test_scipy_follows_subclasses_and_changed_attributes(served, rng):
    class Narrow(gaussian_kde):
        def covariance_factor(self):
            return 0.1

    kde, queries = Narrow(rng.standard_normal((2, 2000))), rng.standard_normal((2, 400))
    for change in (
        lambda: None,
        lambda: kde.set_bandwidth(0.3),
        lambda: kde.dataset.__imul__(1.5),
        lambda: kde.weights.__setitem__(slice(900), 1e-9),
        lambda: setattr(kde, "covariance", 4 * kde.covariance),
        lambda: setattr(kde, "cho_cov", 2 * kde.cho_cov),
    ):
        change()
        check_same(lambda: [kde(queries), kde.pdf(queries.tolist()), np.exp(kde.logpdf(x=queries))])
    assert len(served) == 18
    kde.weights[0] = -0.001
    for bad in queries, queries.T, queries * np.nan, queries + 0j, queries.astype(np.longdouble), [queries], "a":
        check_same(lambda bad=bad: kde(bad))
    check_same(lambda: kde.evaluate(x=queries))
    assert len(served) == 18


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "haversine"])
def test_scikit_learn_follows_its_parameters_errors_and_warnings(metric, served, rng):
    frame = pd.DataFrame(rng.random((1500, 2)), columns=["a", "b"])
    kde = KernelDensity(bandwidth=0.2, metric=metric).fit(frame, sample_weight=rng.random(1500))
    for change in {}, {"kernel": "linear"}, {"metric": "chebyshev", "bandwidth": 5}:
        kde.set_params(**change)
        check_same(lambda: np.exp(kde.score_samples(frame[:400])), 1e-7)
    check_same(lambda: np.exp(kde.score_samples(frame.to_numpy()[:400])), 1e-7)
    assert len(served) == 4
    for bad in frame[["b", "a"]], frame * np.nan, np.ones((999, 3)), None:
        check_same(lambda bad=bad: kde.score_samples(bad))
    check_same(lambda: KernelDensity().score_samples(frame))


def test_threads_workers_and_pickles(served, rng):
    points = rng.standard_normal((1500, 1))
    kde, search = gaussian_kde(points.T), GridSearchCV(KernelDensity(), {"bandwidth": [0.02, 0.3, 3]}, n_jobs=2, cv=2)
    expected, fitted = kde(points.T), KernelDensity().fit(points)
    before = pickle.dumps((kde, fitted.get_params(), sorted(vars(fitted))))
    with accel.enabled(), ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(kde, [points.T] * 8)), [expected] * 8, 1e-9)
        assert search.fit(points).best_params_ == {"bandwidth": 0.3}
        fitted.score(points)
        assert pickle.dumps((kde, fitted.get_params(), sorted(vars(fitted)))) == before
        assert b"dkde" not in pickle.dumps((fitted, kde.evaluate, fitted.score_samples))
    owner = id(kde)
    del kde
    gc.collect()
    assert len(served) == 9 and owner not in _serving._kept


def test_blocks_nest_and_uninstall_restores_both_classes(served, rng):
    before = dict(vars(gaussian_kde)), dict(vars(KernelDensity))
    with accel.enabled(eps=0.2):
        with accel.enabled():
            assert _switch.switch.eps == 0
        assert _switch.switch.eps == 0.2
        accel.install()
    held = gaussian_kde(rng.random(500)).evaluate
    assert vars(gaussian_kde)["evaluate"] is not before[0]["evaluate"]
    held(rng.random(500))  # too small to gain
    accel.uninstall()
    held(rng.random(5000))
    assert not served and (dict(vars(gaussian_kde)), dict(vars(KernelDensity))) == before
    with pytest.raises(ValueError, match="eps"):
        accel.install(2)


@pytest.mark.parametrize(("library", "owner"), [(scipy, gaussian_kde), (sklearn, KernelDensity)])
def test_it_steps_aside_from_an_unknown_version_and_says_so_once(library, owner, monkeypatch):
    monkeypatch.setattr(library, "__version__", "2.0.0")
    monkeypatch.setattr(_switch.switch, "_declined", set())
    before = dict(vars(owner))
    with pytest.warns(UserWarning, match=library.__name__) as caught:
        for _ in range(2):
            with accel.enabled():
                assert dict(vars(owner)) == before
    assert len(caught) == 1


def test_a_modest_job_does_not_wait_for_the_compiler(tmp_path):
    script = """
        import numpy as np, scipy.stats, dkde
        from numba.core import event
        from dkde._engine.machine import cache
        from dkde.accel import _serving
        cache.RoutineCache._files, started = lambda *arguments: [], []
        process = type("Process", (), {"wait": int, "terminate": int})
        _serving.subprocess.Popen = lambda command, **streams: started.append(command) or process
        _serving._WORTH_COMPILING = 0.15
        values = np.random.default_rng(0).random(20_000)
        with dkde.accel.enabled(), event.install_recorder("numba:run_pass") as compiles:
            for _ in range(4):
                scipy.stats.gaussian_kde(values)(values[:500])
                print(len(started), end=" ")
        print(len(compiles.buffer))
    """
    assert run_python(script) == "0 0 1 1 0\n"


def test_ipython_and_the_command_line(tmp_path):
    check = "import scipy.stats; print(hasattr(scipy.stats.gaussian_kde.evaluate, '__wrapped__'))"
    lines = f"import dkde; {check}\n%load_ext dkde.accel\n{check}\n%unload_ext dkde.accel\n{check}"
    shell = [sys.executable, "-m", "IPython", f"--ipython-dir={tmp_path}", "--colors=nocolor", "-c", lines]
    assert subprocess.run(shell, capture_output=True, text=True).stdout.split()[-3:] == ["False", "True", "False"]
    (tmp_path / "beside.py").write_text("")
    (tmp_path / "job.py").write_text(f"import sys, beside; {check}; print(sys.argv[1:], __name__); sys.exit(7)")
    command = [sys.executable, "-m", "dkde.accel", tmp_path / "job.py", "-m", "--", "a b", "--help"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (7, "True\n['-m', '--', 'a b', '--help'] __main__\n")
