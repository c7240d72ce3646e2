import os

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

from dkde._api.handles import Handles
from dkde._engine import buffers
from dkde._methods import costs

# Test processes share the cores, so idle threads must not spin. OpenBLAS reads this in the workers that pytest starts.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A failure is not shrunk: with the state machines that takes minutes.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name == "dkde._warmup.warmup":  # its example compiles everything
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def shrink_buffers(monkeypatch):
    """Return a function after which new searches have the least room, so that every buffer fills at once."""

    def shrink():
        least = {"LISTED_PER_QUOTA": 1, "LISTED_SPARE": 2, "LISTED_EXACT": 1, "PASSES": 2}
        least |= {"OFFERS": 1, "HELD_VALUES": 1, "PAIRINGS": 1, "QUEUE": 3}
        assert least.keys() == {name for name in vars(buffers) if name.isupper()}
        for name, size in least.items():
            monkeypatch.setattr(buffers, name, size)
        monkeypatch.setattr(costs, "PER_CALL", 2e4)  # a batch pauses after nearly every group

    return shrink


@pytest.fixture
def visits(monkeypatch):
    """Return a list that gets the job of each call of `dkde.jit` which goes to Python."""
    jobs = []
    serve = Handles._serve_and_open

    def counted(self, estimator, handle, is_changing, job, *arguments):
        jobs.append(job)
        return serve(self, estimator, handle, is_changing, job, *arguments)

    monkeypatch.setattr(Handles, "_serve_and_open", counted)
    return jobs


@pytest.fixture(autouse=True)
def compiled_scans(monkeypatch):
    """Keep small estimators on the compiled routines, which most tests are about. `test_small_jobs.py` undoes this."""
    monkeypatch.setattr("dkde._methods.small_jobs.budget.values_left", 0)
