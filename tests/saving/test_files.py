"""Where a save goes, and what a failed one leaves."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

import dkde
from helpers import run_python

KDE = dkde.DynamicKDE([0.0, 1.0, 2.0], 1.0)


def test_the_file_and_then_its_folder_reach_the_disk(tmp_path, monkeypatch):
    events, sync, rename = [], os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda file: events.append(stat.S_IFMT(os.fstat(file).st_mode)) or sync(file))
    monkeypatch.setattr(os, "replace", lambda *paths: events.append("rename") or rename(*paths))
    KDE.save(tmp_path / "kde")
    assert events == [stat.S_IFREG, "rename", stat.S_IFDIR]


def test_a_pipe_is_written_through(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader, ThreadPoolExecutor(1) as pool:
        pool.submit(KDE.save, pipe).result(60)  # the file fits in the pipe's buffer
        (tmp_path / "copy").write_bytes(reader.read())
    assert pipe.is_fifo()
    assert len(dkde.load(tmp_path / "copy")) == 3


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() != 0, reason="only root can make another user's file")
@pytest.mark.parametrize("may_give_away", [True, False])
def test_another_users_file_keeps_its_owner(may_give_away, tmp_path, monkeypatch):
    (path := tmp_path / "kde").write_bytes(b"x" * 100_000)
    os.chown(path, 1234, 1235)
    path.chmod(0o666)
    if not may_give_away:
        monkeypatch.delattr(os, "chown")
    KDE.save(path)
    assert (path.stat().st_uid, path.stat().st_gid, stat.S_IMODE(path.stat().st_mode)) == (1234, 1235, 0o666)
    assert (len(dkde.load(path)), os.listdir(tmp_path)) == (3, ["kde"])


def test_a_save_with_no_room_leaves_the_earlier_file(tmp_path):
    script = """
        import resource, sys, numpy as np, dkde
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        try:
            dkde.DynamicKDE(np.zeros(100_000), 1.0).save(sys.argv[1])
        except OSError as error:
            print(error.filename)
    """
    KDE.save(path := tmp_path / "kde")
    assert run_python(script, path) == f"{path}\n"
    assert (len(dkde.load(path)), os.listdir(tmp_path)) == (3, ["kde"])
