"""The NumPy path for small jobs."""

import os
import pty
import subprocess
import sys

import numpy as np
import pytest

import dkde
import naive
from dkde._core import products
from dkde._engine.kernel import TABLE
from dkde._methods import mean_scanner, scanner, small_jobs
from dkde._methods.numpy_scanner import numpy_log_kernel
from dkde._methods.small_jobs import budget
from helpers import run_python


@pytest.mark.parametrize("kernel", naive.KERNELS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_agrees_with_the_compiled_scan(kernel, dtype, rng, monkeypatch):
    monkeypatch.setattr(budget, "values_left", 1e8)
    points, weights = rng.integers(0, 9, (300, 2)).astype(dtype), rng.choice([0, 1, 1e9], 300)
    in_numpy, compiled = (
        dkde.DynamicKDE(points, 2.0, kernel=kernel, weights=weights, eps=0, method=m) for m in ("auto", "scan")
    )
    queries, answers = points[:50] * np.geomspace(1, 1e9, 50).round()[:, None], []
    for kde in in_numpy, compiled:
        kde.delete(range(0, 300, 7))
        answers.append([*kde.logpdf(queries), kde.logpdf(queries[0]), *kde.leave_one_out()])
    np.testing.assert_allclose(*answers, 1e-12, 1e-10)
    assert budget.values_left < 1e8


def answers_of(make, calls, values_left, monkeypatch):
    """The results of some calls on a new estimator, with a check that NumPy did all the work or none of it."""
    monkeypatch.setattr(budget, "values_left", values_left)
    with monkeypatch.context() as patch:
        if values_left:
            patch.setattr(small_jobs, "is_loaded", lambda routine: False)
            for module in scanner, mean_scanner, products:
                patch.setattr(module, "run", None)
            patch.setattr(scanner, "scan_rows", None)
        kde = make()
        return [call(kde) for call in calls]


DOMAINS = {
    "free": {},
    "half": {"bounds": {0: (0, None)}},
    "box": {"bounds": [(0, 1)] * 4, "periodic": [1]},  # with so many images that the Gaussian takes the product scan
    "log": {"log_scale": [2]},
}


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("kernel", naive.KERNELS)
def test_every_kind_of_request_agrees_with_the_compiled_scan(kernel, domain, rng, monkeypatch):
    points, weights, queries = rng.random((60, 4)), rng.choice([0, 1, 1e6], 60), rng.random((20, 4))
    width = 0.1 if (kernel, domain) == ("exponential", "box") else 0.6
    calls = [
        lambda kde: kde.logpdf(queries[:3]),
        lambda kde: kde.logpdf(queries[0]),
        lambda kde: kde.gradient(queries[:3]),
        lambda kde: kde.average(queries[:3], np.sin(9 * points)),
        lambda kde: kde.score_and_insert(queries, weights[:20]),
        lambda kde: kde.leave_one_out(),
    ]
    if width < 0.6:  # its images would outgrow a small job
        del calls[4:]

    def make():
        return dkde.DynamicKDE(points, width, kernel=kernel, weights=weights, eps=0, window=64, **DOMAINS[domain])

    in_numpy, compiled = (answers_of(make, calls, values, monkeypatch) for values in (1e12, 0))
    for ours, theirs in zip(in_numpy, compiled, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-9, 1e-9)


def test_means_leave_numpy_once_their_routine_is_loaded(rng, monkeypatch):
    points = rng.standard_normal((100, 2))
    dkde.DynamicKDE(points, 1.0, method="scan").gradient(points)
    monkeypatch.setattr(budget, "values_left", 1e8)
    dkde.DynamicKDE(points, 1.0).average(points, points)
    assert budget.values_left == 1e8


def test_a_callable_kernel_is_never_summed_in_numpy(rng, monkeypatch):
    monkeypatch.setattr(budget, "values_left", 1e8)
    kde = dkde.DynamicKDE([0.0], 1.0, kernel=lambda t: np.exp(-(t**3)))
    assert kde.query(0.5) == pytest.approx(np.exp(-0.125), 1e-3)
    assert budget.values_left == 1e8
    with pytest.raises(ValueError, match="no form in NumPy"):
        numpy_log_kernel(TABLE, np.ones(1), 1.0)


def test_a_small_job_compiles_nothing_and_a_growing_one_crosses_over():
    script = """
        import numpy as np, dkde
        from numba.core import event
        from dkde._engine.machine.cache import RoutineCache
        loads, load = [], RoutineCache.load_overload
        RoutineCache.load_overload = lambda *arguments: loads.append(1) or load(*arguments)
        points = np.random.default_rng(0).random((30_000, 2))
        kde = dkde.DynamicKDE(points[:500], "auto")
        kde.pdf(points[:200]), kde.update(kde.insert(points[0]), points[1]), kde.delete(0), kde.leave_one_out()
        kde.gradient(points[:200]), kde.average(points[:200], kde.points())
        dkde.gaussian_kde(points[:500].T)(points[:200].T), dkde.KernelDensity().fit(points[:500]).score(points[:9])
        print(len(loads))
        kde.insert(points)
        print(kde.explain(points[0]).method)
    """
    assert run_python(script) == "0\ngrid\n"


@pytest.mark.slow
def test_a_compile_is_announced_once_and_only_to_a_terminal(tmp_path):
    code = "from dkde._engine.sampling.ranks import hash_word as h; import numpy; h(1, 2); h(1, numpy.int32(2))"
    reader, terminal = pty.openpty()
    for name, stream in ("piped", subprocess.PIPE), ("seen", terminal), ("seen", terminal):
        cache = {"NUMBA_CACHE_DIR": str(tmp_path / name), "DKDE_ONLY_CACHE_DIR": "1"}
        done = subprocess.run([sys.executable, "-c", code], stderr=stream, env=os.environ | cache)
        assert (done.returncode, done.stderr or None) == (0, None)
    assert os.read(reader, 1000).count(b"happens once") == 1
    os.close(reader), os.close(terminal)
