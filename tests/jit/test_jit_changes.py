"""Inserts, updates and deletes from users' compiled code."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import dkde
import loops
import naive
from dkde import jit
from dkde._api.handles import Handles
from dkde._core.planner import Planner
from dkde._core.workspace import Workspace
from dkde._data.contents import Contents
from dkde._methods.lattice import LatticeMethod
from helpers import contents_of, run_python
from invariants import check_indexes

TORUS = {"bounds": [(-np.pi, np.pi)] * 2, "periodic": [0, 1]}


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cells"},
        {"method": "lsh"},
        {"method": "cells", "window": 300},
        {"method": "grid", "window": 1},
        {"method": "grid", **TORUS},
        {"method": "cells", "log_scale": [1], "bounds": [(0, None), (None, None)]},
        {"method": "cells", "bandwidth": [[0.3, 0.1], [0.1, 0.2]]},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_loop_leaves_what_the_methods_would(options, dtype, rng):
    """With the same key, even the sampled answers are the same."""
    points, weights = rng.uniform(0.1, 4, (3000, 2)), rng.choice([0.5, 1, 7], 3000)
    options = {"bandwidth": 0.5, "seed": 0, "eps": 0.3} | options
    compiled, plain = (dkde.DynamicKDE(np.empty((0, 2), dtype), **options) for _ in range(2))
    for some, some_weights, factor in (points[:1500], None, 0.3), (points[1500:], weights[1500:], 1.0):
        handle = compiled.handle()
        ids = loops.insert(handle, some, 1.0 if some_weights is None else some_weights)
        assert ids.tolist() == plain.insert(some, some_weights).tolist()
        moved, gone = plain.ids[::2], plain.ids[1::3]
        loops.update(handle, moved, points[: len(moved)])
        plain.update(moved, points[: len(moved)])
        loops.delete(handle, gone)
        plain.delete(gone)
        np.testing.assert_allclose(loops.ask(handle, points[:20])[1], plain.logpdf(points[:20]), 0, 2e-3)
        compiled.decay(factor)
        plain.decay(factor)
    for ours, theirs in zip(compiled._snapshot(), plain._snapshot(), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert compiled._contents.total == pytest.approx(plain._contents.total, rel=1e-12)
    check_indexes(compiled)


@pytest.mark.parametrize(("dims", "window"), [(2, None), (2, 50), (6, None), (6, 4000)])
def test_the_usual_step_stays_in_compiled_code(dims, window, rng, visits):
    points = np.cumsum(rng.normal(0, 0.1, (20_000, dims)), 0)
    kde = dkde.RobustKDE(np.empty((0, dims)), 0.5, window=window, seed=0)
    logs = loops.stream(kde.handle(), points, points + 0.2)
    assert len(visits) < len(points) / 150
    steps = range(0, len(points), 331)
    truth = [naive.logpdf(points[: i + 1][-(window or i + 1) :], points[i : i + 1] + 0.2, 0.5)[0] for i in steps]
    errors = naive.relative_errors(logs[steps], truth)
    assert np.abs(errors).max() < 0.1
    assert abs(errors.mean()) < 0.01
    if window != 50:
        assert kde.explain(points[0]).method == ("grid" if dims == 2 else "cells")


def test_weights_that_cancel_are_summed_afresh():
    kde = dkde.DynamicKDE([0.0, 1.0], 1.0, weights=[1.0, 3.0])
    handle = kde.handle()
    for _ in range(3):
        loops.delete(handle, loops.insert(handle, [[5.0]], 1e40))
        assert jit.query(handle, 0.0) == pytest.approx((1 + 3 * np.exp(-0.5)) / 4, rel=1e-12)


def test_decay_can_go_on_for_ever_between_loops():
    kde = dkde.DynamicKDE([0.0], 1.0, kernel="tophat")
    for place in range(1, 30):
        kde.decay(2.0**-60)
        handle = kde.handle()
        loops.insert(handle, [[10.0 * place]] * 3, 1e250 if place % 7 == 0 else 1e240)
        if place % 7 != 1:
            assert jit.query(handle, 10.0 * place) == pytest.approx(1)


def test_only_the_handle_that_made_a_change_stays_valid():
    kde = dkde.DynamicKDE([0.0], 1.0)
    first, second = kde.handle(), kde.handle()
    for _ in range(3):
        jit.insert(first, 1.0)
        third = kde.handle()
        kde.pdf(0.0), pickle.dumps(kde)
        assert jit.query(first, 0.0) == jit.query(third, 0.0)
        loops.insert(first, [[2.0]] * 2)
        for ended in second, third:
            with pytest.raises(RuntimeError, match="has changed"):
                jit.insert(ended, 9.0)
    jit.insert(kde.handle(), 3.0)
    with pytest.raises(RuntimeError, match="has changed"):
        jit.query(first, 0.0)
    assert len(kde) == 11


def test_a_handle_that_ends_inside_a_loop_is_refused():
    @numba.njit
    def cross(one, other):
        for _ in range(3):
            jit.insert(one, 1.0, 1.0)
        jit.insert(other, 1.0, 1.0)

    kde = dkde.DynamicKDE([0.0], 1.0)
    with pytest.raises(RuntimeError, match="has changed"):
        cross(kde.handle(), kde.handle())
    assert len(kde) == 4


def test_summaries_see_compiled_changes():
    kde = dkde.DynamicKDE([0.0], 0.1)
    handle = kde.handle()
    for place in 5.0, 9.0:
        kde.modes()
        loops.insert(handle, [[place]] * 10 * len(kde))
        assert np.ravel(kde.modes())[0] == pytest.approx(place, abs=1e-3)


BAD_CALLS = [
    (lambda h: jit.insert(h, np.array([0.5, np.nan])), ValueError, "NaN or inf"),
    (lambda h: jit.update(h, 0, np.array([np.inf, 0.5])), ValueError, "NaN or inf"),
    (lambda h: jit.insert(h, np.zeros(3)), ValueError, "wrong length"),
    (lambda h: jit.gradient(h, 0.5), ValueError, "wrong length"),
    (lambda h: jit.insert(h, (1.5, 0.5)), ValueError, "values within"),
    (lambda h: jit.update(h, 0, (-0.5, 0.5)), ValueError, "values within"),
    (lambda h: jit.insert(h, (0.5, 1e200)), ValueError, "too far out"),
    (lambda h: jit.logpdf(h, (0.5, 1e200)), ValueError, "too far out"),
    *((lambda h, w=w: jit.insert(h, (0.5, 0.5), w), ValueError, "weight") for w in (-1.0, np.nan, np.inf, 1e300)),
    *((lambda h, i=i: jit.delete(h, i), KeyError, "id") for i in (1, -1, 99, 2**63 - 1, -(2**63))),
    (lambda h: jit.update(h, 1, (0.5, 0.5)), KeyError, "id"),
]


@pytest.mark.parametrize("is_mid_loop", [False, True])
def test_a_bad_call_raises_and_changes_nothing(is_mid_loop, rng):
    """Python serves a call that follows its own. In the middle of a loop a routine does."""
    kde = dkde.DynamicKDE(rng.uniform(size=(9, 2)), 0.3, weights=np.arange(9) + 1, bounds={0: (0, 1)})
    kde.delete(1)
    point = kde.points(0)
    for call, error, words in BAD_CALLS:
        handle = kde.handle()
        before = contents_of(kde, point)
        if is_mid_loop:
            loops.update(handle, np.zeros(2, np.int64), np.array([point, point]))
        other = handle if is_mid_loop else kde.handle()
        with pytest.raises(error, match=words):
            call(handle)
        assert contents_of(kde, point) == before
        assert jit.query(other, point) == pytest.approx(before[-1])


def test_a_value_too_large_for_float32_is_refused():
    kde = dkde.DynamicKDE(np.zeros(1, np.float32), 1.0)
    with pytest.raises(ValueError, match="float32"):
        loops.insert(kde.handle(), [[1.0], [2.0], [1e39]])
    assert kde.points().ravel().tolist() == [0, 1, 2]


def test_float32_may_round_past_a_bound():
    kde = dkde.DynamicKDE([0.05], 1.0, bounds=(0, 0.1))
    loops.insert(kde.handle(), np.full((3, 1), 0.1, np.float32))
    assert kde.points().ravel().tolist() == [0.05, 0.1, 0.1, 0.1]


def test_compiled_code_can_catch_errors():
    @numba.njit
    def count_refusals(handle, points):
        refused = 0
        for point in points:
            try:
                jit.insert(handle, point, 1.0)
            except Exception:
                refused += 1
        return refused

    kde = dkde.DynamicKDE(np.empty((0, 1)), 1.0, bounds=(0, None))
    assert count_refusals(kde.handle(), np.array([[-1], [1], [np.nan], [-1], [1e200], [2], [3.0]])) == 4
    assert kde.points().ravel().tolist() == [1, 2, 3]


@pytest.mark.parametrize("method", ["grid", "cells"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize(
    ("owner", "name"), [(Contents, "take_back"), (Contents, "_grow"), (Planner, "follow"), (Workspace, "targets")]
)
def test_an_interrupted_loop_keeps_its_changes(owner, name, error, method, rng, monkeypatch):
    points = rng.standard_normal((3000, 2))
    kde = dkde.DynamicKDE(points[:500], 0.5, method=method, eps=0)
    handle = kde.handle()
    real, calls = getattr(owner, name), []

    def fail_once(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise error("stop")
        return real(*arguments)

    monkeypatch.setattr(owner, name, fail_once)
    ids = np.full(2500, -1)
    if (error, name) == (MemoryError, "targets"):  # the change itself has been made, so the loop goes on
        loops.insert_all(handle, points[500:], np.ones(2500), ids)
    else:
        with pytest.raises(error, match="stop"):
            loops.insert_all(handle, points[500:], np.ones(2500), ids)
    assert len(kde) - 500 - (ids >= 0).sum() in (0, 1)
    np.testing.assert_array_equal(kde.points(), points[: len(kde)])
    loops.insert(handle, points[len(kde) :])
    truth = naive.query(points, points[:9], 0.5)
    np.testing.assert_allclose([loops.ask(handle, points[:9])[0], kde.query(points[:9])], [truth, truth], 1e-9)
    check_indexes(kde)


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_catching_up_again_after_an_interrupt_counts_no_point_twice(is_rebuilt, rng, monkeypatch):
    points = np.append(rng.standard_normal(2000), np.full(50, 8.0))[:, None]
    kde = dkde.DynamicKDE(points[:2000], 0.3, method="grid")
    loops.insert(kde.handle(), points[2000:])
    follow = Planner.follow

    def follow_and_stop(*arguments):
        follow(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Planner, "follow", follow_and_stop)
        if is_rebuilt:
            patch.setattr(LatticeMethod, "follow", lambda *_: False)
        with pytest.raises(KeyboardInterrupt):
            kde.points()
    assert kde.query(8.0) == pytest.approx(50 / 2050, rel=1e-3)


@numba.njit
def insert_and_catch(handle, points, is_caught):
    for point in points:
        if is_caught:
            try:  # noqa: SIM105
                jit.insert(handle, point, 1.0)
            except Exception:
                pass
        else:
            jit.insert(handle, point, 1.0)


@pytest.mark.parametrize("is_caught", [False, True])
def test_ctrl_c_arrives_once_even_if_the_loop_catches_errors(is_caught, rng, monkeypatch):
    points = rng.standard_normal((3000, 1))
    kde = dkde.DynamicKDE(points[:0], 0.5)
    serve, calls = Handles._serve, []

    def interrupt_once(*arguments):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return serve(*arguments)

    def loop_and_go_on():
        insert_and_catch(kde.handle(), points, is_caught)
        len(kde)

    monkeypatch.setattr(Handles, "_serve", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        loop_and_go_on()
    assert 0 < len(kde) < len(points) - 1
    np.testing.assert_array_equal(kde.points(), points[: len(kde)])


def test_threads_may_share_a_handle(rng):
    points = rng.standard_normal((4, 3000, 2))
    kde = dkde.DynamicKDE(points[0], 0.5, method="cells", seed=0)
    handle = kde.handle()
    with ThreadPoolExecutor(5) as pool:
        inserts = [pool.submit(loops.insert, handle, some) for some in points[1:]]
        answers = pool.submit(loops.ask, handle, np.zeros((300, 2)))
        from_python = pool.submit(lambda: [kde.query([0.0, 0.0]) for _ in range(50)])
    for some, ids in zip(points[1:], inserts, strict=True):
        np.testing.assert_array_equal(kde.points(ids.result()), some)
    assert len(kde) == 12_000
    np.testing.assert_allclose(np.append(answers.result()[0], from_python.result()), 0.2, 0.15)
    check_indexes(kde)


IN_A_PROCESS = """
    import multiprocessing, signal, threading, warnings
    import numba, numpy as np, dkde, dkde.jit as jit

    warnings.simplefilter("ignore", DeprecationWarning)
    points = np.random.default_rng(0).standard_normal((30_000, 2))

    def check(kde):
        stored = kde.points()
        assert np.isclose(kde.query([0.0, 0.0]), np.exp(-2 * (stored**2).sum(1)).mean(), 2e-3)

    @numba.njit(parallel=True)
    def side_by_side(handle, points, ids, slopes):
        for i in numba.prange(len(points)):
            ids[i] = jit.insert(handle, points[i])
            slopes[i] = jit.gradient(handle, points[i])[0]

    kde = dkde.DynamicKDE(points[:0], 0.5)
    ids, slopes = np.full(len(points), -1), np.full(len(points), np.nan)
    side_by_side(kde.handle(), points, ids, slopes)
    assert np.array_equal(kde.points(ids), points) and len(kde) == len(points) and np.isfinite(slopes).all()
    check(kde)

    @numba.njit(nogil=True)
    def until_told(handle, points, progress):
        while not progress[1]:
            jit.insert(handle, points[progress[0] % len(points)])
            progress[0] += 1

    kde = dkde.DynamicKDE(points[:0], 0.5, window=5000)
    until_told(kde.handle(), points, np.ones(2, np.int64))
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    for wait in np.linspace(0.002, 0.05, 20):
        handle, progress, first = kde.handle(), np.zeros(2, np.int64), kde._contents.next_id
        try:
            signal.setitimer(signal.ITIMER_REAL, wait, 10)  # again, if Python drops one inside a destructor
            until_told(handle, points, progress)
        except KeyboardInterrupt:
            signal.setitimer(signal.ITIMER_REAL, 0)
        if len(kde):
            made = kde.ids[-1] + 1 - first
            assert made - progress[0] in (0, 1)
            assert not made or (kde.points()[-1] == points[(made - 1) % len(points)]).all()
            check(kde)

    def in_child():
        check(kde)
        jit.insert(handle, points[0])
        check(kde)

    handle, progress = kde.handle(), np.zeros(2, np.int64)
    thread = threading.Thread(target=until_told, args=(handle, points, progress))
    thread.start()
    for _ in range(4):
        child = multiprocessing.get_context("fork").Process(target=in_child, daemon=True)
        child.start()
        child.join(120)
        print(child.exitcode)
    progress[1] = 1
    thread.join()
