"""The `grid` method, `grid()` and stacked queries."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

import dkde
import naive
from dkde import jit
from dkde._methods.lattice import LatticeMethod


def tolerance(eps, dims):
    return min(eps, 1e-2 if dims == 3 else 1e-3) or 1e-10


@pytest.mark.slow
@settings(max_examples=60)
@given(
    dims=st.integers(1, 3),
    eps=st.sampled_from([0.1, 2e-4, 0]),
    skew=st.sampled_from([0, 6]),
    gap=st.sampled_from([0, 9, 1e7]),
    matrix=st.booleans(),
    seed=st.integers(0, 100),
)
def test_every_certified_answer_is_within_the_tolerance(dims, eps, skew, gap, matrix, seed):
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((400, dims)).round(seed % 3 + 1) + gap * rng.integers(0, 2, (400, 1))
    weights, h = 10 ** rng.uniform(-skew, skew, 400), rng.uniform(1, 2, dims)
    h = np.diag(h) + 0.3 if matrix else h
    kde = dkde.DynamicKDE(points, h, eps=eps, weights=weights, method="grid")
    for _ in range(seed % 2 * 20):
        kde.delete(kde.insert(points[:5], 1e12 if skew else 0.1))
    queries = points[:60] + rng.standard_normal((60, dims)) * np.geomspace(0.01, 30, 60)[:, None]
    errors = naive.relative_errors(kde.logpdf(queries), naive.logpdf(points, queries, h, weights=weights))
    assert abs(errors).max() <= tolerance(eps, dims)
    errors = naive.relative_errors(kde.leave_one_out(), naive.leave_one_out(points, h, weights=weights))
    assert abs(errors).max() <= tolerance(eps, dims)
    if not skew and not gap:
        assert kde.explain(queries[0]).method == "grid" != kde.explain(queries[0] + 100).method


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_gradients_handles_and_both_strategies(dims, rng):
    points, queries = (
        rng.standard_normal((3000, dims)),
        rng.standard_normal((6, dims)) * [[1], [1], [1], [1], [1], [40]],
    )
    kde = dkde.DynamicKDE(points, 0.5, eps=0, method="grid")
    shares = np.array([softmax(-(naive.distances(points, query, 0.5) ** 2) / 2) for query in queries])
    np.testing.assert_allclose(kde.gradient(queries), (shares @ points - queries) / 0.25, 1e-9, 1e-9)
    truth = naive.logpdf(points, queries, 0.5)
    np.testing.assert_allclose([jit.logpdf(kde.handle(), query) for query in queries], truth, 0, 1e-10)
    for options in {}, {"strategy": "median", "min_density": 1e-9}:
        robust = dkde.RobustKDE(points, 0.5, method="grid", **options)
        assert (robust.logpdf(queries[:5]) == robust.logpdf(queries[:5])).all()
        np.testing.assert_allclose(robust.logpdf(queries[:5]), truth[:5], 0, tolerance(0.1, dims))


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("h", [0.3, 0.02, 1e-7])
def test_far_points_and_tiny_bandwidths_cost_little_memory(dims, h, rng):
    points = rng.standard_t(2, (20_000, dims))
    points[0] = 1e9
    kde = dkde.DynamicKDE(points, h, method="grid")
    assert kde.nbytes < 600 * len(points) + 3e6
    errors = naive.relative_errors(kde.logpdf(points[:100]), naive.logpdf(points, points[:100], h))
    assert abs(errors).max() <= tolerance(0.1, dims)


def test_what_it_cannot_serve_is_refused_with_the_way_out():
    kde = dkde.DynamicKDE([0.0], 1.0, method="grid")
    for call in lambda: kde.set_params(kernel="linear"), lambda: dkde.DynamicKDE(np.eye(4), 1.0, method="grid"):
        with pytest.raises(ValueError, match=r"needs .*'cells' are accepted"):
            call()
    assert kde.query(0.0) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize(
    "options",
    [{}, {"eps": 0}, {"kernel": "linear"}, {"method": "cells", "min_density": 0.5, "delta": 1e-4}, {"matrix": True}],
)
def test_a_regular_grid_keeps_its_bound_and_shows_the_bulk(dims, options, rng):
    points, options = rng.standard_normal((20_000, dims)) * [1, 2, 3][:dims], dict(options)
    h, points[0] = np.eye(dims) + 0.2 if options.pop("matrix", False) else 1.0, 1e6
    kde = dkde.DynamicKDE(points, h, seed=0, **options)
    kde.query(points[:1000])
    kde.delete([1, 2])
    axes, density = kde.grid([41, 22, 23][:dims])
    assert density.sum() * np.prod([axis[1] - axis[0] for axis in axes]) == pytest.approx(1, abs=0.03)
    mesh = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    some = rng.choice(density.size, 40)
    truth = np.exp(naive.logpdf(kde.points(), mesh.reshape(-1, dims)[some], h, kde.kernel))
    allowed = tolerance(kde.eps, dims) if kde.kernel == "gaussian" and kde.method == "auto" else 0.11
    assert (abs(density.ravel()[some] - truth) <= allowed * np.maximum(truth, 1e-4 * density.max())).all()
    assert kde.pdf(mesh[:2]).shape == kde.gradient(mesh[:2]).shape[:-1] == density[:2].shape


def test_both_drop_ins_use_it(rng):
    points = rng.standard_normal((30_000, 2))
    ours, fitted = dkde.gaussian_kde(points.T), dkde.KernelDensity(bandwidth=0.2).fit(points)
    np.testing.assert_allclose(ours.logpdf(points.T)[:50], naive.logpdf(points, points[:50], ours.covariance), 0, 1e-10)
    fitted.score_samples(points)
    assert ours._estimator().explain(points[:16]).method == fitted._kde.explain(points[:16]).method == "grid"


def test_a_loose_point_whose_weight_decays_to_nothing_frees_its_slot(rng):
    points = np.vstack([1e4 * rng.standard_normal((300, 3)), rng.standard_normal((2000, 3))])
    kde = dkde.DynamicKDE(points, 1.0, weights=np.repeat([1e-270, 1], [300, 2000]), window=2300, method="grid")
    lattice = kde._density.planner._built["grid"].lattice
    assert lattice.loose_total > 200
    kde.decay(2.0**-201)
    kde.insert(points[300:600])
    assert not lattice.loose[:300].any()
    np.testing.assert_allclose(kde.query(points[300:305]), naive.query(points[300:600], points[300:305], 1.0), 1e-2)


def test_auto_leaves_a_lattice_whose_few_loose_points_spoil_many_answers(rng):
    points = 2 * rng.standard_normal((20, 3))[rng.integers(20, size=200_000)] + rng.standard_normal((200_000, 3))
    points *= 0.8 ** np.arange(3)
    forced = dkde.DynamicKDE(points, 0.05, method="grid")._density.planner.method(True)
    assert 0 < forced.lattice.loose_total < len(points) / 20
    assert dkde.DynamicKDE(points, 0.05, seed=0).explain(points[:20]).method == "cells"


@pytest.mark.parametrize("speed", [0.03, 0.05, 0.08])
def test_a_drifting_stream_that_fills_the_budget_is_seldom_built_again(speed, rng, monkeypatch):
    points = np.cumsum(rng.normal(speed, 0.1, (40_000, 2)), axis=0)
    kde = dkde.DynamicKDE(points[:10_000], 0.1, method="grid")
    builds = []
    build = LatticeMethod.__init__
    monkeypatch.setattr(LatticeMethod, "__init__", lambda *arguments: builds.append(build(*arguments)))
    for rows in np.split(points[10_000:], 300):
        kde.insert(rows)
    assert 0 < len(builds) <= 12
    queries = points[::400]
    assert kde.logpdf(queries) == pytest.approx(naive.logpdf(points, queries, 0.1), abs=1e-3)
