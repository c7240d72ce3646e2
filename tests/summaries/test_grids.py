"""`grid()` against the naive sum, by each of its ways."""

import tracemalloc
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import dkde
import naive
from dkde._methods import small_jobs
from dkde._summaries import bins, grid_values, stamps
from helpers import run_python

DOMAINS = {
    "free": {},
    "edge": {"bounds": [(0, None)]},
    "box": {"bounds": [(0, 4), (None, 4)]},
    "circle": {"bounds": [(0, 4), (0, None)], "periodic": [0]},
    "log": {"log_scale": [0]},
    "log in a box": {"bounds": [(1e-3, 4)], "log_scale": [0]},
}


def small_grids(in_numpy):
    """Return a context in which every grid is a small job, or none is."""
    return mock.patch.object(small_jobs, "is_small_grid", return_value=in_numpy)


@settings(max_examples=250)
@given(st.integers(0, 10**6), st.booleans())
def test_every_node_is_within_its_bound(seed, in_numpy):
    rng = np.random.default_rng(seed)
    dims, kernel = rng.choice([1, 1, 2, 2, 3]), rng.choice([*naive.KERNELS, "gaussian", "gaussian", "epanechnikov"])
    domain = dict(DOMAINS[rng.choice(list(DOMAINS))])
    if "bounds" in domain:
        domain["bounds"] = [*domain["bounds"], (None, None), (None, None)][:dims]
    points = rng.uniform(0.04, 2, (60, dims)) ** 2
    points = np.ceil(points) if rng.random() < 0.2 else points
    if rng.random() < 0.3 and "bounds" not in domain:
        points[:2] = 1e5
    weights = 10 ** rng.uniform(-8, 8, 60) * (np.arange(60) != 5) if rng.random() < 0.4 else None
    h = rng.choice([1e-5, 0.02, 0.1, 0.4, 1.0]) / (3 if kernel == "exponential" and domain else 1)
    h = [h, h * rng.uniform(0.5, 2, dims), h * h * (0.1 * np.eye(dims) + 0.9)][rng.integers(3)]
    limits = [None, (-1, 5), (0, 4), (1.2, 1.21), (4.3, 4.8)][rng.integers(5)]
    eps, size = rng.choice([0.1, 0.1, 0.01, 3e-4]), [301, 41, 13][dims - 1]
    kde = dkde.DynamicKDE(points, h, kernel=kernel, weights=weights, eps=eps, **domain)
    way = small_grids(in_numpy)
    with way, warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "the grid's nodes show")
        axes, values = kde.grid(size, limits)
    nodes = np.append(rng.choice(values.size, 25), np.argsort(values.ravel())[-3:])
    places = np.column_stack(list(map(np.take, axes, np.unravel_index(nodes, values.shape))))
    truth, errors = naive.folded_pdf(points, places, h, kernel, weights, **domain), values.ravel()[nodes]
    errors, peak = np.abs(errors - truth), truth.max()
    assert (errors <= eps * np.maximum(truth, 1e-4 * peak) + 1e-29 * bool(domain)).all()
    if kernel == "gaussian" and peak > 1e-25:
        assert (errors <= (1e-2 if dims == 3 else 1.1e-3) * truth)[truth > 1e-3 * peak].all()


@pytest.mark.parametrize(("ripple", "halvings"), [(6e-4, 24), (3e-4, 36), (2e-3, 28), (3e-5, 40), (3e-4, 99)])
def test_the_bound_on_one_pair_holds_wherever_the_two_lie(ripple, halvings):
    plan, worst = bins.design(ripple, halvings), 0.0
    places = np.linspace(-14, 14, 5003)
    for fraction in np.linspace(0, 1, 21):
        values = bins._read_line(bins._spline_weights(np.array(fraction)), fraction + places / plan.step, plan)
        truth = np.exp(-(places**2) / 2)
        worst = max(worst, np.max(np.abs(values - truth) / (plan.ripple * truth + plan.excess)))
    assert 0.3 < worst <= 1


