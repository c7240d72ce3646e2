"""The README and the manual: their examples run, their links lead somewhere, and the reference is complete."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import dkde
import dkde.distributed
from data import freeze
from helpers import run_python

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
EXAMPLES = {name: re.findall(r"^```python\n(.*?)^```", text, re.M | re.S) for name, text in TEXTS.items()}
# The shell commands of dkde's own, whether they stand in a sentence or on a line of their own.
COMMANDS = sorted(set(re.findall(r"(?:`|^    |&& )((?:dkde |python -m dkde)[^`\n]*)", "\n".join(TEXTS.values()), re.M)))
# Lists the routines that a script has used, with signatures that `warmup` does not compile.
NOT_WARMED = """
import dkde._warmup
warmed = set(dkde._warmup.all_jobs())
used = {(routine, signature) for routine, _ in warmed for signature in routine.signatures}
print("not warmed:", used - warmed)
"""
# Lists dkde's functions that a script compiles, and does not find in a cache.
WATCH_COMPILES = """
import atexit
from numba.core import event
compiles = event.RecordingListener()
event.register("numba:compile", compiles)
functions = (started.data["dispatcher"].py_func for _, started in compiles.buffer)
atexit.register(lambda: print("compiled:", [one.__name__ for one in functions if one.__module__.startswith("dkde")]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's examples build on each other, so they run as one script."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert run_python("\n".join([*EXAMPLES[page], NOT_WARMED])).endswith("not warmed: set()\n")
    assert {path.name for path in tmp_path.glob("*.png")} == set(re.findall(r"pictures/(\w+\.png)", TEXTS[page]))


@pytest.mark.slow
@pytest.mark.parametrize("command", [command for command in COMMANDS if "--warmup" not in command])  # see below
def test_commands_run(command, tmp_path, rng):
    table = pd.DataFrame(rng.standard_normal((500, 2)), columns=["x", "y"]).assign(group=["a", "b"] * 250)
    table.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "script.py").write_text("from scipy import stats; print(stats.gaussian_kde([0.0, 1.0, 3.0])(1.0))")
    words = shlex.split(command.removeprefix("python -m "))
    done = subprocess.run([sys.executable, "-m", *words], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout
    assert all((tmp_path / word).exists() for word in words if word.endswith((".png", ".csv")))


@pytest.mark.slow
def test_after_a_warmup_nothing_is_compiled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    done = subprocess.run([sys.executable, "-m", "dkde", "--warmup"], capture_output=True, text=True, check=True)
    assert re.search(r"\[#+\] (\d+)/\1\n$", done.stderr)
    assert not done.stdout
    loops = [block for block in EXAMPLES["guide.md"] if "dkde.jit" in block]
    assert any("jit.insert" in block for block in loops)
    assert run_python("\n".join([WATCH_COMPILES, *EXAMPLES["README.md"], *loops])).endswith("compiled: []\n")
    unusual = "import dkde, numpy; dkde.jit.query(dkde.DynamicKDE([0.0], 1.0).handle(), numpy.ones(1, 'i1'))"
    assert "'query'" in run_python(WATCH_COMPILES + unusual, NUMBA_CACHE_DIR=str(tmp_path))  # so the watch can see one


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", TEXTS[page]):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES)
def test_the_files_that_a_page_names_exist(page):
    folders = ROOT, ROOT / "dkde", ROOT / "dkde" / "_engine", ROOT / "asv_benchmarks"
    for name in re.findall(r"`(?:python )?([\w./]+(?:\.py|/))[` ]", TEXTS[page]):
        assert any((folder / name).exists() for folder in folders), name


def test_each_section_of_figures_names_a_benchmark_that_exists():
    code = "".join(path.read_text("utf-8") for path in (ROOT / "asv_benchmarks" / "benchmarks").glob("*.py"))
    for section in re.split(r"^#+ ", TEXTS["performance.md"], flags=re.M)[2:]:
        names = re.findall(r"`--bench (\w+)`", section)
        assert all(f"class {name}:" in code for name in names), names
        if re.search(r"\d", section):
            assert names or re.search(r"python \w+\.py", section), section[:40]


@pytest.mark.slow
def test_the_site_describes_every_public_name_and_inherited_method(tmp_path):
    pytest.importorskip("mkdocstrings")
    build = [sys.executable, "-m", "mkdocs", "build", "-q", "-f", ROOT / ".ci" / "mkdocs.yml", "--site-dir", tmp_path]
    subprocess.run(build, check=True)
    page = (tmp_path / "reference.html").read_text("utf-8")
    headings = set(re.findall(r'id="(dkde[\w.]*)"', page))
    attributes = set(re.findall(r'<td><code><span title="(dkde[\w.]*)"', page))  # each class has a table of them
    names = {name for name in freeze.surface() if name.startswith("dkde")}
    assert "dkde.RobustKDE.logpdf" in names
    assert not names - headings - attributes


def test_the_list_of_names_is_complete():
    names = [*dkde.__all__, *dir(dkde.RobustKDE), *dir(dkde.AdaptiveKDE), *dkde.Explanation._fields]
    assert not [name for name in names if name[0] != "_" and not re.search(rf"[`.]{name}\b", TEXTS["api.md"])]
