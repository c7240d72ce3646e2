"""Threads, forks, interrupts and global state."""

import contextlib

import numpy as np
import pytest

import dkde
import dkde.jit
import naive
from dkde._data import contents as _contents
from dkde._engine.machine.compile import entry
from dkde._engine.machine.parallel import on_python_threads, run
from dkde._engine.store import Store
from dkde._methods.index import Index
from helpers import contents_of, run_python
from invariants import check_indexes


def test_no_call_takes_the_lock_that_starts_numbas_threads(monkeypatch):
    """Ctrl-C can leave that lock held, and a fork can copy it held. Other threads and children would then hang."""
    points = np.random.default_rng(0).standard_normal((30_000, 3))

    def work():
        kde = dkde.DynamicKDE(points, 0.5, method="cells", seed=0)
        kde.query(points[:500])
        with on_python_threads(2):
            kde.query(points[:500])
        dkde.jit.insert(kde.handle(), points[0])  # a first change goes back to Python

    work()
    taken = []
    monkeypatch.setattr("numba.np.ufunc.parallel._launch_threads", lambda: taken.append(True))
    work()
    assert not taken


THREADS_AND_FORKS = """
    import multiprocessing, os, sys, warnings
    from concurrent.futures import ThreadPoolExecutor
    import numba, numpy as np, dkde

    warnings.simplefilter("ignore", DeprecationWarning)
    rng = np.random.default_rng(0)
    points, queries = rng.standard_normal((40_000, 3)), rng.standard_normal((40, 3)) / 2
    truth = np.exp(-((queries[:, None] - points) ** 2).sum(2) / 0.5).mean(1)
    estimators = [dkde.DynamicKDE(points, 0.5, method=m, seed=0) for m in ("scan", "cells", "lsh", "auto")]
    robust = dkde.RobustKDE(points, 0.5, method="cells", seed=0)

    def work(task):
        kde = estimators[task % 4]
        for _ in range(6):
            if task % 3 == 0:  # every state that a query can see has the same density
                ids = np.random.default_rng(task).permutation(len(points))[:2000]
                kde.update(ids, points[ids])
                kde.delete(kde.insert(points[:1500], weights=0))
            np.testing.assert_allclose(kde.query(queries), truth, 0.13)
            np.testing.assert_allclose(kde.query(queries[0]), truth[0], 0.13)

    def child(results):
        work(1), work(0), work(6)
        results.put(tuple(robust.query(queries)))

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(12)))
        busy = [pool.submit(work, task) for task in range(6)]  # forks land in the middle of these
        context = multiprocessing.get_context("fork")
        results = context.Queue()
        children = [context.Process(target=child, args=(results,), daemon=True) for _ in range(2)]
        for process in children:
            process.start()
        rows = {results.get(timeout=120) for _ in children} | {tuple(robust.query(queries))}
        [task.result() for task in busy]
    with multiprocessing.get_context("spawn").Pool(1) as spawned:
        np.testing.assert_allclose(spawned.apply(estimators[1].query, (queries,)), estimators[1].query(queries))
    print(numba.threading_layer(), len(rows))
"""
# Numba prints this at a fork while other threads are using TBB.
TBB_WARNING = "Unable to join threads to shut down before fork(). This can break multithreading in child processes."


@pytest.mark.slow
@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
def test_threads_and_child_processes(layer):
    pytest.importorskip(f"numba.np.ufunc.{layer if layer == 'workqueue' else layer + 'pool'}", exc_type=ImportError)
    printed = run_python(THREADS_AND_FORKS, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2")
    if layer == "tbb":
        printed = printed.replace(TBB_WARNING, "")
    assert printed.split() == [layer, "3"]


def test_kernels_release_the_gil():
    from dkde._engine.cells import recover
    from dkde._engine.machine import parallel
    from dkde._engine.scans import scan

    assert all(kernel.targetoptions["nogil"] for kernel in (scan.scan_rows, recover.answer, parallel._run_in_parallel))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["scan", "cells", "lsh"])
def test_ctrl_c_stops_a_long_call(method):
    """The call would take many minutes, far beyond the time that this test allows."""
    script = """
        import os, signal, sys, threading, numpy as np, dkde
        signal.signal(signal.SIGINT, signal.default_int_handler)
        points = np.random.default_rng(0).standard_normal((400_000, 64), np.float32)
        kde = dkde.DynamicKDE(points, 2.0, kernel="exponential", eps=0.01, method=sys.argv[1], seed=0)
        before = kde.query(points[:20])
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            kde.leave_one_out()
        except KeyboardInterrupt:
            print((kde.query(points[:20]) == before).all(), kde.insert(points[0]))
    """
    assert run_python(script, method, timeout=120) == "True 400000\n"


