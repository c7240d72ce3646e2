"""Bad input is refused and changes nothing; unusual input gives the same result as clean input."""

from functools import partial

import numba
import numpy as np
import pandas as pd
import polars as pl
import pytest

import dkde
from dkde import jit
from helpers import contents_of, run_python

X = np.arange(60.0).reshape(20, 3) % 7
Q = X[:4] + 0.5


@pytest.fixture(params=[(dkde.DynamicKDE, "cells"), (dkde.DynamicKDE, "lsh"), (dkde.RobustKDE, "scan")])
def kde(request):
    """An estimator that is checked, after the test, to be as it was."""
    kde = request.param[0](X, 1.0, method=request.param[1], window=20, seed=0)
    kde.delete(7)
    before = contents_of(kde, Q)
    yield kde
    assert contents_of(kde, Q) == before
    assert kde.insert(X[0]) == 20


def with_last(value, dtype=float):
    rows = np.ones((3, 3), dtype)
    rows[2, 1] = value
    return rows


BAD_POINTS = {
    "nan": (with_last(np.nan), ValueError, "row 2"),
    "inf": (with_last(-np.inf), ValueError, "row 2"),
    "masked": (np.ma.masked_equal(with_last(5), 5), ValueError, "row 2"),
    "masked rows": (list(np.ma.masked_equal(with_last(5), 5)), ValueError, "row 2"),
    "none": (with_last(None, object), ValueError, "row 2"),
    "pandas missing": (pd.DataFrame(with_last(np.nan)).astype("Int64"), ValueError, "row 2"),
    "polars missing": (pl.DataFrame({"a": [1, 1, None], "b": [1] * 3, "c": [1] * 3}), ValueError, "row 2"),
    "far": (with_last(1e200), ValueError, "row 2"),
    "no columns": (np.ones((3, 0)), ValueError, "shape"),
    "three axes": (np.ones((3, 3, 1)), ValueError, "shape"),
    "ragged": ([[1, 2, 3], [1, 2], [1, 2, 3]], ValueError, "lengths"),
    "complex": (with_last(1j, complex), TypeError, "real numbers"),
    "text": (with_last("1", str), TypeError, "real numbers"),
    "text object": (with_last("1", object), TypeError, "real numbers"),
    "datetime": (np.ones((3, 3), "datetime64[s]"), TypeError, "real numbers"),
    "datetime column": (
        pd.DataFrame({"a": 1, "b": 2, "c": pd.date_range("2000", periods=3)}),
        TypeError,
        "real numbers",
    ),
}


@pytest.mark.parametrize("case", BAD_POINTS)
def test_bad_points(case, kde):
    points, error, detail = BAD_POINTS[case]
    calls = [
        ("data", lambda p: type(kde)(p, 1.0)),
        ("points", kde.insert),
        ("points", lambda p: kde.update([0, 1, 2], p)),
    ]
    for name, call in calls + [("Q", f) for f in (kde.query, kde.pdf, kde.logpdf, kde.gradient, kde.explain)]:
        with pytest.raises(error, match=f"^{name} .*{detail}.*accepted"):
            call(points)


@pytest.mark.parametrize("point", [np.array([1, np.nan, 1]), np.ones(2), np.ones((2, 4)), 1.0])
def test_bad_single_query(point, kde):
    with pytest.raises(ValueError, match=r"^Q "):
        kde.query(point)


@pytest.mark.parametrize(
    ("ids", "error"),
    [
        *(([0, 1, last], KeyError) for last in (7, 20, -1, 2**70)),
        ([0, 1, 0], ValueError),
        ([[0, 1, 2]], ValueError),
        *((ids, TypeError) for ids in ([0, 1, 2.0], np.arange(3.0), [0, 2, True], np.ones(3, bool), ["0", "1", "2"])),
    ],
)
def test_bad_ids(ids, error, kde):
    for call in kde.delete, lambda ids: kde.update(ids, X[:3]):
        with pytest.raises(error, match=r"ids .*accepted"):
            call(ids)


def test_ids_and_points_must_match(kde):
    with pytest.raises(ValueError, match="3 rows for 2 ids"):
        kde.update([0, 1], X[:3])
    with pytest.raises(KeyError):
        kde.points(7)


@pytest.mark.parametrize(
    "weights", [[1, 1, -1], [1, 1, np.nan], [1, 1, np.inf], [1, 1, 1e308], [1, 1], np.ones((3, 1))]
)
def test_bad_weights(weights, kde):
    for call in kde.insert, lambda points, weights: dkde.DynamicKDE(points, 1.0, weights=weights):
        with pytest.raises(ValueError, match=r"^weights .*accepted"):
            call(X[:3], weights)


BAD_SETTINGS = {
    "eps": [-0.1, 1, np.nan, "0.1", True],
    "delta": [0, 1, np.inf],
    "min_density": [-1, 2, np.nan],
    "bandwidth": [
        0,
        -1,
        np.nan,
        np.inf,
        "wide",
        [1, 1],
        [1, 0, 1],
        np.ones((3, 3)),
        np.triu(np.ones((3, 3))),
        -np.eye(3),
    ],
    "kernel": ["box", 3, np.exp, np.cos, lambda t: 0.5 + 0 * t, lambda t: 1 - t, lambda t: 1.0 if t < 1 else 0.0],
}