@pytest.mark.parametrize("kernel", naive.KERNELS)
@pytest.mark.parametrize("dims", [1, 2])
@pytest.mark.parametrize("options", [{}, {"bounds": {0: (0, 8)}, "periodic": 0}, {"log_scale": True}, {"matrix": 1}])
def test_a_large_grid_asks_for_no_node_by_itself(kernel, dims, options, rng):
    points, options = rng.gamma(9, 0.3, (70_000, dims)).astype(np.float32), dict(options)
    h = 0.01 * (np.eye(dims) + 1) if options.pop("matrix", 0) else 0.05
    kde = dkde.DynamicKDE(points, h, kernel=kernel, weights=rng.random(len(points)), **options)
    kde.delete(range(100))
    with mock.patch.object(grid_values, "_node_by_node", side_effect=AssertionError):
        axes, values = kde.grid()
    nodes = rng.integers(0, len(axes[0]), (dims, 40))
    truth = kde.set_params(eps=0).pdf(np.column_stack(list(map(np.take, axes, nodes))))
    np.testing.assert_allclose(values[tuple(nodes)], truth, 0.01, 1e-6 * values.max())


def test_the_memory_of_a_grid_does_not_grow_with_the_range(rng):
    for spread in 1, 1e2, 1e4, 1e8:
        kde = dkde.DynamicKDE(rng.normal(0, spread, (5000, 2)), 0.1)
        tracemalloc.start()
        with warnings.catch_warnings(action="ignore"):
            kde.grid()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 3e7


def test_a_strategy_that_needs_a_floor_has_grids():
    for eps in 0.1, 0:
        kde = dkde.RobustKDE([0.0, 1.0], 1.0, strategy="median", min_density=1e-3, eps=eps)
        axes, values = kde.grid(3)
        np.testing.assert_allclose(values, np.exp(naive.logpdf([0, 1], axes[0], 1.0)), 1e-3)
        assert kde.levels(0.999) > 0


def test_cells_wider_than_the_bandwidth(rng):
    points = rng.normal(0, 60, (3000, 2))
    points[:300] += 5e5
    kde = dkde.DynamicKDE(points, "auto")
    drawn = np.vstack([path.vertices for path in kde.plot(Figure().gca()).collections[0].get_paths()])
    assert all((np.abs(drawn - place).max(1) < 1e4).any() for place in (0, 5e5))
    with pytest.warns(UserWarning, match="cells are wider than the bandwidth"):
        kde.grid()
    with warnings.catch_warnings(action="error"):
        kde.grid(limits=(-50, 50))


def test_names_are_not_mathematics():
    import pandas as pd

    axes = dkde.DynamicKDE(pd.DataFrame({"price ($) vs % ($)": [0.0, 1.0]})).plot(Figure().gca())
    axes.figure.draw_without_rendering()
    assert axes.get_xlabel() == "price ($) vs % ($)"


def test_the_constructor_copies_and_refuses_at_once():
    points = np.array([0.0, 1.0])
    kde, points[:] = dkde.DynamicKDE(points, 1.0), 9
    assert kde.grid(3, (0, 1)).density[0] == pytest.approx(0.3205, abs=1e-3)
    assert (kde.points().ravel().tolist(), kde.ids.tolist()) == ([0, 1], [0, 1])
    for arguments in {"bounds": (0, 1)}, {"bandwidth": 1e-200}:
        with pytest.raises(ValueError, match="row 0"):
            dkde.DynamicKDE(points, **{"bandwidth": 1.0} | arguments)


