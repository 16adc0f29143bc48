"""A result as rows: one for each model, kept place, stratum and threshold."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr

from xtailcal._cutoffs import (
    FAR_TAIL_PIT,
    FEWEST_INDEPENDENT,
    LEAST_FAR_TAIL_PIT,
    WIDEST_PIT_DISTANCE,
    holds_undue_share,
)
from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.results._format import require_result, threshold_dims


class Row(NamedTuple):
    """The numbers on which one verdict rests. docs/results.md describes the variables.

    The defaults stand in for variables that an older result, or one of another kind, lacks.
    """

    n_cases: int
    n_exceedances: int
    expected_exceedances: float
    unforeseen_share: float
    forecast_kind: int
    occurrence_ratio: float
    occurrence_ratio_lower: float
    occurrence_ratio_upper: float
    mean_excess_pit: float
    mean_excess_pit_lower: float
    mean_excess_pit_upper: float
    interval_reason: int
    sup_distance: float
    calibration_pvalue: float
    calibration_reason: int
    adjusted_pvalue: float
    independent_cases: float
    # How much more of the excess PITs than is due lies in the outer quarters.
    outer_share: float
    # NaN if it varies by case.
    threshold: float = np.nan
    quantile: float = np.nan
    n_unjudged: int = 0
    n_unjudged_cases: float = np.nan
    n_informative: float = np.nan
    drawn_share: float = 0
    n_left_out: int = 0
    least_left_out: float = np.nan
    most_left_out: float = np.nan
    bound_pvalue: float = np.nan
    n_off_scale: int = 0
    overall_pvalue: float = np.nan
    pooled_pvalue: float = np.nan
    merged_blocks: int = 1
    severity_pvalue: float = np.nan
    surplus_pvalue: float = np.nan
    deficit_pvalue: float = np.nan
    independent_events: float = np.nan
    block_correlation: float = np.nan
    suspect_resolution: float = np.nan
    body_shift: float = np.nan
    body_spread: float = np.nan
    mean_error: float = np.nan
    rms_error: float = np.nan
    # At an infinite threshold: the bias and the spread that the PIT curve shows, and how much more
    # lies in its far tail than those two explain.
    curve_shift: float = np.nan
    curve_spread: float = np.nan
    far_tail_surplus: float = np.nan

    @property
    def n_without_forecast(self) -> int:
        """The exceedances in cases for which this model, or one beside it, has no forecast."""
        return self.n_unjudged - self.n_left_out

    @property
    def has_selective_gaps(self) -> bool:
        """Whether the cases without a forecast hold far more than their share of the events."""
        unjudged = self.n_unjudged_cases, self.n_without_forecast
        return holds_undue_share(*unjudged, self.n_cases, self.n_exceedances)

    @property
    def pit_distance(self) -> float:
        """The furthest that the interval lets the mean excess PIT lie from one half."""
        return max(0.5 - self.mean_excess_pit_lower, self.mean_excess_pit_upper - 0.5)

    @property
    def is_severity_tested(self) -> bool:
        """Whether a gross fault of severity would have shown.

        Excesses of any size move the mean PIT only by the share of it that is not drawn at random.
        """
        has_few = self.n_informative < FEWEST_INDEPENDENT
        return not has_few and self.pit_distance <= WIDEST_PIT_DISTANCE * (1 - self.drawn_share)


def row_dims(result: xr.Dataset) -> list[Hashable]:
    """The dimensions that tell the rows apart, with those of the thresholds last."""
    of_thresholds = threshold_dims(result)
    return [dim for dim in result["n_cases"].dims if dim not in of_thresholds] + of_thresholds


def family_dims(result: xr.Dataset) -> list[Hashable]:
    """The dimensions over which false discoveries are controlled.

    Each model and threshold is a question of its own, which the other dimensions repeat.
    """
    return [dim for dim in result["n_cases"].dims if dim not in ("model", *threshold_dims(result))]


def count_thresholds(result: xr.Dataset) -> int:
    """How many rows each model, kept place and stratum has."""
    return math.prod(result.sizes[dim] for dim in threshold_dims(result))


def rows_by_place(result: xr.Dataset) -> list[slice]:
    """For each model, kept place and stratum, the rows of its thresholds."""
    n_thresholds = count_thresholds(result)
    return [slice(i, i + n_thresholds) for i in range(0, result["n_cases"].size, n_thresholds)]


def flat_columns(result: xr.Dataset, arrays: Mapping[Any, xr.DataArray]) -> dict[Any, Array]:
    """Those of `arrays` that have one value for each row, in the order of the rows."""
    dims, sizes = row_dims(result), dict(result["n_cases"].sizes)
    return {
        name: array.variable.set_dims(sizes).transpose(*dims).values.ravel()
        for name, array in arrays.items()
        if set(array.dims) <= set(dims)
    }


def significance(result: xr.Dataset, alpha: float | None) -> float:
    """The level at which to reject: `alpha`, or else one less the result's confidence level."""
    if alpha is None:
        return round(1 - float(result.attrs.get("level", 0.95)), 12)
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha}.")
    return alpha


