"""Measure the main prices of ``dkde/_methods/costs.py`` again: ``python costs.py``. It takes about ten seconds.

Each price has a job that it dominates. The job runs on one core, and the stored price is scaled by the job's time over
the time that the prices predict for it. Only the ratios between prices matter, so look for a row whose ratio is far
from the others'.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import NamedTuple

import numba
import numpy as np
from benchmarks.common import seconds

import dkde
from dkde._methods import costs
from dkde._methods.small_jobs import budget
from dkde._options.bandwidth import resolve
from dkde._options.kernels import NamedKernel
from dkde._summaries.bins import by_bins
from dkde._summaries.passes import Axis
from dkde._summaries.source import Part
from dkde._summaries.stamps import by_stamps

RNG = np.random.default_rng(0)


class Job(NamedTuple):
    """Some work that one price dominates."""

    name: str
    stored: float  # the price
    predicted: float  # nanoseconds for all of the work
    run: Callable[[], object]


def query_jobs() -> Iterator[Job]:
    """Yield the jobs for scans and the index, on 100,000 points of 8 columns."""
    count, dims = 100_000, 8
    points, queries = RNG.standard_normal((count, dims)), RNG.standard_normal((256, dims))
    store, kernel = SimpleNamespace(dims=dims, used=0), NamedKernel("gaussian").compile(1.0)

    exact = dkde.DynamicKDE(points, 0.5, method="scan", eps=0)
    price = costs.scan_point(store, kernel, False, None)
    yield Job("scan_point, one query", price, price * count, lambda: exact.logpdf(queries[0]))
    price = costs.scan_point(store, kernel, True, None)
    yield Job("scan_point, a batch", price, price * count * len(queries), lambda: exact.logpdf(queries))

    def build() -> dkde.DynamicKDE:
        kde = dkde.DynamicKDE(points, 2.0, method="cells", eps=0.03, seed=0)
        kde.logpdf(queries[0])
        return kde

    price = costs.build_point(store)
    yield Job("build_point", price, costs.SURVEY + price * count, build)

    # Under so wide a kernel, a search spends most of its time on the rows that it samples.
    index = build()
    rows = sum(index.explain(query).kernel_evaluations for query in queries[:32])
    price = costs.row(store, kernel, False)
    yield Job("row", price, 32 * costs.SEARCH + price * rows, lambda: [index.logpdf(query) for query in queries[:32]])


def grid_job(name: str, kernel: str | None, count: int, sizes: list[int], bandwidth: float) -> Job:
    """Return a pass over points in the unit cube, by stamps with a kernel, and otherwise by bins."""
    part = Part(RNG.random((count, len(sizes))), None, float(count), 1.0, resolve(bandwidth, len(sizes)))
    axes = [Axis(np.linspace(0, 1, size), None, size) for size in sizes]
    way = by_stamps(part, NamedKernel(kernel), axes, 1e-6) if kernel else by_bins(part, axes, 6e-4, 1e-6)
    return Job(name, getattr(costs, name), way.cost, way.run)


def grid_jobs() -> Iterator[Job]:
    """Yield the jobs for grids."""
    yield grid_job("BIN_SHARE", None, 1_000_000, [64, 64], 0.05)
    yield grid_job("BIN_NODE", None, 100, [256, 256], 0.005)
    yield grid_job("STAMP_ROW", "epanechnikov", 100_000, [512, 16], 0.04)
    yield grid_job("STAMP_POLYNOMIAL", "epanechnikov", 10_000, [64, 512], 0.15)
    yield grid_job("STAMP_NODE", "cosine", 10_000, [64, 512], 0.15)
    yield grid_job("STAMP_PRODUCT", "gaussian", 10_000, [64, 64, 64], 0.02)
    yield grid_job("STAMP_GROUPED", "gaussian", 1_000_000, [48, 48, 48], 0.03)
    yield grid_job("RUNNING_SPAN", "epanechnikov", 10_000, [128, 2048], 0.2)
    yield grid_job("RUNNING_POINT", "epanechnikov", 1_000_000, [2048], 0.2)


def main() -> None:
    numba.set_num_threads(1)
    budget.values_left = 0  # so that no job counts as small
    print(f"{'nanoseconds':24}{'stored':>10}{'measured':>10}{'ratio':>8}")
    for jobs in query_jobs(), grid_jobs():
        for job in jobs:
            job.run()  # which compiles or loads the routines
            ratio = seconds(job.run, 5) * 1e9 / job.predicted
            print(f"{job.name:24}{job.stored:10.3g}{job.stored * ratio:10.3g}{ratio:8.2f}", flush=True)


if __name__ == "__main__":
    main()