@pytest.mark.slow
def test_small_jobs_compile_nothing():
    script = """
        import numpy as np, dkde, matplotlib.figure
        from dkde._engine.machine.cache import RoutineCache
        loads, load = [], RoutineCache.load_overload
        RoutineCache.load_overload = lambda *arguments: loads.append(1) or load(*arguments)
        points = np.random.default_rng(0).random((300, 2))
        for options in {}, {"kernel": "linear"}, {"bounds": [(0, 1)] * 2}, {"log_scale": True}:
            kde = dkde.DynamicKDE(points, 0.1, **options)
            kde.grid(), kde.plot(matplotlib.figure.Figure().gca()), kde.gradient(points[:50]), kde.leave_one_out()
            kde.score_and_insert(points[:50])
        line = dkde.DynamicKDE(points[:, 0], "auto", bounds=(0, 1))
        line.cdf(line.quantile([0.1, 0.9])), line.levels(0.5)
        dkde.KernelDensity(metric="haversine").fit(points).score_samples(points)
        dkde.DynamicKDE(np.random.default_rng(0).random((50_000, 2)), "auto").grid()
        print(len(loads))
    """
    assert run_python(script) == "0\n"


@pytest.mark.parametrize("kernel", ["tophat", "epanechnikov"])
@pytest.mark.parametrize("in_numpy", [True, False])
@pytest.mark.parametrize("h", [1.0, 3 + 1e-9, 3 - 1e-9, 20.0])
def test_ties_on_the_edge_of_a_kernel_count_as_in_the_naive_sum(kernel, in_numpy, h, rng):
    points = np.append(rng.integers(0, 10, 300) * 7.0, [-1e12, 1e12]) + 1e6
    weights = rng.uniform(0, 1, len(points))
    with small_grids(in_numpy):
        (nodes,), values = dkde.DynamicKDE(points, h, kernel=kernel, weights=weights).grid(241, (1e6 - 30, 1e6 + 90))
    truth = np.exp(naive.logpdf(points, nodes, h, kernel, weights))
    np.testing.assert_allclose(values, truth, rtol=1e-9, atol=1e-10)
    assert not values[truth == 0].any()


def test_a_grid_that_counts_too_much_mass_warns(rng):
    values = rng.normal(size=2000)
    ridge = dkde.AdaptiveKDE(np.c_[values, 2 * values + 1])
    spikes = dkde.DynamicKDE([0.0, 1.0, 2.0], 0.01)
    skewed = dkde.DynamicKDE(np.exp(4 * values), 0.3, log_scale=True)
    for kde, size, limits in (ridge, None, None), (spikes, 5, (-1, 3)), (skewed, None, (1e-4, 1e3)):
        with pytest.warns(UserWarning, match="show a mass of .* cells are wider than the bandwidth"):
            kde.grid(size, limits)


@pytest.mark.filterwarnings("error")
def test_a_coarse_grid_that_counts_rightly_does_not_warn(rng):
    dkde.DynamicKDE(rng.random(5000), 0.01, bounds=(0, 1), periodic=True).grid(40, (0, 4))
    dkde.AdaptiveKDE(rng.random((500, 2)), bounds=[(0, 1)] * 2).grid(4)
    dkde.DynamicKDE([0.0], 1.0).grid(4, (0.01, 4))


def test_nodes_that_are_asked_one_by_one_keep_the_finer_bound(rng):
    points = rng.normal(size=20_000) * 1e-230  # so dense that no pass over the points can hold the sums
    kde = dkde.DynamicKDE(points, 5e-231, method="cells", eps=0.3, seed=0)
    with mock.patch.object(grid_values, "_node_by_node", wraps=grid_values._node_by_node) as asked:
        (nodes,), values = kde.grid(2100, (-3e-230, 3e-230))
    assert asked.called
    np.testing.assert_allclose(
        values[::50] / 1e230, np.exp(naive.logpdf(points * 1e230, nodes[::50] * 1e230, 0.5)), 1e-3
    )


