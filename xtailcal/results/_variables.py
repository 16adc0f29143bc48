"""The variables that results hold, with their types and CF attributes."""

import enum
from typing import Any

import numpy as np

from xtailcal.diagnostics._reasons import Reason
from xtailcal.forecasts._base import Kind
from xtailcal.inputs._suspects import Suspect

_ESTIMATES = {
    "combined_ratio": "combined ratio",
    "severity_ratio": "severity ratio",
    "occurrence_ratio": "occurrence ratio",
    "sweep_occurrence_ratio": "occurrence ratio",
    "mean_excess_pit": "mean excess PIT",
}
_LONG_NAMES = {
    **_ESTIMATES,
    **{
        f"{name}_{side}": f"{side} confidence limit of the {long_name}"
        for name, long_name in _ESTIMATES.items()
        for side in ("lower", "upper")
    },
    "excess_pit": "excess probability integral transform",
    "exceedance_probability": "forecast probability of an exceedance",
    "marginal_combined": "combined marginal difference",
    "marginal_severity": "severity marginal difference",
    "sup_distance": "supremum distance of the combined ratio from the diagonal",
    "occurrence_distance": "distance of the occurrence ratio from one",
    "exceedance_frequency": "share of cases with an exceedance",
    "binomial_pvalue": "p-value of the binomial test of occurrence",
    "ks_statistic": "supremum distance of the severity ratio from the diagonal",
    "ks_pvalue": "p-value of the Kolmogorov-Smirnov test of severity",
    "calibration_statistic": "scaled supremum distance of the combined ratio from the diagonal",
    "calibration_pvalue": "p-value of the test of the combined ratio",
    "calibration_band": "half-width of the simultaneous band round the diagonal",
    "calibration_reason": "why the test of the combined ratio gives no p-value",
    "interval_reason": "why there is no confidence interval",
    "n_cases": "number of cases",
    "n_exceedances": "number of exceedances",
    "expected_exceedances": "number of exceedances that the forecasts expect",
    "unforeseen_share": "share of the exceedances that were given no chance",
    "n_off_scale": "number of exceedances beyond the forecast's last point",
    "n_left_out": "number of exceedances left out as a forecast does not reach the threshold",
    "forecast_kind": "kind of forecast",
    "n_unjudged": "number of exceedances in cases without a forecast",
    "suspect_values": "signs of trouble in the values",
    "suspect_code": "value that looks like a code for a missing one",
    "suspect_lead": "first lead time at which every forecast is zero",
}
_FLAGS: dict[str, type[enum.IntEnum]] = {
    "calibration_reason": Reason,
    "interval_reason": Reason,
    "forecast_kind": Kind,
}


def dtype_of(name: str) -> type:
    return np.int8 if name in _FLAGS else np.int64 if name.startswith("n_") else np.float64


def axis_of(name: str) -> str | None:
    """The dimension that a variable has beyond those of the cells and thresholds."""
    if name.startswith(("combined_ratio", "severity_ratio")):
        return "u"
    return "x" if name.startswith("marginal") else None


def attrs_of(name: str) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": _LONG_NAMES[name], "units": "1"}
    if flags := _FLAGS.get(name):
        attrs["flag_values"] = np.array(list(flags), np.int8)
        attrs["flag_meanings"] = " ".join(flag.name.lower() for flag in flags)
    if name == "suspect_values":
        attrs["flag_masks"] = np.array(list(Suspect), np.int8)
        attrs["flag_meanings"] = " ".join(str(flag.name).lower() for flag in Suspect)
    return attrs
