"""`ShardedKDE` on two worker processes."""

import os
import signal

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import dkde
import naive
from dkde.distributed import ShardedKDE, WorkerLostError


def start_cluster():
    return LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, worker_dashboard_address=None
    )


@pytest.fixture(scope="module")
def client():
    with start_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize("order", ["mixed", "sorted"])
@pytest.mark.parametrize(
    ("kernel", "min_density"), [("gaussian", 0), ("gaussian", 1e-3), ("linear", 0), ("linear", 1e-3)]
)
def test_the_total_is_one_estimator(client, order, kernel, min_density, rng):
    """Shards share the ranks, so with one seed the answers are those of one process, before and after updates."""
    points, weights = rng.standard_normal((40_000, 3)), rng.lognormal(size=40_000)
    points = points[points[:, 0].argsort()] if order == "sorted" else points
    queries = rng.standard_normal((120, 3)) * np.append(np.geomspace(0.1, 100, 119), 1e9)[:, None]
    options = {"kernel": kernel, "weights": weights, "min_density": min_density, "method": "cells", "seed": 3}
    local = dkde.DynamicKDE(points, 0.7, **options)
    with ShardedKDE(client, points, 0.7, **options) as kde:
        for estimator in kde, local:
            assert estimator.insert(points[:501] + 1, weights[:501])[-1] == 40_500
            estimator.update(np.arange(0, 40_500, 90), points[:450] - 1)
            estimator.delete(np.arange(1, 40_500, 70))
        assert len(kde) == len(local)
        np.testing.assert_array_equal(kde.points(), local.points())
        got, expected = kde.logpdf(queries), local.logpdf(queries)
        sampled = local.query(queries) > min_density / 900 * 1.2 if min_density else slice(None)
        np.testing.assert_allclose(got[sampled], expected[sampled], 1e-12, 1e-8)
        np.testing.assert_array_equal(np.isfinite(got), np.isfinite(expected))
        truth = naive.query(local.points(), queries, 0.7, kernel, local._snapshot().weights)
        assert np.mean(np.abs(kde.query(queries) - truth) <= 0.1 * np.maximum(truth, min_density) + 1e-300) >= 0.95
        assert kde.pdf(queries[0]) == pytest.approx(local.pdf(queries[0]))


@pytest.mark.parametrize("bandwidth", ["scott", "silverman", "cv", [[1, 0.3], [0.3, 2]]])
def test_dask_chunks_and_rules_over_the_whole_data(client, bandwidth, rng):
    points, weights = rng.standard_normal((1200, 2)) + np.linspace(0, 9, 1200)[:, None], rng.uniform(size=1200)
    local, here = dkde.DynamicKDE(points, bandwidth, weights=weights, eps=0), os.getpid()

    def only_on_workers(block):
        assert os.getpid() != here
        return block

    chunks = da.from_array(points, (250, 1)).map_blocks(only_on_workers, meta=np.empty((0, 0)))
    with ShardedKDE(client, chunks, bandwidth, weights=da.from_array(weights, 500), eps=0) as kde:
        np.testing.assert_allclose(kde.bandwidth, local.bandwidth)
        np.testing.assert_array_equal(kde.points(), points)
        np.testing.assert_allclose(kde.logpdf(points[:30]), local.logpdf(points[:30]), atol=1e-10)


def test_a_far_shard_does_little_work(client, rng):
    points = rng.standard_normal((60_000, 3)) + np.repeat([[0], [12]], 30_000, 0)
    with ShardedKDE(client, points, 0.5, seed=0) as kde:
        np.testing.assert_allclose(kde.query(points[:50]), naive.query(points, points[:50], 0.5), 0.12)
        assert kde._rows_read.min() < kde._rows_read.max() / 100


def test_empty_shards(client):
    with ShardedKDE(client, np.empty((0, 2)), 1.0) as kde:
        with pytest.raises(ValueError, match="no density"):
            kde.query([0, 0])
        assert kde.insert([0, 0]) == 0
        assert kde.query([0, 0]) == 1
        kde.insert([[3, 4]] * 3)
        kde.delete([0, 2])
        assert kde.query([[3, 4]]).tolist() == [1]
    with pytest.raises(ValueError, match="closed"):
        kde.query([0, 0])


def test_a_bad_batch_changes_no_shard(client, rng):
    points = rng.standard_normal((100, 2))
    with ShardedKDE(client, points, 1.0) as kde:
        for error, call in (
            (KeyError, lambda: kde.delete([0, 99, 100])),
            (KeyError, lambda: kde.update([0, 99, 100], np.ones((3, 2)))),
            (ValueError, lambda: kde.update([0, 99], [[0, 0], [1e300, 0]])),
            (ValueError, lambda: kde.insert([[0, 0], [1e300, 0]])),
            (ValueError, lambda: kde.insert([[0, 0], [1, 1]], [1, -1])),
            (ValueError, lambda: kde.query([1e300, 0])),
        ):
            with pytest.raises(error):
                call()
        assert kde.insert([1, 1]) == 100
        np.testing.assert_array_equal(kde.points()[:-1], points)
    points[70, 1] = np.nan
    with pytest.raises(ValueError, match=r"row 10.*from row 60"):
        ShardedKDE(client, da.from_array(points, (20, 2)), 1.0)


def test_a_killed_worker_is_reported_and_a_save_restores_on_other_workers(tmp_path, rng):
    points, path = rng.standard_normal((30_000, 2), np.float32), str(tmp_path / "kde.npz")
    with start_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        kde = ShardedKDE(client, points, 0.3, method="cells", seed=0)
        kde.delete([5, 29_999])
        answers = kde.query(points[:40])
        kde.save(path)
        os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
        for call in lambda: kde.query(points[:40]), lambda: kde.insert([0, 0]), lambda: kde.save(path):
            with pytest.raises(WorkerLostError, match=r"ShardedKDE.load\(client, .*kde.npz"):
                call()
        cluster.scale(3)
        client.wait_for_workers(3)
        with ShardedKDE.load(client, path) as restored:
            assert "workers=3" in repr(restored)
            np.testing.assert_allclose(restored.query(points[:40]), answers, 1e-6)
            assert restored.insert([0, 0]) == 30_000
    np.testing.assert_allclose(dkde.load(path).query(points[:40]), answers, 1e-6)