@pytest.mark.parametrize("kernel", ["epanechnikov", "tophat"])
def test_running_sums_end_at_the_right_node_where_nodes_crowd(kernel, rng):
    """Five turns of a circle put five nodes at each place, so a kernel's range must be trimmed by several."""
    points = rng.uniform(0, 8, 5000)
    kde = dkde.DynamicKDE(points, 0.5, kernel=kernel, bounds=(0, 8), periodic=True)
    with small_grids(True), mock.patch.object(stamps, "running_sums", wraps=stamps.running_sums) as running:
        (axis,), values = kde.grid(1001, (0, 40))
    assert running.called
    truth = naive.folded_pdf(points, axis[::30], 0.5, kernel, bounds=[(0, 8)], periodic=[0])
    np.testing.assert_allclose(values[::30], truth, rtol=1e-6)


@pytest.mark.parametrize("kernel", ["epanechnikov", "tophat"])
def test_running_sums_along_rows_end_at_the_right_node_where_nodes_crowd(kernel, rng):
    points, domain = rng.uniform(0, 8, (300, 2)), {"bounds": [(None, None), (0, 8)], "periodic": [1]}
    kde = dkde.DynamicKDE(points, 0.5, kernel=kernel, **domain)
    with small_grids(True), mock.patch.object(stamps, "running_sums", wraps=stamps.running_sums) as running:
        (rows, axis), values = kde.grid((21, 1001), [(0, 8), (0, 40)])
    assert running.called
    places = np.column_stack([np.full(34, rows[10]), axis[::30]])
    np.testing.assert_allclose(values[10, ::30], naive.folded_pdf(points, places, 0.5, kernel, **domain), rtol=1e-6)


# name: (kernel, bandwidth in node spacings, the NumPy function, the routine, how far they may differ)
ROUTES = {
    "bins": ("gaussian", 4.0, (bins, "_numpy_bins"), "bin_points", 1e-6),
    "mixture": ("exponential", 4.0, (bins, "_numpy_bins"), "bin_points", 1e-4),
    "narrow gaussian": ("gaussian", 0.02, (stamps, "_numpy_stamps"), "stamp_", 3e-5),
    "narrow exponential": ("exponential", 0.02, (stamps, "_numpy_stamps"), "stamp_points", 1e-9),
    "linear": ("linear", 3.0, (stamps, "_numpy_stamps"), "stamp_points", 1e-9),
    "cosine": ("cosine", 3.0, (stamps, "_numpy_stamps"), "stamp_points", 1e-9),
    "epanechnikov": ("epanechnikov", 3.0, (stamps, "running_sums"), "stamp_points", 1e-9),
    "tophat": ("tophat", 3.0, (stamps, "running_sums"), "stamp_points", 1e-9),
}


