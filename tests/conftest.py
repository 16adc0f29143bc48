import os
from pathlib import Path

import hypothesis
import pytest

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("XTAILCAL_REFERENCE_DATA")
    if not folder:
        pytest.skip("XTAILCAL_REFERENCE_DATA does not name the folder of real forecasts")
    return Path(folder)