@pytest.mark.parametrize(
    ("name", "value"), [(name, value) for name, values in BAD_SETTINGS.items() for value in values]
)
def test_bad_settings(name, value, kde):
    with pytest.raises(ValueError, match=f"(?s)^{name} .*accepted"):
        kde.set_params(**{"eps": 0.5, "bandwidth": 2.0, name: value})
    with pytest.raises(ValueError, match=f"^{name} "):
        type(kde)(X, **{name: value})


@pytest.mark.parametrize(
    "arguments", [{"method": "tree"}, {"window": 0}, {"window": 2.5}, {"weights": np.zeros(20)}, {"seed": -1}]
)
def test_bad_constructor_arguments(arguments):
    with pytest.raises(ValueError, match=f"^{next(iter(arguments))} "):
        dkde.DynamicKDE(X, **arguments)


def test_an_empty_set_has_no_density_and_no_rule():
    kde = dkde.DynamicKDE(np.empty((0, 3)), 1.0)
    for call in (
        kde.query,
        kde.logpdf,
        kde.gradient,
        kde.explain,
        lambda _: kde.sample(),
        partial(jit.query, kde.handle()),
    ):
        with pytest.raises(ValueError, match="empty"):
            call(X[0])
    with pytest.raises(ValueError, match="numeric bandwidth"):
        dkde.DynamicKDE(np.empty((0, 3)))


def test_a_value_too_large_for_a_float32_store_is_refused():
    with pytest.raises(ValueError, match="float32 in row 0"):
        dkde.DynamicKDE(X.astype(np.float32), 1.0).insert([1e39, 0, 0])


def compiled_signatures():
    from dkde._engine.cells import recover, update
    from dkde._engine.scans import scan, terms

    functions = (f for module in (scan, terms, recover, update) for f in vars(module).values())
    return sum(len(f.signatures) for f in functions if isinstance(f, numba.core.dispatcher.Dispatcher))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("method", ["scan", "cells"])
def test_unusual_arrays_give_the_same_result_with_no_fresh_compile(method, tmp_path):
    clean = np.random.default_rng(0).integers(0, 2, (40, 3)).astype(float)

    def use(points):
        kde = dkde.DynamicKDE(points, 1.0, method=method, seed=0)
        kde.update(np.arange(80)[::2] // 2, points)
        kde.insert(points)
        return kde.query(points), kde.gradient(points), kde.query(np.asarray(points)[0]), kde.points().dtype

    def read_only(array):
        array.flags.writeable = False
        return array

    expected, signatures = use(clean), compiled_signatures()
    np.save(tmp_path / "points.npy", clean)
    for points in (
        clean.tolist(),
        *(clean.astype(dtype) for dtype in (int, bool, np.uint8, np.float16, ">f8", np.longdouble, object)),
        np.asfortranarray(clean),
        np.repeat(clean, 2, 1)[:, ::2],
        read_only(clean.copy()),
        np.load(tmp_path / "points.npy", mmap_mode="r"),
        np.matrix(clean),
        np.ma.masked_array(clean),
        pd.DataFrame(clean).astype({0: "Int64", 1: "Float64", 2: "boolean"}),
        pl.DataFrame(clean),
    ):
        for got, wanted in zip(use(points), expected, strict=True):
            np.testing.assert_array_equal(got, wanted)
    assert compiled_signatures() == signatures


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_columns_are_matched_by_name(frame):
    columns = dict(zip("abc", X.T, strict=True))
    kde, shuffled = dkde.DynamicKDE(frame(columns), 1.0), frame({name: columns[name] for name in "cab"})
    np.testing.assert_array_equal(kde.query(shuffled), kde.query(X))
    np.testing.assert_array_equal(kde.points(kde.insert(shuffled)), X)
    assert kde.query(pd.DataFrame(columns)[["c", "a", "b"]].iloc[1]) == kde.query(X[1])
    with pytest.raises(ValueError, match="columns"):
        kde.insert(frame(dict(zip("abd", X.T, strict=True))))
    assert len(kde) == 40


def test_refusals_past_a_limit_come_before_any_allocation():
    script = """
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
        import numpy as np, dkde
        kde = dkde.DynamicKDE([0.0], 1.0)
        for call in (
            lambda: dkde.DynamicKDE(np.broadcast_to(0.0, (2, 65_537)), 1.0),
            lambda: dkde.DynamicKDE(np.broadcast_to(0.0, (2**31, 1)), 1.0),
            lambda: dkde.DynamicKDE(np.broadcast_to(0.0, (2**30, 1000)), 1.0),
            lambda: kde.insert(np.broadcast_to(0.0, (2**31, 1))),
            lambda: kde.insert(np.broadcast_to(0.0, (2**30, 1))),
            lambda: kde.sample(2**30),
            lambda: dkde.DynamicKDE(np.zeros(6_000_000, np.float32), 1.0, method="lsh"),
            lambda: dkde.RobustKDE(np.zeros((9000, 200)), 1.0, strategy="median", min_density=1e-3),
        ):
            try:
                call()
            except ValueError as error:
                print(isinstance(error, MemoryError), " GB" in str(error))
        print(len(kde))
    """
    assert run_python(script, OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1") == "True True\n" * 8 + "1\n"


def test_a_missing_cell_is_named_by_its_row_and_column():
    with pytest.raises(ValueError, match=r"row 1, column 2; .* drop or fill"):
        dkde.DynamicKDE([[0, 0, 0], [1, 1, np.nan]], 1.0)
