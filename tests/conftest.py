import gc
import os
from pathlib import Path

import hypothesis
import pytest

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare every later collection of garbage the libraries' own objects, which takes long."""
    gc.freeze()


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("XTAILCAL_REFERENCE_DATA")
    if not folder:
        pytest.skip("XTAILCAL_REFERENCE_DATA does not name the folder of real forecasts")
    return Path(folder)
