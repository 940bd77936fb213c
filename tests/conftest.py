import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run in parallel, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")

LOGS = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def logs():
    """The folder of measured logs, which may not be redistributed with the project."""
    if not LOGS.is_dir():
        pytest.skip("the measured logs are not beside this checkout")
    return LOGS
