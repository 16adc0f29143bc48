"""The range of thresholds in a result: its labels, and its share of each row's error rate."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xtailcal._cutoffs import RANGE_SHARE
from xtailcal._types import Array
from xtailcal.arguments import Cases, RisingThreshold, Thresholds, quantities, rising_thresholds
from xtailcal.methods._defaults import stated_thresholds
from xtailcal.results import ENDS_WITH_FORECAST
from xtailcal.statistics import RANGE_DIM

_FINDING_PVALUES = "finding_occurrence_pvalue", "finding_severity_pvalue"


def range_thresholds(cases: Cases, thresholds: Thresholds) -> list[RisingThreshold]:
    """The series. Probabilities with no shape between their thresholds are asked only at those."""
    return rising_thresholds(cases, thresholds, _stated(cases))


def _stated(cases: Cases) -> list[float] | None:
    if len(cases.models) > 1 or not (texts := stated_thresholds(cases)):
        return None
    return quantities(texts, cases.source.units, "threshold").values.tolist()


def with_range(
    result: xr.Dataset, cases: Cases, series: Sequence[RisingThreshold], thresholds: Thresholds
) -> xr.Dataset:
    """Label the range, and let a fault in it reach the row whose threshold lies below it."""
    rows = np.array([rising.row for rising in series])
    first = [int(np.argmax(rows == row)) if row in rows else -1 for row in range(thresholds.size)]
    dims, shape = list(thresholds.sizes), list(thresholds.sizes.values())
    start_attrs = {
        "long_name": "number of the first threshold of the range that belongs to the row"
    }
    changed = {
        "range_start": xr.Variable(dims, np.reshape(first, shape), start_attrs),
        "range_threshold": _values(result, series, thresholds),
    }

    if _stated(cases) and not thresholds.field.case_dims:
        changed["range_threshold"].attrs[ENDS_WITH_FORECAST] = 1

    is_own = xr.Variable(
        [*dims, RANGE_DIM], (np.arange(thresholds.size)[:, None] == rows).reshape(*shape, -1)
    )
    pvalues = result["range_pvalue"].variable
    smallest = pvalues.where(is_own & pvalues.notnull(), np.inf).min(RANGE_DIM, skipna=False)
    # Where no threshold of the range can be tested, the other tests keep the whole level.
    share_of_others = 1 - RANGE_SHARE * (smallest < np.inf)
    is_map = "pooled_pvalue" not in result  # whose cells have tests of their own
    for name in _FINDING_PVALUES if is_map else (*_FINDING_PVALUES, "overall_pvalue"):
        variable = result[name].variable
        adjusted = np.minimum(variable / share_of_others, 1)
        if name == "overall_pvalue":
            adjusted = np.fmin(adjusted, smallest.where(smallest < 1))
        changed[name] = variable.copy(data=adjusted.transpose(*variable.dims).data)
    return result.assign(changed)


def _values(
    result: xr.Dataset, series: Sequence[RisingThreshold], thresholds: Thresholds
) -> xr.Variable:
    """The thresholds of the range, or their means if they vary by case."""
    if not thresholds.field.case_dims:
        attrs = (
            dict(thresholds.coords["threshold"].attrs) if "threshold" in thresholds.coords else {}
        )
        attrs = {key: attrs[key] for key in ("units", "display_units") if key in attrs}
        attrs["long_name"] = "threshold of the range"
        return xr.Variable(RANGE_DIM, [rising.fixed for rising in series], attrs)

    @np.errstate(invalid="ignore")
    def along_range(means: Array) -> Array:
        flat = means.reshape(*means.shape[: means.ndim - len(thresholds.sizes)], -1)
        return np.stack([rising.of(flat) for rising in series], axis=-1)

    means, n_cases = result["mean_threshold"].variable, result["n_cases"].variable
    if of_map := set(means.dims) - {*result["range_ratio"].dims, *thresholds.sizes}:
        means = (means * n_cases).sum(of_map) / n_cases.where(means.notnull()).sum(of_map)
    values = xr.apply_ufunc(
        along_range,
        means,
        input_core_dims=[list(thresholds.sizes)],
        output_core_dims=[[RANGE_DIM]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {RANGE_DIM: len(series)}},
    )
    values.attrs = result["mean_threshold"].attrs | {"long_name": "mean threshold of the range"}
    return values
