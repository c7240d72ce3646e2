import os

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

# Test processes share the cores, so idle OpenMP threads must sleep rather than spin.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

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


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def compiled_scans(monkeypatch):
    """Keep small estimators on the compiled routines, which most tests are about. `test_small_jobs.py` undoes this."""
    monkeypatch.setattr("dkde._methods.plain.PlainScanner.values_left", 0)
