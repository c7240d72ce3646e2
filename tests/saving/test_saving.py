"""Files, pickles and copies."""

import copy
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dkde
import naive

VERSION_1 = Path(__file__).parents[1] / "data" / "version_1.npz"


def through_file(kde, folder):
    kde.save(folder / "model.kde")
    assert os.listdir(folder) == ["model.kde"]
    return dkde.load(folder / "model.kde")


@pytest.mark.parametrize(
    "clone", [through_file, lambda k, _: pickle.loads(pickle.dumps(k)), lambda k, _: copy.deepcopy(k)]
)
@pytest.mark.parametrize("method", ["auto", "cells", "lsh", "scan", "sample"])
def test_round_trip(clone, method, tmp_path, rng):
    points, queries = rng.standard_normal((41_000, 3), np.float32), rng.standard_normal((40, 3))
    kde = dkde.DynamicKDE(
        points[:40_000], weights=rng.uniform(size=40_000), method=method, window=40_000, bandwidth=1.0
    )
    kde.query(queries)
    kde.insert(points[40_000:])
    kde.delete(kde.ids[-500::2])
    other = clone(kde, tmp_path)
    for _ in range(2):
        assert repr(other) == repr(kde)
        np.testing.assert_array_equal(other.ids, kde.ids)
        np.testing.assert_array_equal(other.points(), kde.points(), strict=True)
        np.testing.assert_allclose(other.query(queries), kde.query(queries), 5e-3 if method == "lsh" else 1e-5)
        np.testing.assert_array_equal(other.insert(queries), kde.insert(queries))


def test_callable_kernels_column_names_and_empty_sets_survive(tmp_path):
    frame = pd.DataFrame({"a": [0.0, 1.0], 7: [2.0, 4.0], ("b", 1): [0.0, 0.0]})
    kde = dkde.DynamicKDE(frame, np.eye(3) + 0.5, kernel=lambda t: np.exp(-(t**3)))
    np.testing.assert_allclose(through_file(kde, tmp_path).pdf(frame.iloc[:, ::-1]), kde.pdf(frame))
    kde.delete([0, 1])
    assert through_file(kde, tmp_path).insert([0, 0, 0]) == 2


def test_a_large_file_is_mapped_and_still_checked(tmp_path, rng):
    kde = dkde.DynamicKDE(rng.standard_normal((30_000, 101)), 1.0)
    np.testing.assert_array_equal(through_file(kde, tmp_path).points(), kde.points())
    with open(tmp_path / "model.kde", "r+b") as file:
        file.seek(20_000_000)
        file.write(b"\1\2\3")
    with pytest.raises(ValueError, match="damaged"):
        dkde.load(tmp_path / "model.kde")


def test_a_version_1_file_opens():
    """It holds sin(0), sin(1), ... as 3,000 points, with weights 1, 2, 3, 1, ..., after id 5 was deleted."""
    kde, kept = dkde.load(VERSION_1), np.arange(3000) != 5
    points, weights = np.sin(np.arange(6000.0)).reshape(-1, 2).astype(np.float32)[kept], (1 + np.arange(3000) % 3)[kept]
    np.testing.assert_allclose(kde.points(), points, atol=1e-7)
    assert (kde.kernel, kde.eps, kde.window, kde.bandwidth.tolist()) == ("callable", 0.3, 5000, [0.5, 0.75])
    assert kde.query([0.25, 0.5]) == pytest.approx(0.3267989537309459, rel=1e-9)  # as answered when it was saved
    truth = naive.query(points, [[0.25, 0.5]], kde.bandwidth, lambda t: np.where(t < 1, 1.0, 0.25 * (t < 2)), weights)
    assert kde.set_params(eps=0).query([0.25, 0.5]) == pytest.approx(truth[0], rel=1e-9)
    assert kde.insert([0, 0]) == 3000


def rewritten(path, header=None, **arrays):
    members = dict(np.load(VERSION_1))
    members["header"] = np.frombuffer(
        json.dumps(json.loads(members["header"].tobytes()) | (header or {})).encode(), np.uint8
    )
    members |= {name: change(members[name]) for name, change in arrays.items()}
    np.savez(path, **{name: array for name, array in members.items() if array is not None})
    return path


