"""Queries from users' compiled code."""

import gc
import pickle
import sys
import weakref

import numba
import numpy as np
import pytest

import dkde
import loops
import naive
from dkde import jit
from dkde._engine.handles.gate import GRADIENT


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


CIRCLE = (-np.pi, np.pi)
DOMAINS = {
    "none": {},
    "one side": {"bounds": [(0, None), (None, None)]},
    "box": {"bounds": [(0, 3), (0, 3)]},
    "torus": {"bounds": [CIRCLE, CIRCLE], "periodic": [0, 1]},
    "log": {"log_scale": [1]},
    "mixed": {"bounds": [(0, 2), (0.05, 3)], "periodic": [0], "log_scale": [1]},
}


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize(
    ("kernel", "bandwidth", "method"),
    [
        ("gaussian", 0.2, "grid"),
        ("gaussian", [0.3, 1.5], "scan"),
        ("gaussian", [[0.3, 0.1], [0.1, 0.2]], "cells"),
        ("exponential", 0.1, "cells"),
        ("epanechnikov", 2.5, "cells"),
        ("linear", [[0.3, -0.2], [-0.2, 0.4]], "scan"),
    ],
)
def test_exact_answers_in_every_domain(domain, kernel, bandwidth, method, rng, visits):
    points, weights = rng.uniform(0.05, 3, (60, 2)), rng.exponential(size=60)
    queries = np.vstack([rng.uniform(-0.3, 3.3, (8, 2)), [[0, 0.05], [3, 3]]])
    kde = dkde.DynamicKDE(points, bandwidth, weights=weights, kernel=kernel, eps=0, method=method, **DOMAINS[domain])
    means, logs, gradients = loops.ask(kde.handle(), queries)
    assert visits == [GRADIENT]
    truth = naive.folded_pdf(points, queries, bandwidth, kernel, weights, **DOMAINS[domain])
    np.testing.assert_allclose(np.exp(logs), truth, 1e-9)
    np.testing.assert_allclose(means, kde.query(queries), 1e-9)
    np.testing.assert_allclose(gradients, kde.gradient(queries), 1e-6, 1e-6)


@pytest.mark.parametrize("method", ["cells", "lsh", "grid", "sample"])
@pytest.mark.parametrize("bandwidth", [0.3, 1.2])
def test_sampled_answers_on_a_torus(method, bandwidth, rng, visits):
    points, queries = rng.vonmises(3, 1, (30_000, 2)), rng.uniform(-4, 4, (60, 2))
    exact = dkde.DynamicKDE(points, bandwidth, eps=0, **DOMAINS["torus"])
    kde = dkde.DynamicKDE(points, bandwidth, method=method, seed=0, **DOMAINS["torus"])
    _, logs, gradients = loops.ask(kde.handle(), queries)
    errors = naive.relative_errors(logs, exact.logpdf(queries))
    assert np.abs(errors).max() < 0.1
    assert abs(errors.mean()) < 0.03
    assert np.abs(gradients - exact.gradient(queries)).max() < 0.2 / bandwidth
    assert len(visits) <= 2


def test_only_the_nearest_images_are_sampled(rng):
    """A wide kernel has many images. Those past the three that share `delta` go to exact sums, which are counted."""
    points = rng.uniform(0, 1, 3000)
    kde = dkde.DynamicKDE(points, 0.2, kernel="exponential", bounds=(0, 1), periodic=True, method="cells", seed=0)
    answer = jit.query(kde.handle(), 0.1)
    workspace = kde._handles._workspace
    images = workspace._askings[0][0].folding.images
    count = images.columns.counts.item()
    assert 256 - workspace._exact_left[0] == count - 3 > 4
    assert images.points[images.order[:3], 0] == pytest.approx([0.1, 1.1, -0.9])
    assert answer == pytest.approx(0.4, rel=0.1)


