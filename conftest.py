"""Names that the examples in docstrings take for granted."""

import numpy as np
import pytest
import xarray as xr

import xtailcal as xt


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace: dict[str, object]) -> None:
    doctest_namespace.update(np=np, xr=xr, xt=xt)
