"""What a method does when a buffer fills, a number runs out or a search goes on too long."""

import numpy as np
import pytest

import awkward
import dkde
import naive
from dkde._engine import buffers
from dkde._engine.cells.state import BUCKET
from dkde._engine.lattice import update
from dkde._engine.scans.scan import SMALL_SCAN
from dkde._methods import cells, index, lattice
from dkde._methods.request import Request
from dkde._methods.scanner import Scanner
from helpers import log_query, sampled_by_definition
from invariants import check_cells, check_indexes


def index_of(kde):
    return kde._density.planner.method(True)


def merges_of(kde):
    """How often the searches of single queries have merged entries."""
    return sum(scratch.search.merges for scratch in index_of(kde)._idle[index_of(kde).rule, 1])


@pytest.mark.parametrize("spread", [0, 3])
def test_only_crowded_priorities_are_merged(spread, rng):
    """The buffers have their usual sizes, and the first pass is far too low."""
    points, query, merges = spread * rng.standard_normal((100_000, 2)), np.zeros((1, 2)), 0
    for seed in range(3):
        kde = dkde.DynamicKDE(points, 1.0, eps=0.9, method="cells", seed=seed)
        index_of(kde).rule.log_guess = -30
        assert kde.explain(query).level_counts.sum() < 50
        np.testing.assert_allclose(log_query(kde, query), sampled_by_definition(kde, query), rtol=0, atol=1e-9)
        merges += merges_of(kde)
    assert (merges > 0) == (spread == 0)


def test_a_pass_that_is_far_too_low_reads_few_of_the_equal_rows(rng):
    """The first pass is sized for the scattered rows."""
    points = 3 * rng.standard_normal((200_000, 4))
    points[::10] = 0
    kde = dkde.DynamicKDE(points, 0.3, eps=0.3, method="cells", seed=0)
    assert kde.explain(np.zeros(4)).kernel_evaluations < 3000  # 4,400 or more if the lowest boosts come first


@pytest.mark.parametrize("method", ["cells", "lsh"])
def test_an_answer_with_a_merged_entry_is_explained_by_every_point(method, rng, shrink_buffers):
    points, _, queries = awkward.case("equal", 20_000, 4, rng)
    shrink_buffers()
    kde = dkde.DynamicKDE(points, 1.0, eps=0.3, method=method, seed=0)
    assert kde.explain(queries).level_counts.sum(1).max() == len(points)