def fail_once(monkeypatch, owner, name, error):
    original = getattr(owner, name)

    def failing(*args, **kwargs):
        monkeypatch.setattr(owner, name, original)
        raise error

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize("method", ["cells", "lsh"])
@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
class TestFailureInABatch:
    @pytest.fixture
    def kde(self, method, rng):
        return dkde.DynamicKDE(rng.standard_normal((3000, 2)), 0.5, eps=0.01, method=method, seed=0)

    def test_while_growing_changes_nothing(self, kde, error, monkeypatch):
        before = contents_of(kde, np.eye(2))
        fail_once(monkeypatch, _contents, "aligned", error)
        with pytest.raises(error):
            kde.insert(np.ones((1000, 2)))
        assert contents_of(kde, np.eye(2)) == before

    @pytest.mark.parametrize(("owner", "name"), [(_contents.Contents, "_settle"), (Index, "follow")])
    def test_later_leaves_the_whole_batch_applied(self, kde, error, owner, name, monkeypatch):
        fail_once(monkeypatch, owner, name, error)
        try:
            kde.insert(np.ones((50, 2)))
        except error:
            assert error is KeyboardInterrupt or owner is not Index  # an index is only a cache: the call succeeds
        kde.update(0, [1, 1])
        assert len(kde) == 3050
        np.testing.assert_allclose(kde.query(np.eye(2)), naive.query(kde.points(), np.eye(2), 0.5), 2e-4)
        check_indexes(kde)


@pytest.mark.slow
@pytest.mark.parametrize("busy", ['kde.set_params(bandwidth="cv")', "kde.query(points[:20])"])
def test_a_fork_in_the_middle_of_a_first_call(busy, tmp_path):
    """The cache is empty, so the other thread is compiling or building when the fork comes."""
    script = """
        import os, signal, sys, threading, warnings, numba.core.event as event, numpy as np, dkde
        warnings.simplefilter("ignore", DeprecationWarning)
        points = np.random.default_rng(0).standard_normal((6000, 2))
        kde, compiling = dkde.DynamicKDE(points, 0.5, method="scan"), threading.Event()

        class Listener(event.Listener):
            on_start = on_end = lambda self, _: compiling.set()

        event.register("numba:compile", Listener())
        (thread := threading.Thread(target=lambda: eval(sys.argv[1]))).start()
        compiling.wait()
        if not (child := os.fork()):
            signal.alarm(100)
            os._exit(int(not kde.query(points[kde.insert(points[0]) - 6000]) > 0))
        thread.join()
        print(os.waitpid(child, 0)[1])
    """
    assert run_python(script, busy, timeout=150, NUMBA_CACHE_DIR=str(tmp_path), DKDE_ONLY_CACHE_DIR="1") == "0\n"


def test_the_start_method_is_still_the_users_to_choose():
    script = """
        import multiprocessing, numpy as np, dkde
        dkde.DynamicKDE(np.zeros((100_000, 2)), 1.0, method="scan").query(np.ones((20, 2)))
        multiprocessing.set_start_method("spawn")
        print(multiprocessing.get_start_method())
    """
    assert run_python(script) == "spawn\n"


def test_without_the_compiler_each_call_says_why_it_cannot_run():
    script = """
        import numpy as np, dkde
        kde = dkde.DynamicKDE(np.zeros((100_000, 2)), 1.0)
        for call in "query([0, 0])", "query(np.ones((20, 2)))", "gradient([0, 0])", "handle()":
            try:
                eval(f"kde.{call}")
            except RuntimeError as error:
                print("NUMBA_DISABLE_JIT" in str(error))
    """
    assert run_python(script, NUMBA_DISABLE_JIT="1") == "True\n" * 4


@pytest.mark.parametrize("threads", [contextlib.nullcontext, lambda: on_python_threads(2)], ids=["Numba", "Python"])
def test_an_error_in_a_parallel_routine_surfaces_as_it_is(threads):
    @entry
    def failing(store, task):
        if task == store.dims:
            raise ZeroDivisionError("from task 1")
        return 0.0

    with threads():
        with pytest.raises(ZeroDivisionError, match="from task 1"):
            run(failing, Store(dims=1), range(2))
        run(failing, Store(dims=2), range(2))
