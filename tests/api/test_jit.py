"""Queries from users' compiled code."""

import gc

import numba
import numpy as np
import pytest

import dkde
from dkde import jit


@numba.njit(parallel=True)
def score(handle, queries):
    out = np.empty((2, len(queries)))
    for i in numba.prange(len(queries)):
        out[0, i], out[1, i] = jit.query(handle, queries[i]), jit.logpdf(handle, queries[i])
    return out


@pytest.mark.parametrize("method", ["scan", "cells", "lsh"])
@pytest.mark.parametrize("bandwidth", [0.5, [[0.3, 0.1], [0.1, 0.2]]])
def test_a_prange_loop_gives_the_estimators_answers(method, bandwidth, rng):
    kde, queries = (
        dkde.DynamicKDE(rng.standard_normal((9000, 2)), bandwidth, method=method, seed=0),
        rng.standard_normal((300, 2)),
    )
    expected, handle = [[kde.query(q) for q in queries], [kde.logpdf(q) for q in queries]], kde.handle()
    del kde
    gc.collect()  # the handle keeps what it reads alive
    np.testing.assert_allclose(score(handle, queries), expected, 1e-10)


def test_a_robust_handle_draws_fresh_ranks(rng):
    kde = dkde.RobustKDE(rng.standard_normal((20_000, 2)), 0.5, method="cells", seed=0)
    answers = score(kde.handle(), np.zeros((200, 2)))[0]
    assert answers.mean() == pytest.approx(0.2, rel=0.03)
    assert 0.02 < answers.std() / 0.2 < 0.05


@pytest.mark.parametrize(
    "change",
    [
        lambda k: k.insert(np.ones((900, 2))),
        lambda k: k.update(0, [1, 1]),
        lambda k: k.delete(0),
        lambda k: k.set_params(eps=0.2),
    ],
)
def test_a_stale_handle_is_refused(change, rng):
    kde, queries = dkde.DynamicKDE(rng.standard_normal((500, 2)), 0.5, method="cells"), np.zeros((4, 2))
    handle = kde.handle()
    with pytest.raises(KeyError):
        kde.delete(999)
    assert jit.query(handle, (0.0, 0.0)) == kde.query([0, 0])  # a refused change is no change
    change(kde)
    with pytest.raises(RuntimeError, match=r"call handle\(\) again"):
        score(handle, queries)
    np.testing.assert_allclose(score(kde.handle(), queries)[0], kde.query(queries))


def test_a_change_in_the_middle_of_a_compiled_loop_is_noticed():
    kde = dkde.DynamicKDE([0.0, 1.0], 1.0)

    def change():
        kde.insert(np.arange(1000.0))

    @numba.njit
    def meddle(handle):
        with numba.objmode():
            change()
        return jit.query(handle, 0.0)

    with pytest.raises(RuntimeError, match="has changed"):
        meddle(kde.handle())


@pytest.mark.parametrize("point", [np.zeros(3), np.array([0, np.nan])])
@pytest.mark.parametrize("method", ["scan", "cells"])
def test_bad_points_are_refused(point, method):
    kde = dkde.DynamicKDE(np.eye(2), 1.0, method=method)
    with pytest.raises(ValueError, match="point has"):
        jit.query(kde.handle(), point)
    assert kde.insert([0, 0]) == 2