@pytest.mark.filterwarnings("ignore:the grid's nodes show")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("dims", "is_matrix"), [(1, False), (2, False), (2, True), (3, False), (3, True)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_numpy_and_compiled_passes_agree(route, dims, is_matrix, is_weighted, rng):
    kernel, spacings, (module, function), routine, tolerance = ROUTES[route]
    if route == "mixture" and dims == 3:
        pytest.skip("at this size stamps are cheaper")
    size, count = (
        [128 if function == "running_sums" else 1024, 96, 24][dims - 1],
        40_000 if route == "mixture" else 3000,
    )
    h = spacings / size
    h = h * h * (0.5 * np.eye(dims) + 0.5) if is_matrix else h
    weights = rng.exponential(size=count) * (np.arange(count) != 5) if is_weighted else None
    kde = dkde.DynamicKDE(rng.random((count, dims)), h, kernel=kernel, weights=weights)
    with small_grids(True), mock.patch.object(module, function, wraps=getattr(module, function)) as numpy_pass:
        in_numpy = kde.grid(size, (0.1, 1.1)).density
    with small_grids(False), mock.patch.object(module, "compiled_pass", wraps=module.compiled_pass) as compiled_pass:
        compiled = kde.grid(size, (0.1, 1.1)).density
    assert numpy_pass.called
    assert compiled_pass.call_args.args[0].__name__.startswith(routine)
    # Each may or may not add a kernel's far tail, which is inside the absolute error.
    slack = 1e-6 if kernel in ("gaussian", "exponential") else 1e-9
    np.testing.assert_allclose(in_numpy, compiled, tolerance, slack * compiled.max())


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_large_job_takes_running_sums_when_its_spans_are_long(is_weighted, rng):
    points, weights = rng.normal(size=250_000), rng.random(250_000) if is_weighted else None
    with mock.patch.object(stamps, "compiled_pass", side_effect=AssertionError):
        (nodes,), values = dkde.DynamicKDE(points, 0.5, kernel="epanechnikov", weights=weights).grid(4096, (-3, 3))
    truth = np.exp(naive.logpdf(points, nodes[::400], 0.5, "epanechnikov", weights))
    np.testing.assert_allclose(values[::400], truth, 1e-9)


def test_a_grid_is_a_small_job_while_its_points_are_few_its_routine_unloaded_and_the_budget_lasts(monkeypatch):
    monkeypatch.setattr(small_jobs.budget, "values_left", 1e6)
    unloaded, loaded = mock.Mock(overloads={}), mock.Mock(overloads={"signature": "code"})
    assert not small_jobs.is_small_grid(100_000, 6e5, unloaded)
    assert not small_jobs.is_small_grid(100, 6e5, loaded)
    assert small_jobs.is_small_grid(100, 6e5, unloaded)  # so neither refusal was charged
    assert not small_jobs.is_small_grid(100, 6e5, unloaded)


@pytest.mark.parametrize("weights", ["none", "uneven", "tiny"])
@pytest.mark.parametrize("domain", ["free", "box", "circle", "log"])
@pytest.mark.parametrize(("h", "size"), [(0.02, 21), ([0.1, 0.3, 0.2], 30), (0.3, 45)])
def test_groups_of_stamps_add_up_to_the_single_ones(h, size, domain, weights, monkeypatch, rng):
    """There are heaps of equal points, lonely ones, and some that reach no node."""
    points = np.vstack([rng.normal(2, 0.2, (600, 3)), np.full((37, 3), 1.0), rng.uniform(0.01, 4, (200, 3))])
    points[-3:, 2] = 1e5, -30, 4.1
    uneven = 10 ** rng.uniform(-30, 30, len(points)) * (np.arange(len(points)) % 50 > 10)
    options = {"weights": {"none": None, "uneven": uneven, "tiny": 1e-150 * rng.random(len(points))}[weights]}
    options |= DOMAINS[domain]
    if "bounds" in options:
        options["bounds"] = [*options["bounds"], (None, None)]
    monkeypatch.setattr(grid_values, "by_bins", lambda *_: None)
    monkeypatch.setattr(stamps, "_GROUPED_ROWS", 0)
    grids = []
    for fewest in 10**9, 0:
        monkeypatch.setattr(stamps, "_GROUPED_POINTS", fewest)
        with warnings.catch_warnings(action="ignore"):
            grids.append(dkde.DynamicKDE(points, h, **options).grid(size, (0.2, 4)).density)
    single, grouped = grids
    assert (single != grouped).any()
    np.testing.assert_allclose(grouped, single, rtol=3e-5, atol=1e-5 * single.max())


def test_a_large_grid_of_three_columns_keeps_its_digits(rng):
    points = rng.standard_normal((20_000, 3))
    with mock.patch.object(stamps, "compiled_pass", wraps=stamps.compiled_pass) as passes:
        axes, values = dkde.DynamicKDE(points, 0.12).grid(48)
    assert passes.call_args.args[0] is stamps.stamp_groups
    nodes = rng.permutation(np.argwhere(values > 1e-3 * values.max()))[:100].T
    truth = np.exp(naive.logpdf(points, np.column_stack(list(map(np.take, axes, nodes))), 0.12))
    np.testing.assert_allclose(values[tuple(nodes)], truth, rtol=1e-4)
