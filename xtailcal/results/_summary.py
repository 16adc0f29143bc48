"""A result as a table, with a verdict in words for each row."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal.forecasts._base import Kind
from xtailcal.inputs.cf._labels import text
from xtailcal.results._discoveries import adjusted, family_dims, significance
from xtailcal.results._format import blocks_of, doubts_of, require_result, threshold_dims
from xtailcal.statistics._reasons import FEWEST_BLOCKS, FEWEST_EVENTS, Reason

_COLUMNS = [
    "n_cases",
    "n_exceedances",
    "expected_exceedances",
    "occurrence_ratio",
    "occurrence_ratio_lower",
    "occurrence_ratio_upper",
    "mean_excess_pit",
    "sup_distance",
    "unforeseen_share",
    "n_off_scale",
    "n_left_out",
    "binomial_pvalue",
    "ks_pvalue",
    "calibration_pvalue",
    "adjusted_pvalue",
]
# With fewer exceedances, not even a forecast that is wrong by half is likely to be caught.
_TELLING = 20


def row_dims(result: xr.Dataset) -> list[Hashable]:
    own = threshold_dims(result)
    return [dim for dim in result["n_cases"].dims if dim not in own] + own


def summarise(result: xr.Dataset, alpha: float | None) -> pd.DataFrame:
    require_result(result, "n_cases", "calibration_pvalue", "severity_ratio")
    alpha = significance(result, alpha)
    dims = row_dims(result)
    per_row = {name: a.variable for name, a in result.data_vars.items() if set(a.dims) <= set(dims)}
    flat = xr.Dataset(
        per_row | {"outer_share": _outer_share(result).variable}, attrs=result.attrs
    ).compute()
    flat["adjusted_pvalue"] = adjusted(flat)
    threshold = result.coords.get("threshold", xr.DataArray(np.nan))
    flat["fixed"] = threshold.variable if threshold.dtype.kind == "f" else np.nan
    columns = {
        name: array.broadcast_like(flat["n_cases"]).transpose(*dims).values.ravel()
        for name, array in flat.data_vars.items()
    }
    rows = list(pd.DataFrame(columns).itertuples())

    shown = [name for name in _COLUMNS if name in columns]
    shown = shown if family_dims(result) else shown[:-1]
    table = pd.DataFrame({name: columns[name] for name in shown}, index=_index(result, dims))
    table["verdict"] = [_verdict(row, alpha, result.attrs) for row in rows]
    doubts = doubts_of(flat).warnings
    table["note"] = [" ".join([*doubts, *_notes(row, alpha, result.attrs)]) for row in rows]
    table["assumes"] = _assumption(result)
    return table


def _index(result: xr.Dataset, dims: list[Hashable]) -> pd.Index:
    if not dims:
        scalars = [name for name in ("quantile", "threshold") if name in result.coords]
        return pd.Index([result[scalars[0]].item()], name=scalars[0]) if scalars else pd.Index([0])
    levels = [
        result.get_index(dim).map(text) if result[dim].dtype.kind == "S" else result.get_index(dim)
        for dim in dims
    ]
    index = pd.MultiIndex.from_product([level.to_flat_index() for level in levels], names=dims)
    return index if len(dims) > 1 else index.get_level_values(0)


def _outer_share(result: xr.Dataset) -> xr.DataArray:
    """How much more of the PITs than is due lies in the outer quarters, as far as u tells."""
    severity = result["severity_ratio"]
    if "u" not in severity.dims:
        return xr.full_like(severity, np.nan)
    u = severity["u"].values
    low, high = (int(np.abs(u - target).argmin()) for target in (0.25, 0.75))
    inner = severity.isel(u=high, drop=True) - severity.isel(u=low, drop=True)
    return (u[high] - u[low]) - inner if low != high else inner * np.nan


def _verdict(row: Any, alpha: float, attrs: dict[Any, Any]) -> str:
    if row.calibration_reason == Reason.NO_CASES:
        return "no cases"
    if row.calibration_reason == Reason.TOO_FEW_BLOCKS:
        return "too few blocks to tell"
    if not row.adjusted_pvalue <= alpha:
        few = max(row.n_exceedances, row.expected_exceedances) < _TELLING
        return "too few events to tell" if few else "no fault detected"

    # The test found a fault. The two intervals say of which kind.
    occurrence = _excess(
        row.occurrence_ratio, row.occurrence_ratio_lower, row.occurrence_ratio_upper, 1
    )
    severity = _excess(
        row.mean_excess_pit, row.mean_excess_pit_lower, row.mean_excess_pit_upper, 0.5
    )
    if row.interval_reason != Reason.NONE or row.expected_exceedances == 0:
        occurrence, severity = 2 * np.sign(row.occurrence_ratio - 1), 0
    elif row.n_exceedances < FEWEST_EVENTS:
        severity = 0
    standard = np.isinf(row.fixed)
    upward = (severity > 0) == (attrs.get("tail") != "lower")
    level = f"forecasts too {'low' if upward else 'high'}"
    evidence = {
        f"exceedances forecast too {'rarely' if occurrence > 0 else 'often'}": abs(occurrence),
        level if standard else f"tail too {'light' if severity > 0 else 'heavy'}": abs(severity),
    }
    faults = [fault for fault, strength in evidence.items() if strength > 1]
    likeliest = max(evidence, key=lambda fault: evidence[fault])
    hinted = evidence[likeliest] > 0.6

    # PITs can pile up at both ends, or at neither, and leave their mean at one half.
    size = abs(row.outer_share)
    uneven = size > max(1.5 / np.sqrt(max(row.n_exceedances, 1)), 0.02)
    alone = not faults and (size > row.sup_distance or not hinted)
    if uneven and (alone or (standard and size > 0.05)):
        spread = "narrow" if row.outer_share > 0 else "wide"
        faults.append(f"{'spread' if standard else 'spread of the excesses'} too {spread}")
    if not faults and hinted:
        faults.append(f"{likeliest} (probably)")
    return "; ".join(faults) or "off the diagonal, in no clear direction"


def _excess(value: float, lower: float, upper: float, target: float) -> float:
    """How far `value` is from `target`, in units of its interval's reach on that side."""
    reach = value - lower if value > target else upper - value
    return 0.0 if abs(value - target) < 1e-9 else (value - target) / max(reach, 1e-300)


