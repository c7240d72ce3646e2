"""Seven data sets, each with a Gaussian bandwidth. They are built once and kept as float32 in a cache folder.

Sources:

- shuttle: Statlog (Shuttle), NASA via the UCI Machine Learning Repository, as shipped in the R package mlbench.
- flights: New York departures of 2013, US Bureau of Transportation Statistics, as shipped in nycflights13.
- fashion: Fashion-MNIST, by Xiao, Rasul and Vollgraf of Zalando Research.
- patches, daisy: 5 by 5 colour patches and DAISY descriptors of six sample photographs from scikit-image.
- words: the token embeddings of paraphrase-multilingual-MiniLM-L12-v2, by Reimers and Gurevych.
- clusters: generated.

shuttle and fashion are unpacked from Debian packages, so they need `apt-get` with its package lists fetched.
"""

from __future__ import annotations

import gzip
import importlib.util
import os
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

FOLDER = Path(os.environ.get("DKDE_BENCH_CACHE", Path.home() / ".cache" / "dkde-benchmarks"))
BANDWIDTHS = {
    "shuttle": 2.8,
    "flights": 0.36,
    "fashion": 2.0,
    "patches": 0.135,
    "daisy": 1.1,
    "clusters": 1.33,
    "words": 0.31,
}
_HELD_OUT, _MOST_POINTS = 1000, 1_000_000


class Workload(NamedTuple):
    points: np.ndarray
    queries: np.ndarray
    bandwidth: float


@contextmanager
def _debian(package: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["apt-get", "-qq", "download", package], cwd=folder, check=True)
        subprocess.run(["dpkg-deb", "--extract", *Path(folder).iterdir(), folder], check=True)
        yield Path(folder)


def _shipped(package: str) -> Path:
    spec = importlib.util.find_spec(package)
    if spec is None:
        raise ImportError(f"{package} is missing; install dkde[bench]")
    return Path(spec.submodule_search_locations[0], "data")


def _photographs() -> Iterator[np.ndarray]:
    from skimage.io import imread

    for name in "astronaut.png", "coffee.png", "chelsea.png", "rocket.jpg", "motorcycle_left.png", "ihc.png":
        yield imread(_shipped("skimage") / name)[:, :, :3].astype(np.float32) / 255


def _shuttle() -> np.ndarray:
    from rdata import read_rda

    with _debian("r-cran-mlbench") as root, warnings.catch_warnings(action="ignore"):
        return read_rda(next(root.glob("**/Shuttle.rda")))["Shuttle"].drop(columns="Class").to_numpy()


def _flights() -> np.ndarray:
    from pandas import read_csv

    names = "month day dep_time dep_delay arr_time arr_delay air_time distance"
    table = read_csv(_shipped("nycflights13") / "flights.csv.zip", usecols=names.split()).dropna()
    return ((table - table.mean()) / table.std(ddof=0)).to_numpy()


def _fashion() -> np.ndarray:
    with _debian("dataset-fashion-mnist") as root:
        paths = sorted(root.glob("**/*images-idx3-ubyte.gz"), reverse=True)
        pixels = b"".join(gzip.decompress(path.read_bytes())[16:] for path in paths)
    return np.frombuffer(pixels, np.uint8).reshape(-1, 28 * 28).astype(np.float32) / 255


def _patches() -> np.ndarray:
    from skimage.util import view_as_windows

    return np.concatenate([view_as_windows(image, (5, 5, 3)).reshape(-1, 75) for image in _photographs()])


def _daisy() -> np.ndarray:
    from skimage.feature import daisy

    grids = (daisy(image.mean(-1), 1, 12, 2, 6) for image in _photographs())
    return np.concatenate([(grid * grid.shape[-1]).reshape(-1, grid.shape[-1]) for grid in grids], dtype=np.float32)


def _words() -> np.ndarray:
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    path = hf_hub_download("sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2", "model.safetensors")
    vectors = load_file(path)["embeddings.word_embeddings.weight"]
    return vectors / np.sqrt(np.square(vectors).sum(1))[:, None]


def clusters(count: int = _MOST_POINTS + _HELD_OUT) -> np.ndarray:
    """Return groups of about 50 points in 128 dimensions, each far tighter than the gaps between them."""
    rng = np.random.default_rng(1)
    points = rng.standard_normal((count // 50, 128), np.float32)[rng.integers(count // 50, size=count)]
    points += np.float32(0.15) * rng.standard_normal(points.shape, np.float32)
    return points


def mixture(count: int, dims: int) -> np.ndarray:
    """Return a mixture of twenty Gaussians whose spread falls off along the axes."""
    rng = np.random.default_rng(2)
    points = 2 * rng.standard_normal((20, dims), np.float32)[rng.integers(20, size=count)]
    points += rng.standard_normal(points.shape, np.float32)
    return points * (0.8 ** np.arange(dims, dtype=np.float32))


_MAKERS = dict(zip(BANDWIDTHS, (_shuttle, _flights, _fashion, _patches, _daisy, clusters, _words), strict=True))


def load(name: str) -> Workload:
    """Return up to a million points and 1,000 other rows as queries."""
    path = FOLDER / f"{name}.npy"
    if not path.exists():
        rows = _MAKERS[name]()
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(
            path, rows[np.random.default_rng(0).permutation(len(rows))[: _MOST_POINTS + _HELD_OUT]].astype(np.float32)
        )
    rows = np.load(path)
    return Workload(rows[_HELD_OUT:], rows[:_HELD_OUT], BANDWIDTHS[name])
