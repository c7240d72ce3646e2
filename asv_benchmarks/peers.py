"""Run one library on one data set, and print a line of JSON for each of its settings. compare.py starts this."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmarks.datasets import FOLDER, load
from benchmarks.scans import NumpyScan

# The 95th-percentile relative error at which libraries are compared.
TARGET = 0.1
# Seconds that a slow library spends on queries, and the fewest that it answers.
_QUERY_BUDGET, _FEWEST = 2.0, 20


class Built(NamedTuple):
    query: Callable[[np.ndarray], np.ndarray]
    update: Callable[[int, np.ndarray], object] | None = None


Settings = Iterator[tuple[str, Callable[[], Built]]]


def with_dkde(points: np.ndarray, h: float, truth: np.ndarray, method: str = "auto") -> Settings:
    from benchmarks.common import warmed

    import dkde

    def build(eps: float) -> Built:
        kde = dkde.DynamicKDE(points, h, eps=eps, method=method, seed=0)
        kde.query(points[:16])
        return Built(kde.query, kde.update)

    for compiled in ("cells", "lsh", "scan") if method == "auto" else (method,):
        warmed(dkde.DynamicKDE(points[:40_000], h, method=compiled), points[:20])
    for eps in 0.1, 0.3, 0.2, 0.03:
        yield f"eps={eps}", lambda eps=eps: build(eps)


def _blas_scan(points: np.ndarray, h: float) -> Built:
    scan = NumpyScan(points, h)
    return Built(scan.query, scan.update)


def with_numpy(points: np.ndarray, h: float, truth: np.ndarray) -> Settings:
    yield "float32", lambda: _blas_scan(points, h)


def with_sampling(points: np.ndarray, h: float, truth: np.ndarray) -> Settings:
    size = 256  # the rows are in random order already
    while size < 2 * len(points):
        yield f"{min(size, len(points)):,} points", lambda size=size: _blas_scan(points[:size], h)
        size *= 2


def with_sklearn(points: np.ndarray, h: float, truth: np.ndarray) -> Settings:
    from sklearn.neighbors import KernelDensity

    def build(algorithm: str, rtol: float) -> Built:
        model = KernelDensity(bandwidth=h, algorithm=algorithm, rtol=rtol, leaf_size=200).fit(points)
        return Built(lambda q: np.exp(model.score_samples(q) + points.shape[1] / 2 * np.log(2 * np.pi * h * h)))

    for algorithm, rtol in ("kd_tree", 0.19), ("ball_tree", 0.19), ("kd_tree", 0.5):  # it errs by half of rtol
        yield f"{algorithm}, rtol={rtol}", lambda a=algorithm, r=rtol: build(a, r)


def with_scipy(points: np.ndarray, h: float, truth: np.ndarray) -> Settings:
    from scipy.stats import gaussian_kde

    class Spherical(gaussian_kde):
        def _compute_covariance(self) -> None:
            self.cho_cov, self.covariance = np.eye(self.d) * h, np.eye(self.d) * h * h

    def build() -> Built:
        kde = Spherical(points.T)
        return Built(lambda q: np.exp(kde.logpdf(q.T) + kde.d / 2 * np.log(2 * np.pi * h * h)))

    yield "exact", build


def with_keops(points: np.ndarray, h: float, truth: np.ndarray) -> Settings:
    from pykeops.numpy import Genred

    variables = [f"q = Vi({points.shape[1]})", f"x = Vj({points.shape[1]})"]
    reduce, unit = Genred("Exp(-SqDist(q, x))", variables, reduction_op="Sum", axis=1), np.float32(0.5**0.5 / h)
    reduce(points[:2], points[:2], backend="CPU")

    def build() -> Built:
        rows = points * unit
        return Built(
            lambda q: reduce(q * unit, rows, backend="CPU")[:, 0] / len(rows),
            lambda i, x: rows.__setitem__(i, x * unit),
        )

    yield "float32", build


def with_stag(points: np.ndarray, h: float, truth: np.ndarray) -> Settings:
    from stag.kde import CKNSGaussianKDE
    from stag.utility import DenseMat

    def build(copies: int, tables: float) -> Built:
        data, least = DenseMat(points), max(float(np.quantile(truth, 0.05)), 1 / len(points))  # told the densities
        kde = CKNSGaussianKDE(data, 0.5 / h**2, min_mu=least, k1=copies, k2_constant=tables)
        return Built(lambda q, data=data: np.asarray(kde.query(DenseMat(q))).ravel())

    for copies, tables in (1, 1.0), (4, 2.0), (16, 3.0), (64, 3.0), (256, 5.0):
        yield f"k1={copies}, k2={tables:g}", lambda c=copies, t=tables: build(c, t)


PEERS = {
    "dkde": with_dkde,
    "NumPy scan": with_numpy,
    "random sampling": with_sampling,
    "scikit-learn": with_sklearn,
    "SciPy": with_scipy,
    "KeOps": with_keops,
    "STAG": with_stag,
    'dkde, "sample"': partial(with_dkde, method="sample"),
}


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _peak_megabytes() -> float:
    """Return this process's peak resident memory since the last call. Linux only."""
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    Path("/proc/self/clear_refs").write_text("5")
    return peak / 1000


def main(peer: str, name: str) -> None:
    (points, queries, h), truth = load(name), np.load(FOLDER / f"{name}.truth.npy")
    for setting, build in PEERS[peer](points, h, truth):
        built, build_seconds = _timed(build)
        answers, seconds = _timed(lambda built=built: built.query(queries[:_FEWEST]))
        if (count := min(int(_QUERY_BUDGET / seconds * _FEWEST), len(queries))) > 2 * _FEWEST:
            answers, seconds = _timed(lambda built=built, count=count: built.query(queries[:count]))
        if seconds < _QUERY_BUDGET / 4:
            seconds = min(seconds, _timed(lambda built=built, count=count: built.query(queries[:count]))[1])
        errors, update = np.abs(answers - truth[: len(answers)]) / np.maximum(truth[: len(answers)], 1e-300), None
        if built.update:
            built.update(0, points[0])  # which may load code
            update = _timed(lambda built=built: list(map(built.update, range(200), points[:200])))[1] / 200 * 1e6
        figures = {"mean": errors.mean(), "p95": np.quantile(errors, 0.95), "worst": errors.max(), "update": update}
        del built
        figures |= {"build": build_seconds, "query": seconds / len(answers) * 1e6, "memory": _peak_megabytes()}
        print("\n" + json.dumps({"data": name, "peer": peer, "setting": setting, **figures}), flush=True)
        if peer in ("random sampling", "STAG") and figures["p95"] <= TARGET:
            return  # their later settings only cost more


if __name__ == "__main__":
    main(*sys.argv[1:])