def adjusted_pvalues(result: xr.Dataset) -> xr.DataArray:
    """The p-values that verdicts follow, adjusted. Older results lack the overall one."""
    name = "overall_pvalue" if "overall_pvalue" in result else "calibration_pvalue"
    in_family = (result["n_cases"] > 0) | result[name].notnull()
    return adjusted_over(result[name], in_family, family_dims(result))


def adjusted_over(
    pvalues: xr.DataArray, in_family: xr.DataArray, dims: list[Hashable]
) -> xr.DataArray:
    """P-values adjusted by Benjamini and Hochberg's method, over those `in_family` along `dims`."""
    adjusted = xr.apply_ufunc(
        _adjust,
        pvalues,
        in_family,
        input_core_dims=[dims, dims],
        output_core_dims=[dims],
        vectorize=True,
    )
    return adjusted.transpose(*pvalues.dims)


def _adjust(pvalues: Array, has_cases: Array) -> Array:
    pvalues, has_cases = np.asarray(pvalues), np.asarray(has_cases)
    adjusted = np.full(pvalues.shape, np.nan)
    if has_cases.any():
        # A place with too few events to test stays in the family: whether it has depends on them.
        family = np.nan_to_num(pvalues[has_cases], nan=1)
        falling = np.argsort(-family)
        scaled = family[falling] * len(family) / np.arange(len(family), 0, -1)
        family[falling] = np.minimum.accumulate(scaled)
        adjusted[has_cases] = family
    return np.where(np.isnan(pvalues), np.nan, adjusted)


def rows_of_result(result: xr.Dataset) -> list[Row]:
    """The rows of a computed result of `assess`, `evaluate` or `compare`."""
    require_result(result, "n_cases", "calibration_pvalue", "severity_ratio")
    arrays: dict[Any, xr.DataArray] = {"independent_cases": result["n_cases"]}
    arrays |= {name: result[name] for name in Row._fields if name in result.data_vars}
    if "overall_pvalue" in arrays:
        arrays.setdefault("pooled_pvalue", arrays["overall_pvalue"])
    arrays["adjusted_pvalue"] = adjusted_pvalues(result)
    arrays["outer_share"] = _outer_share(result["severity_ratio"])
    if "quantile" in result.coords and result["quantile"].dtype.kind == "f":
        arrays["quantile"] = result["quantile"]
    threshold = result.coords.get("threshold")
    if threshold is not None and threshold.dtype.kind == "f":
        arrays["threshold"] = threshold
        if "u" in result.dims and not np.isfinite(threshold).all():
            arrays |= _shape_of_curve(result["severity_ratio"])

    columns = flat_columns(result, arrays)
    n_rows = result["n_cases"].size
    values = [
        columns[name].tolist()
        if name in columns
        else [Row._field_defaults.get(name, np.nan)] * n_rows
        for name in Row._fields
    ]
    return [Row._make(row) for row in zip(*values, strict=True)]


def _outer_share(severity: xr.DataArray) -> xr.DataArray:
    """The surplus of PITs in the outer quarters, as far as the result's values of u tell."""
    if "u" not in severity.dims:
        return xr.full_like(severity, np.nan)
    u = severity["u"].values
    low, high = (int(np.abs(u - quartile).argmin()) for quartile in (0.25, 0.75))
    inner_share = severity.isel(u=high, drop=True) - severity.isel(u=low, drop=True)
    if low == high:
        return xr.full_like(inner_share, np.nan)
    return (u[high] - u[low]) - inner_share


@np.errstate(all="ignore")
def _shape_of_curve(severity: xr.DataArray) -> dict[str, xr.DataArray]:
    """The bias and spread that a PIT curve shows, and what its far tail holds beyond them."""
    from xtailcal.statistics import shift_and_spread

    severity = severity.transpose(..., "u")
    u, shares = severity["u"].values, severity.values
    shift, spread = shift_and_spread(u, shares)

    far = np.where(u < 1, np.abs(u - FAR_TAIL_PIT), 1).argmin()
    surplus = np.full(np.shape(shift), np.nan)
    if u[far] > LEAST_FAR_TAIL_PIT:
        explained = scipy.special.ndtr((shift - scipy.special.ndtri(u[far])) / spread)
        surplus = (1 - shares[..., far] - explained) / np.sqrt(explained)

    values = {"curve_shift": shift, "curve_spread": spread, "far_tail_surplus": surplus}
    return {name: xr.DataArray(x, dims=severity.dims[:-1]) for name, x in values.items()}