def test_byte_order_does_not_matter(tmp_path):
    swapped = dict.fromkeys(
        ("points", "ids", "weights", "kernel_pieces"), lambda a: a.astype(a.dtype.newbyteorder(">"))
    )
    assert dkde.load(rewritten(tmp_path / "a.npz", **swapped)).query([0, 0]) == dkde.load(VERSION_1).query([0, 0])


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"header": {"version": 5}}, "newer"),
        ({"header": {"format": "other"}}, "not a dkde file"),
        *(
            ({"header": {name: value}}, "damaged")
            for name, value in [
                ("version", "1"), ("next_id", 10), ("next_id", 2**63), ("window", 3), ("eps", 7), ("key", 0),
                ("kernel", "x"), ("estimator", "os.system"), ("columns", ["a", "b", "c"]),
                ("choices", {"batch": "x"}),
            ]
        ),
        *(({name: change}, "damaged") for name in ("points", "ids", "weights", "kernel_knots", "kernel_pieces")
          for change in (lambda a: None, lambda a: a[:-1], lambda a: a * np.nan, lambda a: a.astype(object))),
        *(({name: np.negative}, "damaged")
          for name in ("ids", "weights", "bandwidth", "kernel_knots", "kernel_pieces")),
    ],
)  # fmt: skip
def test_wrong_content_is_refused(changes, word, tmp_path):
    with pytest.raises(ValueError, match=word):
        dkde.load(rewritten(tmp_path / "a.npz", **changes))


def test_wrong_files_are_told_apart(tmp_path):
    whole, foreign, huge = VERSION_1.read_bytes(), io.BytesIO(), io.BytesIO()
    np.savez(foreign, points=np.ones(3))
    with zipfile.ZipFile(huge, "w") as archive, archive.open("header.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "|u1", "fortran_order": False, "shape": (10**14,)})
    for content, word in (
        *((whole[:length], "truncated") for length in (0, 2, 100, len(whole) - 1)),
        (whole[:9000] + b"xx" + whole[9002:], "damaged"),
        (huge.getvalue(), "damaged"),
        (foreign.getvalue(), "not a dkde file"),
        (pickle.dumps([1]), "not a dkde file. It may be a pickle"),
    ):
        (tmp_path / "a").write_bytes(content)
        with pytest.raises(ValueError, match=word):
            dkde.load(tmp_path / "a")


def test_fuzzed_files_are_refused_or_work(tmp_path, rng):
    """Half of the changes are made inside the archive, so that its checksums do not catch them first."""
    whole, outcomes = VERSION_1.read_bytes(), set()
    with zipfile.ZipFile(VERSION_1) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def damage(content):
        content = bytearray(content)
        for _ in range(rng.integers(1, 4)):
            content[rng.integers(-min(500, len(content)), min(500, len(content)))] = rng.integers(256)
        return bytes(content)

    for trial in range(600):
        (tmp_path / "a").write_bytes(damage(whole))
        if trial % 2:
            with zipfile.ZipFile(tmp_path / "a", "w") as archive:
                victim = rng.choice(list(members))
                for name, content in members.items():
                    archive.writestr(name, damage(content) if name == victim else content)
        try:
            assert 0 <= dkde.load(tmp_path / "a").query([0, 0]) <= 1
            outcomes.add("works")
        except ValueError:
            outcomes.add("refused")
    assert outcomes == {"works", "refused"}


def test_a_process_killed_while_saving_leaves_the_earlier_file(tmp_path):
    script = """if True:
        import os, signal, sys, numpy as np, dkde
        def die_halfway(file, **members):
            file.write(b"PK half of a file"), file.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        np.savez = die_halfway
        dkde.DynamicKDE([0.0], 1.0).save(sys.argv[1])
    """
    dkde.DynamicKDE([1.0, 2.0], 1.0).save(tmp_path / "kde")
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "kde"]).returncode == -9
    assert len(dkde.load(tmp_path / "kde")) == 2