"""


@pytest.mark.slow
@pytest.mark.parametrize("layer", ["workqueue", "omp"])
def test_prange_ctrl_c_and_forks(layer):
    pytest.importorskip(f"numba.np.ufunc.{layer if layer == 'workqueue' else layer + 'pool'}", exc_type=ImportError)
    assert run_python(IN_A_PROCESS, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2").split() == ["0"] * 4


BESIDE_OTHER_THREADS = """
    import threading, tracemalloc
    import numba, numpy as np, dkde, dkde.jit as jit

    points = np.random.default_rng(0).standard_normal((250_000, 8))

    def fill(handle, points):
        for point in points:
            jit.insert(handle, point)
            jit.gradient(handle, point)

    with_gil, without_gil = numba.njit(fill), numba.njit(nogil=True)(fill)
    kde = dkde.DynamicKDE(points[:500], 1.0, method="cells", window=500)
    handle = kde.handle()
    with_gil(handle, points[:2]), without_gil(handle, points[:2])
    tracemalloc.start()  # now a routine needs the GIL to allocate
    thread = threading.Thread(target=without_gil, args=(handle, points[:3000]))
    thread.start()
    for first in range(0, 300, 10):
        with_gil(handle, points[first : first + 10])
    thread.join()
    tracemalloc.stop()
    print(kde.ids[-1] + 1)

    def after_the_main_thread():
        threading.main_thread().join()
        late = dkde.DynamicKDE(points[:0], 1.0, method="cells", window=50_000)
        handle = late.handle()
        for point in points:
            jit.insert(handle, point)
        print(late.ids[-1] + 1)

    threading.Thread(target=after_the_main_thread).start()
"""


@pytest.mark.slow
def test_loops_under_tracemalloc_and_after_the_main_thread_ends():
    assert run_python(BESIDE_OTHER_THREADS, timeout=200, NUMBA_NUM_THREADS="2").split() == ["3804", "250000"]
