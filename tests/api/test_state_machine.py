"""Random inserts, updates and deletes, from Python and from compiled loops, against a dictionary of points."""

import contextlib
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import dkde
import loops
import naive
from invariants import check_indexes

SIZES = st.sampled_from([1, 3, 40, 150, 600])
PLACES = st.sampled_from([0.0, 2.0, 50.0])


class Machine(RuleBasedStateMachine):
    make, method = dkde.DynamicKDE, "auto"

    @initialize(
        dims=st.sampled_from([1, 3, 7, 20]),
        size=st.sampled_from([0, 5, 900, 2500]),
        window=st.sampled_from([None, None, 700]),
        dtype=st.sampled_from([np.float32, np.float64]),
        kernel=st.sampled_from(["gaussian", "epanechnikov"]),
        matrix=st.booleans(),
    )
    def start(self, dims, size, window, dtype, kernel, matrix):
        dims, kernel = (dims % 3 + 1, "gaussian") if self.method == "grid" else (dims, kernel)
        self.rng, self.dims, self.dtype, self.kernel, self.window = (
            np.random.default_rng(0),
            dims,
            dtype,
            kernel,
            window,
        )
        self.bandwidth = dims * (np.eye(dims) + 0.2) if matrix else dims**0.5
        points, self.model, self.next_id = self.draw(size, 0.0, 1.0), {}, 0
        # With this eps the quota exceeds the number of points, so that any lost or doubled point shows.
        eps = 4e-4 if self.method in ("grid", "auto") else 0.002  # the grid may use all of its own
        self.kde = self.make(points, self.bandwidth, kernel=kernel, eps=eps, method=self.method, window=window, seed=0)
        self.add(points, np.ones(size))
        self.handle = None

    def draw(self, size, place, spread):
        return (place + spread * self.rng.standard_normal((size, self.dims))).astype(self.dtype)

    def add(self, points, weights):
        self.model |= {self.next_id + i: pair for i, pair in enumerate(zip(points, weights, strict=True))}
        self.next_id += len(points)
        self.model = dict(list(self.model.items())[-(self.window or len(self.model)) :])

    def some_ids(self, size, together):
        ids = (
            sorted(self.model, key=lambda i: self.model[i][0][0])
            if together
            else self.rng.permutation(list(self.model))
        )
        return np.array(ids[:size])

    @rule(size=SIZES, place=PLACES, spread=st.sampled_from([0.0, 0.1, 1.0]), weighted=st.booleans())
    def insert(self, size, place, spread, weighted):
        points, weights = self.draw(size, place, spread), self.rng.choice([0, 0.5, 1e3], size) if weighted else None
        assert self.kde.insert(points, weights).tolist() == list(range(self.next_id, self.next_id + size))
        self.add(points, np.ones(size) if weights is None else weights)

    @precondition(lambda self: self.model)
    @rule(size=SIZES, place=PLACES, together=st.booleans())
    def update(self, size, place, together):
        ids = self.some_ids(size, together)
        points = self.draw(len(ids), place, 1.0)
        self.kde.update(ids, points)
        self.model |= {i: (point, self.model[i][1]) for i, point in zip(ids.tolist(), points, strict=True)}

    @precondition(lambda self: self.model)
    @rule(size=SIZES, weight=st.sampled_from([0.0, 0.5, 1e3]), moves=st.booleans())
    def reweigh(self, size, weight, moves):
        ids = self.some_ids(size, False)
        points = self.draw(len(ids), 2.0, 1.0) if moves else self.kde.points(ids)
        self.kde.update(ids, points if moves else None, weight)
        self.model |= {i: (point, weight) for i, point in zip(ids.tolist(), points, strict=True)}

    @precondition(lambda self: self.model)
    @rule(size=SIZES, together=st.booleans())
    def delete(self, size, together):
        ids = self.some_ids(size, together)
        self.kde.delete(ids)
        for i in ids:
            del self.model[i]

    @rule(factor=st.sampled_from([0.7, 1.5]))
    def widen(self, factor):
        self.bandwidth = self.bandwidth * factor
        self.kde.set_params(bandwidth=self.bandwidth)

    @rule(factor=st.sampled_from([0.0, 1e-9, 0.5, 1.0]))
    def decay(self, factor):
        self.kde.decay(factor)
        self.model = {i: (point, weight * factor) for i, (point, weight) in self.model.items()}

    @rule(size=st.sampled_from([1, 40]), place=PLACES)
    def score_and_insert(self, size, place):
        points = self.draw(size, place, 1.0)
        scores = self.kde.score_and_insert(points[0] if size == 1 and self.dims > 1 else points)
        self.add(points[:-1], np.ones(size - 1))
        before, weights = (np.array([pair[i] for pair in self.model.values()]) for i in (0, 1))
        truth = naive.logpdf(before, points[-1:], self.bandwidth, self.kernel, weights) if weights.sum() else -np.inf
        np.testing.assert_allclose(np.ravel(scores)[-1], truth, 0, 5e-4)
        self.add(points[-1:], np.ones(1))

    def valid_handle(self):
        """Return the last handle if no other change has ended it, and otherwise a new one."""
        if self.handle is not None:
            with contextlib.suppress(RuntimeError):
                loops.delete(self.handle, np.empty(0, np.int64))
                return self.handle
        self.handle = self.kde.handle()
        return self.handle

    @rule(steps=st.lists(st.tuples(st.sampled_from("iwud"), SIZES, PLACES), min_size=1, max_size=4))
    def run_compiled_loops(self, steps):
        """Python takes no part between these loops, so each query reads what the routines themselves have kept up."""
        handle = self.valid_handle()
        for kind, size, place in steps:
            ids = self.some_ids(size, place > 0).astype(np.int64)
            points = self.draw(size, place, 1.0)
            if kind == "u":
                loops.update(handle, ids, points.astype(float))
                self.model |= {i: (point, self.model[i][1]) for i, point in zip(ids.tolist(), points, strict=False)}
            elif kind == "d":
                loops.delete(handle, ids)
                for i in ids:
                    del self.model[i]
            else:
                weights = self.rng.choice([0, 0.5, 1e3], size) if kind == "w" else np.ones(size)
                assert loops.insert(handle, points, weights).tolist() == list(range(self.next_id, self.next_id + size))
                self.add(points, weights)
            assert len(self.kde) == len(self.model)
            self.check_answers(handle, self.draw(3, place, 1.0).astype(float))

    def check_answers(self, handle, queries):
        points, weights = (np.array([pair[i] for pair in self.model.values()]) for i in (0, 1))
        if not weights.sum():
            with pytest.raises(ValueError, match="no density"):
                loops.ask(handle, queries)
            return
        truth = naive.query(points, queries, self.bandwidth, self.kernel, weights)
        np.testing.assert_allclose(loops.ask(handle, queries)[0], truth, 5e-4, 1e-300)

    @rule(through_a_file=st.booleans())
    def reload(self, through_a_file):
        self.handle = None
        if not through_a_file:
            self.kde = pickle.loads(pickle.dumps(self.kde))
            return
        with tempfile.TemporaryDirectory() as folder:
            self.kde.save(Path(folder, "kde.npz"))
            self.kde = dkde.load(Path(folder, "kde.npz"))

    @invariant()
    def agrees_with_the_model(self):
        assert len(self.kde) == len(self.model)
        assert self.kde.ids.tolist() == list(self.model)
        points, weights = (np.array([pair[i] for pair in self.model.values()]) for i in (0, 1))
        assert np.array_equal(self.kde.points().ravel(), points.ravel())
        queries = np.vstack([self.draw(6, place, 1.0) for place in (0.0, 2.0, 50.0)])
        if not weights.sum():
            with pytest.raises(ValueError, match="no density"):
                self.kde.query(queries)
            return
        truth, tolerance = naive.query(points, queries, self.bandwidth, self.kernel, weights), 5e-4
        np.testing.assert_allclose(self.kde.query(queries), truth, tolerance, 1e-300)
        np.testing.assert_allclose(self.kde.query(queries[:2]), truth[:2], tolerance, 1e-300)
        values = 2 + np.cos(self.kde.ids)[:, None]
        averages, logs = naive.value_sums(points, queries[::3], self.bandwidth, values, self.kernel, weights)
        sums = np.nan_to_num(averages) * np.exp(logs)[:, None]
        np.testing.assert_allclose(self.kde.kernel_sum(queries[::3], values), sums, 3 * tolerance, 1e-290)
        check_indexes(self.kde)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        *((dkde.DynamicKDE, method) for method in ("cells", "grid")),
        *(
            pytest.param(dkde.DynamicKDE, method, marks=pytest.mark.slow)
            for method in ("lsh", "scan", "auto", "sample")
        ),
        pytest.param(dkde.RobustKDE, "cells", marks=pytest.mark.slow),
    ],
)
def test_state_machine(make, method):
    machine = type("Machine", (Machine,), {"make": make, "method": method})
    run_state_machine_as_test(machine, settings=settings(max_examples=25, stateful_step_count=16))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cells", "lsh"])
@pytest.mark.parametrize("arrivals", ["sorted", "equal", "random"])
def test_small_changes_are_made_in_place(method, arrivals, rng):
    """Long enough for buckets to split and merge and for every table to merge, and too short for a rebuild."""
    points = rng.standard_normal((12_000, 3))
    kde = dkde.DynamicKDE(points[points[:, 0].argsort()], 0.3, method=method, window=12_000, seed=0)
    index = kde._density.planner._built[method]
    new = {"sorted": np.linspace(0, 1, 4500).reshape(-1, 3), "equal": np.ones((1500, 3)), "random": points[:1500]}[
        arrivals
    ]
    for some in np.split(new, 30):
        kde.insert(some)
        check_indexes(kde)
    assert kde._density.planner._built[method] is index
    queries = rng.standard_normal((30, 3))
    np.testing.assert_allclose(kde.query(queries), naive.query(kde.points(), queries, 0.3), 0.12)
