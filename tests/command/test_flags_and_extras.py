"""The flags and their short forms, and optional packages that are absent or broken."""

import io
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import dkde
from commands import run
from dkde.__main__ import main
from dkde._command import flags
from dkde._files import delimited
from dkde._options.extras import needing_extra

RELEASED_FLAGS = [
    "--help", "--version", "--columns", "--plot", "--outliers", "--scores", "--bandwidth", "--kernel", "--eps",
    "--method", "--weights", "--bounds", "--periodic", "--log-scale", "--size", "--separator", "--header", "--encoding",
    "--warmup", "--hue", "--smoothing", "--sheet",
]  # fmt: skip
# Later releases kept these from earlier ones.
OLDER = {"--b": "--bandwidth", "--p": "--plot", "--e": "--eps", "--h": "--help", "--he": "--help", "--w": "--weights"}


@pytest.mark.parametrize("flag", RELEASED_FLAGS)
def test_a_shortened_flag_keeps_its_meaning_whatever_flags_are_added(flag, capsys):
    prefixes = [flag[:end] for end in range(3, len(flag))]
    unique = [short for short in prefixes if sum(other.startswith(short) for other in RELEASED_FLAGS) == 1]
    parser = flags.new_parser("1")
    parser.add_argument(flag[:-1] + "_rival")
    value = {"--kernel": "gaussian", "--method": "scan"}.get(flag, "1")

    def outcome(*arguments):
        try:
            return vars(parser.parse_args(flags.with_full_flags(list(arguments))))
        except SystemExit as stop:
            return stop.code, capsys.readouterr()

    for short in unique + [short for short in OLDER if OLDER[short] == flag]:
        assert outcome(short, value) == outcome(flag, value)
        assert outcome(f"{short}={value}") == outcome(f"{flag}={value}")


def test_weights_domains_and_shortened_flags(tmp_path, capsys, rng):
    frame = pd.DataFrame(np.abs(rng.normal(0, 50, (40, 3)).round(2)) + 1, columns=["a", "b", "w"])
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    domain = ["--bounds", "a=0:,b=-180:180", "--periodic", "b", "--log-scale", "a", "--weights", "w"]
    main([str(path), "--sc", str(tmp_path / "o.csv"), "--b=9", "--e", "0", "--p", str(tmp_path / "p.png"), *domain])
    kde = dkde.DynamicKDE(
        frame[["a", "b"]], 9, weights=frame.w, bounds=[(0, None), (-180, 180)], periodic="b", log_scale="a"
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "o.csv").log_density, kde.leave_one_out(), 1e-6)
    for arguments, status, said in (
        (["--h"], 0, "usage"),
        (["--bounds", "a=1"], 2, "low:high"),
        (["--periodic", "z"], 2, "'z'"),
    ):
        with pytest.raises(SystemExit) as stop, mock.patch("sys.stdin", io.StringIO()):
            main([str(path), *arguments])
        assert (stop.value.code, said in "".join(capsys.readouterr())) == (status, True)


@pytest.fixture
def broken(tmp_path, monkeypatch):
    """Return a function that installs a package whose import runs some code."""

    def install(package, code):
        (tmp_path / package).mkdir()
        (tmp_path / package / "__init__.py").write_text(code)
        monkeypatch.syspath_prepend(tmp_path)
        for name in [name for name in sys.modules if name.partition(".")[0] == package]:
            monkeypatch.delitem(sys.modules, name)

    return install


@pytest.mark.parametrize(
    ("code", "cause"), [("raise ImportError('needs NumPy 2')", "needs NumPy 2"), ("import pyarrow.lib", "pyarrow.lib")]
)
def test_a_broken_arrow_gives_its_own_error_or_is_done_without(code, cause, broken, tmp_path, monkeypatch):
    broken("pyarrow", code)
    (tmp_path / "t.parquet").write_bytes(b"PAR1")
    warned = run(tmp_path / "t.parquet", "--scores").warned
    assert cause in warned and "pip install" not in warned
    monkeypatch.setattr(delimited, "_LARGE", 0)
    (tmp_path / "t.csv").write_text("x\n1.5\n2\n4\n")
    assert len(run(tmp_path / "t.csv", "--scores").rows) == 3


def test_a_broken_progress_bar_is_done_without(broken, tmp_path, monkeypatch):
    broken("tqdm", "raise ImportError('broken')")
    monkeypatch.setattr("dkde.__main__._LONG", 0)
    (tmp_path / "t.csv").write_text("x\n1.5\n2\n4\n")
    assert [len(run(tmp_path / "t.csv", output).rows) for output in ("--scores", "--outliers")] == [3, 3]


def test_an_absent_package_names_the_extra():
    with pytest.raises(ImportError, match=r"'absent_one'.*pip install dkde\[plot\]"), needing_extra("plot", "plot"):
        import absent_one.part  # noqa: F401
