"""What each of the accessor's methods asks of the engine, and what it calls the answer."""

import numbers
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, require_choice
from xtailcal._types import Grid, Threshold
from xtailcal.arguments._cases import Cases, Selection, prepare
from xtailcal.arguments._thresholds import Thresholds
from xtailcal.diagnostics._ratios import DENOMINATORS
from xtailcal.forecasts._base import Kind
from xtailcal.results._assemble import per_case, reduce
from xtailcal.results._finalise import SWEEP
from xtailcal.results._format import provenance

_BOUNDS = ("", "_lower", "_upper")
_DISTANCES = {
    "combined": "sup_distance",
    "severity": "ks_statistic",
    "occurrence": "occurrence_distance",
}
_TESTS = {
    "binomial": {"exceedance_frequency": "statistic", "binomial_pvalue": "pvalue"},
    "ks": {"ks_statistic": "statistic", "ks_pvalue": "pvalue"},
    "calibration": {
        f"calibration_{name}": name for name in ("statistic", "pvalue", "band", "reason")
    },
}
_EVALUATED = [
    *(f"{ratio}_ratio{bound}" for ratio in DENOMINATORS for bound in _BOUNDS),
    *(f"mean_excess_pit{bound}" for bound in _BOUNDS),
    "sup_distance",
    "binomial_pvalue",
    *_TESTS["ks"],
    *_TESTS["calibration"],
    "interval_reason",
    "n_cases",
    "n_exceedances",
    "expected_exceedances",
    "unforeseen_share",
    "n_unjudged",
    "forecast_kind",
]


def case_values(selection: Selection, threshold: Threshold, name: str) -> xr.DataArray:
    return per_case(prepare(selection, needs_obs=name == "excess_pit"), threshold, name)


def one_variable(
    selection: Selection, threshold: Threshold, name: str, **options: Any
) -> xr.DataArray:
    cases = prepare(selection)
    return reduce(cases, cases.thresholds(threshold), [name], **options)[name]


def marginal_difference(
    selection: Selection, threshold: Threshold, x: Grid, ratio: str
) -> xr.DataArray:
    require_choice("ratio", ratio, ("combined", "severity"))
    return one_variable(selection, threshold, f"marginal_{ratio}", x=x).rename(
        "marginal_difference"
    )


def sup_distance(selection: Selection, threshold: Threshold, ratio: str) -> xr.DataArray:
    require_choice("ratio", ratio, _DISTANCES)
    return one_variable(selection, threshold, _DISTANCES[ratio]).rename("sup_distance")


def confidence_interval(
    selection: Selection, threshold: Threshold, ratio: str, method: str, **options: Any
) -> xr.Dataset:
    require_choice("ratio", ratio, DENOMINATORS)
    require_choice("method", method, ("delta", "bootstrap"))
    names = {f"{ratio}_ratio{bound}": bound[1:] or "estimate" for bound in _BOUNDS}
    names["interval_reason"] = "reason"
    cases = prepare(selection)
    result = _dataset(
        cases, cases.thresholds(threshold), names, bootstrap=method == "bootstrap", **options
    )
    return result.assign_attrs(method=method)


def test(selection: Selection, threshold: Threshold, name: str, **options: Any) -> xr.Dataset:
    if selection.weights is not None and name != "calibration":
        raise InputError(f"{name}_test needs unweighted cases: calibration_test takes weights.")
    names = _TESTS[name] | {"n_exceedances": "n_exceedances"}
    cases = prepare(selection)
    return _dataset(cases, cases.thresholds(threshold), names, **options)


def evaluate(
    selection: Selection,
    threshold: Threshold,
    sweep: Threshold | None,
    x: Grid | None,
    **options: Any,
) -> xr.Dataset:
    cases, names = prepare(selection), list(_EVALUATED)
    thresholds = cases.thresholds(threshold)
    if any(model.kind == Kind.POINTS for model in cases.models):
        names += ["n_off_scale", "n_left_out"]
    if x is not None:
        names += ["marginal_combined", "marginal_severity"]
    grid = None
    if sweep is not None and sweep is not False:
        grid = _sweep(cases, thresholds, sweep)
        names += [f"{SWEEP}occurrence_ratio{bound}" for bound in _BOUNDS]
    same = {name: name for name in names}
    return _dataset(cases, thresholds, same, sweep=grid, x=x, with_suspects=True, **options)


def _dataset(
    cases: Cases, thresholds: Thresholds, names: dict[str, str], **options: Any
) -> xr.Dataset:
    result = reduce(cases, thresholds, list(names), **options)
    result = result.rename_vars({old: new for old, new in names.items() if old != new})
    return result.assign_attrs(provenance(cases, thresholds, options.get("level", 0.95)))


def _sweep(cases: Cases, thresholds: Thresholds, sweep: Threshold) -> Thresholds:
    display: dict[str, str] = {}
    if isinstance(sweep, numbers.Integral):
        fixed = thresholds.coords.get("threshold", xr.Variable((), np.nan))
        finite = np.unique(fixed.values[np.isfinite(fixed.values)])
        if len(finite) < 2 or (sweep is not True and sweep < 2):
            raise InputError(
                "A sweep by count needs two or more points between two fixed, finite thresholds: "
                "give the sweep's own thresholds instead."
            )
        # Through text, so that a point meant as 0.007 does not become 0.006999999999999999.
        points = np.linspace(finite[0], finite[-1], 101 if sweep is True else int(sweep))
        sweep = [float(f"{point:.14g}") for point in points]
        display = {key: fixed.attrs[key] for key in ["display_units"] if key in fixed.attrs}
    elif isinstance(sweep, xr.DataArray):
        extra = [dim for dim in sweep.dims if dim not in cases.sizes]
        if len(extra) != 1:
            raise InputError(
                "A DataArray for sweep needs exactly one dimension that the cases lack."
            )
        sweep = sweep.reset_coords(drop=True)
        sweep = sweep if extra[0] == "sweep" else sweep.rename({extra[0]: "sweep"})
    elif np.ndim(np.asarray(sweep, dtype=object)) == 0:
        raise InputError(f"sweep must be True, a count or a list of thresholds, not '{sweep}'.")
    grid = cases.thresholds(sweep, "sweep")
    if "sweep" in grid.coords and grid.coords["sweep"].attrs.get("long_name") == "sweep":
        grid.coords["sweep"].attrs |= {"long_name": "threshold"} | display
    return grid
