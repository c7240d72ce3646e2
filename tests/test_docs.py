"""The README and the manual: their examples run, their links lead somewhere, and the reference is complete."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import dkde
from helpers import run_python

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
EXAMPLES = {name: re.findall(r"^```python\n(.*?)^```", text, re.M | re.S) for name, text in TEXTS.items()}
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


def test_the_reference_has_every_public_name():
    names = [*dkde.__all__, *dir(dkde.RobustKDE), *dir(dkde.AdaptiveKDE), *dkde.Explanation._fields]
    assert not [name for name in names if name[0] != "_" and not re.search(rf"[`.]{name}\b", TEXTS["api.md"])]