def _notes(row: Any, alpha: float, attrs: dict[Any, Any]) -> list[str]:
    notes = []
    lower = attrs.get("tail") == "lower"
    side = "are below" if lower else "exceed"
    unjudged = max(getattr(row, "n_unjudged", 0), getattr(row, "n_left_out", 0))
    if not row.n_exceedances and unjudged > getattr(row, "n_left_out", 0):
        notes.append(f"{unjudged} observations {side} the threshold, but have no forecast.")
    if row.n_cases and not row.n_exceedances and not unjudged:
        units = attrs.get("data_units")
        units = f"the data's units are '{units}'" if units else "the data state no units"
        notes.append(f"No observation {'is below' if lower else 'exceeds'} the threshold; {units}.")
        if lower and row.fixed == -np.inf:
            notes.append("For the lower tail, standard calibration is the threshold inf.")
    if row.calibration_reason == Reason.TOO_FEW_BLOCKS:
        notes.append(
            f"Tests and intervals need {FEWEST_BLOCKS} blocks with cases: use shorter blocks."
        )
    if row.forecast_kind == Kind.ECDF_ENSEMBLE:
        # Those PITs all lie at 1. They matter once they pass half of the sampling noise.
        if row.unforeseen_share * np.sqrt(row.n_exceedances) > 0.5:
            notes.append(
                f"No member foresaw {row.unforeseen_share:.1%} of the exceedances, which makes "
                'even a perfect ensemble look too light: use method="rank".'
            )
        elif np.isinf(row.fixed) and row.adjusted_pvalue <= alpha:
            notes.append(
                'Even a perfect ensemble of few members looks too narrow; method="rank" does not.'
            )
    if getattr(row, "n_off_scale", 0):
        notes.append(f"{row.n_off_scale} exceedances fell beyond the forecast's last point.")
    if getattr(row, "n_left_out", 0):
        notes.append(
            f"{row.n_left_out} exceedances are left out with the cases in which the threshold "
            "lies outside a forecast's points."
        )
    return notes


def _assumption(result: xr.Dataset) -> str:
    blocks = " and ".join(dim if n == 1 else f"{n} x {dim}" for dim, n in blocks_of(result).items())
    if not blocks:
        return "independent cases"
    return f"independent blocks of {blocks} (binomial and KS: independent cases)"
