"""A comparison, or a reliability, as a table that says in words which forecast is better."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal.results._discoveries import adjusted, family_dims, significance
from xtailcal.results._summary import flat_columns, row_index, summarise
from xtailcal.statistics._reasons import ScoreReason

SCORES = {"twcrps": "twCRPS", "brier": "Brier score"}
_ENDS = ("", "_difference", "_difference_lower", "_difference_upper", "_skill", "_pvalue")


def summarise_comparison(result: xr.Dataset, alpha: float | None) -> pd.DataFrame:
    result = result.compute()
    calibration, alpha = summarise(result, alpha), significance(result, alpha)
    arrays: dict[Any, xr.DataArray] = dict(result.data_vars)
    arrays |= {f"{name}_adjusted_pvalue": adjusted(result, f"{name}_pvalue") for name in SCORES}
    arrays["is_reference"] = result["model"].astype(str) == result.attrs["reference"]
    columns = flat_columns(result, arrays)
    ends = [*_ENDS, *(["_adjusted_pvalue"] if family_dims(result) else [])]
    shown = [
        "n_cases",
        "n_exceedances",
        *(name + end for name in SCORES for end in ends),
        "tail_miscalibration",
    ]
    table = pd.DataFrame({name: columns[name] for name in shown}, index=calibration.index)
    rows = pd.DataFrame(columns).to_dict("records")
    table["comparison"] = [_comparison(row, alpha, result.attrs["reference"]) for row in rows]
    for name in "occurrence_ratio", "overall_pvalue", "verdict", "rules_out":
        table[name] = calibration[name].to_numpy()
    table["note"] = [
        " ".join(filter(None, [_why_missing(row), note]))
        for row, note in zip(rows, calibration["note"], strict=True)
    ]
    table["assumes"] = calibration["assumes"].to_numpy()
    return table


def leading_score(row: Any) -> str:
    """The twCRPS, which sees the size of an extreme too, where both forecasts define it."""
    return "twcrps" if np.isfinite(row["twcrps_difference"]) else "brier"


def _comparison(row: dict[Any, Any], alpha: float, reference: str) -> str:
    if row["is_reference"]:
        return "the reference"
    name = leading_score(row)
    difference, base = row[f"{name}_difference"], row[name] - row[f"{name}_difference"]
    if not np.isfinite(difference):
        return "no cases" if not row["n_cases"] else "no score to compare by"
    if difference == 0:
        return f"the same {SCORES[name]} as {reference}"
    limits = row[f"{name}_difference_lower"], row[f"{name}_difference_upper"]
    size = f"{SCORES[name]} {_relative(difference, base)}"
    if row[f"{name}_reason"] != ScoreReason.NONE:
        return f"too few independent events to rank against {reference} ({size})"
    if not row[f"{name}_adjusted_pvalue"] <= alpha:
        span = " to ".join(_relative(limit, base) for limit in limits)
        return f"no clear difference from {reference}: {SCORES[name]} from {span}"
    least, most = sorted(abs(limit) for limit in limits)
    span = f" ({_percent(least / base)} to {_percent(most / base)})" if base > 0 else ""
    return f"{'better' if difference < 0 else 'worse'} than {reference}: {size}{span}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.0995 else f"{100 * share:.2g}%"


def _relative(difference: float, base: float) -> str:
    size = _percent(abs(difference) / base) if base > 0 else f"{abs(difference):.2g}"
    return f"{size} {'lower' if difference < 0 else 'higher'}"


def _why_missing(row: dict[Any, Any]) -> str:
    if row["twcrps_reason"] != ScoreReason.NOT_DEFINED:
        return ""
    if np.isinf(row["twcrps"]):
        return "The twCRPS is infinite, as the forecast's tail is so heavy."
    if np.isnan(row["brier"]):
        return "Fair scores need two members in every case."
    return (
        "There is no twCRPS, as the forecast does not say how large an extreme will be: "
        'extrapolate="exponential" assumes a tail.'
    )


def summarise_reliability(result: xr.Dataset) -> pd.DataFrame:
    names = "n_cases", "n_exceedances", "brier", "miscalibration", "discrimination", "uncertainty"
    return pd.DataFrame(
        flat_columns(result, result[list(names)].compute().data_vars), index=row_index(result)
    )