def test_many_angles_go_by_products(rng, visits):
    points, queries = rng.vonmises(0, 0.5, (200, 14)), rng.uniform(-3, 3, (5, 14))
    kde = dkde.DynamicKDE(points, 0.9, bounds=[CIRCLE] * 14, periodic=True, eps=0)
    _, logs, gradients = loops.ask(kde.handle(), queries)
    assert visits == [GRADIENT]
    gaps = (queries[:, None] - points)[..., None] + 2 * np.pi * np.arange(-3, 4)
    columns = np.exp(-((gaps / 0.9) ** 2) / 2).sum(3) / (0.9 * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(logs, np.log(columns.prod(2).mean(1)), 0, 1e-9)
    np.testing.assert_allclose(gradients, kde.gradient(queries), 0, 1e-8)


@pytest.mark.parametrize(("dims", "kernel", "bandwidth"), [(1, "gaussian", 9.0), (4, "exponential", 0.11)])
def test_python_answers_a_query_with_too_many_images(dims, kernel, bandwidth, rng, visits):
    options = {"kernel": kernel, "bounds": [(0, 1)] * dims, "eps": 0}
    kde, query = dkde.DynamicKDE(rng.uniform(size=(5, dims)), bandwidth, **options), np.full(dims, 0.3)
    assert jit.logpdf(kde.handle(), query) == pytest.approx(np.ravel(kde.logpdf(query))[0], abs=1e-9)
    assert len(visits) == 1


def test_a_callable_kernel_folds(rng):
    points, queries = rng.uniform(0, 3, (50, 2)), rng.uniform(0, 3, (10, 2))
    kde = dkde.DynamicKDE(points, 0.8, kernel=lambda t: np.exp(-t * t / 2), eps=0, **DOMAINS["box"])
    _, logs, gradients = loops.ask(kde.handle(), queries)
    np.testing.assert_allclose(np.exp(logs), naive.folded_pdf(points, queries, 0.8, **DOMAINS["box"]), 1e-8)
    np.testing.assert_allclose(gradients, kde.gradient(queries), 0, 1e-8)


def test_frequent_far_queries_get_an_exact_index(rng, visits):
    points, queries = rng.standard_normal((20_000, 2)), rng.normal(8, 0.3, (700, 2))
    kde = dkde.DynamicKDE(points, 0.1, method="grid")
    logs = loops.stream(kde.handle(), points[:700] / 2, queries)
    assert kde._density.planner.backup_for_handle(False).name == "cells"
    assert len(visits) < 10
    for step in 0, 255, 256, 257, 699:
        stored = np.vstack([points, points[: step + 1] / 2])
        assert logs[step] == pytest.approx(naive.logpdf(stored, queries[step : step + 1], 0.1)[0], abs=1e-8)


def test_every_form_of_a_point():
    handle = dkde.DynamicKDE([[1.0, 2.0]], 1.0).handle()
    frozen = np.array([1.0, 3.0])
    frozen.flags.writeable = False
    for point in frozen, np.array([[1.0, 0], [3, 0]])[:, 0], np.array([1, 3], np.float32), (1, 3.0):
        assert jit.query(handle, point) == pytest.approx(np.exp(-0.5))
    with pytest.raises(numba.TypingError, match="point has 2 axes"):
        jit.query(handle, np.ones((1, 2)))
    with pytest.raises(numba.TypingError, match="id has type float64"):
        jit.delete(handle, 0.5)


def test_compiled_code_keeps_its_handle_alive():
    @numba.njit
    def later(handle):
        for _ in range(2):
            yield jit.query(handle, 1.0)

    kde = dkde.DynamicKDE([0.0], 1.0)
    alive = weakref.ref(kde)
    answers = later(kde.handle())
    del kde
    gc.collect()
    assert alive() is not None
    assert list(answers) == pytest.approx([np.exp(-0.5)] * 2)
    del answers
    assert alive() is None


def test_a_handle_can_be_returned_but_not_pickled():
    handle = dkde.DynamicKDE([0.0], 1.0).handle()
    references = sys.getrefcount(handle)
    assert numba.njit(lambda one: one)(handle) is handle
    assert sys.getrefcount(handle) == references
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(handle)
