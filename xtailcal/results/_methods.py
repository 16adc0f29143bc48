"""What each of the accessor's methods asks of the engine, and what it calls the answer."""

import numbers
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, require_choice
from xtailcal._types import Grid, Threshold
from xtailcal.arguments._cases import Arguments, Cases, prepare
from xtailcal.arguments._thresholds import Thresholds
from xtailcal.engine._statistic import Statistic
from xtailcal.forecasts._base import Kind
from xtailcal.results._assemble import Wanted, per_case, reduce
from xtailcal.results._format import provenance
from xtailcal.statistics._binomial import BinomialTest
from xtailcal.statistics._blocked_test import BlockedTest
from xtailcal.statistics._bootstrap import BootstrapCurves, BootstrapOccurrence
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._curves import Curves
from xtailcal.statistics._delta import DeltaCurves, DeltaOccurrence
from xtailcal.statistics._distances import Distances
from xtailcal.statistics._independent_test import IndependentTest
from xtailcal.statistics._intervals import IntervalReason
from xtailcal.statistics._jackknife import JackknifeCurves, JackknifeOccurrence
from xtailcal.statistics._kolmogorov import KolmogorovTest
from xtailcal.statistics._marginal import Marginal
from xtailcal.statistics._occurrence import Occurrence
from xtailcal.statistics._off_scale import OffScale

_FOR_ANY_CASES: list[type[Statistic]] = [
    Occurrence,
    Curves,
    Counts,
    Distances,
    BinomialTest,
    KolmogorovTest,
    IntervalReason,
    Marginal,
    OffScale,
]
_FOR_INDEPENDENT: list[type[Statistic]] = [
    *_FOR_ANY_CASES,
    DeltaOccurrence,
    DeltaCurves,
    IndependentTest,
]
_FOR_BLOCKS: list[type[Statistic]] = [
    *_FOR_ANY_CASES,
    JackknifeOccurrence,
    JackknifeCurves,
    BlockedTest,
]

_RATIOS, _BOUNDS = ("combined", "severity", "occurrence"), ("", "_lower", "_upper")
_DISTANCES = {
    "combined": "sup_distance",
    "severity": "ks_statistic",
    "occurrence": "occurrence_distance",
}
_TESTS = {
    "binomial": {"statistic": "exceedance_frequency", "pvalue": "binomial_pvalue"},
    "ks": {"statistic": "ks_statistic", "pvalue": "ks_pvalue"},
    "calibration": {
        name: f"calibration_{name}" for name in ("statistic", "pvalue", "band", "reason")
    },
}
_EVALUATED = [
    *(f"{ratio}_ratio{bound}" for ratio in _RATIOS for bound in _BOUNDS),
    *(f"mean_excess_pit{bound}" for bound in _BOUNDS),
    "sup_distance",
    "binomial_pvalue",
    *_TESTS["ks"].values(),
    *_TESTS["calibration"].values(),
    "interval_reason",
    "n_cases",
    "n_exceedances",
    "expected_exceedances",
    "unforeseen_share",
    "n_unjudged",
    "forecast_kind",
]


def _wanted(
    cases: Cases, thresholds: Thresholds, names: dict[str, str], *instead: type[Statistic]
) -> Wanted:
    return Wanted(
        thresholds, [*(_FOR_BLOCKS if cases.blocks else _FOR_INDEPENDENT), *instead], names
    )


def _dataset(cases: Cases, *wanted: Wanted, **options: Any) -> xr.Dataset:
    result = reduce(cases, wanted, **options)
    return result.assign_attrs(provenance(cases, wanted[0].thresholds, options.get("level", 0.95)))


def case_values(arguments: Arguments, threshold: Threshold, name: str) -> xr.DataArray:
    return per_case(prepare(arguments, needs_obs=name == "excess_pit"), threshold, name)


def one_variable(
    arguments: Arguments, threshold: Threshold, name: str, own: str | None = None, **options: Any
) -> xr.DataArray:
    """The variable that a statistic calls `own`, under `name`."""
    cases = prepare(arguments)
    wanted = _wanted(cases, cases.thresholds(threshold), {name: own or name})
    return reduce(cases, [wanted], **options)[name]


def marginal_difference(
    arguments: Arguments, threshold: Threshold, x: Grid, ratio: str
) -> xr.DataArray:
    require_choice("ratio", ratio, ("combined", "severity"))
    return one_variable(arguments, threshold, "marginal_difference", f"marginal_{ratio}", x=x)


def sup_distance(arguments: Arguments, threshold: Threshold, ratio: str) -> xr.DataArray:
    require_choice("ratio", ratio, _DISTANCES)
    return one_variable(arguments, threshold, "sup_distance", _DISTANCES[ratio])


def confidence_interval(
    arguments: Arguments, threshold: Threshold, ratio: str, method: str, **options: Any
) -> xr.Dataset:
    require_choice("ratio", ratio, _RATIOS)
    require_choice("method", method, ("delta", "bootstrap"))
    names = {bound[1:] or "estimate": f"{ratio}_ratio{bound}" for bound in _BOUNDS}
    names["reason"] = "interval_reason"
    cases = prepare(arguments)
    instead = [BootstrapOccurrence, BootstrapCurves] if method == "bootstrap" else []
    wanted = _wanted(cases, cases.thresholds(threshold), names, *instead)
    return _dataset(cases, wanted, **options).assign_attrs(method=method)


def test(arguments: Arguments, threshold: Threshold, name: str, **options: Any) -> xr.Dataset:
    if arguments.weights is not None and name != "calibration":
        raise InputError(f"{name}_test needs unweighted cases: calibration_test takes weights.")
    names = _TESTS[name] | {"n_exceedances": "n_exceedances"}
    cases = prepare(arguments)
    return _dataset(cases, _wanted(cases, cases.thresholds(threshold), names), **options)


def evaluate(
    arguments: Arguments,
    threshold: Threshold,
    sweep: Threshold | None,
    x: Grid | None,
    **options: Any,
) -> xr.Dataset:
    cases, names = prepare(arguments), list(_EVALUATED)
    thresholds = cases.thresholds(threshold)
    if any(model.kind == Kind.POINTS for model in cases.models):
        names += OffScale.variables
    if x is not None:
        names += Marginal.variables
    wanted = [_wanted(cases, thresholds, {name: name for name in names})]
    if sweep is not None and sweep is not False:
        swept = {f"sweep_occurrence_ratio{bound}": f"occurrence_ratio{bound}" for bound in _BOUNDS}
        wanted.append(_wanted(cases, _sweep(cases, thresholds, sweep), swept))
    return _dataset(cases, *wanted, x=x, with_suspects=True, **options)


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
