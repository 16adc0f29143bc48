"""Control of the false discovery rate over the places, leads and strata of a result."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy.stats import false_discovery_control

from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.results._format import threshold_dims


def family_dims(result: xr.Dataset) -> list[Hashable]:
    """Each model and threshold is its own question; the other dimensions repeat it."""
    return [dim for dim in result["n_cases"].dims if dim not in ("model", *threshold_dims(result))]


def significance(result: xr.Dataset, alpha: float | None) -> float:
    if alpha is None:
        return round(1 - float(result.attrs.get("level", 0.95)), 12)
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha}.")
    return alpha


def deciding(result: xr.Dataset) -> str:
    """The p-value that verdicts follow. Older results lack the overall one."""
    return "overall_pvalue" if "overall_pvalue" in result else "calibration_pvalue"


def adjusted(result: xr.Dataset, name: str | None = None) -> xr.DataArray:
    """Benjamini and Hochberg's adjusted p-values."""
    dims = family_dims(result)
    pvalues = result[name or deciding(result)]
    return xr.apply_ufunc(
        _adjust,
        pvalues,
        result["n_cases"] > 0,
        input_core_dims=[dims, dims],
        output_core_dims=[dims],
        vectorize=True,
    ).transpose(*pvalues.dims)


def _adjust(pvalues: Array, has_cases: Array) -> Array:
    pvalues, has_cases = np.asarray(pvalues), np.asarray(has_cases)
    result = np.full(pvalues.shape, np.nan)
    if has_cases.any():
        # A place with too few events to test stays in the family: whether it has depends on them.
        result[has_cases] = false_discovery_control(np.nan_to_num(pvalues[has_cases], nan=1))
    return np.where(np.isnan(pvalues), np.nan, result)