@pytest.mark.parametrize("kind", awkward.KINDS)
@pytest.mark.parametrize("is_shrunk", [False, True])
def test_threads_that_share_a_query_lose_nothing(kind, is_shrunk, rng, shrink_buffers):
    points, weights, queries = awkward.case(kind, 20_000, 4, rng)
    if is_shrunk:
        shrink_buffers()
    for eps in 0.3, 0:
        kde = dkde.DynamicKDE(points, 1.0, weights=weights, eps=eps, method="cells", seed=0)
        team = cells._Team(index_of(kde).state, index_of(kde).rule, 3)
        answers = np.array([team.answer(query) for query in queries]) - np.log(weights.sum())
        expected = (
            sampled_by_definition(kde, queries) if eps else naive.log_query(points, queries, 1.0, weights=weights)
        )
        np.testing.assert_allclose(np.minimum(answers, 0), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", awkward.KINDS)
def test_fresh_ranks_give_the_same_answers_with_any_buffers(kind, rng, shrink_buffers, monkeypatch):
    points, weights, queries = awkward.case(kind, 20_000, 4, rng)

    def answers():
        return dkde.RobustKDE(points, 1.0, weights=weights, eps=0.3, method="cells", seed=0).logpdf(queries)

    usual = answers()
    monkeypatch.setattr(buffers, "LISTED_SPARE", len(points))  # so that no list fills
    np.testing.assert_allclose(usual, answers(), rtol=0, atol=1e-10)
    shrink_buffers()
    np.testing.assert_allclose(usual, answers(), rtol=0, atol=1e-10)


@pytest.mark.parametrize("dims", [40, 300])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_long_sketches_and_large_groups_with_the_least_room(dims, dtype, rng, shrink_buffers):
    points = (rng.standard_normal((4000, dims)) * 3 / dims**0.5).astype(dtype)
    points[::3] = points[1]
    queries = points[:140].astype(np.float64)
    shrink_buffers()
    kde = dkde.DynamicKDE(points, 1.0, eps=0.3, method="cells", seed=0)
    answers = kde.logpdf(queries)[:20] + dims / 2 * np.log(2 * np.pi)
    np.testing.assert_allclose(answers, sampled_by_definition(kde, queries[:20]), rtol=0, atol=1e-4)


def test_hash_tables_with_the_least_room(rng, shrink_buffers, monkeypatch):
    """Most points are far, so the near ones are found by their keys."""
    points = np.repeat(rng.standard_normal((60, 12)) * 100, 700, 0)
    passes = buffers.PASSES
    shrink_buffers()
    monkeypatch.setattr(buffers, "PASSES", passes)  # a last pass at the floor would read every point
    kde = dkde.DynamicKDE(points, 1.0, eps=0.9, delta=1e-4, method="lsh", seed=0)
    queries = points[::7000] + 0.1
    np.testing.assert_allclose(log_query(kde, queries), sampled_by_definition(kde, queries), rtol=0, atol=1e-9)
    assert kde.explain(queries).points_touched.max() < len(points) / 4


@pytest.mark.parametrize("method", ["cells", "lsh"])
@pytest.mark.parametrize("is_shrunk", [False, True])
def test_equal_rows_so_far_away_that_levels_round(method, is_shrunk, rng, shrink_buffers):
    """From 1e7 bandwidths on, float64 can hardly tell one level from the next. At 1e9 it loses the boosts too."""
    points = np.repeat([[0.0, 1.0], [0.0, -1.0]], [7000, 3000], 0)
    weights = rng.uniform(1, 2, len(points))
    queries = np.geomspace(1e4, 1e11, 60)[:, None] * [1, 0]
    if is_shrunk:
        shrink_buffers()
    kde = dkde.DynamicKDE(points, 1.0, weights=weights, eps=0.3, delta=1e-4, method=method, seed=0)
    truth = naive.log_query(points, queries, 1.0, weights=weights)
    np.testing.assert_allclose(log_query(kde, queries), truth, rtol=2e-15, atol=0.3)
    np.testing.assert_allclose(kde.gradient(queries), np.average(points, 0, weights) - queries, rtol=1e-9, atol=0.2)


def test_a_list_that_cannot_hold_its_quota_raises(rng, monkeypatch):
    monkeypatch.setattr(buffers, "LISTED_PER_QUOTA", 0)
    kde = dkde.DynamicKDE(rng.standard_normal((2000, 2)), 1.0, method="cells")
    for queries in np.zeros(2), np.zeros((50, 2)):
        with pytest.raises(RuntimeError, match="too short for its quota"):
            kde.query(queries)


def test_a_query_that_reads_too_many_rows_is_scanned(rng, monkeypatch):
    points = rng.standard_normal((100_000, 4))
    queries = np.vstack([points[:20], 1e6 * rng.standard_normal((20, 4))])
    kde = dkde.DynamicKDE(points, 0.3, eps=0.3, seed=0)
    assert kde.explain(queries[:20]).method == "cells"
    scanned, scan = [], Scanner.answer
    monkeypatch.setattr(Scanner, "answer", lambda self, request: scanned.append(request.queries) or scan(self, request))
    answers = log_query(kde, queries)
    np.testing.assert_array_equal(np.vstack(scanned), queries[20:])
    np.testing.assert_allclose(answers[20:], naive.log_query(points, queries[20:], 0.3), rtol=1e-12)


def test_a_row_out_of_range_spoils_no_other_row_of_its_batch(rng):
    """Callers refuse such a row, so only a fault of theirs can bring it here."""
    points = rng.standard_normal((3000, 4))
    queries = points[:400].copy()
    queries[200] = 1e200
    method = index_of(dkde.DynamicKDE(points, 1.0, method="cells", seed=0))
    with np.errstate(all="ignore"):
        errors = method.answer(Request(queries)).logs - np.log(3000) - naive.log_query(points, queries, 1.0)
    assert np.abs(np.delete(errors, 200)).max() < 0.15


def test_an_index_with_too_many_places_is_refused_when_built_and_when_it_grows(rng, monkeypatch):
    points = rng.standard_normal((12_000, 2))
    monkeypatch.setattr(cells, "_MOST_PLACES", 48 * BUCKET)
    with pytest.raises(MemoryError, match=r"can number 12,288; use method='scan'"):
        dkde.DynamicKDE(points, 1.0, method="cells")
    kde = dkde.DynamicKDE(points[:5000], 1.0, method="cells")
    for piece in np.split(points[5000:], 70):
        kde.insert(piece)
    with pytest.raises(MemoryError, match="can number"):
        kde.query(points[0])
    np.testing.assert_array_equal(kde.points(), points)


@pytest.mark.parametrize("change", ["insert", "delete"])
def test_an_index_that_runs_out_of_buckets_is_built_again(change, rng, monkeypatch):
    points = rng.standard_normal((6000, 1))
    kde = dkde.DynamicKDE(points, 1.0, eps=0.3, method="cells", seed=0)
    first, refresh = index_of(kde), cells.CellsIndex._refresh

    def with_no_spare_bucket(state, store, slots):
        state.spare_buckets = -(change == "delete")  # a merge frees its own bucket first
        state.tidy_ends[:] = state.ends
        return refresh(state, store, slots)

    monkeypatch.setattr(cells.CellsIndex, "_refresh", staticmethod(with_no_spare_bucket))
    if change == "insert":
        kde.insert(np.zeros((500, 1)))
    else:
        kde.delete(np.argsort(points[:, 0])[:1900])
    assert index_of(kde) is not first
    check_indexes(kde)
    np.testing.assert_allclose(log_query(kde, points[:9]), sampled_by_definition(kde, points[:9]), rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", ["cells", "lsh"])
@pytest.mark.parametrize("log_guess", [np.inf, np.nan, 1e300, -1e300, -np.inf])
def test_no_first_guess_changes_an_answer(method, log_guess, rng):
    points, _, queries = awkward.case("equal", 3000, 4, rng)
    kde = dkde.DynamicKDE(points, 1.0, eps=0.9, delta=1e-7, method=method, seed=0)
    index_of(kde).rule.log_guess = log_guess
    np.testing.assert_allclose(log_query(kde, queries), sampled_by_definition(kde, queries), rtol=0, atol=1e-9)


def test_a_batch_gets_guesses_from_points_of_subnormal_weight(rng):
    points, queries = rng.standard_normal((20_000, 100)), rng.standard_normal((128, 100))
    is_heavy = rng.random(len(points)) < 0.3
    kde = dkde.DynamicKDE(points, 9.0, weights=np.where(is_heavy, 1, 1e-320), eps=0.05, method="cells", seed=0)
    kde.delete(np.flatnonzero(is_heavy))
    truth = naive.log_query(points[~is_heavy], queries[:5], 9.0)
    np.testing.assert_allclose(index_of(kde)._guesser.log_guesses(queries, 5.0)[:5], truth, atol=0.3)
    np.testing.assert_allclose(np.log(kde.query(queries))[:5], truth, atol=0.05)


@pytest.mark.parametrize("method", ["cells", "lsh"])
def test_a_long_change_is_followed_in_pieces(method, rng, shrink_buffers):
    points = rng.standard_normal((3000, 4))
    shrink_buffers()
    kde = dkde.DynamicKDE(points, 1.0, method=method, seed=0)
    first = index_of(kde)
    kde.update(np.arange(500), points[:500] + 1)
    assert index_of(kde) is first
    assert first._refresh_step < 10
    check_indexes(kde)


@pytest.mark.parametrize("failing", [1, 2])
@pytest.mark.parametrize(("kind", "method"), [(index.Index, "cells"), (lattice.LatticeMethod, "grid")])
def test_a_rebuild_that_cannot_catch_up_builds_at_once(kind, method, failing, rng, monkeypatch):
    """A rebuild follows two kinds of change in turn: those that it has missed, and those that are new."""
    points = rng.standard_normal((6000, 2))
    kde = dkde.DynamicKDE(points, 1.0, eps=0.3, method=method, seed=0)
    old, follow, calls = index_of(kde), kind.follow, []

    def follow_or_fail(self, change):
        calls.extend([change] * (self is not old))
        return (self is old or len(calls) != failing) and follow(self, change)

    builds, build = [], type(old).build
    monkeypatch.setattr(kind, "build", lambda problem: builds.append(problem) or build(problem))
    monkeypatch.setattr(kind, "follow", follow_or_fail)
    monkeypatch.setattr(kind, "worn", property(lambda self: self is old))
    for id_ in range(1000):
        if index_of(kde) is old:
            kde.update([id_], points[id_ : id_ + 1] + 1)
    assert len(calls) >= failing
    assert len(builds) == 1
    assert index_of(kde) is not old
    check_indexes(kde)
    np.testing.assert_allclose(kde.query(points[:9]), naive.query(kde.points(), points[:9], 1.0), 0.3)


def start_rebuild(kde):
    """Replace points by themselves until a rebuild has begun."""
    points, ids = kde.points(), kde.ids
    for last in range(len(ids), 0, -20):
        if kde._density.planner._rebuild is None:
            kde.update(ids[last - 20 : last], points[last - 20 : last])
    assert kde._density.planner._rebuild is not None


def finish_rebuild(kde, old, change):
    """Repeat a change until the old method has been replaced."""
    for _ in range(2000):
        if index_of(kde) is old:
            change()
    assert index_of(kde) is not old


@pytest.mark.parametrize("method", ["cells", "auto"])
def test_a_rebuild_searches_its_index_only_once_that_has_caught_up(method, rng, monkeypatch):
    """Points are deleted at every step of the build, so the new index starts out with some that are gone."""
    points = rng.standard_normal((40_000, 4))
    kde = dkde.DynamicKDE(points, 1.0, weights=np.ones(len(points)), method=method, seed=0)
    old, cost, searched = index_of(kde), cells.CellsIndex.cost, []
    start_rebuild(kde)

    def checked_cost(self, batch):
        check_cells(self.state, kde._contents)
        searched.append(self)
        return cost(self, batch)

    monkeypatch.setattr(cells.CellsIndex, "cost", checked_cost)
    finish_rebuild(kde, old, lambda: kde.delete(kde.ids[:8]))
    assert searched
    assert old not in searched
    np.testing.assert_allclose(kde.query(points[-9:]), naive.query(kde.points(), points[-9:], 1.0), 0.1)


def test_a_search_of_an_index_that_is_out_of_step_raises(rng):
    """The tied rows lose their weight behind the index's back, so their priorities are far above every term."""
    points = np.zeros((20_000, 2))
    kde = dkde.DynamicKDE(points, 1.0, weights=np.ones(len(points)), method="cells", seed=0)
    kde._contents.store.log_weights[:] = -1e4
    with pytest.raises(RuntimeError, match="out of step"):
        kde.query(points[0])


def test_a_rebuild_catches_up_with_a_large_change_in_pieces(rng, monkeypatch):
    points = rng.standard_normal((6000, 4))
    kde = dkde.DynamicKDE(points, 1.0, eps=0.3, method="cells", seed=0)
    old, follow, sizes = index_of(kde), index.Index.follow, []
    monkeypatch.setattr(index, "_CHANGES_A_STEP", 300)  # so that many changes pile up while it is built
    start_rebuild(kde)

    def counted_follow(self, change):
        sizes.extend([len(change.slots)] * (self is not old))
        return follow(self, change)

    monkeypatch.setattr(index.Index, "follow", counted_follow)
    finish_rebuild(kde, old, lambda: kde.update(rng.choice(6000, 1500, replace=False), rng.standard_normal((1500, 4))))
    assert max(sizes) == 2000
    check_indexes(kde)


@pytest.mark.parametrize("method", ["cells", "lsh"])
def test_a_rebuild_starts_again_when_decay_rescales_the_weights(method, rng):
    points = rng.standard_normal((6000, 4))
    kde = dkde.DynamicKDE(points, 1.0, eps=0.9, delta=1e-7, method=method, seed=0)
    old = index_of(kde)
    start_rebuild(kde)
    first = kde._density.planner._rebuild
    kde.decay(2.0**-210)
    kde.insert(points[:50], weights=2.0**-210)
    assert kde._density.planner._rebuild not in (None, first)
    finish_rebuild(kde, old, lambda: kde.update(np.arange(100), points[:100]))
    check_indexes(kde)
    np.testing.assert_allclose(log_query(kde, points[:9]), sampled_by_definition(kde, points[:9]), rtol=0, atol=1e-4)


def test_a_rebuild_of_a_lattice_with_loose_points_builds_at_once(rng):
    kde = dkde.DynamicKDE(rng.standard_normal((3000, 2)), 1.0, method="grid")
    old, scattered = index_of(kde), rng.uniform(100, 1e5, (400, 2))
    for rows in np.split(scattered, 20):
        kde.insert(rows)
    assert index_of(kde) is not old
    assert index_of(kde).lattice.loose_total > 0
    queries = kde.points()[::100]
    np.testing.assert_allclose(kde.query(queries), naive.query(kde.points(), queries, 1.0), 1e-3)


def test_the_lattice_gives_zero_where_a_slack_allows_it(rng):
    method = index_of(dkde.DynamicKDE(rng.standard_normal((2000, 2)), 1.0, method="grid"))
    far = np.full(2, 100.0)
    assert np.isnan(method.answer_one(far))
    assert method.answer_one(far, log_slack=0.0) == -np.inf


def test_a_float32_scan_starts_again_in_float64_far_out(rng):
    points = rng.standard_normal((SMALL_SCAN, 3)).astype(np.float32)
    query = np.array([[3000.0, 0.0, 0.0]])
    answer = log_query(dkde.DynamicKDE(points, 1.0, method="scan"), query)
    np.testing.assert_allclose(answer, naive.log_query(points, query, 1.0), rtol=0, atol=1e-6)


def test_the_lattice_answers_under_the_floor_by_itself(rng):
    points, queries = rng.standard_normal((2000, 2)), np.linspace(0, 30, 40)[:, None] * np.ones(2)
    kde = dkde.DynamicKDE(points, 1.0, min_density=1e-3, method="grid")
    truth, answers = naive.query(points, queries, 1.0), kde.query(queries)
    assert (np.abs(answers - truth) <= 1e-3 * np.maximum(truth, 1e-3)).all()
    assert answers.all()
    assert kde._density.planner._backup is None


def test_points_that_find_no_room_in_the_lattice_still_count(rng):
    kde = dkde.DynamicKDE(rng.standard_normal((200, 2)), 1.0, method="grid")
    scattered = rng.uniform(100, 1e5, (60, 2))
    first = index_of(kde)
    kde.insert(scattered)
    assert index_of(kde) is first
    assert first.lattice.loose_total > 0
    np.testing.assert_allclose(kde.query(scattered), naive.query(kde.points(), scattered, 1.0), 1e-3)


def test_a_job_for_another_lattice_raises(rng):
    kde = dkde.DynamicKDE(rng.standard_normal((200, 2)), 1.0, method="grid")
    job = index_of(kde)._job
    job.lattice = job.lattice.replace(dims=3)
    with pytest.raises(RuntimeError, match="another number of axes"):
        update.spread_share(kde._contents.store, job)
