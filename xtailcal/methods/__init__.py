"""The public functions that evaluate forecasts, each with its docstring.

A function resolves its arguments into cases, asks the engine for the variables of some statistics,
and labels them. `postprocess` and `monitoring` do the same through `calculate`.
"""

from xtailcal.methods._assess import assess
from xtailcal.methods._calculation import Request, own_names, settings_for
from xtailcal.methods._case_values import (
    exceedance_probability,
    excess_pit,
    forecast_quantile,
    quantile_threshold,
)
from xtailcal.methods._compare import compare, comparison
from xtailcal.methods._condense import condense
from xtailcal.methods._defaults import (
    Asked,
    own_return_levels,
    thresholds_of_record,
    thresholds_or_default,
    with_defaults,
)
from xtailcal.methods._evaluate import evaluate
from xtailcal.methods._inference import (
    binomial_test,
    calibration_test,
    confidence_interval,
    ks_test,
)
from xtailcal.methods._provenance import described_result, records_call
from xtailcal.methods._reliability_diagram import reliability
from xtailcal.methods._reporting import findings, misses, report, summary, trust_range
from xtailcal.methods._single_ratios import (
    combined_ratio,
    marginal_difference,
    occurrence_ratio,
    severity_ratio,
    sup_distance,
)

__all__ = [
    "Asked",
    "Request",
    "assess",
    "binomial_test",
    "calibration_test",
    "combined_ratio",
    "compare",
    "comparison",
    "condense",
    "confidence_interval",
    "described_result",
    "evaluate",
    "exceedance_probability",
    "excess_pit",
    "findings",
    "forecast_quantile",
    "ks_test",
    "marginal_difference",
    "misses",
    "occurrence_ratio",
    "own_names",
    "own_return_levels",
    "quantile_threshold",
    "records_call",
    "reliability",
    "report",
    "settings_for",
    "severity_ratio",
    "summary",
    "sup_distance",
    "thresholds_of_record",
    "thresholds_or_default",
    "trust_range",
    "with_defaults",
]
